"""Keep a model's versions on a disk or an object store.

A version never changes. The index that points to it is written last, so a save is atomic.
"""

import re
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from numbers import Integral
from typing import Any, TypeVar

import numpy as np

from bigemu.data import storage
from bigemu.data.locations import Location, redact
from bigemu.data.retries import is_storage_failure, patiently
from bigemu.errors import InputError, NotFoundError, OverwriteError
from bigemu.store import files, records
from bigemu.store.index import VERSIONS, Entry, Index, read_index, write_index
from bigemu.store.lock import Lock, is_claim
from bigemu.store.migrations import migrated
from bigemu.store.records import LazyArrays, Record

T = TypeVar("T")
_FOLDER = re.compile(r"\d+-[0-9a-f]{12}")
# The attempts to load a model whose versions are being pruned. More outlast a busier writer, and
# each may cost a whole load.
_LOAD_ATTEMPTS = 20
_CHECK_ACCESS = "Check the path, and your permissions or credentials."


class _VersionGone(InputError):
    """A version was pruned, or its model replaced, after it was opened."""


def is_model(path: Any, storage_options: Mapping[str, Any] | None = None) -> bool:
    """Whether `path` holds a bigemu model, be it damaged, unfinished or of a newer format."""
    store = ModelStore(path, storage_options)
    with files.explained(f"read {store.location}", _CHECK_ACCESS, InputError):
        try:
            return read_index(store.location) is not None
        except InputError:
            return True


