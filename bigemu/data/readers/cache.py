"""Keeps the few chunks that are so large that several blocks are cut from each."""

import threading
import time
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

LARGE_CELLS = 2**19  # a smaller chunk is cheaper to decode again than to keep
BUDGET_BYTES = 192 * 2**20  # more decodes fewer chunks twice, and leaves less memory for the work
_IDLE_SECONDS = 5.0  # longer carries chunks over to the next pass, and frees them later


@dataclass
class _CachedChunk:
    nbytes: int
    lock: threading.Lock = field(default_factory=threading.Lock)
    used: float = 0.0
    value: Any = None


_entries: dict[Hashable, _CachedChunk] = {}
_lock = threading.Lock()
_sweeping = threading.Event()


def cached(key: Hashable, nbytes: int, load: Callable[[], Any]) -> Any:
    """`load()`, once for all threads. The key must change whenever the stored bytes do."""
    with _lock:
        entry = _entries.pop(key, None) or _CachedChunk(nbytes)
        entry.used = time.monotonic()
        # The latest two always stay, so that one huge chunk of X and one of y can take turns.
        while (
            len(_entries) > 1 and nbytes + sum(e.nbytes for e in _entries.values()) > BUDGET_BYTES
        ):
            del _entries[next(iter(_entries))]
        _entries[key] = entry
        if not _sweeping.is_set():
            _sweeping.set()
            threading.Thread(target=_sweep, name="bigemu-chunk-cache", daemon=True).start()
    with entry.lock:
        if entry.value is None:
            entry.value = load()
            entry.used = time.monotonic()
        return entry.value


def _sweep() -> None:
    """Give the memory back soon after a pass ends."""
    while True:
        time.sleep(_IDLE_SECONDS)
        with _lock:
            oldest = time.monotonic() - _IDLE_SECONDS
            for key in [k for k, e in _entries.items() if e.used < oldest and not e.lock.locked()]:
                del _entries[key]
            if not _entries:
                _sweeping.clear()
                return
