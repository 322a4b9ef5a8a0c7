"""SOAP (Vyas et al. 2024): Adam, in the eigenvectors of a layer's gradient covariances."""

from dataclasses import dataclass

import numpy as np

# How much of the past each average keeps. More is steadier, and follows changes later.
_MOMENTUM, _VARIANCE, _COVARIANCE = 0.95, 0.99, 0.97
# Steps between looks at the covariances, and between turns of the axes. Fewer follow the curvature
# more closely and cost more. The first steps move fastest, so they do both more often.
_LOOK_STEPS, _TURN_STEPS = 4, 40
_EARLY_STEPS, _EARLY_TURN_STEPS = 100, 10


@dataclass
class Soap:
    """The state for one layer. `momentum` and `variance` are along the axes."""

    momentum: np.ndarray
    variance: np.ndarray
    covariances: list[np.ndarray]  # of the gradient's rows, and of its columns
    axes: list[np.ndarray]
    steps: int = 0

    @staticmethod
    def for_layer(layer: np.ndarray) -> "Soap":
        covariances = [np.zeros((n, n), layer.dtype) for n in layer.shape]
        axes = [np.eye(n, dtype=layer.dtype) for n in layer.shape]
        return Soap(np.zeros_like(layer), np.zeros_like(layer), covariances, axes)

    def move(self, gradient: np.ndarray, rate: float) -> np.ndarray:
        """What to subtract from the layer."""
        self.steps += 1
        early = self.steps < _EARLY_STEPS
        if early or self.steps % _LOOK_STEPS == 0:
            for covariance, g in zip(self.covariances, (gradient, gradient.T), strict=True):
                covariance += (1 - _COVARIANCE) * (g @ g.T - covariance)
        if self.steps % (_EARLY_TURN_STEPS if early else _TURN_STEPS) == 1:
            self._turn()
        left, right = self.axes
        turned = left.T @ gradient @ right
        self.momentum += (1 - _MOMENTUM) * (turned - self.momentum)
        turned *= turned
        self.variance += (1 - _VARIANCE) * (turned + 1e-30 - self.variance)  # never subnormal
        unbiased = (1 - _VARIANCE**self.steps) ** 0.5 / (1 - _MOMENTUM**self.steps)
        step = self.momentum / (np.sqrt(self.variance) + 1e-12)
        step *= rate * unbiased
        return left @ step @ right.T

    def _turn(self) -> None:
        """One power iteration, from the present axes, strongest first."""
        left, right = self.axes
        momentum = left @ self.momentum @ right.T
        for side, (covariance, axes) in enumerate(zip(self.covariances, self.axes, strict=True)):
            if self.steps == 1:
                turned = np.linalg.eigh(covariance.astype(float))[1][:, ::-1]
            else:
                pulled = covariance.astype(float) @ axes
                order = np.argsort(-(axes * pulled).sum(axis=0), kind="stable")
                self.variance = self.variance.take(order, axis=side)
                turned = np.linalg.qr(pulled[:, order])[0]
            self.axes[side] = np.ascontiguousarray(turned, axes.dtype)
        left, right = self.axes
        self.momentum = left.T @ momentum @ right
