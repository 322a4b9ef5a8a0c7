"""A fitted emulator as plain arrays and JSON, and back. docs/model-format.md describes the result.

The names written here are the format: rename a field in the code, and its stored name must stay.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

import bigemu
from bigemu.data.schema import Schema
from bigemu.errors import InputError
from bigemu.maths.assessment import Scores
from bigemu.maths.basis import Basis, Metric
from bigemu.maths.calibration import Calibration, Levels
from bigemu.maths.coding import Coding
from bigemu.maths.kernels import KERNELS, BuiltIn, Kernel, kernel_name
from bigemu.maths.mixture import Mixture
from bigemu.maths.model import Model
from bigemu.maths.moments import Moments
from bigemu.maths.network import Network
from bigemu.maths.patches import Patches, Router
from bigemu.maths.region import Region
from bigemu.maths.reservoir import Keyed, Reservoir
from bigemu.maths.sums import Factor
from bigemu.maths.tally import Tally
from bigemu.maths.trends import Trend
from bigemu.store.fitted import Change, Fitted, Memory
from bigemu.store.ledger import ledger_arrays, read_ledger
from bigemu.store.records import Record

TrendFunction = Callable[[np.ndarray], np.ndarray]

_FIELDS: dict[type, str] = {
    Calibration: "mix noise_share quantiles count",
    Change: "kind n_new_rows batches reasons",
    Coding: "log_inputs log_outputs live shift scale components truncation",
    Factor: "triangle z remainder count weight",
    Keyed: "X N weights sides ids counts",
    Levels: "totals weights softness",
    Metric: "origin matrix",
    Model: "variance dof",
    Moments: "count mean squares low high",
    Network: "weights modes strengths trend_modes trend_root nugget signal penalty mean_weight",
    Patches: "on_residual trust",
    Region: "cells radii low high n_rows",
    Reservoir: "limit by_side",
    Router: "anchors floor reach",
    Scores: "count rmse coverage skill",
    Tally: "written unwritten doubtful weightless missing costs",
    Trend: "degree origin spread",
    Fitted: "precision seed exact",
}


def encode(fitted: Fitted, arguments: Mapping[str, Any]) -> Record:
    model, mixture, memory = fitted.model, fitted.model.mixture, fitted.memory()
    out = _Writer({}, {})
    for path, value in {
        "fit": fitted,
        "change": fitted.change,
        "model": model,
        "coding": model.coding,
        "region": model.region,
        "region/metric": model.region.metric,
        "calibration": model.calibration,
        "levels": model.calibration.levels,
        "scores": fitted.scores,
        "tally": fitted.tally,
        "tally/inputs": fitted.tally.inputs,
        "tally/outputs": fitted.tally.outputs,
        "held": memory.held,
        "held/rows": memory.held.kept,
    }.items():
        out.put(path, value)
    out.arrays["held/bounds"] = np.array([memory.held.side_bound, memory.held.id_bound], np.uint64)
    out.put_all("sums", memory.factors)
    out.put_networks("global", mixture.networks)
    out.put_list("global/columns", mixture.columns)
    if mixture.patches is not None:
        out.put("patches", mixture.patches)
        out.put("router", mixture.patches.router)
        out.put("router/metric", mixture.patches.router.metric)
        out.put_networks("patches", mixture.patches.networks)
    if fitted.placed is not None:
        out.put("placed", fitted.placed)
    out.arrays.update(ledger_arrays(fitted.ledger))
    out.arrays["probe"] = _probe(mixture.networks[0].basis)
    attrs = {
        "written_by": f"bigemu {bigemu.__version__}",
        "summary": fitted.summary(),
        "schema": fitted.schema.to_json(),
        "arguments": {name: out.argument(name, value) for name, value in arguments.items()},
        "values": out.values,
    }
    return Record(attrs, out.arrays)


def decode(
    record: Record, kernel: Kernel | None = None, trend: TrendFunction | None = None
) -> tuple[Fitted, dict[str, Any]]:
    """The fit and the emulator's arguments. `kernel` and `trend` stand in for the user's code."""
    source = _Reader(record.attrs["values"], record.arrays)
    code = {"kernel": kernel, "trend": trend}
    arguments = {k: source.argument(k, v, code) for k, v in record.attrs["arguments"].items()}
    for name, given in code.items():
        if given is not None and arguments[name] is not given:
            raise InputError(f"This model uses no {name} of your own. Leave out `{name}`.")
    networks, patches = source.get_networks("global", kernel, trend), None
    _check_probe(networks[0].basis, source.arrays["probe"], code)
    if "patches/on_residual" in source.values:
        router = source.get(Router, "router", metric=source.get(Metric, "router/metric"))
        local = source.get_networks("patches", kernel, None)
        patches = source.get(Patches, "patches", router=router, networks=local)
    levels = source.get(Levels, "levels")
    model = source.get(
        Model,
        "model",
        coding=source.get(Coding, "coding"),
        mixture=Mixture(networks, tuple(source.get_list("global/columns")), patches),
        region=source.get(Region, "region", metric=source.get(Metric, "region/metric")),
        calibration=source.get(Calibration, "calibration", levels=levels),
    )
    moments = {side: source.get(Moments, f"tally/{side}") for side in ("inputs", "outputs")}
    placed = None
    if "placed/n_rows" in source.values:
        placed = source.get(Region, "placed", metric=model.region.metric)
    fitted = source.get(
        Fitted,
        "fit",
        schema=Schema.from_json(record.attrs["schema"]),
        model=model,
        tally=source.get(Tally, "tally", **moments),
        scores=source.get(Scores, "scores"),
        stored_memory=partial(_read_memory, source),
        ledger=read_ledger(source.arrays),
        change=read_change(record),
        placed=placed,
    )
    return fitted, arguments


def read_change(record: Record) -> Change:
    return _Reader(record.attrs["values"], record.arrays).get(Change, "change")


def _read_memory(source: "_Reader") -> Memory:
    side_bound, id_bound = map(int, source.arrays["held/bounds"])
    rows = source.get(Keyed, "held/rows")
    held = source.get(
        Reservoir, "held", side_bound=side_bound, id_bound=id_bound, rows=rows, settled=True
    )
    return Memory(tuple(Factor(**f) for f in source.get_all(Factor, "sums")), held)


def _probe(basis: Basis) -> np.ndarray:
    """Some of the basis's values, by which `load` knows that it was given the same code."""
    return basis.design(basis.centers[:3])


