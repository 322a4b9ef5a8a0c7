"""Read and write a model's index, which says what versions exist and which is current.

The index is stored as the attributes of the model's root Zarr group.
"""

from dataclasses import dataclass, replace
from typing import Any

from bigemu.data import storage
from bigemu.data.locations import Location
from bigemu.errors import InputError
from bigemu.store import files
from bigemu.store.records import FORMAT_VERSION, METADATA, write_group

FORMAT = "bigemu-model"
VERSIONS = "versions"
_KEYS = {  # each stored key of an entry, and its attribute
    "version": "version",
    "folder": "folder",
    "checksum": "checksum",
    "created": "created",
    "parent": "parent",
    "summary": "summary",
}


@dataclass(frozen=True)
class Entry:
    """The index's description of one saved version."""

    version: int
    folder: str  # random, so that nothing else is ever found under a name that a reader holds
    checksum: int
    created: str
    parent: int | None  # the version that was current when this one was published
    summary: dict[str, Any]


@dataclass(frozen=True)
class Index:
    """The versions of a model that are kept, and which of them is current."""

    current: int | None = None  # None until the first save has finished
    entries: tuple[Entry, ...] = ()  # oldest first

    @property
    def versions(self) -> list[int]:
        return [entry.version for entry in self.entries]

    def adding(self, entry: Entry, keep: int) -> "Index":
        """Return the index with `entry` added and current, pruned to `keep` versions.

        The entry's parent, where a rollback leads, is the last to be pruned.
        """
        older = sorted(self.entries, key=lambda e: (e.version == entry.parent, e.version))
        kept = sorted([*older, entry][-keep:], key=lambda e: e.version)
        return replace(self, current=entry.version, entries=tuple(kept))


def write_index(model: Location, index: Index) -> None:
    attributes = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "current": index.current,
        "versions": [{k: getattr(entry, a) for k, a in _KEYS.items()} for entry in index.entries],
    }
    write_group(model, attributes, durable=True)


def read_index(model: Location) -> Index | None:
    """Return the index, or None if there is no model here.

    Raises InputError if there is a model whose index cannot be read.
    """
    try:
        attributes = files.read_json(model.child(METADATA)).get("attributes", {})
        return _parse(model, attributes) if attributes.get("format") == FORMAT else None
    except (FileNotFoundError, NotADirectoryError):
        return None
    except InputError:
        raise
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        if VERSIONS not in storage.names_in(model):
            return None
        raise InputError(
            f"The model at {model} is damaged: its {METADATA} cannot be read ({error}). "
            "Restore it from a copy, or fit again to another path."
        ) from None


def _parse(model: Location, attributes: dict[str, Any]) -> Index:
    if attributes["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"The model at {model} has format version {attributes['format_version']}, and this "
            f"bigemu knows versions up to {FORMAT_VERSION}. Upgrade bigemu."
        )
    entries = (
        Entry(**{a: stored[k] for k, a in _KEYS.items()}) for stored in attributes["versions"]
    )
    index = Index(attributes["current"], tuple(entries))
    if index.current not in index.versions and index != Index():
        raise ValueError(f"the current version, {index.current}, is not listed")
    return index
