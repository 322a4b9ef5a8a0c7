"""The exact GP or interpolant: a centre on every row, solved directly, checked by leave-one-out."""

from dataclasses import dataclass, replace

import numpy as np

from bigemu.maths.basis import Basis
from bigemu.maths.likelihood import Mapper, Sample
from bigemu.maths.network import Network, Terms
from bigemu.maths.selection import (
    EXACT_ROWS,
    EXACT_STEPS,
    BasisOutline,
    detrended,
    informative,
    is_fixed,
    length_freedom,
    starting_shapes,
)
from bigemu.maths.settings import Settings
from bigemu.maths.solve import Decomposition, Prior, decompose, finish
from bigemu.maths.trends import Trend
from bigemu.maths.tuning import Shape, tune_exact

_MOST_NETWORKS = 64  # more let more outputs have their own length scales, at an n × n matrix each
# The last steps of tuning see more rows than the first. More rows or steps bring the length scales
# closer to the best, and a step costs the cube of its rows.
_POLISH_ROWS = 2500
_POLISH_STEPS = 12


@dataclass(frozen=True)
class OutputGroup:
    """The outputs that one network serves."""

    layout: BasisOutline
    columns: np.ndarray


def select_shares(
    sample: Sample, trend: Trend, settings: Settings, by_importance: bool, mapper: Mapper
) -> list[OutputGroup]:
    """Length scales for all outputs together, and its own for each output that gains from them.

    If not all fit the budget, those that gain most go first, unless they come `by_importance`.
    """
    nugget = None if settings.nugget is None else settings.nugget / sample.weights.mean()
    rows = detrended(sample, trend)
    shapes = starting_shapes(informative(rows), trend, settings, mapper, nugget)
    ranked = np.argsort([shape.cost for shape in shapes], kind="stable")
    n, k = sample.N.shape
    room = min(_MOST_NETWORKS, int(0.9 * settings.budget) // (8 * n * (n + sample.X.shape[1] + 4)))
    varying = np.flatnonzero(rows.N.any(axis=0))
    tunable = not is_fixed(settings) and n >= 3 and len(varying) > 0

    def climb(job: tuple[Shape, np.ndarray], steps: int, size: int = EXACT_ROWS) -> Shape:
        shape, columns = job
        block = informative(replace(rows[:size], N=rows.N[:size, columns]))
        if not block.N.shape[1]:
            return shape
        return tune_exact(shape, [block], length_freedom(settings), steps, nugget is not None)

    index, own = int(ranked[0]), {}
    if tunable and len(varying) > 1 and room > 1:
        most = k if k <= room else room - 1
        tried = varying[: most if by_importance else _MOST_NETWORKS].tolist()
        jobs = [(shapes[i], np.array([j])) for i in ranked[:2] for j in tried]
        tuned = mapper(lambda job: climb(job, EXACT_STEPS), jobs)
        costs = np.reshape([shape.cost for shape in tuned], (-1, len(tried)))
        best = int(costs.sum(axis=1).argmin())
        index, start = int(ranked[best]), best * len(tried)
        shared = mapper(lambda job: climb(job, 1).cost, jobs[start : start + len(tried)])
        gains = (np.array(shared) - costs[best]) * min(n, EXACT_ROWS)
        price = sample.X.shape[1] + 1  # Akaike's, for the parameters added
        chosen = np.sort(np.argsort(-gains, kind="stable")[:most])
        own = {tried[i]: tuned[start + i] for i in chosen if gains[i] > price}
    groups = [(shape, np.array([j])) for j, shape in own.items()]
    if len(own) < k:
        groups.append((shapes[index], np.setdiff1d(np.arange(k), list(own)).astype(int)))
    final = [shape for shape, _ in groups]
    if tunable and n > EXACT_ROWS:
        steps = max(4, 2 * _POLISH_STEPS // max(2, len(groups)))
        final = mapper(lambda group: climb(group, steps, _POLISH_ROWS), groups)
    return [
        OutputGroup(BasisOutline(index, shape.metric, sample.X), columns)
        for shape, (_, columns) in zip(final, groups, strict=True)
    ]


def solve_exact(
    basis: Basis, rows: Sample, split_keys: np.ndarray, prior: Prior
) -> tuple[Network, Terms]:
    """The network, and its predictions at each row had that row's whole group been left out."""
    root = np.sqrt(rows.weights)[:, None]
    parts = decompose(basis, basis.design(rows.X).T * root, prior.kind)
    z, k = rows.N * root, rows.N.shape[1]
    network = finish(
        parts, z, rest=np.zeros(k), count=len(rows), weight=float(rows.weights.sum()), prior=prior
    )
    nugget = np.where(network.nugget > 0, network.nugget, 1e-15 * parts.strengths.max(initial=1e-3))
    errors, variances = _leave_out(parts, z, nugget, split_keys)
    latent = np.maximum(variances - nugget, 0) * network.signal / root**2
    zero = np.zeros_like(z)
    return network, Terms(rows.N - errors / root, zero, latent, zero + network.noise, zero)


def _leave_out(
    parts: Decomposition, z: np.ndarray, nugget: np.ndarray, split_keys: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """With P the precision of the data, a group g has errors P_gg⁻¹(Pz)_g and covariance P_gg⁻¹."""
    n, seen = len(z), parts.strengths > 0
    Q, s = parts.left[:, seen], parts.strengths[seen]
    known = np.hstack([parts.trend_left[:, : parts.trend_rank], Q])
    if known.shape[1] < n:  # directions in which only noise speaks, such as between replicates
        rest = np.linalg.qr(known, mode="complete")[0][:, known.shape[1] :]
        Q, s = np.hstack([Q, rest]), np.r_[s, np.zeros(rest.shape[1])]
    gains = 1 / (s[:, None] + nugget)  # (j, k)
    pulled = Q @ (gains * (Q.T @ (z - parts.trend_left @ (parts.trend_left.T @ z))))
    variances = 1 / np.maximum(np.square(Q) @ gains, 1e-12 * gains.min(initial=1.0))
    errors = pulled * variances
    _, labels, sizes = np.unique(split_keys, return_inverse=True, return_counts=True)
    for label in np.flatnonzero((sizes > 1) & (sizes < n)):
        g = labels == label
        for j in range(z.shape[1]):
            covariance = np.linalg.pinv((Q[g] * gains[:, j]) @ Q[g].T, 1e-15, hermitian=True)
            errors[g, j], variances[g, j] = covariance @ pulled[g, j], covariance.diagonal()
    return errors, variances
