"""Parse cells as correctly rounded floats, accepting every unambiguous way to write a number."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bigemu.data.readers.text.records import SPREADSHEET_ERROR, bare, matches

MISSING = (
    r"^(?:|NA|na|<NA>|#?[Nn]/[Aa]|(?i:null|none|missing)"
    r"|[-+]?(?i:nan(?:\(\w*\))?|1\.#(?:IND|QNAN)0*))$"
)

_SIGN = "[-+−]?"
_EXPONENT = rf"(?:[eEdD]{_SIGN}\d+)?"
_GROUP_MARKS = "\u00a0\u202f\u2009'’"
# Fortran drops the E when an exponent needs three digits.
_BARE_EXPONENT = r"^([-+]?\d?\.\d+)([-+][123]\d\d)$"


def _number(point: str, group: str) -> str:
    """Return a regex for numbers with the decimal mark `point` and thousands mark `group`.

    A number whose only mark is one `group` does not match, since that could be a decimal mark too.
    Nor does ``10.500,``, whose last mark is more likely a separator.
    """
    fraction = rf"[{point}]\d*"
    forms = [
        rf"(?:\d+(?:{fraction})?|[{point}]\d+){_EXPONENT}",
        rf"[1-9]\d{{0,2}}(?:[{_GROUP_MARKS}]\d{{3}})+(?:{fraction})?",
        rf"[1-9]\d{{0,2}}[{group}]\d{{3}}(?:(?:[{group}]\d{{3}})+(?:{fraction})?|[{point}]\d+)",
        rf"\d?[{point}]\d+[-+][123]\d\d",
        "(?i:inf|infinity)",
    ]
    return rf"^{_SIGN}(?:{'|'.join(forms)})$"


_NUMBER = {".": _number(".", ","), ",": _number(",", ".")}
ANY_NUMBER = f"{_NUMBER['.']}|{_NUMBER[',']}"
# This matches what was meant as a number, readable or not. A column of such cells counts as
# numeric, so that a bad cell raises an error and the column is not silently left out as text.
MEANT_AS_NUMBER = (
    rf"{ANY_NUMBER}|^[-+−(<>~$€£ ]*\p{{Nd}}[\p{{Nd}}.,． ]*[-)%]?$|^\*+$|^{SPREADSHEET_ERROR}$"
)


def either_way(mark: str) -> str:
    """Return a regex for numbers such as 1,234, where ``mark`` may mean decimals or thousands."""
    return rf"^{_SIGN}[1-9]\d{{0,2}}[{mark}]\d{{3}}$"


def proves(cells: pa.Array, decimal: str) -> np.ndarray:
    """Return a mask of the unquoted cells that are numbers only with this decimal mark."""
    other = "," if decimal == "." else "."
    refuted = matches(cells, f"{_NUMBER[other]}|{either_way(decimal)}")
    return matches(cells, _NUMBER[decimal]) & ~refuted


def to_floats(cells: pa.Array, decimal: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the cells' values, and the indices of those that are neither numbers nor missing."""
    # A failed cast is slow, so the first cells decide whether to try one.
    if decimal == "." and not matches(cells[:256], r"[^-+.\deE\s]|^\s*$").any():
        try:
            values = pc.cast(pc.ascii_trim_whitespace(cells), pa.float64())
            return values.to_numpy(), np.empty(0, int)
        except pa.ArrowInvalid:
            pass
    cells = bare(cells)
    good = matches(cells, _NUMBER[decimal])
    floats = np.full(len(cells), np.nan)
    floats[good] = pc.cast(_respell(cells.filter(pa.array(good)), decimal), pa.float64())
    rest = np.flatnonzero(~good)
    return floats, rest[~matches(cells.take(rest), MISSING)]


def why_not_a_number(cell: str, decimal: str) -> str:
    """Return the cause and the remedy for a cell that was refused."""
    if re.match(either_way(".,"), cell):
        return (
            "could hold a decimal mark or a thousands separator. "
            "Save the file with decimal points and no thousands separators."
        )
    if re.match(ANY_NUMBER, cell):
        mark = "point" if decimal == "." else "comma"
        return f"does not use the decimal {mark} that the file starts with. Use one decimal mark."
    if re.fullmatch(r"\*+", cell):
        return "is a number that overflowed its Fortran format. Widen the format, or write NaN."
    if re.fullmatch(SPREADSHEET_ERROR, cell):
        return "is a spreadsheet error. Mend the formula, or empty the cell."
    return (
        "is not a number. Write a plain number such as -1234.5, or NaN if it is missing; "
        "delete the line if it is not data; or leave this column out."
    )


def _respell(numbers: pa.Array, decimal: str) -> pa.Array:
    """Rewrite valid numbers in the one form that Arrow parses."""
    group = "," if decimal == "." else "."
    swaps = dict.fromkeys(group + _GROUP_MARKS, "") | {decimal: ".", "−": "-", "d": "e", "D": "e"}
    present = bytes(numbers.buffers()[2] or b"")
    for old, new in swaps.items():
        if old != new and old.encode() in present:
            numbers = pc.replace_substring(numbers, old, new)
    if matches(numbers, _BARE_EXPONENT).any():
        numbers = pc.replace_substring_regex(numbers, _BARE_EXPONENT, r"\1e\2")
    return numbers
