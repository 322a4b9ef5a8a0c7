"""File operations that mean the same on a disk and on an object store."""

import io
import json
import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from bigemu.data import storage
from bigemu.data.locations import Location, redact
from bigemu.data.retries import is_storage_failure, patiently
from bigemu.errors import BigemuError, RunError

_PARTIAL = re.compile(r"\..*\.[0-9a-f]{32}\.partial")


def is_partial(name: str) -> bool:
    """Return whether `name` is a temporary file of `replacing`, perhaps left by a killed job."""
    return bool(_PARTIAL.fullmatch(name))


@contextmanager
def replacing(target: Location, *, durable: bool = False) -> Iterator[IO[bytes]]:
    """Yield a file that replaces `target` atomically: it appears whole or not at all.

    If `durable`, that holds through a power cut too.
    """
    if not target.is_local:
        buffer = io.BytesIO()  # so that a failure uploads nothing
        yield buffer
        target.fs.pipe_file(target.path, buffer.getvalue())
        return
    folder, name = os.path.split(target.path)
    os.makedirs(folder, exist_ok=True)
    partial = os.path.join(folder, f".{name}.{uuid.uuid4().hex}.partial")
    try:
        with open(partial, "wb") as file:
            yield file
        if durable:
            _flush(partial)
        os.replace(partial, target.path)
        if durable:
            _flush_folder(folder)
    finally:
        with suppress(FileNotFoundError):
            os.remove(partial)


def write_json(target: Location, value: Any, *, durable: bool = False) -> None:
    text = to_json(value)
    with replacing(target, durable=durable) as file:
        file.write(text.encode())


def read_json(source: Location) -> Any:
    return json.loads(patiently(lambda: source.fs.cat_file(source.path)))


def to_json(value: Any) -> str:
    def plain(item: Any) -> Any:
        if isinstance(item, np.generic | np.ndarray):
            return item.tolist()
        raise TypeError(f"{type(item).__name__} cannot be stored as JSON")

    return json.dumps(value, indent=1, default=plain)


def remove_partials(folder: Location, name: str) -> None:
    """Delete what killed writers of the file `name` left behind."""
    if folder.is_local:
        for found in storage.names_in(folder):
            if is_partial(found) and found.startswith(f".{name}."):
                storage.remove(folder.child(found))


def remove_if_empty(folder: Location) -> None:
    if folder.is_local:
        with suppress(OSError):
            os.rmdir(folder.path)


@contextmanager
def tidying(folder: Location) -> Iterator[None]:
    """On exit, remove `folder` and its parents if they are empty and did not exist before."""
    chain = [Path(folder.path), *Path(folder.path).parents] if folder.is_local else []
    absent = [path for path in chain if not path.exists()]
    try:
        yield
    finally:
        for path in absent:
            with suppress(OSError):
                path.rmdir()


def probe(folder: Location) -> None:
    """Test that `folder` can be written to, raising what a real write would raise."""
    with tidying(folder):
        trial = folder.child(f".probe.{uuid.uuid4().hex}.partial")
        write_json(trial, None)
        storage.remove(trial)


def flush_tree(folder: Location) -> None:
    """Flush a folder's files to the disk. An object store has done so by the time it answers."""
    if folder.is_local:
        for parent, _, names in os.walk(folder.path):
            for name in names:
                _flush(os.path.join(parent, name))
            _flush_folder(parent)
        _flush_folder(os.path.dirname(folder.path))


@contextmanager
def explained(action: str, remedy: str, kind: type[BigemuError] = RunError) -> Iterator[None]:
    """Turn a storage failure into a bigemu error that gives a remedy and hides credentials."""
    try:
        yield
    except Exception as error:
        if not is_storage_failure(error):
            raise
        raise kind(f"Could not {action}: {redact(str(error)).rstrip('.')}. {remedy}") from None


def _flush(path: str, mode: int = os.O_RDWR) -> None:
    descriptor = os.open(path, mode)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _flush_folder(path: str) -> None:
    with suppress(OSError):  # not every system can flush a folder
        _flush(path, os.O_RDONLY)
