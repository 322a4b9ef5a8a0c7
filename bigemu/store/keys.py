"""The key under which each attribute is stored, and the reading and writing of those keys.

In `ATTRIBUTES`, the keys on the left are part of the format and never change. The attributes on the
right may be renamed.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigemu.maths.basis import Metric
from bigemu.maths.columns.coding import Coding
from bigemu.maths.model import Model
from bigemu.maths.network import Network
from bigemu.maths.patches import Patches
from bigemu.maths.physics.bounds import Bounds
from bigemu.maths.physics.laws import Laws
from bigemu.maths.physics.stepping import Stepping
from bigemu.maths.rollouts import Stability
from bigemu.maths.router import Router
from bigemu.maths.rows.grouping import Grouping
from bigemu.maths.rows.moments import Moments
from bigemu.maths.rows.reservoir import HashedRows, Reservoir
from bigemu.maths.rows.tally import Tally
from bigemu.maths.rows.trajectories import Runs
from bigemu.maths.sums import Factor
from bigemu.maths.sweeps import Sweep
from bigemu.maths.trends import Trend
from bigemu.maths.uncertainty.assessment import Scores
from bigemu.maths.uncertainty.constraints import Constraints
from bigemu.maths.uncertainty.error_model import ErrorModel, LocalErrors
from bigemu.maths.uncertainty.histograms import Bins
from bigemu.maths.uncertainty.region import Region
from bigemu.maths.uncertainty.shapes import Shape
from bigemu.store.fitted import Change, Decisions
from bigemu.store.records import EndToEnd

ATTRIBUTES: dict[type, dict[str, str]] = {
    ErrorModel: {
        "mix": "mix",
        "noise_share": "noise_share",
        "quantiles": "quantiles",
        "count": "count",
        "bend": "recalibration",
    },
    Shape: {
        "column": "column",
        "is_relative": "is_relative",
        "is_whole": "is_whole",
        "scaling": "scaling",
        "stretch": "stretch",
    },
    Bins: {"knots": "knots", "owners": "owners", "shares": "shares"},
    Change: {
        "kind": "kind",
        "n_new_rows": "n_new_rows",
        "batches": "batches",
        "reasons": "reasons",
    },
    Coding: {
        "live": "live",
        "shift": "shift",
        "scale": "scale",
        "components": "components",
        "truncation": "truncation",
    },
    Constraints: {
        "origin": "origin",
        "spread": "spread",
        "degree": "degree",
        "coefficients": "coefficients",
        "reach": "reach",
    },
    Factor: {
        "triangle": "triangle",
        "z": "z",
        "remainder": "remainder",
        "count": "count",
        "weight": "weight",
    },
    HashedRows: {
        "X": "X",
        "N": "N",
        "weights": "weights",
        "sides": "split_keys",
        "ids": "ids",
        "counts": "counts",
    },
    LocalErrors: {"totals": "totals", "weights": "weights", "softness": "softness"},
    Metric: {"origin": "origin", "matrix": "matrix"},
    Model: {"variance": "variance", "dof": "dof"},
    Moments: {"count": "count", "mean": "mean", "squares": "squares", "low": "low", "high": "high"},
    Network: {
        "weights": "weights",
        "modes": "modes",
        "strengths": "strengths",
        "trend_modes": "trend_modes",
        "trend_root": "trend_root",
        "nugget": "nugget",
        "signal": "signal",
        "penalty": "penalty",
        "mean_weight": "mean_weight",
    },
    Patches: {"on_residual": "on_residual", "trust": "blend"},
    Region: {"cells": "cells", "radii": "radii", "low": "low", "high": "high", "n_rows": "n_rows"},
    Reservoir: {"limit": "limit", "by_side": "by_split_key"},
    Router: {"anchors": "anchors", "floor": "floor", "reach": "reach"},
    Scores: {
        "count": "count",
        "rmse": "rmse",
        "coverage": "coverage",
        "skill": "skill",
        "n_groups": "n_groups",
        "n_deciding": "n_deciding",
    },
    Sweep: {
        "coordinate": "coordinate",
        "levels": "levels",
        "curving": "curving",
        "doubt": "gap_variance",
        "interpolated": "interpolated",
    },
    Tally: {
        "written": "written",
        "unwritten": "unwritten",
        "doubtful": "doubtful",
        "weightless": "weightless",
        "missing": "missing",
        "costs": "costs",
    },
    Trend: {"degree": "degree", "origin": "origin", "spread": "spread"},
    Decisions: {
        "precision": "precision",
        "seed": "seed",
        "exact": "exact",
        "limit": "limit",
        "one_at_a_time": "one_at_a_time",
        "silenced": "silenced",
        "held_out": "held_out",
        "isolated_error": "isolated_error",
    },
    Bounds: {"low": "low", "high": "high"},
    Stepping: {
        "inputs": "inputs",
        "outputs": "outputs",
        "dt": "dt",
        "low": "low",
        "high": "high",
        "is_floored": "is_floored",
    },
    Laws: {
        "columns": "columns",
        "of_outputs": "of_outputs",
        "of_inputs": "of_inputs",
        "constants": "constants",
        "reach": "reach",
    },
    Runs: {"X": "X", "lengths": "lengths", "split_keys": "split_keys", "are_unseen": "are_unseen"},
    Stability: {
        "n_runs": "n_runs",
        "horizons": "horizons",
        "median_errors": "median_errors",
        "worst_errors": "worst_errors",
        "n_diverged": "n_diverged",
        "drifts": "drifts",
        "typical_error": "typical_error",
        "are_unseen": "are_unseen",
        "n_outside": "n_outside",
        "later_steps": "later_steps",
        "n_later": "n_later",
    },
    Grouping: {
        "kind": "kind",
        "columns": "columns",
        "units": "units",
        "length": "length",
        "ratio": "ratio",
    },
}


@dataclass(frozen=True)
class KeyWriter:
    """A collector of objects' attributes by key: arrays in `arrays`, and the rest in `values`."""

    values: dict[str, Any]
    arrays: dict[str, np.ndarray | EndToEnd]

    def put(self, path: str, record: Any) -> None:
        """Store, under `path`, each attribute that `ATTRIBUTES` lists for the object's class."""
        for key, attribute in ATTRIBUTES[type(record)].items():
            value = getattr(record, attribute)
            if isinstance(value, np.ndarray):
                self.arrays[f"{path}/{key}"] = value
            else:
                self.values[f"{path}/{key}"] = (
                    value.item() if isinstance(value, np.generic) else value
                )

    def put_optional(self, path: str, record: Any) -> None:
        if record is not None:
            self.put(path, record)

    def put_list(self, path: str, items: Sequence[Any]) -> None:
        """Store arrays of different shapes end to end in one flat array, with their shapes.

        That way even a thousand patches need only two arrays for each attribute.
        """
        self.arrays[f"{path}/data"] = EndToEnd(items)
        self.arrays[f"{path}/shapes"] = np.array([np.shape(item) for item in items], np.int64)

    def put_all(self, path: str, records: Sequence[Any]) -> None:
        """Store several objects of one class, with one `put_list` for each attribute."""
        for key, attribute in ATTRIBUTES[type(records[0])].items() if records else ():
            self.put_list(f"{path}/{key}", [getattr(record, attribute) for record in records])


