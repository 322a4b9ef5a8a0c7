"""Tecplot's text format, rewritten as a plain table with one more column, for the zone."""

import csv
import math
import re
from array import array
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby, pairwise
from typing import IO, NamedTuple

from bigemu.data.readers.text.source import Source, shown, tidy

ZONE = "zone"
_START = re.compile(
    r"""(?:^|^\s*title\s*=.*[\s,])\s*(?:variables\s*=\s*["'a-z]|zone[\s,]+(?:\w+\s*=|$))""",
    re.IGNORECASE | re.MULTILINE,
)
_RECORD = re.compile(
    r"\s*(zone|variables|title|text|geometry|filetype|customlabels|\w*auxdata)\b", re.IGNORECASE
)
_NUMBERS = re.compile(r"\s*(?:[-+.\d]|nan\b|inf(?:inity)?\b)", re.IGNORECASE)
_SETTING = re.compile(r"""(\w+)\s*=\s*("[^"]*"|'[^']*'|\([^)]*\)|[^\s,]+)""")
# A record may also start within a line, outside quotes.
_INNER_RECORD = re.compile(
    r""""[^"]*"|'[^']*'|(?<=[\s,])(variables\s*=|zone[\s,]+\w+\s*=)""", re.IGNORECASE
)
# Repeat counts such as 3*0.5 may stand for this many values, beyond an allowance for each byte of
# the file. More would admit larger constant fields, and let a tiny file take longer to read.
MOST_REPEATS, REPEATS_PER_BYTE = 2**20, 20
_MOST_UNNAMED = 10_000  # variables, in a file that does not name them
_CORNERS = {"LINESEG": 2, "QUADRILATERAL": 4, "TETRAHEDRON": 4, "BRICK": 8}
_NOT_READ = ("VARSHARELIST", "PASSIVEVARLIST", "D")


class _Line(NamedTuple):
    """One line of the file, with its line number."""

    number: int
    text: str


def is_tecplot(head: str) -> bool:
    """Return whether a Tecplot VARIABLES or ZONE record comes before the first line of numbers.

    An equals sign is what tells such a record from column names that start with the same word.
    """
    lines = head.split("\n")
    end = next((i for i, line in enumerate(lines) if _NUMBERS.match(line)), len(lines))
    return bool(_START.search("\n".join(lines[:end])))


def render(source: Source, out: IO[str]) -> None:
    _check_repeats(source)
    writer = csv.writer(out, "excel-tab", lineterminator="\n")
    names = list[str]()
    zone: dict[str, str] = {}
    written: list[str] | None = None
    count = 0
    is_drawing = False
    awaited = None  # a zone that states a size, and whose values have not yet come
    for are_numbers, lines in groupby(_lines(source), lambda line: bool(_NUMBERS.match(line.text))):
        if not are_numbers:
            for kind, text in _records(lines):
                if kind == "variables":
                    names = _names(text)
                elif kind == "zone":
                    _refuse_empty(source, awaited)
                    zone = {key.upper(): v.strip("\"' ") for key, v in _SETTING.findall(text)}
                    awaited = zone if _size(zone)[1] else None
                if kind in ("zone", "variables", "text", "geometry"):
                    is_drawing = kind in ("text", "geometry")
        elif not is_drawing:
            count += 1
            awaited = None
            for row in _rows(source, lines, zone, len(names)):
                names = names or [f"V{i + 1}" for i in range(len(row))]
                if written is None:
                    writer.writerow([*(written := names), ZONE])
                if names != written:
                    raise source.error("its zones have different VARIABLES. Split the file.")
                writer.writerow([*row, zone.get("T") or f"zone {count}"])
    _refuse_empty(source, awaited)


def _refuse_empty(source: Source, zone: dict[str, str] | None) -> None:
    if zone is not None:
        raise source.error(
            f"a Tecplot zone states {_size(zone)[1]:,} points, and has no values of its own. "
            "Finish the file, or delete that ZONE."
        )


def _check_repeats(source: Source) -> None:
    size = 0
    repeats = 0.0
    for line in _lines(source):
        size += len(line.text)
        if "*" in line.text and _NUMBERS.match(line.text):
            repeats += sum(map(float, re.findall(r"(\d+)\*", line.text)))
    if repeats > (limit := MOST_REPEATS + REPEATS_PER_BYTE * size):
        raise source.error(
            f"the repeat counts in a Tecplot file of this size may stand for {limit:,} values, and "
            f"these stand for {repeats:,.0f}. Correct them, or write the values out."
        )


