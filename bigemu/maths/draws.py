"""Joint predictions at many points: covariance matrices, and random draws of whole functions.

A posterior draw is a prior function, made of random Fourier features, that is corrected at the
centres (Matheron's rule, or pathwise conditioning). Its random numbers depend on the seed alone,
never on the points asked for.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from bigemu.errors import InputError
from bigemu.maths.basis import Basis, Metric, tiles
from bigemu.maths.columns.coding import Coding
from bigemu.maths.columns.output_maps import Normal
from bigemu.maths.kernels import Kernel, Spectral, is_covariance, kernel_name
from bigemu.maths.model import Model
from bigemu.maths.network import Network, Terms
from bigemu.maths.rows.reservoir import hash_rows

# The most elements in a returned covariance. More allow more points, at 8 bytes an element in each
# copy of the array.
MOST_COVARIANCE_CELLS = 2**26
# The number of random Fourier features. More bring a draw closer to Gaussian, and each costs a
# cosine at every point.
_FEATURES = 512
# Frequencies are chosen by importance sampling: the i-th of n features takes the frequency that a
# share (i/n)⁵ of the spectrum exceeds, and is weighted to match. What dense data leaves uncertain
# lies far out in that tail.
_TAIL_POWER = 5
_TAIL_TABLE = np.linspace(0.002, 1 - 1e-9, 2048)  # the values of i/n at which |ω| is tabulated
# A very accurate network's posterior variance is lost in rounding, and so cannot be rescaled to the
# reported one. An added term keeps the correlation defined there. Its variance is _FLOOR · σ², and
# its length scales are _FLOOR_STRETCH times shorter than the kernel's.
_FLOOR, _FLOOR_STRETCH = 1e-12, 4.0
_CHEAP_SEEDS = 2**80  # added to the seed of a cheap model's draws, so that it is no other draw's
_NOISE_STREAM = 2**62  # follows the seed of the noise, where a function's has the draw's number


class PriorDraws:
    """A sampler of prior functions with covariance Γ, for a kernel whose spectrum is known."""

    def __init__(self, kernel: Kernel, metric: Metric) -> None:
        if not isinstance(kernel, Spectral):
            raise InputError(
                f"sample_y needs a covariance with a known spectrum, and {kernel_name(kernel)} is "
                "not one. Use a Gaussian, Matérn or inverse multiquadric kernel; for a covariance "
                "of your own, draw from predict(X, return_cov=True)."
            )
        self._kernel = kernel
        self._metric = metric
        self._log_radii = np.log(kernel.frequency(_TAIL_TABLE**_TAIL_POWER, len(metric.origin)))

    def __call__(self, k: int, rng: np.random.Generator) -> Callable[[np.ndarray], np.ndarray]:
        """Draw one function with k uncorrelated outputs."""
        t = (np.arange(_FEATURES) + rng.random(_FEATURES)) / _FEATURES
        radii = np.exp(np.interp(t, _TAIL_TABLE, self._log_radii))
        omega = rng.standard_normal((len(self._metric.origin), _FEATURES))
        lengths = radii * self._kernel.frequency_factors(rng, _FEATURES)
        omega *= lengths / np.linalg.norm(omega, axis=0)
        phases = rng.uniform(0, 2 * np.pi, _FEATURES)
        sizes = np.sqrt(2 * _TAIL_POWER * t ** (_TAIL_POWER - 1) / _FEATURES)
        amplitudes = sizes[:, None] * rng.standard_normal((_FEATURES, k))

        def function(X: np.ndarray) -> np.ndarray:
            Z = self._metric(X)
            values = np.empty((len(X), k))
            for rows in tiles(len(X), 256):
                values[rows] = np.cos(Z[rows] @ omega + phases) @ amplitudes
            return values

        return function


def draw(model: Model, X: np.ndarray, n_samples: int, seed: int, from_prior: bool) -> np.ndarray:
    """Return noise-free random functions evaluated at the rows of X, shape (n, k, n_samples)."""
    Z = model.transform(X)
    usable = np.isfinite(Z).all(axis=1)
    mapped = np.full((n_samples, len(Z), len(model.live)), np.nan)
    mapped[:, usable] = _mapped_draws(model, Z[usable], n_samples, seed, from_prior)
    with np.errstate(invalid="ignore"):  # an infinite input gives NaN
        return np.stack([model.readout.outputs(X, one) for one in mapped], axis=2)


def new_runs(model: Model, X: np.ndarray, n_samples: int, seed: int) -> np.ndarray:
    """Return random new runs at the rows of X, shape (n, k, n_samples).

    Each is a random function plus normal noise, mapped through the quantiles (a Gaussian copula).
    So the runs of one draw share the emulator's error, and each output follows its distribution.
    """
    found = np.full((len(X), len(model.live), n_samples), np.nan)
    Z = model.transform(X)
    usable = np.flatnonzero(np.isfinite(Z).all(axis=1))
    rng = np.random.default_rng([seed, _NOISE_STREAM])
    laws = model.coding.physics.laws
    for rows in (usable[tile] for tile in tiles(len(usable), model.distribution_rows)):
        distribution = model.distribution(X[rows])
        moments = distribution.moments
        terms = model.surface.terms(Z[rows])
        whole, alone = (model.modelled_variance(Z[rows], terms, noise) for noise in (True, False))
        noise = np.sqrt(np.maximum(whole - alone, 0))
        errors = _mapped_draws(model, Z[rows], n_samples, seed, False) - moments.location
        errors += model.coding.change(noise * rng.standard_normal((n_samples, *noise.shape)))
        scores = np.nan_to_num(errors / np.sqrt(moments.variance + 1e-300))
        if laws is not None:
            own = laws.columns
            stds = moments.std[:, own]
            if model.coding.components is None:  # whose draws keep the laws already
                scores[..., own] = laws.correlated(scores[..., own], stds)
        for s, shares in enumerate(ndtr(scores.clip(-8, 8))):
            Y = distribution.quantile(shares)
            if laws is not None:
                Y[:, own] = laws.solved(X[rows], Y[:, own], stds, moments.limits.take(own))
            found[rows, :, s] = Y
    return found


def _mapped_draws(
    model: Model, Z: np.ndarray, n_samples: int, seed: int, from_prior: bool
) -> np.ndarray:
    """Return draws on the outputs' mapped scale, shape (draws, n, k)."""
    modelled = (_prior if from_prior else _posterior)(model, Z, n_samples, seed)
    mapped = model.readout.location(Z, modelled)
    if model.coding.truncation is not None and not from_prior:
        _add_truncation(mapped, model.coding, Z, seed)
    if (baseline := model.coding.baseline) is not None:
        cheap = _mapped_draws(baseline.model, Z, n_samples, seed + _CHEAP_SEEDS, False)
        mapped += baseline.scaled(cheap) - baseline.location(Z)
    return mapped


