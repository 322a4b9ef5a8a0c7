"""Models that share out the outputs, as one. Each gives NaN for the outputs of the others."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from operator import attrgetter

import numpy as np

from bigemu.maths.columns.input_maps import InputTransform
from bigemu.maths.columns.output_maps import OutputTransform
from bigemu.maths.model import Model
from bigemu.maths.uncertainty.predictive import Predictive


def merged(parts: Sequence[np.ndarray], lives: Sequence[np.ndarray], axis: int) -> np.ndarray:
    """Each output, along `axis`, from the part in which it is live."""
    total = np.array(parts[0])
    for part, live in zip(parts[1:], lives[1:], strict=True):
        np.moveaxis(total, axis, 0)[live] = np.moveaxis(part, axis, 0)[live]
    return total


@dataclass(frozen=True)
class JoinedModel:
    """It predicts as a `Model` does."""

    models: tuple[Model, ...]

    @property
    def transform(self) -> InputTransform:
        return self.models[0].transform

    @cached_property
    def live(self) -> np.ndarray:
        return np.any([model.live for model in self.models], axis=0)

    @property
    def output_transform(self) -> OutputTransform:
        return self.models[0].output_transform

    def mean(self, X: np.ndarray) -> tuple[np.ndarray, ...]:
        return self._merged(lambda model: model.mean(X))

    def predictive(self, X: np.ndarray, noise: bool = True) -> Predictive:
        mean, variance = self._merged(
            lambda model: attrgetter("location", "variance")(model.predictive(X, noise))
        )
        return Predictive(mean, variance, self.output_transform, self.multiplier)

    def multiplier(self, level: float) -> np.ndarray:
        each = [np.broadcast_to(model.multiplier(level), self.live.shape) for model in self.models]
        return merged(each, [model.live for model in self.models], 0)

    def gradient(self, X: np.ndarray) -> tuple[np.ndarray, ...]:
        return self._merged(lambda model: model.gradient(X))

    def is_outside(self, X: np.ndarray) -> tuple[np.ndarray]:
        """For any of the outputs."""
        return (np.any([model.is_outside(X)[0] for model in self.models], axis=0),)

    def _merged(self, ask: Callable[[Model], tuple[np.ndarray, ...]]) -> tuple[np.ndarray, ...]:
        lives = [model.live for model in self.models]
        return tuple(merged(parts, lives, 1) for parts in zip(*map(ask, self.models), strict=True))


AnyModel = Model | JoinedModel
