"""Plan the patches from the sample: what they model, and each one's metric and centres.

Each patch learns a full metric, so it can stretch along whatever direction its part of the function
is flat in. The metrics start from a shared one and are tuned on exact GPs over small blocks of
neighbouring rows, which see the data at its full density at a cost linear in the rows. A pilot,
which fits a few patches and tests them on held-out rows, decides whether patches are worth making.
"""

from dataclasses import dataclass, replace

import numpy as np

from bigemu.maths.basis import Basis, Metric
from bigemu.maths.clusters import cluster_means, compact_blocks, lloyd
from bigemu.maths.gains import Gain
from bigemu.maths.kernels import has_own_distance, is_covariance
from bigemu.maths.network import Network
from bigemu.maths.router import Router
from bigemu.maths.rows.sample import Mapper, Sample
from bigemu.maths.settings import Settings
from bigemu.maths.solve import Prior, solve
from bigemu.maths.sums import GramAccumulator
from bigemu.maths.trends import Trend
from bigemu.maths.tuning.patch_kernels import patch_freedom, shared_parameters, stretched_to_suit
from bigemu.maths.tuning.pruning import CLEAR_RMSE, is_promising
from bigemu.maths.tuning.search import KernelParameters, MetricFreedom, tune_exact, tune_low_rank
from bigemu.maths.tuning.selection import BasisOutline, cluster_metric, informative

# The rows in a block. A larger block sees longer length scales, and costs the cube of its rows.
_BLOCK_ROWS = 256
# The blocks that tune the patches' starting metric. More find a better one, and take longer.
_SHARED_BLOCKS = 32
# The random patches whose own metrics decide the shape of all. More decide it more surely, and each
# must be tuned.
_DRAWN_PATCHES = 64
# The steps that tune each patch's own metric. More fit it more closely, but leave it fewer blocks
# within _OWN_WORK.
_OWN_STEPS = 16
# The likelihood evaluations of one block, summed over all patches. More tune better, and take
# longer.
_OWN_WORK = 6000
# The held-out rows on which the pilot is tested. More are surer, and need more patches to be
# fitted.
_PILOT_ROWS = 400
# Patches model the outputs if that gains this share of what modelling the residual does, on a log
# scale. More favours the residual. The second share applies where the global kernel is rougher than
# the patches'.
_RESIDUAL_MARGIN, _ROUGH_RESIDUAL_MARGIN = 0.95, 0.75
# Bounds on the pilot's error, as a multiple of the global network's. Under the first, patches get a
# pass over the data, and raising it spends that pass on slighter gains. Under the second, the
# global network may skip its own pass, and raising it saves that more often, at some accuracy.
_WORTH_A_PASS, _DECISIVE = 0.99, 0.5
# An RMSE below this share of an output's spread needs no patches. Less would spend patches on still
# more digits.
NEGLIGIBLE_ERROR = 1e-6


@dataclass(frozen=True)
class PatchCapacity:
    """The number and the size of the patches that a model has room for."""

    patches: int
    centers: int  # in each patch
    overlap: float  # the patches that a row is in, on average


@dataclass(frozen=True)
class PatchLayout:
    """The plan of the patches before they are solved: their router, and each one's basis."""

    router: Router
    outlines: tuple[BasisOutline, ...]
    on_residual: bool  # whether they model the global network's residual, or the outputs
    decisive: bool  # whether, on the sample alone, they already beat the global network by far

    def bases(self, settings: Settings, trend: Trend) -> list[Basis]:
        return [outline.basis(settings, patch_trend(trend, settings)) for outline in self.outlines]


def patch_trend(trend: Trend, settings: Settings) -> Trend:
    """Return a patch's trend: a constant, or the polynomial that the kernel requires."""
    return Trend(max(0, settings.kernels[0]._tail_degree), trend.origin, trend.spread)


