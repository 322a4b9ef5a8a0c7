"""Present the members of an `on_missing="mask"` fit as one model.

Each member models some of the outputs, its "live" ones, and gives NaN for the others.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bigemu.maths.columns.input_maps import InputTransform
from bigemu.maths.columns.output_maps import OutputTransform
from bigemu.maths.model import Model
from bigemu.maths.physics.bounds import Frame
from bigemu.maths.uncertainty.distribution import Distribution
from bigemu.maths.uncertainty.predictive import Predictive


def merged(parts: Sequence[np.ndarray], lives: Sequence[np.ndarray], axis: int) -> np.ndarray:
    """Combine the members' arrays, taking each output along `axis` from the one that models it."""
    total = np.array(parts[0])
    for part, live in zip(parts[1:], lives[1:], strict=True):
        np.moveaxis(total, axis, 0)[live] = np.moveaxis(part, axis, 0)[live]
    return total


@dataclass(frozen=True)
class JoinedModel:
    """Several models of disjoint outputs, with the prediction methods of a single `Model`."""

    models: tuple[Model, ...]

    @property
    def transform(self) -> InputTransform:
        return self.models[0].transform

    @cached_property
    def live(self) -> np.ndarray:
        """A mask of the outputs that some member models."""
        return np.any([model.live for model in self.models], axis=0)

    @cached_property
    def output_transform(self) -> OutputTransform:
        each = [model.output_transform for model in self.models]
        return OutputTransform.joined(each, [model.live for model in self.models])

    def mean(self, X: np.ndarray) -> tuple[np.ndarray, ...]:
        return self._merged(lambda model: model.mean(X))

    def predictive(self, X: np.ndarray, noise: bool = True) -> Predictive:
        def arrays(model: Model) -> tuple[np.ndarray, ...]:
            own = model.predictive(X, noise)
            return own.location, own.variance, own.mean, *own.frame

        location, variance, mean, *frame = self._merged(arrays)
        transform = self.output_transform
        return Predictive(location, variance, transform, Frame(*frame), mean=mean)

    def of_distribution(
        self, X: np.ndarray, ask: Callable[[Distribution, slice], Sequence[np.ndarray]]
    ) -> tuple[np.ndarray, ...]:
        return self._merged(lambda model: model.of_distribution(X, ask))

    def gradient(self, X: np.ndarray) -> tuple[np.ndarray, ...]:
        return self._merged(lambda model: model.gradient(X))

    def is_outside(self, X: np.ndarray) -> tuple[np.ndarray]:
        """Return whether each row lies outside the training region of any member."""
        return (np.any([model.is_outside(X)[0] for model in self.models], axis=0),)

    def _merged(self, ask: Callable[[Model], tuple[np.ndarray, ...]]) -> tuple[np.ndarray, ...]:
        lives = [model.live for model in self.models]
        return tuple(merged(parts, lives, 1) for parts in zip(*map(ask, self.models), strict=True))


AnyModel = Model | JoinedModel
