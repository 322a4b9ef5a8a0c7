"""Parse a file's data rows a piece at a time, both for the first scan and for later reads."""

import re
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bigemu.data.readers.text.layout import TableLayout
from bigemu.data.readers.text.records import Records, Split, matches, split
from bigemu.data.readers.text.source import MAX_LINE_BYTES, Source, shown, tidy, whole_lines

# Larger pieces parse with less overhead, but take more memory, and a read parses more rows that it
# does not need.
PIECE_BYTES = 2**20
_LINE_END = re.compile(r"\r\n?|\n")
# Separators, quotes, and the characters that stand for separators inside quotes.
_PUNCTUATION = r'[\s\x{a0},;|"\x{fdd0}-\x{fdd7}]'


class Mark(NamedTuple):
    """A place between two rows, at which parsing can resume.

    It holds the byte offset, the number of data rows before it, the next line's number, and the
    CRC-32 of the bytes before it.
    """

    offset: int = 0
    row: int = 0
    line: int = 1
    checksum: int = 0


@dataclass(frozen=True)
class TextPiece:
    """Consecutive data rows, each with a cell for every column."""

    rows: Records
    start: Mark
    end: Mark
    text: str
    parts: Split
    repeated_headers: np.ndarray


def pieces(
    source: Source, layout: TableLayout, start: Mark, stop: int | None = None
) -> Iterator[TextPiece]:
    """Yield the rows from a mark up to a byte offset, or to the end of the file."""
    with source.open() as file:
        file.seek(start.offset)
        raw = b""
        while True:
            wanted = max(min(len(raw), MAX_LINE_BYTES + 4 - len(raw)), PIECE_BYTES)
            left = wanted if stop is None else stop - start.offset - len(raw)
            fresh = file.read(min(wanted, left))
            raw += fresh
            final = len(fresh) < wanted
            text, parts = _whole_rows(source, layout, raw, start.line, final)
            if text:
                size = source.size_of(text)
                rows, repeats = _data_rows(source, layout, parts.rows)
                checksum = zlib.crc32(memoryview(raw)[:size], start.checksum)
                end = Mark(
                    start.offset + size, start.row + len(rows), start.line + parts.n_lines, checksum
                )
                yield TextPiece(rows, start, end, text, parts, repeated_headers=repeats)
                start = end
                raw = raw[size:]
            if final:
                return
            if len(raw) > MAX_LINE_BYTES:
                raise source.too_long(start.line)


def _whole_rows(
    source: Source, layout: TableLayout, raw: bytes, line: int, final: bool
) -> tuple[str, Split]:
    """Decode and split as much of `raw` as makes whole rows."""
    text = source.decode(raw, final=final)
    text = text if final else whole_lines(text)
    parts = split(tidy(text), layout.separator, line, final=final)
    if parts.is_open:
        ends = [match.end() for match in islice(_LINE_END.finditer(text), parts.n_lines)]
        text = text[: ends[-1] if ends else 0]
    if len(raw) > MAX_LINE_BYTES:
        long = pc.binary_length(parts.rows.text).to_numpy() > MAX_LINE_BYTES
        if long.any():
            raise source.too_long(int(parts.rows.line[long][0]))
    return text, parts


def _data_rows(source: Source, layout: TableLayout, rows: Records) -> tuple[Records, np.ndarray]:
    """Return the rows that are data, checked for width, and the lines that repeat the header."""
    rows = rows.where(rows.line >= layout.data_line)
    repeated = np.zeros(len(rows), bool)
    for header in layout.header_rows:
        repeated |= _equal_to(rows, "\t".join(header))
    repeats = rows.line[repeated]
    rows = rows.where(~repeated)
    width = len(layout.names)
    ragged = rows.widths < width
    if (rows.widths > width).any():
        ragged |= rows.filled_widths() > width
    if ragged.any():
        index = int(ragged.argmax())
        raise source.error(_ragged(rows, index, width), int(rows.line[index]))
    return rows, repeats


def _equal_to(rows: Records, header: str) -> np.ndarray:
    """Return a mask of the rows that repeat a header row, as in concatenated files."""
    word = max(re.findall(r"[^\W\d]+", header), key=len, default=None)
    if word is None:
        return np.zeros(len(rows), bool)
    same = matches(rows.text, word)
    if same.any():
        texts = pa.concat_arrays([pa.array([header]), rows.where(same).text])
        letters = pc.replace_substring_regex(texts, _PUNCTUATION, "")
        same[same] = pc.equal(letters[1:], letters[0]).to_numpy(zero_copy_only=False)
    return same


def _ragged(rows: Records, index: int, width: int) -> str:
    found = rows.widths[index]
    remedy = (
        "If the file was cut off or is still being written, finish or delete the row; write NaN "
        "for a missing value"
        if found < width
        else "Quote text that holds the separator, and write numbers with no thousands separators"
    )
    return (
        f"every row must have {width} cell(s), but {shown(rows.written(index))} has {found}. "
        f"{remedy}; put # in front of a line that is not data."
    )
