"""Linear laws that the outputs obey, and the correction that makes a prediction obey them too.

A law is a · y + b · x + c = 0, such as the conservation of an element. The correction is the least
one that keeps the laws and the bounds, where each output's share is measured against its leeway:
the size of its likely error.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import qr

from bigemu.maths.physics.bounds import Bounds

# The most times that a correction is made. Each round holds the outputs that the last one carried
# past a bound, and shares their part among the others. The exports do the same.
MOST_ROUNDS = 8
# A law is passed over if the outputs that are still free can serve only this share of it (squared).
# A lower share lets rounding errors into the correction.
LEAST_FREEDOM = 1e-24
# The rounds that fit the variances of random errors. More leave less to be corrected afterwards.
_RESCALINGS = 12


@dataclass(frozen=True)
class Laws:
    """A set of l laws among m outputs and the p inputs, in the user's units.

    Each is scaled so that its terms in the outputs have a root sum of variances of one.
    """

    columns: np.ndarray  # (m,) the outputs that take part
    of_outputs: np.ndarray  # (l, m)
    of_inputs: np.ndarray  # (l, p)
    constants: np.ndarray  # (l,)
    reach: np.ndarray  # (l,) the largest residual in the rows from which it was found

    def __len__(self) -> int:
        return len(self.constants)

    def only(self, kept: np.ndarray) -> "Laws | None":
        """Return the laws in this mask, or None if it is empty."""
        if not kept.any():
            return None
        names = ("of_outputs", "of_inputs", "constants", "reach")
        return replace(self, **{name: getattr(self, name)[kept] for name in names})

    def residuals(self, X: np.ndarray, Y: np.ndarray) -> np.ndarray:
        return Y[..., self.columns] @ self.of_outputs.T + self._given(X)

    def largest_residuals(self, X: np.ndarray, Y: np.ndarray) -> np.ndarray:
        return np.abs(self.residuals(X, Y)).max(axis=0, initial=0)

    def correlated(self, scores: np.ndarray, stds: np.ndarray) -> np.ndarray:
        """Turn independent normal scores (draws, n, m) into those of errors that keep the laws.

        They are conditioned on the laws, from prior variances that leave each score's own at one.
        """
        B = self.of_outputs * stds[:, None]
        prior = np.ones(stds.shape)
        left = prior
        for _ in range(_RESCALINGS):
            prior = np.minimum(prior / left, 1e6)
            weighted = B * prior[:, None]
            gain = np.linalg.pinv(weighted @ B.mT, hermitian=True) @ weighted
            left = np.maximum(prior - (weighted * gain).sum(axis=1), 1e-12)
        free = scores * np.sqrt(prior)
        pulled = np.einsum("snl,nlm->snm", np.einsum("snm,nlm->snl", free, B), gain)
        return (free - pulled) / np.sqrt(left)

    def solved(self, X: np.ndarray, Y: np.ndarray, stds: np.ndarray, limits: Bounds) -> np.ndarray:
        """Return the m outputs corrected, in as few as there are laws unless a limit forbids it."""
        pivots = qr(self.of_outputs * stds.mean(axis=0), mode="r", pivoting=True)[1][: len(self)]
        leeway = stds * np.where(np.isin(np.arange(Y.shape[1]), pivots), 1, 1e-4)
        return self.kept_by(X, Y, leeway, limits)[0]

    def kept_by(
        self, X: np.ndarray, Y: np.ndarray, leeway: np.ndarray, limits: Bounds
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the m outputs corrected, and their leeway, which is zero where a limit holds them.

        Y, `leeway` and `limits` have the shape (n, m). Limits come first, should the two conflict.
        """
        Y = Y.copy()
        leeway = leeway.copy()
        given = self._given(X)
        rows: Any = slice(None)
        for _ in range(MOST_ROUNDS):
            own = Bounds(limits.low[rows], limits.high[rows])
            moved = self._corrected(Y[rows, None], given[rows, None], leeway[rows])[:, 0]
            is_past = own.are_broken_by(moved)
            Y[rows] = own.clipped(moved)
            if not is_past.any():
                break
            leeway[rows] *= ~is_past
            rows = np.arange(len(Y))[rows][is_past.any(axis=1)]
        return Y, leeway

    def corrected_slopes(self, slopes: np.ndarray, leeway: np.ndarray) -> np.ndarray:
        """Return the gradient (n, m, p) that obeys the laws, given the leeway from `kept_by`."""
        return self._corrected(slopes.swapaxes(1, 2), self.of_inputs.T, leeway).swapaxes(1, 2)

    def _given(self, X: np.ndarray) -> np.ndarray:
        return X @ self.of_inputs.T + self.constants

    def _corrected(self, Y: np.ndarray, given: np.ndarray, leeway: np.ndarray) -> np.ndarray:
        """Project the vectors Y (n, any, m) onto the laws, one law after another.

        By modified Gram-Schmidt, each law is mended in a direction that leaves the earlier ones as
        they are. The normal equations would square a condition number that is often large, since
        leeways span decades.
        """
        weighted = self.of_outputs[:, None] * leeway  # (l, n, m)
        least = LEAST_FREEDOM * np.vecdot(weighted, weighted)
        for law, coefficients in enumerate(self.of_outputs):
            own = weighted[law]
            square = np.vecdot(own, own)
            unit = own / np.where(square > least[law], square, np.inf)[:, None]
            later = weighted[law + 1 :]
            later -= np.vecdot(later, own)[:, :, None] * unit
            residual = Y @ coefficients + given[..., law]
            Y = Y - residual[:, :, None] * (leeway * unit)[:, None]
        return Y
