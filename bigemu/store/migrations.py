"""Bring a record of an earlier format up to the present one, one format at a time.

A model can hold versions of several formats, so each record carries its own number. Everything
that reads a record sees only the present format.
"""

from collections import ChainMap
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from bigemu.errors import InputError
from bigemu.store import records
from bigemu.store.records import Record


def _from_1(record: Record) -> Record:
    """Migrate to format 2, which added learned trends, recalibration, gains and the limit."""
    added: dict[str, object]
    added = {"calibration/bend": None, "fit/limit": None, "fit/gains": [], "fit/trial": []}
    return _with_values(record, added)


def _from_2(record: Record) -> Record:
    """Migrate to format 3, which added periodic and categorical inputs, and optional parts."""
    return _with_values(record, {"inputs/periodic": [], "inputs/categorical": []})


def _from_3(record: Record) -> Record:
    """Migrate to format 4, which added decisions. They belong to each member of the model."""

    def with_decisions(values: dict[str, Any], prefix: str) -> dict[str, Any]:
        return values | {
            "fit/silenced": bool(np.all(record.arrays[f"{prefix}global/nugget/data"] == 1e12)),
            "fit/held_out": "cross-validated" if values["fit/exact"] else "added",
            "fit/one_at_a_time": False,
            "fit/grouping/kind": "unknown",
            "fit/grouping/length": 0,
            "fit/grouping/ratio": 0.0,
            "fit/isolated_error": 0.0,
            "scores/n_groups": 0,
            "scores/n_deciding": 0.0,
        }

    members = record.attrs.get("members", [])
    prefixes = ["", *(f"members/{number + 1}/" for number in range(len(members)))]
    first, *others = map(with_decisions, [record.attrs["values"], *members], prefixes)
    empty = {"columns": np.empty(0, np.int64), "units": np.empty(0)}
    added = {f"{p}fit/grouping/{name}": array for p in prefixes for name, array in empty.items()}
    attrs = record.attrs | {"values": first} | ({"members": others} if others else {})
    return replace(record, attrs=attrs, arrays=ChainMap(added, record.arrays))  # type: ignore[arg-type]


def _from_4(record: Record) -> Record:
    """Migrate to format 5, which added soft powers, floors, column networks and `row_dims`."""
    added: dict[str, object] = {"inputs/powers": [], "outputs/powers": []}
    members = [values | added for values in record.attrs.get("members", [])]
    record = replace(record, attrs=record.attrs | ({"members": members} if members else {}))
    return _with_values(record, added)


def _from_5(record: Record) -> Record:
    """Migrate to format 6, all of whose additions are optional: bounds, laws and a state."""
    return record


def _from_6(record: Record) -> Record:
    """Migrate to format 7, all of whose additions are optional, such as the runs' outcomes."""
    return record


def _with_values(record: Record, added: dict[str, object]) -> Record:
    return replace(record, attrs={**record.attrs, "values": {**record.attrs["values"], **added}})


# The step from each earlier format to the next. Arrays are read on demand, so a step should overlay
# those that it changes, as with a ChainMap, and leave the rest unread.
STEPS: dict[int, Callable[[Record], Record]] = dict(
    enumerate((_from_1, _from_2, _from_3, _from_4, _from_5, _from_6), 1)
)


def migrated(record: Record) -> Record:
    if record.format_version > records.FORMAT_VERSION:
        raise InputError(
            f"This model has format version {record.format_version}, and this bigemu knows "
            f"versions up to {records.FORMAT_VERSION}. Upgrade bigemu."
        )
    for version in range(record.format_version, records.FORMAT_VERSION):
        record = replace(STEPS[version](record), format_version=version + 1)
    return record
