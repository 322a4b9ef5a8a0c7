"""The calibrated variance: a non-negative mix of terms, fitted to errors on unseen rows.

Intervals scale it by quantiles of |error| / std on those rows (split conformal prediction).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import stdtrit

from bigemu.maths.network import Terms
from bigemu.maths.neural.error_scale import ErrorScale

_KNOTS = 512  # levels at which quantiles are stored: more interpolate better, and take room
_TINY = 1e-40  # in standardised units: keeps a variance positive where every error is zero
# The rows in each class of a bend, and the most classes. More classes follow the tails closer,
# and each has a less certain quantile.
_CLASS_ROWS, _MOST_CLASSES = 200, 10
_END_SHARE = 0.005  # of the rows lie beyond each end of a bend: fewer extrapolate it further
# The power of the variance that a bend may reach. Classes of nearly one variance differ by chance,
# and a higher power would make the std jagged there.
_STEEPEST = 3.0
_OF_THE_ROWS = slice(2, None)  # the terms of the mix that hold the noise


@dataclass(frozen=True)
class LocalErrors:
    """The mean squared error in each cell of the region, kept as sums so that rows can be added."""

    totals: np.ndarray  # (c, k)
    weights: np.ndarray  # (c,)
    softness: float  # a squared distance within which cells count alike

    @staticmethod
    def of(
        cells: np.ndarray, errors: np.ndarray, weights: np.ndarray, size: int, softness: float
    ) -> "LocalErrors":
        totals = np.zeros((size, errors.shape[1]))
        np.add.at(totals, cells, weights[:, None] * np.square(errors))
        return LocalErrors(totals, np.bincount(cells, weights, size), softness)

    def __add__(self, other: "LocalErrors") -> "LocalErrors":
        return LocalErrors(self.totals + other.totals, self.weights + other.weights, self.softness)

    @cached_property
    def _table(self) -> np.ndarray:
        return np.column_stack([self.totals, self.weights])

    def near(self, squared: np.ndarray, own: np.ndarray | float = 0.0) -> list[np.ndarray]:
        """A broad and a sharp average of the cells, for rows at these squared distances from them.

        `own` is what a row itself gave its cell, as (totals, weight), to leave it out.
        """
        closeness = squared + self.softness
        np.divide(closeness.min(axis=1, keepdims=True), closeness, out=closeness)
        np.maximum(closeness, 1e-9, out=closeness)
        averages = []
        for _ in range(2):  # powers 4 and 16
            np.square(np.square(closeness, out=closeness), out=closeness)
            sums = np.maximum(closeness @ self._table - own, 0)
            averages.append(sums[:, :-1] / (sums[:, -1:] + 1e-300))
        return averages


def features(
    X: np.ndarray, terms: Terms, local_errors: list[np.ndarray], scale: ErrorScale | None
) -> np.ndarray:
    """What the variance is a mix of, shape (7, n, k), or 8 with a learned scale.

    The third is for a function that is rougher in some places: it scales the GP's own doubt there.
    """
    local = local_errors[0] * (terms.cluster + terms.posterior)
    constant = np.ones_like(terms.mean)
    learned = [] if scale is None else [scale.variance(X)]
    return np.array(
        [terms.cluster, terms.posterior, local, terms.noise, *local_errors, constant, *learned]
    )


def fit_mix(F: np.ndarray, errors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The mix (terms, k) of greatest normal likelihood, by counted multiplicative updates."""
    squares = np.square(errors) + _TINY
    w = weights[:, None] / weights.sum()
    sizes = (w * F).sum(axis=1) * len(F)
    mix = np.divide((w * squares).sum(axis=0), sizes, np.zeros_like(sizes), where=sizes > 1e-200)
    for _ in range(60):  # more come closer to the best mix, and each sweeps all of F
        variance = np.einsum("tnk,tk->nk", F, mix) + _TINY
        pull = w / variance
        wanted = np.einsum("tnk,nk->tk", F, pull * (squares / variance))
        # A higher power converges sooner, and may overshoot.
        mix *= (wanted / (np.einsum("tnk,nk->tk", F, pull) + 1e-300)) ** 0.75
    return mix


def mixed(F: np.ndarray, mix: np.ndarray, without: np.ndarray | None = None) -> np.ndarray:
    """The variance. `without` is the share of the rows' own terms to take away as noise."""
    if without is not None:
        mix = mix.copy()
        mix[_OF_THE_ROWS] *= 1 - without
    return (F * mix[:, None]).sum(axis=0) + _TINY


