"""Rows in memory, and the type of a function that maps jobs over threads or workers."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], list[Any]]


def serial(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    return [function(item) for item in items]


@dataclass(frozen=True)
class Sample:
    """Rows in memory, in an order that is random but does not depend on the source's."""

    X: np.ndarray  # (n, p)
    N: np.ndarray  # (n, k)
    weights: np.ndarray  # (n,)

    def __len__(self) -> int:
        return len(self.X)

    def __getitem__(self, rows: Any) -> "Sample":
        return Sample(self.X[rows], self.N[rows], self.weights[rows])
