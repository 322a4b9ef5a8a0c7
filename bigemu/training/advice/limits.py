"""Diagnose what keeps a fit's error from being lower: rows, noise, effort or model size."""

from dataclasses import replace

import numpy as np

from bigemu.maths.neural.learned import ValidatedTrend
from bigemu.maths.rows.reservoir import HashedRows
from bigemu.maths.tuning.patch_layout import NEGLIGIBLE_ERROR
from bigemu.store.fitted import Fitted
from bigemu.training.plan import Plan

# A plan has usefully more capacity if it allows this many times the centres. A lower factor counts
# a smaller gain as worth having.
_MORE_CAPACITY = 1.25
# An output's error counts as noise if noise makes up this share of its square.
_MOSTLY_NOISE = 0.9
# The noise estimate is relied on if there are _ROWS_PER_CENTER rows for each centre, counting no
# more than _NOISE_ROWS. Asking for more rows mistakes less misfit for noise, and tries more refits
# that cannot help.
_NOISE_ROWS, _ROWS_PER_CENTER = 65_536, 10
# Training has stalled if a cycle that is this many times as long as the one before leaves this
# share of every output's errors. A lower share puts more slow progress down to noise.
_LONGER, _STALLED = 3, 0.93
# A trend is overfitted, and so limited by its rows, if its errors on unseen rows are this many
# times those on its training rows. A lower factor says so sooner.
_OVERFITTED = 1.3
# The number of rows on which the training error is measured. More measure it more surely, and each
# costs a prediction.
_SEEN_ROWS = 20_000


def has_stalled(found: list[ValidatedTrend], plan: Plan) -> bool:
    """Return whether training has stopped gaining, given the best trend after each cycle."""
    steps = plan.network.cycles[: len(found)]
    gave_up = len(steps) < len(plan.network.cycles)
    if len(steps) < 2 or not (gave_up or steps[-1] >= _LONGER * steps[-2]):
        return False
    before, after = (
        np.r_[one.by_output, np.median(np.abs(one.errors), axis=0)] for one in found[-2:]
    )
    return bool((after >= _STALLED * before).all())


def unlearnt_share(found: list[ValidatedTrend]) -> np.ndarray | float:
    """Estimate the share of each output's squared error that further training would remove.

    Errors fall as a power of the steps, so about as much is left as the last cycle removed. It is
    taken as zero for an output whose training has stalled.
    """
    if len(found) < 2:
        return 0.0
    before, after = (one.by_output + 1e-150 for one in found[-2:])
    return np.where(after < _STALLED * before, np.minimum(np.square(before / after) - 1, 1), 0)


def limit_of_trend(
    best: ValidatedTrend, stalled: bool, training_rows: HashedRows, plan: Plan
) -> str:
    """Return what limits the error of a model with a learned trend, as a key of `ADVICE`."""
    seen = ValidatedTrend.of(best.trend, training_rows[:_SEEN_ROWS].weighted).gain
    unseen = best.gain
    overfitted = unseen.error > _OVERFITTED * seen.error
    overfitted |= unseen.median_error > _OVERFITTED * seen.median_error
    if overfitted and not plan.feeds:
        return "rows"
    if stalled:
        return "noise"
    return "max_model_size" if plan.zones_fill_budget or plan.budget_narrows_network else "effort"


def limit_of_fit(fitted: Fitted, plan: Plan) -> str | None:
    """Return what limits the error of a finished model, as a key of `ADVICE`.

    Returns None if the error is negligible, or if the arguments fix the model's size.
    """
    if fitted.scores.skill.max() <= NEGLIGIBLE_ERROR:
        return None
    if not fitted.has_learned_trend:
        return _limit_of_kernels(fitted, plan)
    # Training also stalls on detail that is finer than the rows show. Unlike noise, that leaves
    # similar errors at nearby rows.
    squares = np.square(fitted.scores.skill)
    noise_share = np.average(fitted.model.error_model.noise_share, weights=squares)
    is_misfit = fitted.decisions.limit == "noise" and noise_share < _MOSTLY_NOISE
    return "rows" if is_misfit else fitted.decisions.limit


def _limit_of_kernels(fitted: Fitted, plan: Plan) -> str | None:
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
    """Return whether some output's error is more than noise, so that a better fit could cut it.

    Misfit looks like noise unless the rows that measured it lie much closer together than the
    centres. A learned trend's misfit is finer than the spacing of any rows, so its error counts as
    noise only if its training has stalled too.
    """
    summary = fitted.summary()
    misfit = fitted.scores.skill > NEGLIGIBLE_ERROR
    centers = summary["n_centers"] + summary["n_patch_centers"]
    if fitted.has_learned_trend and fitted.decisions.limit != "noise":
        return bool(misfit.any())
    if min(n_rows, _NOISE_ROWS) >= _ROWS_PER_CENTER * centers:
        misfit &= fitted.model.error_model.noise_share < _MOSTLY_NOISE
    return bool(misfit.any())