def normal_factors(variance: np.ndarray, errors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Factors (k,) that leave 95% of the errors within 1.96 stds. A wild one cannot sway them."""
    ratios = (np.square(errors) + _TINY) / variance
    return np.quantile(ratios, 0.95, axis=0, weights=weights, method="inverted_cdf") / 1.96**2


def fit_recalibration(
    variance: np.ndarray, errors: np.ndarray, weights: np.ndarray
) -> np.ndarray | None:
    """Factors on the variance that give its small and its large values the same 95% quantile.

    The likeliest variance does not, since errors have heavier tails where they are large. Returns
    the logarithms of some variances and of their factors, shape (2, knots, k).
    """
    classes = min(len(errors) // _CLASS_ROWS, _MOST_CLASSES)
    if classes < 2:
        return None
    columns = zip(np.log(variance).T, np.log(np.square(errors) + _TINY).T, strict=True)
    return np.stack(
        [_recalibrate_one(logs, e - logs, weights, classes) for logs, e in columns], axis=-1
    )


def _recalibrate_one(
    logs: np.ndarray, ratios: np.ndarray, weights: np.ndarray, classes: int
) -> np.ndarray:
    """From the logarithms of one output's variances, and of its squared errors over them.

    The bend is a power law, which reaches past the outer classes, and as much of each class's
    departure from it as its rows can vouch for.
    """

    def quantile(values: np.ndarray, rows: np.ndarray) -> float:
        return np.quantile(values[rows], 0.95, weights=weights[rows], method="inverted_cdf")

    order = np.argsort(logs, kind="stable")
    class_rows = np.array_split(order, classes)
    overall = quantile(ratios, order)
    middles = np.array([logs[rows[len(rows) // 2]] for rows in class_rows])
    knots = np.r_[np.quantile(logs, _END_SHARE), middles, np.quantile(logs, 1 - _END_SHARE)]
    offsets = knots - middles.mean()
    factors = np.zeros(len(knots))
    blend = len(class_rows[0]) / (len(class_rows[0]) + _CLASS_ROWS)
    for _ in range(2):  # the first round moves the rows within a class, and so its quantile
        bent = ratios - np.interp(logs, knots, factors)
        left = np.array([quantile(bent, rows) for rows in class_rows]) - overall
        slope = offsets[1:-1] @ left / (np.square(offsets[1:-1]).sum() + 1e-12)
        line = left.mean() + np.clip(slope, -1, _STEEPEST - 1) * offsets
        factors += line + blend * np.pad(left - line[1:-1], 1, mode="edge")
    increasing = np.maximum.accumulate(knots + factors)
    rises = np.minimum(np.diff(increasing), _STEEPEST * np.diff(knots))
    tamed = np.cumsum(np.r_[0, rises]) - knots
    return np.array([knots, tamed + (factors - tamed)[1:-1].mean()])


def recalibration_factors(
    variance: np.ndarray, recalibration: np.ndarray | None
) -> np.ndarray | float:
    if recalibration is None:
        return 1.0
    logs = np.log(variance)
    for j in range(logs.shape[1]):
        logs[:, j] = np.interp(logs[:, j], recalibration[0, :, j], recalibration[1, :, j])
    return np.exp(logs, out=logs)


def noise_share(F: np.ndarray, mix: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The share of the rows' own terms that a mean noise variance accounts for."""
    own = (F[_OF_THE_ROWS].mean(axis=1) * mix[_OF_THE_ROWS]).sum(axis=0)
    return np.minimum(noise / (own + _TINY), 1)


def _knot_levels(count: int) -> np.ndarray:
    return 1 - np.geomspace(1, 1 / (count + 1), _KNOTS)


def fit_quantiles(ratios: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Quantiles (knots, k) of ratios (n, k), the i-th smallest standing at level i / (n + 1)."""
    n = len(ratios)
    columns = []
    for column in ratios.T:
        order = np.argsort(column)
        shares = np.cumsum(weights[order]) * (n / (n + 1) / weights.sum())
        columns.append(np.interp(_knot_levels(n), np.r_[0, shares], np.r_[0, column[order]]))
    return np.column_stack(columns)


@dataclass(frozen=True)
class ErrorModel:
    local_errors: LocalErrors
    mix: np.ndarray  # (terms, k)
    noise_share: np.ndarray  # (k,)
    quantiles: np.ndarray  # (knots, k), or (knots, 1) for all the cells of a field
    count: int  # of the ratios behind them
    recalibration: np.ndarray | None = None  # see `fit_recalibration`
    scale: ErrorScale | None = None

    def variance(
        self,
        X: np.ndarray,
        terms: Terms,
        squared: np.ndarray,
        noise: bool,
        own: np.ndarray | float = 0.0,
    ) -> np.ndarray:
        """At points with these terms, and these squared distances from the region's cells."""
        F = features(X, terms, self.local_errors.near(squared, own), self.scale)
        whole = mixed(F, self.mix)
        wanted = whole if noise else mixed(F, self.mix, self.noise_share)
        return wanted * recalibration_factors(whole, self.recalibration)

    def multiplier(self, level: float) -> np.ndarray:
        """Half the interval's width, in stds. Past the rows' reach it grows like Student's t₄."""
        knots = _knot_levels(self.count)
        if level >= knots[-1]:
            growth = stdtrit(4, (1 + level) / 2) / stdtrit(4, (1 + knots[-1]) / 2)
            return self.quantiles[-1] * growth
        upper = int(np.searchsorted(knots, level, side="right"))
        along = (level - knots[upper - 1]) / (knots[upper] - knots[upper - 1])
        return (1 - along) * self.quantiles[upper - 1] + along * self.quantiles[upper]
