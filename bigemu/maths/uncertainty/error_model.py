"""The calibrated variance: a non-negative mix of variance terms, fitted to out-of-sample errors.

Intervals multiply the std by empirical quantiles of |error| / std on the same rows. This resembles
split conformal prediction, but lacks its coverage guarantee, because the same held-out rows choose
the patches, fit the variance and give the quantiles.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import stdtrit

from bigemu.maths.network import Terms
from bigemu.maths.neural.error_scale import ErrorScale
from bigemu.maths.uncertainty.widths import Widths

# The number of interval levels at which quantiles are stored. More interpolate better, and make the
# model larger.
_KNOTS = 512
# Added to squared errors and variances, in standardised units, to keep a variance positive where
# every error is zero.
_TINY = 1e-40
# Recalibration sorts the rows into classes by their variance. These are the least rows in a class,
# and the most classes. More classes follow the tails more closely, and each has a less certain
# quantile.
_CLASS_ROWS, _MOST_CLASSES = 200, 10
# The share of the rows that lies beyond each end knot of a recalibration. Less extrapolates it
# further.
_END_SHARE = 0.005
# The recalibrated variance grows at most as this power of the original. Classes of nearly equal
# variance differ by chance, and a higher power would make the std jagged there.
_STEEPEST = 3.0
# The terms of `features` that can hold noise: all but the GP's cluster and posterior terms.
_NOISE_BEARING = slice(2, None)


@dataclass(frozen=True)
class LocalErrors:
    """The mean squared error in each cell of the `Region`, as sums so that rows can be added."""

    totals: np.ndarray  # (c, k) the weighted sum of squared errors in each cell
    weights: np.ndarray  # (c,) the total weight of each cell's rows
    softness: float  # a squared distance within which cells get about equal weight

    @staticmethod
    def of(
        cells: np.ndarray, errors: np.ndarray, weights: np.ndarray, size: int, softness: float
    ) -> "LocalErrors":
        """Sum the squared errors into `size` cells, given the index of each row's cell."""
        totals = np.zeros((size, errors.shape[1]))
        np.add.at(totals, cells, weights[:, None] * np.square(errors))
        return LocalErrors(totals, np.bincount(cells, weights, size), softness)

    def __add__(self, other: "LocalErrors") -> "LocalErrors":
        return LocalErrors(self.totals + other.totals, self.weights + other.weights, self.softness)

    @property
    def mean_squares(self) -> np.ndarray:
        """Each output's mean squared error over all the cells."""
        return self.totals.sum(axis=0) / (self.weights.sum() + 1e-300)

    @cached_property
    def _table(self) -> np.ndarray:
        return np.column_stack([self.totals, self.weights])

    def near(
        self, squared: np.ndarray, summed: Callable[[np.ndarray], np.ndarray] | None = None
    ) -> list[np.ndarray]:
        """Return a broad and a sharp inverse-distance average of the cells' errors, each (n, k).

        `squared` holds the rows' squared distances from the cells. Given the rows' weights on the
        cells, `summed` may return sums to use in place of theirs: k totals and then a weight.
        """
        closeness = squared + self.softness
        np.divide(closeness.min(axis=1, keepdims=True), closeness, out=closeness)
        np.maximum(closeness, 1e-9, out=closeness)
        averages = []
        for _ in range(2):  # powers 4 and 16
            np.square(np.square(closeness, out=closeness), out=closeness)
            sums = np.maximum(summed(closeness) if summed else closeness @ self._table, 0)
            averages.append(sums[:, :-1] / (sums[:, -1:] + 1e-300))
        return averages


def features(
    X: np.ndarray, terms: Terms, local_errors: list[np.ndarray], scale: ErrorScale | None
) -> np.ndarray:
    """Return the terms that the variance is a mix of: shape (7, n, k), or 8 with a learned scale.

    The third is the GP's own variance times the local error. It serves a function that is rougher
    in some places than in others.
    """
    local = local_errors[0] * (terms.cluster + terms.posterior)
    constant = np.ones_like(terms.mean)
    learned = [] if scale is None else [scale.variance(X)]
    return np.array(
        [terms.cluster, terms.posterior, local, terms.noise, *local_errors, constant, *learned]
    )


