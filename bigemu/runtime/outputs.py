"""Write predictions or converted data in one pass. The output appears only when it is complete."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from operator import add
from typing import Any

import numpy as np

from bigemu.data.arguments import open_inputs
from bigemu.data.blocks import Block, Rows
from bigemu.data.dataset import Dataset
from bigemu.data.locations import Location
from bigemu.data.readers.arrays.zarr_store import OWN
from bigemu.data.readers.catalog import ROW
from bigemu.data.schema import Quantity, Schema
from bigemu.data.selection import grids
from bigemu.data.selection.part import ArrayPart
from bigemu.data.selection.unwritten import unwritten_notes
from bigemu.data.sources import open_everything
from bigemu.data.writers import target as targets
from bigemu.data.writers.placement import Placed, Placing
from bigemu.data.writers.stores import Field, StoreWriter
from bigemu.data.writers.tables import TableColumn, TableWriter, check_width, csv_line
from bigemu.errors import InputError, RunError
from bigemu.runtime.labels import with_labels
from bigemu.runtime.passes import Runner
from bigemu.runtime.waves import Pass
from bigemu.store.files import explained

Predictor = Callable[[np.ndarray], tuple[np.ndarray, ...]]
# The most values in one written chunk. More make fewer files, and take more memory.
_BLOCK_VALUES = 2**21


@dataclass(frozen=True)
class _Output:
    """A description of what to write. `make` turns rows into one array for each of `fields`."""

    kind: str
    make: Callable[[Rows], Sequence[np.ndarray]]
    fields: Sequence[Field]
    columns: Sequence[TableColumn]  # if it is written as a table
    attrs: Mapping[str, Any]
    seconds_per_row: float
    headers: Sequence[bytes] = ()  # the header lines of CSV files that it may overwrite
    grid: ArrayPart | None = None
    coordinates: Mapping[str, grids.Coordinate] = field(default_factory=dict)


def write_predictions(
    function: Predictor,
    source: Any,
    like: Schema,
    path: Any,
    *,
    names: Sequence[str] = ("mean", "std", "lower", "upper"),
    runner: Runner,
    unwritten: str = "auto",
    storage_options: dict[str, Any] | None = None,
    attrs: Mapping[str, Any] | None = None,
    with_inputs: bool = False,
) -> dict[str, Any]:
    """Write the (n, k) results of `function`, one for each of `names`, for every row of `source`.

    Gridded inputs are written to Zarr on the same grid. Where a grid has to be flattened into rows,
    the inputs are written too, and are a table's first columns. Otherwise a table has the results,
    then the run id, and then the inputs if they are asked for.
    """
    target = Location.parse(path, storage_options)
    table = targets.format_of(target) != "zarr"
    data = open_inputs(source, like, unwritten, storage_options)
    part = data.parts[0]
    lone = not table and len(data.parts) == 1 and data.only is None
    grid = part if lone and isinstance(part, ArrayPart) and part.dims else None
    inputs_first = grid is None and any(map(grids.is_grid, data.parts))
    with_inputs |= inputs_first
    row_dims = grid.dims if grid else (ROW,)
    variables = [] if table else grids.output_variables(like, row_dims)
    fields, coordinates = _result_fields(like, names, variables, row_dims)
    names_taken = {f.name for f in fields}
    coordinates |= grids.row_coordinates(grid) if grid else {}
    if variables:
        function = partial(_by_variable, function, [v.columns for v in variables])
    if with_inputs:
        labels = {like.input_names[j]: like.labels_of(j) for j in like.text_columns}
        about = {"labels": labels} if labels else {}
        fields.append(Field("inputs", ("input",), (len(like.input_names),), about))
        coordinates["input"] = grids.Coordinate(("input",), np.array(like.input_names), {})
    order = ["results", *["inputs"] * with_inputs]
    columns = []
    headers = []
    if table:
        data, run_id = _with_ids(data)
        parts = _prediction_columns(like, names, run_id)
        orders = [("results", *rest) for rest in ((), ("id",), ("inputs",), ("id", "inputs"))]
        orders += [("inputs", "results"), ("inputs", "results", "id")]
        order = list(orders[-1] if inputs_first else orders[3 if with_inputs else 1])
        columns = [column for part in order for column in parts[part]]
        headers = [csv_line([c.name for part in own for c in parts[part]]) for own in orders]
    output = _Output(
        kind="predictions",
        make=partial(_predict, function, like if table else None, order),
        fields=fields,
        columns=columns,
        attrs={**(attrs or {}), OWN: {"kind": "predictions"}},
        seconds_per_row=3e-6,
        headers=headers,
        grid=grid,
        coordinates={name: c for name, c in coordinates.items() if name not in names_taken},
    )
    return _write(data, output, target, runner)


def convert(
    data: Any, path: Any, *, runner: Runner, storage_options: dict[str, Any] | None = None
) -> dict[str, Any]:
    """Write the rows as arrays X and y, with the names and units that open them as before.

    `data` is a `Dataset`, or a source of which everything is to be kept.
    """
    target = Location.parse(path, storage_options)
    table = targets.format_of(target) != "zarr"
    data = data if isinstance(data, Dataset) else open_everything(data, storage_options)
    if not data.schema.labels:
        data = with_labels(data, data.schema.text_columns)
    schema = data.schema
    empty = data.parts[0].read(0, 0)
    if table and not any(
        source.role == "groups" for source, _ in getattr(data.parts[0], "sources", ())
    ):
        # The groups came from run settings, which the table has.
        empty = replace(empty, groups=None)
    fields = [Field("X", ("input",), (len(schema.input_names),))]
    if schema.outputs:
        k = len(schema.output_names)
        fields.append(Field("y") if schema.flat else Field("y", ("output",), (k,)))
    if empty.weights is not None:
        fields.append(Field("weights"))
    if empty.groups is not None:
        fields.append(Field("groups", dtype="uint64"))
    columns = []
    if table:
        if empty.groups is not None:
            raise InputError("Groups are kept only in Zarr. Write to a name that ends in .zarr.")
        check_width(len(schema.input_names) + len(schema.output_names))
        columns = _columns(schema.inputs + schema.outputs)
        if empty.weights is not None:
            columns.append(TableColumn("weights"))
    attrs = {OWN: {"kind": "data", "schema": schema.to_json()}}
    # A CSV of data looks like any other, so none is ever taken for an earlier output.
    output = _Output(
        "data",
        partial(_copy, schema if table else None),
        fields,
        columns,
        attrs,
        seconds_per_row=3e-7,
    )
    return _write(data, output, target, runner)


def _result_fields(
    like: Schema,
    names: Sequence[str],
    variables: Sequence[grids.OutputVariable],
    row_dims: tuple[str, ...],
) -> tuple[list[Field], dict[str, grids.Coordinate]]:
    """Return an array for each result, or for each result of each variable, and coordinates."""
    if not variables:
        cells = grids.output_cells(like, row_dims)
        attrs = grids.output_attributes(like)
        return [Field(name, cells.dims, cells.shape, attrs) for name in names], cells.coordinates
    fields = [
        # A slash would put the array in a group of its own, apart from its coordinates.
        Field(f"{v.name.replace('/', '.')}_{name}", v.cells.dims, v.cells.shape, v.attrs)
        for name in names
        for v in variables
    ]
    return fields, {dim: c for v in variables for dim, c in v.cells.coordinates.items()}


def _by_variable(
    function: Predictor, columns: Sequence[slice], X: np.ndarray
) -> tuple[np.ndarray, ...]:
    return tuple(result[:, own] for result in function(X) for own in columns)


def _columns(quantities: Sequence[Quantity]) -> list[TableColumn]:
    return [
        TableColumn(q.cell_name(cell), q.units, "text" if q.text else "number")
        for q in quantities
        for cell in range(q.size)
    ]


def _with_ids(data: Dataset) -> tuple[Dataset, TableColumn | None]:
    """Return `data` with its run ids carried along, and their column, if every part has ids."""
    parts = [part for part in data.parts if isinstance(part, ArrayPart)]
    ids = [part.run_id for part in parts if part.run_id]
    if len(ids) < len(data.parts):
        return data, None
    pairs = zip(parts, ids, strict=True)
    carrying = tuple(
        part.with_sources([*part.sources, (source, v.array)]) for part, (v, source) in pairs
    )
    is_text = any(v.kind == "text" for v, _ in ids)
    return replace(data, parts=carrying), TableColumn(
        ids[0][0].name, None, "text" if is_text else "id"
    )


def _prediction_columns(
    like: Schema, names: Sequence[str], run_id: TableColumn | None
) -> dict[str, list[TableColumn]]:
    """Return a table's columns of results, inputs and id, prefixing any names that clash."""
    check_width(len(names) * len(like.output_names))
    outputs = _columns(like.outputs)
    results = [o._replace(name=n if like.flat else f"{o.name}_{n}") for n in names for o in outputs]
    parts = {"results": results}
    taken = {column.name for column in results}
    for part, columns in (("inputs", _columns(like.inputs)), ("id", [run_id] if run_id else [])):
        prefix = part.removesuffix("s")
        parts[part] = [
            c._replace(name=f"{prefix}_{c.name}") if c.name in taken else c for c in columns
        ]
        taken |= {column.name for column in parts[part]}
    return parts


