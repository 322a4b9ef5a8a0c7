"""A reader of spreadsheets.

Each sheet is rewritten as text, since the text reader already handles titles, units and totals.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from datetime import date, datetime, time, timedelta
from functools import partial
from typing import IO, Any, NamedTuple
from xml.etree import ElementTree
from zipfile import BadZipFile, ZipFile

import numpy as np

from bigemu.data.locations import Location
from bigemu.data.readers import times
from bigemu.data.readers.cache import cached
from bigemu.data.readers.catalog import Array, Box, Catalog, Columns, Piece, Variable
from bigemu.data.readers.extras import require
from bigemu.data.readers.stored import file_stamp, local_copy, reading
from bigemu.data.readers.tables import text_catalog
from bigemu.data.spelling import listing
from bigemu.errors import InputError

# The rectangle from A1 to a sheet's last cell is held in memory. It may have this many cells,
# beyond an allowance for each byte of the file. More would admit a stray cell further away.
MOST_CELLS, CELLS_PER_BYTE = 2**22, 4
_CELL = re.compile(rb'<(?:\w+:)?c(?=\s)(?=[^>]*?\sr="([A-Z]+)(\d+)")([^>]*)(?<!/)>')
_VALUE = re.compile(rb"<(?:\w+:)?v>([^<]*)|</(?:\w+:)?c>")
_DURATION = re.compile(r"(?:(-?\d+) days?, )?(\d+):(\d\d):(\d\d(?:\.\d+)?)")
Place = tuple[int, int]  # a row and a column, counted from 0


class _Sheet(NamedTuple):
    """The cells of a sheet's used columns, and the NumPy type of those that hold times."""

    rows: list[list[Any]]
    clocks: dict[int, str]


def is_workbook(location: Location) -> bool:
    with ZipFile(local_copy(location)) as zipped:
        return any(name.startswith("xl/") or name == "content.xml" for name in zipped.namelist())


def open_workbook(location: Location) -> Catalog:
    """Return the catalog of the first sheet that holds a table, with all such in its `tables`."""
    sheets = []
    errors = []
    with reading(location.display):
        listed = _book(location).sheets_metadata
    hidden = [one.name for one in listed if not str(one.visible).endswith(".Visible")]
    for name in sorted((one.name for one in listed), key=hidden.__contains__):
        try:
            sheets.append(replace(_open_sheet(location, name), hidden=name in hidden))
        except InputError as error:
            errors.append(error)
    if not sheets:
        raise errors[0]
    notes = [f"Left out: {error}" for error in errors if "is empty" not in str(error)]
    if sheets[0].hidden:  # no visible sheet holds a table
        sheets = [replace(sheet, hidden=False) for sheet in sheets]
    elif sheets[-1].hidden:
        notes.append(
            f"In {location.display}, the hidden sheet(s) {listing(hidden)} are left out, unless "
            "you name a column that no visible sheet has."
        )
    sheets = [replace(sheet, notes=(*sheet.notes, *notes)) for sheet in sheets]
    return replace(sheets[0], tables=tuple(sheets))


def _open_sheet(location: Location, name: str) -> Catalog:
    from bigemu.data.readers.text.source import Rendering, Source
    from bigemu.data.readers.text.table import open_table

    rendering = Rendering(f"sheet {name!r}", partial(_render, name))
    catalog = text_catalog(location, open_table(Source(location, rendering=rendering)))
    clocks = _sheet(location, name).clocks
    for key, v in catalog.variables.items():
        if v.named and v.kind == "text" and v.columns:
            catalog.variables[key] = replace(v, clock=clocks.get(v.columns[0]))
    return replace(catalog, location=f"{location.display}/{name}")


def _book(location: Location) -> Any:
    with open(local_copy(location), "rb") as file:
        return require("python_calamine").CalamineWorkbook.from_filelike(file)


def _sheet(location: Location, name: str) -> _Sheet:
    with reading(location.display):
        size = location.fs.size(location.path) or 0
        key = (location.display, name, file_stamp(location))
        return cached(key, 20 * size, partial(_load, location, name, size))


def _load(location: Location, name: str, size: int) -> _Sheet:
    errors, (height, width) = _errors_and_extent(local_copy(location), name)
    if height * width > (limit := MOST_CELLS + CELLS_PER_BYTE * size):
        raise InputError(
            f"A sheet in a file of {size:,} bytes may span {limit:,} cells, and {name!r} in "
            f"{location.display} spans {height:,} rows by {width:,} columns. Delete any stray "
            "cell far from the table."
        )
    rows, merged = _rows_and_merged_ranges(location, name)
    for (row, column), error in errors.items():
        rows[row][column] = error
    used = [i for i, column in enumerate(zip(*rows, strict=True)) if any(v != "" for v in column)]
    _fill_merged(rows, merged)
    rows = [[row[i] for i in used] for row in rows]
    clocks = {}
    for i, cells in enumerate(zip(*rows, strict=True)):
        values = [cell for cell in cells if not isinstance(cell, str)]
        for clock, kind in (("M8", date), ("m8", time | timedelta)):
            if 2 * sum(isinstance(cell, kind) for cell in values) > len(values):
                clocks[i] = clock
    return _Sheet(rows, clocks)


def _rows_and_merged_ranges(
    location: Location, name: str
) -> tuple[list[list[Any]], list[tuple[Place, Place]]]:
    book = _book(location)
    content = _part(local_copy(location), "content.xml")  # which only OpenDocument has
    try:
        sheet = book.get_sheet_by_name(name, load_merged_cells=not content)
    except TypeError:  # before version 0.12, the library loads them unasked
        sheet = book.get_sheet_by_name(name)
    merged = list(_spans(content, name)) if content else sheet.merged_cell_ranges
    return sheet.to_python(skip_empty_area=False), merged or []


