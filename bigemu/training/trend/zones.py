"""Spend extra effort on the workers, by training a copy of the learned trend for each zone.

A zone is a part of the input space, and zones are smaller where the errors are larger. A
partitioned pass draws each zone's rows from all the data by importance sampling, so that rows with
large errors are drawn more often. Each zone's rows go straight to the worker that trains its copy,
and not through the client, unless the data is in the client's memory.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from operator import add

import numpy as np

from bigemu.data.blocks import Block, Rows
from bigemu.maths.basis import tiles
from bigemu.maths.neural.dense import DenseFunctions
from bigemu.maths.neural.learned import LearnedTrend, ValidatedTrend
from bigemu.maths.neural.pushed_training import with_pushes
from bigemu.maths.neural.sizes import NetworkSize, ZoneSize
from bigemu.maths.neural.trainer import Schedule, TrainingState, one_by_one
from bigemu.maths.neural.zoned import ZonedFunctions
from bigemu.maths.router import Router
from bigemu.maths.rows.reservoir import EVERYTHING, HashedRows, Reservoir
from bigemu.runtime.waves import PartitionedPass, Pass
from bigemu.training.plan import Plan
from bigemu.training.row_encoder import RowEncoder
from bigemu.training.stream import RowFilter, Stream
from bigemu.training.trend.feed import MOST_DOUBLINGS, bound_for

# The number of points from which the zones are placed. More place them more evenly, and take
# longer.
_PLACING_ROWS = 2**16
# The mean number of zones that a row is in. More overlap blends the copies more smoothly, and slows
# predictions.
_OVERLAP = 1.3
# The zones that one pass draws for each thread. More save passes, and hold more rows at once.
ZONES_PER_THREAD = 2
# The fewest rows to train a zone's copy on, and to validate it on. With fewer check rows, the copy
# is validated only as part of the whole zoned trend.
_FEWEST_ROWS = 20


@dataclass(frozen=True)
class _SamplingBoost:
    """The importance-sampling factor of each row: how many times as likely it is to be drawn.

    It is the trend's error at the row over the `typical` error, rounded to a power of two. So a
    rounding difference in that error almost never changes which rows are drawn.
    """

    trend: LearnedTrend
    typical: float

    def __call__(self, rows: HashedRows) -> np.ndarray:
        boost = np.empty(len(rows), np.uint64)
        importance = self.trend.scaling.importance
        for tile in tiles(len(rows), 2**14):
            squares = np.square(rows.N[tile] - self.trend.mean(rows.X[tile])) @ importance
            doublings = np.round(np.log2(np.sqrt(squares) / self.typical + 1e-300))
            boost[tile] = 2 ** np.clip(doublings, 0, MOST_DOUBLINGS)
        return boost


@dataclass(frozen=True)
class _Zoning:
    """All that a worker needs to draw the zones' rows and to train their copies."""

    encoder: RowEncoder
    usable: RowFilter  # passes the rows that are not held out
    training: RowFilter  # passes those that are not check rows either
    boost: _SamplingBoost
    router: Router
    rules: tuple[Reservoir, ...]  # selects each zone's rows, by their ids over their boosts
    size: ZoneSize
    dense: NetworkSize
    seed: int

    def draw(self, zones: range, rows: HashedRows) -> list[Reservoir]:
        """Draw from `rows` for each of `zones`, and return one partition for each."""
        reach = max(self.rules[zone].id_bound for zone in zones) << MOST_DOUBLINGS
        rows = self.usable(rows[rows.ids < min(reach, EVERYTHING)])
        zone_rows = {zone: own for zone, own, _ in self.router.route(rows.X)}
        partitions = []
        for zone in zones:
            own = rows[zone_rows.get(zone, np.arange(0))]
            partitions.append(
                self.rules[zone].offered(replace(own, ids=own.ids // self.boost(own)))
            )
        return partitions

    def draw_from_block(self, zones: range, rows: Rows, _: Block) -> list[Reservoir]:
        return self.draw(zones, self.encoder(rows))

    def train(
        self, zones: range, earlier: list[Reservoir] | None, index: int, drawn: Reservoir
    ) -> DenseFunctions:
        """Train the copy for `zones[index]`, and return its functions.

        The trend's own functions are returned instead if the zone has too few rows, or if they do
        better on its check rows.
        """
        drawn = drawn.settle() if earlier is None else drawn + earlier[index]
        trend = self.boost.trend
        rows = self._weighted(zones[index], drawn)
        is_check = self.training.outside.holds(rows.split_keys, rows.ids)
        check = rows[is_check].weighted
        training_rows = rows[~is_check]
        del rows
        if len(training_rows) >= _FEWEST_ROWS:
            before = ValidatedTrend.of(trend, check) if len(check) >= _FEWEST_ROWS else None
            error = self.boost.typical if before is None else before.gain.error
            trend = self._trained(training_rows, error, self.seed + 1 + zones[index])
            if before is not None:
                trend = ValidatedTrend.of(trend, check).or_else(before).trend
        assert isinstance(trend.functions, DenseFunctions)
        return trend.functions

    def _weighted(self, zone: int, drawn: Reservoir) -> HashedRows:
        """Return the drawn rows, with weights that undo the bias of the importance sampling.

        The weights also fall towards the zone's border, as its share of the blend does.
        """
        rows = drawn.kept
        share = np.zeros(len(drawn.kept))
        for index, own, weights in self.router.route(rows.X):
            if index == zone:
                share[own] = weights
        chance = np.minimum(self.boost(rows) * (drawn.id_bound / EVERYTHING), 1)
        return replace(rows, weights=rows.weights * (share + 1e-3) / chance)

    def _trained(self, rows: HashedRows, error: float, seed: int) -> LearnedTrend:
        trend = self.boost.trend
        scaling = self.boost.trend.scaling
        size = self.dense.for_zone(self.size.steps, len(rows))
        rate, decay = size.rate_and_decay(len(rows), error)
        cycle = Schedule(size.steps, size.batch, rate, decay, scaling.loss, moves_head=False)
        start = scaling.resumed(trend, seed)
        train = with_pushes(partial(TrainingState.after, lockstep=one_by_one), scaling.pushes)
        state = train(start, scaling.examples(rows), cycle, range(size.steps))
        return scaling.trend(state, varying=np.abs(start.layers[0][:-1]).max(axis=1) > 0)


def train_zones(
    stream: Stream,
    start: ValidatedTrend,
    sample: HashedRows,
    usable: RowFilter,
    training: RowFilter,
    plan: Plan,
) -> Iterator[ValidatedTrend]:
    """Train the zones in batches, and yield the validated trend after each batch.

    A zone that has not been trained yet uses the functions of `start`.
    """
    runner = stream.runner
    trend = start.trend
    size = plan.zones
    seed = plan.settings.seed
    assert size is not None and isinstance(trend.functions, DenseFunctions)
    boost = _SamplingBoost(trend, start.gain.median_error + 1e-12)
    router, rules = runner.stage("place the zones", partial(_place, boost, sample, size, plan))
    zoning = _Zoning(
        stream.encoder,
        usable,
        training,
        boost,
        router,
        rules=rules,
        size=size,
        dense=plan.dense,
        seed=seed,
    )

    def train(zones: range) -> list[DenseFunctions]:
        earlier = None if stream.earlier is None else zoning.draw(zones, stream.earlier)
        name = f"zones {zones.start + 1} to {zones.stop} of {len(rules)}"
        job = drawing_pass(name, partial(zoning.draw_from_block, zones), len(zones), plan)
        process = partial(zoning.train, zones, earlier)
        return runner.run_partitioned(stream.data, PartitionedPass(job, len(zones), process))

    def batch() -> int:
        return ZONES_PER_THREAD * runner.threads()

    for done in runner.in_batches("zones", len(rules), batch, train):
        copies = (*done, *[trend.functions] * (len(rules) - len(done)))
        yield ValidatedTrend.of(
            replace(trend, functions=ZonedFunctions(router, copies)), start.check
        )


def drawing_pass(name: str, per_block: partial, count: int, plan: Plan) -> Pass[list[Reservoir]]:
    """Return the pass that draws the rows of `count` zones, one reservoir for each."""
    assert plan.zones is not None
    seconds = 1e-6
    share = min(_OVERLAP, count * plan.zones.rows / plan.rows)
    # The result of a one-second task.
    size = int(plan.row_bytes * share * min(plan.rows, 1 / seconds))
    return Pass(name, per_block, _joined, seconds, size)


def _joined(left: list[Reservoir], right: list[Reservoir]) -> list[Reservoir]:
    return list(map(add, left, right))


def _place(
    boost: _SamplingBoost, sample: HashedRows, size: ZoneSize, plan: Plan
) -> tuple[Router, tuple[Reservoir, ...]]:
    """Place the zones, and return their router and a sampling rule for each.

    The zones hold about equal totals of the sampling boost. Each rule is set to draw a little more
    than its limit of rows.
    """
    boosts = boost(sample).astype(float)
    chance = boosts * sample.weights * sample.counts
    rng = np.random.default_rng(plan.settings.seed)
    X = sample.X[rng.choice(len(sample), _PLACING_ROWS, p=chance / chance.sum())]
    router = Router.create(boost.trend.metric(sample.X), X, size.count, _OVERLAP)
    zone_rows = {zone: own for zone, own, _ in router.route(sample.X)}
    wanted = 1.05 * size.rows * sample.counts.sum() / plan.rows
    rules = []
    for zone in range(len(router.anchors)):
        own = boosts[zone_rows.get(zone, np.arange(0))]
        rules.append(Reservoir(size.rows, False, id_bound=bound_for(own, wanted)))
    return router, tuple(rules)