def fit_mix(
    F: np.ndarray, errors: np.ndarray, weights: np.ndarray, has_atom: np.ndarray | bool = False
) -> np.ndarray:
    """Return the non-negative coefficients (terms, k) of F that best give the errors' variance.

    They maximise a normal likelihood, by a fixed number of multiplicative updates. If noise has an
    atom, one rare event in a quiet place would inflate that fit everywhere. For the outputs that
    `has_atom` masks, it is a Poisson likelihood of the squared errors, which keeps their mean.
    """
    squares = np.square(errors) + _TINY
    w = weights[:, None] / weights.sum()
    sizes = (w * F).sum(axis=1) * len(F)
    mix = np.divide((w * squares).sum(axis=0), sizes, np.zeros_like(sizes), where=sizes > 1e-200)
    for _ in range(60):  # more updates come closer to the optimum, and each reads all of F
        variance = np.einsum("tnk,tk->nk", F, mix) + _TINY
        pull = w / np.where(has_atom, 1, variance)
        wanted = np.einsum("tnk,nk->tk", F, pull * (squares / variance))
        # A higher power converges sooner, and may overshoot.
        mix *= (wanted / (np.einsum("tnk,nk->tk", F, pull) + 1e-300)) ** 0.75
    return mix


def mixed(F: np.ndarray, mix: np.ndarray, without: np.ndarray | None = None) -> np.ndarray:
    """Return the variance (n, k) that `mix` makes of the terms F.

    `without` is the share of the noise-bearing terms to remove, for a noise-free variance.
    """
    if without is not None:
        mix = mix.copy()
        mix[_NOISE_BEARING] *= 1 - without
    return (F * mix[:, None]).sum(axis=0) + _TINY


