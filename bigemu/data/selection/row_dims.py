"""Find the dimensions along which rows lie, where the user or a fitted model has named them.

Every other dimension of a variable is then within a row, and its cells become columns.
"""

from collections.abc import Iterable, Sequence
from typing import Any

from bigemu.data.readers.catalog import ROW, Catalog, Variable
from bigemu.data.schema import Schema
from bigemu.data.selection.roles import ReadRequest, Roles
from bigemu.data.spelling import find, listing
from bigemu.errors import InputError, InputTypeError

Dims = tuple[str, ...]
_ARGUMENT = "row_dims (--row-dims)"


def as_row_dims(given: Any) -> Dims:
    """Check the argument `row_dims`, and return its names. None gives no names."""
    if given is None:
        return ()
    is_one = isinstance(given, str) or not isinstance(given, Iterable)
    names = [given] if is_one else list(given)
    # A set has no order, so it would number the rows differently from one process to the next.
    if isinstance(given, set | frozenset) or not all(isinstance(name, str) for name in names):
        raise InputTypeError(
            f"row_dims takes the name of a dimension, or a list of names, not {given!r:.60}. "
            "Write it as 'row', or as ['time', 'ncol']."
        )
    if not names or len(set(names)) < len(names):
        raise InputError(
            f"row_dims must name at least one dimension, and each only once, not {names}. "
            "Correct it, or leave it out."
        )
    return tuple(map(str, names))


def declared_dims(catalog: Catalog, choice: Roles, request: ReadRequest) -> Dims | None:
    """Return the row dimensions that follow from `row_dims`, or from a model fitted with it.

    None means that neither applies, so that the variables' own dimensions must decide.
    """
    title = catalog.title
    if request.row_dims and "row_dims" in catalog.roles:
        _check_converted(request.row_dims, catalog.roles["row_dims"], title)
        return None
    if request.row_dims:
        dims = request.row_dims
        _check_known(dims, choice, title)
        _check_no_picked_rows(dims, choice, title)
        if request.like is None:
            _check_constant_inputs(dims, choice, title)
    elif request.like and request.like.row_dims and _are_matched_by_name(choice, request.like):
        _check_no_picked_rows(request.like.row_dims, choice, title)
        dims = _outside_the_cells(choice, request.like, title)
    else:
        if request.like and request.like.row_dims and "row_dims" not in catalog.roles:
            _check_rows_first(choice, request.like, title)
        return None
    _check_spanning(dims, choice, title)
    _check_committed(dims, choice, title)
    return dims


def _are_matched_by_name(choice: Roles, like: Schema) -> bool:
    """Return whether the variables are the model's own, and have named dimensions.

    Tables, plain arrays and a matrix of all the inputs are not, and have a row on their first axis.
    """
    if any(v.axes and v.dims is None for _, v in choice.roles):
        return False
    own = {q.name: q.dims for q in like.inputs}
    for v in choice.inputs:
        name = find(v.name, own)
        if name is None or not (v.named or set(own[name]) <= set(v.axes)):
            return False
    return True


def _outside_the_cells(choice: Roles, like: Schema, title: str) -> Dims:
    """Return the dimensions that are not within one of the model's rows.

    These need not be the ones that the model was fitted along: a model of ``(time, ncol)`` can
    predict at one time, or along ``site``. Those that it does know come first, in its order.
    """
    own = {q.name: q.dims for q in like.inputs}
    within = {dim for q in (*like.inputs, *like.outputs) for dim in q.dims}
    found: list[str] = []
    for v in choice.inputs:
        cells = () if v.cells else own[find(v.name, own) or ""]
        rest = [dim for dim in v.axes if dim not in cells]
        if not set(cells) <= set(v.axes) or (v.columns is None and within.intersection(rest)):
            expected = f"its values along {listing(cells)}" if cells else "one value"
            raise InputError(
                f"For each row, the model takes from {v.name!r} {expected}, but in {title} that "
                f"has {_dimensions(v)}. Give it the dimensions that it was fitted with."
            )
        found += rest
    found += [dim for v in choice.outputs for dim in v.axes if dim in like.row_dims]
    return tuple(dim for dim in dict.fromkeys([*like.row_dims, *found]) if dim in found)


