"""Map the user's input columns X to the coordinates Z in which a model works, and back.

A new kind of input is an `InputMap`. It also needs to be built from the arguments in `checks.py`, a
stored form in `store/column_maps.py`, and a formula in each of the two exports. Some analyses treat
periodic and categorical inputs specially too.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from bigemu.errors import InputError
from bigemu.maths.columns import powers
from bigemu.maths.columns.powers import SoftPower
from bigemu.text import listed

# Exponents are capped here, so that a wild extrapolation on a log scale, and its square, stay
# finite.
LARGEST_EXPONENT = 300.0


class InputMap(ABC):
    """A map from one input to `width` coordinates. An argument `x` is one column, shape (n,)."""

    name: str  # the name of the scale, as users read it
    domain = "finite"  # the values that it accepts, in words for an error message
    is_ordered = True  # whether its values lie along a line

    @property
    def width(self) -> int:
        return 1

    @abstractmethod
    def coordinates(self, x: np.ndarray) -> np.ndarray:
        """Return the coordinates, shape (n, width), with NaN for a value outside the domain."""

    @abstractmethod
    def values(self, Z: np.ndarray) -> np.ndarray:
        """Return the input's values at these coordinates: the inverse of `coordinates`."""

    @abstractmethod
    def slopes(self, x: np.ndarray) -> np.ndarray:
        """Return the derivative of `coordinates`, shape (n, width)."""

    def bounds(self, low: float, high: float) -> np.ndarray:
        """Return each coordinate's minimum and maximum over a range, shape (2, width)."""
        return self.coordinates(np.array([low, high]))

    def between(self, low: float, high: float, share: np.ndarray) -> np.ndarray:
        """Return the values at these shares of the way through a range, measured on this scale."""
        return low + share * (high - low)

    def nearest(self, x: np.ndarray, low: float, high: float) -> np.ndarray:
        """Return the values within a range that are closest to `x`."""
        return np.clip(x, low, high)

    def refusal(self, name: str, value: float) -> InputError:
        """Return the error for a value outside the domain, in the input of this name."""
        return InputError(
            f"`{self.name}` needs {self.domain} values, and {name!r} has {value:g}. "
            f"Leave it out of `{self.name}`, or mend the data."
        )


@dataclass(frozen=True)
class Log(InputMap):
    """The natural logarithm of a positive input."""

    name = "log"
    domain = "above zero"

    def coordinates(self, x: np.ndarray) -> np.ndarray:
        return np.log(np.where(x > 0, x, np.nan))[:, None]

    def values(self, Z: np.ndarray) -> np.ndarray:
        return np.exp(np.minimum(Z[:, 0], LARGEST_EXPONENT))

    def slopes(self, x: np.ndarray) -> np.ndarray:
        return 1 / x[:, None]

    def between(self, low: float, high: float, share: np.ndarray) -> np.ndarray:
        return np.exp(super().between(np.log(low), np.log(high), share))

    def refusal(self, name: str, value: float) -> InputError:
        return InputError(
            f"`log` needs positive values, and {name!r} has {value:g}. "
            "Leave it out of `log`, or shift it above zero."
        )


@dataclass(frozen=True)
class Power(InputMap):
    """A soft power, which `transform="auto"` has chosen.

    It takes every value, and a range of its input stays a range in the user's units.
    """

    power: SoftPower

    @property
    def name(self) -> str:  # type: ignore[override]
        return powers.name_of(float(self.power.exponent))

    def coordinates(self, x: np.ndarray) -> np.ndarray:
        return self.power.forward(x)[:, None]

    def values(self, Z: np.ndarray) -> np.ndarray:
        return self.power.inverse(Z[:, 0])

    def slopes(self, x: np.ndarray) -> np.ndarray:
        return self.power.slope_of_forward(x)[:, None]


@dataclass(frozen=True)
class Periodic(InputMap):
    """A periodic input, mapped to a point on a circle.

    The circumference equals the period, so that short distances keep their units.
    """

    period: float
    name = "periodic"
    is_ordered = False

    @property
    def width(self) -> int:
        return 2

    @property
    def radius(self) -> float:
        return self.period / (2 * np.pi)

    def coordinates(self, x: np.ndarray) -> np.ndarray:
        angle = self._angle(x)
        return self.radius * np.column_stack([np.cos(angle), np.sin(angle)])

    def values(self, Z: np.ndarray) -> np.ndarray:
        return self.radius * np.arctan2(Z[:, 1], Z[:, 0]) % self.period

    def slopes(self, x: np.ndarray) -> np.ndarray:
        angle = self._angle(x)
        return np.column_stack([-np.sin(angle), np.cos(angle)])

    def bounds(self, low: float, high: float) -> np.ndarray:
        quarters = self.period / 4 * (np.ceil(4 * low / self.period) + np.arange(4))
        Z = self.coordinates(np.r_[low, high, quarters[quarters < high]])
        return np.array([Z.min(axis=0), Z.max(axis=0)])

    def nearest(self, x: np.ndarray, low: float, high: float) -> np.ndarray:
        start = (low + high - self.period) / 2
        return np.clip(start + (x - start) % self.period, low, high)

    def _angle(self, x: np.ndarray) -> np.ndarray:
        return np.where(np.isfinite(x), x, np.nan) % self.period / self.radius


