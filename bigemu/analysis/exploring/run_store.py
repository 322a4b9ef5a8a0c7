"""The Zarr store of an exploration's runs, and the batch in progress beside it.

A batch's inputs are written before any of them is run, and each task's results as they arrive. The
whole batch is then appended to the store, and counts once `committed_rows` says so.
"""

import io
import uuid
import zipfile
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import zarr

from bigemu.data import storage
from bigemu.data.locations import Location
from bigemu.data.readers.arrays.zarr_store import OWN
from bigemu.data.schema import Quantity, Schema
from bigemu.data.spelling import listing
from bigemu.data.writers import target as targets
from bigemu.data.writers.stores import create_array
from bigemu.errors import InputError
from bigemu.runtime.simulations.results import Results
from bigemu.store import files
from bigemu.store.lock import Lock

_KIND = "explored runs"
# The most rows and values in a chunk. Larger chunks are fewer, and an append rewrites the last.
_CHUNK_ROWS, _CHUNK_VALUES = 2**16, 2**20
_DESIGN, _RUNNING = "design.npz", "running"
_MOST_REASONS = 20  # that are counted for a summary


@dataclass
class RunBatch:
    """Runs that are appended to the store together, with the results that have arrived."""

    first: int  # the number of its first run in the store
    X: np.ndarray
    is_even: bool  # whether the runs are drawn evenly over the box, and not chosen
    pieces: dict[int, Results] = field(default_factory=dict)  # by the number of their first run

    def unfinished(self) -> Iterator[range]:
        """Yield the stretches of runs that have no result yet."""
        at = self.first
        for start in sorted(self.pieces):
            yield range(at, start)
            at = start + len(self.pieces[start])
        yield range(at, self.first + len(self.X))

    def at_most(self, count: int) -> "RunBatch":
        """Return the batch cut down to `count` runs, but without losing any result."""
        ends = (start + len(piece) - self.first for start, piece in self.pieces.items())
        return replace(self, X=self.X[: max([count, *ends])])

    @property
    def n_finished(self) -> int:
        return sum(map(len, list(self.pieces.values())))

    def results(self, n_outputs: int) -> Results:
        return Results.joined([self.pieces[start] for start in sorted(self.pieces)], n_outputs)


