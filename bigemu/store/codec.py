"""Convert a fitted emulator to plain arrays and JSON, and back.

docs/model-format.md describes the format.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

import bigemu
from bigemu.data.schema import Schema
from bigemu.errors import InputError, unsupported
from bigemu.maths.basis import Basis, Metric
from bigemu.maths.columns.baseline import Baseline
from bigemu.maths.columns.coding import Coding
from bigemu.maths.columns.input_maps import InputTransform
from bigemu.maths.columns.output_maps import OutputTransform
from bigemu.maths.gains import Gain
from bigemu.maths.kernels import KERNELS, BuiltIn, Kernel
from bigemu.maths.mixture import Mixture
from bigemu.maths.model import Model
from bigemu.maths.network import Network
from bigemu.maths.neural.column import ColumnFunctions
from bigemu.maths.neural.dense import DenseFunctions
from bigemu.maths.neural.error_scale import ErrorScale
from bigemu.maths.neural.zoned import ZonedFunctions
from bigemu.maths.patches import Patches
from bigemu.maths.physics.bounds import Bounds
from bigemu.maths.physics.laws import Laws
from bigemu.maths.physics.rules import Physics
from bigemu.maths.physics.stepping import Stepping
from bigemu.maths.rollouts import Stability
from bigemu.maths.router import Router
from bigemu.maths.rows.grouping import Grouping
from bigemu.maths.rows.moments import Moments
from bigemu.maths.rows.outcomes import Outcomes
from bigemu.maths.rows.reservoir import HashedRows, Reservoir
from bigemu.maths.rows.tally import Tally
from bigemu.maths.rows.trajectories import Runs
from bigemu.maths.sums import Factor
from bigemu.maths.sweeps import Sweep
from bigemu.maths.trends import FittedFunctions, Trend, TrendFunctions, UserFunctions
from bigemu.maths.uncertainty.assessment import Scores
from bigemu.maths.uncertainty.constraints import Constraints
from bigemu.maths.uncertainty.error_model import ErrorModel, LocalErrors
from bigemu.maths.uncertainty.histograms import Bins
from bigemu.maths.uncertainty.region import Region
from bigemu.maths.uncertainty.shapes import Shape
from bigemu.store.column_maps import (
    get_input_transform,
    get_output_transform,
    put_input_transform,
    put_output_transform,
)
from bigemu.store.fitted import Change, Decisions, Fitted, UpdateState
from bigemu.store.keys import KeyReader, KeyWriter
from bigemu.store.ledger import ledger_arrays, read_ledger
from bigemu.store.members import Members
from bigemu.store.records import ArraysUnder, Record

FITTED_KINDS: dict[str, type[FittedFunctions]] = {
    kind.kind: kind for kind in (DenseFunctions, ZonedFunctions, ColumnFunctions)
}


def encode_all(
    members: Members, arguments: Mapping[str, Any], with_update_state: bool = True
) -> Record:
    """Encode all of an emulator's members as one record.

    The first is stored as a model by itself would be, and the others under `members/`.
    """
    first, *others = (encode(fitted, arguments, with_update_state) for fitted in members)
    attrs = {**first.attrs, "summary": members.summary()}
    arrays = dict(first.arrays)
    for number, other in enumerate(others, 1):
        attrs.setdefault("members", []).append(other.attrs["values"])
        arrays |= {f"members/{number}/{name}": array for name, array in other.arrays.items()}
    return Record(attrs, arrays)


def decode_all(record: Record, cheap: Model | None = None, **code: Any) -> Members:
    """Return the members that a record holds, given the model of its `cheap_record`, if any."""
    return Members(tuple(decode(own, cheap, **code)[0] for own in member_records(record)))


def with_cheap(record: Record, cheap: Record) -> Record:
    """Return `record` with the whole record of the emulator in its `trend`, under `cheap/`."""
    arrays = {f"cheap/{name}": array for name, array in cheap.arrays.items()}
    return Record({**record.attrs, "cheap": cheap.attrs}, {**record.arrays, **arrays})


def cheap_record(record: Record) -> Record | None:
    if "cheap" not in record.attrs:
        return None
    return Record(record.attrs["cheap"], ArraysUnder(record.arrays, "cheap/"))


def member_records(record: Record) -> list[Record]:
    """Split a record into one for each member, without reading any array."""
    return [record] + [
        Record({**record.attrs, "values": values}, ArraysUnder(record.arrays, f"members/{number}/"))
        for number, values in enumerate(record.attrs.get("members", ()), 1)
    ]


def encode(fitted: Fitted, arguments: Mapping[str, Any], with_update_state: bool = True) -> Record:
    """Encode one fit as a record. `arguments` must be in their stored form already.

    Without its update state (the sums and the held-out rows), the stored model can only predict.
    """
    out = KeyWriter({}, {})
    _put_model(out, fitted.model)
    out.put("fit", fitted.decisions)
    out.put("fit/grouping", fitted.decisions.grouping)
    out.put("change", fitted.change)
    out.put("scores", fitted.scores)
    out.put("tally", fitted.tally)
    out.put("tally/inputs", fitted.tally.inputs)
    out.put("tally/outputs", fitted.tally.outputs)
    for path, gains in (
        ("fit/gains", fitted.decisions.gains),
        ("fit/trial", fitted.decisions.trial),
    ):
        out.values[path] = [[gain.part, gain.error, gain.median_error] for gain in gains]
    if fitted.decisions.curve:
        out.arrays["fit/curve"] = np.array(fitted.decisions.curve, float)
    if len(fitted.decisions.push_sizes):
        out.arrays["fit/push_sizes"] = fitted.decisions.push_sizes
    out.put_optional("stability", fitted.stability)
    if fitted.outcomes is not None:
        _put_reservoir(out, "outcomes/sound", fitted.outcomes.sound)
        _put_reservoir(out, "outcomes/failed", fitted.outcomes.failed)
    if fitted.placed is not None:
        _put_region(out, "placed", fitted.placed)
    if with_update_state:
        _put_update_state(out, fitted.update_state())
    out.arrays.update(ledger_arrays(fitted.ledger))
    listed = dict(arguments)
    for name, value in arguments.items():
        if isinstance(value, np.ndarray):
            out.arrays[f"arguments/{name}"] = value
            listed[name] = {"array": f"arguments/{name}"}
    attrs = {
        "written_by": f"bigemu {bigemu.__version__}",
        "summary": fitted.summary(),
        "schema": fitted.schema.to_json(),
        "arguments": listed,
        "values": out.values,
    }
    return Record(attrs, out.arrays)


def decode(
    record: Record,
    cheap: Model | None = None,
    kernel: Kernel | None = None,
    trend: Callable | None = None,
) -> tuple[Fitted, dict[str, Any]]:
    """Return the fit that a record holds, and its stored arguments.

    A user's own code is not stored, so it is passed in as `kernel` and `trend`. The update state is
    not read until it is needed.
    """
    source = _reader(record)
    model = _get_model(source, kernel, None if trend is None else UserFunctions(trend))
    if "coding/cheap_factors" in source.arrays:
        baseline = Baseline(cheap, source.arrays["coding/cheap_factors"])
        model = replace(model, coding=replace(model.coding, baseline=baseline))
    moments = {side: source.get(Moments, f"tally/{side}") for side in ("inputs", "outputs")}
    placed = None
    if "placed/n_rows" in source.values:
        placed = _get_region(source, "placed")
    outcomes = None
    if "outcomes/sound/limit" in source.values:
        sound, failed = (_get_reservoir(source, f"outcomes/{kind}") for kind in ("sound", "failed"))
        outcomes = Outcomes(sound, failed)
    gains = {name: read_gains(record, name) for name in ("gains", "trial")}
    curve = tuple((int(steps), float(error)) for steps, error in source.arrays.get("fit/curve", ()))
    fitted = Fitted(
        decisions=source.get(
            Decisions,
            "fit",
            grouping=source.get(Grouping, "fit/grouping"),
            curve=curve,
            push_sizes=source.arrays.get("fit/push_sizes", np.empty(0)),
            **gains,
        ),
        schema=Schema.from_json(record.attrs["schema"]),
        model=model,
        tally=source.get(Tally, "tally", **moments),
        scores=source.get(Scores, "scores"),
        stored_state=partial(_get_update_state, source),
        ledger=read_ledger(source.arrays),
        change=read_change(record),
        placed=placed,
        stability=source.get_optional(Stability, "stability"),
        outcomes=outcomes,
    )
    return fitted, read_arguments(record)


def read_arguments(record: Record) -> dict[str, Any]:
    return {**record.attrs["arguments"], **_reader(record).arrays_under("arguments")}


def read_change(record: Record) -> Change:
    return _reader(record).get(Change, "change")


def read_gains(record: Record, which: str) -> tuple[Gain, ...]:
    return tuple(Gain(*row) for row in record.attrs["values"][f"fit/{which}"])


def read_transform(record: Record) -> InputTransform:
    return get_input_transform(_reader(record))


def read_output_transform(record: Record) -> OutputTransform:
    return get_output_transform(_reader(record))


def read_physics(record: Record) -> Physics:
    return _get_physics(_reader(record))


def check_same_code(record: Record, fitted: Fitted, names: Sequence[str]) -> None:
    """Refuse a kernel or trend of the user's that is not the one that the model was fitted with."""
    found = _probe(fitted.model)
    stored = record.arrays["probe"]
    if found.shape != stored.shape or not np.allclose(found, stored, rtol=1e-7, atol=1e-7):
        raise InputError(
            f"The {' or '.join(names)} given to load does not give the values it gave when this "
            "model was fitted. Pass the same code, with the same parameters."
        )


