"""Build a whole ONNX model, from the user's inputs through the networks to the mean and std."""

import json
from typing import Any

import numpy as np
from onnx import helper

import bigemu
from bigemu.data.schema import Schema
from bigemu.errors import InputError
from bigemu.exports import onnx_maps, onnx_mean, onnx_physics, parts
from bigemu.exports.binary import units_by_column
from bigemu.exports.graphs import IR_VERSION, OPSET, REAL, Graph, Tensor, declared
from bigemu.exports.onnx_neural import hidden
from bigemu.maths.model import Model
from bigemu.store.members import Members

_MOST_BYTES = 2**31 - 2**20  # a Protocol Buffers message holds at most 2 GB


def onnx_bytes(members: Members, std: bool, note: str) -> bytes:
    graph = Graph()
    schema = members.schema
    X = Tensor(graph, "X")
    Z, is_usable = onnx_maps.coordinates(members.model.transform, X)
    plain = is_usable.choose(X, 0.0)
    each = zip(*(_outputs(fitted.model, plain, Z, std) for fitted in members), strict=True)
    live = np.concatenate([np.flatnonzero(fitted.model.live) for fitted in members])
    order = np.full(len(schema.output_names), len(live))  # by default, an extra last column of NaN
    order[live] = np.arange(len(live))
    results = []
    for name, pieces in zip(("mean", "std"), each, strict=False):
        values = graph.side_by_side([*pieces, Z.take([0]) * np.nan]).take(order)
        result = graph.output(name, is_usable.choose(values, np.nan))
        results.append(declared(result, REAL, ["n", len(order)]))
    if (size := sum(len(constant.raw_data) for constant in graph.constants)) > _MOST_BYTES:
        raise InputError(
            f"An ONNX file holds 2 GB, and this would be {size / 1e9:.1f} GB. Leave out the std "
            "(--no-std), or export to C."
        )
    inputs = [declared(X, REAL, ["n", len(schema.input_names)])]
    model = helper.make_model(
        helper.make_graph(graph.nodes, "bigemu", inputs, results, graph.constants),
        opset_imports=[helper.make_opsetid("", OPSET)],
        ir_version=IR_VERSION,
        producer_name="bigemu",
        producer_version=bigemu.__version__,
        doc_string=note,
    )
    helper.set_model_props(model, {k: json.dumps(v) for k, v in _metadata(schema).items()})
    return model.SerializeToString()


def _metadata(schema: Schema) -> dict[str, Any]:
    return {
        "inputs": list(schema.input_names),
        "input_units": units_by_column(schema.inputs),
        "outputs": list(schema.output_names),
        "output_units": units_by_column(schema.outputs),
        "labels": {schema.input_names[j]: list(labels) for j, labels in schema.labels},
    }


def _outputs(model: Model, X: Tensor, Z: Tensor, std: bool) -> list[Tensor]:
    """Return the mean of the outputs that this model predicts, and their std if it is asked for."""
    mapped, *variance = _mapped_moments(model, X, Z, std, noise=True)
    mapped = onnx_physics.with_state(model, Z, mapped)
    mean = onnx_physics.outputs(model, X, mapped)
    if not std:
        return [mean]
    of_levels = onnx_maps.output_std(parts.output_maps_of(model), mapped, *variance)
    units = model.readout.units[None, model.live]
    return [mean, of_levels if (units == 1).all() else of_levels / units]


