"""Kriging from each point's nearest rows: a quick forecast of what patches on the outputs reach."""

from dataclasses import replace

import numpy as np

from bigemu.maths.basis import Distances, Metric
from bigemu.maths.cholesky import stable_cholesky
from bigemu.maths.fast import blas
from bigemu.maths.rows.sample import Mapper, Sample
from bigemu.maths.settings import Settings
from bigemu.maths.tuning.patch_kernels import shared_shapes
from bigemu.maths.tuning.search import KernelParameters

NEIGHBOURS = 320  # about a patch's centres: fewer understate a smooth function, more cost a cube
# The neighbourhoods, their rows and the outputs on which the kernel is tuned. More of any tune it
# better, and lengthen every fit that tries a learned trend.
_TUNED_POINTS, _TUNED_ROWS, _TUNED_OUTPUTS = 8, 200, 12


def krige_from_neighbours(
    sample: Sample, points: np.ndarray, metric: Metric, settings: Settings, mapper: Mapper
) -> np.ndarray:
    """Predictions at `points`, with one kernel and full metric, tuned from `metric`."""
    sample = replace(sample, weights=sample.weights / sample.weights.mean())
    blocks = _nearest_rows(metric, sample.X, points[:_TUNED_POINTS], _TUNED_ROWS, mapper)
    leading = replace(sample, N=sample.N[:, :_TUNED_OUTPUTS])
    shape = shared_shapes([leading], blocks, metric, settings, mapper)[0][1]
    nearby = _nearest_rows(shape.metric, sample.X, points, NEIGHBOURS, mapper)
    jobs = zip(points, nearby, strict=True)
    return np.array(mapper(lambda job: _krige(shape, job[0], sample[job[1]]), jobs))


def _nearest_rows(
    metric: Metric, X: np.ndarray, points: np.ndarray, count: int, mapper: Mapper
) -> list[np.ndarray]:
    Z = metric(X)
    count = min(count, len(X))
    norms = np.vecdot(Z, Z)

    def nearest(z: np.ndarray) -> np.ndarray:  # a view would keep an index of every row alive
        return np.argpartition(norms - Z @ (2 * z), count - 1)[:count].copy()

    return mapper(nearest, metric(points))


def _krige(shape: KernelParameters, point: np.ndarray, rows: Sample) -> np.ndarray:
    Z = (rows.X - point) @ shape.metric.full
    kernel = shape.kernel
    K = kernel._evaluate(Distances(Z, kernel._stretch, exact_near_zero=True)(Z))
    L = stable_cholesky(K + np.diag(shape.nugget / rows.weights))
    towards = kernel._evaluate(kernel._stretch * np.vecdot(Z, Z))[:, None]
    level = rows.N.mean(axis=0)
    return level + blas.solve_lower(L, towards)[:, 0] @ blas.solve_lower(L, rows.N - level)
