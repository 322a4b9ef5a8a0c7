"""Open thousands of small, similar text files quickly, by reusing the layout of an earlier one."""

import re
import zlib
from contextlib import suppress
from dataclasses import replace

import numpy as np

from bigemu.data.locations import Location
from bigemu.data.readers.text.pieces import Mark
from bigemu.data.readers.text.records import WHITESPACE
from bigemu.data.readers.text.source import Source
from bigemu.data.readers.text.table import TextTable

# Only files smaller than this reuse a layout. For a larger one, opening it in full costs little
# more than matching it.
_SMALL_BYTES = 2**18
# This many layouts are remembered. More would serve runs that write more kinds of file, but each is
# tried on every file.
_MOST_KNOWN = 4
_NUMBER = rb"[-+]?+(?:\d++\.?+\d*+|\.\d++)(?:[eE][-+]?+\d++)?+"


class Siblings:
    """A cache of the layouts of recently opened text files.

    A file reuses a layout if its header has the same bytes, and only rows of plain numbers follow.
    """

    def __init__(self) -> None:
        self._known: dict[bytes, tuple[TextTable, re.Pattern[bytes]]] = {}

    def open(self, location: Location) -> TextTable | None:
        raw = _small_file(location) if self._known else None
        for head, (table, rows) in list(self._known.items()) if raw else ():
            if raw and raw.startswith(head) and rows.fullmatch(raw, len(head)):
                lines = raw.count(b"\n")
                end = Mark(len(raw), lines - head.count(b"\n"), lines + 1, zlib.crc32(raw))
                marks = np.array([Mark(), end])
                return replace(table, _source=Source(location), _marks=marks, notes=())
        return None

    def remember(self, table: TextTable) -> None:
        layout = table._layout
        location = table._source.location
        plain = table._source == Source(location) and layout.decimal == "." and all(table.numeric)
        if not plain or (raw := _small_file(location)) is None:
            return
        head = b"".join(raw.splitlines(keepends=True)[: layout.data_line - 1])
        if head.count(b"\n") != layout.data_line - 1:
            return
        spaced = layout.separator == WHITESPACE
        gap = rb"[ \t]++" if spaced else rb" *+%s *+" % re.escape(layout.separator.encode())
        row = rb" *+%s(?:%s%s){%d} *+\r?\n" % (_NUMBER, gap, _NUMBER, len(layout.names) - 1)
        self._known[head] = table, re.compile(rb"(?:%s)++" % row)
        for old in list(self._known)[:-_MOST_KNOWN]:
            self._known.pop(old, None)


def _small_file(location: Location) -> bytes | None:
    with suppress(OSError):  # opening it in full will report the error
        raw = location.fs.cat_file(location.path, start=0, end=_SMALL_BYTES)
        return raw if len(raw) < _SMALL_BYTES else None
    return None
