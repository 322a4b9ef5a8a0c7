"""Calibrate a mixture on rows it has not seen, and measure how well it does there."""

from dataclasses import dataclass

import numpy as np

from bigemu.maths.basis import tiles
from bigemu.maths.clusters import nearest
from bigemu.maths.columns.coding import Coding
from bigemu.maths.exact import solve_exact
from bigemu.maths.mixture import Mixture
from bigemu.maths.network import Network, Terms
from bigemu.maths.neural.error_scale import ErrorScale
from bigemu.maths.rows.sample import Mapper, Sample
from bigemu.maths.solve import Prior
from bigemu.maths.uncertainty import error_model
from bigemu.maths.uncertainty.error_model import ErrorModel, LocalErrors
from bigemu.maths.uncertainty.region import Region

_FIELD_CELLS = 64  # of a field, for its quantiles: more firm them up, and take longer to sort
# More probes find closer pairs, at a distance to every other row each. More pairs steady the
# estimate of the noise, but lie further apart, where misfit passes for noise.
_PROBES, _CLOSE_PAIRS = 4096, 400


@dataclass(frozen=True)
class OutOfSample:
    """Rows, and predictions of them that did not rest on them."""

    rows: Sample
    terms: Terms
    split_keys: np.ndarray | None = None
    joint: bool = False  # leave-one-out gives the cluster and posterior terms only as one sum

    @property
    def errors(self) -> np.ndarray:
        return self.rows.N - self.terms.mean


@dataclass(frozen=True)
class Scores:
    """For each output, in the user's units, on the unseen rows."""

    count: int
    rmse: np.ndarray
    coverage: np.ndarray  # of calibrated 95% intervals, each half of the rows judged by the other
    skill: np.ndarray  # for each modelled output, the RMSE as a share of the mean's


def predict_terms(mixture: Mixture, X: np.ndarray, mapper: Mapper) -> Terms:
    parts = mapper(lambda rows: np.array(mixture.terms(X[rows])), tiles(len(X), 8192))
    return Terms(*np.concatenate(parts, axis=1)) if parts else mixture.terms(X)


def as_if_left_out(mixture: Mixture, rows: Sample, mapper: Mapper) -> OutOfSample:
    """Training rows with their errors divided by 1 − leverage, as if each had been left out."""
    terms = predict_terms(mixture, rows.X, mapper)
    relative = rows.weights[:, None] / rows.weights.mean()
    leverage = np.divide(
        terms.posterior * relative, terms.noise, np.zeros_like(terms.mean), where=terms.noise > 0
    )
    # A lower floor is truer, and lets one row's error swamp the rest.
    kept = np.maximum(1 - leverage, 0.02)
    mean = rows.N - (rows.N - terms.mean) / kept
    return OutOfSample(rows, terms._replace(mean=mean, posterior=terms.posterior / kept))


def left_out(network: Network, rows: Sample, split_keys: np.ndarray) -> OutOfSample:
    """Exact leave-one-out on all of a network's rows, which holds as their leverage nears one."""
    prior = Prior(network.prior, network.nugget, network.signal)
    exact, alone = solve_exact(network.basis, rows, split_keys, prior)
    own = Terms(*network.terms(rows.X))
    # A solve from sums resolves less than one from the rows, and its errors hold that too.
    mean = alone.mean + (own.mean - exact.mean(rows.X))
    terms = alone._replace(mean=mean, posterior=alone.posterior + own.cluster)
    return OutOfSample(rows, terms, split_keys, joint=True)


def measure_local_errors(region: Region, unseen: OutOfSample, stands_for: float) -> LocalErrors:
    """`stands_for` is the number of training rows that these represent."""
    cells, _ = nearest(region.metric(unseen.rows.X), region.cells)
    weights = unseen.rows.weights * (stands_for / max(len(cells), 1))
    softness = 0.1 * float(np.median(region.radii))  # more smooths the levels, and blurs local ones
    return LocalErrors.of(cells, unseen.errors, weights, len(region.cells), softness)


def own_shares(unseen: OutOfSample, local_errors: LocalErrors) -> np.ndarray:
    """What each row gave its cell, if these rows gave the levels: its squares, then its weight."""
    weights = unseen.rows.weights
    own = np.column_stack([np.square(unseen.errors), np.ones(len(weights))]) * weights[:, None]
    return own * (local_errors.weights.sum() / weights.sum())


