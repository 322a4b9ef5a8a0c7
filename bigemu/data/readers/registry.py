"""The file formats that can be read. To add one, write an opener and add a `FileKind` here."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from zipfile import ZipFile

from bigemu.data.locations import Location
from bigemu.data.readers import arrow, tables, workbooks
from bigemu.data.readers.arrays import hdf5_files, matlab, netcdf, npy, zarr_store
from bigemu.data.readers.catalog import Catalog
from bigemu.data.readers.stored import local_copy, reading
from bigemu.errors import InputError

_ZIP = (b"PK\x03\x04",)
_HDF5 = (b"\x89HDF", b"MATLAB 7.3 MAT")
_NETCDF = (b"CDF\x01", b"CDF\x02", b"CDF\x05")


@dataclass(frozen=True)
class FileKind:
    """A file format: how to recognise it, and how to open it as a `Catalog`."""

    open: Callable[[Location], Catalog]
    suffixes: tuple[str, ...]  # used to pick its files out of a folder
    starts: tuple[bytes, ...] = ()  # magic numbers that its files begin with; none for text
    confirm: Callable[[Location], bool] | None = None  # a further test, for a shared magic number
    fallback: bool = False  # a folder's files of this kind are read only if it holds no others


def _holds_only_arrays(location: Location) -> bool:
    with ZipFile(local_copy(location)) as zipped:
        return all(name.endswith(".npy") for name in zipped.namelist())


TEXT = FileKind(tables.open_text_file, (".csv", ".tsv", ".txt", ".dat"))
_HDF5_FILE = FileKind(netcdf.open_hdf5_or_netcdf, (".h5", ".hdf5"), _HDF5, fallback=True)
BINARY = [  # tried in this order
    FileKind(npy.open_npz, (".npz",), _ZIP, _holds_only_arrays),
    FileKind(
        workbooks.open_workbook, (".xlsx", ".ods"), _ZIP, workbooks.is_workbook, fallback=True
    ),
    FileKind(partial(zarr_store.open_store, archive=True), (".zarr", ".zip"), _ZIP),
    FileKind(netcdf.open_netcdf, (".nc", ".nc4", ".cdf"), _NETCDF),
    FileKind(arrow.open_parquet, (".parquet", ".pq"), (b"PAR1",)),
    FileKind(npy.open_npy, (".npy",), (b"\x93NUMPY",)),
    _HDF5_FILE,
    FileKind(matlab.open_matlab, (".mat",), (b"MATLAB 5.0 MAT",), fallback=True),
    FileKind(workbooks.open_workbook, (".xls",), (b"\xd0\xcf\x11\xe0",), fallback=True),
    FileKind(arrow.open_feather, (".feather", ".arrow"), (b"ARROW1",), fallback=True),
    FileKind(tables.open_text_file, (".jsonl", ".ndjson"), fallback=True),
]


def suffixes() -> tuple[str, ...]:
    return tuple(suffix for kind in (*BINARY, TEXT) for suffix in kind.suffixes)


def is_fallback(name: str) -> bool:
    return any(kind.fallback and name.lower().endswith(kind.suffixes) for kind in BINARY)


def is_named_as_text(name: str) -> bool:
    return name.lower().endswith(TEXT.suffixes)


def open_file(location: Location) -> Catalog:
    """Open a file by its magic number, whatever its name. A file with none is read as text."""
    with reading(location.display):
        length = max(len(start) for kind in BINARY for start in kind.starts)
        head = location.fs.cat_file(location.path, start=0, end=length)
        alike = (kind for kind in BINARY if head.startswith(kind.starts))
        kind = next((kind for kind in alike if not kind.confirm or kind.confirm(location)), TEXT)
        if kind is TEXT and not is_named_as_text(location.path):
            kind = _HDF5_FILE if hdf5_files.has_user_block(location) else TEXT
    name = location.path.lower()
    if (
        kind is TEXT
        and name.endswith(suffixes())
        and not (is_named_as_text(name) or is_fallback(name))
    ):
        raise InputError(
            f"{location.display} is empty or damaged: it does not start as a file of that type "
            "does. Restore it, or correct its name."
        )
    return kind.open(location)
