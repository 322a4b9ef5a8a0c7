"""The global network's centres, by dask-ml's k-means on the sample."""

import warnings

import dask
import dask.array as da
import numpy as np
from sklearn.cluster import kmeans_plusplus

from bigemu.maths.basis import Metric
from bigemu.maths.clusters import distinct, nearest

_ROWS_PER_CENTER = 64  # more place the centres more evenly, and slow each iteration
_CHUNK_ROWS = 8192  # fixed, so that the order of the sums does not depend on the machine
_ITERATIONS = 12  # more settle the centres further, and each is a Dask computation


def kmeans_centers(X: np.ndarray, metric: Metric, count: int, seed: int) -> np.ndarray:
    """`count` distinct centres, or every distinct row of X if it has no more than that."""
    rows = distinct(X, count + 1)
    if len(rows) <= count:
        return rows
    # Slow to import and large, so only here; and on local threads, so that no worker imports it.
    from dask_ml.cluster import KMeans

    Z = metric(np.vstack([X[: max(_ROWS_PER_CENTER * count, 4096)], rows]))
    seeds = np.vstack([Z[: 16 * count], Z[-len(rows) :]])
    start, _ = kmeans_plusplus(seeds, count, random_state=seed % 2**32, n_local_trials=2)
    tolerance = 1e-6 * count * float(Z.var(axis=0).sum())  # dask-ml's is absolute
    with dask.config.set(scheduler="threads"), warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        kmeans = KMeans(count, init=start, max_iter=_ITERATIONS, tol=tolerance)
        found = kmeans.fit(da.from_array(Z, chunks=(_CHUNK_ROWS, -1))).cluster_centers_
    return metric.origin + _repaired(np.asarray(found), Z) / metric.matrix


def _repaired(centers: np.ndarray, Z: np.ndarray) -> np.ndarray:
    """dask-ml sends an empty cluster to the origin: move each to the row that is worst served."""
    labels, squared = nearest(Z, centers)
    centers = centers.copy()
    for empty in np.setdiff1d(np.arange(len(centers)), labels):
        centers[empty] = Z[squared.argmax()]
        squared = np.minimum(squared, np.square(Z - centers[empty]).sum(axis=1))
    return centers
