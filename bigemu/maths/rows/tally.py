"""Counts of the rows that were used, skipped or dropped, and the moments of those used."""

from dataclasses import dataclass, fields

import numpy as np

from bigemu.maths.rows.moments import Moments


@dataclass(frozen=True)
class Tally:
    """The counts and moments of some rows that were read. Tallies of disjoint rows can be added."""

    inputs: Moments  # of the rows that were used, in the user's units
    outputs: Moments
    written: int  # rows read, less the unwritten
    unwritten: int  # rows that the source has room for, but that were never written
    doubtful: int  # rows of fill values that were taken for data, perhaps wrongly
    weightless: int  # rows of weight zero
    missing: np.ndarray  # (p + k + 1,) NaN or infinite values in each input, output and the weights
    costs: np.ndarray  # (k,) rows that lack this output, but have all inputs and another output

    @property
    def used(self) -> int:
        return self.inputs.count

    @property
    def dropped(self) -> int:
        """The number of rows that were dropped for missing values."""
        return self.written - self.weightless - self.used

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))
