"""Choose how strongly a state is pushed in training, by rollouts on held-out runs.

A strength is the size of the largest pushes, as a multiple of the typical change in one step.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from bigemu.maths.columns.readout import Readout
from bigemu.maths.rollouts import RolloutJudge, Stability
from bigemu.maths.rows.pushes import Pushes
from bigemu.maths.rows.reservoir import Reservoir
from bigemu.maths.rows.sample import Sample
from bigemu.runtime import progress
from bigemu.training.physics.runs import collect_runs, runs_in_sample
from bigemu.training.plan import Plan
from bigemu.training.stream import Stream
from bigemu.training.survey import Survey

T = TypeVar("T")
Mean = Callable[[np.ndarray], np.ndarray]  # from coordinates to modelled outputs

# The strengths that may be tried, and the index of the first. Finer steps would find a better one,
# and each that is tried costs a short training.
STRENGTHS, _FIRST = (0.0, 0.008, 0.03, 0.12, 0.5, 2.0), 2
USUAL_STRENGTH = STRENGTHS[_FIRST]
# With no runs to judge by, the pushes may raise the error of one step by this factor. A higher one
# buys more stability that nothing can confirm.
_MOST_LOSS = 2.0
# The rows on which the error of one step is measured.
_CHECK_ROWS = 2**13


class Trial(NamedTuple, Generic[T]):
    """A model that was trained with pushes of one strength, and how it did."""

    strength: float
    model: T
    error: float  # the normalised error of one step
    stability: Stability | None  # None if there are no runs


@dataclass(frozen=True)
class Stabiliser:
    """The pushes that a fit may train with, and the held-out rows and runs that judge them."""

    readout: Readout
    spreads: np.ndarray  # of each modelled output; zero for one that never changes
    check: Sample
    judge: RolloutJudge | None  # None if the rows form no runs

    @staticmethod
    def of(stream: Stream, survey: Survey, held: Reservoir, plan: Plan) -> "Stabiliser | None":
        """Collect the held-out runs in one pass, or return None if the model has no state."""
        if not plan.settings.has_state:
            return None
        encoder = stream.encoder
        sample = survey.sample.kept
        runs = collect_runs(stream.runner, stream.data, encoder, plan.held_limit, held.split_bound)
        if runs is None and survey.sample.complete:
            runs = runs_in_sample(encoder, sample)
        judge = (
            None
            if runs is None
            else RolloutJudge(runs.within(plan.held_limit), survey.tally.inputs)
        )
        # Rounded, because training magnifies any change, and the last bits depend on the chunks.
        spreads = sample.N.std(axis=0).round(3)
        check = (held.kept if len(held.kept) else sample)[:_CHECK_ROWS].weighted
        return Stabiliser(encoder.readout, spreads, check, judge)

    def pushes(self, strength: float) -> Pushes | None:
        return Pushes.of(self.readout, strength * self.spreads)

    def trial(self, strength: float, model: T, mean: Mean) -> Trial[T]:
        """Judge a model that was trained at this strength, given its `mean`, and report that."""
        trial = self._judged(strength, model, mean)
        if (found := trial.stability) is not None:
            progress.say(
                f"with pushes of {strength:g}: the rollouts' error is {found.typical_error:.3g}, "
                f"and {found.n_diverged + found.n_later} of {found.n_runs} diverge"
            )
        return trial

    def _judged(self, strength: float, model: T, mean: Mean) -> Trial[T]:
        check = self.check
        squares = np.average(np.square(check.N - mean(check.X)), axis=0, weights=check.weights)
        error = float(np.sqrt(squares.mean()))
        if self.judge is None:
            return Trial(strength, model, error, None)
        found = self.judge(replace(self.readout, squared_errors=squares), mean)
        return Trial(strength, model, error, found)

    def prefers(self, mean: Mean, other: Mean) -> bool:
        """Return whether one model's rollouts are better than another's, or there are no runs."""
        return self.judge is None or is_better(*(self._judged(0, None, m) for m in (mean, other)))

    def best(self, attempt: Callable[[float], Trial[T]]) -> Trial[T]:
        """Try a usual strength, then ever higher or ever lower ones for as long as they gain."""
        if self.judge is None:
            return _strongest_affordable(attempt)
        first = best = attempt(USUAL_STRENGTH)
        for strength in STRENGTHS[_FIRST + 1 :]:
            if is_better(found := attempt(strength), best):
                best = found
            elif not diverges(found):
                break
        for strength in STRENGTHS[:_FIRST][::-1] if best is first else ():
            if diverges(best) or not is_better(found := attempt(strength), best):
                break
            best = found
        return best


def diverges(trial: Trial) -> bool:
    return trial.stability is not None and trial.stability.n_diverged + trial.stability.n_later > 0


def is_better(trial: Trial, other: Trial) -> bool:
    assert trial.stability is not None and other.stability is not None
    return trial.stability.rank < other.stability.rank


def _strongest_affordable(attempt: Callable[[float], Trial[T]]) -> Trial[T]:
    plain = attempt(0.0)
    trials = map(attempt, STRENGTHS[_FIRST:0:-1])
    return next((found for found in trials if found.error < _MOST_LOSS * plain.error), plain)
