"""The exact GP or interpolant: a centre on every row, a direct solve, and leave-one-out errors."""

from dataclasses import dataclass, replace

import numpy as np

from bigemu.maths.basis import Basis, tiles
from bigemu.maths.network import Network, Terms
from bigemu.maths.rows.sample import Mapper, Sample
from bigemu.maths.settings import Settings
from bigemu.maths.solve import Decomposition, Prior, decompose, finish
from bigemu.maths.trends import Trend
from bigemu.maths.tuning.search import KernelParameters, tune_exact
from bigemu.maths.tuning.selection import (
    EXACT_ROWS,
    EXACT_STEPS,
    BasisOutline,
    detrended,
    informative,
    is_fixed,
    length_freedom,
    starting_parameters,
)

# The most networks in an exact GP. More let more outputs have their own length scales, at the cost
# of an n × n matrix each.
_MOST_NETWORKS = 64
# The rows and the steps of the last stage of tuning, which sees more rows than the first. More of
# either bring the length scales closer to the best, and a step costs the cube of its rows.
_POLISH_ROWS = 2500
_POLISH_STEPS = 12
# Tuning uses only the leading principal components that hold this share of a field's variance, and
# only this many of them try a second kernel. More of either take longer, for ever fainter patterns.
_TUNED_SHARE, _DECIDING_COMPONENTS = 0.9999, 4
# Input warping needs the first number of rows, plus the second for each input. On fewer it would
# still lower the error, but the intervals would be too narrow.
_WARP_ROWS, _WARP_ROWS_PER_INPUT = 60, 10


@dataclass(frozen=True)
class OutputGroup:
    """A set of outputs that share one network, and so its kernel and length scales."""

    layout: BasisOutline
    columns: np.ndarray


