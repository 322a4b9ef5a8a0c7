"""Group the outputs for a report: one line each if they are few, or else one for each field."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from bigemu.data.schema import Quantity

# The most lines of outputs in a report. More would show more outputs singly, but make longer
# reports and larger sums in the validation pass.
MOST_LINES = 32


@dataclass(frozen=True)
class Pool:
    """The output columns whose figures are pooled into one line of a report."""

    name: str
    units: str | None
    columns: np.ndarray  # indices of outputs; a cell that never has a value is in no pool
    # Those of `columns` that varied in training, or all if none did. An interval around a constant
    # says nothing of whether the intervals have the right coverage.
    varying: np.ndarray
    scale: np.ndarray  # for each of `columns`, the training std of its output or whole field

    @property
    def label(self) -> str:
        units = f" [{self.units}]" if self.units else ""
        return self.name + units + (f" ({len(self.columns):,} pooled)" if self.pooled else "")

    @property
    def pooled(self) -> bool:
        return len(self.columns) > 1

    def rms(self, values: np.ndarray) -> float:
        return float(np.sqrt(np.square(values[self.columns]).mean()))

    def relative(self, squares: np.ndarray) -> np.ndarray:
        """Divide squares (..., k) by the training variance, and average over this pool's columns.

        The result is NaN if the pool did not vary in training.
        """
        if not (known := self.scale > 0).any():
            return np.full(squares.shape[:-1], np.nan)
        return (squares[..., self.columns[known]] / np.square(self.scale[known])).mean(axis=-1)

    def mean(self, values: np.ndarray) -> np.ndarray:
        return values[..., self.varying].mean(axis=-1)


def make_pools(
    quantities: Sequence[Quantity], live: np.ndarray, std: np.ndarray
) -> tuple[Pool, ...]:
    """Return a pool for each column, for each named output, or for all: the finest that fits.

    `live` marks the columns that ever have a value, and `std` is each column's std in training.
    """

    def pool(name: str, units: str | None, columns: np.ndarray, scale: np.ndarray) -> Pool:
        varying = columns[std[columns] > 0]
        return Pool(name, units, columns, varying if len(varying) else columns, scale)

    pools = []
    for q, stop in zip(quantities, accumulate(q.size for q in quantities), strict=True):
        start = stop - q.size
        columns = start + np.flatnonzero(live[start:stop])
        if len(live) <= MOST_LINES:
            pools += [
                pool(q.cell_name(c - start), q.units, np.array([c]), std[[c]])
                for c in columns.tolist()
            ]
        elif len(columns):
            scale = np.full(len(columns), np.sqrt(np.square(std[columns]).mean()))
            pools.append(pool(q.name, q.units, columns, scale))
    if len(pools) <= MOST_LINES:
        return tuple(pools)
    scales = np.concatenate([p.scale for p in pools])
    return (pool("all outputs", None, np.flatnonzero(live), scales),)
