"""Describe what a source holds, and suggest inputs and outputs with which it opens."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from bigemu.data.dataset import Dataset
from bigemu.data.readers.catalog import Catalog, Variable
from bigemu.data.readers.path_fields import Repeated, as_template
from bigemu.data.readers.tables import TextArray
from bigemu.data.selection.defaults import suggest, suggest_along
from bigemu.data.selection.fields import axis_of, is_monotonic
from bigemu.data.selection.ids import are_equal, as_run_id, first_labels, id_word, ids_in
from bigemu.data.selection.joins import length
from bigemu.data.selection.layouts import arrange
from bigemu.data.selection.names import data_variables, leaf
from bigemu.data.selection.roles import ReadRequest, Roles
from bigemu.data.selection.row_dims import as_row_dims
from bigemu.data.selection.row_hints import profile_notes, suggested_row_dims
from bigemu.data.sources import catalogs_of, rows_of
from bigemu.errors import InputError

Guess = tuple[list[str], list[str]]  # inputs and outputs

# About this many runs are compared to find the attributes that vary, and this many spans are
# sampled for longitudes. More would find attributes that seldom vary, and take longer.
_COMPARED = 8
_LONGITUDE = re.compile(r"(nav_|g|x)?lon(g|gitude)?", re.IGNORECASE)
# At most this many longitudes are read from each span. More would see the gaps in a sorted table
# better, and take longer.
_SAMPLED_VALUES = 2**16
# A longitude still counts as circling the globe if it has a gap of this many degrees where it wraps
# around.
_SEAM = 10.0
# Shorter runs are taken to be unfinished only if this share of the runs has the full length. A
# lower share would suggest a field more often, and leave out more runs.
_FINISHED = 0.8


def describe(
    source: Any,
    storage_options: dict[str, Any] | None = None,
    run_id: Any = None,
    row_dims: Any = None,
) -> dict[str, Any]:
    """Describe a source as JSON. If several stores are concatenated, the first is shown."""
    catalogs, notes, given = catalogs_of(source, storage_options)
    request = ReadRequest(run_id=as_run_id(run_id), row_dims=as_row_dims(row_dims))
    ordered = len(given) == len(catalogs)
    runs = arrange(catalogs, request, ordered)
    first = _with_settings(runs)
    data = None
    refusals = []
    inputs: list[str] = []
    outputs: list[str] = []
    for guess in _guesses(first, request, _are_uneven(runs)):
        try:
            named = replace(request, inputs=tuple(guess[0]), outputs=tuple(guess[1]))
            named = replace(named, row_dims=named.row_dims or _row_dims_for(first, guess))
            data = _with_text_checked(rows_of(catalogs, named, ordered)[0], catalogs)
            inputs, outputs = guess
            request = named
            break
        except InputError as error:
            refusals.append(f"It cannot be fitted as it is. {error}")
    told = data.notes if data else (*first.notes, *refusals[:1])
    hints = [] if request.row_dims else profile_notes(first)
    return {
        "source": first.title,
        "n_sources": len(catalogs),
        "n_rows": data.n_rows if data else None,
        "variables": [_entry(v, runs) for v in first.variables.values()],
        "inputs": inputs,
        "outputs": outputs,
        "row_dims": list(request.row_dims) or None,
        "periodic": _longitudes(data) if data else {},
        "notes": [*notes, *told, *hints, *_values_in_paths(runs)],
    }


def _row_dims_for(catalog: Catalog, guess: Guess) -> tuple[str, ...]:
    """Return the `row_dims` to suggest, if the guessed inputs and outputs share many dimensions."""
    inputs, outputs = (
        [catalog.variables[n] for n in names if n in catalog.variables] for names in guess
    )
    if not outputs or not all(v.dims is not None for v in (*inputs, *outputs)):
        return ()
    shared = [dim for dim in outputs[0].axes if any(dim in v.axes for v in inputs)]
    # An input may also be the positions along a dimension that has no coordinate.
    inputs += [catalog.parameters[n] for n in guess[0] if n in catalog.parameters]
    return tuple(suggested_row_dims(Roles(inputs, outputs), shared))


def _with_text_checked(data: Dataset, catalogs: Sequence[Catalog]) -> Dataset:
    """Return `data` after reading its first rows, if they come from text that may be no numbers."""
    variables = (v for catalog in catalogs[:_COMPARED] for v in catalog.variables.values())
    if any(isinstance(v.array, TextArray) for v in variables) and not data.schema.text_columns:
        width = len(data.schema.input_names) + len(data.schema.output_names)
        for part, start, stop in islice(data.spans(), _COMPARED):
            data.parts[part].read(start, min(stop, start + 1 + _SAMPLED_VALUES // width))
    return data


def _with_settings(runs: Sequence[Catalog]) -> Catalog:
    """Return the first run's catalog, with the attributes that vary between runs as variables."""
    first = runs[0]
    others = runs[1 :: max(1, len(runs) // _COMPARED)]
    settings = {
        name: v
        for name, v in first.parameters.items()
        if not v.shape
        and v.kind == "number"
        and all(name in run.parameters for run in others)
        and not all(are_equal(v, run.parameters[name]) for run in others)
    }
    is_used = first.group is not None or not {"X", "y"} <= first.variables.keys()
    return replace(first, variables=settings | first.variables) if is_used else first


def _are_uneven(runs: Sequence[Catalog]) -> bool:
    """Return whether too few runs have the full length for each to be one row of a field."""
    lengths = list(map(length, runs))
    return lengths.count(max(lengths)) < max(2, _FINISHED * len(runs))


def _guesses(catalog: Catalog, request: ReadRequest, is_uneven: bool) -> Iterator[Guess]:
    """Yield guesses at the names of the inputs and outputs, the likeliest first."""
    ids = {v.name for v in ids_in(catalog, request.run_id) if not v.coordinate}
    ids |= {v.name for v in list(catalog.variables.values())[:1] if _is_row_number(v)}
    kept = {name: v for name, v in catalog.variables.items() if name not in ids}
    if not any(id_word(name) is None for name in kept):
        kept = catalog.variables
    # Columns of lists are left out of a default choice, but a guess may include them.
    kept = {name: replace(v, optional=False) if v.optional else v for name, v in kept.items()}
    catalog = replace(catalog, variables=kept)
    numbers = [v for v in data_variables(catalog) if v.kind == "number"]
    if request.row_dims:
        yield suggest_along(catalog, request.row_dims)
        return
    if catalog.files and not any(v.dims for v in numbers):
        inputs, *rest = ([name for name in own if name in kept] for own in catalog.files.values())
        guess = inputs, [name for names in rest for name in names]
    elif (settings := _settings(catalog, numbers)) and not catalog.roles.get("inputs"):
        axis = axis_of(numbers)
        guess = settings, [v.name for v in numbers if v.name not in settings and v is not axis]
    else:
        guess = suggest(catalog)
    if all(guess):
        scalars = {v.name for v in numbers if not v.shape}
        if is_uneven and scalars >= set(guess[0]) and (along := _coordinate(numbers)):
            yield [*guess[0], along], [name for name in guess[1] if name != along]
        yield guess
        if axis := axis_of([v for v in numbers if v.name not in (*guess[0], *guess[1])]):
            yield [*guess[0], axis.name], guess[1]


def _coordinate(numbers: Sequence[Variable]) -> str | None:
    """Return the name of the column or dimension that most likely orders a run's rows."""
    columns = [v for v in numbers if len(v.shape) == 1 and v.size > 1]
    if columns and columns[0].dims:
        return columns[0].dims[0]
    if len(columns) < 2:
        return None
    return (axis_of(columns) or next(filter(is_monotonic, columns), columns[0])).name


def _is_row_number(v: Variable) -> bool:
    if v.name not in ("c0", "Unnamed: 0") or len(v.shape) != 1 or v.kind != "number":
        return False
    values = first_labels(v)
    return values.dtype == object or bool((np.diff(values) == 1).all())


def _settings(catalog: Catalog, numbers: Sequence[Variable]) -> list[str]:
    """Return the names of a run's scalar parameters that come from its path or attributes."""
    return [
        v.name
        for v in numbers
        if not v.shape and (v.name in catalog.parameters or isinstance(v.array, Repeated))
    ]


def _values_in_paths(runs: Sequence[Catalog]) -> list[str]:
    """Return a note that suggests a path template, if the files' names seem to hold inputs."""
    names = [re.findall(r"([A-Za-z]+)[=_]?(-?\d[\d.]*)", leaf(run.title)) for run in runs[:100]]
    varying = {name for found in names for name, value in found if (name, value) not in names[0]}
    varying = {name for name in varying if id_word(name) is None and name not in runs[0].variables}
    template = as_template(runs[0].title, sorted(varying))
    if template is None or len(varying) < 2:
        return []
    return [f"To take inputs from the files' names, give the source as {template}"]


def _longitudes(data: Dataset) -> dict[str, float]:
    """Return the period, 360, of each input that is a longitude and circles the globe.

    It circles the globe if the gap where it wraps around is small, or no wider than its other gaps.
    """
    quantities = [q for q in data.schema.inputs if not q.shape and not q.text]
    names = [
        q.name
        for q in quantities
        if _LONGITUDE.fullmatch(leaf(q.name)) or re.fullmatch(r"degrees?_?(E|east)", q.units or "")
    ]
    if not names or data.schema.text_columns:
        return {}
    spans = list(islice(data.spans(), 1000))
    spans = spans[:: -(-len(spans) // _COMPARED)] + spans[-1:] if spans else []
    rows = [
        data.parts[part].read(start, min(stop, start + _SAMPLED_VALUES)).X
        for part, start, stop in spans
    ]
    found = {}
    for name in names if rows else ():
        values = np.concatenate(rows)[:, data.schema.input_names.index(name)]
        values = np.unique(values[np.isfinite(values)])
        seam = 360 - np.ptp(values) if len(values) > 3 else 360
        if 0 <= seam < 180 and seam <= max(_SEAM, 1.01 * np.diff(values).max()):
            found[name] = 360.0
    return found


def _entry(v: Variable, runs: Sequence[Catalog]) -> dict[str, Any]:
    """Describe one variable as JSON. A table's column is given its length over all the files."""
    shape = [int(n) for n in v.shape]
    is_run = any(not other.shape for other in runs[0].variables.values()) or runs[0].group
    if shape and v.dims is None and not is_run:
        own = (run.variables.get(v.name) for run in runs)
        shape[0] = sum(other.shape[0] for other in own if other is not None and other.shape)
    return {
        "name": v.name,
        "shape": shape,
        "dims": list(v.axes) if v.dims else None,
        "dtype": v.dtype,
        "units": v.units,
        "calendar": v.calendar,
        "coordinate": v.coordinate,
    }
