"""The part of the ONNX graph that steps a state, and keeps the bounds and the laws.

It follows `Readout.outputs`. Every tensor has a column for each of the model's m live outputs.
"""

import numpy as np

from bigemu.exports import onnx_maps, parts
from bigemu.exports.graphs import Tensor
from bigemu.maths.model import Model
from bigemu.maths.physics.laws import LEAST_FREEDOM, MOST_ROUNDS
from bigemu.maths.physics.stepping import RATE_MARGIN

_Limit = Tensor | np.ndarray


def with_state(model: Model, Z: Tensor, mapped: Tensor) -> Tensor:
    """Add each state's coordinate to the change in it that was modelled."""
    if model.coding.physics.stepping is None:
        return mapped
    return mapped + _of_states(model, Z, model.readout.state_coordinates)


def outputs(model: Model, X: Tensor, mapped: Tensor) -> Tensor:
    """Return the outputs in the user's units, given their levels on the scales of their maps."""
    maps = parts.output_maps_of(model)
    stepping = model.coding.physics.stepping
    units = model.readout.units[None, model.live]
    Y = levels = onnx_maps.levels(maps, mapped)
    given = model.readout.bounds.take(model.live)
    limits: list[_Limit] = [end[None] for end in given]
    if stepping is not None:
        ends = np.array([[-np.inf], [np.inf]]).repeat(len(model.live), axis=1)
        ends[:, stepping.outputs] = stepping.bounds
        ends = ends[:, None, model.live]
        if stepping.dt is None:
            limits = list(given.clipped(ends))
        else:
            state = _of_states(model, X, stepping.inputs)
            Y = (levels - state) / units
            limits = [
                _tightened((end - state) / units, sign).at_least(limits[0]).at_most(limits[1])
                for end, sign in zip(ends, (1, -1), strict=True)
            ]
    if stepping is not None or given.are_set.any():
        Y = Y.at_least(limits[0]).at_most(limits[1])
    if model.coding.physics.laws is None:
        return Y
    return _keeping_laws(model, X, Y, onnx_maps.slopes(maps, mapped, levels) / units, limits)


def _of_states(model: Model, values: Tensor, columns: np.ndarray) -> Tensor:
    """Return these columns of `values` under the outputs that advance them, and zero elsewhere."""
    stepping = model.coding.physics.stepping
    assert stepping is not None
    sources = np.full(len(model.live), -1)
    sources[stepping.outputs] = columns
    sources = sources[model.live]
    return values.take(np.maximum(sources, 0)) * (sources[None] >= 0).astype(float)


def _tightened(limit: Tensor, sign: int) -> Tensor:
    return limit * (1 + limit.op("Sign") * (sign * RATE_MARGIN))


def _keeping_laws(
    model: Model, X: Tensor, Y: Tensor, slopes: Tensor, limits: list[_Limit]
) -> Tensor:
    """Correct Y in a loop of rounds, as `Laws.kept_by` does."""
    laws = model.coding.physics.laws
    assert laws is not None
    of_outputs, typical_errors = parts.laws_on_live_outputs(model)
    given = X @ laws.of_inputs.T + laws.constants[None]
    m = len(typical_errors)
    graph = X.graph

    def one_round(_: Tensor, both: Tensor) -> Tensor:
        Y = both.take(np.arange(m))
        leeway = both.take(m + np.arange(m))
        weighted = [leeway * row[None] for row in of_outputs]
        least = [own.squared().sum() * LEAST_FREEDOM for own in weighted]
        for law, row in enumerate(of_outputs):
            own = weighted[law]
            square = own.squared().sum()
            unit = own / square.op("Greater", least[law]).choose(square, np.inf)
            weighted[law + 1 :] = [v - (v * own).sum() * unit for v in weighted[law + 1 :]]
            Y = Y - (Y @ row[:, None] + given.take([law])) * leeway * unit
        within = Y.at_least(limits[0]).at_most(limits[1])
        return graph.side_by_side([within, within.op("Equal", Y).real() * leeway])

    is_limited = model.coding.physics.stepping is not None or model.readout.bounds.are_set.any()
    rounds = graph.constant(np.arange(MOST_ROUNDS if is_limited else 1))
    start = graph.side_by_side([Y, slopes * typical_errors[None]])
    return graph.fold(rounds, start, one_round).take(np.arange(m))
