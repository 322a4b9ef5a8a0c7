"""A warp of a centred coordinate: w(x) = (exp(b·x) − 1)/b, which is x itself for b = 0.

Its slope is exp(b·x), so one kernel can be narrow at the end of a range where the outputs change
quickly, and wide at the end where they have settled.
"""

import numpy as np
from scipy.special import exprel

_LARGEST = 30.0  # of b·x: so far from the rows every kernel is zero, and squares must stay finite
_SMALL = 1e-4  # of b·x: below it a series is truer than a difference that cancels


def warped(x: np.ndarray, b: np.ndarray) -> np.ndarray:
    return x * exprel(np.minimum(b * x, _LARGEST))


def by_coordinate(x: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.exp(np.minimum(b * x, _LARGEST))


def by_warp(x: np.ndarray, b: np.ndarray) -> np.ndarray:
    t = np.minimum(b * x, _LARGEST)
    small = np.abs(t) < _SMALL
    return x * x * np.where(small, 1 / 2 + t / 3, (np.exp(t) - exprel(t)) / np.where(small, 1, t))