@dataclass(frozen=True)
class Categorical(InputMap):
    """A one-hot encoding: one coordinate for each label, which is one for it and else zero."""

    labels: tuple[float, ...]  # ascending; a text label is represented by its index
    input_name: str
    name = "categorical"
    domain = "among its labels"
    is_ordered = False

    @property
    def width(self) -> int:
        return len(self.labels)

    def coordinates(self, x: np.ndarray) -> np.ndarray:
        found = self._matches(x)
        return np.where(found.any(axis=1, keepdims=True), found, np.nan)

    def values(self, Z: np.ndarray) -> np.ndarray:
        return np.array(self.labels)[Z.argmax(axis=1)]

    def slopes(self, x: np.ndarray) -> np.ndarray:
        return np.zeros((len(x), self.width))

    def bounds(self, low: float, high: float) -> np.ndarray:
        Z = self.coordinates(self._within(low, high))
        return np.array([Z.min(axis=0), Z.max(axis=0)])

    def between(self, low: float, high: float, share: np.ndarray) -> np.ndarray:
        labels = self._within(low, high)
        return labels[np.minimum(share * len(labels), len(labels) - 1).astype(int)]

    def nearest(self, x: np.ndarray, low: float, high: float) -> np.ndarray:
        labels = self._within(low, high)
        return labels[np.abs(x[:, None] - labels).argmin(axis=1)]

    def refusal(self, name: str, value: float) -> InputError:
        known = listed(self.labels, 20, "{:.12g}".format)
        return InputError(
            f"{name!r} has the label {value:.12g}, and the model knows only {known}. Correct it, "
            "or fit again on runs that have it."
        )

    def _matches(self, x: np.ndarray) -> np.ndarray:
        """Return which label each value equals, shape (n, labels).

        A label such as 0.1 also matches what it becomes in single precision.
        """
        labels = np.array(self.labels)
        found = x[:, None] == labels
        if (unknown := ~found.any(axis=1)).any():
            with np.errstate(over="ignore"):
                near = x[unknown, None].astype(np.float32) == labels.astype(np.float32)
            found[unknown] = near & (labels % 1 != 0) & (near.sum(axis=1, keepdims=True) == 1)
        return found

    def _within(self, low: float, high: float) -> np.ndarray:
        first, last = self._matches(np.array([low, high])).argmax(axis=1)
        return np.array(self.labels[first : last + 1])