def _add_truncation(mapped: np.ndarray, coding: Coding, Z: np.ndarray, seed: int) -> None:
    """Add random truncation error, the part that the principal components omit, to `mapped`.

    That error is independent between points, so each point's hash seeds its own random numbers.
    """
    std = np.sqrt(coding.variance(np.zeros(coding.n_modelled)))
    for index, key in enumerate(hash_rows(Z, 0).tolist()):
        rng = np.random.default_rng([seed, key])
        mapped[:, index] += std * rng.standard_normal((len(mapped), len(std)))


def _prior(model: Model, Z: np.ndarray, n_samples: int, seed: int) -> np.ndarray:
    """Return prior draws of the modelled outputs about the fitted trend, shape (draws, n, k)."""

    def of(index: int, network: Network) -> np.ndarray:
        basis = network.basis
        r, k = (len(network.modes), len(network.signal))
        rngs = [np.random.default_rng([seed, s, index]) for s in range(n_samples)]
        if network.prior == "weights":
            padding = np.zeros((basis.size - r, k))
            draws = [basis.evaluate(Z, np.r_[g.standard_normal((r, k)), padding]) for g in rngs]
        else:
            function = PriorDraws(basis.kernel, basis.metric)
            draws = [function(k, rng)(Z) for rng in rngs]
        return basis.trend(Z) @ network.weights[r:] + np.sqrt(network.signal) * np.array(draws)

    return model.mixture.gather([of(*pair) for pair in enumerate(model.mixture.networks)])


def _posterior(model: Model, Z: np.ndarray, n_samples: int, seed: int) -> np.ndarray:
    """Return posterior draws of the modelled outputs with the reported std, shape (draws, n, k)."""
    total = np.zeros((n_samples, len(Z), model.mixture.width))
    floor = _floor(model)
    for part in model.mixture.contributions(Z):
        if part.of_variance.any():
            rngs = [np.random.default_rng([seed, s, part.number]) for s in range(n_samples)]
            deviations = _deviations(part.network, Z[part.rows], rngs, floor)
            total[:, part.rows, part.columns] += np.sqrt(part.of_variance) * deviations
    terms = model.surface.terms(Z)
    return terms.mean + total * _rescaling(model, Z, terms)


