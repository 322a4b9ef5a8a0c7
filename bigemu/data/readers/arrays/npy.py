"""A reader of NumPy's .npy and .npz files. Nothing in them is ever unpickled."""

import io
from dataclasses import replace
from typing import IO, Any
from zipfile import ZipFile

import numpy as np

from bigemu.data.locations import Location
from bigemu.data.readers import cf
from bigemu.data.readers.catalog import Array, Box, Catalog, Columns, Piece, Variable, pick
from bigemu.data.readers.memory import to_numbers
from bigemu.data.readers.stored import file_stamp, local_copy, reading
from bigemu.errors import InputError

# A member of a zip archive that is larger than this is unpacked to disk once and memory-mapped. A
# smaller one is unpacked in memory for each read.
_UNPACK_BYTES = 8 * 2**20


def open_npy(location: Location) -> Catalog:
    with reading(location.display), location.fs.open(location.path, "rb") as file:
        variables = _variables(location, None, file)
    return Catalog(location.display, {v.name: v for v in variables})


def open_npz(location: Location) -> Catalog:
    with reading(location.display), ZipFile(local_copy(location)) as zipped:
        members = [name for name in zipped.namelist() if name.endswith(".npy")]
        variables = [v for name in members for v in _variables(location, name, zipped.open(name))]
    return Catalog(location.display, {v.name: v for v in variables})


def _read_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    major, _ = np.lib.format.read_magic(file)
    if major >= 3:  # version 3 is version 2 in UTF-8, and NumPy has no public reader for it
        text = file.read(int.from_bytes(file.read(4), "little")).decode()
        escaped = text.encode("ascii", "backslashreplace")
        file = io.BytesIO(len(escaped).to_bytes(4, "little") + escaped)
    read = (
        np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    )
    shape, _, dtype = read(file)
    return shape, dtype


def _variables(location: Location, member: str | None, file: IO[bytes]) -> list[Variable]:
    shape, dtype = _read_header(file)
    name = member.removesuffix(".npy") if member else None
    if dtype.names:
        arrays = {field: NpyArray(location, member, shape, dtype, field) for field in dtype.names}
        prefix = f"{name}/" if name else ""
        return [cf.variable(prefix + f, a, None, dtype[f].base, {}) for f, a in arrays.items()]
    variable = cf.variable(name or "X", NpyArray(location, member, shape, dtype), None, dtype, {})
    return [replace(variable, named=bool(name))]


class NpyArray(Array):
    """The array in a .npy file or in a member of a .npz archive, or one field of that array."""

    def __init__(
        self,
        location: Location,
        member: str | None,
        shape: tuple[int, ...],
        dtype: Any,
        field: str | None = None,
    ) -> None:
        self.location = location
        self.member = member
        self.field = field
        self.shape = shape + (dtype[field].shape if field else ())
        self._pickled = dtype.hasobject
        self._small = np.prod(shape, dtype=float) * dtype.itemsize <= _UNPACK_BYTES

    def stamp(self, box: Box) -> str | None:
        return file_stamp(self.location)

    def read(self, box: Box, columns: Columns = None) -> Piece:
        return Piece(to_numbers(self.labels(box, columns).values, self.location.display))

    def labels(self, box: Box, columns: Columns = None) -> Piece:
        title = self.location.display + (f"/{self.member}" if self.member else "")
        if self._pickled:
            raise InputError(f"{title} holds pickled objects. Save it as numbers or plain text.")
        with reading(title):
            if self.member and self._small:
                with ZipFile(local_copy(self.location)) as zipped:
                    values = np.lib.format.read_array(zipped.open(self.member))
            else:
                values = np.load(local_copy(self.location, self.member), mmap_mode="r")
        values = values[self.field] if self.field else values
        if any(side.stop > n for side, n in zip(box, values.shape, strict=True)):
            raise InputError(f"{title} changed while it was read. Start again.")
        return Piece(np.array(pick(values[box or ...], columns)))
