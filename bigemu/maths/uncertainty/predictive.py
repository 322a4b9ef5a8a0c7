"""The mean and the spread of the outputs at some points, in the user's units."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bigemu.maths.columns.output_maps import Normal, OutputTransform
from bigemu.maths.columns.readout import Readout
from bigemu.maths.physics.bounds import Bounds, Frame

_LEAST_STD = 1e-150  # keeps a division by the std, and its square, finite


@dataclass(frozen=True)
class Predictive:
    """A mean and a variance on each output's mapped scale. Arrays have shape (n, k).

    Its density and its std are those of a normal distribution on that scale. `Distribution` builds
    the quantiles on it.
    """

    location: np.ndarray  # the mean on the mapped scale
    variance: np.ndarray  # on the mapped scale
    transform: OutputTransform
    frame: Frame
    # The point prediction that `predict` returns. For an output in `log` it is the median. It is
    # off the centre by any correction for the laws.
    mean: np.ndarray

    @staticmethod
    def of(readout: Readout, X: np.ndarray, mapped: Normal) -> "Predictive":
        """Return the distribution at the inputs X, given its moments on the mapped scale."""
        mean = readout.outputs(X, mapped.mean)
        return Predictive(*mapped, readout.transform, readout.frame(X), mean)

    def __getitem__(self, index: Any) -> "Predictive":
        return replace(
            self,
            location=self.location[index],
            variance=self.variance[index],
            frame=self.frame.take(index),
            mean=self.mean[index],
        )

    def of_outputs(self, columns: np.ndarray | slice) -> "Predictive":
        """Return the distribution of these outputs alone."""
        every = np.arange(self.transform.n_outputs)
        return replace(self[:, columns], transform=self.transform.take(every[columns]))

    @cached_property
    def std(self) -> np.ndarray:
        normal = Normal(self.location, self.variance)
        return np.sqrt(self.transform.covariance(self.variance, normal, normal)) / self.frame.unit

    @property
    def limits(self) -> Bounds:
        """The least and the greatest value that each output can take."""
        floors = self.transform.floors
        if floors is None:
            return self.frame.limits
        return Bounds(self.frame.outputs(floors), self.frame.high)

    def at(self, stds: np.ndarray, side: np.ndarray | float = 0.0) -> np.ndarray:
        """Return the values that lie these stds from the location, and past rounding to `side`."""
        reach = stds * self._mapped_std + side * self._rounding
        return self.frame.outputs(self.transform.inverse(self.location + reach))

    def stds_to(self, Y: np.ndarray) -> np.ndarray:
        """Undo `at`. A value below the domain of its map is infinitely far down."""
        with np.errstate(invalid="ignore", over="ignore"):
            errors = np.nan_to_num(self._mapped(Y), nan=-np.inf) - self.location
            beyond = np.maximum(np.abs(errors) - self._rounding, 0)
            return np.sign(errors) * beyond / np.maximum(self._mapped_std, _LEAST_STD)

    def z_scores(self, Y: np.ndarray) -> np.ndarray:
        """Return how many stds each value lies above the location, on the mapped scale."""
        errors = self._mapped(Y) - self.location
        # A limit that was predicted is no error.
        is_met = np.where(errors > 0, self.frame.low, self.frame.high) == Y
        return np.where(is_met, 0, errors) / self._floored_std

    def log_density(self, Y: np.ndarray) -> np.ndarray:
        std = self._floored_std
        slope = self._slope(self._mapped(Y))
        return -np.square(self.z_scores(Y)) / 2 - np.log(std * np.sqrt(2 * np.pi)) - np.log(slope)

    def std_towards(self, y: np.ndarray) -> np.ndarray:
        """Return the spread on the side where y lies: its distance from the mean over its z-score.

        The std of a skewed distribution would understate its long tail.
        """
        step = self._mapped(y) - self.location
        centre = replace(self.transform, floors=None).inverse(self.location)
        distance = (self.frame.levels(y) - centre) / self.frame.unit
        slope = np.divide(distance, step, out=self._slope(self.location), where=np.abs(step) > 1e-7)
        return self._mapped_std * slope

    def _mapped(self, Y: np.ndarray) -> np.ndarray:
        return self.transform.forward(self.frame.levels(Y))

    def _slope(self, mapped: np.ndarray) -> np.ndarray:
        return self.transform.slope(mapped) / self.frame.unit

    @cached_property
    def _rounding(self) -> np.ndarray:
        """How far rounding may move a value, on the mapped scale. No interval is narrower."""
        slope = np.maximum(self.transform.slope(self.location), 1e-300)
        level = np.abs(self.frame.levels(self.mean))
        return 4 * np.finfo(float).eps * (np.abs(self.location) + level / slope)

    @cached_property
    def _floored_std(self) -> np.ndarray:
        return np.maximum(self._mapped_std, self._rounding + _LEAST_STD)

    @cached_property
    def _mapped_std(self) -> np.ndarray:
        return np.sqrt(self.variance)