def _mapped_moments(model: Model, X: Tensor, Z: Tensor, std: bool, noise: bool) -> list[Tensor]:
    """Return the live outputs' mean on their mapped scale and, with `std`, their variance."""
    coding = model.coding
    c = model.mixture.width
    sums = onnx_mean.surface(model, Z, std)
    modelled, *terms = (sums.take(np.arange(c) + c * i) for i in range(4 if std else 1))
    modelled = modelled if coding.components is None else modelled @ coding.components
    moments = [modelled * coding.scale + coding.shift]
    if std:
        if model.variance == "calibrated":
            variance = _calibrated(model, X, Z, terms, noise)
        else:
            variance = terms[0] + terms[1] + terms[2]
        if coding.components is not None:
            variance = variance @ np.square(coding.components) + coding.truncation
        moments.append(variance * np.square(coding.scale))
    if coding.baseline is not None:
        outputs, factors = parts.baseline_of(model)
        for i, cheap in enumerate(_mapped_moments(coding.baseline.model, X, Z, std, noise=False)):
            moments[i] = moments[i] + cheap.take(outputs) * factors ** (i + 1)
    return moments


def _calibrated(
    model: Model, X: Tensor, Z: Tensor, terms: list[Tensor], with_noise: bool
) -> Tensor:
    """Return the calibrated variance, by the same formula as `Model.modelled_variance`."""
    region = model.region
    error_model = model.error_model
    mix = parts.mix_of(model)
    cluster, posterior, noise = terms
    local = error_model.local_errors
    L = onnx_mean.lengths(region.metric, Z)
    squared = onnx_mean.squared_distances(L, region.cells.T, model.transform.width)
    closeness = ((squared.least() + local.softness) / (squared + local.softness)).op("Max", 1e-9)
    broad = closeness.squared().squared()
    near, nearer = (
        (weights @ local.totals) / (weights @ local.weights[:, None] + 1e-300)
        for weights in (broad, broad.squared().squared())
    )
    latent = cluster + posterior
    variance = cluster * mix[0] + posterior * mix[1] + near * latent * mix[2] + noise * mix[3]
    variance = variance + near * mix[4] + nearer * mix[5] + (mix[6] + 1e-40)
    if (scale := error_model.scale) is not None:
        body, head = parts.scale_layers(scale)
        functions = onnx_mean.learned_functions(model, Z)
        assert functions is not None
        size = (hidden(body, functions) @ head[:-1] + head[-1]).clipped(-12.0, 12.0)
        variance = variance + (size.exp() * scale.typical).squared() * mix[7]
    if error_model.recalibration is not None:
        variance = variance * _interpolated(variance.op("Log"), *error_model.recalibration).exp()
    if not with_noise:
        assert error_model.misfit is not None
        variance = variance * (1 - noise * (1 - error_model.misfit) / (latent + noise + 1e-300))
    variance = variance + _remoteness(model, X, Z, squared).squared() * latent.op("Max", 1.0)
    for sweep in model.sweeps:
        gap, low, high = onnx_mean.located(sweep, Z)
        along = ((Z.take([sweep.coordinate]) - low) / (high - low)).clipped(0.0, 1.0)
        gap_variance = Z.graph.constant(sweep.gap_variance).take(gap, axis=0)
        variance = variance + (4 * along * (1 - along)).squared() * gap_variance
    return variance


def _interpolated(at: Tensor, knots: np.ndarray, values: np.ndarray) -> Tensor:
    """Interpolate linearly in each column, as `np.interp` does, by a sum of clipped ramps."""
    widths = np.maximum(np.diff(knots, axis=0), 1e-200)
    ramps = ((at.unsqueezed(1) - knots[:-1]) / widths).clipped(0.0, 1.0)
    return (ramps * np.diff(values, axis=0)).sum(keep=False) + values[0]


def _remoteness(model: Model, X: Tensor, Z: Tensor, squared: Tensor) -> Tensor:
    """Return zero within the training region, rising to one far from it, as `Region.outside`."""
    middle, half, ramp = model.region.box
    beyond = (((Z - middle).op("Abs") - half) / ramp).most()
    beyond = beyond.op("Max", (squared / model.region.radii).least().sqrt() - 1.5)
    equations, coefficients, reach = parts.equations_of(model)
    if len(reach):
        distances = X.graph.side_by_side(onnx_mean.monomials(equations, X)) @ coefficients
        beyond = beyond.op("Max", (distances.op("Abs") - reach).most() * 2)
    return beyond.clipped(0.0, 1.0)
