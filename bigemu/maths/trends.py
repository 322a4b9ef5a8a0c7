"""The trend functions H(x) of universal kriging: a polynomial, and perhaps further functions."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from bigemu.errors import InputError

DEGREES = {None: -1, "constant": 0, "linear": 1, "quadratic": 2}
# The step of central differences, as a share of a coordinate's spread. A shorter one loses more to
# rounding, and a longer one to curvature.
_STEP = 1e-6


class TrendFunctions(ABC):
    """The functions of a trend beyond its polynomial."""

    @abstractmethod
    def __call__(self, X: np.ndarray) -> np.ndarray:
        """Return the functions' values at X, shape (n, q)."""

    def gradient(self, X: np.ndarray, beta: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """Return the gradient of `self(X) @ beta`, shape (n, k, p).

        By default it is found by central differences, with steps in proportion to each coordinate's
        `spread`.
        """
        return _differences(self, X, beta, _STEP * spread)


class FittedFunctions(TrendFunctions):
    """Trend functions that are defined by arrays, so that a model can store them.

    Each subclass must be listed in `store/codec.py`.
    """

    kind: ClassVar[str]  # the name under which the subclass is stored

    @abstractmethod
    def parameters(self) -> dict[str, np.ndarray]:
        """Return the defining arrays, keyed by the names under which they are stored."""

    @classmethod
    @abstractmethod
    def from_parameters(cls, parameters: Mapping[str, np.ndarray]) -> Self: ...


@dataclass(frozen=True)
class UserFunctions(TrendFunctions):
    """Trend functions that the user gave as a callable. Its results are checked."""

    function: Callable[[np.ndarray], np.ndarray]

    def __call__(self, X: np.ndarray) -> np.ndarray:
        H = np.asarray(self.function(X), dtype=float)
        if H.ndim not in (1, 2) or len(H) != len(X) or not np.isfinite(H).all():
            raise InputError(
                f"A trend function must return finite values, one row for each input row; for "
                f"{len(X)} rows it returned shape {H.shape} with {np.sum(~np.isfinite(H))} values "
                "not finite. Return an (n, q) array that is defined over the inputs' whole range."
            )
        return H.reshape(len(X), -1)


@dataclass(frozen=True)
class Trend:
    """A polynomial in the standardised coordinates (x − origin) / spread, and any `functions`."""

    degree: int  # −1 for no polynomial
    origin: np.ndarray  # (p,)
    spread: np.ndarray  # (p,)
    functions: TrendFunctions | None = None

    def __call__(self, X: np.ndarray) -> np.ndarray:
        """Return H, shape (n, q): the further functions first, then the polynomial's terms."""
        H = self._polynomial(X)
        return H if self.functions is None else np.concatenate([self.functions(X), H], axis=1)

    def gradient(self, X: np.ndarray, beta: np.ndarray) -> np.ndarray:
        """Return d(Hβ)/dx, shape (n, k, p). Central differences are exact for the polynomial."""
        count = len(beta) - self._polynomial(X[:0]).shape[1]
        total = _differences(self._polynomial, X, beta[count:], self.spread)
        if self.functions is not None:
            total += self.functions.gradient(X, beta[:count], self.spread)
        return total

    @property
    def is_learned(self) -> bool:
        """Whether its functions were fitted to the rows, as a neural network's are."""
        return isinstance(self.functions, FittedFunctions)

    def _polynomial(self, X: np.ndarray) -> np.ndarray:
        return polynomial(X, self.degree, self.origin, self.spread)


def _differences(
    function: Callable[[np.ndarray], np.ndarray], X: np.ndarray, beta: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    """Return the gradient of `function(X) @ beta` by central differences, shape (n, k, p)."""
    columns = [
        (function(X + shift) - function(X - shift)) @ beta / (2 * step)
        for step, shift in zip(steps, np.diag(steps), strict=True)
    ]
    return np.stack(columns, axis=-1)


def polynomial(X: np.ndarray, degree: int, origin: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Return the monomials of (X − origin) / spread up to `degree`, which is −1 (none) to 2."""
    if degree < 1:
        return np.ones((len(X), degree + 1))
    Z = (X - origin) / spread
    terms = [np.ones((len(X), 1)), Z]
    if degree == 2:
        i, j = np.triu_indices(Z.shape[1])
        terms.append(Z[:, i] * Z[:, j])
    return np.hstack(terms)
