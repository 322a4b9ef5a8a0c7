"""Models that share out the outputs, as one. Each gives NaN for the outputs of the others."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bigemu.maths.model import Model
from bigemu.maths.transforms import InputTransform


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
    def log_outputs(self) -> np.ndarray:
        return self.models[0].log_outputs

    def mean(self, X: np.ndarray) -> tuple[np.ndarray, ...]:
        return self._merged(lambda model: model.mean(X))

    def mean_and_std(self, X: np.ndarray, noise: bool = True) -> tuple[np.ndarray, ...]:
        return self._merged(lambda model: model.mean_and_std(X, noise))

    def interval(self, X: np.ndarray, level: float) -> tuple[np.ndarray, ...]:
        return self._merged(lambda model: model.interval(X, level))

    def summary(self, X: np.ndarray, levels: tuple[float, ...]) -> tuple[np.ndarray, ...]:
        return self._merged(lambda model: model.summary(X, levels))

    def gradient(self, X: np.ndarray) -> tuple[np.ndarray, ...]:
        return self._merged(lambda model: model.gradient(X))

    def is_outside(self, X: np.ndarray) -> tuple[np.ndarray]:
        """For any of the outputs."""
        return (np.any([model.is_outside(X)[0] for model in self.models], axis=0),)

    def _merged(self, ask: Callable[[Model], tuple[np.ndarray, ...]]) -> tuple[np.ndarray, ...]:
        lives = [model.live for model in self.models]
        return tuple(merged(parts, lives, 1) for parts in zip(*map(ask, self.models), strict=True))


AnyModel = Model | JoinedModel
