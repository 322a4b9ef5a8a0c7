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
from bigemu.runtime.waves import Pass
from bigemu.training.plan import Plan
from bigemu.training.row_encoder import RowEncoder
from bigemu.training.stream import RowFilter, Stream

# A row is up to 2 to this power times as likely to be drawn as a row of typical error. A higher
# power finds rarer faults, and has the trend evaluated on more of the rows.
MOST_DOUBLINGS = 5
# The fewest doublings are used whose gradient has at most this many times the least variance. So
# rows are not scored at all where their errors are much alike. A lower factor scores more rows.
_GOOD_ENOUGH = 1.5
# Each pool's hashes are shifted by this much more, the golden ratio of their range. So the next
# pool takes its ordinary rows from among those that have waited longest.
_SHIFT = 0x9E3779B97F4A7C15
# A drawn row's id is replaced by its priority, whose lowest bits hold its doublings.
_DOUBLING_BITS = np.uint64(7)


@dataclass(frozen=True)
class SamplingBoost:
    """The importance-sampling factor of each row: how many times as likely it is to be drawn.

    It is the trend's error at the row over the `typical` error, rounded to a power of two. So a
    rounding difference in that error almost never changes which rows are drawn.
    """

    trend: LearnedTrend
    typical: float
    most_doublings: int = MOST_DOUBLINGS

    @staticmethod
    def of(found: ValidatedTrend) -> "SamplingBoost":
        return SamplingBoost(found.trend, found.gain.median_error + 1e-12)

    def __call__(self, rows: HashedRows) -> np.ndarray:
        return np.uint64(1) << self.doublings(rows)

    def doublings(self, rows: HashedRows) -> np.ndarray:
        result = np.zeros(len(rows), np.uint64)
        for tile in tiles(len(rows) if self.most_doublings else 0, 2**14):
            result[tile] = self.doublings_for(rows.N[tile] - self.trend.mean(rows.X[tile]))
        return result

    def doublings_for(self, errors: np.ndarray) -> np.ndarray:
        sizes = np.sqrt(np.square(errors) @ self.trend.scaling.importance)
        return np.clip(np.round(np.log2(sizes / self.typical + 1e-300)), 0, self.most_doublings)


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
        boost = (
            _cheapest_boost(found)
            if plan.feeds
            else replace(SamplingBoost.of(found), most_doublings=0)
        )
        boosts = 2 ** boost.doublings_for(found.errors)
        bound = bound_for(boosts, 1.05 * plan.trend_row_limit * len(boosts) / plan.rows)
        rule = Reservoir(plan.trend_row_limit, by_split_key=False, id_bound=bound)
        shift = np.uint64(number * _SHIFT % 2**64)
        drawing = _Drawing(
            self.stream.encoder, self.training, found.trend.scaling, boost, rule, shift
        )
        job = collecting_pass(drawing.from_block, plan, number)
        drawn = self.stream.runner.reduce(self.stream.data, job)
        if self.stream.earlier is not None:
            drawn += drawing.from_rows(self.stream.earlier)
        drawn = drawn.settle()
        rows = drawn.kept
        if not boost.most_doublings:
            return RowPool(examples_of(rows))
        boosts = 2.0 ** (rows.ids & _DOUBLING_BITS)
        chance = np.minimum(boosts * (drawn.id_bound / EVERYTHING), 1)
        # Round, because training magnifies any change, and the last bits depend on the chunks.
        typical = 2 ** np.round(np.log2(boost.typical / (found.gain.error + 1e-12)))
        examples = examples_of(replace(rows, weights=rows.weights / chance))
        return RowPool(examples, (typical * boosts).astype(np.float32))


def _cheapest_boost(found: ValidatedTrend) -> SamplingBoost:
    """Return the boost with the fewest doublings that is nearly as good as any."""
    boost = SamplingBoost.of(found)
    squares = np.square(found.errors) @ found.trend.scaling.importance
    doublings = boost.doublings_for(found.errors)
    options = 2 ** np.minimum(doublings, np.arange(MOST_DOUBLINGS + 1)[:, None])
    variances = options.mean(axis=1) * (squares / options).mean(axis=1)
    return replace(
        boost, most_doublings=int(np.argmax(variances <= _GOOD_ENOUGH * variances.min()))
    )


@dataclass(frozen=True)
class _Drawing:
    """All that a worker needs to draw a block's share of one pool."""

    encoder: RowEncoder
    training: RowFilter
    scaling: Scaling
    boost: SamplingBoost
    rule: Reservoir  # selects the rows by their shifted ids over their boosts
    shift: np.uint64

    def from_block(self, rows: Rows, _: Block) -> Reservoir:
        return self._offered(self.encoder.among(rows, self._could_be_drawn))

    def from_rows(self, rows: HashedRows) -> Reservoir:
        return self._offered(rows[self._could_be_drawn(rows.ids)])

    def _could_be_drawn(self, ids: np.ndarray) -> np.ndarray:
        return ids + self.shift <= min(self.rule.id_bound << self.boost.most_doublings, EVERYTHING)

    def _offered(self, rows: HashedRows) -> Reservoir:
        rows = self.training(rows)
        doublings = self.boost.doublings(rows)
        priorities = ((rows.ids + self.shift) >> doublings) & ~_DOUBLING_BITS | doublings
        offered = self.rule.offered(replace(rows, ids=priorities))
        assert offered.rows is not None
        return replace(offered, rows=self.scaling.compacted(offered.rows))


def collecting_pass(per_block: Callable, plan: Plan, number: int = 0) -> Pass[Reservoir]:
    """Return the pass that draws one pool.

    A checkpoint does not keep it, since pools are large, and the one in use can be drawn again.
    """
    share = min(1.0, plan.trend_row_limit / plan.rows)
    seconds = 5e-8 + 2e-9 * plan.row_bytes
    # The result of a one-second task.
    size = int(plan.trend_row_bytes * share * min(plan.rows, 1 / seconds))
    name = "collect rows to learn from" + (f", pool {number + 1}" if number else "")
    return Pass(name, per_block, add, seconds, size, is_saved=False)
