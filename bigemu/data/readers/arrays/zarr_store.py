"""The variables of a Zarr store: a folder, a URL, a zip archive or an open object."""

import json
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import fsspec
import numpy as np
import zarr

from bigemu.data.locations import Location
from bigemu.data.readers import cf
from bigemu.data.readers.arrays.zarr_array import ZarrArray, open_archive
from bigemu.data.readers.catalog import Array, Box, Catalog, Columns, Piece, Variable
from bigemu.data.readers.stored import file_stamp, local_copy, reading
from bigemu.data.retries import is_refusal, patiently
from bigemu.data.schema import Schema
from bigemu.errors import InputError

MARKERS = ("zarr.json", ".zgroup", ".zarray")
OWN = "bigemu_output"  # the root attribute of converted data and of predictions
# Groups are searched to this depth. A deeper search would find more nested groups, and follow a
# loop of symbolic links for longer.
_MAX_DEPTH = 16


class _Node(NamedTuple):
    """One group or array of a store. `array` is None for a group."""

    path: str
    attrs: dict[str, Any]
    array: Any = None


def open_store(location: Location, archive: bool = False) -> Catalog:
    with reading(location.display):
        if archive:
            fs = fsspec.filesystem("zip", fo=local_copy(location), skip_instance_cache=True)
            base = ""
            store = open_archive(location, file_stamp(location))
        else:
            fs = location.fs
            base = location.path
            store = location.zarr_store(read_only=True)
        notes: list[str] = []
        top = _top_of_archive(fs) if archive else ""
        try:
            nodes = list(_walk(fs, base, top, store, location.display, notes=notes))
        except _Unlisted as unlisted:
            nodes = _consolidated(store, unlisted.args[0], location.display)
    if not nodes:
        raise InputError(f"{location.display} holds no Zarr store. Unpack it, and name the data.")
    return _catalog(nodes, location, archive, tuple(notes))


def open_object(node: Any) -> Catalog:
    """Return the catalog of an open Zarr array or group.

    One on a disk is opened again, read-only and by its absolute path.
    """
    store = node.store
    if isinstance(store, zarr.storage.LocalStore):
        return open_store(Location.parse(store.root / node.path))
    if isinstance(store, zarr.storage.ZipStore):
        # Unpickling a ZipStore that was opened for writing would empty it.
        if not store.read_only:
            raise InputError(f"{store.path} is open for writing. Close it, and pass its path.")
        return _catalog(_nodes_of(node), Location.parse(store.path), True, ())
    return _catalog(_nodes_of(node), None, False, ())


def root_attributes(location: Location) -> dict[str, Any] | None:
    """Return the root attributes of the store at `location`, or None if there is no store."""
    stored = patiently(lambda: _metadata(location.fs, location.path, location.display))
    return None if stored is None else stored.get("attributes", {})


class _Unlisted(Exception):
    """A store cannot be listed, as over plain HTTP. The argument is its Zarr format."""


def _consolidated(store: Any, zarr_format: Any, title: str) -> list[_Node]:
    try:
        return _nodes_of(zarr.open_consolidated(store, mode="r", zarr_format=zarr_format))
    except ValueError:
        raise InputError(
            f"{title} cannot be listed and has no consolidated metadata, so its arrays cannot be "
            "found. Allow listing, or run zarr.consolidate_metadata on it."
        ) from None


def _nodes_of(node: Any) -> list[_Node]:
    nodes = [node]
    if isinstance(node, zarr.Group):
        nodes += [child for _, child in sorted(node.members(max_depth=None))]
    return [_Node(n.path, dict(n.attrs), n if isinstance(n, zarr.Array) else None) for n in nodes]


def _top_of_archive(fs: Any) -> str:
    """Return the store's path in a zip archive, where it is often one level down."""
    names = [name for name in fs.find("") if name.rpartition("/")[2] in MARKERS]
    return min(names, key=lambda name: name.count("/"), default="").rpartition("/")[0]


def _metadata(fs: Any, folder: str, title: str) -> dict[str, Any] | None:
    def load(name: str) -> Any:
        try:
            stored = json.loads(fs.cat_file(f"{folder}/{name}" if folder else name))
        except (FileNotFoundError, NotADirectoryError, KeyError):
            return None
        except ValueError:
            stored = None
        if not isinstance(stored, dict):
            raise InputError(f"{title}/{name} is damaged: it is not a JSON object. Restore it.")
        return stored

    refusal = None  # a server that forbids listing also denies access to absent files
    for name in ("zarr.json", ".zarray", ".zgroup"):
        try:
            stored = load(name)
        except Exception as error:
            if not is_refusal(error):
                raise
            refusal = error
            continue
        if stored is not None:
            return (
                stored if name == "zarr.json" else {**stored, "attributes": load(".zattrs") or {}}
            )
    if refusal is not None:
        raise refusal
    return None


