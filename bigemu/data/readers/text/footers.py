"""Refuse an unlabelled row near the end of a table that is the sum or mean of those above."""

import re
from collections.abc import Callable, Iterator

import numpy as np

from bigemu.data.readers.text.layout import TableLayout
from bigemu.data.readers.text.numbers import to_floats
from bigemu.data.readers.text.pieces import Mark
from bigemu.data.readers.text.records import Records, plain
from bigemu.data.readers.text.scan import Scan
from bigemu.data.readers.text.source import Source, shown

# Shorter tables are not checked, since a real row would too often be the others' sum or mean by
# chance.
_FEWEST_ROWS = 5
# This many final rows are checked, since a row of means may have rows of spreads or counts beneath
# it.
_FOOTER_ROWS = 3
# This many final rows are used to screen for a footer. More would judge better whether to read the
# whole file again, but each must be parsed.
_TAIL_ROWS = 1000
# A row counts as the mean only if a real row would match so closely with less than this
# probability. A lower value would need more digits to agree.
_CHANCE = 1e-4


def refuse_footer(
    source: Source, layout: TableLayout, scan: Scan, rows_before: Callable[[int], Iterator[Records]]
) -> None:
    """Raise an error if one of the last rows is the total or the mean of the rows above it.

    The whole file is read again only for a row that is far larger than those just above it, or
    close to their mean.
    """
    columns = np.flatnonzero(scan.numeric)
    n_rows = Mark(*scan.marks[-1]).row
    if n_rows < _FEWEST_ROWS or len(columns) < 2:
        return

    def floats(rows: Records) -> np.ndarray:
        values = to_floats(rows.cells(columns), layout.decimal)[0].reshape(len(rows), len(columns))
        return np.where(np.isfinite(values), values, np.nan)

    records = scan.last_rows[-_TAIL_ROWS:]
    tail = floats(records)
    for back in range(1, min(_FOOTER_ROWS, len(tail), n_rows - _FEWEST_ROWS + 1) + 1):
        row = tail[-back]
        above = np.ma.masked_invalid(tail[:-back])
        index = len(tail) - back
        with np.errstate(all="ignore"):
            towers = np.abs(row) / 2 > np.abs(above.filled(0)).max(axis=0, initial=0)
            # The last rows are typical of the whole file only in a column that is not sorted.
            central = np.ma.filled(
                np.abs(row - above.mean(axis=0)) < 0.15 * above.std(axis=0), False
            )
            if towers.sum() < 2 and central.sum() < max(1, np.isfinite(row).sum() / 2):
                continue
            whole = (
                [tail[:-back]] if len(tail) == n_rows else map(floats, rows_before(n_rows - back))
            )
            sums, counts = np.sum([(np.nansum(v, 0), np.isfinite(v).sum(0)) for v in whole], axis=0)
            steps = [
                _last_place(cell) for cell in records[index : index + 1].cells(columns).to_pylist()
            ]
            if _is_total(row, sums):
                what = "total"
            elif _is_mean(row, sums / counts, np.array(steps), above):
                what = "average"
            else:
                continue
        raise source.error(
            f"{shown(records.written(index))} is the {what} of the rows above it, not a run. "
            "Delete it or, if it is a run, move it to the top.",
            int(records.line[index]),
        )


def _is_total(row: np.ndarray, sums: np.ndarray) -> bool:
    # A looser match would find totals that were rounded more, and refuse more real rows.
    agree = np.isclose(row, sums, rtol=1e-5, atol=0) & (row != 0)
    return bool(agree.sum() >= max(2, np.count_nonzero(np.nan_to_num(row)) / 2))


def _is_mean(
    row: np.ndarray, means: np.ndarray, steps: np.ndarray, above: np.ma.MaskedArray
) -> bool:
    """Return whether a row equals the column means too closely for that to be chance.

    Every column must agree to the digits that are written, except the first, which may number the
    runs. `steps` is the value of one unit in each cell's last digit.
    """
    steps = np.maximum(steps, 1e-12 * np.abs(row))
    agrees = np.abs(row - means) <= 0.51 * steps
    if (np.isfinite(row) & ~agrees)[1:].any():
        return False
    # The centre of a symmetric design is a real run, though it is the mean of the inputs and of any
    # linear output. So a column whose mean is its midrange is no evidence.
    low = above.min(axis=0)
    high = above.max(axis=0)
    telling = agrees & np.ma.filled(np.abs(means - (low + high) / 2) > steps, False)
    chances = np.ma.filled(steps / (2.5 * above.std(axis=0)), 1)[telling]
    return bool(telling.sum() >= 2 and np.minimum(chances, 1).prod() < _CHANCE)


def _last_place(cell: str) -> float:
    """Return the value of one unit in a number's last written digit."""
    found = re.fullmatch(r".*?(?:[.,](\d*))?(?:[eEdD]([-+]?\d{1,3}))?", plain(cell), re.DOTALL)
    assert found is not None
    return 10.0 ** min(int(found[2] or 0) - len(found[1] or ""), 300)
