"""Push the state of training rows off its path, and ask for the step back to the true next one.

The rows of a simulation lie on thin curves, and show nothing of the way back to them. A model that
has learnt from pushed rows damps its own errors as it is stepped (Sanchez-Gonzalez et al. 2020).
"""

from dataclasses import dataclass, replace

import numpy as np

from bigemu.maths.basis import tiles
from bigemu.maths.columns.readout import Readout
from bigemu.maths.physics.bounds import Bounds
from bigemu.maths.rows.reservoir import HashedRows, mix

# The sizes of the rows' pushes are spread evenly over this many decades below the largest. So some
# rows are nearly as they were, and the model stays accurate on the path itself.
_DECADES = 1.5
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True)
class Pushes:
    """Random pushes on the s state coordinates. A row's hash decides its push, so they stream."""

    coordinates: np.ndarray  # (s,) the state's columns in X
    columns: np.ndarray  # (s,) the columns of the modelled outputs that hold their changes
    # (s,) the distance in X, and the change in those outputs, that a push of one makes.
    in_inputs: np.ndarray
    in_outputs: np.ndarray
    bounds: Bounds  # in X. A host never has a state beyond them.

    @staticmethod
    def of(readout: Readout, sizes: np.ndarray) -> "Pushes | None":
        """Return pushes of up to these sizes, one for each modelled output and in its units.

        The result is None if no output that advances a state has a size above zero.
        """
        coding = readout.coding
        stepping = coding.physics.stepping
        if stepping is None or not len(sizes):
            return None
        columns = (np.cumsum(coding.live) - 1)[stepping.outputs]
        if not (own := sizes[columns] > 0).any():
            return None
        ends = np.array(stepping.bounds)
        mapped = readout.transform.take(stepping.outputs).forward(ends)
        bounds = Bounds(*np.where(np.isfinite(mapped), mapped, [[-np.inf], [np.inf]]))
        columns = columns[own]
        in_inputs = (sizes * coding.scale)[columns]
        coordinates = readout.state_coordinates[own]
        return Pushes(coordinates, columns, in_inputs, sizes[columns], bounds.take(own))

    def rescaled(self, origin: np.ndarray, spread: np.ndarray, factors: np.ndarray) -> "Pushes":
        """Return the same pushes, for inputs (X − origin)/spread and outputs N · factors."""
        own = self.coordinates
        return replace(
            self,
            in_inputs=self.in_inputs / spread[own],
            in_outputs=self.in_outputs * factors[self.columns],
            bounds=Bounds(*((end - origin[own]) / spread[own] for end in self.bounds)),
        )

    def __call__(self, rows: HashedRows) -> HashedRows:
        X, N = self.applied(rows.X, rows.N, rows.ids)
        return replace(rows, X=X, N=N)

    def applied(
        self, X: np.ndarray, N: np.ndarray, hashes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return copies of X and N in which each row has had the push that its hash decides."""
        X = X.copy()
        N = N.copy()
        for rows in tiles(len(X), 2**10):
            state = X[rows, self.coordinates]
            pushed = state + _draws(hashes[rows], len(self.columns)) * self.in_inputs
            pushed = self.bounds.clipped(pushed).astype(X.dtype)
            X[rows, self.coordinates] = pushed
            N[rows, self.columns] -= (pushed - state) * (self.in_outputs / self.in_inputs)
        return X, N


def _draws(hashes: np.ndarray, count: int) -> np.ndarray:
    """Return `count` nearly normal numbers for each hash, times a size that they share."""
    bits = mix(hashes[:, None] + _GOLDEN * np.arange(1, count + 2, dtype=np.uint64))
    sizes = 10 ** (bits[:, :1] * (-_DECADES / 2.0**64))
    quarters = bits.view(np.int16).reshape(len(bits), count + 1, 4)[:, 1:].astype(np.float32)
    # The sum of four even draws from ±2¹⁵ has a variance of 2³²/3.
    return (quarters @ np.ones(4, np.float32)) * (sizes * (np.sqrt(3) / 2**16))
