"""What keeps a fit's error from being lower."""

from dataclasses import replace

import numpy as np

from bigemu.maths.neural.learned import ValidatedTrend
from bigemu.maths.neural.sizes import ROWS_FOR_ZONES
from bigemu.maths.rows.reservoir import HashedRows
from bigemu.maths.tuning.patch_layout import NEGLIGIBLE_ERROR
from bigemu.store.fitted import Fitted
from bigemu.training.plan import Plan

_MORE_CAPACITY = 1.25  # times the present capacity: less counts a smaller gain as worth having
_MOSTLY_NOISE = 0.9  # of the squared error
# The noise estimate is trusted with this many rows a centre, counting no more than _NOISE_ROWS.
# Asking for more mistakes less misfit for noise, and tries more refits that cannot help.
_NOISE_ROWS, _ROWS_PER_CENTER = 65_536, 10
# Training has stalled if a cycle, this many times as long as the last, leaves this share of every
# output's errors. A lower share calls more slow progress noise.
_LONGER, _STALLED = 3, 0.93
# The rows limit a trend if unseen rows' errors are this many times those of its own. Less says so
# sooner.
_OVERFITTED = 1.3
_SEEN_ROWS = 20_000  # on which the latter are measured: more are surer, and each is a prediction


def has_stalled(found: list[ValidatedTrend], plan: Plan) -> bool:
    """From the best trend after each cycle so far."""
    steps = plan.dense.cycles[: len(found)]
    gave_up = len(steps) < len(plan.dense.cycles)
    if len(steps) < 2 or not (gave_up or steps[-1] >= _LONGER * steps[-2]):
        return False
    before, after = (
        np.r_[one.by_output, np.median(np.abs(one.errors), axis=0)] for one in found[-2:]
    )
    return bool((after >= _STALLED * before).all())


def limit_of_trend(
    best: ValidatedTrend, stalled: bool, training_rows: HashedRows, plan: Plan
) -> str:
    seen = ValidatedTrend.of(best.trend, training_rows[:_SEEN_ROWS].weighted).gain
    unseen = best.gain
    overfitted = unseen.error > _OVERFITTED * seen.error
    overfitted |= unseen.median_error > _OVERFITTED * seen.median_error
    if overfitted and plan.rows < 2 * plan.usable_trend_rows:
        return "rows"
    if stalled:
        return "noise"
    if plan.settings.effort < 1:
        return "effort"
    if plan.rows < ROWS_FOR_ZONES:
        return "rows"
    return "max_model_size" if plan.zones_fill_budget else "effort"


def limit_of_kernels(fitted: Fitted, plan: Plan) -> str | None:
    """For a model with no learned trend. None if it is all but exact, or arguments fix its size."""
    if fitted.scores.skill.max() <= NEGLIGIBLE_ERROR:
        return None
    if fitted.exact:
        noisy = fitted.model.error_model.noise_share >= _MOSTLY_NOISE
        return "noise" if noisy.all() else "rows"
    if not has_misfit(fitted, plan.rows):
        return "noise"
    if plan.streamed_patches is None:
        return None
    now = Plan.for_coding(plan.settings, plan.rows, fitted.model.coding)
    # Once the budget binds, many more rows would get no more centres.
    grows = has_more_capacity(replace(now, rows=4 * now.rows), now)
    return "rows" if grows or fitted.model.mixture.patches is None else "max_model_size"


def has_more_capacity(after: Plan, before: Plan) -> bool:
    return after.streamed_capacity >= _MORE_CAPACITY * before.streamed_capacity


def has_misfit(fitted: Fitted, n_rows: int) -> bool:
    """Misfit looks like noise unless the rows that measured it lay much closer than the centres.

    A learned trend's misfit is finer than any rows, so there its training must have stalled too.
    """
    summary = fitted.summary()
    misfit = fitted.scores.skill > NEGLIGIBLE_ERROR
    centers = summary["n_centers"] + summary["n_patch_centers"]
    if fitted.has_learned_trend and fitted.decisions.limit != "noise":
        return bool(misfit.any())
    if min(n_rows, _NOISE_ROWS) >= _ROWS_PER_CENTER * centers:
        misfit &= fitted.model.error_model.noise_share < _MOSTLY_NOISE
    return bool(misfit.any())
