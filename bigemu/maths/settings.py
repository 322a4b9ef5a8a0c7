"""An emulator's arguments after checking, with None wherever the fit is to choose."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from bigemu.maths.columns.input_maps import InputTransform
from bigemu.maths.columns.output_maps import OutputTransform
from bigemu.maths.kernels import Kernel
from bigemu.maths.physics.rules import Physics
from bigemu.maths.trends import TrendFunctions


class TrendForm(NamedTuple):
    """The `trend` argument: a polynomial, any functions of the user's, and whether to learn one."""

    degree: int  # of the polynomial; −1 for none
    functions: TrendFunctions | None = None
    learned: bool | None = False  # None for "auto"
    cheap: Any = None  # the `Model` of a cheaper simulator, which may give a baseline


class ColumnTransforms(NamedTuple):
    """The maps that are applied to the user's input and output columns, such as logarithms."""

    inputs: InputTransform
    outputs: OutputTransform


@dataclass(frozen=True)
class Settings:
    """The checked arguments of an emulator, as `bigemu.parameters` lists them."""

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
    budget: int  # the largest size of the model, in bytes
    n_components: int | float | str | None
    transforms: ColumnTransforms
    precision: str | None
    on_missing: str
    seed: int
    effort: float
    transform: bool  # whether the user left further maps to bigemu
    physics: Physics = field(default_factory=Physics)  # as the user declared it, and so no laws
    device: str = "cpu"  # where the trend's neural network is trained, as PyTorch names it
    # (k,) bool: with on_missing="mask", the outputs that this member models.
    outputs: np.ndarray | None = None
    # False for a model that must keep those of other members, or of a cheap model.
    chooses_input_maps: bool = True

    @property
    def every_row(self) -> bool:
        """Whether every row is to be a centre, which makes an exact GP or interpolant."""
        return self.n_centers == "all"

    @property
    def method_is_open(self) -> bool:
        """Whether the fit may choose the method, because no argument describes the RBF network."""
        given = (self.n_centers, self.centers, self.length_scale, self.nugget, self.signal_variance)
        usual = (self.prior, self.variance) == ("kernel", "calibrated") and len(self.kernels) > 1
        return usual and all(value is None for value in given)

    @property
    def chooses_maps(self) -> bool:
        """Whether the fit may add maps, which would change the meaning of a given method."""
        return self.transform and self.method_is_open and self.trend.learned is not False

    @property
    def may_adjust_mean(self) -> bool:
        """Whether the mean may differ from the GP's, which a length scale or a variance defines."""
        return self.length_scale is None and self.variance == "calibrated"

    @property
    def has_state(self) -> bool:
        return self.physics.stepping is not None

    def with_input_maps(self, inputs: InputTransform, may_add: bool) -> "Settings":
        """Return the settings for rows that are already in the coordinates of `inputs`."""
        transforms = self.transforms._replace(inputs=inputs)
        return replace(self, transforms=transforms, chooses_input_maps=may_add)

    @property
    def may_learn_trend(self) -> bool:
        """Whether the fit may train a neural network as its trend."""
        if self.trend.learned is None:
            return self.method_is_open and self.refine is not False
        return self.trend.learned

    @property
    def counted_centers(self) -> int:
        """The value of `n_centers` if it is a count, or else 0."""
        return self.n_centers if isinstance(self.n_centers, int) else 0

    @property
    def asked_centers(self) -> int:
        """The number of centres that `n_centers` or `centers` fixes, or else 0."""
        return self.counted_centers or (0 if self.centers is None else len(self.centers))