def _reader(record: Record) -> KeyReader:
    return KeyReader(record.attrs["values"], record.arrays)


def _probe(model: Model) -> np.ndarray:
    """Evaluate the basis at a few centres, as a fingerprint of the kernel's and trend's code."""
    basis = model.mixture.global_network.basis
    return basis.design(basis.centers[:3])


def _put_model(out: KeyWriter, model: Model) -> None:
    out.put("model", model)
    put_input_transform(out, model.transform)
    put_output_transform(out, model.output_transform)
    out.put("coding", model.coding)
    if model.coding.baseline is not None:
        out.arrays["coding/cheap_factors"] = model.coding.baseline.factors
    physics = model.coding.physics
    out.put_optional("physics/bounds", physics.bounds)
    out.put_optional("physics/state", physics.stepping)
    out.put_optional("physics/laws", physics.laws)
    _put_region(out, "region", model.region)
    out.put_all("sweeps", model.sweeps)
    out.put("region/metric", model.region.metric)
    out.put("calibration", model.error_model)
    if model.error_model.misfit is not None:
        out.arrays["calibration/misfit"] = model.error_model.misfit
    out.put("levels", model.error_model.local_errors)
    if (scale := model.error_model.scale) is not None:
        out.put_list("error_scale/layers", scale.layers)
        out.arrays["error_scale/typical"] = scale.typical
    for index, shape in enumerate(model.shapes):
        out.put(f"shapes/{index}", shape)
        out.put(f"shapes/{index}/bins", shape.bins)
        for depth, layer in enumerate(shape.layers):
            out.arrays[f"shapes/{index}/layers/{depth}"] = layer
    _put_networks(out, "global", model.mixture.networks)
    out.put_list("global/columns", model.mixture.columns)
    if (patches := model.mixture.patches) is not None:
        out.put("patches", patches)
        out.put("router", patches.router)
        out.put("router/metric", patches.router.metric)
        _put_networks(out, "patches", patches.networks)
    out.arrays["probe"] = _probe(model)


