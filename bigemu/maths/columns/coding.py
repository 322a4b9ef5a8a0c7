"""Convert the user's outputs Y to the standardised outputs N that are modelled, and back."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from bigemu.maths.columns.baseline import Baseline
from bigemu.maths.columns.output_maps import OutputTransform
from bigemu.maths.physics.rules import Physics


def spread_of(values: np.ndarray) -> np.ndarray:
    """Return each column's standard deviation, or for a constant one its magnitude (1 if zero)."""
    centred = values - values[0]
    fallback = np.where(values[0] == 0, 1, np.abs(values[0]))
    return np.where(centred.any(axis=0), centred.std(axis=0), fallback)


@dataclass(frozen=True)
class Coding:
    """The encoding of the outputs: their maps, standardisation and any principal components.

    On the live columns, transform.forward(Y) = shift + scale · (N @ components). The left side is
    called the "mapped" outputs. Without components, N has one column for each live output.

    An output that advances a state stands here for the change in that state's coordinate, and one
    with a baseline for its difference from that. `Readout` converts both, and applies the rest of
    `physics`.
    """

    transform: OutputTransform
    # (k,) bool: False for an output that is NaN in every run, or that another member models
    live: np.ndarray
    shift: np.ndarray  # (live,)
    scale: np.ndarray  # (live,)
    # (c, live) orthogonal rows, each with its component's standard deviation as its norm
    components: np.ndarray | None = None
    truncation: np.ndarray | None = None  # (live,) the variance that the components leave out
    physics: Physics = field(default_factory=Physics)
    baseline: Baseline | None = None

    @property
    def reads_inputs(self) -> bool:
        """Whether the outputs depend on the inputs other than through N."""
        return self.physics.reads_inputs or self.baseline is not None

    @property
    def n_modelled(self) -> int:
        return len(self.shift if self.components is None else self.components)

    @cached_property
    def importance(self) -> np.ndarray:
        """Each modelled output's share of a pooled squared error: equal, or by its variance."""
        if self.components is None:
            return np.full(self.n_modelled, 1 / self.n_modelled)
        variances = self._squared_components.sum(axis=1)
        return variances / variances.sum()

    @cached_property
    def _squared_components(self) -> np.ndarray:
        assert self.components is not None
        return np.square(self.components)

    def encode(self, mapped: np.ndarray) -> np.ndarray:
        """Return N, given outputs that have already been through `transform`."""
        N = self._standardised(mapped)
        if self.components is None:
            return N
        return N @ self.components.T / self._squared_components.sum(axis=1)

    def left_out(self, mapped: np.ndarray, N: np.ndarray) -> np.ndarray | float:
        """Return each live output's sum of squared truncation errors over these rows."""
        if self.components is None:
            return 0.0
        return np.square(self._standardised(mapped) - N @ self.components).sum(axis=0)

    def _standardised(self, mapped: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):  # R's NA is a signalling NaN
            return ((mapped if self.live.all() else mapped[:, self.live]) - self.shift) / self.scale

    def change(self, N: np.ndarray) -> np.ndarray:
        """Return the change in the mapped outputs for a change N, with outputs on the last axis."""
        return self.fill((N if self.components is None else N @ self.components) * self.scale)

    def mapped(self, N: np.ndarray) -> np.ndarray:
        """Return the mapped outputs that N stands for."""
        return self.change(N) + self.fill(self.shift)

    def variance(self, of_modelled: np.ndarray, truncated: np.ndarray | float = 1.0) -> np.ndarray:
        """Convert variances or covariances of the modelled outputs to those of the mapped ones.

        `truncated` multiplies the truncation variance, and so says where that is added.
        """
        if self.truncation is not None:
            of_modelled = of_modelled @ self._squared_components + truncated * self.truncation
        return self.fill(of_modelled * self.scale**2)

    def fill(self, values: np.ndarray) -> np.ndarray:
        """Expand values for the live columns to all the columns, with NaN in the others."""
        if len(self.shift) == len(self.live):
            return values
        full = np.full((*values.shape[:-1], len(self.live)), np.nan)
        full[..., self.live] = values
        return full