@dataclass(frozen=True)
class InputTransform:
    """The maps of all the inputs, from X to Z.

    An input with no map is its own coordinate. Coordinates are in the order of their inputs.
    """

    n_inputs: int
    maps: Mapping[int, InputMap] = field(default_factory=dict)  # by column

    @staticmethod
    def of_logs(is_logged: np.ndarray) -> "InputTransform":
        """Return the transform that takes the logarithm of the inputs in this mask."""
        return InputTransform(
            len(is_logged), dict.fromkeys(np.flatnonzero(is_logged).tolist(), Log())
        )

    def with_powers(self, chosen: Mapping[int, SoftPower]) -> "InputTransform":
        """Return this transform with soft powers for these inputs, which had no map."""
        maps = {**self.maps, **{column: Power(power) for column, power in chosen.items()}}
        return InputTransform(self.n_inputs, dict(sorted(maps.items())))

    @cached_property
    def declared(self) -> "InputTransform":
        """The transform with only the maps that the user asked for."""
        maps = {column: own for column, own in self.maps.items() if not isinstance(own, Power)}
        return InputTransform(self.n_inputs, maps)

    def from_declared(self, Z: np.ndarray) -> np.ndarray:
        """Turn the coordinates of `declared` into those of this transform, in place."""
        own, power = self._powers
        if len(own):
            Z[:, own] = power.forward(Z.take(own, axis=1))
        return Z

    def to_declared(self, Z: np.ndarray) -> np.ndarray:
        """Return the coordinates of `declared`, given those of this transform."""
        own, power = self._powers
        if len(own):
            Z = Z.copy()
            Z[:, own] = power.inverse(Z.take(own, axis=1))
        return Z

    def declared_slopes(self, z: np.ndarray) -> np.ndarray:
        """Return the derivative of `to_declared` at one point, for each coordinate."""
        own, power = self._powers
        slopes = np.ones(len(z))
        slopes[own] = power.slope_of_inverse(z[own])
        return slopes

    @cached_property
    def sources(self) -> np.ndarray:
        """For each coordinate, the input that it comes from."""
        widths = [self.maps[i].width if i in self.maps else 1 for i in range(self.n_inputs)]
        return np.repeat(np.arange(self.n_inputs), widths)

    @property
    def width(self) -> int:
        """The number of coordinates."""
        return len(self.sources)

    @cached_property
    def unchanged(self) -> np.ndarray:
        """For each coordinate, whether it is an input as the user gave it."""
        return ~np.isin(self.sources, list(self.maps))

    @cached_property
    def ordered(self) -> np.ndarray:
        """For each input, whether its values lie along a line."""
        return np.array(
            [i not in self.maps or self.maps[i].is_ordered for i in range(self.n_inputs)]
        )

    def by_input(self, values: np.ndarray, combine: np.ufunc) -> np.ndarray:
        """Reduce a value for each coordinate, on the first axis, to one for each input."""
        return combine.reduceat(values, self._starts)

    def scale_of(self, column: int) -> str | None:
        """Return the name of an input's map, or None if it has none."""
        return self.maps[column].name if column in self.maps else None

    def __call__(self, X: np.ndarray) -> np.ndarray:
        """Return Z, with NaN for a value outside its map's domain. An unknown label raises."""
        if not self.maps:
            return X
        Z = X.take(self.sources, axis=1).astype(float, copy=False)
        for column, own, column_map in self._mapped():
            Z[:, own] = column_map.coordinates(x := X[:, column])
            if isinstance(column_map, Categorical):
                for value in x[np.isnan(Z[:, own.start]) & np.isfinite(x)]:
                    raise column_map.refusal(column_map.input_name, value)
        return self.from_declared(Z)

    def inverse(self, Z: np.ndarray) -> np.ndarray:
        X = self.to_declared(Z).take(self._starts, axis=1)
        for column, own, column_map in self._mapped():
            X[:, column] = column_map.values(Z[:, own])
        return X

    def pull_back(self, X: np.ndarray, by_coordinate: np.ndarray) -> np.ndarray:
        """Convert gradients at X by the coordinates (n, k, width) to ones by inputs (n, k, p)."""
        by_input = by_coordinate.take(self._starts, axis=2)
        for column, own, column_map in self._mapped():
            slopes = column_map.slopes(X[:, column])
            by_input[:, :, column] = np.vecdot(by_coordinate[:, :, own], slopes[:, None])
        coordinates, power = self._powers
        columns = self.sources[coordinates]
        by_input[:, :, columns] *= power.slope_of_forward(X[:, columns])[:, None]
        return by_input

    def bounds(self, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the lower and upper corners of the box of coordinates around a box of inputs."""
        corners = np.array([low, high], float).take(self.sources, axis=1)
        for column, own, column_map in self._mapped():
            corners[:, own] = column_map.bounds(low[column], high[column])
        lower, upper = self.from_declared(corners)
        return lower, upper

    def between(self, low: np.ndarray, high: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Map points of the unit cube into a box of inputs, uniformly on each input's own scale."""
        shares = np.broadcast_to(shares, (len(shares), self.n_inputs))
        X = low + shares * (high - low)
        for column, _, column_map in self._mapped():
            X[:, column] = column_map.between(low[column], high[column], shares[:, column])
        return np.clip(X, low, high)

    def nearest(self, X: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Return the points of a box that are closest to the rows of X, input by input."""
        found = np.clip(X, low, high)
        for column, _, column_map in self._mapped():
            found[:, column] = column_map.nearest(X[:, column], low[column], high[column])
        return found

    def refused(self, X: np.ndarray) -> np.ndarray:
        """Return which values are finite and yet outside their map's domain, shape (n, p)."""
        found = np.zeros(X.shape, bool)
        for column, _, column_map in self._mapped():
            found[:, column] = np.isnan(column_map.coordinates(X[:, column])).any(axis=1)
        return found & np.isfinite(X)

    def checked(self, X: np.ndarray, names: Sequence[str]) -> np.ndarray:
        """Return Z for finite rows, or raise an error that names the first value refused."""
        Z = self(X)
        if self.maps and np.isnan(Z).any():
            row, column = np.argwhere(self.refused(X))[0]
            raise self.maps[column].refusal(names[column], X[row, column])
        return Z

    @cached_property
    def _starts(self) -> np.ndarray:
        """For each input, the index of its first coordinate."""
        return np.searchsorted(self.sources, np.arange(self.n_inputs))

    @cached_property
    def _powers(self) -> tuple[np.ndarray, SoftPower]:
        """The coordinates of all the soft powers, and those powers as one.

        A wide model has hundreds, so they are applied in one operation.
        """
        found = {j: own.power for j, own in self.maps.items() if isinstance(own, Power)}
        return self._starts[list(found)], powers.stacked(found.values())

    def _mapped(self) -> Iterator[tuple[int, slice, InputMap]]:
        """Yield each declared map's column, the slice of its coordinates, and that map."""
        for column, column_map in self.declared.maps.items():
            start = self._starts[column]
            yield column, slice(start, start + column_map.width), column_map
