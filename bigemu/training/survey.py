"""The survey: a first pass that counts the rows, takes their moments and samples them.

It also finds the bad rows and the failed runs, and chooses the held-out set. All its sets of rows
are bounded in size.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bigemu.data.blocks import Block, Rows, Span
from bigemu.data.dataset import Dataset
from bigemu.maths.rows.moments import Moments
from bigemu.maths.rows.outcomes import Outcomes
from bigemu.maths.rows.reservoir import Reservoir
from bigemu.maths.rows.tally import Tally
from bigemu.runtime.passes import Runner
from bigemu.runtime.waves import Pass
from bigemu.training.ledger.segments import segments_in, states_of
from bigemu.training.plan import SamplingRules
from bigemu.training.row_encoder import RowEncoder, hashes

# The most rows and values that are kept in stored order. More show the starts of longer runs.
_HEAD_ROWS, _HEAD_VALUES = 2**13, 2**18


@dataclass(frozen=True)
class Survey:
    """What the survey found in some rows. Adding two surveys gives the survey of both."""

    live: np.ndarray  # (k,) the outputs that a usable row must have
    tally: Tally
    sample: Reservoir
    held: Reservoir
    outcomes: Outcomes
    segments: np.ndarray  # of the written rows, as `segments_in` gives them
    fingerprint: int  # the sum of the usable rows' ids, by which later passes know them
    head: np.ndarray  # the coordinates of the first usable rows, in their stored order
    has_groups: bool  # whether the rows were read with labels of their groups
    # The squared error that the principal components leave, summed over rows, for each live output.
    left_out: np.ndarray | float = 0.0
    law_residuals: np.ndarray | float = 0.0  # the largest, for each law that the encoder knows
    n_following: int = 0  # the rows whose state is the next state of the row before

    def __add__(self, other: "Survey") -> "Survey":
        live = self.live | other.live
        left = self._needing(live)
        right = other._needing(live)
        return Survey(
            live,
            tally=left.tally + right.tally,
            sample=left.sample + right.sample,
            held=left.held + right.held,
            outcomes=left.outcomes + right.outcomes,
            segments=np.concatenate([left.segments, right.segments]),
            fingerprint=(left.fingerprint + right.fingerprint) % 2**64,
            head=np.concatenate([left.head, right.head])[: _head_rows(left.head)],
            has_groups=left.has_groups or right.has_groups,
            left_out=left.left_out + right.left_out,
            law_residuals=np.maximum(left.law_residuals, right.law_residuals),
            n_following=left.n_following + right.n_following,
        )

    def _needing(self, live: np.ndarray) -> "Survey":
        """Return this survey as it would be if a usable row needed all the outputs in `live`.

        If that adds an output, it is NaN in all these rows and has a value elsewhere, so none of
        these rows is usable.
        """
        if np.array_equal(live, self.live):
            return self
        assert self.sample.rows is not None
        none = self.sample.rows[:0]
        inputs = Moments.of(np.empty((0, len(self.tally.inputs.mean))))
        outputs = Moments.of(none.N)
        sample, held = (replace(r.unbounded(), rows=none) for r in (self.sample, self.held))
        tally = replace(self.tally, inputs=inputs, outputs=outputs)
        return Survey(
            live,
            tally,
            sample,
            held,
            outcomes=self.outcomes.all_failed(),
            segments=self.segments,
            fingerprint=0,
            head=none.X,
            has_groups=False,
        )


def survey_pass(
    name: str, encoder: RowEncoder, rules: SamplingRules, live: np.ndarray | None
) -> Pass[Survey]:
    """Return the pass that surveys the data.

    If `live` is None, the pass finds out which outputs have a value in some row.
    """
    columns = encoder.transform.width + encoder.coding.n_modelled
    per_block = partial(_survey_block, encoder, rules, live)
    size = 8 * (columns + 4) * (rules.sample.limit + rules.held.limit)
    return Pass(name, per_block, Survey.__add__, 5e-8 + 1.5e-8 * columns, size)


def run_survey(runner: Runner, data: Dataset, job: Pass[Survey]) -> Survey:
    found = runner.reduce(data, job)
    return replace(found, sample=found.sample.settle(), held=found.held.settle())


def as_surveyed(data: Dataset, survey: Survey) -> Dataset:
    """Return `data` without the rows that were unwritten when it was surveyed.

    A later pass then ignores any that a writer has filled in since.
    """
    if not survey.tally.unwritten:
        return data
    return replace(data, only=tuple(Span(*segment[:3]) for segment in survey.segments.tolist()))


def _survey_block(
    encoder: RowEncoder, rules: SamplingRules, live: np.ndarray | None, rows: Rows, block: Block
) -> Survey:
    live = np.isfinite(rows.Y).any(axis=0) if live is None else live
    usable = encoder.usable(rows, live)
    hashed = hashes(rows)
    hashed_rows = encoder.hashed_rows(rows, hashed, usable)
    segments = segments_in(block, hashed.content, states_of(rows))
    tally = tally_of(rows, usable)
    fingerprint = int(hashed_rows.ids.sum())
    X = rows.X[usable]
    Y = rows.Y[usable]
    laws = encoder.coding.physics.laws
    stepping = encoder.coding.physics.stepping
    left_out: np.ndarray | float = 0.0
    if encoder.coding.components is not None:
        mapped = encoder.readout.difference(hashed_rows.X, encoder.coding.transform.forward(Y))
        left_out = encoder.coding.left_out(mapped, hashed_rows.N)
    sound = np.arange(len(rows))[usable]
    return Survey(
        live,
        tally,
        rules.sample.offered(hashed_rows),
        rules.held.offered(hashed_rows),
        outcomes=rules.outcomes.of_block(rows.X, hashed.content, sound, _failed(rows, sound)),
        segments=segments,
        fingerprint=fingerprint,
        head=hashed_rows.X[: _head_rows(hashed_rows.X)].copy(),
        has_groups=rows.groups is not None,
        left_out=left_out,
        law_residuals=0.0 if laws is None else laws.largest_residuals(X, Y),
        n_following=0 if stepping is None else int(stepping.follows(X, Y).sum()),
    )


def _failed(rows: Rows, sound: np.ndarray) -> np.ndarray:
    """Return the indices of the rows that only a missing output keeps from being used."""
    others = np.delete(np.arange(len(rows)), sound)
    counts = np.isfinite(rows.X[others]).all(axis=1)
    if rows.weights is not None:
        counts &= np.isfinite(rows.weights[others]) & (rows.weights[others] > 0)
    return others[counts]


def _head_rows(Z: np.ndarray) -> int:
    return min(_HEAD_ROWS, _HEAD_VALUES // Z.shape[1])


def tally_of(rows: Rows, usable: np.ndarray | slice) -> Tally:
    """Count a block's rows and missing values, and take the moments of its usable rows."""
    inputs = Moments.of(rows.X[usable])
    outputs = Moments.of(rows.Y[usable])
    p = rows.X.shape[1]
    k = rows.Y.shape[1]
    written = np.ones(len(rows), bool) if rows.unwritten is None else ~rows.unwritten
    weights = np.ones(len(rows)) if rows.weights is None else rows.weights
    weightless = int(np.count_nonzero(written & (weights == 0)))
    missing = np.zeros(p + k + 1, np.int64)
    costs = np.zeros(k, np.int64)
    if inputs.count < len(rows) or not np.isfinite(outputs.mean).all():
        counted = written & (weights != 0)
        bad_X = ~np.isfinite(rows.X[counted])
        bad_Y = ~np.isfinite(rows.Y[counted])
        missing[:] = np.r_[bad_X.sum(0), bad_Y.sum(0), np.sum(~np.isfinite(weights[counted]))]
        costs[:] = bad_Y[~bad_X.any(axis=1) & ~bad_Y.all(axis=1)].sum(axis=0)
    n_written = int(np.count_nonzero(written))
    doubtful = 0 if rows.doubtful is None else int(np.count_nonzero(rows.doubtful))
    return Tally(
        inputs,
        outputs,
        written=n_written,
        unwritten=len(rows) - n_written,
        doubtful=doubtful,
        weightless=weightless,
        missing=missing,
        costs=costs,
    )