def _get_model(source: KeyReader, kernel: Kernel | None, own: UserFunctions | None) -> Model:
    networks = _get_networks(source, "global", kernel, own)
    patches = None
    if "patches/on_residual" in source.values:
        router = source.get(Router, "router", metric=source.get(Metric, "router/metric"))
        local = _get_networks(source, "patches", kernel, None)
        patches = source.get(Patches, "patches", router=router, networks=local)
    scale = None
    functions = networks[0].basis.trend.functions
    if functions is not None and "error_scale/typical" in source.arrays:
        layers = tuple(source.get_list("error_scale/layers"))
        scale = ErrorScale(functions, layers, source.arrays["error_scale/typical"])
    local_errors = source.get(LocalErrors, "levels")
    return source.get(
        Model,
        "model",
        transform=get_input_transform(source),
        coding=source.get(
            Coding, "coding", transform=get_output_transform(source), physics=_get_physics(source)
        ),
        mixture=Mixture(networks, tuple(source.get_list("global/columns")), patches),
        region=_get_region(source, "region"),
        sweeps=tuple(Sweep(**fields) for fields in source.get_all(Sweep, "sweeps")),
        shapes=_get_shapes(source),
        error_model=source.get(
            ErrorModel,
            "calibration",
            local_errors=local_errors,
            scale=scale,
            misfit=source.arrays.get("calibration/misfit"),
        ),
    )


def _get_shapes(source: KeyReader) -> tuple[Shape, ...]:
    shapes: list[Shape] = []
    while f"{(path := f'shapes/{len(shapes)}')}/column" in source.values:
        layers = source.arrays_under(f"{path}/layers")
        in_order = tuple(layers[str(index)] for index in range(len(layers)))
        shapes.append(
            source.get(Shape, path, bins=source.get(Bins, f"{path}/bins"), layers=in_order)
        )
    return tuple(shapes)


def _get_physics(source: KeyReader) -> Physics:
    return Physics(
        source.get_optional(Bounds, "physics/bounds"),
        source.get_optional(Stepping, "physics/state"),
        source.get_optional(Laws, "physics/laws"),
    )


