"""Helpers for arrays in files: change stamps, local copies, large chunks and read errors."""

import hashlib
import math
import os
import shutil
import threading
from abc import abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from tempfile import TemporaryDirectory
from typing import Any
from zipfile import ZipFile

import numpy as np

from bigemu.data import storage
from bigemu.data.locations import Location, redact
from bigemu.data.readers.cache import BUDGET_BYTES, LARGE_CELLS, cached
from bigemu.data.readers.catalog import Array, Box, chunk_box, chunk_ranges, extent, within
from bigemu.data.retries import is_from_client, is_refusal, true_error
from bigemu.errors import BigemuError, InputError, NotFoundError, RunError

_copying = threading.RLock()


class BeingWrittenError(RunError):
    """A file is undamaged, but is locked by the program that is writing it."""


class NoRowsError(InputError):
    """A file is empty or holds only a header, as a failed run may leave it."""


def file_stamp(location: Location, key: str = "") -> str | None:
    """Return a token that changes when a file does: its size, with its ETag or time.

    It is "absent" if there is no such file, and None if the file system gives no ETag or time.
    """
    with reading(location.display):
        info = storage.details(location.child(key) if key else location)
    if info is None:
        return "absent"
    keys = ("ETag", "etag", "generation", "LastModified", "last_modified", "mtime", "created")
    version = next((info[key] for key in keys if info.get(key)), None)
    return None if version is None else f"{info.get('size')}:{version}"


def is_transient(error: BaseException) -> bool:
    """Return whether the storage failed to deliver bytes, rather than delivering bad ones."""
    if is_from_client(error):
        return True
    if not isinstance(error, OSError) or type(error).__name__ == "BadGzipFile":
        return False
    if error.errno is not None:
        return error.errno > 0  # the NetCDF library reports damage with negative numbers
    decoders = ["bz2", "pyarrow", "corrupt", "invalid data", "thrift", "parquet", "decompress"]
    decoders += ["unable to", "can't synchronously"]  # how h5py's messages begin
    return not any(word in str(error).lower() for word in decoders)


def failure(error: Exception, what: str) -> Exception:
    """Translate an error in reading `what` into the one to raise.

    That is a plain `OSError` if a retry may help, and otherwise a bigemu error that says whether
    the data is missing, forbidden or damaged.
    """
    if isinstance(error, BigemuError | MemoryError):
        return error
    error = true_error(error)
    cause = redact(f"{type(error).__name__}: {error}")[:300]
    if isinstance(error, FileNotFoundError):
        return gone(what)
    if is_refusal(error):
        return InputError(f"{what} may not be read ({cause}). Check permissions and credentials.")
    if "undefined filter" in cause:
        return missing_filter(what, "a filter")
    if is_transient(error):
        return OSError(f"Could not read {what} ({cause}).")
    return InputError(f"{what} is damaged ({cause}). Restore it, or write it again.")


def missing_filter(what: str, which: str) -> InputError:
    return InputError(
        f"{what} is compressed with {which} that is not installed here. Install the package "
        "hdf5plugin, set HDF5_PLUGIN_PATH, or write the file again with gzip compression."
    )


def gone(what: str) -> NotFoundError:
    return NotFoundError(
        f"{what} cannot be found. Check that it has not been moved, and that every worker "
        "sees it at that path."
    )


@contextmanager
def reading(what: str) -> Iterator[None]:
    """Translate any error in the block with `failure`."""
    try:
        yield
    except Exception as error:
        raise failure(error, what) from None  # the cause's own text may hold credentials


def local_copy(location: Location, member: str | None = None) -> str:
    """Return a local path to the file, or to one `member` of it if it is a zip archive."""
    if location.is_local and member is None:
        return location.path

    def copy(path: str) -> None:
        if member is None:
            location.fs.get_file(location.path, path)
        else:
            with ZipFile(local_copy(location)) as zipped, open(path, "wb") as out:
                shutil.copyfileobj(zipped.open(member), out)

    return made_from(location, str(member), copy)


def made_from(location: Location, what: str, write: Callable[[str], None]) -> str:
    """Return the path of a temporary file that `write` derives from the file at `location`.

    It is written once for each `what` and each version of that file.
    """
    key = f"{location.display} {what} {file_stamp(location)}"
    with _copying:
        path = os.path.join(_scratch().name, hashlib.sha256(key.encode()).hexdigest())
        if not os.path.exists(path):
            write(f"{path}.part")
            os.replace(f"{path}.part", path)
    return path


@cache
def _scratch() -> TemporaryDirectory[str]:
    return TemporaryDirectory(prefix="bigemu-")  # removed when the process ends


class ChunkedArray(Array):
    """An array stored in compressed chunks, each of which is decoded whole to read any part."""

    title: str  # names the array in messages, and in the cache
    dtype: Any
    decoded: tuple[int, ...] | None  # the shape of what is decoded at once

    @abstractmethod
    def load(self, box: Box) -> np.ndarray:
        """Read the stored values of a box, without caching or CF decoding."""

    def raw(self, box: Box) -> np.ndarray:
        """Read as `load` does, but cache chunks that are far larger than the box."""
        if self.decoded is None or not box or not math.prod(extent(box)):
            return self.load(box)
        rows, *others = chunk_ranges(box, self.decoded)
        low, high = ([r[end] for r in others] for end in (0, -1))
        slabs = [self._spanning((row, *low), (row, *high)) for row in (rows[0], rows[-1])]
        cells = math.prod(extent(slabs[0]))
        # A slab is the chunks that the box touches at one chunk index along the first axis. Caching
        # one costs memory and a copy, which pays only if much of it is left for other boxes.
        worthwhile = cells > max(LARGE_CELLS, 1.5 * math.prod(extent(box)))
        too_large = low != high and cells * self.dtype.itemsize > BUDGET_BYTES
        if not worthwhile or len(rows) > 2 or too_large:
            return self.load(box)
        values = np.empty(extent(box), self.dtype)
        for slab in slabs[: len(rows)]:
            stamp = self.stamp(slab)
            load = partial(self.load, slab)
            nbytes = math.prod(extent(slab)) * values.itemsize
            whole = cached((self.title, str(slab), stamp), nbytes, load) if stamp else load()
            values[within(slab, box)] = whole[within(box, slab)]
        return values

    def _spanning(self, low: tuple[int, ...], high: tuple[int, ...]) -> Box:
        first, last = (chunk_box(index, self.decoded or (), self.shape) for index in (low, high))
        return tuple(slice(a.start, b.stop) for a, b in zip(first, last, strict=True))
