"""Work out what a row is from the dimensions of the chosen variables, and build the part."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bigemu.data.dataset import Dataset
from bigemu.data.readers.catalog import ROW, Catalog, Variable
from bigemu.data.readers.tiling import Tiling
from bigemu.data.schema import Axis, Quantity, Schema
from bigemu.data.selection.categories import Spelling
from bigemu.data.selection.ids import ids_in, is_transposed
from bigemu.data.selection.markers import markers_of
from bigemu.data.selection.names import overlap
from bigemu.data.selection.part import ArrayPart
from bigemu.data.selection.roles import BY_RUN, ReadRequest, Roles
from bigemu.data.selection.row_assembly import ColumnSource
from bigemu.data.selection.row_dims import declared_dims
from bigemu.data.selection.row_hints import advice, cell_by_cell_notes
from bigemu.data.selection.unwritten import look_along_rows, watch
from bigemu.data.spelling import find, listing, unknown_name
from bigemu.errors import InputError

# Higher limits admit wider data, and let more transposed arrays through to exhaust memory.
MAX_INPUTS = 10_000
MAX_OUTPUTS = 10_000_000
# A field's coordinate is stored with the model only if it has at most this many values.
_MAX_COORDINATE = 10_000
# This prefix marks a dimension of an input that becomes columns of X, rather than rows.
_CELL = "\0"


class UnevenLengthsError(InputError):
    """One variable has more rows than another, as in the middle of an append."""


def bind(catalog: Catalog, choice: Roles, request: ReadRequest) -> Dataset:
    """Build a data set of one part from the chosen variables of one catalog."""
    title = catalog.title
    choice.check_kinds(title)
    if (dims := declared_dims(catalog, choice, request)) is None:
        choice = _on_shared_dims(choice, request.like, title)
        dims = _row_dims(catalog, choice, title)
        if request.like is None:
            choice = replace(choice, notes=(*choice.notes, *cell_by_cell_notes(choice, dims)))
    else:
        _check_distinct_dims(choice, title)
        look_along_rows([v for _, v in choice.roles], dims)
    roles = choice.roles
    inputs, outputs = (
        [_quantity(catalog, v, dims) for v in chosen] for chosen in (choice.inputs, choice.outputs)
    )
    if choice.axis is not None:
        outputs = [_along(q, choice.axis.axis) for q in outputs]
    _check_columns(inputs, outputs, title)
    for role, v in roles[len(inputs) + len(outputs) :]:
        if _quantity(catalog, v, dims).shape not in ((), (1,) if v.named else ()):
            raise InputError(f"{role} takes one value a row, but {v.name!r} has shape {v.shape}.")
    variables = [v for _, v in roles]
    shape, committed, notes = _row_shape(variables, dims, request, title)
    mode = "committed" if committed and request.unwritten == "auto" else request.unwritten
    notes += watch(roles, dims, mode)
    sources = [(_full_source(role, v, dims, catalog, request), v.array) for role, v in roles]
    if choice.axis is not None:
        column, _, check = choice.axis
        sources.append(
            (replace(_column_source("check", column, dims), convert=check), column.array)
        )
    part = ArrayPart(
        catalog.location,
        dims,
        _tiling(variables, dims, shape),
        sources,
        mode,
        coordinates=_coordinates(catalog, dims),
        run_id=None if request.with_outputs else _run_id(catalog, choice, dims, request),
    )
    flat = len(outputs) == 1 and not outputs[0].shape if choice.flat is None else choice.flat
    schema = Schema.of(inputs, outputs, named=all(v.named for v in choice.inputs), flat=flat)
    schema = replace(schema, row_dims=catalog.roles.get("row_dims") or request.row_dims)
    notes = [*catalog.notes, *choice.notes, *notes, *_grid_hint(choice)]
    return Dataset(schema, (part,), tuple(notes), offered=tuple(catalog.variables))


def _on_shared_dims(choice: Roles, like: Schema | None, title: str) -> Roles:
    """Rename dimensions, so that the variables agree on the names of the row dimensions.

    If any array has no dimension names, all are lined up along their first axis. The dimensions of
    an input that become columns get the prefix `_CELL`.
    """
    chosen = [v for _, v in choice.roles]
    positional = any(v.dims is None and v.axes for v in chosen)
    first = {v.dims[0] for v in chosen if v.dims}
    if positional and len(first) > 1:
        raise InputError(
            f"In {title}, arrays with no dimension names cannot be lined up with those along "
            f"{listing(sorted(first))}. Name the dimensions of every array."
        )
    cells = {q.name: len(q.shape) for q in like.inputs} if like else {}

    def rename(v: Variable, is_input: bool = False) -> Variable:
        if not v.dims:
            return v
        dims = [ROW, *v.dims[1:]] if positional else list(v.dims)
        rank = len(v.axes)
        own = cells.get(find(v.name, cells) or "", 0) if is_input and not v.cells else 0
        if is_input and (positional or (rank == 2 and not v.named)):
            own = rank - 1
        for axis in range(max(rank - own, 0), rank):
            dims[axis] = _CELL + dims[axis]
        return replace(v, dims=tuple(dims))

    return replace(
        choice,
        inputs=[rename(v, True) for v in choice.inputs],
        outputs=[rename(v) for v in choice.outputs],
        weights=rename(choice.weights) if choice.weights else None,
        groups=rename(choice.groups) if choice.groups else None,
    )


def _check_distinct_dims(choice: Roles, title: str) -> None:
    for v in [*choice.inputs, *choice.outputs]:
        if len(set(v.axes)) < len(v.axes):
            raise InputError(f"{v.name!r} in {title} has a dimension twice. Rename one of them.")


def _row_dims(catalog: Catalog, choice: Roles, title: str) -> tuple[str, ...]:
    """Return the dimensions that rows run along: those that the inputs and outputs share."""
    spanned = list(
        dict.fromkeys(
            dim
            for v in choice.inputs
            for dim in (v.axes if v.dims else v.axes[:1])
            if not dim.startswith(_CELL)
        )
    )
    _check_distinct_dims(choice, title)
    if not choice.outputs:  # follow the order of the source's own fields
        orders = (v.axes for v in catalog.variables.values() if v.dims and not v.coordinate)
        order = next((axes for axes in orders if set(axes) >= set(spanned)), spanned)
        return tuple(dim for dim in order if dim in spanned)
    dims = tuple(dim for dim in choice.outputs[0].axes if dim in spanned)
    for v in choice.outputs:
        lacking = [dim for dim in spanned if dim not in v.axes and dim in dims]
        lacking += [dim for dim in v.axes if dim in spanned and dim not in dims]
        if lacking:
            common = [dim for dim in spanned if all(dim in y.axes for y in choice.outputs)]
            remedy = f", or {advice(common)} to keep the rest within a row" if common else ""
            raise InputError(
                f"Outputs must share the inputs' dimensions, but in {title} {v.name!r} and "
                f"{choice.outputs[0].name!r} differ in {listing(lacking)}. "
                f"Fit them separately{remedy}."
            )
    for v in choice.inputs:
        extra = [dim for dim in v.axes if dim in spanned and dim not in dims]
        if extra and (v.coordinate or len(extra) == len(v.axes)):
            raise InputError(
                f"The input {v.name!r} in {title} runs along {listing(extra)}, and the output "
                f"{choice.outputs[0].name!r} does not. Leave that input out."
            )
    return dims


def _quantity(catalog: Catalog, v: Variable, dims: Sequence[str]) -> Quantity:
    own = {dim.removeprefix(_CELL): n for dim, n in v.sizes.items() if dim not in dims}
    if v.columns is not None and list(own.values()) == [1]:  # a run's table of one row
        own = {}
    if v.cells is not None:
        return replace(v.cells, name=v.name, shape=(*own.values(), *v.cells.shape))
    names = tuple(own) if v.dims else ()
    axes = (_axis(catalog, v, dim, own[dim]) for dim in names)
    coords = tuple(axis for axis in axes if axis is not None)
    found = Quantity(v.name, tuple(own.values()), v.units, v.calendar, dims=names, coords=coords)
    return replace(found, text=True) if v.kind == "text" else found


def _along(quantity: Quantity, axis: Axis) -> Quantity:
    if quantity.shape != (len(axis.values),):
        return quantity
    is_kept = len(axis.values) <= _MAX_COORDINATE
    return replace(quantity, dims=(axis.dim,), coords=(axis,) if is_kept else ())


def _run_id(
    catalog: Catalog, choice: Roles, dims: Sequence[str], request: ReadRequest
) -> tuple[Variable, ColumnSource] | None:
    found = [v for v in ids_in(catalog, request.run_id) if set(v.axes) <= set(dims)]
    if request.run_id and not found:
        raise unknown_name(request.run_id[0], catalog.variables, catalog.title)
    if not request.run_id:
        found = [v for v in found if not overlap([v], choice.inputs)]
        groups = {v.name.rpartition("/")[0] for v in choice.inputs}
        # Prefer an id that is in the same group as the inputs.
        found.sort(key=lambda v: v.name.rpartition("/")[0] not in groups)
    return (found[0], _column_source("carried", found[0], dims)) if found else None


def _axis(catalog: Catalog, owner: Variable, dim: str, length: int) -> Axis | None:
    group = owner.name.rpartition("/")[0]
    v = catalog.variables.get(f"{group}/{dim}") or catalog.variables.get(dim)
    if v is None or v.dims != (dim,) or v.shape != (length,) or length > _MAX_COORDINATE:
        return None
    values = _coordinate_values(v)
    if values.dtype.kind == "f" and not np.isfinite(values).all():
        return None
    return Axis(dim, tuple(values.tolist()), v.units, v.calendar)


def _coordinate_values(v: Variable) -> np.ndarray:
    if v.kind == "number":
        return v.array.read(v.array.whole).values
    return v.array.labels(v.array.whole).values.astype(str)


def _coordinates(catalog: Catalog, dims: Sequence[str]) -> tuple[Variable, ...]:
    return tuple(
        v
        for v in catalog.variables.values()
        if v.coordinate and v.dims and v.kind != "complex" and set(v.dims) <= set(dims)
    )


def _check_columns(inputs: Sequence[Quantity], outputs: Sequence[Quantity], title: str) -> None:
    p, k = (sum(q.size for q in quantities) for quantities in (inputs, outputs))
    if not p or (outputs and not k):
        raise InputError(
            f"{title} gives no {'output' if p else 'input'} columns. Name at least one."
        )
    if p > MAX_INPUTS:
        raise InputError(
            f"At most {MAX_INPUTS:,} inputs are supported, and {title} gives {p:,}. "
            "Check that rows are runs and columns are inputs, and not the other way round."
        )
    if k > MAX_OUTPUTS:
        raise InputError(
            f"At most {MAX_OUTPUTS:,} outputs are supported, and {title} gives {k:,}. "
            "Name the field's dimensions as inputs too, so that each cell is a row."
        )
    counts = Counter(q.name for q in [*inputs, *outputs])
    if repeated := [name for name, count in counts.items() if count > 1]:
        raise InputError(
            f"{listing(repeated)} is named more than once among the inputs and outputs. "
            "Give each variable one role."
        )


def _row_shape(
    variables: Sequence[Variable], dims: Sequence[str], request: ReadRequest, title: str
) -> tuple[tuple[int, ...], bool, list[str]]:
    """Return the row dimensions' lengths, whether `committed_rows` is stated, and notes."""
    stated = [v.array.committed_rows for v in variables if v.array.committed_rows is not None]
    shape = []
    notes = []
    for dim in dims:
        lengths = {v.name: v.sizes[dim] for v in variables if dim in v.axes}
        short = min(lengths, key=lengths.__getitem__)
        long = max(lengths, key=lengths.__getitem__)
        length = lengths[short]
        if stated and dim == dims[0]:
            if min(stated) > length:
                raise InputError(
                    f"{title} states committed_rows = {min(stated):,}, but {short!r} has only "
                    f"{length:,}. Correct that attribute; a writer must set it last."
                )
            if min(stated) < lengths[long]:
                notes.append(
                    f"{title} states committed_rows = {min(stated):,}, so its last "
                    f"{lengths[long] - min(stated):,} are left out as unwritten."
                )
            length = min(stated)
        elif length < lengths[long] and not (request.growing and dim == dims[0]):
            unit = "rows" if len(dims) == 1 else f"values along {dim!r}"
            pair = [v for name in (long, short) for v in variables if v.name == name]
            raise UnevenLengthsError(
                f"Variables must have the same length, but in {title} {long!r} has "
                f"{lengths[long]:,} {unit} and {short!r} has {length:,}. "
                + _why_uneven(pair[0], pair[-1])
            )
        elif length < lengths[long]:
            notes.append(
                f"In {title}, {long!r} is longer than {short!r}, so all after the first "
                f"{length:,} is left for later."
            )
        shape.append(length)
    return tuple(shape), bool(stated), notes


