"""Find from a sample whether rows are steps of runs, or near-copies of each other.

A model predicts a held-out row far too well if it was trained on the row's neighbours in the same
run. Everything here reads the inputs alone. Full and masked grids are not runs: a new cell of a
grid has its neighbours among the training rows too.
"""

import numpy as np

from bigemu.maths.columns.input_maps import Categorical, InputTransform
from bigemu.maths.rows import grouping
from bigemu.maths.rows.fixed_inputs import fixed_inputs, is_repeated
from bigemu.maths.rows.grouping import Grouping
from bigemu.maths.rows.paths import is_scanned_grid, lag_of_chains, rule_for_paths
from bigemu.maths.rows.reservoir import hash_rows
from bigemu.maths.rows.spacing import (
    FEWEST_ROWS,
    are_on_curves,
    cells_of_copies,
    is_one_curve,
    nearest_offsets,
    standardised,
)

# The sample is cut to this many rows and values. More find runs among more rows, and take longer.
_MOST_ROWS, _MOST_VALUES = 2**17, 2**22


def find_grouping(
    sample: np.ndarray, head: np.ndarray, n_rows: int, transform: InputTransform, fewest_runs: int
) -> Grouping:
    """Return the rule that keeps the rows of a run together.

    `sample` holds coordinates in random order, and `head` those of the first rows in stored order.
    If there are under `fewest_runs` runs, too much would be held out, and the result is IN_DOUBT.
    """
    Z = _distinct(sample[: min(_MOST_ROWS, _MOST_VALUES // sample.shape[1])])
    if len(Z) < FEWEST_ROWS:
        return Grouping()
    V = _one_column_each(Z, transform)
    varying = np.flatnonzero(np.ptp(V, axis=0) > 0).tolist()
    numbers = [j for j in varying if not isinstance(transform.maps.get(j), Categorical)]
    if not numbers:
        return Grouping()

    def coordinates(inputs: list[int]) -> np.ndarray:
        return np.flatnonzero(np.isin(transform.sources, inputs) & (np.ptp(Z, axis=0) > 0))

    repeated = [j for j in varying if is_repeated(V[:, [j]])]
    head = _distinct(head)
    fixed = fixed_inputs(V, repeated, numbers)
    if not fixed and n_rows > len(Z) and len(head) >= FEWEST_ROWS:
        # A sample of massive data seldom has two steps of one run, but the first rows do.
        first = _one_column_each(head, transform)
        own = [j for j in numbers if j not in repeated and is_repeated(first[:, [j]])]
        fixed = fixed_inputs(first, own, numbers)
    if fixed:
        columns = coordinates(fixed)
        settings = np.random.default_rng(0).permutation(np.unique(Z[:, columns], axis=0))
        if len(settings) < fewest_runs:
            return Grouping(grouping.IN_DOUBT)
        return Grouping(grouping.SAME_INPUTS, columns, cells_of_copies(settings, len(fixed)))

    n_free = len(set(numbers) - set(repeated))
    columns = coordinates(varying)
    if len(cells := cells_of_copies(Z[:, columns], n_free)):
        # A copy of a run would pass for the next line of a grid.
        head = head[
            np.sort(np.unique(head[:, columns] // (cells / 64), axis=0, return_index=True)[1])
        ]
    U = standardised(V[:, numbers])
    may_be_runs = len(numbers) > 1 and n_free > 0 and not is_one_curve(U)
    numeric = coordinates(numbers)
    may_be_runs = may_be_runs and not is_scanned_grid(head[:, numeric])
    if may_be_runs and (found := rule_for_paths(Z, head, numeric, n_rows, fewest_runs)):
        return found
    if len(cells):
        return Grouping(grouping.NEAR_COPIES, columns, cells)
    # Runs that are shuffled, or stored time by time, cannot be told apart within a block.
    in_doubt = may_be_runs and (
        are_on_curves(nearest_offsets(U)) or lag_of_chains(head[:, numeric]) > 1
    )
    return Grouping(grouping.IN_DOUBT if in_doubt else grouping.ROWS)


def _one_column_each(Z: np.ndarray, transform: InputTransform) -> np.ndarray:
    """Return a column for each input: its coordinate, or its own value if it has several."""
    V = np.array(transform.inverse(Z))
    is_single = np.bincount(transform.sources)[transform.sources] == 1
    V[:, transform.sources[is_single]] = Z[:, is_single]
    return V


def _distinct(Z: np.ndarray) -> np.ndarray:
    """Return the first of each set of equal rows, in their order."""
    return Z[np.sort(np.unique(hash_rows(Z, 0), return_index=True)[1])] if len(Z) else Z
