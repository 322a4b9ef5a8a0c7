"""Read the pickles of release 0.2.0, which name that release's classes and attributes.

Unpickling fills whichever class now has such a name with the old attributes. No method of those
objects is ever called. They are only read here, into a record of format 1, whose keys are those
attributes' names.
"""

import sys
from collections import ChainMap
from collections.abc import Mapping
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType
from typing import Any

import numpy as np

from bigemu.store import ledger
from bigemu.store.keys import KeyWriter
from bigemu.store.ledger import Ledger, LedgerEntry, ledger_arrays
from bigemu.store.records import Record

# The names in those pickles that the code no longer has, by module. The tests in tests/released
# fail if one is missing here.
_RETIRED = {
    "bigemu.emulator": ["_Access"],
    "bigemu.maths.assessment": ["Scores"],
    "bigemu.maths.calibration": ["Calibration", "Levels"],
    "bigemu.maths.coding": ["Coding"],
    "bigemu.maths.mixture": ["Member"],
    "bigemu.maths.moments": ["Moments"],
    "bigemu.maths.region": ["Region"],
    "bigemu.maths.reservoir": ["Keyed", "Reservoir"],
    "bigemu.maths.tally": ["Tally"],
    "bigemu.store.codec": ["_Reader", "_read_memory"],
    "bigemu.store.fitted": ["Memory"],
    "bigemu.store.ledger": ["Holding"],
}


class _Retired:
    """A stand-in for any retired class, which accepts any attributes."""

    def __new__(cls, *fields: Any) -> "_Retired":
        return super().__new__(cls)  # the only retired named tuple was a cache, and is not read


def provide_retired_names() -> None:
    """Make every retired name importable, in an empty module where its own has moved."""
    for path, names in _RETIRED.items():
        if path not in sys.modules and find_spec(path) is None:
            sys.modules[path] = ModuleType(path)
        for name in names:
            setattr(import_module(path), name, _Retired)
    vars(ledger)["Run"] = ledger.Segment  # a named tuple, so it needs the same fields


def record_of(fitted: Any, arguments: Mapping[str, Any]) -> Record:
    """Convert an unpickled `Fitted` of release 0.2.0 to a record of format 1."""
    out = KeyWriter({}, {})
    model = fitted.model
    mixture = fitted.model.mixture
    parts = {"fit": fitted, "model": model, "levels": model.calibration.levels}
    parts |= {name: getattr(fitted, name) for name in ("change", "scores", "tally", "placed")}
    parts |= {name: getattr(model, name) for name in ("coding", "region", "calibration")}
    parts |= {"tally/inputs": fitted.tally.inputs, "tally/outputs": fitted.tally.outputs}
    parts["region/metric"] = model.region.metric
    _put_networks(out, "global", mixture.networks)
    out.put_list("global/columns", mixture.columns)
    if (patches := mixture.patches) is not None:
        parts |= {"patches": patches, "router": patches.router}
        parts["router/metric"] = patches.router.metric
        _put_networks(out, "patches", patches.networks)
    unread: Any = {}
    if isinstance(state := fitted.stored_memory, partial):  # a loaded model left it in its store
        source = state.args[0]
        unread = source.arrays
        out.values.update({key: source.values[key] for key in ("held/limit", "held/by_side")})
    else:
        held = state.held
        parts |= {"held": held, "held/rows": held.rows}
        out.arrays["held/bounds"] = np.array([held.side_bound, held.id_bound], np.uint64)
        _put_all(out, "sums", state.factors)
    for path, part in parts.items():
        if part is not None:
            _put(out, path, part)
    entries = tuple(
        LedgerEntry(old.location, old.runs, old.stamps) for old in fitted.ledger.holdings
    )
    out.arrays.update(ledger_arrays(Ledger(fitted.ledger.sources, entries)))
    attrs = {"schema": fitted.schema.to_json(), "arguments": arguments, "values": out.values}
    return Record(attrs, ChainMap(out.arrays, unread), format_version=1)


def _put(out: KeyWriter, path: str, part: Any) -> None:
    """Store every attribute of `part` under `path`.

    Those that format 1 has no key for, such as caches, do no harm: they are never read.
    """
    for name, value in vars(part).items():
        (out.arrays if isinstance(value, np.ndarray) else out.values)[f"{path}/{name}"] = value


def _put_all(out: KeyWriter, path: str, parts: Any) -> None:
    for name, value in vars(parts[0]).items() if parts else ():
        cached = name.startswith("_") or name == "mode_variance"
        if isinstance(value, np.ndarray | int | float) and not cached:
            out.put_list(f"{path}/{name}", [vars(part)[name] for part in parts])


def _put_networks(out: KeyWriter, path: str, networks: Any) -> None:
    basis = networks[0].basis
    built_in = type(basis.kernel).__module__ == "bigemu.maths.kernels"
    out.values[f"{path}/kernel"] = basis.kernel.name if built_in else None
    out.values[f"{path}/prior"] = networks[0].prior
    _put(out, f"{path}/trend", basis.trend)
    _put_all(out, path, networks)
    _put_all(out, f"{path}/metric", [network.basis.metric for network in networks])
    out.put_list(f"{path}/centers", [network.basis.centers for network in networks])