def select_output_groups(
    sample: Sample,
    trend: Trend,
    settings: Settings,
    importance: np.ndarray | None,
    mapper: Mapper,
    *,
    n_centers: int,
) -> list[OutputGroup]:
    """Tune shared length scales, and separate ones for each output that gains enough from them.

    If the size budget cannot hold a network of `n_centers` for each, those that gain most go first.
    Principal components, for which `importance` is given, are instead taken in that order. They may
    also warp their inputs: with so many outputs as evidence, a warp is seldom due to chance.
    """
    nugget = None if settings.nugget is None else settings.nugget / sample.weights.mean()
    rows = detrended(sample, trend)
    is_field = importance is not None
    if importance is not None:
        leading = int(np.searchsorted(np.cumsum(importance), _TUNED_SHARE)) + 1
        rows = replace(rows, N=rows.N[:, :leading])
    plenty = len(sample) >= _WARP_ROWS + _WARP_ROWS_PER_INPUT * sample.X.shape[1]
    warps = is_field and plenty and settings.method_is_open
    candidates = starting_parameters(
        informative(rows), trend, settings, mapper, nugget=nugget, warps=warps
    )
    ranked = np.argsort([params.cost for params in candidates], kind="stable")
    n, k = sample.N.shape
    size = 8 * n_centers * (n_centers + sample.X.shape[1] + 4)
    room = min(_MOST_NETWORKS, int(0.9 * settings.budget) // size)
    varying = np.flatnonzero(rows.N.any(axis=0))
    tunable = not is_fixed(settings) and n >= 3 and len(varying) > 0

    def tune(
        job: tuple[KernelParameters, np.ndarray], steps: int, size: int = EXACT_ROWS
    ) -> KernelParameters:
        params, columns = job
        block = informative(
            replace(rows[:size], N=rows.N[:size, columns[columns < rows.N.shape[1]]])
        )
        if not block.N.shape[1]:
            return params
        return tune_exact(
            params, [block], length_freedom(settings, warps), steps, nugget is not None
        )

    def tune_alone(job: tuple[int, int]) -> KernelParameters:
        kernel, output = job
        return tune((candidates[kernel], np.array([output])), EXACT_STEPS)

    index = int(ranked[0])
    own = {}
    if tunable and len(varying) > 1 and room > 1:
        most = k if k <= room else room - 1
        tried = varying[: most if is_field else _MOST_NETWORKS].tolist()
        deciding = tried[:_DECIDING_COMPONENTS] if is_field else tried
        tuned = mapper(tune_alone, [(i, j) for i in ranked[:2] for j in deciding])
        costs = np.reshape([params.cost for params in tuned], (-1, len(deciding)))
        best = int(costs.sum(axis=1).argmin())
        index = int(ranked[best])
        tuned = tuned[best * len(deciding) :][: len(deciding)]
        tuned += mapper(tune_alone, [(index, j) for j in tried[len(deciding) :]])
        shared = mapper(lambda j: tune((candidates[index], np.array([j])), 1).cost, tried)
        gains = (np.array(shared) - [params.cost for params in tuned]) * min(n, EXACT_ROWS)
        price = sample.X.shape[1] + 1  # the AIC penalty for the parameters added
        chosen = np.sort(np.argsort(-gains, kind="stable")[:most])
        own = {tried[i]: tuned[i] for i in chosen if gains[i] > price}
    groups = [(params, np.array([j])) for j, params in own.items()]
    if len(own) < k:
        groups.append((candidates[index], np.setdiff1d(np.arange(k), list(own)).astype(int)))
    final = [params for params, _ in groups]
    if tunable and n > EXACT_ROWS:
        steps = max(4, 2 * _POLISH_STEPS // max(2, len(groups)))
        final = mapper(lambda group: tune(group, steps, _POLISH_ROWS), groups)
    return [
        OutputGroup(BasisOutline(index, params.metric, sample.X), columns)
        for params, (_, columns) in zip(final, groups, strict=True)
    ]


def solve_exact(
    basis: Basis, rows: Sample, split_keys: np.ndarray, prior: Prior
) -> tuple[Network, Terms]:
    """Return the solved network and its leave-one-out predictions at the rows.

    Rows that share a split key are left out together.
    """
    root = np.sqrt(rows.weights)[:, None]
    parts = decompose(basis, basis.design(rows.X).T * root, prior.kind)
    z = rows.N * root
    k = rows.N.shape[1]
    network = finish(
        parts, z, rest=np.zeros(k), count=len(rows), weight=float(rows.weights.sum()), prior=prior
    )
    nugget = np.where(network.nugget > 0, network.nugget, 1e-15 * parts.strengths.max(initial=1e-3))
    residuals, errors, variances = _leave_out(parts, z, nugget, split_keys)
    # Large weights cancel, and the closed form knows nothing of the rounding that this leaves.
    errors += (rows.N - network.mean(rows.X)) * root - residuals
    latent = np.maximum(variances - nugget, 0) * network.signal / root**2
    if network.has_cluster_term and np.array_equal(basis.centers, rows.X):
        latent = np.maximum(
            latent, _cluster_left_out(network, split_keys)[:, None] * network.signal
        )
    zero = np.zeros_like(z)
    return network, Terms(rows.N - errors / root, zero, latent, zero + network.noise, zero)


def _cluster_left_out(network: Network, split_keys: np.ndarray) -> np.ndarray:
    """Return 1 − UᵀA⁻¹U at each row as it would be without its group's centres.

    The leave-one-out variance includes this, except where it comes from the jitter on A. That
    dominates for a very smooth function, and new points have it, so the calibration must see it.
    """
    modes = network.modes
    if modes.shape != (len(split_keys),) * 2 or network.cholesky is None:
        return np.zeros(len(split_keys))
    gaps = 1 / np.vecdot(modes, modes)
    _, labels, sizes = np.unique(split_keys, return_inverse=True, return_counts=True)
    for label in np.flatnonzero((sizes > 1) & (sizes < len(labels))):
        own = modes[labels == label]
        gaps[labels == label] = np.linalg.pinv(own @ own.T, 1e-15, hermitian=True).diagonal()
    return gaps - (network.cholesky[0, 0] ** 2 - network.basis.peak)


def _leave_out(
    parts: Decomposition, z: np.ndarray, nugget: np.ndarray, split_keys: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the residuals, and the leave-one-group-out errors and variances (in units of σ²).

    With P the precision matrix of the data, a group g has errors P_gg⁻¹(Pz)_g and covariance
    P_gg⁻¹.
    """
    n = len(z)
    seen = parts.strengths > 0
    Q = parts.left[:, seen]
    s = parts.strengths[seen]
    known = np.hstack([parts.trend_left[:, : parts.trend_rank], Q])
    # Complete the basis with directions that hold only noise, such as differences of replicates.
    if known.shape[1] < n:
        rest = np.linalg.qr(known, mode="complete")[0][:, known.shape[1] :]
        Q = np.hstack([Q, rest])
        s = np.r_[s, np.zeros(rest.shape[1])]
    gains = 1 / (s[:, None] + nugget)  # (j, k)
    projected = Q.T @ (z - parts.trend_left @ (parts.trend_left.T @ z))
    pulled = Q @ (gains * projected)
    variances = 1 / np.maximum(np.square(Q) @ gains, 1e-12 * gains.min(initial=1.0))
    errors = pulled * variances
    _, labels, sizes = np.unique(split_keys, return_inverse=True, return_counts=True)
    for label in np.flatnonzero((sizes > 1) & (sizes < n)):
        g = np.flatnonzero(labels == label)
        for own in tiles(z.shape[1], max(1, 2**22 // Q[g].size)):
            # P_gg can be too ill-conditioned to form, so solve with the QR factor of its root.
            root = np.sqrt(gains.T[own, :, None])
            system = np.concatenate([root * Q[g].T, root * projected.T[own, :, None]], axis=2)
            R = np.asarray(np.linalg.qr(system, mode="r"))[:, : len(g)]
            inverse = np.linalg.pinv(R[:, :, :-1], 1e-14)
            errors[g, own] = (inverse @ R[:, :, -1:])[:, :, 0].T
            variances[g, own] = np.square(inverse).sum(axis=2).T
    return nugget * pulled, errors, variances
