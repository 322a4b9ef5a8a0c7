"""Map the user's outputs to the scale on which a model's errors are normal, and back.

A new scale for outputs is an `OutputMap`. It also needs a stored form in `store/column_maps.py`,
and a formula in each export.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bigemu.errors import InputError
from bigemu.maths.columns import powers
from bigemu.maths.columns.input_maps import LARGEST_EXPONENT, Log
from bigemu.maths.columns.powers import SoftPower


class Normal(NamedTuple):
    """The mean and the variance of outputs on their mapped scale."""

    mean: np.ndarray
    variance: np.ndarray


class OutputMap(ABC):
    """An increasing function from an output y to its mapped value t, applied elementwise."""

    @abstractmethod
    def name_at(self, position: int) -> str:
        """Return the name of the scale as users read it, for one of the outputs that it maps."""

    def take(self, positions: np.ndarray) -> "OutputMap":
        """Return the map for some of the outputs that it maps."""
        return self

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
    def bend(self, t: np.ndarray) -> np.ndarray:
        """Return the derivative of the logarithm of `slope`."""

    @abstractmethod
    def covariance(self, of_mapped: np.ndarray, left: Normal, right: Normal) -> np.ndarray:
        """Return the covariance of y at two points, given that of t and its distributions."""

    @abstractmethod
    def mapped_variance(self, y: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Return the variance of t for a measurement y that has this variance."""

    def refusal(self, name: str, value: float) -> InputError:
        """Return the error for a value outside the domain, in the output of this name."""
        return InputError(f"Outputs must be finite, and {name!r} has {value:g}. Mend the data.")


