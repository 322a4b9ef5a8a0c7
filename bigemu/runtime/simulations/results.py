"""The results of some runs, and the interface of anything that produces them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigemu.errors import InputError

_LONGEST_REASON = 300  # characters
# A task starts no run after this many seconds, and hands in its results to be saved. A shorter time
# loses less to a kill, and makes more files.
TASK_SECONDS = 2.0
NO_NUMBER = "the result is NaN or infinite"


@dataclass(frozen=True)
class Results:
    """The outputs of consecutive runs, with the reason for each failure."""

    # (n,) or (n, k) as the simulator gave them, or None if no run gave a number
    values: np.ndarray | None
    reasons: np.ndarray  # (n,) text, which is empty for a sound run

    def __len__(self) -> int:
        return len(self.reasons)

    @staticmethod
    def failed(count: int, reason: str) -> "Results":
        brief = " ".join(reason.split())[:_LONGEST_REASON].encode(errors="replace").decode()
        return Results(None, np.full(count, brief, object))

    @staticmethod
    def of(returned: Any, count: int) -> "Results":
        """Check what a simulator returned for `count` runs. NaN and infinity mark failures."""
        try:
            if np.iscomplexobj(returned) or returned is None:
                raise TypeError
            values: np.ndarray = np.ma.filled(np.ma.array(returned, float, copy=True), np.nan)
        except (TypeError, ValueError):
            raise InputError(
                f"The simulator must return real numbers, not {repr(returned)[:80]}. Return an "
                "array with a row for each run, and NaN for a run that fails."
            ) from None
        if count == 1 and values.ndim < 2 and values.shape != (1,):  # its one row was squeezed
            values = values.reshape(1, -1) if values.ndim else values[None]
        if values.ndim not in (1, 2) or len(values) != count or not values.size:
            raise InputError(
                f"The simulator must return the shape ({count},) or ({count}, k) for {count} "
                f"row(s) of inputs, not {values.shape}. Give it one row of outputs for each."
            )
        values[~np.isfinite(values)] = np.nan
        missing = np.isnan(values.reshape(count, -1))
        reasons = np.full(count, "", object)
        reasons[missing.any(axis=1)] = "some outputs are NaN or infinite"
        reasons[missing.all(axis=1)] = NO_NUMBER
        return Results(None if missing.all() else values, reasons)

    @property
    def n_outputs(self) -> int:
        return 0 if self.values is None else self.values[0].size

    @staticmethod
    def joined(pieces: Sequence["Results"], expected: int = 0) -> "Results":
        """Join results. Those that lack the `expected` number of outputs count as failed.

        If none has that number, the greatest takes its place.
        """
        counts = {piece.n_outputs for piece in pieces}
        k = expected if expected and expected in counts else max(counts)
        pieces = [
            Results.failed(len(piece), f"it gave {piece.n_outputs} output(s), not {k}")
            if piece.n_outputs not in (0, k)
            else piece
            for piece in pieces
        ]
        reasons = np.concatenate([piece.reasons for piece in pieces])
        if not k:
            return Results(None, reasons)
        cells = max(piece.values.shape[1:] for piece in pieces if piece.values is not None)
        return Results(np.concatenate([piece.shaped(cells) for piece in pieces]), reasons)

    def shaped(self, cells: tuple[int, ...]) -> np.ndarray:
        """Return the values with `cells` as the shape of one run's, and NaN for failed runs."""
        if self.values is None:
            return np.full((len(self), *cells), np.nan)
        if self.values[0].size != np.prod(cells):
            raise InputError(
                f"Every run must give as many outputs, and some gave {self.values[0].size} where "
                f"others gave {int(np.prod(cells))}. Mend the simulator, or use another store."
            )
        return self.values.reshape(len(self), *cells)


class Simulation(ABC):
    """A simulator, with the way to run it. It is sent to the workers."""

    job: str  # an id, by which the processes that it starts are found and ended

    @abstractmethod
    def run(self, first: int, X: np.ndarray) -> Results:
        """Run as many of the first rows of X as start within `TASK_SECONDS`.

        The first has this number in the store.
        """

    @property
    def is_isolated(self) -> bool:
        """Whether each run has a process of its own, so that several threads may call `run`."""
        return True

    def isolated(self) -> "Simulation":
        """Return a simulation whose crashes cannot end this process, if there can be one."""
        return self
