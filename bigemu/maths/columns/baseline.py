"""A cheaper simulator's emulator, as the baseline from which a dear one's outputs are modelled.

This is the autoregressive scheme of Kennedy and O'Hagan (2000), in the recursive form of Le Gratiet
(2013). On the mapped scale, each dear output is a factor times the cheap one, plus a difference
that is modelled as any output would be. Both models have the same coordinates.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Baseline:
    """A cheap model, and the factor on each of its outputs. Z holds the shared coordinates."""

    model: Any  # a `Model`, which lies in the layer above this one
    factors: np.ndarray  # (k,) zero for an output that the cheap model does not help to predict

    def location(self, Z: np.ndarray) -> np.ndarray:
        """Return the baseline of each output on the mapped scale, shape (n, k)."""
        return self.scaled(self.model.location(np.nan_to_num(Z, posinf=0, neginf=0)))

    def variance(self, Z: np.ndarray) -> np.ndarray:
        """Return the variance of `location`, which leaves out the cheap runs' noise."""
        return self.scaled(self.model.mapped_moments(Z, noise=False).variance, power=2)

    def scaled(self, values: np.ndarray, power: int = 1) -> np.ndarray:
        """Multiply the cheap outputs, on the last axis, by this power of the factors."""
        return np.where(self.factors != 0, values, 0) * self.factors**power
