"""Check that an output path may be overwritten, and move the finished output into place."""

import json
import os
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace

from bigemu.data import storage
from bigemu.data.locations import Location
from bigemu.data.readers.arrays.zarr_store import OWN
from bigemu.data.readers.paths import is_store, own_kind
from bigemu.errors import InputError, OverwriteError, RunError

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


def check(
    target: Location, kind: str, inputs: Iterable[str], headers: Sequence[bytes] = ()
) -> None:
    """Refuse to replace anything but an earlier output of this `kind`.

    Also refuse to write over or inside an input, or inside a model. A CSV file has no metadata to
    mark it as bigemu's, so it counts as an earlier output if its first line is in `headers`.
    """
    here = _real(target.display)
    for source in map(_real, inputs):
        if f"{source}/".startswith(f"{here}/") or here.startswith(f"{source}/"):
            raise OverwriteError(
                f"The output {target.display} would overwrite the input {source}, or lie inside "
                "it. Choose another path."
            )
    check_outside_models(target)
    if not (storage.exists(target) or (target.is_local and os.path.lexists(target.path))):
        return
    if format_of(target) == "zarr" and storage.is_folder(target) and not storage.names_in(target):
        return
    if (found := _kind_at(target, kind, headers)) != kind:
        what = "is a bigemu model" if found == "model" else f"is not bigemu's {kind}"
        raise OverwriteError(
            f"{target.display} exists and {what}, so it is left alone. "
            "Choose another path, or remove it yourself."
        )


def check_outside_models(target: Location) -> None:
    for parent in _parents(target):
        if own_kind(parent) == "model":
            raise OverwriteError(f"{parent.display} is a model. Write the output outside it.")


def _real(display: str) -> str:
    return display if "://" in display else os.path.realpath(display)


def _parents(target: Location) -> Iterator[Location]:
    path = _real(target.url)
    while target.is_local and (parent := os.path.dirname(path)) != path:
        if os.path.isfile(os.path.join(path := parent, _METADATA)):
            yield Location.parse(path)


def _kind_at(target: Location, kind: str, headers: Sequence[bytes]) -> str | None:
    """Return the kind of bigemu output that is at `target`, or None if it is something else."""
    if storage.is_folder(target):
        found = own_kind(target) if is_store(target) else None
        return found if format_of(target) == "zarr" or found == "model" else None
    if format_of(target) == "csv":
        if not headers or not storage.exists(target):
            return None
        start = target.fs.cat_file(target.path, start=0, end=max(map(len, headers)))
        return kind if start.startswith(tuple(headers)) else None
    import pyarrow.parquet as pq

    with suppress(Exception), target.fs.open(target.path, "rb") as file:
        return json.loads(pq.read_schema(file).metadata[OWN.encode()])["kind"]
    return None


def _beside(target: Location, ending: str) -> Location:
    folder, _, name = (_real(target.url) if target.is_local else target.url).rpartition("/")
    return replace(target, url=f"{folder}/.{name[:100]}.{uuid.uuid4().hex}.{ending}")


@contextmanager
def staging(target: Location) -> Iterator[Location]:
    """Provide a hidden folder beside the target, which is removed whatever happens."""
    folder = _beside(target, "partial")
    try:
        if folder.is_local:
            os.makedirs(folder.path)
        yield folder
    finally:
        _tidy_away(folder)


def publish(finished: Location, target: Location) -> None:
    """Move a finished file or folder to `target`, replacing what is there."""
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
    _tidy_away(earlier)


def _publish_objects(finished: Location, target: Location) -> None:
    """Copy a finished output into place in an object store, which cannot rename a folder.

    A Zarr store does not open without its root metadata. That is removed first and copied last, so
    that a partial store never opens.
    """
    if storage.is_file(finished):
        storage.copy_file(finished, target)
        return

    def copy(name: str) -> None:
        storage.copy_file(finished.child(name), target.child(name))

    names = storage.files_under(finished)
    names.remove(_METADATA)
    storage.remove(target.child(_METADATA))
    storage.remove(target)
    try:
        storage.side_by_side(copy, names)
        copy(_METADATA)
    except BaseException:
        _tidy_away(target)
        raise


def _tidy_away(folder: Location) -> None:
    """Remove a folder, ignoring errors, which must not hide an earlier one or undo a success."""
    with suppress(OSError, RunError):
        storage.remove(folder)
