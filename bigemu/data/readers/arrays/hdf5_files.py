"""Open an HDF5 file, list what it holds, and follow its links to other files."""

import glob
import os
import sys
import threading
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np

from bigemu.data.locations import Location
from bigemu.data.readers.extras import require
from bigemu.data.readers.stored import BeingWrittenError, local_copy, reading
from bigemu.errors import InputError

lock = threading.RLock()  # the NetCDF and HDF5 libraries are not thread-safe
# A group with several links has its contents listed under each. This many names may be such
# repeats, beyond an allowance for each link. More would admit more sharing, and let a few links
# multiply into more names than can be listed.
MOST_REPEATED_NAMES, NAMES_PER_LINK = 5000, 50
_SIGNATURE = b"\x89HDF\r\n\x1a\n"


class LinkedFile(NamedTuple):
    """Another file, present or not, that holds some rows of a dataset."""

    path: str
    start: int = 0
    stop: int = sys.maxsize


def has_user_block(location: Location) -> bool:
    """Return whether a file is HDF5 after a block of other bytes, 512 times a power of two long."""
    size = location.fs.size(location.path) or 0
    offsets = (2**power for power in range(9, size.bit_length()) if 2**power < size)
    return any(
        location.fs.cat_file(location.path, start=n, end=n + 8) == _SIGNATURE for n in offsets
    )


def refuse_if_locked(location: Location, path: str) -> None:
    if sys.platform == "win32":
        return
    import fcntl

    with open(path, "rb") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            raise BeingWrittenError(
                f"{location.display} is locked by a program that is writing it. Run this again "
                "when that has closed it."
            ) from None


@contextmanager
def opened(location: Location, title: str, apart: bool = False) -> Iterator[Any]:
    """Open an HDF5 file for reading, holding the library's lock.

    If `apart`, it is opened through a Python file object, so that HDF5 shares no state with another
    handle on the same file. Its links to other files cannot then be followed.
    """
    h5py = require("h5py")
    with reading(title), lock, ExitStack() as stack:
        path = local_copy(location)
        file = None
        try:
            file = None if apart else h5py.File(path, "r")
        except BlockingIOError:
            refuse_if_locked(location, path)
        except OSError:  # it may be open in this process, with other settings
            pass
        if file is None:
            file = h5py.File(stack.enter_context(open(path, "rb")), "r")
        with file:
            yield file


def paths_in(root: Any, title: str) -> list[str]:
    """List a group, then its datasets and broken links, then likewise each of its subgroups.

    Cyclic links are skipped. Each group is read once, however many links lead to it.
    """
    known: dict[Any, list[str]] = {}
    n_links = 0
    is_apart = root.file.driver == "fileobj"

    def can_follow(group: Any, name: str) -> bool:
        return not (is_apart and hasattr(group.get(name, getlink=True), "filename"))

    def beneath(group: Any) -> list[str]:
        nonlocal n_links
        if group.id in known:
            return known[group.id]
        known[group.id] = []
        names = [name for name in group if not name.startswith("#")]
        n_links += len(names)
        nodes = ((name, group.get(name)) for name in names if can_follow(group, name))
        groups = {name: node for name, node in nodes if hasattr(node, "keys")}
        found = ["", *(f"/{name}" for name in names if name not in groups)]
        for name, child in groups.items():
            found += [f"/{name}{path}" for path in beneath(child)]
            if len(found) > MOST_REPEATED_NAMES + NAMES_PER_LINK * n_links:
                raise InputError(
                    f"An HDF5 file may list {MOST_REPEATED_NAMES:,} names and {NAMES_PER_LINK} for "
                    f"each link, and the repeated links to groups in {title} make more. Copy the "
                    "arrays that you need to a new file."
                )
        known[group.id] = found
        return found

    return [path[1:] for path in beneath(root)]


def attributes_of(node: Any) -> dict[str, Any]:
    found = {}
    for name in node.attrs:
        try:
            value = node.attrs[name]
        except (OSError, TypeError):  # h5py cannot read its type, so it is no run parameter
            continue
        value = value.flat[0] if isinstance(value, np.ndarray) and value.size == 1 else value
        found[name] = value.decode(errors="replace") if isinstance(value, bytes) else value
    return found


def filters_of(dataset: Any) -> list[int]:
    """Return the numbers of a dataset's filters that are not part of HDF5 itself."""
    plist = dataset.id.get_create_plist()
    return [n for i in range(plist.get_nfilters()) if (n := plist.get_filter(i)[0]) > 255]


def missing_filters(dataset: Any) -> list[int]:
    """Return the filters that a dataset needs and HDF5 lacks, after loading any of hdf5plugin."""
    with suppress(ImportError):
        import_module("hdf5plugin")
    return [n for n in filters_of(dataset) if not require("h5py").h5z.filter_avail(n)]


