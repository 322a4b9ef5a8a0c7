"""Nearest-neighbour kriging, as a quick forecast of the accuracy that patches alone would reach."""

from dataclasses import replace

import numpy as np

from bigemu.maths.basis import Distances, Metric
from bigemu.maths.cholesky import stable_cholesky
from bigemu.maths.fast import blas
from bigemu.maths.rows.sample import Mapper, Sample
from bigemu.maths.settings import Settings
from bigemu.maths.tuning.patch_kernels import shared_parameters
from bigemu.maths.tuning.search import KernelParameters

# The rows that each point is kriged from, which is about a patch's number of centres. Fewer
# understate the accuracy on a smooth function, and the cost grows as the cube.
NEIGHBOURS = 320
# The neighbourhoods, the rows in each, and the outputs on which the kernel is tuned. More of any
# tune it better, and lengthen every fit that tries a learned trend.
_TUNED_POINTS, _TUNED_ROWS, _TUNED_OUTPUTS = 8, 200, 12


def krige_from_neighbours(
    sample: Sample, points: np.ndarray, metric: Metric, settings: Settings, mapper: Mapper
) -> np.ndarray:
    """Predict each point by kriging from its nearest rows in `sample`.

    All points share one kernel and one full metric, whose tuning starts from `metric`.
    """
    sample = replace(sample, weights=sample.weights / sample.weights.mean())
    blocks = _nearest_rows(metric, sample.X, points[:_TUNED_POINTS], _TUNED_ROWS, mapper)
    leading = replace(sample, N=sample.N[:, :_TUNED_OUTPUTS])
    params = shared_parameters([leading], blocks, metric, settings, mapper)[0][1]
    nearby = _nearest_rows(params.metric, sample.X, points, NEIGHBOURS, mapper)
    jobs = zip(points, nearby, strict=True)
    return np.array(mapper(lambda job: _krige(params, job[0], sample[job[1]]), jobs))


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
