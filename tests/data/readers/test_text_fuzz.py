"""A table that is dressed up at random is read rightly or refused, and never misread."""

import numpy as np
import pytest

from bigemu.data.locations import Location
from bigemu.data.readers.text.table import open_text
from bigemu.errors import InputError

NAMES = ["x", "mach", "T", "p_in", "drag", "m", "s", "K", "time", "flow rate", "E", "d", "y2"]
TITLES = [
    "Sweep of March",
    "Run 12 of 40",
    "made by solver 3.1",
    "a, b and c",
    "2024-03-01",
    "Table 1",
]
LABELS = ["cold", "run 7", "a,b", "x;y", "case_3", "v1.2", "3a", "A 1 2"]


def dressed(rng):
    """A file's text, the names of its columns of numbers or None, and those numbers."""

    def sometimes(chance=0.25):
        return rng.random() < chance

    n, width = rng.choice([1, 2, 3, 5, 12]), rng.integers(1, 5)
    separator = rng.choice([",", ";", "\t", " ", "   ", ", ", "|"])
    values = rng.normal(size=(n, width)) * 10.0 ** rng.integers(-2, 5, width)
    forms = rng.choice(["{:.3f}", "{:.0f}", "{:.4e}", "{:.1f}", "{:+.2f}"], width)
    cells = [[form.format(v) for form, v in zip(forms, row, strict=True)] for row in values]
    values = np.array(cells, float)
    if separator in ";\t" and sometimes():
        cells = [[cell.replace(".", ",") for cell in row] for row in cells]
    if n > 2 and width > 1 and sometimes():
        row, column = rng.integers(n), rng.integers(width)
        blank = [""] if separator.strip(" ") else []
        values[row, column], cells[row][column] = np.nan, rng.choice(["NaN", "NA", *blank])
    names = rng.choice(NAMES, width, replace=False).tolist() if sometimes(0.8) else None
    top = [] if names is None else [list(names)]
    if names and sometimes():
        top.append(rng.choice(["(m)", "[kg/s]", "(-)"], width).tolist())
    if sometimes():
        place = rng.choice([0, width])
        for row, label in zip(top + cells, ["label", "(-)"][: len(top)] + [None] * n, strict=True):
            row.insert(place, label or rng.choice(LABELS))
    quote_all = sometimes(0.1) and names

    def line(row):
        gaps = set(separator.strip() or separator) | ({" "} if separator == "\t" else set())
        written = (f'"{cell}"' if quote_all or gaps & set(cell) else cell for cell in row)
        return separator.join(written) + ending

    ending = separator.strip() if sometimes(0.1) else ""
    lines = [line(row) for row in top + cells]
    if sometimes():
        lines.insert(rng.integers(len(lines) + 1), rng.choice(["", "# ---", "# 3 runs failed."]))
    if names and sometimes():
        lines = [rng.choice(TITLES), *[""] * rng.integers(2), *lines]
    return rng.choice(["\n", "\r\n"]).join([*lines, ""]), names, values


def outcome(seed, path):
    text, names, values = dressed(np.random.default_rng(seed))
    path.write_text(text, newline="")
    try:
        table = open_text(Location.parse(path))
        columns = np.flatnonzero(table.numeric).tolist()
        found = table.read(columns, 0, table.n_rows)
    except InputError:
        return "refused"
    named = names is None or [table.names[i] for i in columns] == names
    if named and np.array_equal(found, values, equal_nan=True):
        return "read"
    if any(doubt in note for note in table.notes for doubt in ("as units", "as separators")):
        return "refused"  # or as good as: the user is told of the other reading
    return f"{seed}: {text[:150]!r} gave {table.names} {found[:2].tolist()}"


@pytest.mark.parametrize("count", [250, pytest.param(5000, marks=pytest.mark.slow)])
def test_no_file_is_misread(count, tmp_path):
    found = [outcome(seed, tmp_path / "table.txt") for seed in range(count)]
    assert [one for one in found if one not in ("read", "refused")] == []
    assert found.count("read") > 0.85 * count
