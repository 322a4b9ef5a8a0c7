"""The first pass: counts, moments, bad rows, a bounded sample and a bounded held-out set."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bigemu.data.blocks import Block, Rows, Span
from bigemu.data.dataset import Dataset
from bigemu.engine.cleaning import Cleaner, hashes
from bigemu.engine.passes import Pass, Runner
from bigemu.engine.runs import runs_in, states_of
from bigemu.maths.coding import take_log
from bigemu.maths.moments import Moments
from bigemu.maths.reservoir import Reservoir
from bigemu.maths.tally import Tally


@dataclass(frozen=True)
class Survey:
    live: np.ndarray  # (k,) the outputs that a usable row must have
    tally: Tally
    sample: Reservoir
    held: Reservoir
    runs: np.ndarray  # of the written rows, as `runs_in` gives them
    fingerprint: int  # the sum of the usable rows' ids, by which later passes know them
    left_out: np.ndarray | float = 0.0  # the squares that components miss, for each live cell

    def __add__(self, other: "Survey") -> "Survey":
        live = self.live | other.live
        left, right = self._needing(live), other._needing(live)
        return Survey(
            live,
            left.tally + right.tally,
            left.sample + right.sample,
            left.held + right.held,
            np.concatenate([left.runs, right.runs]),
            (left.fingerprint + right.fingerprint) % 2**64,
            left.left_out + right.left_out,
        )

    def _needing(self, live: np.ndarray) -> "Survey":
        """A cell that is NaN in all these rows has a value elsewhere, so none of them is usable."""
        if np.array_equal(live, self.live):
            return self
        assert self.sample.rows is not None
        none = self.sample.rows[:0]
        inputs, outputs = Moments.of(none.X), Moments.of(none.N)
        sample, held = (replace(r.unbounded(), rows=none) for r in (self.sample, self.held))
        tally = replace(self.tally, inputs=inputs, outputs=outputs)
        return Survey(live, tally, sample, held, self.runs, 0)


def survey_pass(
    name: str, cleaner: Cleaner, sample: Reservoir, held: Reservoir, find_live: bool
) -> Pass[Survey]:
    """`sample` and `held` are empty, and give the rules. `find_live` looks for cells always NaN."""
    columns = len(cleaner.schema.input_names) + cleaner.coding.n_modelled
    per_block = partial(_survey_block, cleaner, sample, held, find_live)
    size = 8 * (columns + 4) * (sample.limit + held.limit)
    return Pass(name, per_block, Survey.__add__, 5e-8 + 1.5e-8 * columns, size)


def run_survey(runner: Runner, data: Dataset, job: Pass[Survey]) -> Survey:
    found = runner.reduce(data, job)
    return replace(found, sample=found.sample.settle(), held=found.held.settle())


def as_surveyed(data: Dataset, survey: Survey) -> Dataset:
    """`data` less its holes, so that a later pass ignores any that a writer has filled since."""
    if not survey.tally.unwritten:
        return data
    return replace(data, only=tuple(Span(*run[:3]) for run in survey.runs.tolist()))


def _survey_block(
    cleaner: Cleaner, sample: Reservoir, held: Reservoir, find_live: bool, rows: Rows, block: Block
) -> Survey:
    live = np.isfinite(rows.Y).any(axis=0) if find_live else cleaner.coding.live
    usable, hashed = cleaner.usable(rows, live), hashes(rows)
    keyed = cleaner.keyed(rows, hashed, usable)
    runs = runs_in(block, hashed.content, states_of(rows))
    tally, fingerprint = _tally(rows, usable), int(keyed.ids.sum())
    left_out = cleaner.coding.left_out(
        take_log(rows.Y[usable], cleaner.coding.log_outputs), keyed.N
    )
    sample, held = sample.offered(keyed), held.offered(keyed)
    return Survey(live, tally, sample, held, runs, fingerprint, left_out)


def _tally(rows: Rows, usable: np.ndarray | slice) -> Tally:
    inputs, outputs = Moments.of(rows.X[usable]), Moments.of(rows.Y[usable])
    p, k = rows.X.shape[1], rows.Y.shape[1]
    written = np.ones(len(rows), bool) if rows.unwritten is None else ~rows.unwritten
    weights = np.ones(len(rows)) if rows.weights is None else rows.weights
    weightless = int(np.count_nonzero(written & (weights == 0)))
    missing, costs = np.zeros(p + k + 1, np.int64), np.zeros(k, np.int64)
    if inputs.count < len(rows) or not np.isfinite(outputs.mean).all():
        counted = written & (weights != 0)
        bad_X, bad_Y = ~np.isfinite(rows.X[counted]), ~np.isfinite(rows.Y[counted])
        missing[:] = np.r_[bad_X.sum(0), bad_Y.sum(0), np.sum(~np.isfinite(weights[counted]))]
        costs[:] = bad_Y[~bad_X.any(axis=1) & ~bad_Y.all(axis=1)].sum(axis=0)
    n_written = int(np.count_nonzero(written))
    doubtful = 0 if rows.doubtful is None else int(np.count_nonzero(rows.doubtful))
    unwritten = len(rows) - n_written
    return Tally(inputs, outputs, n_written, unwritten, doubtful, weightless, missing, costs)
