"""The figures of a model's rollouts, as JSON data and in words."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bigemu.maths.rollouts import Stability
from bigemu.text import count, figure

UNCHECKED = (
    "The rows form no runs, so stability could not be checked, and the error of one step says "
    "nothing of it. Give whole runs, stored in order or labelled by `groups` (--groups), in which "
    "each row's state is the next state of the row before. Check `dt` too."
)


def rollout_facts(stability: Stability) -> dict[str, Any]:
    """Return the figures as JSON data. The error of a rollout that has diverged is None."""

    def listed(errors: np.ndarray) -> list[float | None]:
        return [error if np.isfinite(error) else None for error in errors.tolist()]

    return {
        "n_runs": stability.n_runs,
        "are_unseen": stability.are_unseen,
        "horizons": stability.horizons.tolist(),
        "median_errors": listed(stability.median_errors),
        "worst_errors": listed(stability.worst_errors),
        "share_diverged": stability.n_diverged / stability.n_runs,
        "share_outside": stability.n_outside / stability.n_runs,
        "later_steps": stability.later_steps,
        "share_diverged_later": stability.n_later / stability.n_runs,
        "law_drifts": stability.drifts.tolist(),
    }


def rollout_table(facts: Mapping[str, Any]) -> tuple[list[str], list[list[str]]]:
    """Return the header and the rows of a table of the error against the horizon."""
    rows = [
        [title, *("diverged" if error is None else figure(error, 2) for error in facts[key])]
        for title, key in (("median run", "median_errors"), ("worst run", "worst_errors"))
    ]
    return ["after steps", *(f"{horizon:,}" for horizon in facts["horizons"])], rows


def describe_rollouts(facts: Mapping[str, Any]) -> str:
    """Return some sentences on `rollout_facts`."""
    n_runs = facts["n_runs"]
    runs = count(n_runs, "unseen run" if facts["are_unseen"] else "training run")
    diverged, outside = (round(n_runs * facts[f"share_{what}"]) for what in ("diverged", "outside"))
    sentence = (
        f"Stepped on its own output along {runs}, the model diverges on {diverged or 'none'}, and "
        f"leaves the training region on {outside or 'none'}."
    )
    if (error := facts["median_errors"][-1]) is not None:
        steps = count(facts["horizons"][-1], "step")
        sentence += f" After {steps} its median normalised error is {figure(error, 2)}."
    if facts["later_steps"]:
        later = round(n_runs * facts["share_diverged_later"])
        sentence += f" Continued to {facts['later_steps']:,} steps, {later or 'no'} more diverge."
    if drifts := [figure(drift, 1) for drift in facts["law_drifts"]]:
        sentence += f" Its laws drift by {', '.join(drifts)} of their terms' size."
    return sentence


def doubt_of_stability(stability: Stability | None) -> str | None:
    """Return the reason, if there is one, not to trust a model with a state in a time loop."""
    if stability is None:
        return UNCHECKED
    if stability.n_diverged:
        return (
            f"The model is unstable: {stability.n_diverged:,} of "
            f"{count(stability.n_runs, 'rollout')} diverged, however small the error of one step. "
            "Add runs, raise `effort`, or fall back on the simulator where `is_outside` says so."
        )
    if stability.n_later:
        return (
            f"{stability.n_later:,} of {count(stability.n_runs, 'rollout')} diverged when "
            f"continued beyond the runs, to {stability.later_steps:,} steps. For such loops, "
            "train on longer runs, or fall back on the simulator where `is_outside` says so."
        )
    if not stability.are_unseen:
        return (
            "The rollouts are on runs that trained the model, and may flatter it. To have runs "
            "held out, store each in order, or name it in `groups` (--groups)."
        )
    return None
