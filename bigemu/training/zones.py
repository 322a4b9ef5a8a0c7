"""Spend further effort on the workers: copies of a learned trend, each trained on its own zone.

Zones are smaller where the errors are larger. A pass draws each zone's rows from all the data, the
worse ones more often, and deals them to the workers, so that they never reach the client.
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
from bigemu.maths.neural.sizes import DenseSize, ZoneSize
from bigemu.maths.neural.trainer import Schedule, one_by_one
from bigemu.maths.neural.zoned import ZonedFunctions
from bigemu.maths.router import Router
from bigemu.maths.rows.reservoir import EVERYTHING, HashedRows, Reservoir
from bigemu.runtime.waves import PartitionedPass, Pass
from bigemu.training.plan import Plan
from bigemu.training.row_encoder import RowEncoder
from bigemu.training.stream import RowFilter, Stream

# A row is up to 2 to this power times as likely to be drawn as one of typical error. More finds
# rarer faults, and has the trend evaluated on more of the rows.
_MOST_DOUBLINGS = 5
_PLACING_ROWS = 2**16  # more place the zones more evenly, and take longer
_OVERLAP = 1.3  # the zones that a row is in: more blends more smoothly, and slows a prediction
ZONES_PER_THREAD = 2  # in one pass: more save passes, and hold more rows at once
# To train a copy on, and to check it by. With fewer of those, only the whole is judged.
_FEWEST_ROWS = 20


@dataclass(frozen=True)
class _SamplingBoost:
    """How many times as likely a row is to be drawn, for the trend's error there.

    It is a power of two, so rounding in that error all but never changes which rows are drawn.
    """

    trend: LearnedTrend
    typical: float

    def __call__(self, rows: HashedRows) -> np.ndarray:
        boost = np.empty(len(rows), np.uint64)
        importance = self.trend.scaling.importance
        for tile in tiles(len(rows), 2**14):
            squares = np.square(rows.N[tile] - self.trend.mean(rows.X[tile])) @ importance
            doublings = np.round(np.log2(np.sqrt(squares) / self.typical + 1e-300))
            boost[tile] = 2 ** np.clip(doublings, 0, _MOST_DOUBLINGS)
        return boost


@dataclass(frozen=True)
class _Zoning:
    """All that a worker needs to draw the zones' rows and to train their copies."""

    encoder: RowEncoder
    usable: RowFilter  # not held out
    training: RowFilter  # nor set aside to check
    boost: _SamplingBoost
    router: Router
    rules: tuple[Reservoir, ...]  # for each zone, on the ids divided by the need
    size: ZoneSize
    dense: DenseSize
    seed: int

    def draw(self, zones: range, rows: HashedRows) -> list[Reservoir]:
        reach = max(self.rules[zone].id_bound for zone in zones) << _MOST_DOUBLINGS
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
        """The zone's copy, or the trend as it was if the zone's own check rows prefer that."""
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
        """Weights undo the bias of the draw, and fall towards the border as the blend does."""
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
        state = start.after(scaling.examples(rows), cycle, range(size.steps), one_by_one)
        return scaling.trend(state, varying=np.abs(start.layers[0][:-1]).max(axis=1) > 0)


def train_zones(
    stream: Stream,
    start: ValidatedTrend,
    sample: HashedRows,
    usable: RowFilter,
    training: RowFilter,
    plan: Plan,
) -> Iterator[ValidatedTrend]:
    """The trend after each batch of zones. Those that are yet to come keep their first copy."""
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
    assert plan.zones is not None
    seconds = 1e-6
    share = min(_OVERLAP, count * plan.zones.rows / plan.rows)
    size = int(plan.row_bytes * share * min(plan.rows, 1 / seconds))  # of a second's reading
    return Pass(name, per_block, _joined, seconds, size)


def _joined(left: list[Reservoir], right: list[Reservoir]) -> list[Reservoir]:
    return list(map(add, left, right))


def _place(
    boost: _SamplingBoost, sample: HashedRows, size: ZoneSize, plan: Plan
) -> tuple[Router, tuple[Reservoir, ...]]:
    """Zones of about equal need, and for each a rule that should draw a little over its limit."""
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
        share = 1e-12
        for _ in range(20):  # rises to the share at which the chances add up to what is wanted
            share = min(1.0, share * wanted / (np.minimum(share * own, 1).sum() + 1e-300))
        rules.append(Reservoir(size.rows, False, id_bound=min(int(share * 2**64), EVERYTHING)))
    return router, tuple(rules)
