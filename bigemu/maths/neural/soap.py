"""The SOAP optimiser (Vyas et al. 2024): Adam in the eigenbasis of the gradient's covariances."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bigemu.maths.neural.array_ops import MOMENTUM, VARIANCE
from bigemu.maths.neural.steps import Arrays, Averages

# A new gradient's weight in the covariances' moving averages. Less is steadier, and follows changes
# later.
_FRESH = 0.1
# The steps between updates of the covariances, and between updates of their eigenvectors. Fewer
# follow the curvature more closely, and cost more. The weights change fastest in the first
# _EARLY_STEPS, so both are updated more often then.
_LOOK_STEPS, _TURN_STEPS = 4, 25
_EARLY_STEPS, _EARLY_TURN_STEPS = 100, 10


class SoapStep(NamedTuple):
    """What the optimiser does at one step, which depends only on the step's number."""

    correction: float  # the factor on the rate that makes up for Adam's averages starting at zero
    fresh: float  # the gradient's weight in the covariances
    turns: bool  # whether the eigenvectors are then updated

    @staticmethod
    def at(step: int) -> "SoapStep":
        """Return what is done at this step, counted from one."""
        early = step < _EARLY_STEPS
        return SoapStep(
            correction=(1 - VARIANCE**step) ** 0.5 / (1 - MOMENTUM**step),
            fresh=_FRESH if early or step % _LOOK_STEPS == 0 else 0.0,
            turns=step % (_EARLY_TURN_STEPS if early else _TURN_STEPS) == 1,
        )


@dataclass
class Soap:
    """The SOAP optimiser of one layer."""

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
        """Update `layer` from the sum of `gradients`, using `steps.move` or its compiled form."""
        self.steps += 1
        correction, fresh, turns = SoapStep.at(self.steps)
        move(gradients, self.averages, layer, rate * correction, (decay, fresh))
        if turns:
            self._turn()

    def _turn(self) -> None:
        """Update the eigenvectors by one power iteration, and re-express Adam's moments in them.

        They are sorted by descending eigenvalue. The first call does a full eigendecomposition
        instead.
        """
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
        if self.steps == 1:  # the first second moment was measured in another basis
            variance[:] = np.square(momentum) * ((1 - VARIANCE) / (1 - MOMENTUM) ** 2)
