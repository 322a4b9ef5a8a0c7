"""Small, deterministic clustering of rows in memory."""

import numpy as np

from bigemu.maths.basis import CACHE_CELLS, Distances, tiles


def nearest(Z: np.ndarray, C: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row of Z, the index of the nearest row of C and the squared distance to it."""
    index = np.empty(len(Z), np.intp)
    distances = Distances(C)
    for rows in tiles(len(Z), max(16, 2 * CACHE_CELLS // len(C))):
        index[rows] = distances.by_row(Z[rows]).argmin(axis=1)
    return index, np.square(Z - C[index]).sum(axis=1)


def cluster_means(X: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """The mean of each cluster that is not empty, in order of label."""
    counts = np.bincount(labels)
    totals = np.column_stack([np.bincount(labels, column) for column in (X - X[0]).T])
    return X[0] + totals[counts > 0] / counts[counts > 0, None]


def lloyd(Z: np.ndarray, k: int, iterations: int = 6) -> np.ndarray:
    """Labels of at most k clusters. The rows are in random order, so the first ones seed them.

    More iterations make tighter clusters, and each costs every row's distance to every cluster.
    """
    labels, _ = nearest(Z, distinct(Z, k))
    for _ in range(iterations):
        labels, _ = nearest(Z, cluster_means(Z, labels))
    return labels


def distinct(X: np.ndarray, limit: int) -> np.ndarray:
    """The first `limit` different rows."""
    for head in (X[: 2 * limit], X):
        _, first = np.unique(head, axis=0, return_index=True)
        if len(first) >= limit:
            break
    return X[np.sort(first)[:limit]]


def compact_blocks(Z: np.ndarray, size: int) -> list[np.ndarray]:
    """Indices of blocks of at most `size` neighbouring rows, by halving along the widest axis."""
    pending = [np.arange(len(Z))]
    blocks = []
    while pending:
        rows = pending.pop()
        pieces = -(-len(rows) // size)
        if pieces <= 1:
            blocks.append(np.sort(rows))
            continue
        centred = Z[rows] - Z[rows].mean(axis=0)
        axis = np.linalg.eigh(centred.T @ centred)[1][:, -1]
        order = rows[np.argsort(centred @ axis, kind="stable")]
        pending += np.split(order, [len(rows) * (pieces // 2) // pieces])
    return sorted(blocks, key=lambda rows: rows[0])
