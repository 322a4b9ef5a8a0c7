"""What a validation finds for one output."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np


@dataclass(frozen=True)
class Figures:
    """The error and interval statistics of one output, or pooled over the cells of a field."""

    name: str
    units: str | None
    n_columns: int
    rmse: float
    normalised_error: float
    r2: float
    max_error: float
    nlpd: float
    coverage: dict[float, float]
    width: dict[float, float]
    # The regions of the inputs with the largest errors, the worst first. Each has the keys n_rows,
    # normalised_error, share_of_error, ranges, and where (the ranges in words).
    worst_regions: tuple[dict[str, Any], ...]
    is_field: bool  # whether the columns are the cells of one quantity, and so share a scale
    # The median and the greatest of the columns' RMSEs, each over its own standard deviation.
    median_column_error: float
    worst_column_error: float
    worst_column: str
    crps: float
    # The 95% coverage, if a value at an atom counts only by its share of the atom that is inside.
    coverage_allowing_for_ties: float
    noise_share: float  # of the squared error, by the model's estimate


class PlottedRows(NamedTuple):
    """A bounded, uniform sample of the rows, the same however they were chunked."""

    X: np.ndarray  # (n, p)
    y: np.ndarray  # (n, m), as are mean and std
    mean: np.ndarray
    std: np.ndarray
    columns: np.ndarray  # (m,) which outputs these are: all, or some cells of each field
    n_rows: int  # the number of rows that the sample was drawn from
