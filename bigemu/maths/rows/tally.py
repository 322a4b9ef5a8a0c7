"""What became of the rows that were read, and the moments of those that were used."""

from dataclasses import dataclass, fields

import numpy as np

from bigemu.maths.rows.moments import Moments


@dataclass(frozen=True)
class Tally:
    inputs: Moments  # in the user's units
    outputs: Moments
    written: int  # rows read, less the unwritten
    unwritten: int
    doubtful: int  # fill values that were taken for data
    weightless: int  # rows of weight zero
    missing: np.ndarray  # (p + k + 1,) NaN or infinite values in each input, output and the weights
    costs: np.ndarray  # (k,) rows that lack this output and have another

    @property
    def used(self) -> int:
        return self.inputs.count

    @property
    def dropped(self) -> int:
        return self.written - self.weightless - self.used

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))
