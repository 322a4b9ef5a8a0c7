"""One writer at a time, on a disk or an object store.

A writer leaves a claim under a name of its own, then lists the folder, and goes on only if it sees
no other live claim. Of two rivals at least one sees the other. No name is ever used twice, so
anyone may delete a dead claim without a race, and the store needs no conditional writes.
"""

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
from typing import Any

import psutil

from bigemu.data.locations import Location
from bigemu.errors import RunError
from bigemu.store import files

LEASE_SECONDS = 300.0  # a claim that is not renewed for this long is dead
_RENEWALS_PER_LEASE = 10  # more outlasts more failed renewals, at a write each
_ATTEMPTS = 5  # more settles more ties between rivals, and reports a held lock later
_CLAIM = re.compile(r"lock-[0-9a-f]{32}\.json")


def is_claim(name: str) -> bool:
    return bool(_CLAIM.fullmatch(name))


class Lock:
    """The right to write in `folder`, held for the length of one ``with`` block."""

    def __init__(self, folder: Location, patient: bool = False) -> None:
        """A `patient` writer waits as long as a dead rival's claim can last."""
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
        for attempt in count():
            rival = self._try()
            if rival is None:
                self._renewer.start()
                return self
            if attempt >= _ATTEMPTS - 1 and time.monotonic() > deadline:
                break
            # Two that arrive together both step back, so each waits a different time.
            time.sleep(random.SystemRandom().uniform(0, 0.04 * 2 ** min(attempt, 7)))
        assert rival is not None
        raise RunError(
            f"Another job is writing {self._folder} (process {rival.get('pid')} on "
            f"{rival.get('host')}, since {rival.get('since')}), and only one may. Try again when "
            f"it ends. If it has died, its lock lapses within {LEASE_SECONDS:.0f} seconds."
        )

    def __exit__(self, *exception: object) -> None:
        self._released.set()
        self._renewer.join()
        with suppress(Exception):  # a claim left behind lapses by itself
            files.remove(self._claim)

    def is_held(self) -> bool:
        """Whoever takes over a lock first deletes the claim."""
        return bool(self._claim.fs.exists(self._claim.path))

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

    def _try(self) -> dict[str, Any] | None:
        """Take the lock, or say who has it."""
        taken = False
        try:
            files.write_json(self._claim, self._holder)
            rival = self._live_rival()
            taken = rival is None
            return rival
        finally:
            if not taken:
                files.remove(self._claim)

    def _live_rival(self) -> dict[str, Any] | None:
        for name in files.names_in(self._folder):
            if is_claim(name) and name != self._name:
                claim = self._folder.child(name)
                with suppress(FileNotFoundError):  # released since the listing
                    holder = _read_holder(claim)
                    if not _has_exited(holder) and self._age(claim) < LEASE_SECONDS:
                        return holder
                    files.remove(claim)
        return None

    def _age(self, claim: Location) -> float:
        # Against our own fresh claim, so that only the store's clock matters.
        fs = self._folder.fs
        return (fs.modified(self._claim.path) - fs.modified(claim.path)).total_seconds()

    def _extend(self) -> bool:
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
    if holder.get("pid_space") != _pid_space():
        return False
    try:
        return psutil.Process(holder["pid"]).status() == psutil.STATUS_ZOMBIE
    except psutil.Error as error:
        return isinstance(error, psutil.NoSuchProcess)


def _pid_space() -> str:
    """Equal for two processes only if a process id means the same to both."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot} {os.readlink('/proc/self/ns/pid')} {os.getuid()}"
    except OSError:
        return socket.gethostname()
