"""Where an output goes: what may be replaced there, and how the new one takes its place."""

import json
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

from bigemu.data.locations import Location
from bigemu.data.readers.paths import is_store, own_kind
from bigemu.data.readers.zarr_store import OWN
from bigemu.errors import InputError, OverwriteError

FORMATS = {".csv": "csv", ".parquet": "parquet", ".pq": "parquet", ".zarr": "zarr", "": "zarr"}
_METADATA = "zarr.json"


def format_of(target: Location) -> str:
    suffix = os.path.splitext(target.path)[1].lower()
    if suffix not in FORMATS:
        raise InputError(
            f"The output's name must end in .zarr, .parquet or .csv, not {suffix!r}. "
            f"Rename {target.display}."
        )
    return FORMATS[suffix]


def check(target: Location, kind: str, inputs: Iterable[str], header: bytes = b"") -> None:
    """Refuse to replace anything but an earlier output of this `kind`, or to write into a store.

    A CSV file has no room for a mark, so it counts as one if its first line is `header`.
    """
    here = _real(target.display)
    for source in map(_real, inputs):
        if f"{source}/".startswith(f"{here}/") or here.startswith(f"{source}/"):
            raise OverwriteError(
                f"The output {target.display} would overwrite the input {source}, or lie inside "
                "it. Choose another path."
            )
    for parent in _parents(target):
        if own_kind(parent) == "model":
            raise OverwriteError(f"{parent.display} is a model. Write the output outside it.")
    fs, path = target.fs, target.path
    if not (fs.exists(path) or (target.is_local and os.path.lexists(path))):
        return
    if format_of(target) == "zarr" and fs.isdir(path) and not fs.ls(path):
        return
    if (found := _kind_at(target, kind, header)) != kind:
        what = "is a bigemu model" if found == "model" else f"is not bigemu's {kind}"
        raise OverwriteError(
            f"{target.display} exists and {what}, so it is left alone. "
            "Choose another path, or remove it yourself."
        )


def _real(display: str) -> str:
    return display if "://" in display else os.path.realpath(display)


def _parents(target: Location) -> Iterator[Location]:
    path = _real(target.url)
    while target.is_local and (parent := os.path.dirname(path)) != path:
        if os.path.isfile(os.path.join(path := parent, _METADATA)):
            yield Location.parse(path)


def _kind_at(target: Location, kind: str, header: bytes) -> str | None:
    if target.fs.isdir(target.path):
        found = own_kind(target) if is_store(target) else None
        return found if format_of(target) == "zarr" or found == "model" else None
    if format_of(target) == "csv":
        if not header or not target.fs.exists(target.path):
            return None
        return kind if target.fs.cat_file(target.path, start=0, end=len(header)) == header else None
    import pyarrow.parquet as pq

    with suppress(Exception), target.fs.open(target.path, "rb") as file:
        return json.loads(pq.read_schema(file).metadata[OWN.encode()])["kind"]
    return None


def _beside(target: Location, ending: str) -> Location:
    folder, _, name = (_real(target.url) if target.is_local else target.url).rpartition("/")
    return replace(target, url=f"{folder}/.{name[:100]}.{uuid.uuid4().hex}.{ending}")


@contextmanager
def staging(target: Location) -> Iterator[Location]:
    """A hidden folder beside the target, removed whatever happens."""
    folder = _beside(target, "partial")
    try:
        if folder.is_local:
            os.makedirs(folder.path)
        yield folder
    finally:
        _remove(folder)


def publish(finished: Location, target: Location) -> None:
    if not target.is_local:
        _publish_objects(finished, target)
        return
    path = os.path.realpath(target.path)
    if not os.path.isdir(path):
        os.replace(finished.path, path)
        return
    earlier = _beside(target, "replaced")
    os.rename(path, earlier.path)
    try:
        os.rename(finished.path, path)
    except BaseException:
        os.rename(earlier.path, path)
        raise
    _remove(earlier)


def _publish_objects(finished: Location, target: Location) -> None:
    """An object store cannot rename a folder. Without its root metadata a store does not open."""
    fs = target.fs
    if fs.isfile(finished.path):
        fs.copy(finished.path, target.path)
        return
    names = [path[len(finished.path) + 1 :] for path in fs.find(finished.path)]
    names.remove(_METADATA)
    with suppress(FileNotFoundError):
        fs.rm(target.child(_METADATA).path)
    _remove(target)
    try:
        for batch in (names, [_METADATA]):
            fs.copy(*([f"{side.path}/{name}" for name in batch] for side in (finished, target)))
    except BaseException:
        _remove(target)
        raise


def _remove(folder: Location) -> None:
    if folder.is_local:
        shutil.rmtree(folder.path, ignore_errors=True)
    else:
        with suppress(OSError):
            folder.fs.rm(folder.path, recursive=True)
