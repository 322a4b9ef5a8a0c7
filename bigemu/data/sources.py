"""Open any source that the user gives, such as paths, frames or arrays, as a `Dataset`."""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from numbers import Number
from typing import Any

from bigemu.data.dataset import Dataset
from bigemu.data.locations import Location
from bigemu.data.readers import paths
from bigemu.data.readers.catalog import Catalog
from bigemu.data.readers.objects import open_object, path_on_disk
from bigemu.data.readers.path_fields import as_template
from bigemu.data.schema import Quantity, Schema
from bigemu.data.selection.defaults import along_rows, conventional, suggest
from bigemu.data.selection.dimensions import UnevenLengthsError, bind
from bigemu.data.selection.fields import Chosen, as_fields
from bigemu.data.selection.id_joins import FEWEST_RUNS
from bigemu.data.selection.ids import as_run_id
from bigemu.data.selection.joins import choose_among_files
from bigemu.data.selection.layouts import arrange
from bigemu.data.selection.markers import as_na_values
from bigemu.data.selection.names import Names, as_names, data_variables, offers
from bigemu.data.selection.roles import BY_RUN, ReadRequest, choose
from bigemu.data.selection.row_dims import as_row_dims
from bigemu.data.selection.stacks import stack
from bigemu.data.selection.unwritten import MODES
from bigemu.data.spelling import MissingVariableError, unknown_name
from bigemu.errors import InputError, InputTypeError

# These are the seconds between attempts to open a store that is being appended to.
_PAUSES = (0.02, 0.03, 0.05) * 20


def open_data(
    source: Any,
    inputs: Any = None,
    outputs: Any = None,
    *,
    groups: str | None = None,
    weights: str | None = None,
    unwritten: str = "auto",
    na_values: Any = None,
    run_id: Any = None,
    row_dims: str | Sequence[str] | None = None,
    storage_options: dict[str, Any] | None = None,
) -> Dataset:
    """Open simulator data lazily, as rows of inputs and outputs.

    Parameters
    ----------
    source : path, URL, glob, list of those, or an object
        Zarr, NetCDF, HDF5, Parquet, text, NumPy, MATLAB, Excel, Feather or JSON Lines; a folder
        of them; an xarray ``Dataset``, a pandas or Dask frame, a Zarr group or a dict of arrays.
        Fields in a path, as in ``"rho-P{P}.txt"``, become variables.
    inputs, outputs : name or list of names, optional
        By default the arrays ``X`` and ``y``. Inputs may be dimensions, coordinates or
        per-run parameters. An output with a dimension that no input has is a field.
    groups : name, optional
        A variable whose equal values mark rows that are held out together.
    weights : name, optional
        A variable with a non-negative weight for each row.
    unwritten : {"auto", "skip", "keep"}
        What Zarr's and HDF5's fill values mean. "auto" skips and reports the rows that look
        unwritten, "skip" also those in doubt, and "keep" takes every fill value for data.
    na_values : number, list or dict, optional
        Values that mean missing, such as -9999: in every input, output and weight, or in a dict
        by variable. They are read as NaN, by later updates too.
    run_id : name, list of names or False, optional
        The column that joins a design to its results, or a list if the files name it differently.
        By default it is found by a name such as ``run`` or ``case_id``. False pairs by position.
    row_dims : name or list of names, optional
        The dimension, or a list of them, along which rows lie. Every other dimension is within a
        row: ``"row"``, or ``["time", "ncol"]``. A model that is fitted so remembers it. By
        default, rows lie along every dimension that the inputs and outputs share.
    storage_options : dict, optional
        Passed to fsspec for a URL. They are never stored or shown.

    Returns
    -------
    Dataset
        For ``Emulator.fit``, ``predict`` or ``validate``. Its length is fixed now.

    Examples
    --------
    >>> import bigemu
    >>> runs = {"mach": [0.6, 0.7, 0.8], "angle": [2.0, 4.0, 3.0], "lift": [0.31, 0.58, 0.49]}
    >>> data = bigemu.open_data(runs, inputs=["mach", "angle"], outputs="lift")
    >>> data
    <bigemu data: rows 3; inputs mach, angle; outputs lift; source memory>
    """
    return open_source(
        source,
        inputs,
        outputs,
        groups=groups,
        weights=weights,
        unwritten=unwritten,
        na_values=na_values,
        run_id=run_id,
        row_dims=row_dims,
        storage_options=storage_options,
    )


