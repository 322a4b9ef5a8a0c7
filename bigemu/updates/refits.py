"""When adding rows to the sums is no longer enough."""

from bigemu.maths.patch_tuning import NEGLIGIBLE_ERROR
from bigemu.maths.settings import Settings
from bigemu.store.fitted import Fitted
from bigemu.training.increments import MUCH_OUTSIDE
from bigemu.training.plan import Plan
from bigemu.updates.drift import Drift

_FEWEST_OUTSIDE = 10  # rows: a stray or two does not earn a pass over everything
_GROWTH = 2  # times the rows of the last full fit
_MORE_CAPACITY = 1.25  # times the present capacity: less refits sooner, for a smaller gain
_MOSTLY_NOISE = 0.9  # of the squared error
# The noise estimate is trusted with this many rows a centre, counting no more than _NOISE_ROWS.
# Asking for more mistakes less misfit for noise, and tries more refits that cannot help.
_NOISE_ROWS, _ROWS_PER_CENTER = 65_536, 10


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
    model, now = fitted.model, fitted.tally.used + n_new
    then = (fitted.placed or model.region).n_rows
    if fitted.exact or now < _GROWTH * then or not _has_misfit(fitted, then):
        return None
    before, after = (Plan.for_coding(settings, rows, model.coding) for rows in (then, now))
    if fitted.has_learned_trend and then < before.taught_limit:
        return f"The rows have grown from {then:,} to {now:,}, enough to learn a better trend."
    if after.streamed_capacity < _MORE_CAPACITY * before.streamed_capacity:
        return None
    return f"The rows have grown from {then:,} to {now:,}, enough for a model with more centres."


def _has_misfit(fitted: Fitted, n_rows: int) -> bool:
    """Misfit looks like noise unless the rows that measured it lay much closer than the centres."""
    summary, misfit = fitted.summary(), fitted.scores.skill > NEGLIGIBLE_ERROR
    centers = summary["n_centers"] + summary["n_patch_centers"]
    if min(n_rows, _NOISE_ROWS) >= _ROWS_PER_CENTER * centers:
        misfit &= fitted.model.calibration.noise_share < _MOSTLY_NOISE
    return bool(misfit.any())
