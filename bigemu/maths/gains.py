"""Measure how much each part of a model, such as its learned trend or patches, lowers the error."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Gain:
    """The errors that remain once a part has been added to a model.

    They are pooled over the modelled outputs, in units of those outputs' standard deviations.
    """

    part: str
    error: float  # the RMSE
    median_error: float

    @staticmethod
    def of(part: str, errors: np.ndarray, weights: np.ndarray, importance: np.ndarray) -> "Gain":
        """Summarise `errors` (n, k), weighting rows by `weights` and outputs by `importance`."""
        squares = np.square(errors) @ importance
        median = np.quantile(squares, 0.5, weights=weights, method="inverted_cdf")
        return Gain(part, float(np.average(squares, weights=weights) ** 0.5), float(median**0.5))


def is_beyond_chance(
    larger: np.ndarray, smaller: np.ndarray, weights: np.ndarray, importance: np.ndarray
) -> bool:
    """Test whether `larger` has a higher mean square than `smaller` by two standard errors.

    The test is paired: both are errors on the same rows. No single row can make it pass, however
    large its error is.
    """
    shares = weights / weights.sum()
    excess = (np.square(larger) - np.square(smaller)) @ importance
    mean = shares @ excess
    return bool(mean > 2 * np.linalg.norm(shares * (excess - mean)))
