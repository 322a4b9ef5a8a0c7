"""Rows in memory, and the type of a function that maps jobs over threads or workers."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

# A function like `map` that returns a list, and may do its jobs in parallel.
Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], list[Any]]


def serial(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """Apply `function` to each item in turn. This is the `Mapper` with no parallelism."""
    return [function(item) for item in items]


@dataclass(frozen=True)
class Sample:
    """Weighted rows in memory, in a random order that does not depend on the source's order."""

    X: np.ndarray  # (n, p)
    N: np.ndarray  # (n, k)
    weights: np.ndarray  # (n,)

    def __len__(self) -> int:
        return len(self.X)

    def __getitem__(self, rows: Any) -> "Sample":
        return Sample(self.X[rows], self.N[rows], self.weights[rows])

    def merged(self, labels: np.ndarray) -> "Sample":
        """Return one row for each label, with the mean output and the total weight of its rows.

        The labels count from zero, and the rows of one label must have the same inputs.
        """
        _, first = np.unique(labels, return_index=True)
        weights = np.bincount(labels, self.weights)
        N = self.N[first]
        offsets = (self.N - N[labels]) * (self.weights / weights[labels])[:, None]
        np.add.at(N, labels, offsets)
        return Sample(self.X[first], N, weights)
