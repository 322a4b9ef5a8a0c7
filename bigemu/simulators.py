"""Analytic stand-ins for simulators, for the demo, the examples, the tests and the benchmarks."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np


@dataclass(frozen=True)
class Simulator:
    """A test function, with the distribution of its inputs and the size of its noise."""

    function: Callable[[np.ndarray], np.ndarray]
    bounds: dict[str, tuple[float, float]]  # each input is drawn uniformly from its range
    noise: Callable[[np.ndarray], np.ndarray | float] = lambda X: 0.0  # the std of the noise at X
    normal_inputs: bool = False  # draw standard normal inputs instead

    def run(self, n: int, seed: int | tuple[int, ...] = 0) -> tuple[np.ndarray, np.ndarray]:
        """Return the inputs and the output of n runs at random inputs."""
        rng = np.random.default_rng(seed)
        low, high = np.array(list(self.bounds.values())).T
        shape = (n, len(low))
        X = rng.standard_normal(shape) if self.normal_inputs else rng.uniform(low, high, shape)
        return X, self.function(X) + self.noise(X) * rng.standard_normal(n)


def _ishigami(X: np.ndarray) -> np.ndarray:
    return np.sin(X[:, 0]) * (1 + 0.1 * np.square(X[:, 2] ** 2)) + 7 * np.sin(X[:, 1]) ** 2


def _borehole(X: np.ndarray) -> np.ndarray:
    rw, r, Tu, Hu, Tl, Hl, L, Kw = X.T
    g = np.log(r / rw)
    return 2 * np.pi * Tu * (Hu - Hl) / (g * (1 + 2 * L * Tu / (g * rw**2 * Kw) + Tu / Tl))


@cache
def _waves() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    lengths = np.exp(rng.uniform(0, np.log(60), 400))
    directions = rng.standard_normal((3, 400))
    omega = directions / np.linalg.norm(directions, axis=0) * lengths
    return omega, rng.uniform(0, 2 * np.pi, 400), 1 / lengths


def _multiscale(X: np.ndarray) -> np.ndarray:
    omega, phases, amplitudes = (values.astype(X.dtype) for values in _waves())
    # Larger pieces than 256 rows would mean fewer calls, but a larger (rows, waves) array in each.
    pieces = np.array_split(X, len(X) // 256 + 1)
    return np.concatenate([np.cos(piece @ omega + phases) @ amplitudes for piece in pieces])


def _box(p: int, low: float, high: float) -> dict[str, tuple[float, float]]:
    return {f"x{i + 1}": (low, high) for i in range(p)}


ISHIGAMI = Simulator(_ishigami, _box(3, -np.pi, np.pi))
BOREHOLE = Simulator(  # water flow through a borehole, in m³ a year
    _borehole,
    {
        "rw": (0.05, 0.15),
        "r": (100, 50_000),
        "Tu": (63_070, 115_600),
        "Hu": (990, 1110),
        "Tl": (63.1, 116),
        "Hl": (700, 820),
        "L": (1120, 1680),
        "Kw": (9855, 12_045),
    },
)
MULTISCALE = Simulator(_multiscale, _box(3, 0, 1))  # 400 plane waves, of wavenumber 1 to 60
UNEVEN_NOISE = Simulator(
    lambda X: X[:, 1] * np.sin(6 * X[:, 0]), _box(2, 0, 1), lambda X: 0.01 + 0.3 * X[:, 0] ** 2
)
NEEDLES = Simulator(  # 4 of 30 inputs matter
    lambda X: X[:, 0] * X[:, 1] + np.cos(2 * X[:, 2]) * np.tanh(X[:, 3]),
    _box(30, -3, 3),
    lambda X: 0.1,
    normal_inputs=True,
)