def noise_between_neighbours(region: Region, unseen: OutOfSample) -> np.ndarray:
    """The mean noise variance: misfit is shared by the closest pairs of rows, and noise is not."""
    Z = region.metric(unseen.rows.X)
    errors = unseen.errors
    probes = min(_PROBES, len(Z) // 2)
    if probes == 0:
        return np.zeros(errors.shape[1])
    partners, squared = nearest(Z[:probes], Z[probes:])
    close = np.argsort(squared, kind="stable")[:_CLOSE_PAIRS]
    a = errors[close]
    b = errors[probes + partners[close]]
    share = np.square(a - b).sum(axis=0) / ((a * a + b * b).sum(axis=0) + 1e-300)
    # A share that these few pairs cannot tell from one is one.
    share = np.where(share > 1 - 2 / np.sqrt(len(close)), np.inf, share)
    return share * (np.square(errors).mean(axis=0) + 1e-300)


def fit_error_model(
    unseen: OutOfSample,
    region: Region,
    local_errors: LocalErrors,
    noise: np.ndarray,
    coding: Coding,
    *,
    shared: bool,
    scale: ErrorScale | None = None,
    recalibrates: bool = False,
    tuned: int | None = None,
) -> tuple[ErrorModel, Scores]:
    """`shared` says that these same rows gave `levels`, so each must be taken out of its own.

    `tuned` counts the kernel's parameters that these rows chose, if not one for each input.
    """
    rows = unseen.rows
    errors = unseen.errors
    weights = unseen.rows.weights
    own = own_shares(unseen, local_errors) * shared
    near = [
        local_errors.near(region.squared_distances(rows.X[tile]), own[tile])
        for tile in tiles(len(rows), 256)
    ]
    F = error_model.features(rows.X, unseen.terms, list(np.concatenate(near, axis=1)), scale)
    mix = error_model.fit_mix(F, errors, weights)
    if unseen.joint:
        mix[0] = mix[1]
    if recalibrates and coding.components is not None:
        # A cell adds up components, so each must be right as it is: it gets no quantiles.
        mix *= error_model.normal_factors(error_model.mixed(F, mix), errors, weights)
    variance = error_model.mixed(F, mix)
    recalibration = (
        error_model.fit_recalibration(variance, errors, weights) if recalibrates else None
    )
    variance *= error_model.recalibration_factors(variance, recalibration)
    if coding.components is None:
        ratios = np.abs(errors) / np.sqrt(variance)
    else:
        ratios = _cell_ratios(errors, variance, coding)

    # Rows that were only left out one at a time also chose the length scales and the mix, which
    # flatters them. This is Akaike's final prediction error for that many parameters.
    parameters = (rows.X.shape[1] if tuned is None else tuned) + len(F)
    chosen = min(parameters, len(rows) / 3) if unseen.joint else 0
    optimism = (len(rows) + chosen) / (len(rows) - chosen)

    def fitted(used: np.ndarray) -> ErrorModel:
        pooled = ratios[used]
        w = weights[used]
        if coding.components is not None:
            pooled = pooled.reshape(-1, 1)
            w = np.repeat(w, ratios.shape[1])
        share = error_model.noise_share(F, mix, noise)
        quantiles = error_model.fit_quantiles(pooled, w)
        count = len(pooled)
        return ErrorModel(
            local_errors,
            mix * optimism,
            share,
            quantiles,
            count,
            recalibration=recalibration,
            scale=scale,
        )

    split_keys = np.arange(len(rows)) if unseen.split_keys is None else unseen.split_keys
    odd = np.unique(split_keys, return_inverse=True)[1] % 2 == 1
    covered = np.full(ratios.shape, np.nan)
    if odd.any():
        for half in (odd, ~odd):
            covered[half] = ratios[half] <= fitted(~half).multiplier(0.95)
    coverage = np.average(covered, axis=0, weights=weights)
    if coding.components is not None:
        coverage = np.full(len(coding.shift), coverage.mean())
    spread = weights @ np.square(rows.N - np.average(rows.N, axis=0, weights=weights))
    skill = np.sqrt(weights @ np.square(errors) / np.where(spread > 1e-20, spread, np.inf))
    skill *= np.sqrt(optimism) if tuned else 1
    scores = Scores(len(rows), _rmse(unseen, coding), coding.fill(coverage), skill)
    return fitted(np.ones(len(rows), bool)), scores


def _cell_ratios(errors: np.ndarray, variance: np.ndarray, coding: Coding) -> np.ndarray:
    """|error| / std in some cells of a field, with normal draws for the truncation error."""
    assert coding.components is not None and coding.truncation is not None
    rng = np.random.default_rng(0)
    varying = np.flatnonzero(coding.components.any(axis=0))
    cells = rng.permutation(varying)[:_FIELD_CELLS]
    V = coding.components[:, cells]
    left_out = coding.truncation[cells]
    total = errors @ V + np.sqrt(left_out) * rng.standard_normal((len(errors), len(cells)))
    return np.abs(total) / np.sqrt(variance @ np.square(V) + left_out + 1e-300)


def _rmse(unseen: OutOfSample, coding: Coding) -> np.ndarray:
    rows = unseen.rows
    total = np.zeros(len(coding.live))
    for tile in tiles(len(rows), 2**20 // len(total)):
        errors = coding.decode(rows.N[tile]) - coding.decode(unseen.terms.mean[tile])
        total += rows.weights[tile] @ np.square(errors)
    total /= rows.weights.sum()
    if coding.components is not None:
        typical = coding.transform.slope(coding.fill(coding.shift))
        truncation = coding.variance(np.zeros(coding.n_modelled))
        total += truncation * typical**2
    return np.sqrt(total)
