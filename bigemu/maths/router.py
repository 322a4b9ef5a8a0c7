"""Assign points to overlapping clusters, with smooth weights that sum to one.

The clusters are called patches here. The zones of a learned trend are routed in the same way.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from bigemu.maths.basis import TILE_CELLS, Distances, Metric, tiles
from bigemu.maths.clusters import cluster_means, compact_blocks, nearest
from bigemu.maths.fast.exponentials import uses_numba

# A function of a patch's index and some points. It returns that patch's mean there (n, k), and the
# mean's gradient (n, k, p).
Slopes = Callable[[int, np.ndarray], tuple[np.ndarray, np.ndarray]]

# The number of nearest anchors that set the unit of a gap. More make the unit steadier, and each
# costs a search.
_NEIGHBOURS = 8
# Routing uses Numba from this many rows × anchors. Fewer would make smaller jobs wait a second for
# the compiler.
_COMPILED_CELLS = 2**26
# The k-means rounds stop once the largest patch is this many times the mean size. More allows
# rounder patches of less even size.
_MOST_UNEVEN = 1.5


@dataclass(frozen=True)
class Router:
    """A partition of unity that says which patches serve a point, and with what weights.

    Each patch has a centre, its anchor. A patch's "gap" at a point is the squared distance to its
    anchor less that to the nearest anchor, relative to the same difference for the eighth nearest.
    That follows the local density, is continuous in x, and leaves only a few patches active however
    far away x is. Weights fall smoothly to zero as the gap reaches `reach`.
    """

    metric: Metric
    anchors: np.ndarray  # (P, p), in the metric's coordinates
    # Added to a gap's denominator, to keep it continuous where many anchors are equally near.
    floor: float
    reach: float

    @staticmethod
    def create(
        metric: Metric, X: np.ndarray, count: int, overlap: float, rounds: int = 8
    ) -> "Router":
        """Cluster X into about `count` patches of similar size, by at most `rounds` of k-means.

        The reach is set so that a row is in `overlap` patches on average.
        """
        Z = metric(X)
        anchors = np.array([Z[b].mean(axis=0) for b in compact_blocks(Z, -(-len(Z) // count))])
        labels, squared = nearest(Z, anchors)
        for done in range(1, rounds + 1):
            anchors = cluster_means(Z, labels)
            labels, squared = nearest(Z, anchors)
            # Each round makes the patches rounder but, where density is uneven, less even in size.
            if done >= 2 and np.bincount(labels).max() > _MOST_UNEVEN * len(Z) / count:
                break
        floor = 0.05 * float(np.median(squared)) + 1e-6 * float(squared.mean()) + 1e-100
        router = Router(metric, anchors[np.unique(labels)], floor, 1.0)
        excess, unit = router._gaps(Z[:4096])
        count = len(router.anchors)
        # Among few patches, more overlap would put most rows in all of them.
        share = min(overlap, 1 + 0.25 * (count - 1)) / count
        return replace(router, reach=float(np.clip(np.quantile(excess / unit, share), 0.02, 1)))

    @cached_property
    def _distances(self) -> Distances:
        return Distances(self.anchors)

    def _gaps(self, Z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the gaps' numerators (n, P) and denominators (n, 1)."""
        squared = self._distances.by_row(Z)
        squared -= squared.min(axis=1, keepdims=True)
        return squared, _nearest_few(squared.copy())[1][:, None] + self.floor

    @cached_property
    def _neighbours(self) -> np.ndarray:
        """The indices of the anchors nearest to each anchor, itself included, shape (8, P)."""
        return _nearest_few(self._distances.by_row(self.anchors))[0]

    def _active(self, Z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the row, the patch and gap / `reach` of each pair for which that is under one."""
        squared = self._distances.by_row(Z)
        every = np.arange(len(Z))
        first = squared.argmin(axis=1)
        least = squared[every, first]
        # The furthest of any eight anchors bounds the distance to the eighth nearest. Under that
        # bound most rows are left with one patch, and need no search for the eighth itself.
        unit = squared[every, self._neighbours[:, first]].max(axis=0) - least + self.floor
        within = squared <= (least + self.reach * unit)[:, None]
        row, patch = np.divmod(np.flatnonzero(within), len(self.anchors))
        excess = squared[row, patch] - least[row]
        if len(shared := np.flatnonzero(np.bincount(row) > 1)):
            unit[shared] = _nearest_few(squared[shared])[1] - least[shared] + self.floor
        gaps = excess / (self.reach * unit[row])
        return row[gaps < 1], patch[gaps < 1], gaps[gaps < 1]

    def _active_compiled(self, Z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        from bigemu.maths.fast.compiled_routing import active

        squared = self._distances.by_row(Z)
        return active(squared, squared.argmin(axis=1), self._neighbours, self.floor, self.reach)

    def route(self, X: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Yield each patch that serves any row, as its index, those rows and its weights there."""
        if not len(X):
            return
        Z = self.metric(X)
        found = []
        is_long = len(X) * len(self.anchors) >= _COMPILED_CELLS and uses_numba(only_gaussian=False)
        active = self._active_compiled if is_long else self._active
        for tile in tiles(len(X), max(64, TILE_CELLS // len(self.anchors))):
            row, patch, gap = active(Z[tile])
            found.append((row + tile.start, patch, gap))
        rows, patches, gaps = map(np.concatenate, zip(*found, strict=True))
        weights = _blend(gaps)
        weights /= np.bincount(rows, weights)[rows]
        order = np.argsort(patches.astype(np.min_scalar_type(len(self.anchors))), kind="stable")
        rows = rows[order]
        patches = patches[order]
        weights = weights[order]
        edges = [0, *(np.flatnonzero(patches[1:] != patches[:-1]) + 1), len(rows)]
        for start, stop in pairwise(edges):
            yield int(patches[start]), rows[start:stop], weights[start:stop]

    def blended_gradient(self, X: np.ndarray, k: int, own: Slopes) -> np.ndarray:
        """Return the gradient of the weighted sum of the patches' means, shape (n, k, p)."""
        total = np.zeros((len(X), k, X.shape[1]))
        for tile in tiles(len(X), 2**20 // (len(self.anchors) * X.shape[1])):
            by_weight = self.weight_gradients(X[tile])
            for index, rows, weights in self.route(X[tile]):
                mean, gradient = own(index, X[tile][rows])
                total[tile.start + rows] += weights[:, None, None] * gradient
                total[tile.start + rows] += mean[:, :, None] * by_weight[rows, index, None]
        return total

    def weight_gradients(self, X: np.ndarray) -> np.ndarray:
        """Return the gradient of every patch's weight, shape (n, P, p)."""
        excess, unit = self._gaps(self.metric(X))
        order = np.argsort(excess, axis=1)
        first = self.anchors[order[:, :1]]  # (n, 1, p)
        last = self.anchors[order[:, min(_NEIGHBOURS, len(self.anchors)) - 1, None]]
        gaps = np.minimum(excess / (unit * self.reach), 1)[:, :, None]
        by_gap = (
            2 * ((first - self.anchors) / self.reach - gaps * (first - last)) / unit[:, :, None]
        )
        raw = _blend(gaps)
        by_raw = 6 * gaps * (gaps - 1) * by_gap
        total = raw.sum(axis=1, keepdims=True)
        by_z = (by_raw - raw / total * by_raw.sum(axis=1, keepdims=True)) / total
        return by_z @ self.metric.full.T


def _nearest_few(squared: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's nearest anchors (8, n), and its squared distance to the last of them.

    This overwrites `squared`. For so few, repeated argmin is several times quicker than
    `np.partition`.
    """
    every = np.arange(len(squared))
    found = [squared.argmin(axis=1)]
    for _ in range(min(_NEIGHBOURS, squared.shape[1]) - 1):
        squared[every, found[-1]] = np.inf
        found.append(squared.argmin(axis=1))
    return np.array(found), squared[every, found[-1]]


def _blend(gaps: np.ndarray) -> np.ndarray:
    """Return unnormalised weights: a smoothstep from one at a gap of zero to zero at one."""
    return np.square(1 - gaps) * (1 + 2 * gaps)