def linked_files(
    dataset: Any, home: str, known: dict[Any, set[str]] | None = None
) -> list[LinkedFile]:
    """Return the files other than `home` that hold a dataset's values.

    They are the target of an external link, raw external storage, or a virtual dataset's sources.
    `known` remembers the files behind each source, which may be virtual too.
    """
    known = {} if known is None else known
    own = home if dataset.file.driver == "fileobj" else os.path.abspath(dataset.file.filename)
    stored = [_beside(own, path) for path, *_ in dataset.external or ()]
    found = [LinkedFile(path) for path in (own, *stored)]
    for space, path, name, _ in _mappings(dataset, own):
        if (path, name) not in known:
            numbered = glob.glob(glob.escape(path).replace("%b", "*")) if "%b" in path else [path]
            known[path, name] = set(numbered)
            with _source(path, name) as source:
                further = [] if source is None else linked_files(source, path, known)
            known[path, name] |= {link.path for link in further}
        found += [LinkedFile(one, *_rows_of(space)) for one in sorted(known[path, name])]
    return [link for link in found if link.path != home]


@contextmanager
def with_other_fill(dataset: Any, fill: Any, rows: slice) -> Iterator[Any]:
    """Give a copy of some rows of a virtual dataset, with another fill value.

    The two differ just where no source supplies a value.
    """
    h5py = require("h5py")
    with TemporaryDirectory(prefix="bigemu-") as folder:
        with h5py.File(path := os.path.join(folder, "copy.h5"), "w") as scratch:
            name = _copy_mappings(dataset, fill, scratch, rows).name
        # HDF5 opens the sources in the mode of the file that maps them, which must not be "w".
        with h5py.File(path, "r") as file:
            yield file[name]


def _copy_mappings(dataset: Any, fill: Any, scratch: Any, rows: slice | None = None) -> Any:
    h5py = require("h5py")
    plist = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    plist.set_layout(h5py.h5d.VIRTUAL)
    plist.set_fill_value(np.full(1, fill, dataset.dtype.base))
    for space, path, name, source_space in _mappings(dataset, dataset.file.filename):
        start, stop = _rows_of(space)
        if rows is None or (start < rows.stop and stop > rows.start):
            with _source(path, name) as source:
                if source is not None and source.is_virtual:
                    path, name = ".", _copy_mappings(source, fill, scratch).name
                elif source is not None and _is_unfinished(source, source_space):
                    continue
            plist.set_virtual(space, os.fsencode(path), name.encode(), source_space)
    label = uuid.uuid4().hex.encode()
    kind = dataset.id.get_type().copy()
    return h5py.Dataset(h5py.h5d.create(scratch.id, label, kind, dataset.id.get_space(), plist))


def _is_unfinished(source: Any, region: Any) -> bool:
    """Return whether a source was never written, or lacks rows of the `region` that is mapped."""
    is_part = region.get_select_type() == require("h5py").h5s.SEL_HYPERSLABS
    is_short = is_part and source.shape[0] < _rows_of(region)[1] < sys.maxsize
    return is_short or not (source.external or source.id.get_storage_size())


def _mappings(dataset: Any, own: str) -> Iterator[tuple[Any, str, str, Any]]:
    """Yield the region, source file, source name and source region of each virtual mapping."""
    h5s = require("h5py").h5s
    for space, path, name, source_space in dataset.virtual_sources() if dataset.is_virtual else ():
        if not source_space.shape:  # HDF5 stores no extent for a source that is mapped whole
            is_regular = (
                space.get_select_type() == h5s.SEL_HYPERSLABS and space.is_regular_hyperslab()
            )
            _, _, counts, block = space.get_regular_hyperslab() if is_regular else ((),) * 4
            shape = block if h5s.UNLIMITED in counts else (space.get_select_npoints(),)
            source_space = h5s.create_simple(shape)
        yield space, own if path == "." else _beside(own, path), name, source_space


def _rows_of(space: Any) -> tuple[int, int]:
    with suppress(Exception):  # an unlimited or scalar selection has no bounds
        low, high = space.get_select_bounds()
        return low[0], high[0] + 1
    return 0, sys.maxsize


def _beside(own: str, path: str) -> str:
    """Return where HDF5 finds, or else first looks for, a file that the file `own` refers to."""
    folder = os.path.dirname(own)
    prefix = os.environ.get("HDF5_VDS_PREFIX", folder).replace("${ORIGIN}", folder)
    name = os.path.basename(path) if os.path.isabs(path) else path
    places = [*map(os.path.join, (prefix, prefix, folder), (path, name, name)), name]
    return os.path.abspath(next(filter(os.path.exists, places), places[0]))


@contextmanager
def _source(path: str, name: str) -> Iterator[Any]:
    """Open the source of a virtual dataset, giving None if it is not there."""
    with ExitStack() as stack:
        try:
            source = stack.enter_context(require("h5py").File(path, "r")).get(name)
        except OSError:
            source = None
        yield source
