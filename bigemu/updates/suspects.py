"""Find the batch to blame when an update is turned down, in one pass over the new rows."""

from dataclasses import dataclass
from functools import partial
from operator import add

import numpy as np

from bigemu.data.blocks import Block, Rows, Span
from bigemu.data.dataset import Dataset
from bigemu.errors import InputError
from bigemu.maths.model import Model
from bigemu.maths.physics.bounds import Bounds
from bigemu.runtime.passes import Runner
from bigemu.runtime.waves import Pass
from bigemu.store.fitted import Fitted
from bigemu.training.ledger.ranges import Range, merged
from bigemu.training.ledger.segments import spans_of, states_of
from bigemu.training.physics.broken_bounds import BoundsBrokenError
from bigemu.training.row_encoder import RowEncoder, hashes
from bigemu.updates import drift

# Suspect rows belong to one batch if no more than this many sound rows lie between them.
_GAP = 64
# Suspect rows are joined into at most this many batches, or one for each part. More exclude fewer
# sound rows, and make a longer list to exclude.
_MOST_BATCHES = 100
# A span of rows is suspect if its squared errors average this many times the predicted variance.
_SURPRISING = 3
# A batch under this share of the largest is not named, and is left for the next update to find.
_MINOR = 0.01


def locate(fitted: Fitted, data: Dataset, found: drift.Drift) -> dict[int, list[Range]]:
    """Return the ranges of `data` that hold the suspect rows, by part, if any stands out."""
    encoder = RowEncoder.of(fitted)
    judge = _SuspectFinder(drift.calibrated(fitted), drift.usual_error(fitted), encoder, found)
    suspects = _batches(Runner().reduce(data, Pass("find the batch", judge, add, 2e-5)))
    read = _by_part(list(data.spans()), 0)
    least = _MINOR * max((b - a for ranges in suspects.values() for a, b in ranges), default=0)
    batches = {
        part: [_snapped(one, read[part]) for one in ranges if one[1] - one[0] >= least]
        for part, ranges in suspects.items()
    }
    return {part: ranges for part, ranges in batches.items() if ranges}


def unusable(
    fitted: Fitted, data: Dataset, drop_missing: bool, error: InputError
) -> dict[int, list[Range]]:
    """Return the ranges that hold rows which no fit would accept, by part, given its `error`.

    The result is empty if the data cannot even be read.
    """
    allowed = error.allowed if isinstance(error, BoundsBrokenError) else None
    job = Pass(
        "find the batch", partial(_unusable, RowEncoder.of(fitted), drop_missing, allowed), add
    )
    try:
        return _batches(Runner().reduce(data, job))
    except InputError:
        return {}


def _unusable(
    encoder: RowEncoder, drop_missing: bool, allowed: Bounds | None, rows: Rows, block: Block
) -> list[Span]:
    coding = encoder.coding
    weights = np.ones(len(rows)) if rows.weights is None else rows.weights
    values = np.c_[rows.X, rows.Y[:, coding.live]]
    refused = encoder.transform.refused(rows.X).any(axis=1)
    readout = encoder.readout
    refused |= readout.transform.refused(readout.levels(rows.X, rows.Y))[:, coding.live].any(axis=1)
    if allowed is not None:
        refused |= allowed.are_broken_by(np.c_[rows.X, np.where(coding.live, rows.Y, np.nan)]).any(
            axis=1
        )
    finite = np.isfinite(values).all(axis=1)
    counted = (weights != 0) & (states_of(rows) >= 0)
    finite &= np.isfinite(weights)
    bad = (weights < 0) | (counted & finite & refused)
    bad |= counted & ~finite & (not drop_missing)
    return [one for span, own in spans_of(block) for one in _stretches(span, bad[own])]


@dataclass(frozen=True)
class _SuspectFinder:
    """The per-block function that lists the spans of rows which disagree with the model.

    Gross drift shows row by row. Anything subtler shows only in the average over a span.
    """

    model: Model
    usual: np.ndarray
    encoder: RowEncoder
    found: drift.Drift

    def __call__(self, rows: Rows, block: Block) -> list[Span]:
        usable = self.encoder.usable(rows, self.model.coding.live)
        hashed_rows = self.encoder.hashed_rows(rows, hashes(rows), usable)
        if not len(hashed_rows):
            return []
        scored = drift.score(self.model, self.usual, hashed_rows)
        if not (self.found.gross or self.found.surprise):
            surprise = np.zeros((len(rows), scored.squared.shape[1]))
            surprise[usable] = scored.squared / scored.variance - _SURPRISING
            return [span for span, own in spans_of(block) if surprise[own].sum(axis=0).max() > 0]
        suspect = np.zeros(len(rows), bool)
        suspect[usable] = (scored.excess > 1).any(axis=1)
        suspect[usable] |= scored.outside & self.found.inputs_at_fault
        return [one for span, own in spans_of(block) for one in _stretches(span, suspect[own])]


def _stretches(span: Span, suspect: np.ndarray) -> list[Span]:
    edges = np.flatnonzero(np.diff(suspect, prepend=False, append=False)) + span.start
    return [Span(span.part, *one) for one in merged(edges.reshape(-1, 2).tolist(), _GAP)]


def _batches(spans: list[Span]) -> dict[int, list[Range]]:
    """Join scattered spans, with the sound rows between them, until they are few enough to list."""
    gap = _GAP
    found = _by_part(spans, _GAP)
    while sum(map(len, found.values())) > max(_MOST_BATCHES, len(found)):
        gap *= 2
        found = {part: merged(ranges, gap) for part, ranges in found.items()}
    return found


def _by_part(spans: list[Span], gap: int) -> dict[int, list[Range]]:
    found: dict[int, list[Range]] = {}
    for part, start, stop in spans:
        found.setdefault(part, []).append((start, stop))
    return {part: merged(ranges, gap) for part, ranges in found.items()}


def _snapped(one: Range, read: list[Range]) -> Range:
    """Extend a suspect range to the ends of the range that was read, where those are near.

    A few rows at either end of a bad batch will look sound by chance.
    """
    slack = min(_GAP, (one[1] - one[0]) // 10)
    start = next((a for a, _ in read if 0 <= one[0] - a <= slack), one[0])
    return start, next((b for _, b in read if 0 <= b - one[1] <= slack), one[1])
