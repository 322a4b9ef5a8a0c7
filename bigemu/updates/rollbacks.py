"""Find the batches that a rollback has undone, which the next update would take for new.

The user may want to exclude them.
"""

from collections.abc import Iterator, Mapping
from typing import Any

from bigemu.errors import InputError
from bigemu.store.codec import read_change
from bigemu.store.ledger import EXCLUDED, Ledger, read_ledger
from bigemu.store.versions import ModelStore
from bigemu.training.ledger.ranges import merged, without
from bigemu.updates.batches import path_of
from bigemu.updates.sources import covers


def batches_since(
    store: ModelStore, history: Mapping[int, Any], latest: int, earlier: int
) -> list[str]:
    """Return the batches added by the kept versions that lead from `earlier` to `latest`."""
    batches: list[str] = []
    while latest in history and latest > earlier:
        try:
            added = list(store.load(lambda _, record: read_change(record), latest).batches)
        except InputError:  # damage may be the reason for the rollback; the index lists a few
            added = [b for b in history[latest]["summary"].get("new", ()) if b[:4] != "and "]
        batches = added + batches
        latest = history[latest]["parent"]
    return batches


def to_exclude(store: ModelStore, undone: list[str], latest: int, earlier: int) -> list[str]:
    """Return the batches to exclude so that the next update does not undo a rollback.

    They are `undone` and whatever was excluded after version `earlier`, as far as that version's
    sources lead to them.
    """
    restored = _ledger(store, earlier)
    later = _ledger(store, latest)
    batches = [*undone, *_excluded_since(restored, later)]
    return [b for b in batches if any(covers(path, path_of(b)) for path in restored.paths)]


def _ledger(store: ModelStore, version: int) -> Ledger:
    try:
        return store.load(lambda _, record: read_ledger(record.arrays), version)
    except InputError:
        return Ledger()


def _excluded_since(restored: Ledger, later: Ledger) -> Iterator[str]:
    known = {entry.location: entry.segments for entry in restored.entries}
    for entry in later.entries:
        excluded = merged(segment for segment in entry.segments if segment.state == EXCLUDED)
        for start, stop in without(excluded, known.get(entry.location, ())):
            yield f"{entry.location}:{start}-{stop}"