def _check_rows_first(choice: Roles, like: Schema, title: str) -> None:
    """Refuse an array that is matched by position, if its first axis is known not to be rows."""
    within = {dim for q in (*like.inputs, *like.outputs) for dim in q.dims}
    for v in (*choice.inputs, *choice.outputs):
        if v.dims and v.dims[0] in within:
            raise InputError(
                f"Arrays that are matched by position must have their rows first, but {v.name!r} "
                f"in {title} starts with {v.dims[0]!r}, which is within the model's rows. "
                "Transpose it, or give every variable the model's names and dimensions."
            )


def _dimensions(v: Variable) -> str:
    return f"the dimensions ({', '.join(v.axes)})" if v.axes else "no dimensions"


def _check_converted(dims: Dims, stored: Dims, title: str) -> None:
    """Check that a converted store, whose rows are already laid out, has the rows asked for."""
    if not stored or set(dims) not in (set(stored), {ROW}):
        how = f"with row_dims {listing(stored)}" if stored else "without row_dims"
        raise InputError(
            f"The rows of a converted store are fixed, and {title} was converted {how}, not "
            f"with {listing(dims)}. Leave {_ARGUMENT} out, or convert the source again with it."
        )


def _check_known(dims: Dims, choice: Roles, title: str) -> None:
    for _, v in choice.roles:
        if v.axes and v.dims is None:
            raise InputError(
                f"{_ARGUMENT} needs variables with named dimensions, but {v.name!r} in {title} "
                "has none. Leave it out: the rows then lie along the first axis, and every other "
                "axis is within a row."
            )
    present = dict.fromkeys(dim for v in (*choice.inputs, *choice.outputs) for dim in v.axes)
    if unknown := [dim for dim in dims if dim not in present]:
        raise InputError(
            f"{_ARGUMENT} must name dimensions of the inputs or outputs, but in {title} none has "
            f"{unknown[0]!r}. Choose among their dimensions: {listing(present) or 'none'}."
        )


def _check_no_picked_rows(dims: Dims, choice: Roles, title: str) -> None:
    """Refuse a name such as ``kelvin[3]`` if its index would count along the rows."""
    for _, v in choice.roles:
        if v.columns is not None and v.dims and v.dims[-1] in dims:
            raise InputError(
                f"An index picks along a variable's last dimension, which for {v.name!r} in "
                f"{title} is the row dimension {v.dims[-1]!r}. Name the whole variable, or store "
                "it with the rows first."
            )


def _check_constant_inputs(dims: Dims, choice: Roles, title: str) -> None:
    """Refuse an input that has no row dimension, unless it clearly describes every row.

    A scalar does, and so does a variable along another's cells, such as the levels' pressures. Any
    other is more likely to run along the rows under a different name.
    """
    varying = [v for v in (*choice.inputs, *choice.outputs) if set(v.axes) & set(dims)]
    known = {dim for v in varying for dim in v.axes}
    for v in choice.inputs:
        if not set(v.axes) <= known:
            raise InputError(
                f"The input {v.name!r} in {title} has {_dimensions(v)}, and none of the row "
                f"dimensions ({', '.join(dims)}), so every row would hold all of it. Add its "
                f"dimension to {_ARGUMENT}, give it a row dimension, or leave it out."
            )


def _check_spanning(dims: Dims, choice: Roles, title: str) -> None:
    for v in choice.outputs:
        if lacking := [dim for dim in dims if dim not in v.axes]:
            raise InputError(
                f"An output must have every row dimension, but {v.name!r} in {title} has "
                f"{_dimensions(v)}, without {lacking[0]!r}. Leave that output out, or take "
                f"{lacking[0]!r} out of {_ARGUMENT}."
            )
    for v in choice.inputs:
        if v.kind == "text" and not set(v.axes) <= set(dims):
            raise InputError(
                f"An input of text must have one label a row, but {v.name!r} in {title} has "
                f"{_dimensions(v)}. Leave it out."
            )


def _check_committed(dims: Sequence[str], choice: Roles, title: str) -> None:
    """Check that `committed_rows` counts along the dimension that the store's writer means."""
    for v in choice.outputs or choice.inputs:
        stored = [dim for dim in v.axes if dim in dims]
        if v.array.committed_rows is not None and len(stored) == len(dims):
            if stored[:1] != list(dims[:1]):
                raise InputError(
                    f"{title} states committed_rows, which counts along {stored[0]!r}, the first "
                    f"row dimension of {v.name!r}. List that first in {_ARGUMENT}."
                )
            return
