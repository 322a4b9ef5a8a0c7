"""Write a tree of plain values, arrays and bigemu's own records to one file, with no pickle."""

import dataclasses
import json
from collections.abc import Mapping
from importlib import import_module
from typing import IO, Any

import numpy as np

_CONTAINERS = {kind.__name__: kind for kind in (list, tuple, set, frozenset)}


def dump(value: Any, file: IO[bytes], given: Mapping[str, Any]) -> None:
    """Write `value` to `file`, as an .npz archive of its arrays and a JSON tree.

    Objects in `given`, such as a user's kernel, are stored as their names. Raises TypeError for
    anything else that is not plain data or one of bigemu's records.
    """
    arrays: list[np.ndarray] = []
    tree = json.dumps(_encode(value, arrays, {id(v): name for name, v in given.items()}))
    np.savez(file, *arrays, tree=np.frombuffer(tree.encode(), np.uint8))


def load(file: IO[bytes], given: Mapping[str, Any]) -> Any:
    """Read what `dump` wrote, looking up the objects that were stored by name in `given`."""
    with np.load(file, allow_pickle=False) as arrays:  # a zip file, with a checksum on each array
        return _decode(json.loads(arrays["tree"].tobytes()), arrays, given)


def _encode(value: Any, arrays: list[np.ndarray], given: dict[int, str]) -> Any:
    def each(items: Any) -> list[Any]:
        return [_encode(item, arrays, given) for item in items]

    kind = type(value)
    if value is None or kind in (bool, int, float, str):
        return value
    if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        arrays.append(np.asarray(value))
        return ["array" if isinstance(value, np.ndarray) else "scalar", len(arrays) - 1]
    if kind in _CONTAINERS.values():
        return [kind.__name__, *each(value)]
    if kind is dict:
        return ["dict", *each(value.items())]
    if kind is bytes:
        return ["bytes", value.hex()]
    if kind is slice:
        return ["slice", *each((value.start, value.stop, value.step))]
    if id(value) in given:
        return ["given", given[id(value)]]
    if (fields := _fields(value)) is not None:
        return ["record", kind.__module__, kind.__qualname__, _encode(fields, arrays, given)]
    raise TypeError(f"it holds a {kind.__module__}.{kind.__qualname__}")


def _fields(value: Any) -> dict[str, Any] | None:
    """Return the fields of a bigemu dataclass, named tuple or stateless object, else None."""
    if not _is_ours(type(value).__module__):
        return None
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, tuple):
        return value._asdict()  # type: ignore[attr-defined]
    return {} if getattr(value, "__dict__", None) == {} else None


def _decode(node: Any, arrays: Mapping[str, np.ndarray], given: Mapping[str, Any]) -> Any:
    def each(items: Any) -> list[Any]:
        return [_decode(item, arrays, given) for item in items]

    match node:
        case ["array", index]:
            return arrays[f"arr_{index}"]
        case ["scalar", index]:
            return arrays[f"arr_{index}"][()]
        case ["dict", *items]:
            return dict(each(items))
        case ["bytes", digits]:
            return bytes.fromhex(digits)
        case ["slice", *bounds]:
            return slice(*each(bounds))
        case ["given", name]:
            return given[name]
        case ["record", module, name, fields]:
            return _rebuild(module, name, _decode(fields, arrays, given))
        case [container, *items]:
            return _CONTAINERS[container](each(items))
    return node


def _rebuild(module: str, name: str, fields: dict[str, Any]) -> Any:
    """Recreate a record from its fields, refusing any class that is not bigemu's own."""
    kind = getattr(import_module(module), name) if _is_ours(module) else None
    if not isinstance(kind, type) or not _is_ours(kind.__module__):
        raise ValueError(f"{module}.{name} is not a class of bigemu's")
    if issubclass(kind, tuple):
        return kind(**fields)
    record: Any = object.__new__(kind)
    for field, value in fields.items():
        object.__setattr__(record, field, value)
    return record


def _is_ours(module: str) -> bool:
    return module.startswith("bigemu.")
