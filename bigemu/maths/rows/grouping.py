"""The rule that says which rows belong together, and so must be held out together."""

from dataclasses import astuple, dataclass, field, replace

import numpy as np

from bigemu.maths.rows.reservoir import HashedRows, hash_rows, salted

# The kinds of rule. Under the first four a row keeps the split key that it was read with.
ROWS = "rows"  # no sign of runs: only rows with the same inputs belong together
GIVEN = "given"  # the user gave `groups`, or the source has them
UNKNOWN = "unknown"  # the model is of a format from before runs were looked for
IN_DOUBT = "in doubt"  # the rows look like steps of runs, which could not be told apart
SAME_INPUTS = "inputs"  # the rows of a run are equal in some inputs
NEAR_COPIES = "copies"  # rows that fall in one cell of a fine grid are copies of each other
CONSECUTIVE = "order"  # a run is a stretch of consecutive rows, each close to the one before
STEPS = "steps"  # the same, where each row's state is the next state of the one before

# Runs that start within a cell of this many units are copies of each other, and share a key.
_START_CELL = 2.0**-8
# The grid is shifted by an irrational share of a cell, so that round numbers lie on no border.
_OFFSET = 0.3819660112501051


@dataclass(frozen=True)
class Grouping:
    """How a row's split key follows from its coordinates. Models store this, so it is fixed."""

    kind: str = ROWS
    columns: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))  # that it reads
    # For each of those coordinates, the size of a grid cell, or the unit in which steps are taken.
    # It is empty if rows must be exactly equal.
    units: np.ndarray = field(default_factory=lambda: np.empty(0))
    length: int = 0  # the mean number of rows after which a long stretch is cut, even with no jump
    ratio: float = 0.0  # a step begins a run if it is this many times those on both sides

    @property
    def was_found(self) -> bool:
        """Whether the rule was found from the rows, and so replaces their split keys."""
        return self.kind in (SAME_INPUTS, NEAR_COPIES, CONSECUTIVE, STEPS)

    @property
    def needs_order(self) -> bool:
        """Whether a row's split key depends on its neighbours in the stored order."""
        return self.kind in (CONSECUTIVE, STEPS)

    def joins_more_than(self, other: "Grouping") -> bool:
        """Return whether this rule finds runs of a kind that `other` holds out row by row."""
        is_same = self.kind == other.kind and (
            self.kind != SAME_INPUTS or np.array_equal(self.columns, other.columns)
        )
        return self.was_found and not is_same

    def gives_the_keys_of(self, other: "Grouping") -> bool:
        """Return whether every row gets the same split key from both rules."""
        is_same = all(map(np.array_equal, astuple(self), astuple(other)))
        return is_same or not (self.was_found or other.was_found)

    def applied(self, rows: HashedRows, seed: int, follows: np.ndarray | None = None) -> HashedRows:
        """Return the rows with their split keys. A STEPS rule needs `Stepping.follows` of them."""
        if not (self.was_found and len(rows)):
            return rows
        Z = rows.X[:, self.columns]
        cells = self.units * (_START_CELL if self.kind == CONSECUTIVE else 1)
        keys = hash_rows(np.floor(Z / cells + _OFFSET) if len(cells) else Z, 3)
        if self.kind == CONSECUTIVE:
            starts = jumps(Z / self.units, self.ratio) | (keys % np.uint64(self.length) == 0)
            keys = keys[np.maximum.accumulate(np.arange(len(Z)) * starts)]
        if self.kind == STEPS:
            assert follows is not None
            starts = ~follows | (keys % np.uint64(self.length) == 0)
            # Every row of a run counts in its key, since many runs may start from one state.
            keys = np.add.reduceat(keys, np.flatnonzero(starts))[np.cumsum(starts) - 1]
        return replace(rows, split_keys=salted(keys, seed))


def jumps(Z: np.ndarray, ratio: float) -> np.ndarray:
    """Return which consecutive rows begin a run. One unit of Z is a long way for a single step."""
    steps = np.r_[np.inf, np.sqrt(np.square(np.diff(Z, axis=0)).mean(axis=1))]
    beside = np.maximum(np.r_[0, 0, steps[1:-1]][: len(Z)], np.r_[steps[1:], 0])
    return (steps > 1) & (steps > ratio * beside)
