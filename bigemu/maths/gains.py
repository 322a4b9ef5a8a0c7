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
