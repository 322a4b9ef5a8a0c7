"""Fingerprint a job's data and arguments, so that a checkpoint is used only by the same job.

Two processes get equal digests only if they were given the same data or arguments.
"""

import hashlib
import operator
import uuid
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import fields, replace
from itertools import islice
from types import CodeType, FunctionType
from typing import Any

import cloudpickle
import numpy as np

from bigemu.data.blocks import Block, Rows, Span
from bigemu.data.dataset import Dataset
from bigemu.data.retries import retrying
from bigemu.data.selection import labels
from bigemu.runtime import progress
from bigemu.runtime.passes import Runner
from bigemu.runtime.waves import Pass

_NOISE = ("__firstlineno__", "__slotnames__")  # these change even when the class does not


def digest(*values: Any) -> str:
    return hashlib.sha256(repr(values).encode()).hexdigest()


def of_data(data: Dataset) -> str:
    """Return a digest of the data, from its chunks' stamps (file times or ETags).

    Rows that have no stamp, such as those in memory, are hashed in a pass instead.
    """

    def stamp(span: Span) -> str | None:
        return retrying(lambda: data.parts[span.part].stamp(span.start, span.stop))

    result = digest(data.schema, data.recipe, *((p.location, p.n_rows) for p in data.parts))
    spans = data.spans()
    unstamped = []
    with (
        ThreadPoolExecutor(16) as pool,  # each stamp may be a request to an object store
        progress.step("identify the data", brief=data.has_few_blocks),
    ):
        # Larger batches keep the threads busier, and hold more of the plan in memory.
        while batch := list(islice(spans, 1024)):
            stamps = list(pool.map(stamp, batch))
            unstamped += [span for span, found in zip(batch, stamps, strict=True) if found is None]
            result = digest(result, batch, stamps)
    rest = replace(data, only=tuple(unstamped))
    if rest.n_rows:
        job = Pass("fingerprint", _hash_rows, operator.add, seconds_per_row=1e-7)
        result = digest(result, Runner().reduce(rest, job))
    return result


def of_arguments(arguments: Mapping[str, Any]) -> str:
    """Return a digest of the arguments, which may include the user's functions and objects."""
    try:
        return digest(_describe(arguments))
    except Exception:
        return uuid.uuid4().hex  # what cannot be compared never matches


def _hash_rows(rows: Rows, block: Block) -> int:
    hashed = hashlib.sha256(repr(block).encode())
    for field in fields(rows):
        if isinstance(values := getattr(rows, field.name), np.ndarray):
            hashed.update(field.name.encode())
            hashed.update(np.ascontiguousarray(values).data)
    for column in rows.carried:  # such as text labels that have yet to be listed
        hashed.update(labels.encode(column).tobytes())
    return int(hashed.hexdigest(), 16)


def _describe(value: Any) -> Any:
    """Reduce `value` to plain data whose repr is the same in every process."""
    if value is None or isinstance(value, bool | int | float | str | np.generic):
        return value
    if isinstance(value, list | tuple):
        return [_describe(item) for item in value]
    if isinstance(value, frozenset | set):
        return sorted(repr(_describe(item)) for item in value)
    if isinstance(value, Mapping):
        return [(key, _describe(value[key])) for key in sorted(value, key=str)]
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        content = _describe(array.tolist()) if array.dtype.hasobject else _sha(array.tobytes())
        return array.dtype.str, array.shape, content, list(getattr(value, "columns", ()))
    if isinstance(value, CodeType):
        return value.co_code, value.co_names, _describe(value.co_consts)
    if isinstance(value, FunctionType):
        return _describe(value.__code__), _sha(cloudpickle.dumps(value))  # hashed, never loaded
    if type(value).__reduce__ is object.__reduce__ and getattr(value, "__dict__", None) is not None:
        # A pickle of a class that a script defines differs from one process to the next.
        return [_describe_class(kind) for kind in type(value).__mro__], _describe(vars(value))
    return _sha(cloudpickle.dumps(value))


def _describe_class(kind: type) -> Any:
    attributes = {name: getattr(item, "__code__", item) for name, item in vars(kind).items()}
    plain = CodeType | int | float | str | tuple | list | np.ndarray
    own = {n: item for n, item in attributes.items() if isinstance(item, plain) and n not in _NOISE}
    return kind.__qualname__, _describe(own)


def _sha(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
