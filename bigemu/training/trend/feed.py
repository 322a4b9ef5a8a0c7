"""Supply the trend's training with pools of rows, each drawn afresh from all the data.

A pool is bounded in size. The workers score rows with the present network, and a row with a large
error is more likely to be drawn. Its weight is lowered to match, so the loss stays unbiased. Hashes
decide, so a pool does not depend on the chunks, their order or the workers.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from operator import add
from typing import NamedTuple

import numpy as np

from bigemu.data.blocks import Block, Rows
from bigemu.maths.basis import tiles
from bigemu.maths.neural.learned import LearnedTrend, Scaling, ValidatedTrend, examples_of
from bigemu.maths.neural.trainer import Examples
from bigemu.maths.rows.reservoir import EVERYTHING, HashedRows, Reservoir
from bigemu.maths.rows.sample import Sample
from bigemu.runtime.waves import Pass
from bigemu.training.plan import Plan
from bigemu.training.row_encoder import RowEncoder
from bigemu.training.stream import RowFilter, Stream

# A row is up to 2 to this power times as likely to be drawn as a row of typical error. A higher
# power finds rarer faults, and has the trend evaluated on more of the rows.
MOST_DOUBLINGS = 5
# The fewest doublings are used whose gradient has at most this many times the least variance. So
# few rows are scored in vain where their errors are much alike. A lower factor scores more rows.
_GOOD_ENOUGH = 1.5
# Each pool's hashes are shifted by this much more, the golden ratio of their range. So the next
# pool takes its ordinary rows from among those that have waited longest.
_SHIFT = 0x9E3779B97F4A7C15
# A drawn row's id is replaced by its priority, whose lowest bits hold its `_RowScores`: three for
# its doublings, and above them four for the octave of its error, counted from _LEAST_OCTAVE.
_DOUBLING_BITS, _OCTAVE_BITS, _LEAST_OCTAVE = np.uint64(0b111), np.uint64(0b1111000), -7


def bound_for(boosts: np.ndarray, wanted: float) -> int:
    """Return the bound on id / boost under which `wanted` of these rows are expected to fall."""
    share = 1e-12
    for _ in range(20):  # iterate until the rows' chances add up to the count that is wanted
        share = min(1.0, share * wanted / (np.minimum(share * boosts, 1).sum() + 1e-300))
    return min(int(share * 2**64), EVERYTHING)


class RowPool(NamedTuple):
    """Training rows in memory."""

    examples: Examples
    # Each row's error over the RMSE, to start `TrainingState.row_errors`. Empty if it is not known.
    row_errors: np.ndarray = np.empty(0)


@dataclass(frozen=True)
class Feed:
    """The source of a fit's pools."""

    stream: Stream
    training: RowFilter  # passes the rows that are neither held out nor check rows
    plan: Plan

    def pool(self, number: int, found: ValidatedTrend) -> RowPool:
        """Draw the pool of this number in one pass, with rows that are scored by `found`."""
        plan = self.plan
        scorer = _RowScorer.of(found) if plan.feeds else None
        boosts = np.ones(1) if scorer is None else 2.0 ** scorer(found.check).doublings
        bound = bound_for(boosts, 1.05 * plan.trend_row_limit * len(boosts) / plan.distinct_rows)
        drawing = _Drawing(
            self.stream.encoder,
            self.training,
            found.trend.scaling,
            scorer,
            rule=Reservoir(plan.trend_row_limit, by_split_key=False, id_bound=bound),
            shift=np.uint64(number * _SHIFT % 2**64),
        )
        job = collecting_pass(drawing.from_block, plan, number)
        drawn = self.stream.runner.reduce(self.stream.data, job)
        if self.stream.earlier is not None:
            drawn += drawing.from_rows(self.stream.earlier)
        drawn = drawn.settle()
        rows = drawn.kept
        if scorer is None:
            return RowPool(examples_of(rows))
        scores = _RowScores.in_priorities(rows.ids)
        chance = np.minimum(2.0**scores.doublings * (drawn.id_bound / EVERYTHING), 1)
        examples = examples_of(replace(rows, weights=rows.weights / chance))
        return RowPool(examples, (2.0**scores.octaves).astype(np.float32))


