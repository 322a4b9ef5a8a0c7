"""Encode a categorical input that holds text as each label's index among the model's labels."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bigemu.data.selection import labels
from bigemu.data.spelling import listing
from bigemu.errors import InputError


@dataclass(frozen=True)
class Spelling:
    """An encoder of one text input's labels as their indices in `known`."""

    name: str
    known: tuple[str, ...] | None = None  # None until a pass over the data has listed them
    listing: bool = False  # True during that pass, in which every label is encoded as zero

    def positions(self, values: np.ndarray) -> np.ndarray:
        """Return the index of each label, or NaN where it is missing."""
        if self.listing:
            return np.zeros(values.shape)
        if self.known is None:
            raise holds_text(self.name)
        codes = labels.encode(values)
        order, known = self._sorted
        places = np.minimum(np.searchsorted(known, codes), len(known) - 1)
        is_missing = codes == labels.MISSING
        if (unseen := (known[places] != codes) & ~is_missing).any():
            raise InputError(
                f"{self.name!r} has the label {labels.spelt(values[unseen][0])[:200]!r}, and the "
                f"model knows only {listing(self.known)}. Correct it, or fit again on runs that "
                "have it."
            )
        return np.where(is_missing, np.nan, order[places])

    @cached_property
    def _sorted(self) -> tuple[np.ndarray, np.ndarray]:
        codes = labels.encode(np.array(self.known, object))
        return np.argsort(codes), np.sort(codes)


def holds_text(name: str) -> InputError:
    return InputError(
        f"An input must hold numbers unless it is categorical, and {name!r} holds text. Name it in "
        "`categorical` (--categorical), or leave it out."
    )
