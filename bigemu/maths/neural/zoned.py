"""Copies of a neural trend's hidden layers, each fine-tuned on one zone of the input space."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from bigemu.maths.basis import Metric
from bigemu.maths.neural.dense import DenseFunctions
from bigemu.maths.router import Router
from bigemu.maths.trends import FittedFunctions


@dataclass(frozen=True)
class ZonedFunctions(FittedFunctions):
    """Trend functions that blend the zones' copies of the hidden layers, with a router's weights.

    The copies were all trained beneath the same frozen output layer. So a blend of their functions
    suits that layer as each copy does, and is again one set of trend functions.
    """

    kind = "zoned"
    router: Router
    copies: tuple[DenseFunctions, ...]  # one for each zone; they share their origin and spread

    def __call__(self, X: np.ndarray) -> np.ndarray:
        H = np.zeros((len(X), self.copies[0].layers[0].shape[1]))
        for index, rows, weights in self.router.route(X):
            H[rows] += weights[:, None] * self.copies[index](X.take(rows, axis=0))
        return H

    def gradient(self, X: np.ndarray, beta: np.ndarray, spread: np.ndarray) -> np.ndarray:
        def own(index: int, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            copy = self.copies[index]
            return copy(points) @ beta, copy.gradient(points, beta, spread)

        return self.router.blended_gradient(X, beta.shape[1], own)

    def parameters(self) -> dict[str, np.ndarray]:
        each = [copy.parameters() for copy in self.copies]
        router = self.router
        return {
            **{name: np.array([own[name] for own in each]) for name in each[0]},
            "router_origin": router.metric.origin,
            "router_matrix": router.metric.matrix,
            "router_anchors": router.anchors,
            "router_floor_and_reach": np.array([router.floor, router.reach]),
        }

    @classmethod
    def from_parameters(cls, parameters: Mapping[str, np.ndarray]) -> Self:
        metric = Metric(parameters["router_origin"], parameters["router_matrix"])
        floor, reach = parameters["router_floor_and_reach"].tolist()
        router = Router(metric, parameters["router_anchors"], floor, reach)
        stacks = {name: all_ for name, all_ in parameters.items() if not name.startswith("router")}
        copies = (
            DenseFunctions.from_parameters({name: all_[index] for name, all_ in stacks.items()})
            for index in range(len(router.anchors))
        )
        return cls(router, tuple(copies))