@dataclass(frozen=True)
class LogOutput(OutputMap):
    """The natural logarithm, under which an output is log-normal."""

    def name_at(self, position: int) -> str:
        return "log"

    def forward(self, y: np.ndarray) -> np.ndarray:
        return np.log(np.where(y > 0, y, np.nan))

    def inverse(self, t: np.ndarray) -> np.ndarray:
        return np.exp(np.minimum(t, LARGEST_EXPONENT))

    def slope(self, t: np.ndarray) -> np.ndarray:
        return self.inverse(t)

    def bend(self, t: np.ndarray) -> np.ndarray:
        return np.ones_like(t)

    def covariance(self, of_mapped: np.ndarray, left: Normal, right: Normal) -> np.ndarray:
        exponent = (left.mean + left.variance / 2) + (right.mean + right.variance / 2)
        return self.inverse(exponent) * np.expm1(np.minimum(of_mapped, LARGEST_EXPONENT))

    def mapped_variance(self, y: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return np.log1p(variance / y**2)

    def refusal(self, name: str, value: float) -> InputError:
        return Log().refusal(name, value)


@dataclass(frozen=True)
class PowerOutput(OutputMap):
    """The soft powers that `transform="auto"` has chosen, one for each output that it maps."""

    power: SoftPower

    def name_at(self, position: int) -> str:
        return powers.name_of(np.asarray(self.power.exponent)[position])

    def take(self, positions: np.ndarray) -> "PowerOutput":
        return PowerOutput(SoftPower(*np.array(self.power)[:, positions]))

    def forward(self, y: np.ndarray) -> np.ndarray:
        return self.power.forward(y)

    def inverse(self, t: np.ndarray) -> np.ndarray:
        return self.power.inverse(t)

    def slope(self, t: np.ndarray) -> np.ndarray:
        return self.power.slope_of_inverse(t)

    def bend(self, t: np.ndarray) -> np.ndarray:
        return self.power.bend_of_inverse(t)

    def covariance(self, of_mapped: np.ndarray, left: Normal, right: Normal) -> np.ndarray:
        own = self._stretch(left)
        return of_mapped * own * (own if right is left else self._stretch(right))

    def mapped_variance(self, y: np.ndarray, variance: np.ndarray) -> np.ndarray:
        std = np.sqrt(variance)
        return np.square((self.forward(y + std) - self.forward(y - std)) / 2)

    def _stretch(self, normal: Normal) -> np.ndarray:
        """Return the std of y over that of t, by three-point Gauss-Hermite quadrature.

        It is never below the slope at the mean, which is its limit for a small variance.
        """
        std = np.sqrt(normal.variance)
        middle = self.inverse(normal.mean)
        up, down = (self.inverse(normal.mean + s * np.sqrt(3) * std) - middle for s in (1, -1))
        spread = np.sqrt((up * up + down * down) / 6 - np.square((up + down) / 6))
        return np.maximum(spread / (std + 1e-300), self.slope(normal.mean))


@dataclass(frozen=True)
class OutputTransform:
    """The maps of all the outputs. Its methods take arrays whose last axis is the outputs'.

    An output with no map is left as it is.
    """

    n_outputs: int
    maps: tuple[tuple[OutputMap, np.ndarray], ...] = ()  # each with a mask of its outputs
    # (k,) the least value that `inverse` gives, or −∞. None if no output has one.
    floors: np.ndarray | None = None

    @staticmethod
    def of_logs(is_logged: np.ndarray) -> "OutputTransform":
        """Return the transform that takes the logarithm of the outputs in this mask."""
        maps = ((LogOutput(), is_logged),) if is_logged.any() else ()
        return OutputTransform(len(is_logged), maps)

    @staticmethod
    def joined(each: Sequence["OutputTransform"], lives: Sequence[np.ndarray]) -> "OutputTransform":
        """Combine transforms with the same declared maps, each for the outputs in its mask."""
        chosen: dict[int, SoftPower] = {}
        floors = np.full(each[0].n_outputs, -np.inf)
        for own, live in zip(each, lives, strict=True):
            chosen |= {column: power for column, power in own.chosen.items() if live[column]}
            floors = floors if own.floors is None else np.where(live, own.floors, floors)
        return each[0].declared.with_powers(chosen).with_floors(floors)

    @property
    def declared(self) -> "OutputTransform":
        """The transform with only the maps that the user asked for, and no floors."""
        maps = tuple(pair for pair in self.maps if not isinstance(pair[0], PowerOutput))
        return OutputTransform(self.n_outputs, maps)

    @property
    def chosen(self) -> dict[int, SoftPower]:
        """The soft power of each output that has one, by column."""
        return {
            column: SoftPower(*pair)
            for own, mask in self.maps
            if isinstance(own, PowerOutput)
            for column, pair in zip(
                np.flatnonzero(mask).tolist(), np.array(own.power).T.tolist(), strict=True
            )
        }

    def from_declared(self, T: np.ndarray) -> np.ndarray:
        """Turn values under the maps of `declared` into values under all the maps."""
        return self.undeclared.forward(T)

    def to_declared(self, T: np.ndarray) -> np.ndarray:
        return self.undeclared.inverse(T)

    @property
    def undeclared(self) -> "OutputTransform":
        """The transform with only the soft powers that were chosen, and no floors."""
        return OutputTransform(self.n_outputs).with_powers(self.chosen)

    def with_powers(self, chosen: Mapping[int, SoftPower]) -> "OutputTransform":
        """Return this transform with soft powers for these outputs, which had no map."""
        if not chosen:
            return self
        mask = np.isin(np.arange(self.n_outputs), list(chosen))
        own = PowerOutput(powers.stacked(chosen[column] for column in sorted(chosen)))
        return replace(self, maps=(*self.maps, (own, mask)))

    def with_floors(self, floors: np.ndarray) -> "OutputTransform":
        return replace(self, floors=floors if np.isfinite(floors).any() else None)

    def scale_of(self, column: int) -> str | None:
        """Return the name of an output's map, or None if it has none."""
        names = (own.name_at(int(mask[:column].sum())) for own, mask in self.maps if mask[column])
        return next(names, None)

    def take(self, columns: np.ndarray) -> "OutputTransform":
        """Return the transform of these outputs alone."""
        maps = tuple(
            (own.take((np.cumsum(mask) - 1)[columns][mask[columns]]), mask[columns])
            for own, mask in self.maps
            if mask[columns].any()
        )
        floors = None if self.floors is None else self.floors[columns]
        return OutputTransform(len(columns), maps, floors)

    def forward(self, Y: np.ndarray) -> np.ndarray:
        return self._replaced(Y, lambda own, at: own.forward(Y[at]))

    def inverse(self, T: np.ndarray) -> np.ndarray:
        Y = self._replaced(T, lambda own, at: own.inverse(T[at]))
        return Y if self.floors is None else np.maximum(Y, self.floors)

    def slope(self, T: np.ndarray) -> np.ndarray:
        return self._replaced(np.ones_like(T), lambda own, at: own.slope(T[at]))

    def bend(self, T: np.ndarray) -> np.ndarray:
        return self._replaced(np.zeros_like(T), lambda own, at: own.bend(T[at]))

    def covariance(self, of_mapped: np.ndarray, left: Normal, right: Normal) -> np.ndarray:
        def of_map(own: OutputMap, at: tuple) -> np.ndarray:
            first = Normal(left.mean[at], left.variance[at])
            second = first if right is left else Normal(right.mean[at], right.variance[at])
            return own.covariance(of_mapped[at], first, second)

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