def _check_probe(basis: Basis, stored: np.ndarray, code: Mapping[str, Any]) -> None:
    given = " or ".join(name for name, value in code.items() if value is not None)
    if given:
        found = _probe(basis)
        if found.shape != stored.shape or not np.allclose(found, stored, rtol=1e-7, atol=1e-7):
            raise InputError(
                f"The {given} given to load does not give the values it gave when this model was "
                "fitted. Pass the same code, with the same parameters."
            )


@dataclass(frozen=True)
class _Writer:
    values: dict[str, Any]
    arrays: dict[str, np.ndarray]

    def put(self, path: str, record: Any) -> None:
        for name in _FIELDS[type(record)].split():
            value = getattr(record, name)
            if isinstance(value, np.ndarray):
                self.arrays[f"{path}/{name}"] = value
            else:
                self.values[f"{path}/{name}"] = _plain(value)

    def put_list(self, path: str, items: Sequence[Any]) -> None:
        """Arrays of any shapes, end to end in one: a thousand patches make a dozen arrays."""
        self.arrays[f"{path}/data"] = np.concatenate([np.ravel(item) for item in items])
        self.arrays[f"{path}/shapes"] = np.array([np.shape(item) for item in items], np.int64)

    def put_all(self, path: str, records: Sequence[Any]) -> None:
        for name in _FIELDS[type(records[0])].split() if records else ():
            self.put_list(f"{path}/{name}", [getattr(record, name) for record in records])

    def put_networks(self, path: str, networks: Sequence[Network]) -> None:
        kernel = networks[0].basis.kernel
        self.values[f"{path}/kernel"] = kernel.name if isinstance(kernel, BuiltIn) else None
        self.values[f"{path}/prior"] = networks[0].prior
        self.put(f"{path}/trend", networks[0].basis.trend)
        self.put_all(path, networks)
        self.put_all(f"{path}/metric", [network.basis.metric for network in networks])
        self.put_list(f"{path}/centers", [network.basis.centers for network in networks])

    def argument(self, name: str, value: Any) -> Any:
        if isinstance(value, Kernel):
            return value.name if isinstance(value, BuiltIn) else {"code": kernel_name(value)}
        if callable(value):
            return {"code": getattr(value, "__name__", type(value).__name__)}
        if name == "centers" and value is not None:
            self.arrays["arguments/centers"] = np.asarray(value, float)
            return {"array": "arguments/centers"}
        return _plain(value)


@dataclass(frozen=True)
class _Reader:
    values: Mapping[str, Any]
    arrays: Mapping[str, np.ndarray]

    def get(self, kind: type, path: str, **others: Any) -> Any:
        keys = {name: f"{path}/{name}" for name in _FIELDS[kind].split()}
        found = {n: self.values[k] if k in self.values else self.arrays[k] for n, k in keys.items()}
        return kind(**found, **others)

    def get_list(self, path: str) -> list[Any]:
        shapes = self.arrays[f"{path}/shapes"].tolist()
        pieces = np.split(self.arrays[f"{path}/data"], np.cumsum([math.prod(s) for s in shapes]))
        return [a.reshape(s) if s else a.item() for a, s in zip(pieces, shapes, strict=False)]

    def get_all(self, kind: type, path: str) -> list[dict[str, Any]]:
        names = [n for n in _FIELDS[kind].split() if f"{path}/{n}/data" in set(self.arrays)]
        columns = [self.get_list(f"{path}/{name}") for name in names]
        return [dict(zip(names, row, strict=True)) for row in zip(*columns, strict=True)]

    def get_networks(
        self, path: str, own: Kernel | None, function: TrendFunction | None
    ) -> tuple[Network, ...]:
        kernel = KERNELS.get(self.values[f"{path}/kernel"], own)
        assert kernel is not None
        trend = self.get(Trend, f"{path}/trend", function=function)
        prior = self.values[f"{path}/prior"]
        return tuple(
            Network(Basis(kernel, Metric(**metric), centers, trend), **fields, prior=prior)
            for fields, metric, centers in zip(
                self.get_all(Network, path),
                self.get_all(Metric, f"{path}/metric"),
                self.get_list(f"{path}/centers"),
                strict=True,
            )
        )

    def argument(self, name: str, stored: Any, code: Mapping[str, Any]) -> Any:
        if not isinstance(stored, dict):
            return stored
        if "array" in stored:
            return self.arrays[stored["array"]]
        if code[name] is None:
            raise InputError(
                f"This model was fitted with your own {name}, {stored['code']!r}, and models hold "
                f"no code. Open it in Python with bigemu.load(path, {name}=...)."
            )
        return code[name]


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple | set):
        return [_plain(item) for item in value]
    return np.asarray(value).tolist() if hasattr(value, "__array__") else value
