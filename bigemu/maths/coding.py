"""From the user's outputs to the standardised ones that are modelled, and back."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bigemu.maths.transforms import LARGEST_EXPONENT


def take_log(values: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """`values` with the marked columns on a log scale. What is not positive becomes NaN."""
    if not columns.any():
        return values
    result = np.array(values, dtype=float)
    chosen = result[..., columns]
    result[..., columns] = np.log(np.where(chosen > 0, chosen, np.nan))
    return result


def undo_log(values: np.ndarray, columns: np.ndarray) -> np.ndarray:
    if not columns.any():
        return values
    return np.where(columns, np.exp(np.minimum(values, LARGEST_EXPONENT)), values)


def spread_of(values: np.ndarray) -> np.ndarray:
    """Each column's standard deviation; for a constant column, a stand-in of its own size."""
    centred = values - values[0]
    fallback = np.where(values[0] == 0, 1, np.abs(values[0]))
    return np.where(centred.any(axis=0), centred.std(axis=0), fallback)


@dataclass(frozen=True)
class Coding:
    """log Y = shift + scale · (N @ components), on the live columns."""

    log_outputs: np.ndarray  # (k,) bool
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

    def encode(self, logged: np.ndarray) -> np.ndarray:
        """N, from outputs that have been through `take_log`."""
        N = self._standardised(logged)
        if self.components is None:
            return N
        return N @ self.components.T / self._squared_components.sum(axis=1)

    def left_out(self, logged: np.ndarray, N: np.ndarray) -> np.ndarray | float:
        """For each live cell, the sum of squares that the components miss in these rows."""
        if self.components is None:
            return 0.0
        return np.square(self._standardised(logged) - N @ self.components).sum(axis=0)

    def _standardised(self, logged: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):  # R's NA is a signalling NaN
            return ((logged if self.live.all() else logged[:, self.live]) - self.shift) / self.scale

    def change(self, N: np.ndarray) -> np.ndarray:
        """The change in the logged outputs for a change N; the last axis is the outputs'."""
        return self.fill((N if self.components is None else N @ self.components) * self.scale)

    def logged(self, N: np.ndarray) -> np.ndarray:
        return self.change(N) + self.fill(self.shift)

    def decode(self, N: np.ndarray) -> np.ndarray:
        return undo_log(self.logged(N), self.log_outputs)

    def variance(self, of_modelled: np.ndarray, truncated: np.ndarray | float = 1.0) -> np.ndarray:
        """(Co)variances of the logged outputs. `truncated` says where truncation error is added."""
        if self.truncation is not None:
            of_modelled = of_modelled @ self._squared_components + truncated * self.truncation
        return self.fill(of_modelled * self.scale**2)

    def undo_log_covariance(
        self, covariance: np.ndarray, left: np.ndarray, right: np.ndarray
    ) -> np.ndarray:
        """The log-normal covariance; `left` and `right` are each side's mean plus half variance."""
        if not self.log_outputs.any():
            return covariance
        size = np.exp(np.minimum(left + right, LARGEST_EXPONENT))
        lognormal = size * np.expm1(np.minimum(covariance, LARGEST_EXPONENT))
        return np.where(self.log_outputs, lognormal, covariance)

    def fill(self, values: np.ndarray) -> np.ndarray:
        """Values for the live columns, spread out with NaN in the others."""
        if len(self.shift) == len(self.live):
            return values
        full = np.full((*values.shape[:-1], len(self.live)), np.nan)
        full[..., self.live] = values
        return full
