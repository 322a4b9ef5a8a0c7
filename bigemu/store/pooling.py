"""Group the outputs for a report: one line each if they are few, or else one for each field."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np

from bigemu.data.schema import Quantity, Schema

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
    std: np.ndarray  # for each of `columns`, its own training std
    is_field: bool = False  # whether the data names dimensions along which these are one quantity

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

    def by_column(self, squares: np.ndarray) -> np.ndarray:
        """Return each column's RMSE over its own std, or NaN if it did not vary in training."""
        return np.sqrt(squares[self.columns]) / np.where(self.std > 0, self.std, np.nan)

    def median_and_worst(self, squares: np.ndarray) -> tuple[float, float, int]:
        """Return the median and the greatest of `by_column`, and the column with the greatest."""
        errors = self.by_column(squares)
        if np.isnan(errors).all():
            return np.nan, np.nan, int(self.columns[0])
        worst = int(np.nanargmax(errors))
        return float(np.nanmedian(errors)), float(errors[worst]), int(self.columns[worst])

    def mean(self, values: np.ndarray) -> np.ndarray:
        return values[..., self.varying].mean(axis=-1)


def make_pools(
    quantities: Sequence[Quantity], live: np.ndarray, std: np.ndarray
) -> tuple[Pool, ...]:
    """Return a pool for each column, for each named output, or for all: the finest that fits.

    `live` marks the columns that ever have a value, and `std` is each column's std in training.
    Cells share one scale only if the data names the dimensions that they lie along. The columns of
    a plain array may be unlike quantities, so each keeps its own.
    """

    def pool(
        name: str, units: str | None, columns: np.ndarray, scale: np.ndarray, is_field: bool = False
    ) -> Pool:
        varying = columns[std[columns] > 0]
        return Pool(
            name,
            units,
            columns,
            varying if len(varying) else columns,
            scale,
            std=std[columns],
            is_field=is_field,
        )

    pools = []
    for q, stop in zip(quantities, accumulate(q.size for q in quantities), strict=True):
        start = stop - q.size
        columns = start + np.flatnonzero(live[start:stop])
        if len(live) <= MOST_LINES:
            pools += [
                pool(q.cell_name(c - start), q.units, np.array([c]), std[[c]])
                for c in columns.tolist()
            ]
        elif len(columns) and not q.dims:
            pools.append(pool(q.name, q.units, columns, std[columns]))
        elif len(columns):
            scale = np.full(len(columns), np.sqrt(np.square(std[columns]).mean()))
            pools.append(pool(q.name, q.units, columns, scale, is_field=True))
    if len(pools) <= MOST_LINES:
        return tuple(pools)
    scales = np.concatenate([p.scale for p in pools])
    return (pool("all outputs", None, np.flatnonzero(live), scales),)


def pooled_error(pools: Sequence[Pool], squares: np.ndarray) -> np.ndarray:
    """Return the root mean square of the normalised errors, from squared errors (..., k).

    Every column that varied in training counts once. The result is zero if none did.
    """
    known = [pool for pool in pools if pool.scale.any()]
    counts = [np.count_nonzero(pool.scale) for pool in known]
    total = sum(n * pool.relative(squares) for n, pool in zip(counts, known, strict=True))
    return np.sqrt(total / max(sum(counts), 1) + np.zeros(squares.shape[:-1]))


def headline(
    schema: Schema, pools: Sequence[Pool], rmse: np.ndarray, coverage: np.ndarray
) -> dict[str, Any]:
    """Return the pooled figures as JSON data, and among several outputs the typical and the worst.

    A field counts as one output.
    """
    squares = np.square(rmse)
    errors: list[tuple[float, str | int]] = []
    for pool in pools:
        if pool.is_field:
            errors.append((float(np.sqrt(pool.relative(squares))), pool.name))
        else:
            errors += zip(pool.by_column(squares).tolist(), pool.columns.tolist(), strict=True)
    errors = [pair for pair in errors if np.isfinite(pair[0])]
    varied = [pool for pool in pools if pool.std.any()] or pools
    figures = {
        "normalised_error": pooled_error(pools, squares),
        "coverage_95": coverage[np.concatenate([pool.varying for pool in varied])].mean(),
    }
    facts: dict[str, Any] = {k: float(v) if np.isfinite(v) else None for k, v in figures.items()}
    if len(errors) > 1:
        worst, which = max(errors, key=lambda pair: pair[0])
        facts["typical_error"] = float(np.median([error for error, _ in errors]))
        facts["worst_error"] = worst
        facts["worst_output"] = which if isinstance(which, str) else schema.output_names[which]
    return facts
