"""The networks of a model, joined into one prediction of the standardised outputs."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bigemu.maths.network import Network, Terms
from bigemu.maths.patches import Patches

_ALL = slice(None)


class Contribution(NamedTuple):
    """A network's part in a prediction: shares are (rows or 1, its outputs)."""

    number: int
    network: Network
    of_mean: np.ndarray
    of_variance: np.ndarray
    rows: np.ndarray | slice = _ALL
    columns: np.ndarray | slice = _ALL


@dataclass(frozen=True)
class Mixture:
    """One global network with or without patches, or exact GPs that share out the outputs."""

    networks: tuple[Network, ...]
    columns: tuple[np.ndarray, ...]  # the outputs of each
    patches: Patches | None = None

    @staticmethod
    def of(network: Network, patches: Patches | None = None) -> "Mixture":
        return Mixture((network,), (np.arange(len(network.signal)),), patches)

    @property
    def global_network(self) -> Network:
        """The global network. Exact GPs have several, which share their centres and trend."""
        return self.networks[0]

    @cached_property
    def width(self) -> int:
        return sum(map(len, self.columns))

    @cached_property
    def global_contributions(self) -> list[Contribution]:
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
        for m in self.contributions(X):
            points = X if isinstance(m.rows, slice) else X.take(m.rows, axis=0)
            total[m.rows, m.columns] += m.of_mean * m.network.mean(points)
        return total

    def terms(self, X: np.ndarray) -> Terms:
        if self._is_one_network:
            return Terms(*self.networks[0].terms(X))
        total = np.zeros((len(Terms._fields), len(X), self.width))
        for m in self.contributions(X):
            if isinstance(m.rows, slice) and not m.of_variance.any():
                total[0] += m.of_mean * m.network.mean(X)
                continue
            stack = m.network.terms(X[m.rows])
            stack[0] *= m.of_mean
            stack[1:] *= m.of_variance
            total[:, m.rows, m.columns] += stack
        return Terms(*total)

    def gradient(self, X: np.ndarray) -> np.ndarray:
        """Shape (n, k, p)."""
        total = np.zeros((len(X), self.width, X.shape[1]))
        for m in self.global_contributions:
            total[:, m.columns] += m.of_mean[:, :, None] * m.network.gradient(X)
        return total if self.patches is None else total + self.patches.gradient(X)

    def gather(self, values: list[np.ndarray]) -> np.ndarray:
        """One array for each global network, its outputs last, as one array over all outputs."""
        total = np.empty((*values[0].shape[:-1], self.width))
        for columns, value in zip(self.columns, values, strict=True):
            total[..., columns] = value
        return total
