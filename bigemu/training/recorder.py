"""Record which rows a job reads, for the model's ledger, without an extra pass."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from bigemu.data.blocks import Block, Rows
from bigemu.data.dataset import Dataset
from bigemu.runtime.passes import Runner, SavedStages
from bigemu.runtime.waves import PartitionedPass, Pass
from bigemu.store.ledger import INCOMPLETE, Segment
from bigemu.training.ledger.ranges import Range, clipped, merged
from bigemu.training.ledger.segments import joined, segments_in, spans_of, states_of
from bigemu.training.row_encoder import hashes
from bigemu.training.survey import Survey

T = TypeVar("T")
# The most stretches of incomplete rows that are recorded in one span, and in all the data. More let
# an update pick up more rows that were finished late, and lengthen the ledger.
_STRETCHES, _ALL_STRETCHES = 8, 2**16


class LedgerRecorder(Runner):
    """A runner that also lists the segments of rows found by its first pass, a survey.

    A row with NaN may be one that a writer has yet to finish. Stretches of such rows become
    segments of their own, and are masked with NaN in the later passes, so that the next update
    treats them as new once they are filled in.
    """

    def __init__(self, checkpoint: SavedStages | None = None) -> None:
        super().__init__(checkpoint)
        self.segments: dict[int, list[Segment]] = {}
        self._surveyed = False
        self._incomplete: dict[int, list[Range]] = {}

    def reduce(self, data: Dataset, job: Pass[T]) -> T:
        if self._surveyed:
            return super().reduce(data, self._masking(job))
        first: Pass[Any] = job
        most = min(_STRETCHES, _ALL_STRETCHES * data.block_rows // max(1, data.n_rows))
        per_block = partial(_listed, job.per_block, most)
        combine = partial(_joined, job.combine, _edges(data))
        listing = replace(first, per_block=per_block, combine=combine)
        survey, table = super().reduce(data, listing)
        self._surveyed = True
        self.segments = by_part(table)
        pending = {
            i: merged(segment for segment in segments if segment.state)
            for i, segments in self.segments.items()
        }
        self._incomplete = {index: ranges for index, ranges in pending.items() if ranges}
        return survey

    def run_partitioned(self, data: Dataset, partitioned: PartitionedPass) -> list[Any]:
        return super().run_partitioned(
            data, replace(partitioned, collect=self._masking(partitioned.collect))
        )

    def _masking(self, job: Pass[T]) -> Pass[T]:
        """Return `job`, changed to see NaN in the rows that the survey found incomplete."""
        if not self._incomplete:
            return job
        return replace(job, per_block=partial(_masked, self._incomplete, job.per_block))


def by_part(table: np.ndarray) -> dict[int, list[Segment]]:
    """Turn a table of (part, start, stop, content, state) into segments by part index."""
    segments = defaultdict(list)
    for part, *segment in table.tolist():
        segments[part].append(Segment(*segment))
    return dict(segments)


def _listed(
    survey_block: Callable, most: int, rows: Rows, block: Block
) -> tuple[Survey, np.ndarray]:
    """Survey a block, and list its segments with stretches of incomplete rows marked as such."""
    survey: Survey = survey_block(rows, block)
    if survey.live.any() and not survey.tally.dropped:
        return survey, survey.segments
    columns = [rows.X, rows.Y[:, survey.live] if survey.live.any() else rows.Y]
    columns += [] if rows.weights is None else [rows.weights[:, None]]
    states = states_of(rows)
    content = hashes(rows).content
    flawed = ~np.all([np.isfinite(c).all(axis=1) for c in columns], axis=0) & (states >= 0)
    for _, own in spans_of(block):
        for start, stop in _stretches(flawed[own], states[own] < 0, most):
            states[own][start:stop] = INCOMPLETE
    return survey, segments_in(block, content, states)


def _stretches(flawed: np.ndarray, unwritten: np.ndarray, most: int) -> np.ndarray:
    """Return (start, stop) for the stretches of flawed rows that are likeliest to be filled in.

    Those at which the written rows end come first, and then the longest. The limit is `most`,
    except that one of the first kind is always allowed.
    """
    found = np.flatnonzero(np.diff(flawed, prepend=False, append=False)).reshape(-1, 2)
    at_an_end = np.r_[unwritten, True][found[:, 1]]
    order = np.lexsort((found[:, 1] - found[:, 0], at_an_end))[::-1]
    return found[order[: max(most, int(at_an_end.any()))]]


def _edges(data: Dataset) -> dict[int, np.ndarray]:
    """Return the first row of each range that is read, by part.

    No segment may cross one of these edges, because each range has its own stamp.
    """
    starts = defaultdict(list)
    for span in data.only or data.spans():
        starts[span.part].append(span.start)
    return {index: np.array(own, np.uint64) for index, own in starts.items()}


def _joined(
    combine: Callable, edges: Mapping[int, np.ndarray], left: tuple, right: tuple
) -> tuple[Survey, np.ndarray]:
    """Combine two results of `_listed`, merging the segments that touch."""
    survey = combine(left[0], right[0])
    table = np.concatenate([left[1], right[1]])
    return replace(survey, segments=joined(survey.segments, edges)), joined(table, edges)


def _masked(
    incomplete: Mapping[int, list[Range]], per_block: Callable[..., T], rows: Rows, block: Block
) -> T:
    """Call `per_block` with the inputs of the incomplete rows set to NaN."""
    hidden = np.zeros(len(rows), bool)
    for span, own in spans_of(block):
        for start, stop in clipped(span[1:], incomplete.get(span.part, ())):
            hidden[own][start - span.start : stop - span.start] = True
    if hidden.any():
        rows = replace(rows, X=np.where(hidden[:, None], np.nan, rows.X))
    return per_block(rows, block)
