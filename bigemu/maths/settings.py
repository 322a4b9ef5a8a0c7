"""An emulator's arguments after checking: None wherever the fit is to choose."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from bigemu.maths.columns.input_maps import InputTransform
from bigemu.maths.columns.output_maps import OutputTransform
from bigemu.maths.kernels import Kernel
from bigemu.maths.trends import TrendFunctions


class TrendForm(NamedTuple):
    degree: int  # of the polynomial; −1 for none
    functions: TrendFunctions | None = None
    learned: bool | None = False  # None for "auto"


class ColumnTransforms(NamedTuple):
    inputs: InputTransform
    outputs: OutputTransform


@dataclass(frozen=True)
class Settings:
    """One field for each argument, as `bigemu.parameters` lists them."""

    n_centers: int | Literal["all"] | None
    centers: np.ndarray | None  # in the model's coordinates
    kernels: tuple[Kernel, ...]  # the candidates
    length_scale: np.ndarray | None
    trend: TrendForm
    nugget: float | None
    signal_variance: np.ndarray | None
    prior: str
    variance: str
    refine: bool | None
    budget: int  # bytes
    n_components: int | float | str | None
    transforms: ColumnTransforms
    precision: str | None
    on_missing: str
    seed: int
    effort: float
    outputs: np.ndarray | None = None  # (k,) bool: with `mask`, those that this member models

    @property
    def every_row(self) -> bool:
        return self.n_centers == "all"

    @property
    def method_is_open(self) -> bool:
        """Whether no argument describes the network of kernels."""
        given = (self.n_centers, self.centers, self.length_scale, self.nugget, self.signal_variance)
        usual = (self.prior, self.variance) == ("kernel", "calibrated") and len(self.kernels) > 1
        return usual and all(value is None for value in given)

    @property
    def may_learn_trend(self) -> bool:
        if self.trend.learned is None:
            return self.method_is_open and self.refine is not False
        return self.trend.learned

    @property
    def counted_centers(self) -> int:
        """`n_centers` if it is a count, else 0."""
        return self.n_centers if isinstance(self.n_centers, int) else 0

    @property
    def asked_centers(self) -> int:
        """The centres that the arguments fix, by their count or their places; else 0."""
        return self.counted_centers or (0 if self.centers is None else len(self.centers))
