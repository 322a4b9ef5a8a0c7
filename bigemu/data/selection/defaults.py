"""Choose the inputs and outputs of a source when the user has not named them."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from bigemu.data.readers.catalog import Catalog, Variable
from bigemu.data.selection.names import columns_of, data_variables, leaf, overlap, resolve

_LETTERS = {"inputs": ("X", "x"), "outputs": ("y", "Y")}


def conventional(catalog: Catalog, role: str) -> list[Variable]:
    """Return the "inputs" or "outputs" that the source declares, or else its array X or y.

    The array may be at the top level, or in the only group that has one.
    """
    if role in catalog.roles:
        return resolve(catalog, catalog.roles[role])
    data = [v for v in catalog.variables.values() if not v.coordinate]
    matrix = any(v.name == "X" and v.columns is None for v in data) or any(
        leaf(v.name) in _LETTERS["inputs"] and len(v.shape) > 1 for v in data
    )
    if not matrix and len(data_variables(catalog)) > 2:
        return []  # in a table of x, y, z and more, x and y are just ordinary columns
    for letter in _LETTERS[role]:
        found = [v for v in data if v.name == letter] or [v for v in data if leaf(v.name) == letter]
        if len(found) == 1:
            return unnamed_if_bare(found)
    return []


def unnamed_if_bare(chosen: list[Variable]) -> list[Variable]:
    """Mark a lone array called X or y as unnamed, since that says nothing of its columns."""
    if len(chosen) == 1:
        (v,) = chosen
        plain = len(v.shape) == 2 or (len(v.shape) == 1 and v.dims is None)
        if leaf(v.name).lower() in ("x", "y") and plain and v.columns is None and not v.coordinate:
            return [replace(v, named=False)]
    return chosen


def inputs_for(
    catalog: Catalog,
    outputs: Sequence[Variable],
    used: Sequence[Variable],
    row_dims: Sequence[str] = (),
) -> list[Variable]:
    """Return default inputs: a table's other numeric columns, or a grid's coordinates.

    With `row_dims`, they are the other variables along the rows, or else the rows' coordinates.
    """
    if not outputs:
        return []
    first = outputs[0]
    if dims := [dim for dim in row_dims if first.dims and dim in first.axes]:
        others = [v for v in along_rows(data_variables(catalog), dims) if not overlap([v], used)]
        return others or _spanning(catalog, dims, used)
    if first.dims and len(first.axes) > 1:
        return _spanning(catalog, first.axes, used)
    free = []
    for variable in data_variables(catalog):
        if not overlap([variable], used):
            free.append(variable)
        elif len(variable.shape) == 2 and not variable.named:
            free += [
                column for column in columns_of(catalog, variable) if not overlap([column], used)
            ]
    free = [v for v in free if v.axes[:1] in (first.axes[:1], ())]
    if free or first.dims:
        return free or _spanning(catalog, first.axes, used)
    return [v for v in named_index(catalog) if not overlap([v], used)]


def along_rows(variables: Iterable[Variable], row_dims: Sequence[str]) -> list[Variable]:
    """Return the numeric variables that have at least one of the row dimensions."""
    return [v for v in variables if v.kind == "number" and set(v.axes) & set(row_dims)]


def named_index(catalog: Catalog) -> list[Variable]:
    """Return the numeric columns of a table's index, unless pandas or Dask made them up."""
    index = (v for v in catalog.variables.values() if v.coordinate and v.dims is None)
    return [v for v in index if v.kind == "number" and not v.name.startswith("__")]


def _spanning(catalog: Catalog, dims: Sequence[str], used: Sequence[Variable]) -> list[Variable]:
    """Return the inputs that locate a point along `dims`, usually their coordinates.

    If a dimension's coordinate is absent or only an integer index, any multidimensional coordinates
    along it are preferred, and then any 1-D variables along it, such as the runs' parameters.
    """
    numeric = [v for v in catalog.variables.values() if v.kind == "number" and v.dims]
    numeric = [v for v in numeric if set(v.axes) <= set(dims) and not overlap([v], used)]
    chosen: dict[str, Variable] = {}
    for dim in dims:
        own = [v for v in numeric if leaf(v.name) == dim and v.axes == (dim,)]
        curved = [v for v in numeric if dim in v.axes and v.coordinate and len(v.axes) > 1]
        settings = [v for v in numeric if v.axes == (dim,) and v not in own]
        counts = all(v.units in (None, "1") and "int" in v.dtype for v in own)
        best = ((curved or settings) if counts else []) or own or resolve(catalog, [dim])
        chosen |= {v.name: v for v in best if v.kind == "number"}
    return list(chosen.values())


def suggest(catalog: Catalog) -> tuple[list[str], list[str]]:
    """Return a likely choice of inputs and outputs, for the user to check."""
    inputs = conventional(catalog, "inputs")
    outputs = conventional(catalog, "outputs")
    candidates = [v for v in data_variables(catalog) if v.kind == "number"]
    if not (inputs and outputs) and candidates:
        largest = max(candidates, key=lambda v: (len(v.shape), v.size))
        if largest.dims and len(largest.axes) > 1 and not inputs:
            outputs = [v for v in candidates if v.dims == largest.dims]
        elif len(candidates) == 1 and len(largest.shape) == 2:
            outputs = columns_of(catalog, largest)[-1:]
        else:
            others = [v for v in candidates if not overlap([v], inputs)]
            outputs = outputs or _results([v for v in others if v.shape[:1] == largest.shape[:1]])
        if not inputs or overlap(inputs, outputs):
            inputs = inputs_for(catalog, outputs, outputs)
            inputs = [v for v in inputs if v.dims or v.shape[:1] in (largest.shape[:1], ())]
    return [v.name for v in inputs], [v.name for v in outputs]


def suggest_along(catalog: Catalog, row_dims: Sequence[str]) -> tuple[list[str], list[str]]:
    """Return a likely choice of inputs and outputs, given the dimensions along which rows lie.

    Without arrays X and y, the output is the last of the widest variables along the rows.
    """
    inputs = conventional(catalog, "inputs")
    outputs = conventional(catalog, "outputs")
    if not (inputs and outputs):
        numbers = [v for v in data_variables(catalog) if v.kind == "number"]
        numbers.sort(key=lambda v: (set(row_dims) <= set(v.axes), v.size))
        outputs = numbers[-1:]
        inputs = inputs_for(catalog, outputs, outputs, row_dims)
    return [v.name for v in inputs], [v.name for v in outputs]


def _results(columns: list[Variable]) -> list[Variable]:
    """Guess a table's outputs: the last column, and any numbered like it (`out_1`, `out_2`)."""
    stems = [v.name.rstrip("0123456789") for v in columns]
    alike = [v for v, stem in zip(columns, stems, strict=True) if stem == stems[-1]]
    return alike if len(alike) < len(columns) else columns[-1:]
