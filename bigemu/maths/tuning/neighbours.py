"""Nearest-neighbour kriging, as a quick forecast of the accuracy that patches alone would reach."""

from dataclasses import replace

import numpy as np

from bigemu.maths.basis import Distances, Metric
from bigemu.maths.cholesky import stable_cholesky
from bigemu.maths.columns.coding import spread_of
from bigemu.maths.fast import blas
from bigemu.maths.rows.sample import Mapper, Sample
from bigemu.maths.settings import Settings
from bigemu.maths.tuning.patch_kernels import patch_freedom, shared_parameters
from bigemu.maths.tuning.search import KernelParameters

# The rows that each point is kriged from, which is about a patch's number of centres. Fewer
# understate the accuracy on a smooth function, and the cost grows as the cube.
NEIGHBOURS = 320
# The neighbourhoods, the rows in each, and the outputs on which the kernel is tuned. More of any
# tune it better, and lengthen every fit that tries a learned trend.
_TUNED_POINTS, _TUNED_ROWS, _TUNED_OUTPUTS = 8, 200, 12
# The thinnest spread, in standard deviations of the inputs, that whitening stretches in full. Less
# would magnify the rounding across an exact constraint.
_THINNEST = 1e-3


def krige_from_neighbours(
    sample: Sample, points: np.ndarray, params: KernelParameters, mapper: Mapper
) -> np.ndarray:
    """Predict each point by kriging from its nearest rows in `sample`."""
    sample = replace(sample, weights=sample.weights / sample.weights.mean())
    nearby = _nearest_rows(params.metric, sample.X, points, NEIGHBOURS, mapper)
    jobs = zip(points, nearby, strict=True)
    return np.array(mapper(lambda job: _krige(params, job[0], sample[job[1]]), jobs))


def tuned_on_neighbours(
    sample: Sample, points: np.ndarray, metric: Metric, settings: Settings, mapper: Mapper
) -> KernelParameters:
    """Tune one kernel and one full metric on the rows that `metric` puts nearest to some points."""
    blocks = _nearest_rows(metric, sample.X, points[:_TUNED_POINTS], _TUNED_ROWS, mapper)
    columns = slice(None, None, -(-sample.N.shape[1] // _TUNED_OUTPUTS))
    some = Sample(sample.X, sample.N[:, columns], sample.weights / sample.weights.mean())
    return shared_parameters([some], blocks, metric, settings, mapper)[0][1]


def whitening_metric(X: np.ndarray) -> Metric:
    """Return a metric in which the rows spread equally in every direction that they span.

    It is diagonal for so many inputs that a patch's metric would be.
    """
    origin = X.mean(axis=0)
    spread = spread_of(X)
    if patch_freedom(X).form != "full":
        return Metric(origin, 1 / spread)
    Z = (X - origin) / spread
    variances, axes = np.linalg.eigh(Z.T @ Z / len(Z))
    return Metric(origin, axes / np.sqrt(np.maximum(variances, _THINNEST**2)) / spread[:, None])


def _nearest_rows(
    metric: Metric, X: np.ndarray, points: np.ndarray, count: int, mapper: Mapper
) -> list[np.ndarray]:
    """Return, for each point, the indices of its `count` nearest rows of X."""
    Z = metric(X)
    count = min(count, len(X))
    norms = np.vecdot(Z, Z)

    def nearest(z: np.ndarray) -> np.ndarray:  # copied, as a view would keep all n indices alive
        return np.argpartition(norms - Z @ (2 * z), count - 1)[:count].copy()

    return mapper(nearest, metric(points))


def _krige(params: KernelParameters, point: np.ndarray, rows: Sample) -> np.ndarray:
    """Return the simple kriging prediction at `point`, about the mean of `rows`."""
    Z = (rows.X - point) @ params.metric.full
    kernel = params.kernel
    K = kernel._evaluate(Distances(Z, kernel._stretch, exact_near_zero=True)(Z))
    L = stable_cholesky(K + np.diag(params.nugget / rows.weights))
    towards = kernel._evaluate(kernel._stretch * np.vecdot(Z, Z))[:, None]
    mean = rows.N.mean(axis=0)
    return mean + blas.solve_lower(L, towards)[:, 0] @ blas.solve_lower(L, rows.N - mean)
