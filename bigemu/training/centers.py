"""Place the global network's centres by running dask-ml's k-means on the sample."""

import warnings

import dask.array as da
import numpy as np
from sklearn.cluster import kmeans_plusplus

from bigemu.maths.basis import Metric
from bigemu.maths.clusters import distinct, nearest
from bigemu.runtime.local_graphs import computing_here

# The rows given to k-means for each centre. More place the centres more evenly, and slow each
# iteration.
_ROWS_PER_CENTER = 64
# The chunk size is fixed, so that the order of summation does not depend on the machine.
_CHUNK_ROWS = 8192
# The most k-means iterations. More settle the centres further, and each is a Dask computation.
_ITERATIONS = 12


def kmeans_centers(X: np.ndarray, metric: Metric, count: int, seed: int) -> np.ndarray:
    """Return `count` distinct centres, or every distinct row of X if it has no more than that."""
    rows = distinct(X, count + 1)
    if len(rows) <= count:
        return rows
    # dask-ml is large and slow to import, so it is imported only here. It runs on local threads, so
    # that no worker has to import it.
    from dask_ml.cluster import KMeans

    Z = metric(np.vstack([X[: max(_ROWS_PER_CENTER * count, 4096)], rows]))
    seeds = np.vstack([Z[: 16 * count], Z[-len(rows) :]])
    start, _ = kmeans_plusplus(seeds, count, random_state=seed % 2**32, n_local_trials=2)
    tolerance = 1e-6 * count * float(Z.var(axis=0).sum())  # dask-ml's tolerance is absolute
    with computing_here(), warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        kmeans = KMeans(count, init=start, max_iter=_ITERATIONS, tol=tolerance)
        found = kmeans.fit(da.from_array(Z, chunks=(_CHUNK_ROWS, -1))).cluster_centers_
    return metric.origin + _repaired(np.asarray(found), Z) / metric.matrix


def _repaired(centers: np.ndarray, Z: np.ndarray) -> np.ndarray:
    """Move the centre of each empty cluster to the row that is farthest from any centre.

    dask-ml would leave such a centre at the origin.
    """
    labels, squared = nearest(Z, centers)
    centers = centers.copy()
    for empty in np.setdiff1d(np.arange(len(centers)), labels):
        centers[empty] = Z[squared.argmax()]
        squared = np.minimum(squared, np.square(Z - centers[empty]).sum(axis=1))
    return centers
