"""Quick fits that predict unseen rows, so that two ways to map the columns can be compared.

A judge takes the sample with some maps applied, and returns its predictions of the first rows.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from bigemu.maths.basis import Basis, Metric
from bigemu.maths.columns.coding import spread_of
from bigemu.maths.exact import solve_exact
from bigemu.maths.kernels import SMOOTH_TO_ROUGH, Kernel
from bigemu.maths.neural.learned import Scaling
from bigemu.maths.neural.trainer import Schedule, TrainingState
from bigemu.maths.rows.reservoir import HashedRows
from bigemu.maths.solve import Prior
from bigemu.maths.tuning.search import KernelParameters, tune_exact
from bigemu.maths.tuning.selection import detrended, informative, length_freedom, make_trend
from bigemu.runtime.threads import in_lockstep, map_on_threads
from bigemu.training.plan import Plan

Judge = Callable[[HashedRows], np.ndarray]

# The most rows that a GP judges by, and the steps that tune it. More of either judge more surely,
# and a step costs the cube of the rows.
GP_ROWS, GP_STEPS = 300, 15
# The most rows that a neural network judges by, and the share of them that it predicts.
_NETWORK_ROWS, _UNSEEN_SHARE = 2**15, 0.125


def judge_for(sample: HashedRows, plan: Plan) -> tuple[Judge, HashedRows]:
    """Return the judge that is most like the planned fit, and the rows that it needs.

    The rows are in the order of their split keys, so that at most one group is partly seen.
    """
    learns = plan.learns_from(sample.X)
    judge, count = (_by_network, _NETWORK_ROWS) if learns else (_by_gp, GP_ROWS)
    order = np.argsort(sample.split_keys[:count], kind="stable")
    return partial(_standardised, partial(judge, plan)), sample[order]


def _standardised(judge: Judge, rows: HashedRows) -> np.ndarray:
    shift, scale = rows.N.mean(axis=0), spread_of(rows.N)
    return shift + scale * judge(replace(rows, N=(rows.N - shift) / scale))


def _by_network(plan: Plan, rows: HashedRows) -> np.ndarray:
    """Train a dense network briefly on most of the rows, and predict the others."""
    unseen = max(1, int(_UNSEEN_SHARE * len(rows)))
    size = plan.modest.for_trial()
    scaling = Scaling.of(rows.X, np.full(plan.modelled, 1 / plan.modelled))
    examples = scaling.examples(rows[unseen:])
    cycle = Schedule(size.steps, size.batch, *size.rate_and_decay(len(rows)), scaling.loss)
    state = TrainingState.start(size.form, plan.settings.seed)
    state = state.after(examples, cycle, range(size.steps), in_lockstep)
    return scaling.trend(state, np.ptp(examples.X, axis=0) > 0).mean(rows.X[:unseen])


def _by_gp(plan: Plan, rows: HashedRows) -> np.ndarray:
    """Tune an exact GP with a smooth kernel and a rough one, and leave each group out in turn."""
    trend = make_trend(rows.X, plan.settings)
    block = informative(detrended(rows.distinct, trend))
    metric = Metric(trend.origin, 1 / (trend.spread * np.sqrt(rows.X.shape[1])))

    def tuned(kernel: Kernel) -> KernelParameters:
        start = KernelParameters(kernel, metric)
        return tune_exact(start, [block], length_freedom(plan.settings), GP_STEPS)

    if not block.N.shape[1]:
        return rows.N
    best = min(map_on_threads(tuned, SMOOTH_TO_ROUGH[::2]), key=lambda params: params.cost)
    basis = Basis(best.kernel, best.metric, rows.X, trend)
    return solve_exact(basis, rows.distinct, rows.split_keys, Prior("kernel", None))[1].mean
