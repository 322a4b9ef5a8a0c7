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
from bigemu.maths.uncertainty.distribution import Chances, Distribution
from bigemu.runtime.waves import Pass
from bigemu.store.fitted import Fitted
from bigemu.store.pooling import Pool, make_pools
from bigemu.training.row_encoder import RowEncoder, hashes
from bigemu.training.survey import tally_of

LEVELS = (0.5, 0.8, 0.9, 0.95, 0.99)
CURVE_LEVELS = np.arange(1, 100) / 100
PIT_BINS = 40  # so that the first and the last lie beyond the 95% interval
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

    def as_pass(self, name: str) -> Pass[Scored]:
        k = len(self.model.coding.live)
        size = 8 * (self.rule.limit * (self.width + 4) + 24 * k)
        # The cost is a rough time per row, in seconds. A higher one makes more and smaller tasks.
        return Pass(name, self, Scored.__add__, 1e-5 + 4e-7 * k, size)

    def __call__(self, rows: Rows, block: Block) -> Scored:
        return self.score(rows, lambda places: self.model.distribution(rows.X[places]))

    def score(self, rows: Rows, predict: Callable[[np.ndarray], Distribution]) -> Scored:
        """Score the rows. `predict` maps row indices to those rows' predictive distribution."""
        usable = self.encoder.usable(rows, self.model.coding.live)
        hashed_rows = self.encoder.hashed_rows(rows, hashes(rows), usable)
        X = rows.X[usable]
        Y = rows.Y[usable]
        places = np.arange(len(rows))[usable]
        kept = np.empty((len(X), 3, len(self.sampled)))

        def score(tile: slice) -> Totals:
            predicted = predict(places[tile])
            plotted = (Y[tile], predicted.moments.mean, predicted.moments.std)
            kept[tile] = np.stack([values[:, self.sampled] for values in plotted], axis=1)
            with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
                return self._totals(hashed_rows[tile], X[tile], Y[tile], predicted)

        size = min(_TILE_CELLS // (Y.shape[1] + X.shape[1]), self.model.distribution_rows)
        parts = map(score, tiles(len(X), max(1, size)))
        totals = reduce(add, parts) if len(X) else None
        sample = replace(hashed_rows, X=X, N=kept.reshape(len(X), 3 * len(self.sampled)))
        n_leaked = self.kept_rows.count_in(hashed_rows)
        return Scored(tally_of(rows, usable), totals, self.rule.offered(sample).settle(), n_leaked)

    def _totals(
        self, hashed: HashedRows, X: np.ndarray, Y: np.ndarray, predicted: Distribution
    ) -> Totals:
        mean = predicted.moments.mean
        w = hashed.weights
        squares = np.square(Y - mean)
        chances = predicted.chances(Y)
        intervals = [predicted.interval(level) for level in LEVELS]
        labels, _ = nearest(self.model.region.metric(hashed.X), self.regions)
        count = len(self.regions)
        by_region = [np.ones(len(w)), w, *(w * pool.relative(squares) for pool in self.pools)]
        sums = {
            "squares": w @ squares,
            "surprise": -w @ predicted.moments.log_density(Y),
            "crps": w @ predicted.crps(Y),
            "pit": np.array([_pit(pool, chances, w) for pool in self.pools]),  # (pools, bins)
            "covered": np.array([w @ ((low <= Y) & (high >= Y)) for low, high in intervals]),
            "width": np.array([w @ (high - low) for low, high in intervals]),
            "outside": self.model.is_outside(X)[0].sum(),
            "curve": np.array([_curve(pool, chances, w) for pool in self.pools]),  # (pools, levels)
            # (2 + pools, regions): rows, weight, then squared normalised errors
            "regions": np.array([np.bincount(labels, values, count) for values in by_region]),
        }
        centre = Y[0] + w @ (Y - Y[0]) / w.sum()
        spread = w @ np.square(Y - centre)
        largest = np.abs(Y - mean).max(axis=0)
        low, high = _ranges(X, labels, count)
        return Totals(w.sum(), centre, spread, largest, sums, low=low, high=high)


def _curve(pool: Pool, chances: Chances, w: np.ndarray) -> np.ndarray:
    """Return the total weight of the rows inside the interval, at each of CURVE_LEVELS."""
    levels = Chances(*(own[:, pool.varying] for own in chances)).least_level
    first = np.searchsorted(CURVE_LEVELS, levels - 1e-12)
    weights = np.repeat(w / levels.shape[1], levels.shape[1])
    return np.bincount(first.ravel(), weights, len(CURVE_LEVELS) + 1).cumsum()[:-1]


def _pit(pool: Pool, chances: Chances, w: np.ndarray) -> np.ndarray:
    """Return the total weight in each bin of the probability integral transform.

    A value at an atom is spread evenly over the atom's chance (Czado, Gneiting and Held 2009).
    """
    below, at_most = (own[:, pool.varying].ravel() for own in chances)
    weights = np.repeat(w / len(pool.varying), len(pool.varying))
    is_tied = at_most > below
    bins = np.minimum(PIT_BINS * np.nan_to_num(at_most), PIT_BINS - 1).astype(int)
    edges = np.linspace(0, 1, PIT_BINS + 1)
    reached = (edges - below[is_tied, None]) / (at_most - below)[is_tied, None]
    spread = np.diff(weights[is_tied] @ reached.clip(0, 1))
    return spread + np.bincount(bins, weights * ~is_tied, PIT_BINS)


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
