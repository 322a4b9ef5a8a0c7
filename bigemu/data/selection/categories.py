"""Encode a categorical input that holds text as each label's index among the model's labels."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bigemu.data.selection import labels
from bigemu.data.spelling import escaped, listing, unescaped
from bigemu.errors import InputError


@dataclass(frozen=True)
class Spelling:
    """An encoder of one text input's labels as their indices in `known`."""

    name: str
    known: tuple[str, ...] | None = None  # None until a pass over the data has listed them
    listing: bool = False  # True during that pass, in which every label is encoded as zero
    refusal: str | None = None  # the message for an unknown label, if not the usual one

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
            usual = (
                f"{self.name!r} has the label {labels.spelt(values[unseen][0])[:200]!r}, and the "
                f"model knows only {listing(self.known)}. Correct it, or fit again on runs that "
                "have it."
            )
            raise InputError(self.refusal or usual)
        found = np.where(is_missing, np.nan, order[places])
        # A saved model may tell apart labels that share a code, such as "1" and "true".
        for index in set(range(len(self.known))).difference(order.tolist()):
            found[values.astype(str) == self.known[index]] = index
        return found

    @cached_property
    def _sorted(self) -> tuple[np.ndarray, np.ndarray]:
        """The index of each accepted label, and its code, in ascending order of the codes.

        A label is also accepted as it reads back from a CSV file, unless that could be another.
        """
        known = self.known or ()
        forms = [*known, *(unescaped(escaped(label)) for label in known), *map(unescaped, known)]
        codes = labels.encode(np.array(forms, object)).tolist()
        owners = defaultdict(set)
        for place, code in enumerate(codes):
            owners[code].add(place % len(known))
        places = {code: min(found) for code, found in owners.items() if len(found) == 1}
        places |= dict(zip(codes, range(len(known)), strict=False))
        ordered = sorted(places)
        return np.array([places[code] for code in ordered]), np.array(ordered, np.uint64)


def holds_text(name: str) -> InputError:
    return InputError(
        f"An input must hold numbers unless it is categorical, and {name!r} holds text. Name it in "
        "`categorical` (--categorical), or leave it out."
    )
