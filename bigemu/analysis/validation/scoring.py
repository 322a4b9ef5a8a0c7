"""The pass over the data behind `validate`, which sums errors and interval coverage by block."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np

from bigemu.analysis.validation.leakage import TrainingRowHashes
from bigemu.data.blocks import Block, Rows
from bigemu.maths.basis import tiles
from bigemu.maths.clusters import cluster_means, lloyd, nearest
from bigemu.maths.rows.reservoir import HashedRows, Reservoir
from bigemu.maths.rows.tally import Tally
from bigemu.maths.uncertainty.predictive import Predictive
from bigemu.runtime.waves import Pass
from bigemu.store.fitted import Fitted
from bigemu.store.pooling import Pool, make_pools
from bigemu.training.row_encoder import RowEncoder, hashes
from bigemu.training.survey import tally_of

LEVELS = (0.5, 0.8, 0.9, 0.95, 0.99)
CURVE_LEVELS = np.arange(1, 100) / 100
# The number of values that are scored at a time. More mean fewer calls, but more memory.
_TILE_CELLS = 2**17
# Limits on the sample that is kept for plots: its rows, its values in all, and its output columns.
# Higher limits give fuller plots, but a larger result from every task.
_SAMPLE_ROWS, _SAMPLE_VALUES, _SAMPLED_CELLS = 20_000, 2**20, 64
# The inputs are divided into regions, to report where the errors are worst. These are the rows that
# a region should expect, and the most regions. More rows steady a region's error. More regions
# locate it more finely, but each costs a distance for every row.
_ROWS_PER_REGION, _MOST_REGIONS = 50, 256


@dataclass(frozen=True)
class Totals:
    """Weighted sums over the scored rows. The last axis is the outputs', unless noted otherwise."""

    weight: float
    mean: np.ndarray  # the mean of the true values
    spread: np.ndarray  # the sum of their squared deviations from that mean
    largest: np.ndarray  # the largest absolute error
    sums: dict[str, np.ndarray]  # the statistics that are combined by plain addition
    low: np.ndarray  # (regions, p) the range of the inputs in each region's rows
    high: np.ndarray

    def __add__(self, other: "Totals") -> "Totals":
        weight = self.weight + other.weight
        step = other.mean - self.mean
        return Totals(
            weight,
            mean=self.mean + step * (other.weight / weight),
            spread=self.spread + other.spread + step**2 * (self.weight * other.weight / weight),
            largest=np.maximum(self.largest, other.largest),
            sums={name: value + other.sums[name] for name, value in self.sums.items()},
            low=np.minimum(self.low, other.low),
            high=np.maximum(self.high, other.high),
        )


@dataclass(frozen=True)
class Scored:
    """The result of scoring some blocks of rows. Two results are combined by adding them."""

    tally: Tally
    totals: Totals | None  # None while no row was usable
    sample: Reservoir  # its N holds the true values, means and stds of the sampled columns
    n_leaked: int  # the number of these rows that match a training row that the model stores

    def __add__(self, other: "Scored") -> "Scored":
        a = self.totals
        b = other.totals
        totals = a + b if a is not None and b is not None else (a or b)
        sample = self.sample + other.sample
        n_leaked = self.n_leaked + other.n_leaked
        return Scored(self.tally + other.tally, totals, sample, n_leaked)


