"""Combine the networks of a model into one prediction of the standardised outputs."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bigemu.maths.network import Network, Terms
from bigemu.maths.patches import Patches

_ALL = slice(None)


class Contribution(NamedTuple):
    """One network's part in a prediction: the rows and outputs that it serves, and its weights.

    `of_mean` and `of_variance` multiply its mean and its variance, and broadcast to the shape (its
    rows, its outputs).
    """

    number: int  # the network's index in the mixture, counting the patches last
    network: Network
    of_mean: np.ndarray
    of_variance: np.ndarray
    rows: np.ndarray | slice = _ALL
    columns: np.ndarray | slice = _ALL


@dataclass(frozen=True)
class Mixture:
    """All the networks of a model, which predict together.

    They are either one global network, with or without local patches, or several exact GPs that
    each serve some of the outputs.
    """

    networks: tuple[Network, ...]
    columns: tuple[np.ndarray, ...]  # the indices of each network's outputs
    patches: Patches | None = None

    @staticmethod
    def of(network: Network, patches: Patches | None = None) -> "Mixture":
        """Return the mixture of one global network, and perhaps patches, for all the outputs."""
        return Mixture((network,), (np.arange(len(network.signal)),), patches)

    @property
    def global_network(self) -> Network:
        """The global network. Exact GPs have several, which share their centres and trend."""
        return self.networks[0]

    @cached_property
    def width(self) -> int:
        """The number of modelled outputs."""
        return sum(map(len, self.columns))

    @cached_property
    def global_contributions(self) -> list[Contribution]:
        """The contributions that apply at every point, which are all but those of the patches."""
        if self.patches is not None:
            share = self.patches.global_share[None]
            blend = self.patches.blend[None]
            return [Contribution(0, self.networks[0], share, 1 - blend)] if share.any() else []
        one = np.ones((1, 1))
        if len(self.networks) == 1:
            return [Contribution(0, self.networks[0], one, one)]
        pairs = enumerate(zip(self.networks, self.columns, strict=True))
        return [Contribution(i, network, one, one, columns=own) for i, (network, own) in pairs]

    def contributions(self, X: np.ndarray) -> Iterator[Contribution]:
        """Yield the contribution of each network that serves any row of X."""
        yield from self.global_contributions
        if self.patches is not None:
            for index, rows, weights in self.patches.router.route(X):
                share = weights[:, None] * self.patches.blend
                yield Contribution(1 + index, self.patches.networks[index], share, share, rows=rows)

    @cached_property
    def _is_one_network(self) -> bool:
        return self.patches is None and len(self.networks) == 1

    def mean(self, X: np.ndarray) -> np.ndarray:
        if self._is_one_network:
            return self.networks[0].mean(X)
        total = np.zeros((len(X), self.width))
        for part in self.contributions(X):
            points = X if isinstance(part.rows, slice) else X.take(part.rows, axis=0)
            total[part.rows, part.columns] += part.of_mean * part.network.mean(points)
        return total

    def terms(self, X: np.ndarray) -> Terms:
        """Return the mean and the variance terms at X, each a weighted sum over the networks."""
        if self._is_one_network:
            return Terms(*self.networks[0].terms(X))
        total = np.zeros((len(Terms._fields), len(X), self.width))
        for part in self.contributions(X):
            if isinstance(part.rows, slice) and not part.of_variance.any():
                total[0] += part.of_mean * part.network.mean(X)
                continue
            stack = part.network.terms(X[part.rows])
            stack[0] *= part.of_mean
            stack[1:] *= part.of_variance
            total[:, part.rows, part.columns] += stack
        return Terms(*total)

    def gradient(self, X: np.ndarray) -> np.ndarray:
        """Return the gradient of the mean, shape (n, k, p)."""
        total = np.zeros((len(X), self.width, X.shape[1]))
        for part in self.global_contributions:
            total[:, part.columns] += part.of_mean[:, :, None] * part.network.gradient(X)
        return total if self.patches is None else total + self.patches.gradient(X)

    def gather(self, values: list[np.ndarray]) -> np.ndarray:
        """Join one array for each of `networks` into one with all outputs on its last axis."""
        total = np.empty((*values[0].shape[:-1], self.width))
        for columns, value in zip(self.columns, values, strict=True):
            total[..., columns] = value
        return total