def _deviations(
    network: Network, X: np.ndarray, rngs: list[np.random.Generator], floor: float
) -> np.ndarray:
    """Return zero-mean draws with the network's posterior covariance, shape (draws, n, k)."""
    basis = network.basis
    r, j = network.modes.shape
    k = len(network.signal)
    sigma = np.sqrt(network.signal)
    q = basis.size - r
    values = np.zeros((len(rngs), len(X), k))
    weights = np.zeros((len(rngs), r + q, k))
    prior = rough = None
    if network.prior == "kernel":
        prior = PriorDraws(basis.kernel, basis.metric)
        rough = PriorDraws(basis.kernel, basis.metric.scaled(_FLOOR_STRETCH)) if floor else None
    for s, rng in enumerate(rngs):
        v = np.sqrt(network.mode_variance) * rng.standard_normal((j, k))
        noise = sigma * np.sqrt(network.nugget) * rng.standard_normal((q, k))
        weights[s, r:] = network.trend_root @ noise - network.trend_modes @ v
        if prior is not None:
            function = prior(k, rng)
            values[s] = sigma * function(X)
            v -= network.modes.T @ (sigma * function(basis.centers))
        if rough is not None:
            values[s] += np.sqrt(floor) * sigma * rough(k, rng)(X)
        weights[s, :r] = network.modes @ v
    corrections = basis.evaluate(X, weights.transpose(1, 0, 2).reshape(r + q, -1))
    return values + corrections.reshape(len(X), len(rngs), k).transpose(1, 0, 2)


def covariance(model: Model, X: np.ndarray, noise: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean (n, k) and each output's covariance (n, n, k), in the user's units."""
    Z = model.transform(X)
    usable = np.isfinite(Z).all(axis=1)
    Z = np.where(usable[:, None], Z, model.region.metric.origin)
    total = _mapped_covariance(model, Z, noise)
    readout = model.readout
    right = Normal(readout.location(Z, model.surface.mean(Z)), total.diagonal().T)
    left = Normal(right.mean[:, None], right.variance[:, None])
    total = readout.transform.covariance(total, left, right) / np.square(readout.units)
    total[~usable] = total[:, ~usable] = np.nan
    mean = readout.outputs(np.where(usable[:, None], X, 0), right.mean)
    return np.where(usable[:, None], mean, np.nan), total


def _mapped_covariance(model: Model, Z: np.ndarray, noise: bool) -> np.ndarray:
    """Return each output's covariance on its mapped scale, shape (n, n, k)."""
    coding = model.coding
    n = len(Z)
    _check_covariance(model.mixture.global_network.basis, n, len(coding.live))
    total = np.zeros((model.mixture.width, n, n))
    everywhere = np.arange(n)
    for part in model.mixture.contributions(Z):
        block = part.network.covariance(Z[part.rows])
        basis = part.network.basis
        if part.network.has_cluster_term and _floor(model):
            rough = replace(basis, metric=basis.metric.scaled(_FLOOR_STRETCH))
            block += _FLOOR * part.network.signal[:, None, None] * rough.correlation(Z[part.rows])
        root = np.sqrt(part.of_variance).T
        rows = everywhere[part.rows]
        where = np.ix_(np.arange(len(total))[part.columns], rows, rows)
        total[where] += block * root[:, :, None] * root[:, None, :]
    terms = model.surface.terms(Z)
    factor = _rescaling(model, Z, terms)
    total = total.transpose(1, 2, 0) * factor[:, None] * factor
    total = (total + total.transpose(1, 0, 2)) / 2
    total[everywhere, everywhere] = model.modelled_variance(Z, terms, noise)
    total = coding.variance(total, np.eye(n)[:, :, None])
    if (baseline := coding.baseline) is not None:
        total += baseline.scaled(_mapped_covariance(baseline.model, Z, False), power=2)
    return total


def _check_covariance(basis: Basis, n: int, k: int) -> None:
    if not is_covariance(basis.kernel):
        raise InputError(
            f"return_cov needs a kernel that is a covariance, and {kernel_name(basis.kernel)} is "
            "not. Use return_std, or fit with a Gaussian or Matérn kernel."
        )
    if n * n * k > MOST_COVARIANCE_CELLS:
        raise InputError(
            f"return_cov takes at most {int(np.sqrt(MOST_COVARIANCE_CELLS / k)):,} points for "
            f"{k:,} outputs; {n:,} would need {8e-9 * n * n * k:,.1f} GB. Ask for fewer, or use "
            "return_std or sample_y, which take any number."
        )


def _floor(model: Model) -> float:
    return 0.0 if model.variance == "posterior" else _FLOOR


def _rescaling(model: Model, Z: np.ndarray, terms: Terms) -> np.ndarray:
    """Return the factors (n, k) from the GP posterior's std to the reported noise-free std."""
    if model.variance == "posterior":
        return np.ones_like(terms.mean)
    drawn = terms if model.surface is model.mixture else model.mixture.terms(Z)
    own = drawn.cluster + drawn.posterior
    for part in model.mixture.contributions(Z):
        if part.network.has_cluster_term:
            floor = _FLOOR * part.network.signal * part.network.basis.peak
            own[part.rows, part.columns] += floor * part.of_variance
    reported = model.modelled_variance(Z, terms, noise=False)
    return np.sqrt(np.divide(reported, own, np.zeros_like(own), where=own > 0))
