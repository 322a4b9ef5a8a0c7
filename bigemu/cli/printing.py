"""The result of a command, and the functions that make it safe to print."""

import json
import math
import shlex
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from bigemu.text import printable


class Outcome(NamedTuple):
    """What a command returns: its facts for --json, its lines of text, and its exit status."""

    facts: Mapping[str, Any]  # may hold NumPy values and NaN; "error" also goes to stderr
    lines: Sequence[str] = ()  # printed when --json is not given, one line each
    status: int = 0


def clean(text: str) -> str:
    """Return `text` as one line, free of credentials and of terminal control characters."""
    return printable(_redacted(text))


def as_json(facts: Any) -> str:
    return json.dumps(_plain(facts), allow_nan=False)


def pairs(items: Mapping[str, Any]) -> list[str]:
    """Return aligned lines of labels and values. A value that is None or empty is left out."""
    width = max(map(len, items), default=0)
    return [f"{key:<{width}}  {value}" for key, value in items.items() if value not in (None, "")]


def command(*words: Any) -> str:
    """Return a ``bigemu`` command line, quoted so that it can be pasted into a shell."""
    return shlex.join(["bigemu", *map(str, words)])


def _redacted(text: str) -> str:
    from bigemu.data.locations import redact

    return redact(text)


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, int):
        return value
    if isinstance(value, Sequence) and not isinstance(value, str):
        return [_plain(item) for item in value]
    return _redacted(str(value))
