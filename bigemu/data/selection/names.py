"""Resolve the names that a user gives to the variables of a catalog."""

import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

from bigemu.data.readers.catalog import Catalog, Variable
from bigemu.data.readers.cf import dimensions_of
from bigemu.data.spelling import find, fold, split_index, unknown_name
from bigemu.errors import InputError, InputTypeError

Names = tuple[str, ...] | None
_NUMBERS = re.compile(r"c?([0-9]{1,7})(?::([0-9]{1,7}))?")  # "3", "c3" or "0:3"


def as_names(names: Any, argument: str) -> Names:
    if names is None:
        return None
    listed = [names] if isinstance(names, str) or not isinstance(names, Iterable) else list(names)
    for name in listed:
        if not isinstance(name, str | os.PathLike | Integral):
            kind = type(name).__name__
            raise InputTypeError(f"{argument} takes names or column numbers, not {kind}.")
    return tuple(map(str, listed))


def resolve(catalog: Catalog, names: Iterable[str]) -> list[Variable]:
    return [variable for name in names for variable in _lookup(catalog, name)]


def offers(catalog: Catalog, name: str) -> bool:
    known = (catalog.variables, catalog.aliases, catalog.parameters)
    if any(name in names for names in known):
        return True
    folded = {fold(name.lstrip("/")), fold(split_index(name)[0])}
    return any(fold(other) in folded or other.startswith(f"{name}/") for other in catalog.variables)


def seen_from(catalog: Catalog, outputs: Sequence[str]) -> Catalog:
    """Return the catalog with each dimension's name resolved in the first output's group."""
    try:
        first, *_ = resolve(catalog, outputs[:1])
    except (InputError, ValueError):
        return catalog  # there is none, or its own lookup will say what is wrong
    if not any("/" in name for name in catalog.variables):
        return catalog
    own = dimensions_of(first, catalog.variables)
    variables = {name: own.get(name, v) for name, v in catalog.variables.items()}
    return replace(catalog, variables=variables, parameters=catalog.parameters | own)


def resolve_one(catalog: Catalog, name: str | None, role: str) -> Variable | None:
    if name is None:
        return None
    variables = _lookup(catalog, name)
    if len(variables) != 1:
        raise InputError(f"{role} must name one variable, but {name!r} names {len(variables)}.")
    return variables[0]


def _lookup(catalog: Catalog, name: str) -> list[Variable]:
    if name in catalog.variables:
        return [catalog.variables[name]]
    if name in catalog.aliases:
        return [catalog.variables[target] for target in catalog.aliases[name]]
    if name in catalog.parameters:
        return [catalog.parameters[name]]
    if (found := find(name.lstrip("/"), catalog.variables)) is not None:
        return [catalog.variables[found]]
    base, index = split_index(name)
    if len(index) == 1 and (found := find(base, catalog.variables)) is not None:
        return [_column(catalog.variables[found], index[0])]
    if "X" in catalog.variables and (span := _NUMBERS.fullmatch(name)):
        numbers = range(int(span[1]), int(span[2] or int(span[1]) + 1))
        return resolve(catalog, (f"X[{number}]" for number in numbers))
    if group := [v for v in data_variables(catalog) if v.name.startswith(f"{name.strip('/')}/")]:
        return group
    if "," in name:
        return resolve(catalog, [part.strip() for part in name.split(",")])
    raise unknown_name(name, catalog.variables, catalog.title, " ".join(catalog.notes[:3]))


def _column(variable: Variable, index: int) -> Variable:
    name = f"{variable.name}[{index}]"
    shape = variable.shape
    if len(shape) != 2 or index >= shape[1]:
        raise InputError(
            f"There is no column {name}: {variable.name!r} has shape {shape}. "
            "Columns of a 2-D array count from 0."
        )
    column = index if variable.columns is None else variable.columns[index]
    return replace(variable, name=name, columns=range(column, column + 1), cells=None, named=False)


def columns_of(catalog: Catalog, matrix: Variable) -> list[Variable]:
    """Return each column of a 2-D variable. In a text file, text columns are numbered too."""
    own = [v for n, v in catalog.parameters.items() if split_index(n)[0] == matrix.name != n]
    numbers = [v for v in own if v.kind == "number"]
    return numbers or [_column(matrix, index) for index in range(matrix.shape[1])]


def data_variables(catalog: Catalog) -> list[Variable]:
    offered = catalog.variables.values()
    return [v for v in offered if v.kind != "text" and not (v.coordinate or v.optional)]


def overlap(first: Sequence[Variable], second: Sequence[Variable]) -> bool:
    """Return whether any stored value belongs to both sets of variables."""
    return any(
        a.columns is None or b.columns is None or not set(a.columns).isdisjoint(b.columns)
        for a in first
        for b in second
        if a.array is b.array
    )


def leaf(name: str) -> str:
    return name.rpartition("/")[2]
