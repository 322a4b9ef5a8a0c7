"""Turn the X and y of an estimator's methods, in any of their forms, into a `Dataset`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from bigemu.data.dataset import Dataset
from bigemu.data.readers import paths
from bigemu.data.readers.catalog import Catalog, Variable
from bigemu.data.readers.extras import is_from, require
from bigemu.data.readers.labelled import aligned, as_frame, leading
from bigemu.data.readers.objects import open_object, path_on_disk
from bigemu.data.schema import Schema
from bigemu.data.selection.alignment import conform
from bigemu.data.selection.defaults import conventional, unnamed_if_bare
from bigemu.data.selection.dimensions import bind
from bigemu.data.selection.joins import choose_among_files
from bigemu.data.selection.layouts import paired
from bigemu.data.selection.names import data_variables, resolve
from bigemu.data.selection.part import ArrayPart
from bigemu.data.selection.roles import ReadRequest, Roles, inputs_like, matching
from bigemu.data.selection.row_assembly import ColumnSource
from bigemu.data.selection.row_dims import as_row_dims
from bigemu.data.selection.stacks import stack
from bigemu.data.sources import catalogs_of, open_source
from bigemu.data.spelling import find, listing, unknown_name
from bigemu.errors import InputError

_ARGUMENT = {"weights": "sample_weight", "groups": "groups"}


def as_dataset(
    X: Any,
    y: Any = None,
    *,
    sample_weight: Any = None,
    groups: Any = None,
    like: Schema | None = None,
    storage_options: dict[str, Any] | None = None,
) -> Dataset:
    """Open inputs and outputs to fit or validate on.

    If `like` is given, the data is converted to the columns and units of that schema.
    """
    X, y = _their_group(X, y)
    X = as_frame(X, like.input_names if like else None)
    y = aligned(as_frame(y, like.output_names if like else None), X, ("y", "X"))
    extras = {
        role: aligned(values, leading(X, y), (_ARGUMENT[role], "the rows"))
        for role, values in (("weights", sample_weight), ("groups", groups))
    }
    names: dict[str, Any] = {
        role: value for role, value in extras.items() if isinstance(value, str)
    }
    arrays = {role: v for role, v in extras.items() if v is not None and role not in names}
    if isinstance(X, Dataset):
        data = _opened(X, y, names)
    elif y is None and (paths.is_path(X) or _is_collection(X, like)):
        data = open_source(X, like=like, storage_options=storage_options, **names)
    elif isinstance(y, str) and hasattr(X, "keys") and y in X:
        data = open_source(X, outputs=y, like=like, **names)
    elif y is None:
        raise InputError(
            "Emulator requires y to be passed, but the target y is None. Pass fit(X, y), "
            "or name the columns with open_data(source, inputs, outputs)."
        )
    elif paths.is_path(X) and paths.is_path(y):
        data = _files(X, y, names, like, storage_options)
    else:
        data = _pair(X, y, extras, like, storage_options)
        arrays = {}
    if not data.schema.outputs:
        raise InputError(
            f"{data.parts[0].location or 'The data'} has no array 'y'. Present: "
            f"{listing(data.offered)}. Name the outputs with `outputs` (--outputs)."
        )
    for role, values in arrays.items():
        data = _attach(data, role, values)
    if not data.n_rows and data.only is None:
        shape = (0, len(data.schema.input_names))
        where = data.parts[0].location or "The data"
        raise InputError(
            f"{where} has no rows: found 0 sample(s) (shape={shape}) while a minimum of 1 is "
            f"required. {' '.join(data.notes[:2])}".strip()
        )
    return data if like is None else conform(data, like)


def open_inputs(
    X: Any,
    like: Schema,
    unwritten: str = "auto",
    storage_options: dict[str, Any] | None = None,
    row_dims: Sequence[str] | None = None,
) -> Dataset:
    """Open the points to predict at, in the model's columns and units."""
    if isinstance(X, Dataset):
        return conform(X, like, outputs=False)
    request = ReadRequest(
        unwritten=unwritten, row_dims=as_row_dims(row_dims), like=like, with_outputs=False
    )
    if paths.is_path(X) or (is_from(X, "zarr") and not hasattr(X, "shape")):
        return open_source(
            X,
            like=like,
            with_outputs=False,
            unwritten=unwritten,
            row_dims=row_dims,
            storage_options=storage_options,
        )
    X = as_frame(X, like.input_names)
    catalog = open_object(X)
    piece = bind(catalog, Roles(_inputs(X, catalog, like, ()), ()), request)
    return stack([piece], like, outputs=False)