def _size(zone: dict[str, str]) -> tuple[bool, int | None]:
    """Return whether a zone has finite elements, and the number of points that it states."""
    older = zone.get("I") if "FE" in zone.get("F", "").upper() else None
    nodes = zone.get("NODES", zone.get("N", older))
    sides = [nodes] if nodes else [zone[axis] for axis in "IJK" if axis in zone]
    is_stated = sides and all(map(str.isdecimal, sides))
    return bool(nodes), math.prod(map(int, sides)) if is_stated else None


def _lines(source: Source) -> Iterator[_Line]:
    with source.open() as file:
        texts = (part for raw in file for part in tidy(source.decode(raw, final=True)).splitlines())
        for number, text in enumerate(texts, 1):
            if text.strip() and not text.lstrip().startswith("#"):
                yield _Line(number, text)


def _records(lines: Iterable[_Line]) -> list[tuple[str, str]]:
    """Return each keyword with its text, which may span several lines."""
    found = [("", "")]
    for line in lines:
        starts = [0, *(inner.start() for inner in _INNER_RECORD.finditer(line.text) if inner[1])]
        for text in (line.text[a:b] for a, b in pairwise([*starts, len(line.text)])):
            if keyword := _RECORD.match(text):
                found.append((keyword[1].lower(), text[keyword.end() :]))
            else:
                found[-1] = found[-1][0], f"{found[-1][1]} {text}"
    return found


def _names(text: str) -> list[str]:
    words = re.findall(r""""([^"]*)"|'([^']*)'|([^\s,"']+)""", text.lstrip(" \t="))
    return ["".join(word).strip() for word in words]


def _rows(
    source: Source, lines: Iterator[_Line], zone: dict[str, str], width: int
) -> Iterator[Sequence[float]]:
    first = next(lines)
    width = width or min(len(_values(source, first)), _MOST_UNNAMED)
    packing = zone.get("DATAPACKING", zone.get("F", "")).upper()
    if "CELLCENTERED" in zone.get("VARLOCATION", "").upper() or zone.keys() & _NOT_READ:
        raise source.error(
            "this Tecplot zone has cell-centred, shared or passive variables, which are not read. "
            "Write every variable at the nodes.",
            first.number,
        )
    nodes, size = _size(zone)
    is_block = "BLOCK" in packing
    may_wrap = "POINT" in packing and size is not None
    values = array("d")
    done = 0
    wrapped = False
    corners = 0
    line = first
    for line in (item for part in ([first], lines) for item in part):
        if nodes and size is not None and done * width + len(values) >= size * width:
            corners += len(line.text.replace(",", " ").split())  # the elements' connectivity
            continue
        values.extend(found := _values(source, line))
        if is_block:
            continue
        wrapped |= len(found) != width
        if wrapped and not may_wrap:
            raise source.error(
                f"there are {width} Tecplot VARIABLES, but {shown(line.text.strip())} has "
                f"{len(found)} values. If a record spans lines, or the packing is BLOCK, state "
                "DATAPACKING and I in its ZONE.",
                line.number,
            )
        while len(values) >= width:
            yield values[:width]
            del values[:width]
            done += 1
    if nodes and corners < _least_corners(zone):
        raise source.error(
            f"this Tecplot zone states {size} points and then their elements, but ends before the "
            "elements do. Correct N and E in its ZONE, or finish the file.",
            line.number,
        )
    if is_block or nodes or size is not None:
        if size is None or done * width + len(values) != size * width:
            raise source.error(
                f"this Tecplot zone, in {packing or 'POINT'} packing, states "
                f"{size or 'no count of'} points of {width} variables, and has "
                f"{done * width + len(values):,} values. Correct I, J and K in its ZONE, or finish "
                "the file.",
                line.number,
            )
        yield from (values[i::size] for i in range(size if is_block else 0))


def _least_corners(zone: dict[str, str]) -> int:
    """Return how many node numbers, at least, must follow a finite-element zone's values."""
    elements = zone.get("ELEMENTS", zone.get("E", ""))
    shape = zone.get("ZONETYPE", zone.get("ET", "")).upper().removeprefix("FE")
    is_listed = elements.isdecimal() and "CONNECTIVITYSHAREZONE" not in zone
    return int(elements) * _CORNERS.get(shape, 3) if is_listed else 0


def _values(source: Source, line: _Line) -> list[float]:
    found: list[float] = []
    for word in re.sub("[dD]", "e", line.text.partition("#")[0]).replace(",", " ").split():
        times, _, value = word.rpartition("*")
        try:
            number = float(re.sub(r"(?<=\d)(?=[-+]\d{3}$)", "e", value))
            if times and not times.isdecimal():
                raise ValueError
            found += [number] * int(times or 1)
        except ValueError:
            raise source.error(
                f"{shown(word)} is not a number. Write one, or NaN if it is missing.", line.number
            ) from None
    return found
