"""Step a model on its own output, and judge it by how closely it follows the simulator's runs."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bigemu.maths.columns.readout import Readout
from bigemu.maths.model import Model
from bigemu.maths.rows.moments import Moments
from bigemu.maths.rows.trajectories import Runs

# A rollout has diverged once a state's coordinate lies this share of its range beyond the values of
# the training rows and of the true runs. A larger share notices a blow-up later.
_FAR = 0.5
# The normalised error that a rollout counts as having once it has diverged, when models are ranked.
_DIVERGED_ERROR = 10.0
# A rollout goes on for up to this many times the steps of the runs, and up to so many steps. Longer
# ones show a slower instability, and take longer.
_LONGER, _MOST_STEPS = 10, 2000
# Errors below this are all alike when models are ranked.
_NEGLIGIBLE = 1e-7


@dataclass(frozen=True)
class Stability:
    """How a model's rollouts compare with some runs.

    The error of a rollout at one step is the root mean square of its state's errors, each over that
    variable's standard deviation. It is infinite once the rollout has diverged.
    """

    n_runs: int
    horizons: np.ndarray  # (h,) the counts of steps at which errors are given
    median_errors: np.ndarray  # (h,) over the runs that last that long
    worst_errors: np.ndarray
    n_diverged: int
    # (l,) for each law, the greatest sum of its residuals along a rollout
    drifts: np.ndarray
    # The geometric mean, over the steps, of the error pooled over the runs. It ranks models.
    typical_error: float
    are_unseen: bool  # whether the runs were held out of the fit
    n_outside: int = 0  # the rollouts that leave the training region at some step
    later_steps: int = 0  # the steps to which the rollouts were continued, or 0 if they were not
    n_later: int = 0  # those that diverged only when they were continued beyond their runs

    @property
    def rank(self) -> tuple[int, float]:
        """A key by which the better of two models is the lesser."""
        # A later divergence counts for less, since no true run shows what should happen there.
        return self.n_diverged, self.typical_error * (1 + 4 * (self.n_later / self.n_runs) ** 0.5)


class RolloutJudge(NamedTuple):
    """The runs that models are judged on, and the moments of the training inputs."""

    runs: Runs
    inputs: Moments

    def __call__(
        self,
        readout: Readout,
        mean: Callable[[np.ndarray], np.ndarray],
        is_outside: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> Stability:
        """Roll out the model whose modelled outputs at some coordinates are their `mean`.

        Beyond its own run a rollout can only diverge, and has no error.
        """
        runs = self.runs
        stepping = readout.coding.physics.stepping
        laws = readout.coding.physics.laws
        assert stepping is not None
        own = stepping.inputs
        low, high = self._safe_range(readout)
        spread = self._spread(own)
        n_steps = int(runs.lengths.max()) - 1
        later_steps = self._later_steps(own, n_steps)
        errors = np.full((n_steps, len(runs)), np.inf)
        totals = np.zeros((len(runs), len(laws or ())))
        drifts = np.zeros(totals.shape[1])
        has_left = np.zeros(len(runs), bool)
        diverged_at = np.full(len(runs), np.inf)
        alive = np.arange(len(runs))
        X = runs.at(0)
        Z = readout.inputs(X)
        for step in range(later_steps or n_steps):
            with np.errstate(all="ignore"):
                Y = readout.outputs(X, readout.location(Z, mean(Z)))
                if laws is not None:
                    totals[alive] += laws.residuals(X, Y)
                state = stepping.next_state(X, Y)
                X = runs.at(step + 1)[alive]
                missed = (state - X[:, own]) / spread
                X[:, own] = state
                Z = readout.inputs(X)
            coordinates = Z[:, readout.state_coordinates]
            is_sound = ((low <= coordinates) & (coordinates <= high)).all(axis=1)
            diverged_at[alive[~is_sound]] = step + 1
            if step < n_steps:
                errors[step, alive[is_sound]] = np.sqrt(np.square(missed[is_sound]).mean(axis=1))
            if (is_within := is_sound & (step + 1 < runs.lengths[alive])).any():
                drifts = np.maximum(drifts, np.abs(totals[alive[is_within]]).max(axis=0))
                has_left[alive[is_within]] |= is_outside is not None and is_outside(Z[is_within])
            goes_on = is_sound & ((later_steps > 0) | (step + 2 < runs.lengths[alive]))
            alive, X, Z = alive[goes_on], X[goes_on], Z[goes_on]
            if not len(alive):
                break
        has_diverged = diverged_at < runs.lengths
        return replace(
            _summarised(errors, runs, drifts, int(has_diverged.sum())),
            n_outside=int((has_left | has_diverged).sum()),
            later_steps=later_steps,
            n_later=int(np.isfinite(diverged_at[~has_diverged]).sum()),
        )

    def of_model(self, model: Model) -> Stability:
        """Roll out a finished model, and count the rollouts that leave its training region."""
        return self(model.readout, model.surface.mean, lambda Z: model.remoteness(Z) > 0)

    def _later_steps(self, state: np.ndarray, n_steps: int) -> int:
        """Return how far to continue the rollouts, or 0 if the true runs could not go on bounded.

        They could not if a forcing varies, since its future is unknown, or if a state such as a
        clock ends at the pace that it has kept throughout.
        """
        runs = self.runs
        first, last = runs.at(0), runs.at(n_steps)
        is_forced = np.delete(np.repeat(first, runs.lengths, axis=0) != runs.X, state, 1).any()
        pace = (last - first) / (runs.lengths[:, None] - 1)
        final = last - runs.X[np.cumsum(runs.lengths) - 2]
        is_steady = np.abs(final - pace) < np.abs(pace) / 2
        longer = min(_LONGER, _MOST_STEPS // n_steps)
        goes_on = longer > 1 and not is_forced and is_steady[:, state].mean(axis=0).max() < 0.75
        return longer * n_steps if goes_on else 0

    def _safe_range(self, readout: Readout) -> tuple[np.ndarray, np.ndarray]:
        """Return the state's coordinates beyond which a rollout has diverged."""
        X = self.runs.X
        ends = np.minimum(self.inputs.low, X.min(axis=0)), np.maximum(self.inputs.high, X.max(0))
        low, high = (end[readout.state_coordinates] for end in readout.inputs.bounds(*ends))
        room = _FAR * np.maximum(high - low, 1e-4 * np.abs(high)) + 1e-30
        return low - room, high + room

    def _spread(self, columns: np.ndarray) -> np.ndarray:
        """Return the states' standard deviations, with a floor for one that hardly varies."""
        return np.maximum(self.inputs.std, 1e-6 * np.abs(self.inputs.mean) + 1e-30)[columns]


def _summarised(errors: np.ndarray, runs: Runs, drifts: np.ndarray, n_diverged: int) -> Stability:
    """Return the figures of these errors (steps, runs)."""
    n_steps = len(errors)
    lasts = np.arange(1, n_steps + 1)[:, None] < runs.lengths
    rounds = [step * 10**power for power in range(4) for step in (1, 3)]
    horizons = np.array([*(h for h in rounds if 1.5 * h <= n_steps), n_steps])
    at_horizons = [errors[h - 1, lasts[h - 1]] for h in horizons]
    squares = np.square(np.clip(errors, _NEGLIGIBLE, _DIVERGED_ERROR))
    pooled = np.sqrt(squares.mean(axis=1, where=lasts))
    return Stability(
        len(runs),
        horizons,
        median_errors=np.array([np.sort(own)[len(own) // 2] for own in at_horizons]),
        worst_errors=np.array([own.max() for own in at_horizons]),
        n_diverged=n_diverged,
        drifts=drifts,
        typical_error=float(np.exp(np.average(np.log(pooled), weights=lasts.sum(axis=1)))),
        are_unseen=runs.are_unseen,
    )