def _why_uneven(long: Variable, short: Variable) -> str:
    """Return the likely cause of two variables' different lengths, and its remedy."""
    remedy = (
        "a run in each column, where each run must be a row. Transpose it, as with .T in NumPy or "
        "pandas, and give that array or save it as a new file. Otherwise, some runs are missing."
    )
    for v, other in ((short, long), (long, short)):
        if other.shape[0] > 2 and is_transposed(v, other):
            return f"The table of {v.name!r} seems to be transposed: it has {remedy}"
    widths = {v.array.shape[1:] if v.dims is None else () for v in (long, short)}
    if len(widths) == 1 and min(widths) > long.shape[:1]:
        return f"Both tables seem to be transposed: each has {remedy}"
    if long.columns is not None and short.columns is not None:
        return "Write a row of NaN for each run that failed, or give both tables a column of ids."
    return "If a writer is at work, wait for it, or have it set the attribute committed_rows."


def _column_source(role: str, v: Variable, dims: Sequence[str]) -> ColumnSource:
    """Return a `ColumnSource` that maps the axes of `v` to the row dimensions `dims`."""
    axes = [dims.index(dim) if dim in dims else None for dim in v.axes]
    if v.columns is not None:
        axes.append(None)
    return ColumnSource(
        role, tuple(axes), v.columns, harmless=v.array.fill_is_nan, row_axis=v.array.row_axis
    )