def as_scored(X: Any, y: Any, sample_weight: Any, like: Schema) -> tuple[Any, Any]:
    """Return `y` and `sample_weight` in the order of the rows of `X` and of the model's outputs."""
    names = like.output_names
    y = aligned(as_frame(y, names), X, ("y", "X"))
    weights = aligned(sample_weight, leading(X, y), ("sample_weight", "the rows"))
    columns = {str(column): column for column in getattr(y, "columns", ())}
    found = [find(name, columns) for name in names] if columns else []
    if not any(found):
        return y, weights
    if all(found):
        return y[[columns[name or ""] for name in found]], weights
    if any(name not in (None, own) for name, own in zip(found, columns, strict=False)):
        remedy = f"The outputs of the model are {listing(names)}."
        raise unknown_name(names[found.index(None)], columns, "y", remedy)
    return y, weights


def check_matrix(shape: tuple[Any, ...]) -> None:
    if len(shape) != 2:
        raise InputError(
            f"X must be 2-D, with one row a point, but has shape {shape}. Reshape your data with "
            "X.reshape(-1, 1) if it has one input, or X.reshape(1, -1) if it is one point."
        )
    if not shape[1]:
        raise InputError(f"X has 0 feature(s) (shape={shape}) while a minimum of 1 is required.")


def _is_collection(X: Any, like: Schema | None) -> bool:
    """Return whether `X` is a table or mapping that could hold the outputs too."""
    if hasattr(X, "columns"):
        return like is not None or "y" in X.columns
    return hasattr(X, "keys")


def _opened(data: Dataset, y: Any, names: dict[str, str]) -> Dataset:
    """Return data that is already open, reopened if weights or groups are named."""
    if y is not None:
        raise InputError("Opened data holds its own outputs. Leave y out, or pass arrays X and y.")
    if not names:
        return data
    if data.reopen is None or data.only is not None:
        raise InputError(f"Give the names of {' and '.join(names)} to open_data, not to fit.")
    return data.reopen(**names)


def _their_group(X: Any, y: Any) -> tuple[Any, Any]:
    """Replace the Zarr arrays X and y of one group on disk by the path of that group.

    Unlike the two arrays, the path can be opened again by a later update. Any other X and y are
    returned as they are.
    """
    left = path_on_disk(X)
    right = path_on_disk(y)
    if left and right and (left.name, right) == ("X", left.parent / "y") and X.path:
        return left.parent, None
    return X, y


def _files(X: Any, y: Any, names: dict[str, Any], like: Schema | None, options: Any) -> Dataset:
    """Open data whose inputs are in the files `X` and whose outputs are in the files `y`."""
    first, second = (paths.locate(side, options) for side in (X, y))
    left, right = (paths.open_all(side)[0] for side in (first, second))
    if len(left) == 1 and like is None:
        titles = [[c.title for c in side] for side in (left, right)]
        return open_source([*first, *second], *titles, storage_options=options, **names)
    if len(left) not in (1, len(right)):
        raise InputError(
            f"X names {len(left)} files and y names {len(right)}. Give one file of inputs, "
            "or one file of outputs for each."
        )
    pieces = []
    for job in [(*left, *right)] if len(left) == 1 else zip(left, right, strict=True):
        request = ReadRequest((job[0].title,), **names)
        catalog = paired(job, request)
        choice = choose_among_files(catalog, request)
        pieces.append(bind(catalog, choice, replace(request, like=like)))
    return stack(pieces, like, outputs=True)


def _pair(X: Any, y: Any, extras: dict[str, Any], like: Schema | None, options: Any) -> Dataset:
    """Open a separate X and y, of which at most one is a path, as one data set."""
    left = _catalog(X, "X", options)
    right = _catalog(y, "y", options)
    labels = {
        role: resolve(left, [value])[0] if isinstance(value, str) else _one_per_row(value, role)
        for role, value in extras.items()
        if value is not None
    }
    taken = [v.name for v in labels.values() if left.variables.get(v.name) is v]
    inputs = _inputs(X, left, like, taken)
    if is_from(X, "xarray") and is_from(y, "xarray"):
        _check_aligned(X, y, {dim for v in inputs for dim in v.axes})
    outputs = _outputs(y, right, like, inputs)
    flat = right.roles.get("flat")
    choice = Roles(inputs, outputs, labels.get("weights"), labels.get("groups"), flat)
    stored = left.location and right.location and len(taken) == len(labels)
    location = f"{left.location} + {right.location}" if stored else None
    both = Catalog(location, right.variables | left.variables, left.notes + right.notes)
    return bind(both, choice, ReadRequest(like=like))


def _check_aligned(X: Any, y: Any, dims: set[str]) -> None:
    others = {*X.dims, *y.dims} - dims
    try:
        require("xarray").align(X, y, join="exact", copy=False, exclude=others)
    except ValueError as error:
        raise InputError(f"X and y must be on the same coordinates: {error}") from None


