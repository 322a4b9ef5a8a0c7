"""A state that the emulator advances: which output moves which input, and by what rule."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bigemu.maths.physics.bounds import Bounds

# A limit on a rate is tightened by this share of itself, so that the host's own rounding of
# x + dt · y cannot carry the state past its bound.
RATE_MARGIN = 2.0**-50
# Two states are the same if they differ by under this share of their size. That allows for rows
# which were stored in single precision, or printed with seven digits.
SAME_STATE = 2e-6


@dataclass(frozen=True)
class Stepping:
    """The `state` and `dt` arguments, with the bounds of each of the s state variables."""

    inputs: np.ndarray  # (s,) the columns of X that are the state
    outputs: np.ndarray  # (s,) the column of Y that advances each
    dt: float | None  # None if those outputs are the next values, and not rates of change
    low: np.ndarray  # (s,) with `high`, the bounds that the user gave
    high: np.ndarray
    is_floored: np.ndarray  # (s,) whether the rows show that it is never negative

    @cached_property
    def bounds(self) -> Bounds:
        """The bounds of the next state. A bound of the user's takes the place of a floor."""
        has_floor = self.is_floored & np.isinf(self.low) & (self.high > 0)
        return Bounds(np.where(has_floor, 0.0, self.low), self.high)

    def with_floors(self, is_floored: np.ndarray) -> "Stepping":
        return replace(self, is_floored=is_floored)

    def next_state(self, X: np.ndarray, Y: np.ndarray) -> np.ndarray:
        """Return the state after one step, computed as a host would."""
        own = Y[..., self.outputs]
        return own if self.dt is None else X[..., self.inputs] + self.dt * own

    def limits(self, state: np.ndarray) -> Bounds:
        """Return the bounds on the outputs that keep the next state within its own."""
        if self.dt is None:
            return self.bounds
        low, high = ((end - state) / self.dt for end in self.bounds)
        return Bounds(
            low * (1 + RATE_MARGIN * np.sign(low)), high * (1 - RATE_MARGIN * np.sign(high))
        )

    def follows(self, X: np.ndarray, Y: np.ndarray) -> np.ndarray:
        """Return, for rows in stored order, whether each starts where the one before it ended."""
        state = X[:, self.inputs]
        after = self.next_state(X[:-1], Y[:-1])
        room = SAME_STATE * (np.abs(state[:-1]) + np.abs(after))
        return np.r_[False, (np.abs(state[1:] - after) <= room).all(axis=1)][: len(X)]
