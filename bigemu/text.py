"""Format numbers and tables as plain text, for the commands and for reprs."""

import math
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from typing import Any


def printable(text: str) -> str:
    """Return `text` with control characters escaped, so that a name cannot act on a terminal."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def figure(value: float | None, digits: int = 3) -> str:
    """Format a number to `digits` significant digits. A large one below 10⁷ is written in full."""
    if value is None or math.isnan(value):
        return "-"
    return f"{value:,.0f}" if 10**digits <= abs(value) + 0.5 < 1e7 else f"{value:.{digits}g}"


def percent(share: float | None) -> str:
    return "-" if share is None or math.isnan(share) else f"{share:.1%}"


def count(number: int, noun: str, plural: str = "") -> str:
    return f"{number:,} {noun if number == 1 else (plural or noun + 's')}"


def listed(items: Sequence[Any], most: int, show: Callable[[Any], str] = str) -> str:
    """Join the first `most` items with commas, and add a count of the others."""
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(show, items[:most])) + more


def size(n_bytes: float) -> str:
    # From 999.5, three digits would round to 1000, so the next unit takes over there.
    power = min(5, int(math.log10(max(1, n_bytes) / 0.9995) // 3))
    return f"{n_bytes / 1000**power:.3g} {('B', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"


def duration(seconds: float) -> str:
    for limit, unit, name in ((100, 1, "s"), (6000, 60, "min"), (48 * 3600, 3600, "h")):
        if seconds < limit:
            return f"{figure(seconds / unit, 2) if seconds >= 0.1 else '<0.1'} {name}"
    return f"{figure(seconds / 86400, 2)} days"


def table(
    header: Sequence[str], rows: Iterable[Sequence[Any]], left: Sequence[int] = (0,)
) -> list[str]:
    """Return a table as aligned lines. The columns in `left` align left, and the others right."""
    cells = [[printable(_cell(value)) for value in row] for row in (header, *rows)]
    widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]

    def padded(column: int, text: str) -> str:
        padding = " " * (widths[column] - _width(text))
        return text + padding if column in left else padding + text

    return ["  ".join(padded(*cell) for cell in enumerate(row)).rstrip() for row in cells]


def _cell(value: Any) -> str:
    if value is None or isinstance(value, float):
        return figure(value)
    return f"{value:,}" if type(value) is int else str(value)


def _width(text: str) -> int:
    """Return the number of terminal columns that `text` fills."""
    wide = sum(unicodedata.east_asian_width(c) in "WF" for c in text)
    return len(text) + wide - sum(map(bool, map(unicodedata.combining, text)))
