"""From whatever the user has to a `Dataset`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from bigemu.data import sources
from bigemu.data.arrays import Catalog
from bigemu.data.binding import bind
from bigemu.data.choice import Choice, Names, Request, as_names, choose, data_variables, suggest
from bigemu.data.dataset import Dataset
from bigemu.data.extras import is_from
from bigemu.data.formats.objects import open_object
from bigemu.data.joining import arrange, stack
from bigemu.data.locations import Location
from bigemu.data.schema import Schema
from bigemu.data.unwritten import MODES
from bigemu.errors import InputError, InputTypeError


def open_data(
    source: Any,
    inputs: Any = None,
    outputs: Any = None,
    *,
    groups: str | None = None,
    weights: str | None = None,
    unwritten: str = "auto",
    storage_options: dict[str, Any] | None = None,
) -> Dataset:
    """Open simulator data lazily, as rows of inputs and outputs.

    Parameters
    ----------
    source : path, URL, glob, list of those, or an object
        Zarr, NetCDF, Parquet, text, ``.npy`` or ``.npz``; a folder of them; an xarray
        ``Dataset``, a pandas or Dask frame, a Zarr group or a dict of arrays.
    inputs, outputs : name or list of names, optional
        By default the arrays ``X`` and ``y``. Inputs may be dimensions, coordinates or
        per-run parameters. An output with a dimension that no input has is a field.
    groups : name, optional
        A variable whose equal values mark rows that are held out together.
    weights : name, optional
        A variable with a non-negative weight for each row.
    unwritten : {"auto", "skip", "keep"}
        What a Zarr store's fill values mean. "auto" skips and reports the rows that look
        unwritten, "skip" also those in doubt, and "keep" takes every fill value for data.
    storage_options : dict, optional
        Passed to fsspec for a URL. They are never stored or shown.

    Returns
    -------
    Dataset
        For ``Emulator.fit``, ``predict`` or ``validate``. Its length is fixed now.
    """
    options = {"groups": groups, "weights": weights, "unwritten": unwritten}
    return open_source(source, inputs, outputs, storage_options=storage_options, **options)  # type: ignore[arg-type]


def open_source(
    source: Any,
    inputs: Any = None,
    outputs: Any = None,
    *,
    groups: str | None = None,
    weights: str | None = None,
    unwritten: str = "auto",
    storage_options: dict[str, Any] | None = None,
    like: Schema | None = None,
    growing: bool = False,
    with_outputs: bool = True,
) -> Dataset:
    """`open_data`, with a model's schema to follow, or for a source that is being written.

    With `growing`, arrays of unequal length give their common length, and a store under a glob
    or folder that cannot be opened yet is left out with a note.
    """
    if not isinstance(unwritten, str) or unwritten not in MODES:
        raise InputError(f"unwritten must be 'auto', 'skip' or 'keep', not {unwritten!r}.")
    names = {"inputs": as_names(inputs, "inputs"), "outputs": as_names(outputs, "outputs")}
    labels = {"groups": _one_name(groups, "groups"), "weights": _one_name(weights, "weights")}
    catalogs, notes, given = catalogs_of(source, storage_options, growing)
    if given:
        names = {role: _with_full_paths(chosen, catalogs) for role, chosen in names.items()}
    request = Request(
        names["inputs"], names["outputs"], labels["groups"], labels["weights"],
        unwritten, growing, like, with_outputs,
    )  # fmt: skip
    pieces, left_out = _bind_all(arrange(catalogs, request), request)
    data = stack(pieces, like, with_outputs)
    recipe = None
    if given:
        paths = [location.display for location in given]
        recipe = {
            "source": paths[0] if len(paths) == 1 else paths,
            "unwritten": unwritten,
            **labels,
        }
        for role, chosen in names.items():
            if chosen is None and (like or names["inputs"] or names["outputs"]):
                chosen = tuple(q.name for q in getattr(pieces[0].schema, role))
            recipe[role] = None if chosen is None else list(chosen)
    reopen = partial(
        open_source,
        given or source,
        names["inputs"],
        names["outputs"],
        unwritten=unwritten,
        **labels,
    )
    return replace(data, notes=(*notes, *left_out, *data.notes), recipe=recipe, reopen=reopen)


def catalogs_of(
    source: Any, storage_options: dict[str, Any] | None, growing: bool = False
) -> tuple[list[Catalog], tuple[str, ...], list[Location]]:
    """The catalogs, notes on what was left out, and the locations given, if paths were."""
    if isinstance(source, Dataset) or source is None:
        kind = "open already" if source else "None"
        raise InputTypeError(f"The source is {kind}. Pass a path, a frame or an xarray Dataset.")
    if sources.is_path(source):
        given = sources.locate(source, storage_options)
        return (*sources.open_all(given, growing), given)
    if isinstance(source, list | tuple) and not source:
        raise InputError("The list of sources is empty. Check the pattern that made it.")
    several = isinstance(source, list | tuple) and all(hasattr(s, "keys") for s in source)
    catalogs = [open_object(item) for item in (source if several else [source])]
    on_disk = is_from(source, "zarr") and type(source.store).__name__ == "LocalStore"
    return catalogs, (), [Location.parse(catalogs[0].title)] if on_disk else []


def _one_name(name: Any, argument: str) -> str | None:
    if name is not None and not isinstance(name, str | int):
        raise InputTypeError(
            f"{argument} must be the name of a variable, not {type(name).__name__}. "
            "Pass an array of them to fit instead."
        )
    return None if name is None else str(name)


def _with_full_paths(names: Names, catalogs: Sequence[Catalog]) -> Names:
    """A file may be asked for by any path that leads to it."""
    titles = {catalog.title for catalog in catalogs}
    if names is None or len(titles) < 2:
        return names
    return tuple(
        full if "." in name and (full := Location.parse(name).display) in titles else name
        for name in names
    )


def _bind_all(catalogs: Sequence[Catalog], request: Request) -> tuple[list[Dataset], list[str]]:
    pieces: list[Dataset] = []
    errors: list[InputError] = []
    for catalog in catalogs:
        try:
            pieces.append(bind(catalog, _choose(catalog, request), request))
        except InputError as error:
            if not request.growing:
                raise
            errors.append(error)
    if not pieces:
        raise errors[0]
    return pieces, [f"Left out for now, as it may still be being written: {e}" for e in errors]


def _choose(catalog: Catalog, request: Request) -> Choice:
    """Of files side by side, the first holds the inputs unless the request says otherwise."""
    files = catalog.roles.get("files")
    named_x = "X" in catalog.variables and "y" in catalog.variables
    if files and request.inputs is None and not request.like and not named_x:
        taken = {request.groups, request.weights}
        first = tuple(name for name in files[0] if name not in taken)
        rest = tuple(name for names in files[1:] for name in names if name not in taken)
        choice = choose(catalog, replace(request, inputs=first, outputs=request.outputs or rest))
        note = f"The inputs are the columns of the first of {catalog.title}."
        return replace(choice, notes=(note,))
    if files and request.inputs is not None and request.outputs is None and not request.like:
        chosen = {v.name for v in choose(catalog, replace(request, outputs=())).inputs}
        taken = {request.groups, request.weights}
        rest = tuple(
            n for names in files if chosen.isdisjoint(names) for n in names if n not in taken
        )
        request = replace(request, outputs=rest)
    return choose(catalog, request)


def open_everything(
    source: Any, storage_options: dict[str, Any] | None = None, **options: Any
) -> Dataset:
    """For `convert` with no names: X and y, or a grid's fields, or every number of a table."""
    catalog = arrange(catalogs_of(source, storage_options)[0], Request())[0]
    inputs, outputs = suggest(catalog)
    columns = data_variables(catalog)
    plain = all(len(v.shape) == 1 for v in columns) and len(columns) > 2
    if "files" in catalog.roles or "inputs" in catalog.roles:
        return open_source(source, storage_options=storage_options, **options)
    if plain or (len(columns) == 1 and not columns[0].dims):
        taken = (options.get("groups"), options.get("weights"))
        inputs, outputs = [v.name for v in columns if v.name not in taken], []
    return open_source(source, inputs, outputs, storage_options=storage_options, **options)