def open_source(
    source: Any,
    inputs: Any = None,
    outputs: Any = None,
    *,
    groups: str | None = None,
    weights: str | None = None,
    unwritten: str = "auto",
    na_values: Any = None,
    run_id: Any = None,
    row_dims: str | Sequence[str] | None = None,
    storage_options: dict[str, Any] | None = None,
    like: Schema | None = None,
    growing: bool = False,
    with_outputs: bool = True,
) -> Dataset:
    """Open data as `open_data` does, with further options for use within the library.

    `like` is a model's schema, whose columns and units the data must take. `growing` says that the
    source may still be being written: arrays of unequal length then give their common length, and a
    store under a glob or folder that cannot be opened yet is left out with a note.
    """
    if not isinstance(unwritten, str) or unwritten not in MODES:
        raise InputError(f"unwritten must be 'auto', 'skip' or 'keep', not {unwritten!r}.")
    catalogs, notes, given = catalogs_of(source, storage_options, growing)
    request = ReadRequest(
        inputs=_with_full_paths(as_names(inputs, "inputs"), catalogs),
        outputs=_with_full_paths(as_names(outputs, "outputs"), catalogs),
        groups=_one_name(groups, "groups"),
        weights=_one_name(weights, "weights"),
        unwritten=unwritten,
        na_values=as_na_values(na_values),
        run_id=as_run_id(run_id),
        row_dims=as_row_dims(row_dims),
        growing=growing,
        like=like,
        with_outputs=with_outputs,
    )
    data, request = rows_of(catalogs, request, ordered=len(given) == len(catalogs))
    arguments = _arguments(request, data.schema)
    names = [location.display for location in given]
    return replace(
        data,
        notes=(*notes, *data.notes),
        recipe={"source": names if len(names) > 1 else names[0], **arguments} if given else None,
        reopen=partial(open_source, given or source, **arguments),
    )


def open_everything(
    source: Any, storage_options: dict[str, Any] | None = None, **options: Any
) -> Dataset:
    """Open a source for `convert` when the user names no variables.

    This takes the arrays X and y, or else a grid's fields, or else every numeric column of a table.
    With `row_dims`, the variables and coordinates along the rows count as a table's columns.
    """
    catalogs, _, given = catalogs_of(source, storage_options)
    request = ReadRequest(run_id=as_run_id(options.get("run_id")))
    catalog = arrange(catalogs, request, len(given) == len(catalogs))[0]
    names: tuple[Any, Any] = (None, None)
    labels = (options.get("groups"), options.get("weights"))
    row_dims = as_row_dims(options.get("row_dims"))
    if row_dims and not conventional(catalog, "outputs"):
        scalars = [v for v in data_variables(catalog) if not v.axes]
        # If nothing lies along the rows, every variable is named so that the error says why.
        kept = along_rows(catalog.variables.values(), row_dims) or data_variables(catalog)
        names = (list(dict.fromkeys(v.name for v in kept + scalars if v.name not in labels)), [])
    elif not catalog.files and not conventional(catalog, "outputs"):
        columns = [v for v in data_variables(catalog) if v.name not in labels]
        gridded = any(
            v.dims and (len(v.axes) > 1 or v.dims[0] in catalog.variables) for v in columns
        )
        names = suggest(catalog) if gridded else ([v.name for v in columns], [])
    return open_source(source, *names, storage_options=storage_options, **options)


def recipe_of(data: Dataset) -> dict[str, Any] | None:
    """Return the arguments that open all of `data` again, with a list of paths as the source."""
    if data.recipe is None or data.only is not None:
        return None
    source = data.recipe["source"]
    return {**data.recipe, "source": [source] if isinstance(source, str) else list(source)}


def options_of(data: Any) -> dict[str, Any] | None:
    """Return the storage options with which `data` was opened, if it is open and had any."""
    source = getattr(data.reopen, "args", [None])[0] if isinstance(data, Dataset) else None
    places = source if isinstance(source, list) else []
    found = (place.storage_options for place in places if isinstance(place, Location))
    return next(filter(None, found), None)


def between_appends(opener: Callable[[], Dataset]) -> Dataset:
    """Call `opener`, retrying for two seconds while a store's arrays differ in length.

    That is how a store looks in the middle of an append. If it lasts, it is an error in the data.
    """
    for pause in _PAUSES:
        with suppress(UnevenLengthsError):
            return opener()
        time.sleep(pause)
    return opener()


