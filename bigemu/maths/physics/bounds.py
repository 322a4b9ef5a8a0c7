"""Bounds on some columns, and the frame in which each row's outputs are read."""

from typing import Any, NamedTuple

import numpy as np

# The lower bound of a value on a log scale, which a correction for a law must leave positive.
LEAST_POSITIVE = 1e-300


class Bounds(NamedTuple):
    """The least and the greatest value of each column, with an infinity where there is none."""

    low: np.ndarray
    high: np.ndarray

    @staticmethod
    def none(count: int) -> "Bounds":
        return Bounds(np.full(count, -np.inf), np.full(count, np.inf))

    @property
    def are_set(self) -> np.ndarray:
        """For each column, whether it has a bound."""
        return np.isfinite(self.low) | np.isfinite(self.high)

    def take(self, columns: Any) -> "Bounds":
        return Bounds(self.low[..., columns], self.high[..., columns])

    def clipped(self, values: np.ndarray) -> np.ndarray:
        """Return the nearest values within the bounds. NaN stays NaN."""
        return np.minimum(np.maximum(values, self.low), self.high)

    def are_broken_by(self, values: np.ndarray) -> np.ndarray:
        return (values < self.low) | (values > self.high)


class Frame(NamedTuple):
    """How each of n rows' outputs follow from their levels, which are what output maps act on.

    The level of an output that advances a state is the state's next value. Any other output is its
    own level. An output is (level − offset)/unit, held within that row's limits. Each array has the
    shape (n, k).
    """

    offset: np.ndarray
    unit: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @property
    def limits(self) -> Bounds:
        return Bounds(self.low, self.high)

    def take(self, index: Any) -> "Frame":
        return Frame._make(part[index] for part in self)

    def levels(self, Y: np.ndarray) -> np.ndarray:
        return self.offset + self.unit * Y

    def outputs(self, levels: np.ndarray) -> np.ndarray:
        return self.limits.clipped((levels - self.offset) / self.unit)
