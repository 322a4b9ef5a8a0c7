"""Read observations from a table that has a column for each output, or a row for each."""

from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bigemu.analysis.columns import input_columns, output_columns, quantity_at
from bigemu.analysis.inverse.observed_cells import in_cells, in_units, values_of
from bigemu.data.readers.catalog import Catalog, Variable
from bigemu.data.readers.extras import is_from
from bigemu.data.readers.paths import is_path
from bigemu.data.schema import Schema
from bigemu.data.selection.ids import id_word
from bigemu.data.sources import catalogs_of
from bigemu.data.spelling import find, fold, listing
from bigemu.errors import InputError, warn

_STD = ("std", "observedstd", "sd", "sigma", "error", "uncertainty")
_VALUE = ("value", "observed", "observation", "mean")
# The number of rows of a text column that are searched for the name of an output.
_SEARCHED = 100


class ObservedTable(NamedTuple):
    """The observed values in a table, and their stds, each by output name."""

    values: dict[str, Any]
    std: dict[str, Any]  # only for the outputs whose std the table gives

    def errors(self, argument: str) -> dict[str, Any]:
        """Return the stds of a table that was passed as `observed_std` or `discrepancy_std`."""
        if self.values and self.std and argument != "observed_std":
            raise InputError(
                f"A table for {argument} holds one number for each output, and this has both "
                "values and a std. Keep the one that you mean."
            )
        return self.std or self.values


def is_table(given: Any) -> bool:
    names = getattr(given, "columns", None)
    return is_path(given) or getattr(names, "inferred_type", None) == "string"


def one_table(source: Any) -> Catalog:
    if is_from(source, "pandas") and (
        source.index.inferred_type == "string" or any(source.index.names)
    ):
        source = source.reset_index(drop=set(source.index.names) <= set(source.columns))
    catalog, *others = catalogs_of(source, None)[0]
    if others:
        raise InputError(f"Observations take one table, and this is {len(others) + 1}. Join them.")
    return catalog


def read_table(source: Any, schema: Schema, known: Collection[int] = ()) -> ObservedTable:
    """Read a table, in which the `known` inputs may have columns too."""
    catalog = one_table(source)
    others = dict(catalog.variables)
    for name in input_names_in(catalog.variables, schema):
        if is_output(schema, name) or any(find(name, q.dims) for q in schema.outputs):
            continue
        if set(input_columns(schema, name)) <= set(known):
            del others[name]
        elif len(set(map(str, values_of(others[name]).flat))) > 1:
            raise InputError(
                f"The input {name!r} varies in {catalog.title}, so its rows are not repeats. Name "
                "it in the `conditions` of `calibrate`, or remove that column."
            )
    catalog = replace(catalog, variables=others)
    for v in catalog.variables.values():
        if v.kind == "text" and len(v.shape) == 1:
            names = list(map(str, values_of(v)))
            if any(is_output(schema, name) for name in names[:_SEARCHED]):
                return _by_row(names, catalog, schema, bool(known))
    return _by_column(catalog, schema)


def input_names_in(names: Iterable[str], schema: Schema) -> list[str]:
    found = []
    for name in names:
        with suppress(InputError):
            input_columns(schema, name)
            found.append(name)
    return found


def is_output(schema: Schema, name: str) -> bool:
    try:
        return len(output_columns(schema, name)) > 0
    except InputError:
        return False


def _by_column(catalog: Catalog, schema: Schema) -> ObservedTable:
    columns = catalog.variables
    table = ObservedTable({}, {})
    used = {find(dim, columns) for q in schema.outputs for dim in q.dims}
    for name, v in columns.items():
        if name not in used and is_output(schema, name):
            output = name
            found = table.values
        elif name.lower().endswith(("_std", " std")) and is_output(schema, name[:-4]):
            output = name[:-4]
            found = table.std
        else:
            continue
        if v.kind == "repeated":
            raise InputError(f"{catalog.title} has several columns {name!r}. Keep one.")
        wanted = quantity_at(schema, output_columns(schema, output))
        found[output] = in_cells(v, wanted, columns)
        used.add(name)
    if not (table.values or table.std):
        raise InputError(
            f"A table of observations names outputs in its header, or in a column beneath one. "
            f"Its columns are {listing(columns)}, and the outputs are "
            f"{listing(q.name for q in schema.outputs)}."
        )
    _warn_unused(catalog, used)
    return table


def _by_row(
    names: list[str], catalog: Catalog, schema: Schema, has_conditions: bool
) -> ObservedTable:
    """Read a row for each output. With conditions or repeats, each is a measurement of its own."""
    numbers = {fold(name): v for name, v in catalog.variables.items() if v.kind == "number"}
    std = next((numbers.pop(word) for word in _STD if word in numbers), None)
    value = next((numbers[word] for word in _VALUE if word in numbers), None)
    others = [v for v in numbers.values() if id_word(v.name) is None]
    if value is None and (len(others) > 1 or not (others or std)):
        raise InputError(
            f"With a row for each output, {catalog.title} needs a column `value`, and may have one "
            f"`std`. It has {listing(catalog.variables)}."
        )
    are_apart = has_conditions or len(set(names)) < len(names)
    value = value or next(iter(others), None)
    stated = next((v for n, v in catalog.variables.items() if fold(n) in ("unit", "units")), None)
    units = [None] * len(names) if stated is None else values_of(stated).tolist()

    def by_output(v: Variable | None) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for row, number in enumerate(() if v is None else values_of(v)):
            name, own = names[row], units[row]
            wanted = quantity_at(schema, output_columns(schema, name))
            number = in_units(number, own if own and isinstance(own, str) else None, None, wanted)
            if are_apart:
                found.setdefault(name, np.full((len(names), 1), np.nan))[row] = number
            else:
                found[name] = number
        return found

    table = ObservedTable(by_output(value), by_output(std))
    _warn_unused(catalog, [v.name for v in (value, std, stated) if v])
    return table


def _warn_unused(catalog: Catalog, used: Collection[str | None]) -> None:
    numbers = [n for n, v in catalog.variables.items() if v.kind == "number" and not v.coordinate]
    if unused := [name for name in numbers if name not in used and id_word(name) is None]:
        warn(f"In {catalog.title}, no use is made of {listing(unused)}.")
