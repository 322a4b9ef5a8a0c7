"""The region that the training rows cover, outside which a prediction is an extrapolation."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bigemu.maths.basis import Distances, Metric
from bigemu.maths.clusters import cluster_means, distinct, lloyd, nearest
from bigemu.maths.uncertainty.constraints import Constraints

# The sampled rows in each cell. Fewer follow the rows' outline more closely, and make each cell's
# local error noisier.
_ROWS_PER_CELL = 24
# The most cells. More resolve finer detail, and every std costs a distance to each.
_MOST_CELLS = 1024
# A cell's ball reaches this many times as far as its farthest sampled row.
_BALL_MARGIN = 1.5
# The most neighbours that a cell of replicates reaches past. More bridge wider gaps in the design.
_MOST_NEIGHBOURS = 8
# The distance beyond the box over which the std rises to the prior's, as a share of an input's
# range.
_RAMP = 0.25


@dataclass(frozen=True)
class Region:
    """The intersection of a bounding box, a union of balls, and any constraints on the inputs.

    Each ball surrounds a "cell", which is a k-means cluster of the sampled training rows.
    """

    metric: Metric
    cells: np.ndarray  # (c, p) the cells' centres, in the metric's coordinates
    radii: np.ndarray  # (c,) the squared radius of each cell
    low: np.ndarray  # (p,) with `high`, the bounding box of all training rows
    high: np.ndarray
    n_rows: int
    constraints: Constraints | None = None

    @staticmethod
    def create(
        metric: Metric, X: np.ndarray, low: np.ndarray, high: np.ndarray, n_rows: int
    ) -> "Region":
        """Return the region of `n_rows` rows with these ranges, of which X is a sample."""
        Z = metric(X[: _ROWS_PER_CELL * _MOST_CELLS])
        cells = _in_single(cluster_means(Z, lloyd(Z, _cells_for(len(X)), iterations=4)))
        region = Region(metric, cells, radii=np.zeros(len(cells)), low=low, high=high, n_rows=0)
        region = region.grown(X, low, high, n_rows)
        # A cell of few rows understates its radius. So it gets at least that of a typical cell, and
        # reaches most of the way to its nearest neighbour unless that lies across a void.
        # Replicates make cells of fewer points, which must reach past as many more neighbours.
        n_points = len(distinct(Z, len(Z)))
        rank = min(round(len(cells) / _cells_for(n_points)), _MOST_NEIGHBOURS)
        spacing = np.sort(Distances(cells)(cells), axis=1)[:, min(max(rank, 1), len(cells) - 1)]
        least = np.maximum(np.median(region.radii), np.minimum(spacing, 4 * np.median(spacing)) / 2)
        return replace(region, radii=_in_single(np.maximum(region.radii, least) + 1e-12))

    def grown(self, X: np.ndarray, low: np.ndarray, high: np.ndarray, n_rows: int) -> "Region":
        """Return the region extended by `n_rows` rows with these ranges, of which X is a sample."""
        labels, squared = nearest(self.metric(X), self.cells)
        radii = self.radii.copy()
        np.maximum.at(radii, labels, squared)
        low = np.minimum(self.low, low)
        high = np.maximum(self.high, high)
        grown = replace(
            self, radii=_in_single(radii), low=low, high=high, n_rows=self.n_rows + n_rows
        )
        if self.constraints is None:
            return grown
        return replace(grown, constraints=self.constraints.grown(X))

    @cached_property
    def _distances(self) -> Distances:
        return Distances(self.cells)

    @cached_property
    def box(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The box's middle, its half-width, and the width of the ramp outside it, each (p,).

        The half-width includes a margin for the extremes that a finite number of rows misses.
        """
        middle = (self.low + self.high) / 2
        width = self.high - self.low
        width = np.where(width > 0, width, 1e-4 * np.abs(middle) + 1e-30)
        return middle, width * (0.505 + min(0.25, 4 / self.n_rows)), _RAMP * width

    def squared_distances(self, X: np.ndarray) -> np.ndarray:
        """Return the squared distance from each row to each cell's centre, shape (n, c)."""
        squared = self._distances.by_row(self.metric(X))
        return np.maximum(squared, 0, out=squared)

    def outside(self, X: np.ndarray, squared: np.ndarray) -> np.ndarray:
        """Return zero for a row within the region, rising continuously to one far from it.

        `squared` is `squared_distances(X)`.
        """
        middle, half, ramp = self.box
        beyond_box = ((np.abs(X - middle) - half) / ramp).max(axis=1)
        beyond_balls = np.sqrt((squared / self.radii).min(axis=1)) - _BALL_MARGIN
        beyond = np.maximum(beyond_box, beyond_balls)
        if self.constraints is not None:
            beyond = np.maximum(beyond, self.constraints.beyond(X))
        return np.minimum(np.maximum(beyond, 0), 1)


def _cells_for(n_rows: int) -> int:
    return int(np.clip(n_rows // _ROWS_PER_CELL, min(n_rows, 8), _MOST_CELLS))


def _in_single(values: np.ndarray) -> np.ndarray:
    """Round to single precision, in which an export holds the values in half the room."""
    return np.where(np.abs(values) < 1e38, np.clip(values, -1e38, 1e38).astype(np.float32), values)
