"""A cache of decoded chunks that are so large that several blocks are read from each."""

import threading
import time
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

LARGE_CELLS = 2**19  # A chunk with fewer values than this is cheaper to decode again than to cache.
# This is the size of the cache. A larger one would decode fewer chunks twice, and leave less memory
# for the work.
BUDGET_BYTES = 192 * 2**20
# A chunk that is unused for this long is evicted. A longer time would keep chunks for the next pass
# over the data, and free their memory later.
_IDLE_SECONDS = 5.0


@dataclass
class _CachedChunk:
    """One cache entry, with a lock so that only one thread loads its value."""

    nbytes: int
    lock: threading.Lock = field(default_factory=threading.Lock)
    used: float = 0.0
    value: Any = None


_entries: dict[Hashable, _CachedChunk] = {}
_lock = threading.Lock()
_evicting = threading.Event()


def cached(key: Hashable, nbytes: int, load: Callable[[], Any]) -> Any:
    """Return `load()`, computed once for all threads and cached under `key`.

    The key must change whenever the stored bytes do.
    """
    with _lock:
        entry = _entries.pop(key, None) or _CachedChunk(nbytes)
        entry.used = time.monotonic()
        # The two latest entries always stay, so that reads can alternate between one huge chunk of
        # X and one of y.
        while (
            len(_entries) > 1 and nbytes + sum(e.nbytes for e in _entries.values()) > BUDGET_BYTES
        ):
            del _entries[next(iter(_entries))]
        _entries[key] = entry
        if not _evicting.is_set():
            _evicting.set()
            threading.Thread(target=_evict_idle, name="bigemu-chunk-cache", daemon=True).start()
    with entry.lock:
        if entry.value is None:
            entry.value = load()
            entry.used = time.monotonic()
        return entry.value


def _evict_idle() -> None:
    """Evict idle entries until none is left, so that memory is freed soon after reading ends."""
    while True:
        time.sleep(_IDLE_SECONDS)
        with _lock:
            oldest = time.monotonic() - _IDLE_SECONDS
            for key in [k for k, e in _entries.items() if e.used < oldest and not e.lock.locked()]:
                del _entries[key]
            if not _entries:
                _evicting.clear()
                return
