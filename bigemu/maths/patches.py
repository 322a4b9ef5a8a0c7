"""Patches: small local networks, one for each coarse cluster, blended into a continuous mean."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bigemu.maths.network import Network
from bigemu.maths.router import Router


@dataclass(frozen=True)
class Patches:
    """The local networks of a model, and how they combine with the global one.

    mean = (1 − blend)·global + blend·(local + global if on_residual, else local), where `local` is
    the router's weighted average of the patches' means.
    """

    router: Router
    networks: tuple[Network, ...]
    on_residual: bool  # whether they model the global network's residual, or the outputs
    blend: np.ndarray  # (k,) in [0, 1]: how far each output relies on the patches

    @cached_property
    def global_share(self) -> np.ndarray:
        """The weight of the global network in each output's mean, shape (k,)."""
        return np.ones_like(self.blend) if self.on_residual else 1 - self.blend

    def gradient(self, X: np.ndarray) -> np.ndarray:
        """Return the gradient of the patches' part of the mean, blend·local, shape (n, k, p)."""

        def own(index: int, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return self.networks[index].mean(points), self.networks[index].gradient(points)

        return self.router.blended_gradient(X, len(self.blend), own) * self.blend[:, None]


def patch_shares(before: np.ndarray, after: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return each output's `blend`, from its held-out errors before and after adding patches.

    It is zero unless the gain is at least 1% of the RMSE and two standard errors. It is one unless
    a value in between gains a further 1%, since at one a prediction can often skip the global
    network. Lower thresholds would keep slighter gains, and more that are only chance.
    """
    w = weights[:, None] / weights.sum()
    step = before - after
    best = np.clip((w * before * step).sum(axis=0) / ((w * step**2).sum(axis=0) + 1e-300), 0, 1)

    def squared(blend: np.ndarray | float) -> np.ndarray:
        return (w * np.square(before - blend * step)).sum(axis=0)

    blend = np.where(squared(best) < 0.98 * squared(1.0), best, 1.0)
    gains = np.square(before) - np.square(before - blend * step)
    gain = (w * gains).sum(axis=0)
    standard_error = np.sqrt(np.square(w * (gains - gain)).sum(axis=0))
    # A large gain needs no test: it may rest on the few rows where the global network fails.
    sure = (gain > 2 * standard_error) | (gain > 0.5 * squared(0.0))
    return np.where(sure & (gain > 0.02 * squared(0.0)), blend, 0.0)
