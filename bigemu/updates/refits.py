"""Decide when adding rows to the sums is no longer enough, and a full refit is due."""

from bigemu.maths.settings import Settings
from bigemu.store.fitted import Fitted
from bigemu.training.advice.limits import has_misfit, has_more_capacity
from bigemu.training.increments import MUCH_OUTSIDE
from bigemu.training.plan import Plan
from bigemu.updates.drift import Drift

# The fewest new rows outside the centres' region that call for a refit. A stray or two does not
# justify reading everything again.
_FEWEST_OUTSIDE = 10
# A refit for growth is considered once there are this many times the rows of the last full fit.
_GROWTH = 2


def for_region(fitted: Fitted, drift: Drift, settings: Settings) -> str | None:
    """Return a reason to refit if many new rows lie outside the centres' region, else None.

    There is never one for an exact GP, which is fitted afresh on every update, nor for centres that
    the user gave, which cannot move.
    """
    share = drift.figures["share_outside"]
    if fitted.exact or settings.centers is not None:
        return None
    if share <= MUCH_OUTSIDE or drift.n_outside < _FEWEST_OUTSIDE:
        return None
    return f"{share:.0%} of the new rows lie outside the region that the centres cover."


def for_growth(fitted: Fitted, n_new: int, settings: Settings) -> str | None:
    """Return a reason to refit if the rows have grown enough for a better model, else None.

    The rows must have doubled, the error must be more than noise, and a fit must now be able to
    take more centres or have a learned trend, which draws on every row.
    """
    model = fitted.model
    now = fitted.tally.used + n_new
    then = (fitted.placed or model.region).n_rows
    if fitted.exact or now < _GROWTH * then or not has_misfit(fitted, then):
        return None
    if fitted.has_learned_trend:
        return f"The rows have grown from {then:,} to {now:,}, enough to learn a better trend."
    before, after = (Plan.for_coding(settings, rows, model.coding) for rows in (then, now))
    if not has_more_capacity(after, before):
        return None
    return f"The rows have grown from {then:,} to {now:,}, enough for a model with more centres."
