"""Relate the data's variables to the coordinates and the outputs that a model works with."""

from collections.abc import Iterator, Sequence

import numpy as np

from bigemu.data.schema import Quantity, Schema
from bigemu.maths.columns.input_maps import InputTransform
from bigemu.maths.neural.column_steps import Wiring
from bigemu.maths.neural.profiles import CellIndices, wiring_of


def input_variables(schema: Schema, transform: InputTransform) -> list[CellIndices]:
    """Return the inputs with each cell's coordinate. Periodic and categorical cells have none."""
    first = np.searchsorted(transform.sources, np.arange(transform.n_inputs))
    return list(_variables(schema.inputs, np.where(transform.ordered, first, -1)))


def output_variables(schema: Schema, live: np.ndarray) -> list[CellIndices]:
    """Return the outputs with each cell's index among the live ones."""
    return list(_variables(schema.outputs, np.where(live, np.cumsum(live) - 1, -1)))


def column_wiring(schema: Schema, transform: InputTransform, live: np.ndarray) -> Wiring | None:
    """Return the wiring of a column network, or None if inputs and outputs share no dimension."""
    sides = input_variables(schema, transform), output_variables(schema, live)
    return wiring_of(*sides, transform.width, int(live.sum()))


def alike_cells(variables: Sequence[CellIndices], is_free: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the sets of free cells that hold one quantity, and so share a map.

    The columns of an array with no named dimensions may be unlike quantities, so each is alone.
    """
    for variable in variables:
        cells = variable.cells[variable.cells >= 0]
        cells = cells[is_free[cells]]
        if len(cells):
            yield from [cells] if variable.dims else cells[:, None]


def _variables(quantities: Sequence[Quantity], index: np.ndarray) -> Iterator[CellIndices]:
    ends = np.cumsum([quantity.size for quantity in quantities])
    for quantity, cells in zip(quantities, np.split(index, ends[:-1]), strict=True):
        yield CellIndices(quantity.dims, cells.reshape(quantity.shape))
