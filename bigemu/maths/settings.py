"""An emulator's arguments after checking: None wherever the fit is to choose."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from bigemu.maths.kernels import Kernel
from bigemu.maths.transforms import InputTransform
from bigemu.maths.trends import TrendFunctions


class TrendForm(NamedTuple):
    degree: int  # of the polynomial; −1 for none
    functions: TrendFunctions | None = None


class Scales(NamedTuple):
    transform: InputTransform
    log_outputs: np.ndarray  # (k,) bool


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
    scales: Scales
    precision: str | None
    drop_missing: bool
    seed: int

    @property
    def every_row(self) -> bool:
        return self.n_centers == "all"

    @property
    def counted_centers(self) -> int:
        """`n_centers` if it is a count, else 0."""
        return self.n_centers if isinstance(self.n_centers, int) else 0

    @property
    def asked_centers(self) -> int:
        """The centres that the arguments fix, by their count or their places; else 0."""
        return self.counted_centers or (0 if self.centers is None else len(self.centers))
