"""Recover the simulator's runs from rows in any order, by matching each next state to a row."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from bigemu.maths.columns.coding import spread_of
from bigemu.maths.physics.stepping import SAME_STATE

# The fewest steps in a run that is worth rolling out, and the most. A longer run is cut into
# pieces. Longer pieces show a slower instability, and a rollout takes its steps one at a time.
_FEWEST_STEPS, _MOST_STEPS = 4, 1000
# Within a group, a row also follows another if it lies within this share of a step of the next
# state. That allows for rates which are those of an instant, and not means over the step.
_STEP_SHARE = 0.25
# The rows form runs only if this share of them is in one. Dense rows also form a few by chance.
_LEAST_SHARE = 0.25


@dataclass(frozen=True)
class Runs:
    """The inputs of r runs at every step, in the user's units."""

    X: np.ndarray  # (n, p) the runs, end to end
    lengths: np.ndarray  # (r,) the rows in each
    split_keys: np.ndarray  # (r,) of each one's first row
    are_unseen: bool = True  # whether they were held out of the fit

    def __len__(self) -> int:
        return len(self.lengths)

    def __getitem__(self, kept: np.ndarray) -> "Runs":
        """Return the runs in this mask."""
        X = self.X[np.repeat(kept, self.lengths)]
        return Runs(X, self.lengths[kept], self.split_keys[kept], self.are_unseen)

    def __add__(self, other: "Runs") -> "Runs":
        return Runs(
            np.concatenate([self.X, other.X]),
            np.concatenate([self.lengths, other.lengths]),
            np.concatenate([self.split_keys, other.split_keys]),
            self.are_unseen and other.are_unseen,
        )

    def within(self, rows: int) -> "Runs":
        """Return the runs of the lowest split keys that fit in this many rows, or else one."""
        order = np.argsort(self.split_keys, kind="stable")
        count = max(1, np.searchsorted(np.cumsum(self.lengths[order]), rows, side="right"))
        return self[np.isin(np.arange(len(self)), order[:count])]

    def at(self, step: int) -> np.ndarray:
        """Return each run's inputs at this step, or at its last if it has ended."""
        starts = np.cumsum(self.lengths) - self.lengths
        return self.X[starts + np.minimum(step, self.lengths - 1)]


def runs_among(
    X: np.ndarray, state: np.ndarray, after: np.ndarray, split_keys: np.ndarray
) -> Runs | None:
    """Return the runs that these rows form, or None. `after` is each row's next `state`.

    Rows of one run must have the same split key, unless nearly every row has a key of its own.
    """
    if len(X) <= _FEWEST_STEPS:
        return None
    chains = _chains(_successors(state, after, split_keys))
    pieces = [
        piece
        for chain in chains
        if len(chain) > _FEWEST_STEPS
        for piece in np.array_split(chain, -(-len(chain) // (_MOST_STEPS + 1)))
    ]
    if sum(map(len, pieces)) < _LEAST_SHARE * len(X):
        return None
    lengths = np.array([len(piece) for piece in pieces])
    return Runs(X[np.concatenate(pieces)], lengths, split_keys[[piece[0] for piece in pieces]])


def _successors(state: np.ndarray, after: np.ndarray, split_keys: np.ndarray) -> np.ndarray:
    """Return the row that follows each, or −1. No row follows two."""
    n = len(state)
    # A variable that hardly varies is measured against its size, or its rounding would decide.
    spread = np.maximum(spread_of(state), 1e-3 * np.abs(state).max(axis=0))
    state = state / spread
    after = after / spread
    room = SAME_STATE * np.linalg.norm(np.abs(state) + np.abs(after), axis=1)
    groups = np.unique(split_keys, return_inverse=True)[1]
    if groups.max() < n / 2:
        room += _STEP_SHARE * np.linalg.norm(after - state, axis=1)
    else:
        groups[:] = 0
    apart = groups[:, None] * (2 * room.max() + 1)
    tree = KDTree(np.hstack([apart, state]))
    # Nearly every row has an exact match, which the tree finds at once. Only a row that matches
    # itself, at an equilibrium, needs the slower search for a second.
    points = np.hstack([apart, after])
    distances, found = tree.query(points, distance_upper_bound=room.max())
    if (own := np.flatnonzero(found == np.arange(n))).size:
        second = tree.query(points[own], [2], distance_upper_bound=room[own].max())
        distances[own], found[own] = (values[:, 0] for values in second)
    linked = np.flatnonzero(distances <= room)
    linked = linked[np.argsort(distances[linked], kind="stable")]
    closest = linked[np.unique(found[linked], return_index=True)[1]]
    successors = np.full(n, -1)
    successors[closest] = found[closest]
    return successors


def _chains(successors: np.ndarray) -> list[np.ndarray]:
    """Follow each row that has no predecessor to its end, and then go once round each cycle."""
    is_first = ~np.isin(np.arange(len(successors)), successors)
    following = successors.tolist()
    is_used = [False] * len(following)
    chains = []
    for row in np.argsort(~is_first, kind="stable").tolist():
        chain = []
        while row >= 0 and not is_used[row]:
            is_used[row] = True
            chain.append(row)
            row = following[row]
        if chain:
            chains.append(np.array(chain))
    return chains
