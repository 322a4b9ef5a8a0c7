"""Deterministic k-means and spatial partitioning, for small sets of rows in memory."""

import numpy as np

from bigemu.maths.basis import CACHE_CELLS, Distances, tiles


def nearest(Z: np.ndarray, C: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the index of the nearest row of C to each row of Z, and the squared distance to it."""
    index = np.empty(len(Z), np.intp)
    distances = Distances(C)
    for rows in tiles(len(Z), max(16, 2 * CACHE_CELLS // len(C))):
        index[rows] = distances.by_row(Z[rows]).argmin(axis=1)
    return index, np.square(Z - C[index]).sum(axis=1)


def cluster_means(X: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Return the mean of each cluster that is not empty, in order of label."""
    counts = np.bincount(labels)
    totals = np.column_stack([np.bincount(labels, column) for column in (X - X[0]).T])
    return X[0] + totals[counts > 0] / counts[counts > 0, None]


def lloyd(Z: np.ndarray, k: int, iterations: int = 6) -> np.ndarray:
    """Return the labels of at most k clusters, by Lloyd's k-means algorithm.

    The rows must be in random order, since the first distinct ones seed the clusters. More
    iterations make tighter clusters, and each costs every row's distance to every cluster.
    """
    labels, _ = nearest(Z, distinct(Z, k))
    for _ in range(iterations):
        labels, _ = nearest(Z, cluster_means(Z, labels))
    return labels


def distinct(X: np.ndarray, limit: int) -> np.ndarray:
    """Return the first `limit` distinct rows of X, in their original order."""
    for head in (X[: 2 * limit], X):
        _, first = np.unique(head, axis=0, return_index=True)
        if len(first) >= limit:
            break
    return X[np.sort(first)[:limit]]


def compact_blocks(Z: np.ndarray, size: int) -> list[np.ndarray]:
    """Partition the rows into blocks of at most `size` neighbours, and return their indices.

    The rows are bisected recursively along their first principal axis.
    """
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
