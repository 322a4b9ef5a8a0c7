"""Trend functions H(x): polynomials in standardised inputs, or the user's own."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bigemu.errors import InputError

DEGREES = {None: -1, "constant": 0, "linear": 1, "quadratic": 2}


@dataclass(frozen=True)
class Trend:
    degree: int  # −1 for none, or for `function` alone
    origin: np.ndarray  # (p,)
    spread: np.ndarray  # (p,)
    function: Callable[[np.ndarray], np.ndarray] | None = None

    def __call__(self, X: np.ndarray) -> np.ndarray:
        """H, shape (n, q)."""
        H = polynomial(X, self.degree, self.origin, self.spread)
        return H if self.function is None else np.hstack([self._own(X), H])

    def _own(self, X: np.ndarray) -> np.ndarray:
        assert self.function is not None
        H = np.asarray(self.function(X), dtype=float)
        if H.ndim not in (1, 2) or len(H) != len(X) or not np.isfinite(H).all():
            raise InputError(
                f"A trend function must return finite values, one row for each input row; for "
                f"{len(X)} rows it returned shape {H.shape} with {np.sum(~np.isfinite(H))} values "
                "not finite. Return an (n, q) array that is defined over the inputs' whole range."
            )
        return H.reshape(len(X), -1)

    def gradient(self, X: np.ndarray, beta: np.ndarray) -> np.ndarray:
        """d(Hβ)/dx, shape (n, k, p). Central differences, which are exact for the polynomials."""
        steps = self.spread * (1.0 if self.function is None else 1e-6)
        columns = [
            (self(X + shift) - self(X - shift)) @ beta / (2 * step)
            for step, shift in zip(steps, np.diag(steps), strict=True)
        ]
        return np.stack(columns, axis=-1)


def polynomial(X: np.ndarray, degree: int, origin: np.ndarray, spread: np.ndarray) -> np.ndarray:
    if degree < 1:
        return np.ones((len(X), degree + 1))
    Z = (X - origin) / spread
    terms = [np.ones((len(X), 1)), Z]
    if degree == 2:
        i, j = np.triu_indices(Z.shape[1])
        terms.append(Z[:, i] * Z[:, j])
    return np.hstack(terms)