def _errors_and_extent(path: str, name: str) -> tuple[dict[Place, str], Place]:
    """Return the error values in an .xlsx sheet, which the library reads as empty, and its size."""
    errors: dict[Place, str] = {}
    height = width = 0
    text = _sheet_xml(path, name)
    for cell in _CELL.finditer(text):
        row = int(cell[2])
        column = sum((letter - ord("@")) * 26**i for i, letter in enumerate(cell[1][::-1]))
        height = max(height, row)
        width = max(width, column)
        if b't="e"' in cell[3] and (value := _VALUE.search(text, cell.end())) and value[1]:
            errors[row - 1, column - 1] = value[1].decode()
    return errors, (height, width)


def _sheet_xml(path: str, name: str) -> bytes:
    """Return the XML of a sheet in an .xlsx file, or b"" for any other format."""
    if not (book := _part(path, "xl/workbook.xml")):
        return b""
    sheets = ElementTree.fromstring(book).findall(".//{*}sheet")
    (link,) = (_attribute(sheet, "id") for sheet in sheets if sheet.get("name") == name)
    links = ElementTree.fromstring(_part(path, "xl/_rels/workbook.xml.rels"))
    (target,) = (one.attrib["Target"] for one in links if one.get("Id") == link)
    return _part(path, f"xl/{target.lstrip('/').removeprefix('xl/')}")


def _spans(content: bytes, name: str) -> Iterator[tuple[Place, Place]]:
    """Yield the merged ranges of an OpenDocument sheet, which the library does not list."""
    tables = ElementTree.fromstring(content if b"-spanned" in content else b"<none/>")
    own = (one for one in tables.findall(".//{*}table") if _attribute(one, "name") == name)
    top = 0
    for row in (row for table in own for row in table.findall(".//{*}table-row")):
        left = 0
        for cell in row:
            down, across = (
                int(_attribute(cell, f"number-{n}-spanned")) for n in ("rows", "columns")
            )
            if down * across > 1:
                yield (top, left), (top + down - 1, left + across - 1)
            left += int(_attribute(cell, "number-columns-repeated"))
        top += int(_attribute(row, "number-rows-repeated"))


def _part(path: str, member: str) -> bytes:
    with suppress(KeyError, BadZipFile), ZipFile(path) as zipped:
        return zipped.read(member)
    return b""


def _attribute(element: ElementTree.Element, name: str) -> str:
    """Return an XML attribute in any namespace, or "1", which is the default of every count."""
    return next((value for key, value in element.items() if key.endswith(f"}}{name}")), "1")


def _fill_merged(rows: list[list[Any]], ranges: list[tuple[Place, Place]]) -> None:
    """Give the cells of each merged range its value, except in titles and rows of units."""
    headings = {top for (top, left), (_, right) in ranges if right > left}
    for (top, left), (bottom, right) in ranges:
        for row in rows[top : bottom + 1] if rows and left < len(rows[0]) else ():
            others = [cell for cell in row[:left] + row[right + 1 :] if cell != ""]
            if not all(isinstance(cell, str) for cell in others) or (others and top in headings):
                row[left : right + 1] = [rows[top][left]] * len(row[left : right + 1])


def _render(name: str, source: Any, out: IO[str]) -> None:
    """Write one sheet as tab-separated text."""
    for row in _sheet(source.location, name).rows:
        cells = list(map(_spelt, row))
        if cells and re.match(r"[#%!]\w", cells[0]) and not all(isinstance(v, str) for v in row):
            cells[0] = f'"{cells[0]}"'  # a label such as #1, which is no comment
        out.write("\t".join(cells) + "\n")


def _spelt(cell: Any) -> str:
    is_whole = isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**53
    text = str(int(cell) if is_whole or isinstance(cell, bool) else cell)
    return '"{}"'.format(text.replace('"', '""')) if re.search(r'["\t\r\n]', text) else text


def as_times(v: Variable) -> Variable:
    """Return a sheet's column of dates or durations as seconds, and any other variable as it is.

    Until then the column is text, so that as ids, groups or labels it matches a CSV file's.
    """
    if v.clock is None:
        return v
    units, calendar = times.reckoning(np.empty(0, v.clock))
    return replace(v, array=_Seconds(v), kind="number", units=units, calendar=calendar, clock=None)


class _Seconds(Array):
    """The times that a column of text spells, in seconds."""

    def __init__(self, column: Variable) -> None:
        self.column = column
        self.shape = column.array.shape

    def stamp(self, box: Box) -> str | None:
        return self.column.array.stamp(box)

    def read(self, box: Box, columns: Columns = None) -> Piece:
        from bigemu.data.readers.text.numbers import MISSING

        texts = self.column.array.labels(box, columns).values
        values = np.full(texts.shape, np.nan)
        for place, text in np.ndenumerate(texts):
            if found := _DURATION.fullmatch(str(text)):
                values[place] = np.dot(np.array(found.groups("0"), float), (86400, 3600, 60, 1))
            elif isinstance(text, str) and not re.match(MISSING, text):
                try:
                    values[place] = times.to_numbers(np.array(datetime.fromisoformat(text)))
                except ValueError:
                    raise InputError(
                        f"{text[:60]!r} in the column {self.column.name!r} is not a date or a "
                        "duration. Write one, or empty the cell."
                    ) from None
        return Piece(values)
