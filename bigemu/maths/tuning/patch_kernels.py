"""Tune what all patches share: a kernel, a starting metric, and the metric that clusters them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bigemu.maths.basis import Metric
from bigemu.maths.kernels import stand_in
from bigemu.maths.rows.sample import Mapper, Sample
from bigemu.maths.settings import Settings
from bigemu.maths.tuning.search import KernelParameters, MetricFreedom, tune_exact

# The steps that tune the patches' starting metric. More find a better one, and each reads every
# block of rows.
_STEPS = 35
# The blocks and the steps in each candidate kernel's trial. More choose more surely, and take
# longer.
_TRIAL_BLOCKS, _TRIAL_STEPS = 8, 10
# With more inputs than this, a full metric has too many entries for a patch's rows, and is
# diagonal.
_FULL_METRIC_INPUTS = 40
# The most that patches are stretched in one direction. More follows a flat direction further.
_MOST_STRETCH = 5.0
# The patches' shape changes only if the squared change is this many times the variance due to
# chance. More leaves their shape alone more often.
_CHANCE_MARGIN = 2.0


def patch_freedom(X: np.ndarray) -> MetricFreedom:
    """Return how a patch's metric may change in tuning.

    A higher stiffness overfits a patch's few rows less, and adapts to them less.
    """
    return MetricFreedom("full" if X.shape[1] <= _FULL_METRIC_INPUTS else "diagonal", stiffness=3.0)


def shared_parameters(
    targets: list[Sample],
    blocks: list[np.ndarray],
    metric: Metric,
    settings: Settings,
    mapper: Mapper,
    trials: int = 1,
) -> list[tuple[int, KernelParameters]]:
    """Return for each target the best kernel's index, and parameters for patches to start from.

    `blocks` holds the indices of sets of neighbouring rows, on which exact GPs are tuned. A metric
    of the wrong shape makes a function look rougher than it is. So a second trial, in the metric
    that the first winner tuned, can find a smoother kernel.
    """
    kernels = [stand_in(kernel) for kernel in settings.kernels]
    varying = targets[0].N.any(axis=0)
    if not varying.any():
        varying = np.ones_like(varying)
    sets = [[replace(t[b], N=t.N[b][:, varying]) for b in blocks] for t in targets]
    freedom = patch_freedom(targets[0].X)

    def tried(job: tuple[int, KernelParameters]) -> KernelParameters:
        return tune_exact(
            job[1], sets[job[0]][:_TRIAL_BLOCKS], MetricFreedom("scale"), _TRIAL_STEPS
        )

    def tuned(job: tuple[int, KernelParameters]) -> KernelParameters:
        return tune_exact(job[1], sets[job[0]], freedom, _STEPS)

    found: dict[int, tuple[int, KernelParameters]] = {}
    starts = [KernelParameters(kernels[0], metric, 0.1)] * len(targets)
    for _ in range(trials if len(kernels) > 1 else 1):
        jobs = [(i, replace(start, kernel=k)) for i, start in enumerate(starts) for k in kernels]
        quick = mapper(tried, jobs)
        best = (
            np.reshape([params.cost for params in quick], (len(sets), -1)).argmin(axis=1).tolist()
        )
        changed = [i for i, index in enumerate(best) if i not in found or found[i][0] != index]
        winners = mapper(tuned, [(i, quick[i * len(kernels) + best[i]]) for i in changed])
        for i, params in zip(changed, winners, strict=True):
            if i not in found or params.cost < found[i][1].cost:
                found[i] = (best[i], params)
                starts[i] = params
    return [found[i] for i in range(len(targets))]


def stretched_to_suit(
    shared: Metric, own: Sequence[Metric], shares: np.ndarray, varying: np.ndarray
) -> Metric:
    """Return `shared`, stretched so that patches which are round in it suit their `own` metrics.

    This is one step of Tyler's (1987) M-estimator of shape, with the metrics weighted by `shares`.
    The step is shortened by as much as chance in so few metrics could explain. Only the `varying`
    inputs count, since no others were tuned.
    """
    concentration = float(shares @ shares)
    p = int(varying.sum())
    if concentration > 0.5 or p < 2 or np.linalg.matrix_rank(shared.full[varying]) < p:
        return shared
    span, within = np.linalg.qr(shared.full[varying].T)
    roots = np.linalg.solve(within.T, np.array([metric.full[varying] for metric in own]))
    forms = roots @ roots.transpose(0, 2, 1)
    forms *= p / np.trace(forms, axis1=1, axis2=2)[:, None, None]
    mean = np.tensordot(shares, forms, 1)
    chance = shares**2 @ np.square(forms - mean).sum(axis=(1, 2)) / (1 - concentration)
    change = np.square(mean - np.eye(p)).sum()
    if change <= _CHANCE_MARGIN * chance + 1e-12:
        return shared
    values, directions = np.linalg.eigh(mean)
    stretch = np.maximum(values, _MOST_STRETCH**-2) ** ((1 - _CHANCE_MARGIN * chance / change) / 2)
    axes = span @ directions
    return replace(shared, matrix=shared.full + shared.full @ axes * (stretch - 1) @ axes.T)
