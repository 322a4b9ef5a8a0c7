"""Check the sizes that a MATLAB file before version 7.3 declares, before memory is set aside."""

import math
import os
import struct
import zlib
from collections.abc import Generator, Iterator
from typing import IO

from bigemu.errors import InputError

# A file may unpack to this many bytes, and have this many cells and fields, beyond an allowance for
# each byte of its own. Higher limits would admit emptier files, and let a small one fill memory.
MOST_BYTES, BYTES_PER_BYTE = 2**28, 100
MOST_CELLS, CELLS_PER_BYTE = 2**20, 1
_MATRIX, _COMPRESSED = 14, 15  # types of data element
_CELL, _STRUCT, _OBJECT, _CHAR, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 16, 17  # classes of array
_BLOCK_BYTES = 2**16


def check_sizes(path: str, title: str) -> None:
    size = os.path.getsize(path)
    limits = {
        "bytes": MOST_BYTES + BYTES_PER_BYTE * size,
        "cells": MOST_CELLS + CELLS_PER_BYTE * size,
    }
    totals = dict.fromkeys(limits, 0)
    with open(path, "rb") as file:
        order = "<" if file.read(128)[126:] == b"IM" else ">"
        while len(tag := file.read(8)) == 8:
            kind, length = struct.unpack(f"{order}II", tag)
            end = file.tell() + length
            elements = _Elements(file, order, kind == _COMPRESSED)
            for unit, count in elements.sizes():
                totals[unit] += count
                if totals[unit] > limits[unit]:
                    raise InputError(
                        f"A MATLAB file of {size:,} bytes may hold {limits[unit]:,} {unit}, and "
                        f"{title} declares at least {totals[unit]:,}. If it is not damaged, save "
                        "just the arrays that you need, or save it with -v7.3."
                    )
            file.seek(end)


class _Elements:
    """A reader of the data elements of one variable, which unpacks them a block at a time."""

    def __init__(self, file: IO[bytes], order: str, is_compressed: bool) -> None:
        self._file = file
        self._order = order
        self._inflater = zlib.decompressobj() if is_compressed else None
        self._position = 0
        if not is_compressed:
            file.seek(-8, os.SEEK_CUR)

    def sizes(self) -> Iterator[tuple[str, int]]:
        """Yield the variable's count of bytes, and then the count of cells in each array in it."""
        total = self._tag()[1]
        yield "bytes", total
        kind = yield from self._array()
        while kind in (_CELL, _STRUCT, _OBJECT, _FUNCTION, _OPAQUE) and self._position < total:
            element, length = self._tag()
            if element == _MATRIX and length:
                yield from self._array()
            elif element < 2**16:
                for start in range(0, length, _BLOCK_BYTES):
                    self._read(min(_BLOCK_BYTES, length + -length % 8 - start))

    def _array(self) -> Generator[tuple[str, int], None, int]:
        """Read the start of an array, yield what it declares, and return its class."""
        kind = self._integers(self._content())[0] & 0xFF
        if kind in (_CELL, _STRUCT, _OBJECT, _CHAR):
            count = math.prod(self._integers(self._content())[:64])
            if kind in (_STRUCT, _OBJECT):
                *_, name_length, names = (self._content() for _ in range(3 + (kind == _OBJECT)))
                count *= max(1, len(names) // max(1, *self._integers(name_length)))
            yield "bytes" if kind == _CHAR else "cells", count
        return kind

    def _tag(self) -> tuple[int, int]:
        return struct.unpack(f"{self._order}II", self._read(8))

    def _content(self) -> bytes:
        tag = self._read(8)
        kind, length = struct.unpack(f"{self._order}II", tag)
        if kind >= 2**16:  # a small element, whose length and content are in its tag
            return tag[4 : 4 + (kind >> 16)]
        return self._read(min(length + -length % 8, 2**22))[:length]

    def _integers(self, raw: bytes) -> tuple[int, ...]:
        return struct.unpack_from(f"{self._order}{len(raw) // 4}I", raw)

    def _read(self, n: int) -> bytes:
        self._position += n
        if self._inflater is None:
            return self._file.read(n)
        found = b""
        while len(found) < n and not self._inflater.eof:
            packed = self._inflater.unconsumed_tail or self._file.read(2**10)
            found += (fresh := self._inflater.decompress(packed, n - len(found)))
            if not (packed or fresh):
                break
        return found