@dataclass(frozen=True)
class _Variant:
    """One way to build patches: on the outputs themselves, or on the residual."""

    on_residual: bool
    target: Sample
    params: KernelParameters
    settings: Settings
    size: PatchCapacity
    blocks: int  # the number of blocks on which each patch is tuned
    kernel: int  # an index into the settings' candidates
    widening: float = 1.0  # a factor on every patch's tuned length scales

    def tuned(self, rows: np.ndarray) -> tuple[KernelParameters, np.ndarray, Sample]:
        """Return a patch's tuned kernel parameters, its centres, and the rows used for tuning."""
        local = self.target[rows]
        centred = informative(replace(local, N=local.N - local.N.mean(axis=0)))
        params = self.params
        if centred.N.shape[1] and len(local) >= 16:  # fewer rows would overfit a metric
            few = centred[: self.blocks * _BLOCK_ROWS]
            blocks = [few[b] for b in compact_blocks(params.metric(few.X), _BLOCK_ROWS)]
            params = tune_exact(params, blocks, patch_freedom(local.X), _OWN_STEPS)
        count = min(self.size.centers, len(local) // 2 + 1)
        X = local.X[: 16 * count]  # more rows place each centre better, and slow k-means
        return params, cluster_means(X, lloyd(params.metric(X), count, iterations=3)), centred

    def outline(self, rows: np.ndarray) -> BasisOutline:
        """Return the tuned basis of the patch that has these rows of the sample."""
        params, centers, _ = self.tuned(rows)
        metric = Metric(centers.mean(axis=0), params.metric.matrix / self.widening)
        return BasisOutline(self.kernel, metric, centers)

    def fitted(self, rows: np.ndarray, trend: Trend) -> Network:
        """Tune and solve the patch that has these rows of the sample."""
        basis = self.outline(rows).basis(self.settings, patch_trend(trend, self.settings))
        local = self.target[rows]
        factor = GramAccumulator.create(basis, "exact").reduce(local.X, local.N, local.weights)
        return solve(basis, factor, Prior())


def plan_patches(
    sample: Sample,
    held: Sample,
    network: Network,
    size: PatchCapacity,
    settings: Settings,
    mapper: Mapper,
    importance: np.ndarray | None = None,
    modest: PatchCapacity | None = None,
) -> PatchLayout | None:
    """Return the patches' layout, or None if a pilot on the held-out rows shows nothing to gain.

    The outputs' `importance` is given beside a learned trend. The patches must then promise a clear
    gain in the pooled errors. They get only the `modest` capacity, if there is one, unless that
    gain is in the RMSE.
    """
    trend = network.basis.trend
    sample = replace(sample, weights=sample.weights / sample.weights.mean())
    residual = replace(sample, N=sample.N - network.mean(sample.X))
    missed = held.N - network.mean(held.X)
    if not settings.refine and (not len(held) or _rms(missed).max() < NEGLIGIBLE_ERROR):
        return None
    metric = cluster_metric(network.basis.metric, trend, settings)
    blocks = compact_blocks(metric(sample.X), _BLOCK_ROWS)
    blocks = _worst_and_typical(blocks, residual, _SHARED_BLOCKS)
    targets = [residual]
    if trend.degree <= patch_trend(trend, settings).degree and trend.functions is None:
        targets.append(sample)  # a richer trend is carried by the global network alone
    # Beside a learned trend, which does most of the work, a quick plan is enough.
    polishing = importance is not None
    starts = shared_parameters(
        targets, blocks, network.basis.metric, settings, mapper, trials=1 if polishing else 2
    )
    per_patch = max(1, _OWN_WORK // (_OWN_STEPS * size.patches))
    variants = [
        _Variant(
            on_residual=target is residual,
            target=target,
            params=params,
            settings=settings,
            size=size,
            blocks=per_patch,
            kernel=index,
        )
        for target, (index, params) in zip(targets, starts, strict=True)
    ]

    scout = Router.create(metric, sample.X, size.patches, size.overlap, rounds=2)
    tried, errors = _pilot(variants, scout, held, missed=missed, trend=trend, mapper=mapper)
    ratios = [_error_ratio(missed[tried], after, held.weights[tried]) for after in errors]
    # Modelling the residual costs an evaluation of the global network for each row. The residual is
    # also no smoother than the global kernel, which a pilot on the sample alone hardly shows. So it
    # must win clearly.
    rougher = settings.kernels.index(network.basis.kernel) > variants[-1].kernel
    margin = _ROUGH_RESIDUAL_MARGIN if rougher else _RESIDUAL_MARGIN
    variant = variants[0]
    ratio = ratios[0]
    if len(ratios) > 1 and ratios[1] < ratios[0] ** margin:
        variant = variants[1]
        ratio = ratios[1]
    promising = ratio <= _WORTH_A_PASS
    if importance is not None and len(tried):
        both = missed[tried], errors[0 if variant.on_residual else 1]
        promising = is_promising(*(Gain.of("", e, held.weights[tried], importance) for e in both))
    if not (settings.refine or promising):
        return None
    decisive = bool(ratio < _DECISIVE)
    if modest is not None and ratio >= CLEAR_RMSE:
        size = modest
        variant = replace(variant, size=modest)
    metric = cluster_metric(variant.params.metric, trend, settings)
    if not polishing:
        metric = _suiting_errors(metric, variant, trend, mapper)
    router = Router.create(metric, sample.X, size.patches, size.overlap)
    patch_rows = [rows for _, rows, _ in router.route(sample.X)]
    variant = _widened(variant, _worst_and_typical(patch_rows, residual, 4), mapper)
    outlines = mapper(variant.outline, patch_rows)
    return PatchLayout(router, tuple(outlines), variant.on_residual, decisive)


def _suiting_errors(metric: Metric, variant: _Variant, trend: Trend, mapper: Mapper) -> Metric:
    """Return the clustering metric, stretched to suit the patches that would hold the error.

    The shared metric suits the typical block, and so may slice finely where nothing is wrong. The
    result is a full matrix, so a diagonal metric is returned as it is.
    """
    size = variant.size
    X = variant.target.X
    if metric.matrix.ndim == 1 or size.patches < _DRAWN_PATCHES:
        return metric

    def metric_and_error(rows: np.ndarray) -> tuple[Metric, float]:
        network = variant.fitted(rows, trend)
        return network.basis.metric, len(rows) * float(network.noise.sum()) + 1e-300

    scout = Router.create(metric, X, size.patches, size.overlap, rounds=2)
    patch_rows = [rows for _, rows, _ in scout.route(X)]
    drawn = np.random.default_rng(0).permutation(len(patch_rows))[:_DRAWN_PATCHES]
    own, errors = zip(*mapper(metric_and_error, [patch_rows[i] for i in drawn]), strict=True)
    return stretched_to_suit(metric, own, np.array(errors) / sum(errors), np.ptp(X, axis=0) > 0)


def _pilot(
    variants: list[_Variant],
    router: Router,
    held: Sample,
    missed: np.ndarray,
    trend: Trend,
    mapper: Mapper,
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Fit a few patches, and return their held-out rows' indices and each variant's errors there.

    `missed` holds the global network's errors on all the held-out rows.
    """
    residual = variants[0].target
    patch_rows = {index: rows for index, rows, _ in router.route(residual.X)}
    # A row counts where a patch has much of its weight. A lower threshold adds rows nearer borders.
    inner = {i: rows[w > 0.4] for i, rows, w in router.route(held.X) if i in patch_rows}
    if not any(map(len, inner.values())):
        return np.arange(0), [missed[:0]] * len(variants)
    count = int(np.clip(_PILOT_ROWS * len(patch_rows) // len(held), 4, 32))
    owner = {id(patch_rows[index]): index for index in inner}
    chosen = _worst_and_typical([patch_rows[index] for index in inner], residual, count)
    checks = [inner[owner[id(rows)]] for rows in chosen]

    def errors_of(job: tuple[int, np.ndarray, np.ndarray]) -> np.ndarray:
        index, rows, check = job
        variant = variants[index]  # looked up here: it holds the sample, too big for each job
        truth = (missed if variant.on_residual else held.N)[check]
        return truth - variant.fitted(rows, trend).mean(held.X[check])

    jobs = [(i, *own) for i in range(len(variants)) for own in zip(chosen, checks, strict=True)]
    return np.concatenate(checks), np.split(np.concatenate(mapper(errors_of, jobs)), len(variants))


def _error_ratio(before: np.ndarray, after: np.ndarray, weights: np.ndarray) -> float:
    """Return the geometric mean over outputs of the RMSE after patches over that before.

    Each ratio is capped at one, since an output that patches make worse can do without them.
    """
    ratios = (weights @ np.square(after) + 1e-200) / (weights @ np.square(before) + 1e-200)
    return float(np.exp(np.log(np.minimum(np.sqrt(ratios), 1)).mean()))


def _widened(variant: _Variant, pilots: list[np.ndarray], mapper: Mapper) -> _Variant:
    """Return the variant with the factor on its length scales that best suits a few patches.

    A patch with far fewer centres than rows wants a wider kernel than the exact GP's.
    """
    kernel = variant.settings.kernels[variant.kernel]
    if has_own_distance(kernel) or not is_covariance(kernel):
        return variant

    def costs(rows: np.ndarray) -> list[float]:
        params, centers, local = variant.tuned(rows)
        if not local.N.shape[1]:
            return [0.0] * len(factors)
        trials = [replace(params, metric=params.metric.scaled(1 / factor)) for factor in factors]
        few = local[: 8 * len(centers)]
        return [tune_low_rank(s, centers, few, MetricFreedom(None), 1)[0].cost for s in trials]

    # More candidates give a finer choice, and each costs a likelihood on every patch in `pilots`.
    factors = (1.0, 0.8, 1.25, 1.6, 2.5)
    return replace(variant, widening=factors[int(np.sum(mapper(costs, pilots), axis=0).argmin())])


def _worst_and_typical(sets: list[np.ndarray], residual: Sample, count: int) -> list[np.ndarray]:
    """Pick `count` sets of rows: every fourth by largest residual, and the rest at random."""
    squared = np.square(residual.N / (_rms(residual.N) + 1e-300)).sum(axis=1) * residual.weights
    worst = iter(np.argsort([-squared[rows].mean() for rows in sets], kind="stable"))
    typical = iter(np.random.default_rng(0).permutation(len(sets)))
    chosen: list[int] = []
    while len(chosen) < min(count, len(sets)):
        source = typical if len(chosen) % 4 else worst
        chosen.append(next(int(index) for index in source if index not in chosen))
    return [sets[index] for index in chosen]


def _rms(errors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.square(errors).mean(axis=0))
