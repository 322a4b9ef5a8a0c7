"""Values read from a path: Hive partition keys, and the {fields} of a path template."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any
from urllib.parse import unquote

import numpy as np

from bigemu.data.readers.catalog import Array, Box, Catalog, Columns, Piece, Variable, extent
from bigemu.errors import InputError

FIELD = re.compile(r"\{([^\W\d]\w*)\}")
_SPELT = {"__hive_default_partition__": np.nan, "true": 1.0, "false": 0.0}
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"


class Repeated(Array):
    """An array of any shape that repeats one value. `text` is how the value was written."""

    def __init__(self, text: str, shape: tuple[int, ...]) -> None:
        self.text = text
        self.shape = shape
        is_number = re.fullmatch(f"{_NUMBER}|(?i:nan|[-+]?inf)", text)
        self.value: Any = _SPELT.get(text.lower(), float(text) if is_number else text)

    def read(self, box: Box, columns: Columns = None) -> Piece:
        return Piece(np.full(extent(box), self.value))

    def labels(self, box: Box, columns: Columns = None) -> Piece:
        is_long = self.text.isdecimal() and self.value >= 2**53  # a float would round it
        return Piece(np.full(extent(box), self.text, object)) if is_long else self.read(box)

    def stamp(self, box: Box) -> str:
        return repr(self.value)


def constant(name: str, text: str, shape: tuple[int, ...] = ()) -> Variable:
    array = Repeated(text, shape)
    if isinstance(array.value, str):
        return Variable(name, array, None if shape else (), kind="text", dtype="text")
    return Variable(name, array, None if shape else ())


def partition_variables(path: str, rows: int) -> dict[str, Variable]:
    """Return the columns that a partitioned table keeps in folder names, as ``mach=0.8``."""
    return {name: constant(name, text, (rows,)) for name, text in _keys(path).items()}


def with_partition_keys(catalog: Catalog, path_below: str) -> Catalog:
    """Make columns of the partition keys beneath the folder that was given, as pandas does."""
    keys = {name: catalog.parameters.get(name) for name in _keys(path_below)}
    columns = {name: v for name, v in keys.items() if v and isinstance(v.array, Repeated)}
    return replace(catalog, variables=catalog.variables | columns | catalog.variables)


def _keys(path: str) -> dict[str, str]:
    folders = (map(unquote, folder.partition("=")) for folder in path.split("/")[:-1])
    return {name: text for name, equals, text in folders if equals}


def as_template(path: str, names: Sequence[str]) -> str | None:
    """Turn a path such as ``rho-P2.txt`` into a template such as ``rho-P{P}.txt``.

    Each of `names` that is followed by a number gets a field. Returns None if none is.
    """
    template = path
    for name in filter(str.isidentifier, names):
        start = rf"(?<![A-Za-z])({re.escape(name)}[=_]?)"
        if found := list(re.finditer(start + r"-?\d+(\.\d+)?([eE][-+]?\d+)?", template)):
            last = found[-1]
            template = f"{template[: last.end(1)]}{{{name}}}{template[last.end() :]}"
    return None if template == path else template


def as_glob(template: str) -> str:
    return FIELD.sub("*", template)


def fields_in(template: str, path: str) -> dict[str, str] | None:
    """Return the text that each field of `template` matches, or None if `path` does not fit.

    The template may match `path` or a folder above it. A field matches a number if it can.
    """
    pattern = ""
    seen = set()
    for part in re.split(r"(\{[^\W\d]\w*\}|\*\*/?|\*|\?|\[[^\]]+\])", template):
        if field := FIELD.fullmatch(part):
            again = field[1] in seen
            pattern += f"(?P={field[1]})" if again else f"(?P<{field[1]}>{_NUMBER}|[^/]+?)"
            seen.add(field[1])
        elif part.startswith("[") and part.endswith("]"):
            pattern += f"(?:{re.escape(part)}|[^/])"
        else:
            pattern += {"**/": "(?:.*/)?", "**": ".*", "*": "[^/]*?", "?": "[^/]"}.get(
                part, re.escape(part)
            )
    if re.search(r"\}\{", template):
        raise InputError(f"The fields of {template} touch, so they cannot be told apart.")
    found = re.fullmatch(f"{pattern}(?:/.*)?", path)
    return found and found.groupdict()


def with_fields(catalog: Catalog, fields: dict[str, str]) -> Catalog:
    """Add the values from a file's path as scalar variables, which makes the file one run.

    A variable of the same name within the file takes precedence.
    """
    if not fields:
        return catalog
    found = {name: constant(name, text) for name, text in fields.items()}
    tables = tuple(with_fields(table, fields) for table in catalog.tables)
    return replace(catalog, variables=found | catalog.variables, tables=tables)