def catalogs_of(
    source: Any, storage_options: dict[str, Any] | None, growing: bool = False
) -> tuple[list[Catalog], tuple[str, ...], list[Location]]:
    """Return a source's catalogs, notes on what was left out, and any locations given."""
    if isinstance(source, Dataset | Number | bytes | None):
        kind = "open already" if isinstance(source, Dataset) else f"of type {type(source).__name__}"
        raise InputTypeError(f"The source is {kind}. Pass a path, a frame or an xarray Dataset.")
    source = path_on_disk(source) or source
    if paths.is_path(source):
        given = paths.locate(source, storage_options)
        return (*paths.open_all(given, growing), given)
    if isinstance(source, list | tuple) and not source:
        raise InputError("The list of sources is empty. Check the pattern that made it.")
    several = isinstance(source, list | tuple) and all(hasattr(s, "keys") for s in source)
    return [open_object(item) for item in (source if several else [source])], (), []


def _arguments(request: ReadRequest, schema: Schema) -> dict[str, Any]:
    """Return the arguments of `open_data` that repeat this request.

    Names that were inferred are listed, so that a variable added later cannot change the choice.
    """
    inferred = request.like or request.inputs or request.outputs

    def names(given: Names, quantities: Sequence[Quantity]) -> list[str] | None:
        if given is None:
            return [q.name for q in quantities] if inferred else None
        return list(given)

    return {
        "inputs": names(request.inputs, schema.inputs),
        "outputs": names(request.outputs, schema.outputs),
        "groups": request.groups,
        "weights": request.weights,
        "unwritten": request.unwritten,
        **({"na_values": request.na_values} if request.na_values else {}),
        **({} if request.run_id is None else {"run_id": request.run_id}),
        **({"row_dims": list(request.row_dims)} if request.row_dims else {}),
    }


def _one_name(name: Any, argument: str) -> str | None:
    if name is not None and not isinstance(name, str | int):
        raise InputTypeError(
            f"{argument} must be the name of a variable, not {type(name).__name__}. "
            "Pass an array of them to fit instead."
        )
    return None if name is None else str(name)


def _with_full_paths(names: Names, catalogs: Sequence[Catalog]) -> Names:
    """Replace each name that is a path to one of the files by that file's absolute path."""
    titles = {catalog.title for catalog in catalogs}
    if names is None or len(titles) < 2:
        return names
    return tuple(
        full if "." in name and (full := Location.parse(name).display) in titles else name
        for name in names
    )


def rows_of(
    catalogs: list[Catalog], request: ReadRequest, ordered: bool
) -> tuple[Dataset, ReadRequest]:
    """Build a data set from catalogs, and return it with the request that was in effect.

    The returned request includes what was inferred here and must also hold for later updates.
    """
    runs, left_out = _choose_all(arrange(catalogs, request, ordered), request)
    runs, unfinished = (runs, []) if request.row_dims else as_fields(runs, request.like)
    if request.groups is None and request.like is None and _are_runs_of_many_rows(runs):
        request = replace(request, groups=BY_RUN)
    pieces = [bind(catalog, roles, request) for catalog, roles in runs]
    data = stack(pieces, request.like, request.with_outputs)
    return replace(data, notes=(*left_out, *unfinished, *data.notes)), request


def _choose_all(
    catalogs: Sequence[Catalog], request: ReadRequest
) -> tuple[list[Chosen], list[str]]:
    """Choose the variables of each catalog. A growing source's incomplete ones get a note."""
    chosen: list[Chosen] = []
    errors: list[InputError] = []
    for catalog in catalogs:
        try:
            roles = (choose_among_files if catalog.files else choose)(catalog, request)
            if request.growing and request.with_outputs and not roles.outputs:
                raise unknown_name("y", catalog.variables, catalog.title)
            chosen.append((catalog, roles))
        except MissingVariableError as error:
            lacking = [name for name in request.names if not offers(catalog, name)]
            if template := as_template(catalog.title, lacking):
                hint = f"To take values from the paths, give the source as {template}"
                error.args = (f"{str(error).removesuffix('.')}. {hint}",)
            if not request.growing:
                raise
            errors.append(error)
    if not chosen:
        raise errors[0]
    return chosen, [f"{paths.LEFT_FOR_NOW}: {error}" for error in errors]


def _are_runs_of_many_rows(runs: Sequence[Chosen]) -> bool:
    """Return whether some inputs are constant within a run while others, such as time, vary."""
    roles = runs[0][1]
    settings = [v.per_run or (not v.axes and len(runs) >= FEWEST_RUNS) for v in roles.inputs]
    varying = (v.size > 1 for v, is_set in zip(roles.inputs, settings, strict=True) if not is_set)
    return roles.groups is None and bool(roles.outputs) and any(settings) and any(varying)