class ModelStore:
    """The versions of the model at one path."""

    def __init__(self, path: Any, storage_options: Mapping[str, Any] | None = None) -> None:
        self.location = Location.parse(path, storage_options)
        self._lock: Lock | None = None

    def load(self, decode: Callable[[int, Record], T], version: int | None = None) -> T:
        """Return ``decode(number, record)`` for a version, by default the current one.

        It starts again if a writer prunes the version meanwhile.
        """
        for _ in range(_LOAD_ATTEMPTS - 1):
            with suppress(_VersionGone):
                return decode(*self._open(version))
        return decode(*self._open(version))

    def history(self) -> list[dict[str, Any]]:
        """Describe the versions that are kept, oldest first."""
        index = self._published_index()
        return [
            {
                "version": entry.version,
                "current": entry.version == index.current,
                "created": entry.created,
                "parent": entry.parent,
                "summary": entry.summary,
            }
            for entry in index.entries
        ]

    def check_writable(self) -> None:
        """Raise now what `publish` would raise after a long fit. Leaves no model behind."""
        with files.explained(f"write to {self.location}", _CHECK_ACCESS, InputError):
            self._index_to_extend()
            files.probe(self.location)

    @contextmanager
    def lock(self, patient: bool = False) -> Iterator[None]:
        """Hold the write lock, or raise RunError if another writer has it. It is re-entrant."""
        if self._lock is not None:
            yield
            return
        with ExitStack() as stack:
            with files.explained(f"lock {self.location}", f"{_CHECK_ACCESS} Is the disk full?"):
                self._index_to_extend()
                stack.enter_context(files.tidying(self.location))
                self._lock = stack.enter_context(Lock(self.location, patient))
            stack.callback(setattr, self, "_lock", None)
            yield

    def publish(self, record: Record, *, keep: int = 5) -> int:
        """Store a new version, make it current, and prune to `keep` versions."""
        if not isinstance(keep, Integral) or keep < 1:
            raise InputError(f"keep must be a whole number of versions, 1 or more, not {keep!r}.")
        remedy = "Any earlier model there is whole. Free some space or mend access, and try again."
        with self.lock(), files.explained(f"save the model to {self.location}", remedy):
            index = self._index_to_extend()
            self._remove_unlisted()
            try:
                entry = self._write_version(index, record)
                self._commit(index.adding(entry, keep))
            finally:
                self._remove_unlisted()
        return entry.version

    def rollback(self, version: int | None = None) -> int:
        """Make `version` current; by default, the one that the current version replaced."""
        self._published_index()
        with self.lock(), files.explained(f"roll back {self.location}", _CHECK_ACCESS):
            index = self._published_index()
            number, record = self._open(self._previous(index) if version is None else version)
            for name in record.arrays:
                record.arrays[name]  # never point to a damaged version
            self._commit(replace(index, current=number))
        return number

    def _open(self, version: int | None) -> tuple[int, Record]:
        entry = self._entry(self._published_index(), version)
        with self._reading(entry, records.METADATA):
            attributes = records.read_attributes(self._folder_of(entry.folder), entry.checksum)
        read = partial(ModelStore(self.location)._read_array, entry)
        arrays = LazyArrays(attributes["checksums"], read)
        # A version that states no format is in format 1.
        written_in = attributes.get("format_version", 1)
        return entry.version, migrated(Record(attributes["model"], arrays, written_in))

    def _read_array(self, entry: Entry, name: str, checksum: int) -> np.ndarray:
        with self._reading(entry, f"array {name!r}"):
            array = self._folder_of(entry.folder).child(name)
            return patiently(partial(records.read_array, array, checksum))

    @contextmanager
    def _reading(self, entry: Entry, what: str) -> Iterator[None]:
        """Explain a failed read: as damage, a version that has gone, or an unreachable store."""
        with files.explained(f"read {self.location}", _CHECK_ACCESS):
            try:
                yield
            except Exception as error:
                missing = isinstance(error, FileNotFoundError)
                unreachable = is_storage_failure(error) and not missing
                if unreachable or isinstance(error, MemoryError):
                    raise
                subject = f"Version {entry.version} of the model at {self.location}"
                listed = (read_index(self.location) or Index()).entries
                if all(other.folder != entry.folder for other in listed):
                    raise _VersionGone(
                        f"{subject} was pruned or replaced after it was opened. Load it again."
                    ) from None
                raise InputError(
                    f"{subject} is damaged: {what}: "
                    f"{'it is missing' if missing else redact(str(error)).rstrip('.')}. "
                    "Roll back to another version, restore a copy, or fit again."
                ) from None

    def _published_index(self) -> Index:
        """Return the index, or raise if no finished model is here."""
        with files.explained(f"read {self.location}", _CHECK_ACCESS, InputError):
            index = read_index(self.location)
            if index is None and self._holds_something_else():
                raise InputError(
                    f"{self.location} is not a bigemu model, or has lost its {records.METADATA}. "
                    "Give the path that a fit was saved to."
                )
        if index is None:
            raise NotFoundError(f"There is no model at {self.location}. Check the path.")
        if index.current is None:
            raise NotFoundError(
                f"There is no model at {self.location}: its first save has not finished. "
                "Wait for the fit, or run it again."
            )
        return index

    def _index_to_extend(self) -> Index:
        """Return the index that a save adds to, or raise if the path holds something else."""
        # In this order, because a first save by another job writes its index before all else.
        occupied = self._holds_something_else()
        index = read_index(self.location)
        if index is None and occupied:
            raise OverwriteError(
                f"{self.location} exists and is not a bigemu model, so it will not be overwritten. "
                "Choose another path, or remove it yourself."
            )
        return index or Index()

    def _holds_something_else(self) -> bool:
        names = storage.names_in(self.location)
        if not names:
            return storage.is_file(self.location)
        return not all(is_claim(name) or files.is_partial(name) for name in names)

    def _entry(self, index: Index, version: int | None) -> Entry:
        wanted = index.current if version is None else version
        for entry in index.entries:
            if entry.version == wanted:
                return entry
        raise InputError(
            f"The model at {self.location} has no version {version!r}. "
            f"Choose one of those kept: {', '.join(map(str, index.versions))}."
        )

    def _previous(self, index: Index) -> int:
        current = self._entry(index, None)
        earlier = [version for version in index.versions if version < current.version]
        if not earlier:
            raise InputError(
                f"The model at {self.location} keeps no version before the current one, "
                f"{current.version}, so there is nothing to roll back to."
            )
        return current.parent if current.parent in earlier else earlier[-1]

    def _write_version(self, index: Index, record: Record) -> Entry:
        if index.current is None:
            self._commit(index)  # marks the folder as ours, should this save die
            records.write_group(self.location.child(VERSIONS), {})
        version = max(index.versions, default=0) + 1
        folder = f"{version}-{uuid.uuid4().hex[:12]}"
        checksum = records.write_record(self._folder_of(folder), record)
        created = datetime.now(UTC).isoformat(timespec="seconds")
        summary = record.attrs.get("summary", {})
        return Entry(version, folder, checksum, created, parent=index.current, summary=summary)

    def _commit(self, index: Index) -> None:
        assert self._lock is not None
        self._lock.confirm()
        write_index(self.location, index)

    def _remove_unlisted(self) -> None:
        """Delete what the index does not list: pruned versions and the remains of failed saves."""
        assert self._lock is not None
        with suppress(Exception):  # the next save tries again
            folders = storage.names_in(self.location.child(VERSIONS))
            index = read_index(self.location)
            if index is None or not self._lock.is_held():
                return
            for folder in set(folders) - {entry.folder for entry in index.entries}:
                if _FOLDER.fullmatch(folder):
                    storage.remove(self._folder_of(folder))
            for group in (self.location, self.location.child(VERSIONS)):
                files.remove_partials(group, records.METADATA)

    def _folder_of(self, name: str) -> Location:
        return self.location.child(VERSIONS).child(name)
