"""The gate's test of a model with a state: roll both models out along the same runs."""

from typing import Any, NamedTuple

from bigemu.maths.rollouts import RolloutJudge, Stability
from bigemu.store.fitted import Fitted
from bigemu.store.stability import rollout_facts
from bigemu.text import count

# A candidate fails if its rollouts' error is this many times the current one. That error differs
# much between sound fits, and a lower factor would turn more of them down.
_MUCH_WORSE = 3
# It also fails if this share diverges beyond the runs, and twice as many as now. Sound fits differ
# in a few, since nothing has trained them there.
_MANY_LATER = 0.1
# Errors of rollouts below this are too small to compare.
_NEGLIGIBLE = 1e-4


class RolloutVerdict(NamedTuple):
    """The two models' figures, and why the candidate fails, if it does."""

    figures: dict[str, Any]
    objection: str | None
    is_clear_gain: bool  # whether the candidate is stable, where the current model diverges


def compare_rollouts(current: Fitted, candidate: Fitted) -> RolloutVerdict | None:
    """Compare the models on the candidate's runs, or else on the current model's.

    Returns None if they have no state, or neither has any runs.
    """
    if current.stability is None and candidate.stability is None:
        return None
    runs = (candidate if candidate.stability else current).update_state().runs
    assert runs is not None
    judge = RolloutJudge(runs, current.tally.inputs + candidate.tally.inputs)
    before = judge.of_model(current.model)
    after = candidate.stability or judge.of_model(candidate.model)
    figures = {"current": rollout_facts(before), "candidate": rollout_facts(after)}
    was_stable = not (current.stability or before).n_diverged
    is_clear_gain = not (was_stable or after.n_diverged)
    return RolloutVerdict(figures, _objection(before, after, was_stable), is_clear_gain)


def _objection(before: Stability, after: Stability, was_stable: bool) -> str | None:
    if after.n_diverged > (0 if was_stable else before.n_diverged):
        now = "did not on its own" if was_stable else f"does on {before.n_diverged:,}"
        return (
            f"The candidate diverges on {after.n_diverged:,} of {count(after.n_runs, 'rollout')}, "
            f"and the current model {now if before.n_diverged else 'on none'}."
        )
    if after.n_later > max(_MANY_LATER * after.n_runs, 2 * (before.n_later + before.n_diverged)):
        return (
            f"Continued to {after.later_steps:,} steps, the candidate diverges on "
            f"{after.n_later:,} of {count(after.n_runs, 'rollout')}, and the current model on "
            f"{before.n_later + before.n_diverged:,}."
        )
    if after.typical_error > max(_MUCH_WORSE * before.typical_error, _NEGLIGIBLE):
        return (
            f"The candidate is worse along {count(after.n_runs, 'run')}: the error of its rollouts "
            f"is {after.typical_error:.3g} standard deviations, against "
            f"{before.typical_error:.3g} now."
        )
    return None
