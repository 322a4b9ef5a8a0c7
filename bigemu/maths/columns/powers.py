"""Soft powers: the family of maps that `transform="auto"` chooses from.

A soft power is t = sinh(λ · asinh(x/s))/λ, the sinh-arcsinh map of Jones and Pewsey (2009). Within
the knee s of zero it is the straight line x/s, and beyond it grows as |x|^λ. So it takes zeros and
both signs, its slope is finite everywhere, and for a small exponent λ it is nearly a logarithm.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

Number = np.ndarray | float

# The exponents on offer, from the mildest. Each halving evens out about twice the decades.
EXPONENTS = (1 / 2, 1 / 4, 1 / 8, 1 / 16, 1 / 32)
# The hyperbolic angle is capped here, so that a wild extrapolation and its square stay finite.
LARGEST_ANGLE = 200.0
# The knee is this quantile of the magnitudes that are not zero. A lower one resolves smaller
# values, and spends more of the mapped range on few rows.
_KNEE_QUANTILE = 0.02
# The knee is at least this share of the large values, since smaller ones are usually rounding.
_LEAST_KNEE = 1e-12
# The mildest exponent is chosen whose correlation with the values' ranks is within this of the best
# one's. A lower tolerance bends columns that are only a little skewed.
_TOLERANCE = 0.02
# The values that a choice rests on, and the fewest that are not zero. More cost a longer sort.
_MOST_VALUES, _FEWEST_VALUES = 2**13, 16


class SoftPower(NamedTuple):
    """An exponent and a knee, or arrays of them for the last axis of the values."""

    exponent: Number
    knee: Number

    def forward(self, x: np.ndarray) -> np.ndarray:
        return np.sinh(self.exponent * np.arcsinh(x / self.knee)) / self.exponent

    def inverse(self, t: np.ndarray) -> np.ndarray:
        return self.knee * np.sinh(self._angle(t))

    def slope_of_forward(self, x: np.ndarray) -> np.ndarray:
        return np.cosh(self.exponent * np.arcsinh(x / self.knee)) / np.hypot(x, self.knee)

    def slope_of_inverse(self, t: np.ndarray) -> np.ndarray:
        return self.knee * np.cosh(self._angle(t)) / np.hypot(1, self.exponent * t)

    def bend_of_inverse(self, t: np.ndarray) -> np.ndarray:
        """Return the derivative of the logarithm of `slope_of_inverse`."""
        root = np.hypot(1, self.exponent * t)
        return (np.tanh(self._angle(t)) - self.exponent**2 * t / root) / root

    def _angle(self, t: np.ndarray) -> np.ndarray:
        angle = np.arcsinh(self.exponent * t) / self.exponent
        return np.minimum(np.maximum(angle, -LARGEST_ANGLE), LARGEST_ANGLE)


def stacked(each: Iterable[SoftPower]) -> SoftPower:
    """Return the soft powers of several columns as one, whose fields are arrays."""
    return SoftPower(*np.array(list(each), float).reshape(-1, 2).T.copy())


def name_of(exponent: float) -> str:
    """Return the name of a soft power as users read it, such as "power 1/4"."""
    return f"power 1/{1 / exponent:g}"


def evening_power(values: np.ndarray) -> SoftPower | None:
    """Return the soft power that spreads these values most evenly, or None if they need none.

    `values` has a row for each run, in random order, and any number of columns. Evenness is the
    correlation between the mapped values and their ranks.
    """
    x = values[: max(_MOST_VALUES // 4, _MOST_VALUES // values.shape[1])].ravel()
    sizes = np.abs(x[x != 0])
    if len(sizes) < _FEWEST_VALUES or not np.ptp(sizes):
        return None
    small, large = np.quantile(sizes, [_KNEE_QUANTILE, 1 - _KNEE_QUANTILE])
    # The knee is rounded, so that the map does not hang on the last digits of the data.
    knee = float(f"{max(small, _LEAST_KNEE * large):.2g}")
    offered = [None, *(SoftPower(exponent, knee) for exponent in EXPONENTS)]
    mapped = [x / sizes.max() if power is None else power.forward(x) for power in offered]
    ascending = np.sort(x)
    ranks = np.searchsorted(ascending, x) + np.searchsorted(ascending, x, side="right")
    evenness = np.corrcoef([ranks, *mapped])[0, 1:]
    return offered[int(np.argmax(evenness >= evenness.max() - _TOLERANCE))]