def normal_factors(variance: np.ndarray, errors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return factors (k,) on the variance that leave 95% of the errors within 1.96 stds.

    They come from a quantile, so one outlier cannot sway them.
    """
    ratios = (np.square(errors) + _TINY) / variance
    return np.quantile(ratios, 0.95, axis=0, weights=weights, method="inverted_cdf") / 1.96**2


def fit_recalibration(
    variance: np.ndarray, errors: np.ndarray, weights: np.ndarray
) -> np.ndarray | None:
    """Fit factors on the variance, so that |error| / std has one 95% quantile at all variances.

    The maximum-likelihood variance does not achieve that, since errors have heavier tails where
    they are large. The result holds the logarithms of some variances (the knots) and of their
    factors, shape (2, knots, k). It is None if there are too few rows.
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
    """Return one output's recalibration, shape (2, knots).

    `logs` holds the logarithms of its variances, and `ratios` those of squared error over variance.
    The factor is a power law, which extends past the outer classes, plus each class's departure
    from that law, shrunk according to how few rows the class has.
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
    shrinkage = len(class_rows[0]) / (len(class_rows[0]) + _CLASS_ROWS)
    for _ in range(2):  # the first round moves the rows within a class, and so its quantile
        corrected = ratios - np.interp(logs, knots, factors)
        left = np.array([quantile(corrected, rows) for rows in class_rows]) - overall
        slope = offsets[1:-1] @ left / (np.square(offsets[1:-1]).sum() + 1e-12)
        line = left.mean() + np.clip(slope, -1, _STEEPEST - 1) * offsets
        factors += line + shrinkage * np.pad(left - line[1:-1], 1, mode="edge")
    increasing = np.maximum.accumulate(knots + factors)
    rises = np.minimum(np.diff(increasing), _STEEPEST * np.diff(knots))
    tamed = np.cumsum(np.r_[0, rises]) - knots
    return np.array([knots, tamed + (factors - tamed)[1:-1].mean()])


def recalibration_factors(
    variance: np.ndarray, recalibration: np.ndarray | None
) -> np.ndarray | float:
    """Return the factors on these variances, by log-log interpolation between the knots."""
    if recalibration is None:
        return 1.0
    logs = np.log(variance)
    for j in range(logs.shape[1]):
        logs[:, j] = np.interp(logs[:, j], recalibration[0, :, j], recalibration[1, :, j])
    return np.exp(logs, out=logs)


def own_share(terms: Terms, misfit: np.ndarray | float) -> np.ndarray:
    """Return the share (n, k) of the variance that is the emulator's own error, and not noise.

    It is the misfit, and of the rest the share that the GP's posterior has beside its noise.
    """
    return 1 - (1 - misfit) * terms.noise / (terms.cluster + terms.posterior + terms.noise + 1e-300)


def noise_share(F: np.ndarray, mix: np.ndarray, noise: np.ndarray | float) -> np.ndarray:
    """Return the share (k,) of the noise-bearing terms that the mean noise variance explains."""
    own = (F[_NOISE_BEARING].mean(axis=1) * mix[_NOISE_BEARING]).sum(axis=0)
    return np.minimum(noise / (own + _TINY), 1)


def _knot_levels(count: int) -> np.ndarray:
    """Return the interval levels at which the quantiles of `count` ratios are stored."""
    return 1 - np.geomspace(1, 1 / (count + 1), _KNOTS)


def fit_quantiles(ratios: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the weighted quantiles (knots, k) of `ratios` (n, k) at the stored levels.

    With equal weights, the i-th smallest ratio stands at level i / (n + 1).
    """
    n = len(ratios)
    columns = []
    for column in ratios.T:
        order = np.argsort(column)
        shares = np.cumsum(weights[order]) * (n / (n + 1) / weights.sum())
        columns.append(np.interp(_knot_levels(n), np.r_[0, shares], np.r_[0, column[order]]))
    return np.column_stack(columns)


def student_quantiles(count: int, dof: int) -> np.ndarray:
    """Return the quantiles (knots, 1) of |t| for Student's t, at the levels of `fit_quantiles`."""
    return stdtrit(dof, (1 + _knot_levels(count)) / 2)[:, None]


@dataclass(frozen=True)
class ErrorModel:
    """The calibrated variance of the modelled outputs, and the quantiles that give intervals."""

    local_errors: LocalErrors
    mix: np.ndarray  # (terms, k) the coefficients of `features`
    noise_share: np.ndarray  # (k,) the share of the squared error that is noise, which may pass one
    # Quantiles of |error| / std, shape (knots, k), or (knots, 1) pooled over the outputs of a
    # field.
    quantiles: np.ndarray
    count: int  # the number of ratios behind the quantiles
    recalibration: np.ndarray | None = None  # see `fit_recalibration`
    scale: ErrorScale | None = None
    # (k,) the share of the variance that nearby rows have in common, beyond the GP's own
    # uncertainty. None in a model of a format that removed `noise_share` from the terms instead.
    misfit: np.ndarray | None = None

    def with_misfit(self) -> "ErrorModel":
        return replace(self, misfit=1 - self.noise_share) if self.misfit is None else self

    def variance(
        self,
        X: np.ndarray,
        terms: Terms,
        near: list[np.ndarray],
        noise: bool,
    ) -> np.ndarray:
        """Return the variance (n, k) at X: of a new run, or without `noise` of the function.

        `terms` are the networks' terms at X. `near` is the result of `LocalErrors.near` there.
        """
        F = features(X, terms, near, self.scale)
        whole = mixed(F, self.mix)
        factors = recalibration_factors(whole, self.recalibration)
        if noise:
            return whole * factors
        if self.misfit is None:
            return mixed(F, self.mix, self.noise_share) * factors
        return whole * factors * own_share(terms, self.misfit)

    @cached_property
    def widths(self) -> Widths:
        """The half-widths of the modelled outputs' symmetric intervals."""
        return Widths.of_table(_knot_levels(self.count), self.quantiles)
