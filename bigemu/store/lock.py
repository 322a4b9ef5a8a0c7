"""A lock with a lease, which admits one writer at a time on a disk or an object store.

A writer leaves a claim, a small file with a name of its own, then lists the folder, and goes on
only if it sees no other live claim. Of two rival writers at least one sees the other. No name is
ever used twice, so anyone may delete a dead claim without a race, and the store needs no
conditional writes.
"""

import logging
import os
import random
import re
import socket
import threading
import time
import uuid
from contextlib import suppress
from datetime import UTC, datetime
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import psutil

from bigemu.data import storage
from bigemu.data.locations import Location
from bigemu.errors import RunError
from bigemu.store import files

LEASE_SECONDS = 300.0  # a claim that is not renewed for this long is dead
# How often a claim is renewed in one lease. More renewals survive more failed ones, and each costs
# a write.
_RENEWALS_PER_LEASE = 10
# The attempts to take or confirm the lock. More settle more ties between rivals, and report a held
# lock later.
_ATTEMPTS = 5
_CLAIM = re.compile(r"lock-[0-9a-f]{32}\.json")


def is_claim(name: str) -> bool:
    return bool(_CLAIM.fullmatch(name))


class _Rival(NamedTuple):
    """Another writer's claim on the lock."""

    name: str  # the name of the claim's file
    holder: dict[str, Any]
    modified: datetime


class Lock:
    """The right to write in `folder`, held for the length of one ``with`` block."""

    def __init__(self, folder: Location, patient: bool = False) -> None:
        """Prepare a claim on `folder`, without taking the lock yet.

        Any writer waits for a dead rival's lease to run out. A `patient` one waits as long for a
        live rival to finish.
        """
        self._folder = folder
        self._patience = 1.1 * LEASE_SECONDS if patient else 0.0
        self._name = f"lock-{uuid.uuid4().hex}.json"
        self._claim = folder.child(self._name)
        self._holder = {
            "host": socket.gethostname(),
            "pid": os.getpid(),
            "pid_space": _pid_space(),
            "since": datetime.now(UTC).isoformat(timespec="seconds"),
        }
        self._released = threading.Event()
        self._renewer = threading.Thread(target=self._renew, name="bigemu-lock", daemon=True)

    def __enter__(self) -> "Lock":
        deadline = time.monotonic() + self._patience
        first_seen = dict[str, datetime]()
        for attempt in count():
            rival = self._try()
            if rival is None:
                self._renewer.start()
                return self
            # A job on another machine shows that it lives only by renewing its claim.
            renewed = first_seen.setdefault(rival.name, rival.modified) != rival.modified
            lives = renewed or len(first_seen) > 1 or rival.holder.get("pid_space") == _pid_space()
            if attempt >= _ATTEMPTS - 1 and lives and time.monotonic() > deadline:
                break
            if attempt == _ATTEMPTS:
                logging.getLogger("bigemu").warning("%s Waiting for it.", self._blame(rival))
            # Two that arrive together both step back, so each waits a different time.
            time.sleep(random.SystemRandom().uniform(0, 0.04 * 2 ** min(attempt, 7)))
        assert rival is not None
        raise RunError(
            f"{self._blame(rival)} Try again when it ends. If it has died, its lock lapses within "
            f"{LEASE_SECONDS:.0f} seconds."
        )

    def _blame(self, rival: _Rival) -> str:
        """Return a sentence that says who holds the lock."""
        pid, host, since = map(rival.holder.get, ("pid", "host", "since"))
        return (
            f"Another job is writing {self._folder} (process {pid} on {host}, since {since}), and "
            "only one may."
        )

    def __exit__(self, *exception: object) -> None:
        self._released.set()
        self._renewer.join()
        with suppress(Exception):  # a claim left behind lapses by itself
            storage.remove(self._claim)

    def is_held(self) -> bool:
        """Return whether our claim still exists. Whoever takes over a lock first deletes it."""
        return storage.exists(self._claim)

    def confirm(self) -> None:
        """Raise if this job stalled for so long that another took it for dead."""
        for attempt in range(_ATTEMPTS):
            if not self._extend():
                break
            if self._live_rival() is None:
                return
            time.sleep(0.1 * 2**attempt)  # a rival that is only asking soon withdraws its claim
        raise RunError(
            f"This job lost its lock on {self._folder}, most likely by stalling for over "
            f"{LEASE_SECONDS:.0f} seconds, so it published nothing. Run it again."
        )

    def _try(self) -> _Rival | None:
        """Take the lock and return None, or return the rival that has it."""
        taken = False
        try:
            files.write_json(self._claim, self._holder)
            rival = self._live_rival()
            taken = rival is None
            return rival
        finally:
            if not taken:
                storage.remove(self._claim)

    def _live_rival(self) -> _Rival | None:
        """Return another writer's live claim, if there is one, deleting dead claims on the way."""
        for name in storage.names_in(self._folder):
            if is_claim(name) and name != self._name:
                claim = self._folder.child(name)
                with suppress(FileNotFoundError):  # released since the listing
                    rival = _Rival(name, _read_holder(claim), claim.fs.modified(claim.path))
                    if not _has_exited(rival.holder) and self._age(rival) < LEASE_SECONDS:
                        return rival
                    storage.remove(claim)
        return None

    def _age(self, rival: _Rival) -> float:
        # The age is measured against our own fresh claim, so that only the store's clock matters.
        return (self._claim.fs.modified(self._claim.path) - rival.modified).total_seconds()

    def _extend(self) -> bool:
        """Renew our claim, and return whether it was still there to renew."""
        if not self.is_held():
            return False
        files.write_json(self._claim, self._holder)
        return True

    def _renew(self) -> None:
        while not self._released.wait(LEASE_SECONDS / _RENEWALS_PER_LEASE):
            with suppress(Exception):  # the next renewal may succeed; `confirm` has the last word
                self._extend()


def _read_holder(claim: Location) -> dict[str, Any]:
    try:
        return dict(files.read_json(claim))
    except (TypeError, ValueError):
        return {}


def _has_exited(holder: dict[str, Any]) -> bool:
    """Return whether the claim's process is known to have ended, which only its host can tell."""
    if holder.get("pid_space") != _pid_space():
        return False
    try:
        return psutil.Process(holder["pid"]).status() == psutil.STATUS_ZOMBIE
    except psutil.Error as error:
        return isinstance(error, psutil.NoSuchProcess)


def _pid_space() -> str:
    """Return a string that is equal for two processes only if they share their process ids."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot} {os.readlink('/proc/self/ns/pid')} {os.getuid()}"
    except OSError:
        return socket.gethostname()