def _predict(
    function: Predictor, spelling: Schema | None, order: Sequence[str], rows: Rows
) -> list[np.ndarray]:
    X = spelling.spelt(rows.X) if spelling and "inputs" in order else rows.X
    parts = {"results": function(rows.X), "inputs": (X,), "id": rows.carried}
    return [values for part in order for values in parts[part]]


def _copy(spelling: Schema | None, rows: Rows) -> list[np.ndarray]:
    """Return the arrays to write for some rows.

    `spelling` is given for a table, which has its labels as text, and no groups.
    """
    X, groups = (spelling.spelt(rows.X), None) if spelling else (rows.X, rows.groups)
    arrays = (X, rows.Y if rows.Y.shape[1] else None, rows.weights, groups)
    return [values for values in arrays if values is not None]


def _write(data: Dataset, output: _Output, target: Location, runner: Runner) -> dict[str, Any]:
    """Write `output` to a staging folder in one pass, move it into place, and return a report."""
    kind = targets.format_of(target)
    width = sum(int(np.prod(f.cells)) for f in output.fields)
    placing = Placing(data, max(1, min(data.block_rows, _BLOCK_VALUES // width)), output.grid)
    check = partial(targets.check, target, output.kind, list(_files(data)), output.headers)
    remedy = "Check that there is room, and that every worker can write there."
    with explained(f"write {target.display}", remedy):
        check()
        with targets.staging(target) as folder:
            writer: Any
            if kind == "zarr":
                finished = folder.child("whole")
                writer = StoreWriter(
                    finished, placing.sizes, placing.chunk, output.fields, output.coordinates
                )
            else:
                writer = TableWriter(folder, kind, output.columns)
            per_block = partial(_write_block, output.make, writer, placing.place, folder)
            job = Pass(f"write {output.kind}", per_block, add, output.seconds_per_row)
            counts = runner.reduce(placing.data, job) if data.n_rows else np.zeros(5, int)
            blocks, odd_ids, unwritten, doubtful, incomplete = map(int, counts)
            if kind == "zarr":
                writer.finish(output.attrs)
            else:
                finished = writer.finish(blocks, output.attrs, whole_ids=not odd_ids)
            check()  # the pass may have taken hours
            targets.publish(finished, target)
    return {
        "path": target.display,
        "format": kind,
        "n_rows": data.n_rows,
        "n_unwritten": unwritten,
        "n_missing": incomplete - unwritten,
        "notes": [*data.notes, *unwritten_notes(unwritten, doubtful)],
    }


def _files(data: Dataset) -> Iterator[str]:
    for part in data.parts:
        if part.location:
            yield from {part.location, *part.location.split(" + ")}


def _write_block(
    make: Callable[[Rows], Sequence[np.ndarray]],
    writer: StoreWriter | TableWriter,
    place: Callable[[Block], Placed],
    folder: Location,
    rows: Rows,
    block: Block,
) -> np.ndarray:
    """Write one block, and return the counts that `_write` adds up."""
    if folder.is_local and not os.path.isdir(folder.path):
        raise RunError(
            f"A worker cannot see {os.path.dirname(folder.path)}. Write the output to a shared "
            "file system or an object store."
        )
    results = make(rows)
    where = place(block)
    odd_ids = 0
    if isinstance(writer, StoreWriter):
        writer.write(where.box, results)
    else:
        odd_ids = writer.write(where.position, results)
    flags = (rows.unwritten, rows.doubtful, ~np.isfinite(rows.X).all(axis=1))
    return np.array([1, odd_ids, *(0 if flag is None else int(flag.sum()) for flag in flags)])
