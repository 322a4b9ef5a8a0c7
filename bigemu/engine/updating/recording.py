"""Note which rows a job reads, at the cost of no further pass."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from bigemu.data.blocks import Block, Rows, Span
from bigemu.data.dataset import Dataset
from bigemu.engine.cleaning import hashes
from bigemu.engine.passes import Pass, Runner
from bigemu.engine.survey import Survey
from bigemu.engine.updating.ranges import Range, clipped, merged
from bigemu.store.ledger import ABSORBED, INCOMPLETE, Run

if TYPE_CHECKING:
    from bigemu.engine.checkpoint import Checkpoint

T = TypeVar("T")
_STRETCHES = 8  # of incomplete rows noted in a span; the ledger must not grow with the rows


class Recorder(Runner):
    """A runner whose first pass, which must be a survey, also lists the runs of rows it finds.

    A row with NaN may be one that a writer has yet to finish. Stretches of them become runs of
    their own, and stay NaN for the later passes, so that the next update takes them for new.
    """

    def __init__(self, checkpoint: "Checkpoint | None" = None) -> None:
        super().__init__(checkpoint)
        self.runs: dict[int, list[Run]] = {}
        self._surveyed = False
        self._incomplete: dict[int, list[Range]] = {}

    def reduce(self, data: Dataset, job: Pass[T]) -> T:
        if self._surveyed:
            if self._incomplete:
                job = replace(job, per_block=partial(_masked, self._incomplete, job.per_block))
            return super().reduce(data, job)
        first: Pass[Any] = job
        listing = replace(
            first, per_block=partial(_listed, job.per_block), combine=partial(_joined, job.combine)
        )
        survey, table = super().reduce(data, listing)
        self._surveyed, self.runs = True, by_part(table)
        pending = {i: merged(r for r in runs if r.state) for i, runs in self.runs.items()}
        self._incomplete = {index: ranges for index, ranges in pending.items() if ranges}
        return survey


def spans_of(block: Block) -> Iterator[tuple[Span, slice]]:
    """Each span, and where its rows are among the block's."""
    offset = 0
    for span in block:
        yield span, slice(offset, offset := offset + span.stop - span.start)


def runs_between(
    span: Span, edges: np.ndarray, content: np.ndarray, states: np.ndarray
) -> np.ndarray:
    """Rows of (part, start, stop, content, state), cut at `edges` and wherever the state changes.

    The edges count from the span's start. A negative state marks an unwritten row.
    """
    starts = np.union1d(np.r_[0, edges], np.flatnonzero(np.diff(states)) + 1).astype(np.int64)
    starts = starts[(starts >= 0) & (starts < len(content))]
    table = np.empty((len(starts), 5), np.uint64)
    table[:, 0], table[:, 4] = span.part, np.maximum(states[starts], 0)
    table[:, 1], table[:, 2] = span.start + starts, np.r_[span.start + starts[1:], span.stop]
    table[:, 3] = np.add.reduceat(content, starts)
    return table[states[starts] >= 0]


def states_of(rows: Rows) -> np.ndarray:
    states = np.full(len(rows), ABSORBED, np.int8)
    if rows.unwritten is not None:
        states[rows.unwritten] = -1
    return states


def by_part(table: np.ndarray) -> dict[int, list[Run]]:
    runs = defaultdict(list)
    for part, *run in table.tolist():
        runs[part].append(Run(*run))
    return dict(runs)


def _listed(survey_block: Callable, rows: Rows, block: Block) -> tuple[Survey, np.ndarray]:
    survey: Survey = survey_block(rows, block)
    if survey.live.any() and not survey.tally.dropped:
        return survey, np.pad(survey.runs, ((0, 0), (0, 1)), constant_values=ABSORBED)
    columns = [rows.X, rows.Y[:, survey.live] if survey.live.any() else rows.Y]
    columns += [] if rows.weights is None else [rows.weights[:, None]]
    states, content = states_of(rows), hashes(rows).content
    flawed = ~np.all([np.isfinite(c).all(axis=1) for c in columns], axis=0) & (states >= 0)
    tables = []
    for span, own in spans_of(block):
        for start, stop in _stretches(flawed[own], states[own] < 0):
            states[own][start:stop] = INCOMPLETE
        tables.append(runs_between(span, np.zeros(0), content[own], states[own]))
    return survey, np.concatenate(tables)


def _stretches(flawed: np.ndarray, unwritten: np.ndarray) -> np.ndarray:
    """Those likeliest to be filled in: the ones at which the written rows end, then the longest."""
    found = np.flatnonzero(np.diff(flawed, prepend=False, append=False)).reshape(-1, 2)
    at_an_end = np.r_[unwritten, True][found[:, 1]]
    return found[np.lexsort((found[:, 1] - found[:, 0], at_an_end))[-_STRETCHES:]]


def _joined(combine: Callable, left: tuple, right: tuple) -> tuple[Survey, np.ndarray]:
    return combine(left[0], right[0]), np.concatenate([left[1], right[1]])


def _masked(
    incomplete: Mapping[int, list[Range]], per_block: Callable[..., T], rows: Rows, block: Block
) -> T:
    hidden = np.zeros(len(rows), bool)
    for span, own in spans_of(block):
        for start, stop in clipped(span[1:], incomplete.get(span.part, ())):
            hidden[own][start - span.start : stop - span.start] = True
    if hidden.any():
        rows = replace(rows, X=np.where(hidden[:, None], np.nan, rows.X))
    return per_block(rows, block)