def _walk(
    fs: Any, base: str, path: str, store: Any, title: str, notes: list[str], depth: int = 0
) -> Iterator[_Node]:
    """Yield the nodes under `path` from their own metadata, not from a consolidated copy.

    A consolidated copy goes stale after an append. A group is read before its arrays, so that its
    `committed_rows` is never newer than their shapes.
    """
    folder = f"{base}/{path}" if base and path else base or path
    where = f"{title}/{path}".rstrip("/")
    stored = _metadata(fs, folder, where)
    if stored is None or depth > _MAX_DEPTH:
        return
    attrs = stored.get("attributes") or {}
    if "shape" in stored:
        try:
            array = zarr.Array.from_dict(zarr.storage.StorePath(store, path), stored)
            _ = array.chunks  # raises for a grid of uneven chunks
        except Exception as error:
            message = f"{where} cannot be read by Zarr ({type(error).__name__}: {error})."
            if not depth:
                raise InputError(message) from None
            notes.append(message)
        else:
            yield _Node(path, attrs, array)
        return
    yield _Node(path, attrs)
    try:
        entries = fs.ls(folder, detail=True)
    except Exception as error:
        if is_refusal(error) or isinstance(error, FileNotFoundError | NotImplementedError):
            raise _Unlisted(stored.get("zarr_format")) from None
        raise
    for entry in sorted(entries, key=lambda entry: entry["name"]):
        if entry["type"] == "directory" or entry.get("islink"):
            child = f"{path}/{entry['name'].rstrip('/').rpartition('/')[2]}".lstrip("/")
            yield from _walk(fs, base, child, store, title, notes=notes, depth=depth + 1)


def _catalog(
    nodes: list[_Node], root: Location | None, archive: bool, notes: tuple[str, ...]
) -> Catalog:
    location = root.display if root else None
    top = nodes[0]
    variables: dict[str, Variable] = {}
    parameters: dict[str, Variable] = {}
    for node in nodes:
        name = node.path.removeprefix(top.path).lstrip("/")
        if node.array is None:
            parameters |= cf.parameters(node.attrs, f"{name}/" if name else "")
            continue
        title = f"{location or 'store'}/{node.path}".rstrip("/")
        array = ZarrArray(node.array, title, root, archive)
        array.committed_rows = _committed_rows(node, nodes, title)
        dims = getattr(array.metadata, "dimension_names", None)
        dims = dims or node.attrs.get("_ARRAY_DIMENSIONS")
        dims = tuple(dims) if dims and all(dims) and len(dims) == len(array.shape) else None
        array.is_axis = dims == (name.rpartition("/")[2],)
        variable = cf.variable(name or "X", array, dims, array.dtype, node.attrs)
        variables[variable.name] = replace(variable, named=bool(name))
    variables = cf.mark_coordinates(variables, [node.attrs for node in nodes])
    catalog = Catalog(location, variables, notes, parameters=cf.indices(variables) | parameters)
    own = top.attrs.get(OWN)
    if isinstance(own, dict) and "schema" in own:
        return _with_schema(catalog, own)
    return cf.with_labelled_columns(catalog, cf.MATRICES)


def _committed_rows(node: _Node, nodes: list[_Node], title: str) -> int | None:
    """Return the least `committed_rows` attribute of an array and its ancestors, if any."""
    owners = [n for n in nodes if not n.path or f"{node.path}/".startswith(f"{n.path}/")]
    counts = [n.attrs["committed_rows"] for n in owners if "committed_rows" in n.attrs]
    for count in counts:
        if type(count) not in (int, float) or not 0 <= count < 2**63 or count != int(count):
            raise InputError(
                f"committed_rows must be a whole number of rows, but for {title} it is "
                f"{str(count)[:50]!r}. Correct or remove that attribute."
            )
    return int(min(counts)) if counts else None


def _with_schema(catalog: Catalog, own: dict[str, Any]) -> Catalog:
    """Restore the named variables of a store that `convert` wrote.

    Such a store packs its columns into the arrays X and y, and keeps their schema in an attribute.
    """
    try:
        schema = Schema.from_json(own["schema"])
    except (KeyError, TypeError, ValueError):
        raise InputError(
            f"The attribute {OWN} of {catalog.title} is damaged. Convert again."
        ) from None
    variables: dict[str, Variable] = {}
    for name, role in cf.MATRICES.items():
        quantities = schema.inputs if role == "inputs" else schema.outputs
        whole = catalog.variables.pop(name, None)
        if whole is None:
            continue
        if sum(q.size for q in quantities) != (*whole.array.shape, 1)[1]:
            raise InputError(f"{name} in {catalog.title} has changed its width. Convert again.")
        start = 0
        for q in quantities:
            columns = range(start, start + q.size) if len(whole.array.shape) == 2 else None
            variables[q.name] = replace(
                whole,
                name=q.name,
                columns=columns,
                cells=q if q.shape else None,
                units=q.units,
                calendar=q.calendar,
                named=schema.named or role == "outputs",
            )
            if q.text:
                spelt = _Spelt(whole.array, start, schema.labels_of(start) or ())
                variables[q.name] = replace(variables[q.name], array=spelt, kind="text")
            start += q.size
        catalog.aliases[name] = tuple(q.name for q in quantities)
        if schema.outputs:
            catalog.roles[role] = catalog.aliases[name]
    for role in ("weights", "groups"):
        if role in catalog.variables:
            catalog.roles[role] = f"/{role}"
            catalog.parameters[f"/{role}"] = catalog.variables.pop(role)
    catalog.roles["flat"] = schema.flat
    catalog.roles["row_dims"] = schema.row_dims
    return replace(catalog, variables=variables)


class _Spelt(Array):
    """A text column of a converted store, which holds each label as its index in `labels`."""

    def __init__(self, matrix: Array, column: int, labels: tuple[Any, ...]) -> None:
        self.matrix = matrix
        self.column = column
        self.shape = matrix.shape
        self.chunks = matrix.chunks
        self.texts = np.array([*labels, ""], object)

    def read(self, box: Box, columns: Columns = None) -> Piece:
        positions = self.matrix.read(box, [self.column]).values
        return Piece(self.texts[np.nan_to_num(positions, nan=-1).astype(int)])

    def stamp(self, box: Box) -> str | None:
        return self.matrix.stamp(box)
