"""What a command hands back, and how it is made safe to print."""

import json
import math
import shlex
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from bigemu.text import printable


class Outcome(NamedTuple):
    facts: Mapping[str, Any]  # for --json, with NumPy values and NaN; "error" also goes to stderr
    lines: Sequence[str] = ()  # printed without it, one line each
    status: int = 0


def clean(text: str) -> str:
    """One line, free of credentials and of anything that a terminal would act on."""
    return printable(_redacted(text))


def as_json(facts: Any) -> str:
    return json.dumps(_plain(facts), allow_nan=False)


def pairs(items: Mapping[str, Any]) -> list[str]:
    """Labels with their values, aligned. A value that is None or empty is left out."""
    width = max(map(len, items), default=0)
    return [f"{key:<{width}}  {value}" for key, value in items.items() if value not in (None, "")]


def command(*words: Any) -> str:
    """A command line that can be pasted into a shell."""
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
