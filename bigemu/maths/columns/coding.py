"""From the user's outputs to the standardised ones that are modelled, and back."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bigemu.maths.columns.output_maps import OutputTransform


def spread_of(values: np.ndarray) -> np.ndarray:
    """Each column's standard deviation; for a constant column, a stand-in of its own size."""
    centred = values - values[0]
    fallback = np.where(values[0] == 0, 1, np.abs(values[0]))
    return np.where(centred.any(axis=0), centred.std(axis=0), fallback)


@dataclass(frozen=True)
class Coding:
    """transform.forward(Y) = shift + scale · (N @ components), on the live columns."""

    transform: OutputTransform
    live: np.ndarray  # (k,) bool: False for a cell that is NaN in every run
    shift: np.ndarray  # (live,)
    scale: np.ndarray  # (live,)
    components: np.ndarray | None = None  # (c, live) orthogonal rows, each as long as its spread
    truncation: np.ndarray | None = None  # (live,) the variance that the components leave out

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
        """N, from outputs that have been through `transform`."""
        N = self._standardised(mapped)
        if self.components is None:
            return N
        return N @ self.components.T / self._squared_components.sum(axis=1)

    def left_out(self, mapped: np.ndarray, N: np.ndarray) -> np.ndarray | float:
        """For each live cell, the sum of squares that the components miss in these rows."""
        if self.components is None:
            return 0.0
        return np.square(self._standardised(mapped) - N @ self.components).sum(axis=0)

    def _standardised(self, mapped: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):  # R's NA is a signalling NaN
            return ((mapped if self.live.all() else mapped[:, self.live]) - self.shift) / self.scale

    def change(self, N: np.ndarray) -> np.ndarray:
        """The change in the mapped outputs for a change N; the last axis is the outputs'."""
        return self.fill((N if self.components is None else N @ self.components) * self.scale)

    def mapped(self, N: np.ndarray) -> np.ndarray:
        return self.change(N) + self.fill(self.shift)

    def decode(self, N: np.ndarray) -> np.ndarray:
        return self.transform.inverse(self.mapped(N))

    def variance(self, of_modelled: np.ndarray, truncated: np.ndarray | float = 1.0) -> np.ndarray:
        """(Co)variances of the mapped outputs. `truncated` says where truncation error is added."""
        if self.truncation is not None:
            of_modelled = of_modelled @ self._squared_components + truncated * self.truncation
        return self.fill(of_modelled * self.scale**2)

    def fill(self, values: np.ndarray) -> np.ndarray:
        """Values for the live columns, spread out with NaN in the others."""
        if len(self.shift) == len(self.live):
            return values
        full = np.full((*values.shape[:-1], len(self.live)), np.nan)
        full[..., self.live] = values
        return full