class _RowScores(NamedTuple):
    """What the present network makes of some rows.

    Both are whole powers of two, so that a rounding difference in an error almost never changes
    which rows are drawn.
    """

    doublings: np.ndarray  # of each row's chance to be drawn
    octaves: np.ndarray  # the base-two logarithm of each row's error, over the RMSE

    def priorities(self, ids: np.ndarray) -> np.ndarray:
        doublings = self.doublings.astype(np.uint64)
        octaves = np.clip(self.octaves - _LEAST_OCTAVE, 0, 15).astype(np.uint64) << np.uint64(3)
        return (ids >> doublings) & ~(_DOUBLING_BITS | _OCTAVE_BITS) | octaves | doublings

    @staticmethod
    def in_priorities(priorities: np.ndarray) -> "_RowScores":
        octaves = ((priorities & _OCTAVE_BITS) >> np.uint64(3)).astype(int) + _LEAST_OCTAVE
        return _RowScores(priorities & _DOUBLING_BITS, octaves)


@dataclass(frozen=True)
class _RowScorer:
    """A callable that scores rows by their pull: the size of their part in the loss's gradient."""

    trend: LearnedTrend
    rmse: np.ndarray  # what the loss divides each output's errors by
    typical: float = 1.0  # the median pull
    most_doublings: int = MOST_DOUBLINGS

    @staticmethod
    def of(found: ValidatedTrend) -> "_RowScorer":
        """Return the scorer with the fewest doublings that is nearly as good as any."""
        scaling = found.trend.scaling
        rmse = found.by_output
        if scaling.loss == "pooled":
            rmse = np.sqrt(np.mean(np.square(rmse * scaling.factors))) / scaling.factors
        scorer = _RowScorer(found.trend, rmse + 1e-12)
        pulls = scorer._errors_and_pulls(found.check)[1]
        scorer = replace(scorer, typical=float(np.median(pulls)))
        options = 2 ** np.minimum(scorer._doublings(pulls), np.arange(MOST_DOUBLINGS + 1)[:, None])
        variances = options.mean(axis=1) * (np.square(pulls) / options).mean(axis=1)
        is_good = variances <= _GOOD_ENOUGH * variances.min()
        return replace(scorer, most_doublings=int(np.argmax(is_good)))

    def __call__(self, rows: Sample) -> _RowScores:
        errors, pulls = self._errors_and_pulls(rows)
        return _RowScores(self._doublings(pulls), np.round(np.log2(errors)))

    def _doublings(self, pulls: np.ndarray) -> np.ndarray:
        return np.clip(np.round(np.log2(pulls / self.typical)), 0, self.most_doublings)

    def _errors_and_pulls(self, rows: Sample) -> tuple[np.ndarray, np.ndarray]:
        errors = np.empty(len(rows))
        for tile in tiles(len(rows), 2**13):
            missed = (rows.N[tile] - self.trend.mean(rows.X[tile])) / self.rmse
            errors[tile] = np.sqrt(np.square(missed).mean(axis=1)) + 1e-12
        emphasis = self.trend.scaling.emphasis
        return errors, errors if emphasis is None else errors * emphasis(rows.N)


@dataclass(frozen=True)
class _Drawing:
    """All that a worker needs to draw a block's share of one pool."""

    encoder: RowEncoder
    training: RowFilter
    scaling: Scaling
    scorer: _RowScorer | None  # None if one pool holds about all the rows
    rule: Reservoir  # selects the rows by their priorities: their shifted ids, over their boosts
    shift: np.uint64

    def from_block(self, rows: Rows, _: Block) -> Reservoir:
        return self._offered(self.encoder.among(rows, self._could_be_drawn))

    def from_rows(self, rows: HashedRows) -> Reservoir:
        return self._offered(rows[self._could_be_drawn(rows.ids)])

    def _could_be_drawn(self, ids: np.ndarray) -> np.ndarray:
        doublings = 0 if self.scorer is None else self.scorer.most_doublings
        return ids + self.shift <= min(self.rule.id_bound << doublings, EVERYTHING)

    def _offered(self, rows: HashedRows) -> Reservoir:
        rows = self.training(rows)
        ids = rows.ids + self.shift
        if self.scorer is not None:
            ids = self.scorer(rows.distinct).priorities(ids)
        offered = self.rule.offered(replace(rows, ids=ids))
        assert offered.rows is not None
        return replace(offered, rows=self.scaling.compacted(offered.rows))


def collecting_pass(per_block: Callable, plan: Plan, number: int = 0) -> Pass[Reservoir]:
    """Return the pass that draws one pool.

    A checkpoint does not keep it, since pools are large, and the one in use can be drawn again.
    """
    share = min(1.0, plan.trend_row_limit / plan.rows)
    seconds = plan.seconds_to_draw
    # The result of a one-second task.
    size = int(plan.trend_row_bytes * share * min(plan.rows, 1 / seconds))
    name = "collect rows to learn from" + (f", pool {number + 1}" if number else "")
    return Pass(name, per_block, add, seconds, size, is_saved=False)
