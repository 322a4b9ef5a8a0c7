"""When adding rows to the sums is no longer enough."""

from bigemu.maths.settings import Settings
from bigemu.store.fitted import Fitted
from bigemu.training.advice.limits import has_misfit, has_more_capacity
from bigemu.training.increments import MUCH_OUTSIDE
from bigemu.training.plan import Plan
from bigemu.updates.drift import Drift

_FEWEST_OUTSIDE = 10  # rows: a stray or two does not earn a pass over everything
_GROWTH = 2  # times the rows of the last full fit


def for_region(fitted: Fitted, drift: Drift, settings: Settings) -> str | None:
    """An exact GP is fitted afresh on every update, and centres that were given cannot move."""
    share = drift.figures["share_outside"]
    if fitted.exact or settings.centers is not None:
        return None
    if share <= MUCH_OUTSIDE or drift.n_outside < _FEWEST_OUTSIDE:
        return None
    return f"{share:.0%} of the new rows lie outside the region that the centres cover."


def for_growth(fitted: Fitted, n_new: int, settings: Settings) -> str | None:
    """The rows have doubled, a fit would now take more centres, and the error is not just noise."""
    model = fitted.model
    now = fitted.tally.used + n_new
    then = (fitted.placed or model.region).n_rows
    if fitted.exact or now < _GROWTH * then or not has_misfit(fitted, then):
        return None
    before, after = (Plan.for_coding(settings, rows, model.coding) for rows in (then, now))
    if fitted.has_learned_trend and then < before.usable_trend_rows:
        return f"The rows have grown from {then:,} to {now:,}, enough to learn a better trend."
    if not has_more_capacity(after, before):
        return None
    return f"The rows have grown from {then:,} to {now:,}, enough for a model with more centres."
