"""Detect leakage: rows that are meant to test a model, but are among those that trained it."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from bigemu.data.dataset import Dataset
from bigemu.errors import BigemuError
from bigemu.maths.rows.reservoir import HashedRows, hash_rows
from bigemu.store.fitted import Fitted

# If a data set of training rows would be expected to match more than this many hashes, then finding
# no match shows that its rows are new.
_SURE_MATCHES = 5


@dataclass(frozen=True)
class TrainingRowHashes:
    """Hashes of the training rows that a model keeps: all of an exact GP's, or else a sample."""

    hashes: np.ndarray
    share: float  # the share of the training rows that the hashes cover

    @staticmethod
    def of(fitted: Fitted) -> "TrainingRowHashes":
        # If the model's store can no longer be read, it still predicts, but its rows are lost.
        with suppress(BigemuError):
            rows = fitted.update_state().held.kept
            return TrainingRowHashes(_hashes(rows), float(rows.counts.sum()) / fitted.tally.used)
        return TrainingRowHashes(np.empty(0, np.uint64), 0.0)

    def count_in(self, rows: HashedRows) -> int:
        return int(np.isin(_hashes(rows), self.hashes).sum())

    def remark(self, found: int, n_rows: int, data: Dataset, fitted: Fitted) -> str | None:
        """Return a clause that says how much of `data` trained the model, or None if none did.

        `found` is the total of `count_in` over the `n_rows` of `data`. If the hashes are too few to
        tell, the paths of `data` are compared with those that the model has read.
        """
        if found and self.share >= 1:
            return f"{found:,} of these {n_rows:,} rows trained the model"
        if found:
            return (
                f"about {min(found / self.share / n_rows, 1):.0%} of these rows trained the model"
            )
        if n_rows * self.share > _SURE_MATCHES:
            return None
        read = {entry.location for entry in fitted.ledger.entries if entry.n_absorbed}
        same = [part.location for part in data.parts if part.location in read - {None}]
        return f"the model was trained on {same[0]}" if same else None


def _hashes(rows: HashedRows) -> np.ndarray:
    """Hash each row's inputs and first output, ignoring its weight and its group.

    The output is rounded first, since standardising it again may have changed its last digits.
    """
    return hash_rows(np.column_stack([rows.X, rows.N[:, :1].round(6)]), salt=0)
