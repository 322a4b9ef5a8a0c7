"""Tecplot's text format, rewritten as a plain table with one more column, for the zone."""

import csv
import math
import re
from array import array
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from typing import IO, NamedTuple

from bigemu.data.readers.text.source import Source, shown, tidy

ZONE = "zone"
_START = re.compile(
    r"""^\s*(?:variables\s*=\s*["'a-z]|zone[\s,]+(?:\w+\s*=|$))""", re.IGNORECASE | re.MULTILINE
)
_RECORD = re.compile(
    r"\s*(zone|variables|title|text|geometry|filetype|customlabels|\w*auxdata)\b", re.IGNORECASE
)
_NUMBERS = re.compile(r"\s*(?:[-+.\d]|nan\b|inf(?:inity)?\b)", re.IGNORECASE)
_SETTING = re.compile(r"""(\w+)\s*=\s*("[^"]*"|'[^']*'|\([^)]*\)|[^\s,]+)""")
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
    writer = csv.writer(out, "excel-tab", lineterminator="\n")
    names = list[str]()
    zone: dict[str, str] = {}
    written: list[str] | None = None
    count = 0
    is_drawing = False
    for are_numbers, lines in groupby(_lines(source), lambda line: bool(_NUMBERS.match(line.text))):
        if not are_numbers:
            for kind, text in _records(lines):
                if kind == "variables":
                    names = _names(text)
                elif kind == "zone":
                    zone = {key.upper(): v.strip("\"' ") for key, v in _SETTING.findall(text)}
                if kind in ("zone", "variables", "text", "geometry"):
                    is_drawing = kind in ("text", "geometry")
        elif not is_drawing:
            count += 1
            for row in _rows(source, lines, zone, len(names)):
                names = names or [f"V{i + 1}" for i in range(len(row))]
                if written is None:
                    writer.writerow([*(written := names), ZONE])
                if names != written:
                    raise source.error("its zones have different VARIABLES. Split the file.")
                writer.writerow([*row, zone.get("T") or f"zone {count}"])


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
        if keyword := _RECORD.match(line.text):
            found.append((keyword[1].lower(), line.text[keyword.end() :]))
        else:
            found[-1] = found[-1][0], f"{found[-1][1]} {line.text}"
    return found


def _names(text: str) -> list[str]:
    words = re.findall(r""""([^"]*)"|'([^']*)'|([^\s,"']+)""", text.lstrip(" \t="))
    return ["".join(word).strip() for word in words]


def _rows(
    source: Source, lines: Iterator[_Line], zone: dict[str, str], width: int
) -> Iterator[Sequence[float]]:
    first = next(lines)
    width = width or len(_values(source, first))
    packing = zone.get("DATAPACKING", zone.get("F", "")).upper()
    if "CELLCENTERED" in zone.get("VARLOCATION", "").upper() or zone.keys() & _NOT_READ:
        raise source.error(
            "this Tecplot zone has cell-centred, shared or passive variables, which are not read. "
            "Write every variable at the nodes.",
            first.number,
        )
    nodes = zone.get("NODES", zone.get("N", zone.get("I") if "FE" in packing else None))
    sides = [nodes] if nodes else [zone[axis] for axis in "IJK" if axis in zone]
    size = math.prod(map(int, sides)) if sides and all(map(str.isdigit, sides)) else None
    is_block = "BLOCK" in packing
    may_wrap = "POINT" in packing and size is not None
    values = array("d")
    done = 0
    wrapped = False
    line = first
    for line in (item for part in ([first], lines) for item in part):
        if nodes and size is not None and done * width + len(values) >= size * width:
            break  # what follows is the elements' connectivity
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
    if is_block or wrapped or nodes:
        if size is None or done * width + len(values) != size * width:
            raise source.error(
                f"this Tecplot zone, in {packing or 'POINT'} packing, states "
                f"{size or 'no count of'} points of {width} variables, and has "
                f"{done * width + len(values):,} values. Correct I, J and K in its ZONE, or finish "
                "the file.",
                line.number,
            )
        yield from (values[i::size] for i in range(size if is_block else 0))


def _values(source: Source, line: _Line) -> list[float]:
    found: list[float] = []
    for word in re.sub("[dD]", "e", line.text.partition("#")[0]).replace(",", " ").split():
        times, _, value = word.rpartition("*")
        try:
            number = float(re.sub(r"(?<=\d)(?=[-+]\d{3}$)", "e", value))
            found += [number] * min(int(times or 1), 10**8)
        except ValueError:
            raise source.error(
                f"{shown(word)} is not a number. Write one, or NaN if it is missing.", line.number
            ) from None
    return found
