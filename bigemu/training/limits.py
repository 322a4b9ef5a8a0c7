"""What keeps a fit's error from being lower."""

from dataclasses import replace

from bigemu.maths.patch_tuning import NEGLIGIBLE_ERROR
from bigemu.store.fitted import Fitted
from bigemu.training.plan import Plan

_MORE_CAPACITY = 1.25  # times the present capacity: less counts a smaller gain as worth having
_MOSTLY_NOISE = 0.9  # of the squared error
# The noise estimate is trusted with this many rows a centre, counting no more than _NOISE_ROWS.
# Asking for more mistakes less misfit for noise, and tries more refits that cannot help.
_NOISE_ROWS, _ROWS_PER_CENTER = 65_536, 10


def limit_of_kernels(fitted: Fitted, plan: Plan) -> str | None:
    """For a model with no learned trend. None if it is all but exact, or arguments fix its size."""
    if fitted.scores.skill.max() <= NEGLIGIBLE_ERROR:
        return None
    if fitted.exact:
        noisy = fitted.model.calibration.noise_share >= _MOSTLY_NOISE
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

    A learned trend's misfit is finer than any rows, so there the course of its training decides.
    """
    summary, misfit = fitted.summary(), fitted.scores.skill > NEGLIGIBLE_ERROR
    centers = summary["n_centers"] + summary["n_patch_centers"]
    if fitted.has_learned_trend:
        misfit &= fitted.limit != "noise"
    elif min(n_rows, _NOISE_ROWS) >= _ROWS_PER_CENTER * centers:
        misfit &= fitted.model.calibration.noise_share < _MOSTLY_NOISE
    return bool(misfit.any())
