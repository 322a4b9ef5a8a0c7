"""Present a table in a text file as a `Catalog`. The parsing is in the package `text`."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bigemu.data.locations import Location
from bigemu.data.readers import times
from bigemu.data.readers.arrow import open_feather
from bigemu.data.readers.catalog import Array, Box, Catalog, Columns, Piece, Variable
from bigemu.data.readers.frames import table_catalog
from bigemu.data.readers.stored import file_stamp
from bigemu.data.schema import Quantity


def open_text_file(location: Location) -> Catalog:
    from bigemu.data.readers.text import json_lines
    from bigemu.data.readers.text.source import Source
    from bigemu.data.readers.text.table import open_text

    source = Source.detect(location)
    if json_lines.is_json_lines(source):
        return open_feather(location, partial(json_lines.to_feather, source))
    return text_catalog(location, open_text(location, source))


def text_catalog(location: Location, table: Any) -> Catalog:
    array = TextArray(location, table)
    columns = [
        Variable(
            name,
            array,
            columns=range(index, index + 1),
            units=units,
            calendar=times.calendar_of(units, None),
            kind="number" if numeric else "text",
            dtype="float64" if numeric else "text",
        )
        for index, (name, units, numeric) in enumerate(
            zip(table.names, table.units, table.numeric, strict=True)
        )
    ]
    if table.has_zones:
        catalog = table_catalog(location.display, columns[:-1], table.notes)
        return replace(catalog, parameters={columns[-1].name: columns[-1]})
    if table.has_header:
        return table_catalog(location.display, columns, table.notes)
    # With no header, the file is one unnamed array, whose columns are asked for by number.
    numbers = tuple(index for index, numeric in enumerate(table.numeric) if numeric)
    cells = None if len(numbers) == 1 else Quantity("X", (len(numbers),))
    whole = Variable("X", array, None, numbers, cells, named=False)
    numbered = {
        f"X[{index}]": replace(column, name=f"X[{index}]", named=False)
        for index, column in enumerate(columns)
    }
    return Catalog(location.display, {"X": whole}, tuple(table.notes), parameters=numbered)


class TextArray(Array):
    """A text table as a 2-D array."""

    def __init__(self, location: Location, table: Any) -> None:
        self.location = location
        self.table = table
        self.shape = (table.n_rows, len(table.names))

    def cuts(self, target_rows: int) -> Iterator[tuple[int, int]]:
        return iter(self.table.cuts(target_rows))

    def stamp(self, box: Box) -> str | None:
        return file_stamp(self.location)

    def read(self, box: Box, columns: Columns = None) -> Piece:
        return Piece(self.table.read(list(columns or ()), box[0].start, box[0].stop))

    def labels(self, box: Box, columns: Columns = None) -> Piece:
        (column,) = columns or ()
        labels = self.table.read_labels(column, box[0].start, box[0].stop)
        return Piece(np.asarray(labels, object)[:, None])
