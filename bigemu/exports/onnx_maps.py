"""The parts of the ONNX graph that map the user's inputs, and undo the maps of the outputs."""

from collections.abc import Callable

import numpy as np

from bigemu.exports.graphs import Tensor
from bigemu.exports.parts import OutputMaps
from bigemu.maths.columns.input_maps import (
    LARGEST_EXPONENT,
    Categorical,
    InputMap,
    InputTransform,
    Periodic,
    Power,
)
from bigemu.maths.columns.powers import LARGEST_ANGLE, SoftPower, stacked


def coordinates(transform: InputTransform, X: Tensor) -> tuple[Tensor, Tensor]:
    """Return the model's coordinates Z, and a mask (n, 1) of the rows that are usable.

    An unusable row, such as one with NaN or an unknown label, gets zeros in Z.
    """
    plain = [j for j in range(transform.n_inputs) if j not in transform.maps]
    pieces = [X.take(plain)] if plain else []
    sources = list(plain)
    powers = {j: own.power for j, own in transform.maps.items() if isinstance(own, Power)}
    if powers:
        pieces.append(_to_power(stacked(powers.values()), X.take(list(powers))))
        sources += powers
    for j, column_map in transform.declared.maps.items():
        pieces.append(_mapped(column_map, X.take([j])))
        sources += [j] * column_map.width
    Z = X.graph.side_by_side(pieces).take(np.argsort(sources, kind="stable"))
    is_usable = Z.is_finite_row()
    return is_usable.choose(Z, 0.0), is_usable


def _mapped(column_map: InputMap, x: Tensor) -> Tensor:
    if isinstance(column_map, Periodic):
        angle = x.op("Mod", column_map.period, fmod=1) / column_map.radius
        return (angle + np.array([np.pi / 2, 0])).op("Sin") * column_map.radius
    if isinstance(column_map, Categorical):
        labels = np.array(column_map.labels)
        exact = x.op("Equal", labels).real()
        single = np.where(labels % 1 != 0, 6e-8 * np.abs(labels), -1)  # the rounding of float32
        near = (x - labels).op("Abs").op("LessOrEqual", single).real()
        found = exact.sum().op("Greater", 0.0).choose(exact, near)
        return found / found.sum()  # NaN for a label that is not known
    return x.op("Log")


def levels(maps: OutputMaps, mapped: Tensor) -> Tensor:
    """Return the outputs' levels, given their values on the scales of their maps."""
    mean = _replaced(mapped, maps.is_log, lambda own: _bounded(mapped.take(own)).exp())
    return _replaced(mean, maps.is_power, lambda own: _from_power(maps.power, mapped.take(own)))


def slopes(maps: OutputMaps, mapped: Tensor, found: Tensor) -> Tensor:
    """Return the derivatives of the levels that were `found`, by their `mapped` values."""

    def of_powers(own: np.ndarray) -> Tensor:
        return _power_slope(maps.power, mapped.take(own), found.take(own))

    return _replaced(_replaced(mapped * 0 + 1, maps.is_log, found.take), maps.is_power, of_powers)


def output_std(maps: OutputMaps, mapped: Tensor, variance: Tensor) -> Tensor:
    """Return the std in the user's units, given the mean and variance on the maps' scales."""

    def of_logs(own: np.ndarray) -> Tensor:
        spread = variance.take(own)
        return (_bounded(2 * mapped.take(own) + spread).exp() * _bounded(spread).expm1()).sqrt()

    def of_powers(own: np.ndarray) -> Tensor:
        return _power_std(maps.power, mapped.take(own), variance.take(own).sqrt())

    return _replaced(_replaced(variance.sqrt(), maps.is_log, of_logs), maps.is_power, of_powers)


def _replaced(values: Tensor, mask: np.ndarray, of_own: Callable[[np.ndarray], Tensor]) -> Tensor:
    """Return `values`, with the columns in the mask replaced by `of_own(their indices)`."""
    if not mask.any():
        return values
    both = values.graph.side_by_side([values, of_own(np.flatnonzero(mask))])
    return both.take(np.where(mask, len(mask) + np.cumsum(mask) - 1, np.arange(len(mask))))


def _bounded(exponent: Tensor) -> Tensor:
    return exponent.op("Min", LARGEST_EXPONENT)


def _by_column(values: np.ndarray | float) -> np.ndarray:
    """Return a row, which onnxruntime never takes for a scalar and fuses in single precision."""
    return np.reshape(values, (1, -1))


def _to_power(power: SoftPower, x: Tensor) -> Tensor:
    exponent, knee = map(_by_column, power)
    return ((x / knee).asinh() * exponent).sinh() / exponent


def _from_power(power: SoftPower, t: Tensor) -> Tensor:
    exponent, knee = map(_by_column, power)
    angle = ((t * exponent).asinh() / exponent).at_least(-LARGEST_ANGLE)
    return angle.op("Greater", LARGEST_ANGLE).choose(LARGEST_ANGLE, angle).sinh() * knee


def _power_std(power: SoftPower, mean: Tensor, std: Tensor) -> Tensor:
    """Return the std of an output whose soft power is normal, as `PowerOutput.covariance` does."""
    middle = _from_power(power, mean)
    up, down = (_from_power(power, mean + std * (sign * np.sqrt(3))) - middle for sign in (1, -1))
    spread = ((up.squared() + down.squared()) / 6 - ((up + down) / 6).squared()).sqrt()
    return spread.at_least(std * _power_slope(power, mean, middle))


def _power_slope(power: SoftPower, t: Tensor, y: Tensor) -> Tensor:
    exponent, knee = map(_by_column, power)
    return (((y / knee).squared() + 1) / ((t * exponent).squared() + 1)).sqrt() * knee
