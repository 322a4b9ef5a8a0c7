"""Input warping of a centred coordinate: w(x) = (exp(b·x) − 1)/b, which is x itself for b = 0.

Its slope is exp(b·x), so one kernel can be narrow at the end of a range where the outputs change
quickly, and wide at the end where they have settled.
"""

import numpy as np
from scipy.special import exprel

# The cap on b·x. So far from the rows every kernel is zero, and squared distances must stay finite.
_LARGEST = 30.0
# Below this |b·x|, a Taylor series is more accurate than the difference in `by_warp`, which
# cancels.
_SMALL = 1e-4


def warped(x: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return w(x)."""
    return x * exprel(np.minimum(b * x, _LARGEST))


def by_coordinate(x: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the derivative dw/dx."""
    return np.exp(np.minimum(b * x, _LARGEST))


def by_warp(x: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the derivative dw/db."""
    t = np.minimum(b * x, _LARGEST)
    small = np.abs(t) < _SMALL
    return x * x * np.where(small, 1 / 2 + t / 3, (np.exp(t) - exprel(t)) / np.where(small, 1, t))
