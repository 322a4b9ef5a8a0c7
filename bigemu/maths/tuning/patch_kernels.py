"""What all patches share: a kernel, a metric to start from, and one that divides the space."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bigemu.maths.basis import Metric
from bigemu.maths.kernels import stand_in
from bigemu.maths.rows.sample import Mapper, Sample
from bigemu.maths.settings import Settings
from bigemu.maths.tuning.search import KernelParameters, MetricFreedom, tune_exact

_STEPS = 35  # more find a better metric for all patches to start from, and each reads every block
_TRIAL_BLOCKS, _TRIAL_STEPS = 8, 10  # for each kernel: more choose more surely, and take longer
_FULL_METRIC_INPUTS = 40  # beyond this a metric has too many entries for a patch's rows
_MOST_STRETCH = 5.0  # of the patches in one direction: more follows a flat direction further
_DOUBT = 2.0  # times the variance due to chance: more leaves the patches' shape alone more often


def patch_freedom(X: np.ndarray) -> MetricFreedom:
    """A stiffer metric overfits a patch's few rows less, and adapts to them less."""
    return MetricFreedom("full" if X.shape[1] <= _FULL_METRIC_INPUTS else "diagonal", stiffness=3.0)


def shared_shapes(
    targets: list[Sample],
    blocks: list[np.ndarray],
    metric: Metric,
    settings: Settings,
    mapper: Mapper,
    trials: int = 1,
) -> list[tuple[int, KernelParameters]]:
    """For each target, the best kernel's index, and a metric for all patches to start from.

    A metric of the wrong shape makes a function look rougher than it is. So a second trial, in the
    metric that the first winner tuned, can find a smoother kernel.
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
        best = np.reshape([shape.cost for shape in quick], (len(sets), -1)).argmin(axis=1).tolist()
        changed = [i for i, index in enumerate(best) if i not in found or found[i][0] != index]
        winners = mapper(tuned, [(i, quick[i * len(kernels) + best[i]]) for i in changed])
        for i, shape in zip(changed, winners, strict=True):
            if i not in found or shape.cost < found[i][1].cost:
                found[i] = (best[i], shape)
                starts[i] = shape
    return [found[i] for i in range(len(targets))]


def stretched_to_suit(
    shared: Metric, own: Sequence[Metric], shares: np.ndarray, varying: np.ndarray
) -> Metric:
    """`shared`, changed so that its round patches suit the `own` metrics, given their `shares`.

    It is one step of Tyler's (1987) estimate of a shape. The step is shortened by as much as chance
    in so few metrics could explain. Only the `varying` inputs count, since no others were tuned.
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
    if change <= _DOUBT * chance + 1e-12:
        return shared
    values, directions = np.linalg.eigh(mean)
    stretch = np.maximum(values, _MOST_STRETCH**-2) ** ((1 - _DOUBT * chance / change) / 2)
    axes = span @ directions
    return replace(shared, matrix=shared.full + shared.full @ axes * (stretch - 1) @ axes.T)