def _outputs(
    y: Any, catalog: Catalog, like: Schema | None, inputs: Sequence[Variable]
) -> list[Variable]:
    outputs = _own(y, catalog)
    if like and len(outputs) > len(like.outputs):
        outputs = matching(catalog, [q.name for q in like.outputs], "outputs")
    if any(not v.shape for v in outputs):
        raise InputError("y must have one value or one row for each row of X, not be a scalar.")
    names = {v.name for v in inputs}
    # A series computed from a column keeps that column's name, which then means nothing.
    if len(outputs) == 1 and (outputs[0].name in names or (like and len(like.outputs) == 1)):
        return [replace(outputs[0], name="Y" if "y" in names else "y")]
    return outputs


def _catalog(source: Any, role: str, storage_options: Any) -> Catalog:
    if not paths.is_path(source) or (role == "y" and isinstance(source, list | tuple)):
        return open_object(source, role)
    catalog, *others = catalogs_of(source, storage_options)[0]
    if others:
        raise InputError(
            f"{role} names several files, so the other of X and y must name files too."
        )
    variables = [v if v.named else replace(v, name=role) for v in catalog.variables.values()]
    return replace(catalog, variables={v.name: v for v in variables})


def _own(source: Any, catalog: Catalog) -> list[Variable]:
    """Return the variables of `source` that count as data.

    Every column of an object counts, since the caller put it there on purpose. In a file, only the
    numeric variables count.
    """
    if catalog.location and paths.is_path(source):
        return data_variables(catalog)
    return [v for v in catalog.variables.values() if not v.coordinate]


def _inputs(X: Any, catalog: Catalog, like: Schema | None, taken: Sequence[str]) -> list[Variable]:
    """Return the input variables of `X`, leaving out the weights and groups named in `taken`."""
    own = [v for v in _own(X, catalog) if v.name not in taken]
    if paths.is_path(X) and "X" in catalog.variables:
        own = conventional(catalog, "inputs") or own
    xarray = is_from(X, "xarray")
    if xarray and len(own) == 1:
        one_matrix = like and len(like.inputs) == 1 and like.inputs[0].shape == own[0].shape[1:]
        own = (
            [replace(own[0], named=False)]
            if one_matrix and own[0].shape[1:]
            else unnamed_if_bare(own)
        )
    if xarray and like and like.named and all(q.name in catalog.variables for q in like.inputs):
        return inputs_like(catalog, like)
    if len(own) == 1 and not own[0].named:
        if not paths.is_path(X):
            check_matrix(own[0].shape)
        return own
    if own and not any(v.named for v in own) and not paths.is_path(X):  # a mix of numbers and text
        return own
    if like and (like.named or "X" in catalog.variables):
        if hasattr(X, "iloc") and X.ndim == 1:
            check_matrix(X.shape)
        return inputs_like(catalog, like)
    if xarray and not own:
        return [v for v in catalog.variables.values() if v.dims and v.name not in taken]
    if hasattr(X, "iloc"):
        check_matrix((own[0].shape[0], len(own)) if X.ndim == 2 and own else X.shape)
    return own


def _one_per_row(values: Any, role: str) -> Variable:
    variable, *others = _own(values, open_object(values, role))
    if others or (variable.dims is None and len(variable.shape) != 1):
        shape = getattr(values, "shape", variable.shape)
        raise InputError(
            f"{_ARGUMENT[role]} must be 1-D, with one value a row, not of shape {shape}."
        )
    return replace(variable, name=_ARGUMENT[role])


def _attach(data: Dataset, role: str, values: Any) -> Dataset:
    """Add one array of weights or groups to data that is already open."""
    total = sum(part.n_rows for part in data.parts)
    if (length := _one_per_row(values, role).shape[0]) != total:
        raise InputError(
            f"{_ARGUMENT[role]} has {length:,} values for {total:,} rows. They must agree."
        )
    parts = []
    start = 0
    for part in data.parts:
        assert isinstance(part, ArrayPart)
        if len(part.dims) != 1:
            raise InputError(f"For a grid, give {_ARGUMENT[role]} as the name of a variable.")
        rows = slice(start, start + part.n_rows)
        share = values if len(data.parts) == 1 else getattr(values, "iloc", values)[rows]
        v = _one_per_row(share, role)
        if role == "weights" and v.kind != "number":
            raise InputError("sample_weight must hold real numbers.")
        source = ColumnSource(role, (0,) if v.columns is None else (0, None), v.columns)
        parts.append(
            part.with_sources([*(s for s in part.sources if s[0].role != role), (source, v.array)])
        )
        start = rows.stop
    return replace(data, parts=tuple(parts), recipe=None, reopen=None)
