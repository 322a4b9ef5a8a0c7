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

# Tuning starts with an exact GP: unlike the network's likelihood, it finds which inputs matter.
EXACT_ROWS = 1000  # more see finer structure, and a step costs their cube
EXACT_STEPS = 40  # more come closer to the best length scales, and take as much longer
_MOVE_STEPS = 25  # more place the centres better, and take as much longer
_MOVE_WORK = 2**33  # rows × r² in one step: more rows overfit the centres less, and are slower
_LEADERS = 2  # kernels that get all the steps: a third seldom catches up
_TUNED_OUTPUTS = 64  # more give further outputs a say in the kernel, and slow each step


@dataclass(frozen=True)
class BasisOutline:
    """A basis as plain data: its kernel is an index into the settings' candidates."""

    kernel: int
    metric: Metric
    centers: np.ndarray

    def basis(self, settings: Settings, trend: Trend) -> Basis:
        return Basis(settings.kernels[self.kernel], self.metric, self.centers, trend)


def make_trend(X: np.ndarray, settings: Settings) -> Trend:
    origin = X[0] + (X - X[0]).mean(axis=0)
    return Trend(settings.trend.degree, origin, spread_of(X), settings.trend.functions)


def detrended(sample: Sample, trend: Trend) -> Sample:
    """What is left for the kernel to explain, with weights of mean one."""
    weights = sample.weights / sample.weights.mean()
    H = trend(sample.X)
    root = np.sqrt(weights)[:, None]
    norms = np.linalg.norm(H, axis=0) + 1e-300
    beta = np.linalg.lstsq(H / norms * root, sample.N * root, rcond=1e-10)[0]
    N = sample.N - H / norms @ beta
    return Sample(sample.X, N * (np.abs(N).max(axis=0) > 1e-11), weights)


def informative(sample: Sample) -> Sample:
    """Only outputs that vary can speak about a kernel, and a few dozen are enough."""
    columns = np.flatnonzero(sample.N.any(axis=0))[:_TUNED_OUTPUTS]
    return replace(sample, N=sample.N[:, columns])


def _first_rows(sample: Sample, count: int) -> Sample:
    """In one piece of memory, as pickling would leave them: the layout decides the rounding."""
    few = sample[:count]
    return few if few.N.flags.c_contiguous else replace(few, N=np.asfortranarray(few.N))


def length_freedom(settings: Settings, warps: bool = False) -> MetricFreedom:
    """Stiffer length scales overfit less, and are slower to discard an idle input."""
    return MetricFreedom(
        "diagonal" if settings.length_scale is None else None, stiffness=0.1, warps=warps
    )


def starting_shapes(
    sample: Sample,
    trend: Trend,
    settings: Settings,
    mapper: Mapper,
    nugget: float | None = None,
    warps: bool = False,
) -> list[KernelParameters]:
    """For each candidate kernel, an exact GP's length scales on the first rows."""
    block = _first_rows(sample, EXACT_ROWS)
    metric = _first_metric(block.X, trend, settings)
    start = KernelParameters(settings.kernels[0], metric, finest=finest_metric(sample.X))
    start = replace(start, unit_signal=knows_signal(settings))
    shapes = [replace(start, kernel=stand_in(kernel)) for kernel in settings.kernels]
    if nugget is not None:
        shapes = [replace(shape, nugget=nugget) for shape in shapes]
    if not block.N.shape[1] or len(block) < 3 or (len(shapes) == 1 and is_fixed(settings)):
        return shapes
    freedom = length_freedom(settings)
    fixed = nugget is not None

    def climb(shape: KernelParameters) -> KernelParameters:
        return tune_exact(shape, [block], freedom, EXACT_STEPS // 2, fixed)

    # Half the effort for every kernel, and the rest for the two that lead.
    shapes = mapper(climb, shapes)
    leaders = np.argsort([shape.cost for shape in shapes], kind="stable")[:_LEADERS]
    freedom = length_freedom(settings, warps)
    for index, shape in zip(leaders, mapper(climb, [shapes[i] for i in leaders]), strict=True):
        shapes[index] = shape
    return shapes


def knows_signal(settings: Settings) -> bool:
    """Whether the σ² that was given is that of the GP whose likelihood is climbed."""
    covariances = settings.prior == "kernel" and all(map(is_covariance, settings.kernels))
    return covariances and settings.signal_variance is not None


def is_fixed(settings: Settings) -> bool:
    return settings.length_scale is not None


def _first_metric(X: np.ndarray, trend: Trend, settings: Settings) -> Metric:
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
    """Where neighbours are found. A kernel's own distance says nothing of the inputs' scales."""
    if has_own_distance(settings.kernels[0]):
        return Metric(trend.origin, 1 / trend.spread)
    return metric


def starting_steps(n_kernels: int) -> int:
    """The most evaluations that `starting_shapes` makes."""
    return EXACT_STEPS // 2 * (n_kernels + min(_LEADERS, n_kernels))


def moving_work(r: int, n_rows: int) -> tuple[int, int]:
    """The rows on which r centres are moved, 8 to 64 for each, and the steps that are taken."""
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
    """`place_centers` gives the centres for a metric. `nearby` is for jobs too short to travel."""
    if is_fixed(settings) and len(settings.kernels) == 1:
        metric = _first_metric(sample.X[:EXACT_ROWS], trend, settings)
        return BasisOutline(0, metric, place_centers(cluster_metric(metric, trend, settings)))
    # More rows would serve only a network of very many centres, and all are copied here.
    sample = informative(detrended(sample[: 2**16], trend))
    shapes = starting_shapes(sample, trend, settings, mapper)
    index = int(np.argmin([shape.cost for shape in shapes]))
    centers = place_centers(cluster_metric(shapes[index].metric, trend, settings))
    r = len(centers)
    kernel = settings.kernels[0]
    if has_own_distance(kernel) or not is_covariance(kernel) or not sample.N.shape[1]:
        return BasisOutline(index, shapes[index].metric, centers)

    # r centres want a wider and often smoother kernel than one centre a row does.
    few = _first_rows(sample, max(2048, _MOVE_WORK // 4 // r**2))
    widen, steps = (MetricFreedom(None), 1) if is_fixed(settings) else (MetricFreedom("scale"), 4)
    shapes = mapper(lambda s: tune_low_rank(s, centers, few, widen, steps)[0], shapes)
    index = int(np.argmin([shape.cost for shape in shapes]))
    if is_fixed(settings):
        return BasisOutline(index, shapes[index].metric, centers)
    n_rows, steps = moving_work(r, len(sample))
    many = sample[:n_rows]
    move = settings.centers is None and len(many) >= 4 * r  # on fewer rows they would overfit
    shape, centers = tune_low_rank(
        shapes[index], centers, many, length_freedom(settings), steps, move=move, mapper=nearby
    )
    return BasisOutline(index, shape.metric, centers)


def outline_beside_trend(
    X: np.ndarray, metric: Metric, centers: np.ndarray, settings: Settings
) -> BasisOutline:
    """What a learned trend leaves is too fine to tune on, so each kernel just spans its cluster.

    Wider kernels would be ill-conditioned, and narrower ones would leave gaps between centres.
    """
    squared = nearest(metric(X[:4096]), metric(centers))[1]
    reach = 2 * float(np.sqrt(squared.mean()))
    smooth = [kernel_name(kernel) for kernel in settings.kernels].index("matern52")
    return BasisOutline(smooth, metric.scaled(1 / reach if reach > 1e-6 else 1.0), centers)