def _put_region(out: KeyWriter, path: str, region: Region) -> None:
    out.put(path, region)
    if region.constraints is not None:
        out.put(f"{path}/constraints", region.constraints)


def _get_region(source: KeyReader, path: str) -> Region:
    constraints = None
    own = f"{path}/constraints"
    if f"{own}/degree" in source.values:
        constraints = source.get(Constraints, own, transform=get_input_transform(source))
    metric = source.get(Metric, "region/metric")
    return source.get(Region, path, metric=metric, constraints=constraints)


def _put_networks(out: KeyWriter, path: str, networks: Sequence[Network]) -> None:
    kernel = networks[0].basis.kernel
    trend = networks[0].basis.trend
    out.values[f"{path}/kernel"] = kernel.name if isinstance(kernel, BuiltIn) else None
    out.values[f"{path}/prior"] = networks[0].prior
    out.put(f"{path}/trend", trend)
    if trend.functions is not None and not isinstance(trend.functions, UserFunctions):
        if type(trend.functions) not in FITTED_KINDS.values():
            raise unsupported("neural network", trend.functions, "The model format")
        assert isinstance(trend.functions, FittedFunctions)
        out.values[f"{path}/trend/kind"] = trend.functions.kind
        for name, array in trend.functions.parameters().items():
            out.arrays[f"{path}/trend/parameters/{name}"] = array
    out.put_all(path, networks)
    metrics = [network.basis.metric for network in networks]
    out.put_all(f"{path}/metric", metrics)
    if any(metric.warp is not None for metric in metrics):
        warps = [np.zeros_like(m.origin) if m.warp is None else m.warp for m in metrics]
        out.arrays[f"{path}/metric/warps"] = np.array(warps)
    out.put_list(f"{path}/centers", [network.basis.centers for network in networks])


def _get_networks(
    source: KeyReader, path: str, own_kernel: Kernel | None, functions: TrendFunctions | None
) -> tuple[Network, ...]:
    kernel = KERNELS.get(source.values[f"{path}/kernel"], own_kernel)
    assert kernel is not None
    if kind := source.values.get(f"{path}/trend/kind"):
        if kind not in FITTED_KINDS:
            raise InputError(
                f"This model has a trend of the unknown kind {kind!r}. Upgrade bigemu."
            )
        parameters = source.arrays_under(f"{path}/trend/parameters")
        functions = FITTED_KINDS[kind].from_parameters(parameters)
    trend = source.get(Trend, f"{path}/trend", functions=functions)
    prior = source.values[f"{path}/prior"]
    metrics = [Metric(**fields) for fields in source.get_all(Metric, f"{path}/metric")]
    if (key := f"{path}/metric/warps") in source.arrays:
        metrics = [replace(m, warp=w) for m, w in zip(metrics, source.arrays[key], strict=True)]
    return tuple(
        Network(Basis(kernel, metric, centers, trend), **fields, prior=prior)
        for fields, metric, centers in zip(
            source.get_all(Network, path),
            metrics,
            source.get_list(f"{path}/centers"),
            strict=True,
        )
    )


def _put_reservoir(out: KeyWriter, path: str, sample: Reservoir) -> None:
    out.put(path, sample)
    out.put(f"{path}/rows", sample.kept)
    out.arrays[f"{path}/bounds"] = np.array([sample.split_bound, sample.id_bound], np.uint64)


def _get_reservoir(source: KeyReader, path: str) -> Reservoir:
    split_bound, id_bound = map(int, source.arrays[f"{path}/bounds"])
    rows = source.get(HashedRows, f"{path}/rows")
    return source.get(
        Reservoir, path, split_bound=split_bound, id_bound=id_bound, rows=rows, settled=True
    )


def _put_update_state(out: KeyWriter, state: UpdateState) -> None:
    _put_reservoir(out, "held", state.held)
    out.put_all("sums", state.factors)
    out.put_all("held/sums", state.held_factors)
    out.put_optional("held/runs", state.runs)


def _get_update_state(source: KeyReader) -> UpdateState:
    if "held/bounds" not in source.arrays:
        raise InputError(
            "This emulator was pickled when the model that it was loaded from could no longer be "
            "read, so it has no sums and can only predict. Load the model again."
        )
    held = _get_reservoir(source, "held")
    factors, held_factors = (
        tuple(Factor(**fields) for fields in source.get_all(Factor, path))
        for path in ("sums", "held/sums")
    )
    return UpdateState(factors, held, held_factors, source.get_optional(Runs, "held/runs"))