def _full_source(
    role: str, v: Variable, dims: Sequence[str], catalog: Catalog, request: ReadRequest
) -> ColumnSource:
    """Return the `ColumnSource` of `v`, with its missing values, labels and grouping by run."""
    source = _column_source(role, v, dims)
    if role != "groups" and (markers := markers_of(v, catalog, request.na_values)):
        source = replace(source, markers=markers)
    if role == "X" and v.kind == "text":
        source = replace(source, spelling=Spelling(v.name))
    if role == "X" and request.groups == BY_RUN and (v.per_run or not v.axes):
        source = replace(source, of_run=True)
    return source


def _tiling(variables: Sequence[Variable], dims: Sequence[str], shape: tuple[int, ...]) -> Tiling:
    """Return a tiling that follows the chunks of the widest variable that spans the rows."""
    spanning = [v for v in variables if v.array.chunks and set(dims) <= set(v.axes)]
    if not spanning:
        return Tiling.on_chunks(shape, [1] * len(shape))

    def chunks_of(v: Variable) -> list[int]:
        return [(v.array.chunks or ())[v.axes.index(dim)] for dim in dims]

    def weight(v: Variable) -> tuple[int, int]:
        cells = math.prod(n for dim, n in v.sizes.items() if dim not in dims)
        return cells * len(v.columns or [0]), math.prod(chunks_of(v))

    return Tiling.on_chunks(shape, chunks_of(max(spanning, key=weight)))


def _grid_hint(choice: Roles) -> list[str]:
    shapes = {v.shape for v in [*choice.inputs, *choice.outputs]}
    plain = all(v.dims is None and v.columns is None for v in choice.inputs)
    if len(choice.inputs) < 2 or len(shapes) > 1 or not plain or len(shape := shapes.pop()) < 2:
        return []
    return [
        f"Every variable has shape {shape} and no dimension names, so that is read as "
        f"{shape[0]:,} rows. If it is a grid of points, flatten the arrays or name the dimensions."
    ]
