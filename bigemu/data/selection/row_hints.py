"""Notice data that is read cell by cell though it may hold profiles, and suggest `row_dims`."""

import math
import re
from collections.abc import Sequence

from bigemu.data.readers.catalog import Catalog, Variable
from bigemu.data.selection.names import data_variables, leaf
from bigemu.data.selection.roles import Roles
from bigemu.data.spelling import fold, listing

# The usual names of a dimension along which a simulator couples its values.
_PROFILE = re.compile(
    r"[a-z]{0,4}(lev(el)?|lay(er)?|band)s?|z|height|depth|altitude|pressure|wave(length|number)"
)


def likely_row_dims(shared: Sequence[str], variables: Sequence[Variable]) -> list[str]:
    """Guess which of the dimensions `shared`, of which there are several, the rows lie along.

    The best evidence is a variable that has only some of them, as a surface value does.
    """
    sizes = {dim: n for v in variables for dim, n in v.sizes.items()}
    subsets = [[dim for dim in shared if dim in v.axes] for v in variables if not v.coordinate]
    subsets.append([dim for dim in shared if not _PROFILE.fullmatch(fold(dim))])
    proper = [dims for dims in subsets if 0 < len(dims) < len(shared)]
    return max(
        proper, key=lambda dims: math.prod(map(sizes.__getitem__, dims)), default=[shared[0]]
    )


def suggested_row_dims(choice: Roles, dims: Sequence[str]) -> list[str]:
    """Return the `row_dims` that would keep the inputs' profiles whole, or [] if they have none.

    `dims` are the dimensions that the inputs and outputs share. Nothing is suggested for a grid
    whose cells are located by coordinates among the inputs.
    """
    profiles = [v for v in choice.inputs if not v.coordinate and len({*v.axes} & {*dims}) > 1]
    if not profiles or not choice.outputs:
        return []
    rows = likely_row_dims(dims, [*choice.inputs, *choice.outputs])
    further = {dim for v in profiles for dim in v.axes if dim in dims and dim not in rows}
    located = {dim for v in choice.inputs if v.coordinate for dim in v.axes}
    return rows if further - located else []


def cell_by_cell_notes(choice: Roles, dims: Sequence[str]) -> list[str]:
    """Return a note if the inputs and outputs share a dimension that may be within a row."""
    if not (rows := suggested_row_dims(choice, dims)):
        return []
    further = listing(dim for dim in dims if dim not in rows)
    return [
        f"The inputs and outputs share the dimensions {listing(dims)}, so they are read cell by "
        f"cell, and no cell along {further} sees another. To keep those cells together in one "
        f"row, {advice(rows)}. If the cells are independent, name every dimension there."
    ]


def advice(rows: Sequence[str]) -> str:
    """Return the words that tell a user to pass these row dimensions."""
    value = rows[0] if len(rows) == 1 else list(rows)
    return f"pass row_dims={value!r} to open_data (--row-dims {','.join(rows)})"


def profile_notes(catalog: Catalog) -> list[str]:
    """Return a note if several variables of a source look like profiles, whatever their roles."""
    numbers = [v for v in data_variables(catalog) if v.dims and v.kind == "number"]
    widest = max(numbers, key=lambda v: (len(v.axes), v.size), default=None)
    if widest is None or len(shared := widest.axes) < 2:
        return []
    alike = [v.name for v in numbers if set(v.axes) == set(shared)]
    rows = likely_row_dims(shared, numbers)
    further = [dim for dim in shared if dim not in rows]
    coordinates = {leaf(v.name) for v in catalog.variables.values() if v.coordinate}
    is_plain_grid = (
        coordinates >= set(shared)
        and not any(set(v.axes) == set(rows) for v in numbers)
        and not any(_PROFILE.fullmatch(fold(dim)) for dim in further)
    )
    if len(alike) < 2 or is_plain_grid:
        return []
    return [
        f"{listing(alike, 6)} share {listing(further)} as well as {listing(rows)}. If some are "
        f"inputs and some outputs, they are read cell by cell. To keep the cells along "
        f"{listing(further)} together in one row, {advice(rows)}."
    ]