class Scorer:
    """Scores one block of rows at a time.

    It is sent to the workers, so it holds the model but only hashes of the stored training rows.
    """

    def __init__(self, fitted: Fitted, n_rows: int) -> None:
        self.model = fitted.model
        std = fitted.tally.outputs.std
        self.pools = make_pools(fitted.schema.outputs, self.model.coding.live, std)
        self.encoder = replace(RowEncoder.of(fitted), seed=0)
        self.kept_rows = TrainingRowHashes.of(fitted)
        self.regions = _regions(self.model.region.cells, n_rows)
        self.sampled = _sampled_columns(self.pools)
        self.width = len(fitted.schema.input_names) + 3 * len(self.sampled)
        self.rule = Reservoir(min(_SAMPLE_ROWS, max(200, _SAMPLE_VALUES // self.width)), False)
        # The intervals' half-widths in stds, with a row for each of CURVE_LEVELS. There is one
        # column for each output, or one for them all.
        self.steps = np.array([np.atleast_1d(self.model.multiplier(v)) for v in CURVE_LEVELS])

    def as_pass(self, name: str) -> Pass[Scored]:
        k = len(self.model.coding.live)
        size = 8 * (self.rule.limit * (self.width + 4) + 24 * k)
        # The cost is a rough time per row, in seconds. A higher one makes more and smaller tasks.
        return Pass(name, self, Scored.__add__, 1e-5 + 1.5e-7 * k, size)

    def __call__(self, rows: Rows, block: Block) -> Scored:
        return self.score(rows, lambda places: self.model.predictive(rows.X[places]))

    def score(self, rows: Rows, predict: Callable[[np.ndarray], Predictive]) -> Scored:
        """Score the rows. `predict` maps row indices to those rows' predictive distribution."""
        usable = self.encoder.usable(rows, self.model.coding.live)
        hashed_rows = self.encoder.hashed_rows(rows, hashes(rows), usable)
        X = rows.X[usable]
        Y = rows.Y[usable]
        places = np.arange(len(rows))[usable]
        kept = np.empty((len(X), 3, len(self.sampled)))

        def score(tile: slice) -> Totals:
            predicted = predict(places[tile])
            plotted = (Y[tile], predicted.mean, predicted.std)
            kept[tile] = np.stack([values[:, self.sampled] for values in plotted], axis=1)
            with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
                return self._totals(hashed_rows[tile], X[tile], Y[tile], predicted)

        parts = map(score, tiles(len(X), max(1, _TILE_CELLS // (Y.shape[1] + X.shape[1]))))
        totals = reduce(add, parts) if len(X) else None
        sample = replace(hashed_rows, X=X, N=kept.reshape(len(X), 3 * len(self.sampled)))
        n_leaked = self.kept_rows.count_in(hashed_rows)
        return Scored(tally_of(rows, usable), totals, self.rule.offered(sample).settle(), n_leaked)

    def _totals(
        self, hashed: HashedRows, X: np.ndarray, Y: np.ndarray, predicted: Predictive
    ) -> Totals:
        mean = predicted.mean
        w = hashed.weights
        squares = np.square(Y - mean)
        # Every interval holds what lies between its centre and a mean that the laws have moved.
        least = predicted.interval(0)
        z = np.abs(predicted.z_scores(Y)) * ((least.lower > Y) | (least.upper < Y))
        intervals = [predicted.interval(level) for level in LEVELS]
        labels, _ = nearest(self.model.region.metric(hashed.X), self.regions)
        count = len(self.regions)
        by_region = [np.ones(len(w)), w, *(w * pool.relative(squares) for pool in self.pools)]
        sums = {
            "squares": w @ squares,
            "surprise": -w @ predicted.log_density(Y),
            "covered": np.array([w @ ((low <= Y) & (high >= Y)) for low, high in intervals]),
            "width": np.array([w @ (high - low) for low, high in intervals]),
            "outside": self.model.is_outside(X)[0].sum(),
            "curve": np.array([self._curve(pool, z, w) for pool in self.pools]),  # (pools, levels)
            # (2 + pools, regions): rows, weight, then squared normalised errors
            "regions": np.array([np.bincount(labels, values, count) for values in by_region]),
        }
        centre = Y[0] + w @ (Y - Y[0]) / w.sum()
        spread = w @ np.square(Y - centre)
        largest = np.abs(Y - mean).max(axis=0)
        low, high = _ranges(X, labels, count)
        return Totals(w.sum(), centre, spread, largest, sums, low=low, high=high)

    def _curve(self, pool: Pool, z: np.ndarray, w: np.ndarray) -> np.ndarray:
        """Return the total weight of the rows inside the interval, at each of CURVE_LEVELS."""
        z = z[:, pool.varying]
        steps = self.steps
        steps = steps[:, pool.varying] if steps.shape[1] > 1 else steps
        if (steps == steps[:, :1]).all():
            first = np.searchsorted(steps[:, 0], z)
        else:
            first = np.column_stack(list(map(np.searchsorted, steps.T, z.T)))
        weights = np.repeat(w / z.shape[1], z.shape[1])
        return np.bincount(first.ravel(), weights, len(steps) + 1).cumsum()[:-1]


def _ranges(X: np.ndarray, labels: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    order = np.argsort(labels)
    present, starts = np.unique(labels[order], return_index=True)
    low = np.full((count, X.shape[1]), np.inf)
    high = np.full((count, X.shape[1]), -np.inf)
    low[present] = np.minimum.reduceat(X[order], starts)
    high[present] = np.maximum.reduceat(X[order], starts)
    return low, high


def _regions(cells: np.ndarray, n_rows: int) -> np.ndarray:
    """Return the centres of the regions in which errors are reported.

    They are the cells (clusters) of the training region, merged by k-means until each can expect
    enough rows for its error to be meaningful.
    """
    count = int(np.clip(n_rows // _ROWS_PER_REGION, 1, _MOST_REGIONS))
    # More iterations would make rounder regions, but delay the pass.
    return cells if len(cells) <= count else cluster_means(cells, lloyd(cells, count, iterations=8))


def _sampled_columns(pools: tuple[Pool, ...]) -> np.ndarray:
    share = max(1, _SAMPLED_CELLS // len(pools))
    return np.concatenate([p.varying[:: math.ceil(len(p.varying) / share)] for p in pools])
