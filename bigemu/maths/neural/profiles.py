"""Find the dimension that inputs and outputs share, and wire a column network along it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bigemu.maths.neural.column_steps import Wiring

# The fewest and the most levels. With fewer there is little to share, and with more a row costs so
# much that too few steps could be taken.
_FEWEST_LEVELS, _MOST_LEVELS = 4, 1024


class CellIndices(NamedTuple):
    """An input or output variable within a row."""

    dims: tuple[str, ...]
    # In the variable's shape: the index of each cell among the coordinates or the modelled outputs,
    # or −1 for a cell that has no such single index.
    cells: np.ndarray


def wiring_of(
    inputs: Sequence[CellIndices], outputs: Sequence[CellIndices], p: int, k: int
) -> Wiring | None:
    """Return the wiring along the shared dimension that has the most cells, or None."""
    options = [
        (channels, profiles)
        for dim in dict.fromkeys(dim for variable in inputs for dim in variable.dims)
        for channels, profiles in [(_profiles(inputs, dim), _profiles(outputs, dim))]
        if len(sizes := {len(profile) for profile in channels + profiles}) == 1
        and _FEWEST_LEVELS <= min(sizes) <= _MOST_LEVELS
        and any((channel >= 0).all() for channel in channels)
        and any((profile >= 0).any() for profile in profiles)
    ]
    if not options:
        return None
    channels, profiles = max(options, key=lambda pair: sum(map(len, pair[0] + pair[1])))
    cells = np.array([channel for channel in channels if (channel >= 0).all()])
    along = np.array(profiles)
    others = np.setdiff1d(np.arange(k), along)
    ends = np.repeat([0, cells.shape[1] - 1], len(others))
    reads = np.array(
        [np.r_[np.nonzero(along >= 0)[1], ends], np.r_[along[along >= 0], others, others]]
    )
    return Wiring(cells, np.ones(cells.shape, np.float32), np.setdiff1d(np.arange(p), cells), reads)


def _profiles(variables: Sequence[CellIndices], dim: str) -> list[np.ndarray]:
    """Return the cells of every line along this dimension."""
    lines = []
    for variable in (variable for variable in variables if dim in variable.dims):
        cells = np.moveaxis(variable.cells, variable.dims.index(dim), -1)
        lines += list(cells.reshape(-1, cells.shape[-1]))
    return lines
