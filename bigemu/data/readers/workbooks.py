"""A reader of spreadsheets.

Each sheet is rewritten as text, since the text reader already handles titles, units and totals.
"""

import csv
from dataclasses import replace
from functools import partial
from typing import IO, Any
from zipfile import ZipFile

from bigemu.data.locations import Location
from bigemu.data.readers.catalog import Catalog
from bigemu.data.readers.extras import require
from bigemu.data.readers.stored import local_copy, reading
from bigemu.data.readers.tables import text_catalog
from bigemu.errors import InputError


def is_workbook(location: Location) -> bool:
    with ZipFile(local_copy(location)) as zipped:
        return any(name.startswith("xl/") or name == "content.xml" for name in zipped.namelist())


def open_workbook(location: Location) -> Catalog:
    """Return the catalog of the first sheet that holds a table, with all such in its `tables`."""
    from bigemu.data.readers.text.source import Rendering, Source
    from bigemu.data.readers.text.table import open_table

    sheets = []
    errors = []
    with reading(location.display):
        names = _book(location).sheet_names
    for name in names:
        rendering = Rendering(f"sheet {name!r}", partial(_render, name))
        try:
            table = open_table(Source(location, rendering=rendering))
        except InputError as error:
            errors.append(error)
            continue
        catalog = text_catalog(location, table)
        sheets.append(replace(catalog, location=f"{location.display}/{name}"))
    if not sheets:
        raise errors[0]
    left_out = tuple(f"Left out: {error}" for error in errors if "empty" not in str(error))
    first = replace(sheets[0], notes=sheets[0].notes + left_out)
    return replace(first, tables=(first, *sheets[1:]))


def _book(location: Location) -> Any:
    with open(local_copy(location), "rb") as file:
        return require("python_calamine").CalamineWorkbook.from_filelike(file)


def _render(sheet: str, source: Any, out: IO[str]) -> None:
    """Write one sheet as tab-separated text, without its empty columns."""
    with reading(source.location.display):
        rows = _book(source.location).get_sheet_by_name(sheet).to_python(skip_empty_area=False)
    used = [i for i, column in enumerate(zip(*rows, strict=True)) if any(v != "" for v in column)]
    writer = csv.writer(out, "excel-tab", lineterminator="\n")
    writer.writerows([_spelt(row[i]) for i in used] for row in rows)


def _spelt(cell: Any) -> Any:
    is_whole = isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**53
    return int(cell) if is_whole or isinstance(cell, bool) else cell
