"""SOAP (Vyas et al. 2024): Adam, in the eigenvectors of a layer's gradient covariances."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bigemu.maths.neural.array_ops import MOMENTUM, VARIANCE
from bigemu.maths.neural.steps import Arrays, Averages

_FRESH = 0.1  # a look's share of the covariances: less is steadier, and follows changes later
# Steps between looks at the covariances, and between turns of the axes. Fewer follow the curvature
# more closely and cost more. The first steps move fastest, so they do both more often.
_LOOK_STEPS, _TURN_STEPS = 4, 25
_EARLY_STEPS, _EARLY_TURN_STEPS = 100, 10


@dataclass
class Soap:
    """The optimiser of one layer."""

    averages: Averages
    steps: int = 0

    @staticmethod
    def for_layer(layer: np.ndarray) -> "Soap":
        covariances = tuple(np.zeros((n, n), layer.dtype) for n in layer.shape)
        axes = tuple(np.eye(n, dtype=layer.dtype) for n in layer.shape)
        return Soap(Averages(np.zeros_like(layer), np.zeros_like(layer), covariances, axes))

    def step(
        self, layer: np.ndarray, gradients: Arrays, rate: float, decay: float, move: Callable
    ) -> None:
        """Move the layer against the sum of the gradients, by `steps.move` or its compiled twin."""
        self.steps += 1
        early = self.steps < _EARLY_STEPS
        fresh = _FRESH if early or self.steps % _LOOK_STEPS == 0 else 0.0
        rate *= (1 - VARIANCE**self.steps) ** 0.5 / (1 - MOMENTUM**self.steps)
        move(gradients, self.averages, layer, rate, (decay, fresh))
        if self.steps % (_EARLY_TURN_STEPS if early else _TURN_STEPS) == 1:
            self._turn()

    def _turn(self) -> None:
        """One power iteration, from the present axes, strongest first."""
        momentum, variance, covariances, (left, right) = self.averages
        unturned = left @ momentum @ right.T
        for side, (covariance, axes) in enumerate(zip(covariances, (left, right), strict=True)):
            if self.steps == 1:
                axes[:] = np.linalg.eigh(covariance.astype(float))[1][:, ::-1]
                continue
            pulled = covariance.astype(float) @ axes
            order = np.argsort(-(axes * pulled).sum(axis=0), kind="stable")
            variance[:] = variance.take(order, axis=side)
            axes[:] = np.linalg.qr(pulled[:, order])[0]
        momentum[:] = left.T @ unturned @ right
        if self.steps == 1:  # the first gradient was seen along other axes
            variance[:] = np.square(momentum) * ((1 - VARIANCE) / (1 - MOMENTUM) ** 2)
