"""Centred moments and ranges of columns, which merge without cancellation."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Moments:
    """The count, mean, sum of squared deviations and range of each column of some rows.

    Adding two merges them, by a pairwise update of the mean and the squares.
    """

    count: int
    mean: np.ndarray
    squares: np.ndarray  # the sum of squared deviations from the mean
    low: np.ndarray
    high: np.ndarray

    @staticmethod
    def of(values: np.ndarray) -> "Moments":
        n, k = values.shape
        if n == 0:
            return Moments(0, np.zeros(k), np.zeros(k), np.full(k, np.inf), np.full(k, -np.inf))
        columns = np.array(values.T, order="C")
        low = columns.min(axis=1)
        high = columns.max(axis=1)
        with np.errstate(invalid="ignore"):  # a column that is never finite has no moments
            mean = np.where(low == high, low, columns.mean(axis=1))
            columns -= mean[:, None]
            return Moments(n, mean, np.vecdot(columns, columns), low, high)

    def __add__(self, other: "Moments") -> "Moments":
        if not (self.count and other.count):
            return self if self.count else other
        count = self.count + other.count
        with np.errstate(invalid="ignore"):
            step = other.mean - self.mean
            return Moments(
                count,
                self.mean + step * (other.count / count),
                self.squares + other.squares + step**2 * (self.count * other.count / count),
                np.minimum(self.low, other.low),
                np.maximum(self.high, other.high),
            )

    @property
    def std(self) -> np.ndarray:
        return np.sqrt(self.squares / max(self.count, 1))
