"""Map the user's outputs to the scale on which a model's errors are normal, and back.

A new scale for outputs is an `OutputMap`. It also needs a stored form in `store/column_maps.py`,
and a formula in each export.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bigemu.errors import InputError
from bigemu.maths.columns.input_maps import LARGEST_EXPONENT, Log


class Normal(NamedTuple):
    """The mean and the variance of outputs on their mapped scale."""

    mean: np.ndarray
    variance: np.ndarray


class OutputMap(ABC):
    """An increasing function from an output y to its mapped value t, applied elementwise."""

    name: str  # the name of the scale, as users read it

    @abstractmethod
    def forward(self, y: np.ndarray) -> np.ndarray:
        """Return t, with NaN for a value outside the map's domain."""

    @abstractmethod
    def inverse(self, t: np.ndarray) -> np.ndarray:
        """Return the output y whose mapped value is t."""

    @abstractmethod
    def slope(self, t: np.ndarray) -> np.ndarray:
        """Return dy/dt."""

    @abstractmethod
    def covariance(self, of_mapped: np.ndarray, left: Normal, right: Normal) -> np.ndarray:
        """Return the covariance of y at two points, given that of t and its distributions."""

    @abstractmethod
    def mapped_variance(self, y: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Return the variance of t for a measurement y that has this variance."""

    @abstractmethod
    def refusal(self, name: str, value: float) -> InputError:
        """Return the error for a value outside the domain, in the output of this name."""


@dataclass(frozen=True)
class LogOutput(OutputMap):
    """The natural logarithm, under which an output is log-normal."""

    name = "log"

    def forward(self, y: np.ndarray) -> np.ndarray:
        return np.log(np.where(y > 0, y, np.nan))

    def inverse(self, t: np.ndarray) -> np.ndarray:
        return np.exp(np.minimum(t, LARGEST_EXPONENT))

    def slope(self, t: np.ndarray) -> np.ndarray:
        return self.inverse(t)

    def covariance(self, of_mapped: np.ndarray, left: Normal, right: Normal) -> np.ndarray:
        exponent = (left.mean + left.variance / 2) + (right.mean + right.variance / 2)
        return self.inverse(exponent) * np.expm1(np.minimum(of_mapped, LARGEST_EXPONENT))

    def mapped_variance(self, y: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return np.log1p(variance / y**2)

    def refusal(self, name: str, value: float) -> InputError:
        return Log().refusal(name, value)


@dataclass(frozen=True)
class OutputTransform:
    """The maps of all the outputs. Its methods take arrays whose last axis is the outputs'.

    An output with no map is left as it is.
    """

    n_outputs: int
    maps: tuple[tuple[OutputMap, np.ndarray], ...] = ()  # each with a mask of its outputs

    @staticmethod
    def of_logs(is_logged: np.ndarray) -> "OutputTransform":
        """Return the transform that takes the logarithm of the outputs in this mask."""
        maps = ((LogOutput(), is_logged),) if is_logged.any() else ()
        return OutputTransform(len(is_logged), maps)

    def scale_of(self, column: int) -> str | None:
        """Return the name of an output's map, or None if it has none."""
        return next((own.name for own, mask in self.maps if mask[column]), None)

    def take(self, columns: np.ndarray) -> "OutputTransform":
        """Return the transform of these outputs alone."""
        maps = tuple((own, mask[columns]) for own, mask in self.maps if mask[columns].any())
        return OutputTransform(len(columns), maps)

    def forward(self, Y: np.ndarray) -> np.ndarray:
        return self._replaced(Y, lambda own, at: own.forward(Y[at]))

    def inverse(self, T: np.ndarray) -> np.ndarray:
        return self._replaced(T, lambda own, at: own.inverse(T[at]))

    def slope(self, T: np.ndarray) -> np.ndarray:
        return self._replaced(np.ones_like(T), lambda own, at: own.slope(T[at]))

    def covariance(self, of_mapped: np.ndarray, left: Normal, right: Normal) -> np.ndarray:
        def of_map(own: OutputMap, at: tuple) -> np.ndarray:
            sides = (Normal(side.mean[at], side.variance[at]) for side in (left, right))
            return own.covariance(of_mapped[at], *sides)

        return self._replaced(of_mapped, of_map)

    def mapped_variance(self, Y: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return self._replaced(variance, lambda own, at: own.mapped_variance(Y[at], variance[at]))

    def refused(self, Y: np.ndarray) -> np.ndarray:
        """Return which values are finite and yet outside their map's domain."""
        return np.isnan(self.forward(Y)) & np.isfinite(Y)

    def checked(self, Y: np.ndarray, names: Sequence[str]) -> np.ndarray:
        """Map rows of outputs, or raise an error that names the first value refused."""
        T = self.forward(Y)
        for own, mask in self.maps:
            for row, column in np.argwhere(np.isnan(T) & ~np.isnan(Y) & mask)[:1]:
                raise own.refusal(names[column], Y[row, column])
        return T

    def _replaced(
        self, values: np.ndarray, of_map: Callable[[OutputMap, tuple], np.ndarray]
    ) -> np.ndarray:
        """Return `values`, with each map's outputs replaced by `of_map(map, their index)`."""
        result = np.array(values, dtype=float) if self.maps else values
        for own, mask in self.maps:
            result[..., mask] = of_map(own, (..., mask))
        return result
