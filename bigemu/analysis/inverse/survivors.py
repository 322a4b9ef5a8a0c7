"""The candidates that history matching does not rule out.

If they are few, the screening pass returns them. If they are many, it returns only their counts,
and they are computed again from the candidates when they are needed.
"""

import uuid
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask
import numpy as np

from bigemu.analysis.inverse.observations import Observations
from bigemu.data import storage
from bigemu.data.blocks import Block, Part, Reader, Rows
from bigemu.data.dataset import Dataset
from bigemu.data.descriptions import describe
from bigemu.data.locations import Location
from bigemu.data.schema import Quantity, Schema
from bigemu.data.writers import target as targets
from bigemu.data.writers.tables import csv_line
from bigemu.errors import BigemuError, OverwriteError, RunError
from bigemu.maths.rows.moments import Moments
from bigemu.maths.uncertainty.failures import LIKELY
from bigemu.runtime.outputs import convert
from bigemu.runtime.passes import Runner
from bigemu.store.files import explained
from bigemu.store.members import Members

_COLUMN = "implausibility"


class Screener:
    """Computes the implausibility of candidates, and keeps those within the threshold.

    It is not a dataclass, because Dask would search a dataclass, model and all, for collections.
    """

    def __init__(self, observations: Observations, threshold: float, members: Members) -> None:
        self.observations = observations
        self.threshold = threshold
        self.names, self._starts = observations.groups(members.schema)
        self.failures = members.failures

    def score(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """Return the usable rows, and how many rows each group of observations rules out.

        Each row is "scored": its implausibility is appended as a last column.
        """
        each = self.observations.implausibility(rows.X, self._starts)
        scored = np.column_stack([rows.X, each.max(axis=1)])
        return scored[~np.isnan(scored[:, -1])], (each > self.threshold).sum(axis=0)

    def keep(self, scored: np.ndarray) -> np.ndarray:
        return scored[scored[:, -1] <= self.threshold]


@dataclass(frozen=True)
class Screened:
    """The result of screening some blocks of candidates. `joined` combines two such results."""

    judged: int  # the number of candidates that could be scored
    unwritten: int  # the number of rows that were skipped as never written to their store
    doubtful: int  # the number of rows whose fill values were taken for data
    outside: int  # the number of kept rows that lie outside the training region
    failing: int  # the number of kept rows at which a run is likely to fail
    kept: Moments  # the count and the ranges of the kept rows
    counts: np.ndarray  # the number of rows kept in each block
    ruled_out: np.ndarray  # the number of rows that each group of observations rules out
    best: np.ndarray  # the least implausible candidate, as a scored row
    rows: np.ndarray | None  # the kept rows, scored; None if they are too many to return

    @staticmethod
    def of(judge: Screener, rows: Rows, _: Block) -> "Screened":
        scored, ruled_out = judge.score(rows)
        kept = judge.keep(scored)
        best = scored[scored[:, -1].argmin()] if len(scored) else np.full(kept.shape[1], np.inf)
        return Screened(
            judged=len(scored),
            unwritten=0 if rows.unwritten is None else int(rows.unwritten.sum()),
            doubtful=0 if rows.doubtful is None else int(rows.doubtful.sum()),
            outside=int(judge.observations.model.is_outside(kept[:, :-1])[0].sum()),
            failing=int(np.sum(judge.failures.risk(kept[:, :-1]) > LIKELY)),
            kept=Moments.of(kept),
            counts=np.array([len(kept)]),
            ruled_out=ruled_out,
            best=best.copy(),
            rows=kept,
        )

    def joined(self, other: "Screened", most_carried: int) -> "Screened":
        a = self.rows
        b = other.rows
        return Screened(
            judged=self.judged + other.judged,
            unwritten=self.unwritten + other.unwritten,
            doubtful=self.doubtful + other.doubtful,
            outside=self.outside + other.outside,
            failing=self.failing + other.failing,
            kept=self.kept + other.kept,
            counts=np.r_[self.counts, other.counts],
            ruled_out=self.ruled_out + other.ruled_out,
            best=self.best if self.best[-1] <= other.best[-1] else other.best,
            rows=None if a is None or b is None or a.size + b.size > most_carried else np.r_[a, b],
        )


@dataclass(frozen=True)
class Survivors:
    """The kept candidates, with what is needed to compute them again, read them or save them."""

    schema: Schema  # the model's
    candidates: Dataset
    judge: Screener
    screened: Screened

    def gather(self) -> np.ndarray:
        if self.screened.rows is not None:
            return self.screened.rows
        rows = _Kept(self).read(0, self.screened.kept.count)
        return np.column_stack([rows.X, rows.Y])

    @property
    def data(self) -> Dataset:
        return Dataset(self.schema.with_outputs([Quantity(_COLUMN)], flat=True), (_Kept(self),))

    def save(self, path: Any, storage_options: dict[str, Any] | None) -> None:
        target = Location.parse(path, storage_options)
        if target.display in [part.location for part in self.candidates.parts]:
            raise OverwriteError(f"{target.display} holds the candidates. Choose another path.")
        check_target(path, self.schema, storage_options)
        with (
            explained(f"write {target.display}", "Check that there is room."),
            targets.staging(target) as folder,
        ):
            whole = folder.child(f"points.{targets.format_of(target)}")
            convert(self.data, whole.url, runner=Runner(), storage_options=storage_options)
            check_target(path, self.schema, storage_options)
            targets.publish(whole, target)


def check_target(path: Any, schema: Schema, storage_options: dict[str, Any] | None) -> None:
    """Raise unless `path` is free or holds an earlier match's points, which may be replaced."""
    target = Location.parse(path, storage_options)
    if targets.format_of(target) != "csv" and storage.exists(target):
        with suppress(BigemuError):
            variables = describe(path, storage_options)["variables"]
            if [v["name"] for v in variables][-1:] == [_COLUMN]:
                return
    targets.check(target, "history match", (), [csv_line([*schema.input_names, _COLUMN])])


class _Kept(Part):
    """The kept candidates as a data source, with the implausibility as its one output."""

    location = None

    def __init__(self, survivors: Survivors) -> None:
        self.n_rows = survivors.screened.kept.count
        self._of = survivors
        self._starts = np.r_[0, np.cumsum(survivors.screened.counts)]
        self._blocks = list(survivors.candidates.blocks())
        self._token = uuid.uuid4().hex
        self._judge = dask.delayed(survivors.judge, name=f"model-{self._token}", traverse=False)

    def cuts(self, target_rows: int) -> Iterator[tuple[int, int]]:
        return ((i, min(i + target_rows, self.n_rows)) for i in range(0, self.n_rows, target_rows))

    def read(self, start: int, stop: int) -> Rows:
        (reader,) = dask.compute(self.reader(start, stop), traverse=False)
        return reader()

    def reader(self, start: int, stop: int) -> Any:
        rows = self._of.screened.rows
        starts = self._starts
        if rows is not None or start == stop:
            none = np.empty((0, len(self._of.screened.best)))
            return partial(_as_rows, none if rows is None else rows[start:stop])
        blocks = np.flatnonzero((starts[:-1] < stop) & (starts[1:] > start) & (np.diff(starts) > 0))
        wanted = slice(start - starts[blocks[0]], stop - starts[blocks[0]])
        return dask.delayed(_cut, name="kept-points")(wanted, [self._again(int(i)) for i in blocks])

    def _again(self, index: int) -> Any:
        parts = self._of.candidates.parts
        count = int(self._of.screened.counts[index])
        readers = [parts[s.part].reader(s.start, s.stop) for s in self._blocks[index]]
        key = (f"match-again-{self._token}", index)
        return dask.delayed(_sift_again)(self._judge, count, *readers, dask_key_name=key)


def _sift_again(judge: Screener, count: int, *readers: Reader) -> np.ndarray:
    kept = judge.keep(judge.score(Rows.concatenate([read() for read in readers]))[0])
    if len(kept) != count:
        raise RunError("The candidates have changed since they were matched. Match them again.")
    return kept


def _cut(wanted: slice, pieces: Sequence[np.ndarray]) -> Reader:
    return partial(_as_rows, np.concatenate(pieces)[wanted])


def _as_rows(scored: np.ndarray) -> Rows:
    return Rows(scored[:, :-1], scored[:, -1:])