class RunStore:
    """The arrays X, y, `failure` (the reason, or "") and `is_even`, each with a row for a run."""

    def __init__(self, location: Location, schema: Schema, lock: Lock) -> None:
        """Open or create the store. `schema` has the inputs, and any names for the outputs."""
        self.location = location
        self._schema = schema
        self._lock = lock
        self._pending = _pending_beside(location)
        own = location.zarr_store(read_only=False)
        if not storage.exists(location.child("zarr.json")):
            attrs = {OWN: {"kind": _KIND}, "committed_rows": 0, "id": uuid.uuid4().hex}
            zarr.create_group(own, zarr_format=3, attributes=attrs)
        self._group = zarr.open_group(own, mode="r+", use_consolidated=False)
        self._check_names()

    @staticmethod
    @contextmanager
    def open(location: Location, schema: Schema) -> Iterator["RunStore"]:
        """Yield the store, with the lock that keeps any second exploration out of it."""
        if targets.format_of(location) != "zarr":
            raise InputError(f"The runs are kept in Zarr. Rename {location.display} to *.zarr.")
        targets.check(location, _KIND, ())
        pending = _pending_beside(location)
        remedy = "Check that there is room. The same call resumes."
        try:
            with files.explained(f"write {location.display}", remedy), Lock(pending) as lock:
                yield RunStore(location, schema, lock)
        finally:
            files.remove_if_empty(pending)

    @property
    def n_runs(self) -> int:
        return int(self._attribute("committed_rows", 0))

    @property
    def n_with_values(self) -> int:
        return int(self._attribute("runs_with_values", 0))

    @property
    def has_chosen_runs(self) -> bool:
        return bool(self._attribute("has_chosen_runs", False))

    @property
    def reasons(self) -> Counter[str]:
        """The commonest reasons for failures, with the least number of runs that each has."""
        return Counter(dict(self._attribute("reasons", [])))

    @property
    def check(self) -> dict[str, Any]:
        """The latest measurement on fresh runs, as `record_check` was given it."""
        return self._attribute("check", {})

    def record_check(self, facts: dict[str, Any]) -> None:
        self._group.update_attributes({"check": facts})

    def begin(self, X: np.ndarray, is_even: bool) -> RunBatch:
        self._clear_pending()
        self._save(_DESIGN, X=X, is_even=is_even, first=self.n_runs, id=self._attribute("id", ""))
        return RunBatch(self.n_runs, X, is_even)

    def keep(self, batch: RunBatch, first: int, results: Results) -> None:
        """Save the results of one task. Any thread may call this."""
        values = {} if results.values is None else {"values": results.values}
        reasons, codes = np.unique(results.reasons, return_inverse=True)
        self._save(f"{first}.npz", **values, reasons=reasons.astype(str), codes=codes)
        batch.pieces[first] = results

    def interrupted(self) -> RunBatch | None:
        """Return the batch that an earlier call began and did not commit, if there is one."""
        design = self._load(_DESIGN)
        if not design or (design["first"], design["id"]) != (
            self.n_runs,
            self._attribute("id", ""),
        ):
            self._clear_pending()
            return None
        batch = RunBatch(self.n_runs, design["X"], bool(design["is_even"]))
        for name in storage.names_in(self._pending):
            if name.removesuffix(".npz").isdigit() and (piece := self._load(name)):
                reasons = piece["reasons"].astype(object)[piece["codes"]]
                batch.pieces[int(name.removesuffix(".npz"))] = Results(piece.get("values"), reasons)
        # Results that were refused for their number of outputs, and still would be, are made again.
        counts = {piece.n_outputs for piece in batch.pieces.values()} - {0}
        is_refused = counts and self._n_outputs and self._n_outputs not in counts
        return self.begin(batch.X, batch.is_even) if is_refused else batch

    @contextmanager
    def running(self) -> Iterator[bool]:
        """Mark that runs are in progress, and yield whether the last such process was killed."""
        marker = self._pending.child(_RUNNING)
        was_killed = storage.exists(marker)
        files.write_json(marker, None)
        try:
            yield was_killed
        finally:
            storage.remove(marker)

    def commit(self, batch: RunBatch) -> Results:
        """Append a finished batch, and return its results."""
        self._lock.confirm()
        attrs: dict[str, Any] = {"inputs": list(self._schema.input_names)}
        results = batch.results(self._n_outputs)
        columns = {"X": batch.X, "failure": results.reasons}
        if self.n_with_values:
            columns["y"] = results.shaped(self._array("y").shape[1:])
        elif results.values is not None:
            schema = self._with_outputs(results.values.shape[1:])
            attrs[OWN] = {"kind": _KIND, "schema": schema.to_json()}
            attrs["outputs"] = [quantity.name for quantity in schema.outputs]
            columns["y"] = results.values
        for name, values in (columns | {"is_even": np.full(len(batch.X), batch.is_even)}).items():
            self._append(name, values)
        reasons = self.reasons + Counter(filter(None, results.reasons.tolist()))
        has_value = np.isfinite(columns.get("y", np.nan * batch.X)).reshape(len(batch.X), -1)
        attrs["runs_with_values"] = self.n_with_values + int(has_value.any(axis=1).sum())
        attrs["reasons"] = [list(pair) for pair in reasons.most_common(_MOST_REASONS)]
        attrs["has_chosen_runs"] = self.has_chosen_runs or not batch.is_even
        files.flush_tree(self.location)
        self._group.update_attributes(attrs | {"committed_rows": self.n_runs + len(batch.X)})
        self._clear_pending()
        return results

    def discard(self) -> None:
        """Remove a store in which no run has given a value."""
        assert not self.n_with_values
        self._clear_pending()
        storage.remove(self.location)

    @property
    def _n_outputs(self) -> int:
        """The number of outputs that a run must give, or zero if that is still open."""
        if self.n_with_values:
            return int(np.prod(self._array("y").shape[1:]))
        return len(self._schema.output_names)

    def _append(self, name: str, values: np.ndarray) -> None:
        """Write rows after the committed ones, over whatever a killed process left there."""
        start = self.n_runs
        cells = values.shape[1:]
        is_new = not (self.n_with_values if name == "y" else start)
        if is_new:
            storage.remove(self.location.child(name))
            rows = max(1, min(_CHUNK_ROWS, _CHUNK_VALUES // values[:1].size))
            dims = ("row", "input" if name == "X" else "output")[: values.ndim]
            dtype = str if values.dtype == object else values.dtype
            create_array(self._group, name, dims, (start, *cells), (rows, *cells), dtype=dtype)
        array = self._array(name)
        array.resize((start + len(values), *cells))
        if is_new and start:  # every earlier run failed
            array[:start] = np.nan
        array[start:] = values

    def _array(self, name: str) -> Any:
        array: Any = self._group[name]
        return array.with_config({"write_empty_chunks": True})

    def _attribute(self, name: str, default: Any) -> Any:
        return self._group.attrs.get(name, default)

    def _with_outputs(self, cells: Sequence[int]) -> Schema:
        name = "output" if "y" in self._schema.input_names else "y"
        outputs = self._schema.outputs or (Quantity(name, tuple(cells)),)
        if (k := int(np.prod(cells))) != sum(quantity.size for quantity in outputs):
            names = listing(quantity.name for quantity in outputs)
            raise InputError(
                f"The simulator gives {k} outputs, and they are named {names}. Name each one, and "
                "the same call goes on from these runs."
            )
        return self._schema.with_outputs(outputs, flat=not cells)

    def _check_names(self) -> None:
        names = self._schema.input_names
        if (stored := tuple(self._attribute("inputs", names))) != names:
            raise InputError(
                f"{self.location.display} holds runs of the inputs {listing(stored)}, and `bounds` "
                f"has {listing(names)}. Give the same inputs in the same order, or another path."
            )
        names = tuple(quantity.name for quantity in self._schema.outputs)
        if names and (stored := tuple(self._attribute("outputs", names))) != names:
            raise InputError(
                f"{self.location.display} holds the outputs {listing(stored)}, not "
                f"{listing(names)}. Give the same outputs in the same order, or another path."
            )

    def _save(self, name: str, **arrays: Any) -> None:
        with files.replacing(self._pending.child(name), durable=name == _DESIGN) as file:
            np.savez(file, **arrays)

    def _load(self, name: str) -> dict[str, np.ndarray]:
        """Return a file's arrays, or none if it is missing or a power cut has damaged it."""
        source = self._pending.child(name)
        with suppress(FileNotFoundError, EOFError, ValueError, zipfile.BadZipFile):
            return dict(np.load(io.BytesIO(source.fs.cat_file(source.path)), allow_pickle=False))
        return {}

    def _clear_pending(self) -> None:
        for name in sorted(storage.names_in(self._pending), key=_DESIGN.__ne__):
            if name.endswith(".npz") or files.is_partial(name):
                storage.remove(self._pending.child(name))


def _pending_beside(location: Location) -> Location:
    return Location.parse(f"{location.url.rstrip('/')}.pending", location.storage_options)
