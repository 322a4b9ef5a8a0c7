"""The first pass: counts, moments, bad rows, a bounded sample and a bounded held-out set."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bigemu.data.blocks import Block, Rows, Span
from bigemu.data.dataset import Dataset
from bigemu.maths.coding import take_log
from bigemu.maths.moments import Moments
from bigemu.maths.reservoir import Reservoir
from bigemu.maths.tally import Tally
from bigemu.runtime.passes import Runner
from bigemu.runtime.waves import Pass
from bigemu.training.cleaner import Cleaner, hashes
from bigemu.training.runs import runs_in, states_of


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
            tally=left.tally + right.tally,
            sample=left.sample + right.sample,
            held=left.held + right.held,
            runs=np.concatenate([left.runs, right.runs]),
            fingerprint=(left.fingerprint + right.fingerprint) % 2**64,
            left_out=left.left_out + right.left_out,
        )

    def _needing(self, live: np.ndarray) -> "Survey":
        """A cell that is NaN in all these rows has a value elsewhere, so none of them is usable."""
        if np.array_equal(live, self.live):
            return self
        assert self.sample.rows is not None
        none = self.sample.rows[:0]
        inputs, outputs = Moments.of(np.empty((0, len(self.tally.inputs.mean)))), Moments.of(none.N)
        sample, held = (replace(r.unbounded(), rows=none) for r in (self.sample, self.held))
        tally = replace(self.tally, inputs=inputs, outputs=outputs)
        return Survey(live, tally, sample, held, self.runs, fingerprint=0)


def survey_pass(
    name: str, cleaner: Cleaner, sample: Reservoir, held: Reservoir, live: np.ndarray | None
) -> Pass[Survey]:
    """`sample` and `held` are empty, and give the rules. Without `live`, it is looked for."""
    columns = cleaner.transform.width + cleaner.coding.n_modelled
    per_block = partial(_survey_block, cleaner, sample, held, live)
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
    cleaner: Cleaner,
    sample: Reservoir,
    held: Reservoir,
    live: np.ndarray | None,
    rows: Rows,
    block: Block,
) -> Survey:
    live = np.isfinite(rows.Y).any(axis=0) if live is None else live
    usable, hashed = cleaner.usable(rows, live), hashes(rows)
    hashed_rows = cleaner.hashed_rows(rows, hashed, usable)
    runs = runs_in(block, hashed.content, states_of(rows))
    tally, fingerprint = tally_of(rows, usable), int(hashed_rows.ids.sum())
    logged = take_log(rows.Y[usable], cleaner.coding.log_outputs)
    left_out = cleaner.coding.left_out(logged, hashed_rows.N)
    sample, held = sample.offered(hashed_rows), held.offered(hashed_rows)
    return Survey(live, tally, sample, held, runs, fingerprint=fingerprint, left_out=left_out)


def tally_of(rows: Rows, usable: np.ndarray | slice) -> Tally:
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
