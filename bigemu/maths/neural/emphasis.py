"""Weigh training rows by what their errors will cost in the user's units.

An output with a soft power is learnt on the mapped scale. The inverse map then stretches the errors
of its large values, which are all that an RMSE sees.
"""

from dataclasses import dataclass

import numpy as np

from bigemu.maths.basis import tiles
from bigemu.maths.columns.coding import Coding

# The share of the weight that ignores the stretch. It keeps small values accurate.
_EVEN_SHARE = 0.3
# The most that one value's squared stretch counts, as a multiple of its output's mean. More would
# let a few wild rows steer the training.
_MOST_STRETCH = 64.0
# The most values that are worked on at once, and from which the mean stretches are taken.
_TILE_VALUES = 2**20


@dataclass(frozen=True)
class Emphasis:
    """A callable that weighs rows by their modelled outputs. The mean weight is about one."""

    coding: Coding
    typical: np.ndarray  # (live,) each output's mean squared stretch

    @staticmethod
    def of(coding: Coding, N: np.ndarray) -> "Emphasis | None":
        """Return the emphasis that suits these rows, or None if no output has a soft power.

        Beside a baseline there is none either, since N then says nothing of an output's size.
        """
        if not coding.transform.chosen or coding.baseline is not None:
            return None
        return Emphasis(coding, _squared_stretches(coding, N[: _tile_rows(coding)]).mean(axis=0))

    def __call__(self, N: np.ndarray) -> np.ndarray:
        shares = np.empty(len(N))
        for tile in tiles(len(N), _tile_rows(self.coding)):
            ratios = _squared_stretches(self.coding, N[tile]) / self.typical
            shares[tile] = np.minimum(ratios, _MOST_STRETCH).mean(axis=1)
        # Round, because training magnifies any change, and the coding's last bits depend on chunks.
        return np.round(256 * (_EVEN_SHARE + (1 - _EVEN_SHARE) * shares)) / 256


def _tile_rows(coding: Coding) -> int:
    return max(1, _TILE_VALUES // len(coding.live))


def _squared_stretches(coding: Coding, N: np.ndarray) -> np.ndarray:
    """Return the squared slopes of the inverse maps.

    An output in `log` counts as unstretched, since the user has asked for small relative errors.
    """
    slopes = coding.transform.undeclared.slope(coding.mapped(N))
    return np.square(slopes[:, coding.live])
