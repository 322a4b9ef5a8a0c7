"""Choose the global network's kernel, length scales and centres from the sample."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bigemu.maths.basis import Basis, Metric, own_distance
from bigemu.maths.cholesky import require_covariance
from bigemu.maths.clusters import distinct, nearest
from bigemu.maths.columns.coding import spread_of
from bigemu.maths.kernels import has_own_distance, is_covariance, kernel_name, stand_in
from bigemu.maths.rows.sample import Mapper, Sample
from bigemu.maths.settings import Settings
from bigemu.maths.sweep_checks import finest_metric
from bigemu.maths.trends import Trend
from bigemu.maths.tuning.search import KernelParameters, MetricFreedom, tune_exact, tune_low_rank

# Tuning starts with an exact GP on this many rows, since its likelihood, unlike the network's,
# finds which inputs matter. More rows see finer structure, and a step costs their cube.
EXACT_ROWS = 1000
# The steps that tune that GP. More come closer to the best length scales, and take as much longer.
EXACT_STEPS = 40
# The most steps that move the centres. More place them better, and take as much longer.
_MOVE_STEPS = 25
# The work in one such step, as rows × r². More rows overfit the centres less, and are slower.
_MOVE_WORK = 2**33
# The number of kernels that get all the steps. The third best seldom catches up.
_LEADERS = 2
# The most outputs that are tuned on. More give further outputs a say in the kernel, and slow each
# step.
_TUNED_OUTPUTS = 64


@dataclass(frozen=True)
class BasisOutline:
    """A basis as plain data, for checkpoints. Its kernel is an index into `Settings.kernels`."""

    kernel: int
    metric: Metric
    centers: np.ndarray

    def basis(self, settings: Settings, trend: Trend) -> Basis:
        return Basis(settings.kernels[self.kernel], self.metric, self.centers, trend)


def make_trend(X: np.ndarray, settings: Settings) -> Trend:
    """Return the trend that the settings ask for, standardised on the rows of X."""
    origin = X[0] + (X - X[0]).mean(axis=0)
    return Trend(settings.trend.degree, origin, spread_of(X), settings.trend.functions)


def detrended(sample: Sample, trend: Trend) -> Sample:
    """Return the residuals of a least-squares fit of the trend, with weights of mean one."""
    weights = sample.weights / sample.weights.mean()
    H = trend(sample.X)
    root = np.sqrt(weights)[:, None]
    norms = np.linalg.norm(H, axis=0) + 1e-300
    beta = np.linalg.lstsq(H / norms * root, sample.N * root, rcond=1e-10)[0]
    N = sample.N - H / norms @ beta
    return Sample(sample.X, N * (np.abs(N).max(axis=0) > 1e-11), weights)


def informative(sample: Sample) -> Sample:
    """Keep the first few dozen outputs that are not all zero, which are enough to tune a kernel."""
    columns = np.flatnonzero(sample.N.any(axis=0))[:_TUNED_OUTPUTS]
    return replace(sample, N=sample.N[:, columns])


def _first_rows(sample: Sample, count: int) -> Sample:
    """Return the first rows with contiguous outputs, as pickling them for a worker would.

    The memory layout decides the rounding, which must not depend on where a job is done.
    """
    few = sample[:count]
    return few if few.N.flags.c_contiguous else replace(few, N=np.asfortranarray(few.N))


def length_freedom(settings: Settings, warps: bool = False) -> MetricFreedom:
    """Return how the global length scales may change in tuning: each alone, unless given.

    A higher stiffness overfits less, and is slower to discard an irrelevant input.
    """
    return MetricFreedom(
        "diagonal" if settings.length_scale is None else None, stiffness=0.1, warps=warps
    )


def starting_parameters(
    sample: Sample,
    trend: Trend,
    settings: Settings,
    mapper: Mapper,
    nugget: float | None = None,
    warps: bool = False,
) -> list[KernelParameters]:
    """Return each candidate kernel's parameters, tuned as an exact GP on the first rows."""
    block = _first_rows(sample, EXACT_ROWS)
    metric = _first_metric(block.X, trend, settings)
    start = KernelParameters(settings.kernels[0], metric, finest=finest_metric(sample.X))
    start = replace(start, unit_signal=knows_signal(settings))
    candidates = [replace(start, kernel=stand_in(kernel)) for kernel in settings.kernels]
    if nugget is not None:
        candidates = [replace(params, nugget=nugget) for params in candidates]
    if not block.N.shape[1] or len(block) < 3 or (len(candidates) == 1 and is_fixed(settings)):
        return candidates
    freedom = length_freedom(settings)
    fixed = nugget is not None

    def tune(params: KernelParameters) -> KernelParameters:
        return tune_exact(params, [block], freedom, EXACT_STEPS // 2, fixed)

    # Every kernel gets half the steps, and the two that lead get the rest.
    candidates = mapper(tune, candidates)
    leaders = np.argsort([params.cost for params in candidates], kind="stable")[:_LEADERS]
    freedom = length_freedom(settings, warps)
    for index, params in zip(leaders, mapper(tune, [candidates[i] for i in leaders]), strict=True):
        candidates[index] = params
    return candidates


def knows_signal(settings: Settings) -> bool:
    """Return whether the user gave σ², and it is that of the GP whose likelihood is tuned."""
    covariances = settings.prior == "kernel" and all(map(is_covariance, settings.kernels))
    return covariances and settings.signal_variance is not None


def is_fixed(settings: Settings) -> bool:
    """Return whether the user gave the length scales."""
    return settings.length_scale is not None


def _first_metric(X: np.ndarray, trend: Trend, settings: Settings) -> Metric:
    """Return the metric from which tuning starts, and check that a covariance is valid in it."""
    kernel = settings.kernels[0]
    p = X.shape[1]
    if settings.length_scale is not None:
        metric = Metric(trend.origin, np.ones(p) / settings.length_scale)
    elif has_own_distance(kernel):
        metric = Metric(trend.origin, np.full(p, 1 / (own_distance(kernel, X, X).mean() or 1.0)))
    else:
        metric = Metric(trend.origin, 1 / (trend.spread * np.sqrt(p)))
    if is_covariance(kernel):
        require_covariance(Basis(kernel, metric, distinct(X, 256), trend))
    return metric


def cluster_metric(metric: Metric, trend: Trend, settings: Settings) -> Metric:
    """Return the metric in which to cluster rows and to find neighbours.

    That is `metric`, unless the kernel has its own distance, which says nothing of the inputs'
    scales. The inputs are then simply standardised.
    """
    if has_own_distance(settings.kernels[0]):
        return Metric(trend.origin, 1 / trend.spread)
    return metric


def starting_steps(n_kernels: int) -> int:
    """Return the most likelihood evaluations that `starting_parameters` makes."""
    return EXACT_STEPS // 2 * (n_kernels + min(_LEADERS, n_kernels))


def moving_work(r: int, n_rows: int) -> tuple[int, int]:
    """Return the rows (8 to 64 a centre, if there are enough) and steps for moving r centres."""
    rows = min(n_rows, max(8 * r, min(64 * r, _MOVE_WORK // r**2)))
    return rows, max(5, min(_MOVE_STEPS, _MOVE_STEPS * _MOVE_WORK // (rows * r**2)))


def select_layout(
    sample: Sample,
    trend: Trend,
    settings: Settings,
    place_centers: Callable[[Metric], np.ndarray],
    mapper: Mapper,
    nearby: Mapper,
) -> BasisOutline:
    """Tune the global network's kernel, length scales and centres.

    `place_centers` returns the starting centres for a metric. `mapper` may send jobs to workers,
    and `nearby` does locally those that are too short to be worth sending.
    """
    if is_fixed(settings) and len(settings.kernels) == 1:
        metric = _first_metric(sample.X[:EXACT_ROWS], trend, settings)
        return BasisOutline(0, metric, place_centers(cluster_metric(metric, trend, settings)))
    # More rows would serve only a network of very many centres, and all are copied here.
    sample = informative(detrended(sample[: 2**16], trend))
    candidates = starting_parameters(sample, trend, settings, mapper)
    index = int(np.argmin([params.cost for params in candidates]))
    centers = place_centers(cluster_metric(candidates[index].metric, trend, settings))
    r = len(centers)
    kernel = settings.kernels[0]
    if has_own_distance(kernel) or not is_covariance(kernel) or not sample.N.shape[1]:
        return BasisOutline(index, candidates[index].metric, centers)

    # With only r centres, the best kernel is wider and often smoother than the exact GP's.
    few = _first_rows(sample, max(2048, _MOVE_WORK // 4 // r**2))
    widen, steps = (MetricFreedom(None), 1) if is_fixed(settings) else (MetricFreedom("scale"), 4)
    candidates = mapper(lambda s: tune_low_rank(s, centers, few, widen, steps)[0], candidates)
    index = int(np.argmin([params.cost for params in candidates]))
    if is_fixed(settings):
        return BasisOutline(index, candidates[index].metric, centers)
    n_rows, steps = moving_work(r, len(sample))
    many = sample[:n_rows]
    # On fewer points they would overfit.
    move = settings.centers is None and len(distinct(many.X, 4 * r)) == 4 * r
    params, centers = tune_low_rank(
        candidates[index], centers, many, length_freedom(settings), steps, move=move, mapper=nearby
    )
    return BasisOutline(index, params.metric, centers)


def outline_beside_trend(
    X: np.ndarray, metric: Metric, centers: np.ndarray, settings: Settings
) -> BasisOutline:
    """Return an untuned Matérn 5/2 basis to go with a learned trend.

    The trend's residual is too fine to tune on, so each kernel just spans its cluster. Wider
    kernels would be ill-conditioned, and narrower ones would leave gaps between centres.
    """
    squared = nearest(metric(X[:4096]), metric(centers))[1]
    reach = 2 * float(np.sqrt(squared.mean()))
    smooth = [kernel_name(kernel) for kernel in settings.kernels].index("matern52")
    return BasisOutline(smooth, metric.scaled(1 / reach if reach > 1e-6 else 1.0), centers)
