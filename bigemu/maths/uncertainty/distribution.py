"""The whole distribution of a new run at some points: quantiles, chances and their scores."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bigemu.maths.uncertainty.histograms import Histograms
from bigemu.maths.uncertainty.predictive import Predictive
from bigemu.maths.uncertainty.widths import Widths

# The Gauss-Legendre nodes that integrate the quantile loss into the CRPS. With these a mean over
# rows is right to about 0.1%, and each costs a quantile.
_CRPS_NODES, _CRPS_WEIGHTS = np.polynomial.legendre.leggauss(20)


class Interval(NamedTuple):
    """The ends of a prediction interval, in the user's units."""

    lower: np.ndarray
    upper: np.ndarray


class Chances(NamedTuple):
    """The chances of less than a value, and of at most that value. They differ at an atom."""

    below: np.ndarray
    at_most: np.ndarray

    @property
    def least_level(self) -> np.ndarray:
        """The level of the narrowest central interval that holds the value."""
        return np.maximum(np.maximum(1 - 2 * self.at_most, 2 * self.below - 1), 0)

    def between(self, shares: np.ndarray) -> np.ndarray:
        """Return the probability integral transform, given uniform numbers that break ties."""
        return self.below + shares * (self.at_most - self.below)


class ShapedOutput(NamedTuple):
    """The histograms that stand for one output's distribution, in some of the rows."""

    rows: np.ndarray
    column: int
    histograms: Histograms


@dataclass(frozen=True)
class Distribution:
    """Each output's distribution in each row. Arrays have the shape (n, k), in the user's units.

    Wherever it is not `shaped`, it is symmetric on the output's mapped scale, and cut off at the
    output's limits. If the laws have moved the mean off the centre, the chance that lies between
    the two is put at the mean, so that every interval holds it.
    """

    moments: Predictive
    widths: Widths
    shaped: tuple[ShapedOutput, ...] = ()

    def quantile(self, probability: float | np.ndarray) -> np.ndarray:
        """Return the quantiles at one probability, or at one for each value."""
        signed = 2 * probability - 1
        found = self.moments.at(np.sign(signed) * self.widths.at(abs(signed)), np.sign(signed))
        mean = self.moments.mean
        found = np.where(signed < 0, np.minimum(found, mean), np.maximum(found, mean))
        found = np.where(signed == 0, mean, found)
        for rows, column, histograms in self.shaped:
            own = np.broadcast_to(probability, found.shape)[rows, column]
            found[rows, column] = histograms.quantile(own)
        return found

    def interval(self, level: float) -> Interval:
        """Return the central interval that holds a new run with this probability."""
        return Interval(self.quantile((1 - level) / 2), self.quantile((1 + level) / 2))

    def chances(self, Y: np.ndarray) -> Chances:
        moments = self.moments
        stds = moments.stds_to(Y)
        plain = (1 + np.sign(stds) * self.widths.level_of(np.abs(stds))) / 2
        # An output that has never had an error is certain, so its mean is both of its limits.
        is_certain = self.widths.scale == 0
        low, high = (np.where(is_certain, moments.mean, limit) for limit in moments.limits)

        def given(has_passed: np.ufunc) -> np.ndarray:
            is_past = has_passed(Y, moments.mean)
            found = np.where(is_past, np.maximum(plain, 0.5), np.minimum(plain, 0.5))
            found = np.where(has_passed(Y, high), 1, np.where(has_passed(Y, low), found, 0))
            return np.where(np.isnan(Y + 0 * moments.mean), np.nan, found)

        found = Chances(given(np.greater), given(np.greater_equal))
        for rows, column, histograms in self.shaped:
            found.below[rows, column] = histograms.below(Y[rows, column])
            found.at_most[rows, column] = histograms.at_most(Y[rows, column])
        return found

    def crps(self, Y: np.ndarray) -> np.ndarray:
        return crps(self.quantile, Y)


def crps(quantile: Callable[[float], np.ndarray], Y: np.ndarray) -> np.ndarray:
    """Return the continuous ranked probability score, which is twice the mean quantile loss."""
    total = np.zeros(Y.shape)
    for probability, weight in zip((1 + _CRPS_NODES) / 2, _CRPS_WEIGHTS, strict=True):
        errors = Y - quantile(probability)
        total += weight * errors * (probability - (errors < 0))
    return total
