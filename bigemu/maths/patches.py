"""Patches: small networks that each serve a coarse cluster, blended into one continuous mean."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bigemu.maths.network import Network
from bigemu.maths.router import Router


@dataclass(frozen=True)
class Patches:
    """mean = (1 − trust)·global + trust·(local + global if on_residual)."""

    router: Router
    networks: tuple[Network, ...]
    on_residual: bool  # whether they model the global network's residual, or the outputs
    blend: np.ndarray  # (k,) in [0, 1]

    @cached_property
    def global_share(self) -> np.ndarray:
        return np.ones_like(self.blend) if self.on_residual else 1 - self.blend

    def gradient(self, X: np.ndarray) -> np.ndarray:
        """Of the patches' part of the mean."""

        def own(index: int, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return self.networks[index].mean(points), self.networks[index].gradient(points)

        return self.router.blended_gradient(X, len(self.blend), own) * self.blend[:, None]


def patch_shares(before: np.ndarray, after: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each output, how far to move from the global network, given both held-out errors.

    Zero unless the gain is at least 1% of the RMSE and two standard errors. One unless a compromise
    gains that much again, since a prediction can then often skip the global network. Lower bars
    would keep slighter gains, and more that are only chance.
    """
    w = weights[:, None] / weights.sum()
    step = before - after
    best = np.clip((w * before * step).sum(axis=0) / ((w * step**2).sum(axis=0) + 1e-300), 0, 1)

    def squared(blend: np.ndarray | float) -> np.ndarray:
        return (w * np.square(before - blend * step)).sum(axis=0)

    blend = np.where(squared(best) < 0.98 * squared(1.0), best, 1.0)
    gains = np.square(before) - np.square(before - blend * step)
    gain = (w * gains).sum(axis=0)
    doubt = np.sqrt(np.square(w * (gains - gain)).sum(axis=0))
    # A large gain needs no test: it may rest on the few rows where the global network fails.
    sure = (gain > 2 * doubt) | (gain > 0.5 * squared(0.0))
    return np.where(sure & (gain > 0.02 * squared(0.0)), blend, 0.0)
