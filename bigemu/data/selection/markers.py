"""Apply `na_values`: the sentinel numbers, such as -9999, that the user says mean missing."""

from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from bigemu.data.readers.catalog import Catalog, Variable
from bigemu.data.selection.names import overlap, resolve
from bigemu.errors import InputError, InputTypeError

# This is the form in `Dataset.recipe`: one list for all variables, or a list for each name.
NaValues = list[float] | dict[str, list[float]] | None


def as_na_values(given: Any) -> NaValues:
    if isinstance(given, Mapping):
        return {str(name): _numbers(values) for name, values in given.items()}
    return None if given is None else _numbers(given)


def _numbers(given: Any) -> list[float]:
    given = given.ravel().tolist() if isinstance(given, np.ndarray) else given
    values = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    for value in values:
        if isinstance(value, bool) or not isinstance(value, Real):
            raise InputTypeError(
                f"na_values takes numbers, not {value!r}. Give one, a list, or a dict of those by "
                "variable. In a text file, write NaN in place of other words."
            )
    return sorted({float(value) for value in values if np.isfinite(value)})


def markers_of(variable: Variable, catalog: Catalog, na_values: NaValues) -> tuple[float, ...]:
    if not isinstance(na_values, dict):
        return tuple(na_values or ())
    found: list[float] = []
    for name, values in na_values.items():
        named = [other for other in resolve(catalog, [name]) if overlap([other], [variable])]
        if named and not _covers(named, variable):
            raise InputError(
                f"na_values names {name!r}, which is only a part of {variable.name!r}. Name the "
                "whole of it there, or its columns one by one among the inputs and outputs."
            )
        found += values if named else []
    return tuple(found)


def _covers(parts: list[Variable], whole: Variable) -> bool:
    if any(part.columns is None for part in parts):
        return True
    wanted = range(whole.array.shape[1]) if whole.columns is None else whole.columns
    return set(wanted) <= {column for part in parts for column in part.columns or ()}


def masked(values: np.ndarray, markers: tuple[float, ...]) -> np.ndarray:
    """Replace sentinels with NaN. One such as 1e30 also matches its single-precision value."""
    values = values.astype(np.float64)
    with np.errstate(over="ignore", under="ignore"):
        single = [near for near in np.array(markers, np.float32).tolist() if near]
    return np.where(np.isin(values, [*markers, *single]), np.nan, values)