@dataclass(frozen=True)
class KeyReader:
    """A reader that rebuilds objects from what a `KeyWriter` collected."""

    values: Mapping[str, Any]
    arrays: Mapping[str, np.ndarray]

    def get(self, kind: type, path: str, **others: Any) -> Any:
        """Build a `kind` from the keys under `path`, with `others` as further arguments."""
        keys = {attribute: f"{path}/{key}" for key, attribute in ATTRIBUTES[kind].items()}
        found = {a: self.values[k] if k in self.values else self.arrays[k] for a, k in keys.items()}
        return kind(**found, **others)

    def get_optional(self, kind: type, path: str) -> Any:
        """Return what `put_optional` was given, which may be None."""
        first = f"{path}/{next(iter(ATTRIBUTES[kind]))}"
        return self.get(kind, path) if first in self.values or first in self.arrays else None

    def get_list(self, path: str) -> list[Any]:
        """Return the items that `put_list` was given."""
        shapes = self.arrays[f"{path}/shapes"].tolist()
        data = np.asarray(self.arrays[f"{path}/data"])
        pieces = np.split(data, np.cumsum([math.prod(s) for s in shapes]))
        return [a.reshape(s) if s else a.item() for a, s in zip(pieces, shapes, strict=False)]

    def get_all(self, kind: type, path: str) -> list[dict[str, Any]]:
        """Return the attributes of each object that `put_all` was given."""
        columns = {
            attribute: self.get_list(f"{path}/{key}")
            for key, attribute in ATTRIBUTES[kind].items()
            if f"{path}/{key}/data" in self.arrays
        }
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]

    def arrays_under(self, path: str) -> dict[str, np.ndarray]:
        names = [name for name in self.arrays if name.startswith(f"{path}/")]
        return {name.removeprefix(f"{path}/"): self.arrays[name] for name in names}
