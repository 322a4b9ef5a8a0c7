"""What each part of a model gains."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Gain:
    """The errors that are left once a part is added, pooled, in spreads of the modelled outputs."""

    part: str
    error: float  # the RMSE
    median_error: float

    @staticmethod
    def of(part: str, errors: np.ndarray, weights: np.ndarray, importance: np.ndarray) -> "Gain":
        squares = np.square(errors) @ importance
        median = np.quantile(squares, 0.5, weights=weights, method="inverted_cdf")
        return Gain(part, float(np.average(squares, weights=weights) ** 0.5), float(median**0.5))


def is_beyond_chance(
    larger: np.ndarray, smaller: np.ndarray, weights: np.ndarray, importance: np.ndarray
) -> bool:
    """Whether one set of errors has the larger RMSE by two standard errors, on the same rows.

    No one row can make that so, however far off it is.
    """
    shares = weights / weights.sum()
    excess = (np.square(larger) - np.square(smaller)) @ importance
    mean = shares @ excess
    return bool(mean > 2 * np.linalg.norm(shares * (excess - mean)))
