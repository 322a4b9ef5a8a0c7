"""Checkpoints: a job's finished stages, kept in a folder so that the same job can resume."""

import re
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, Self

import bigemu
from bigemu.data import storage
from bigemu.data.dataset import Dataset
from bigemu.data.locations import Location, redact
from bigemu.errors import BigemuWarning, InputError, OverwriteError
from bigemu.runtime import stage_files
from bigemu.runtime.fingerprints import digest, of_arguments, of_data
from bigemu.runtime.tasks import key_prefix
from bigemu.store import files

MARKER = "bigemu-checkpoint.json"
# The files are not named .npz, or they would be read as data if they lay in a folder of data.
_ENTRY = re.compile(r".*-[0-9a-f]{16}\.stage")
# A job that fails with an InputError within this time leaves no checkpoint. A longer time leaves
# fewer useless checkpoints behind, and throws away more work.
_BRIEF_SECONDS = 30.0
_REASONS = {"version": "another version of bigemu", "arguments": "other arguments"}


class Checkpoint:
    """The saved stages of the job that `data` and `arguments` define.

    A stage depends on those before it. So once anything has been computed afresh, the saved stages
    that have not been loaded are discarded. Used as a context manager, the checkpoint is removed
    when the job succeeds.
    """

    def __init__(
        self,
        path: Any,
        data: Dataset,
        arguments: Mapping[str, Any],
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        self.location = Location.parse(path, storage_options)
        remedy = "Choose another path for it."
        with files.explained(f"keep a checkpoint at {self.location}", remedy, InputError):
            self._refuse_other_things()
            files.probe(self.location)
        self._arguments = dict(arguments)
        self._job = {
            "version": bigemu.__version__,
            "arguments": of_arguments(arguments),
            "data": of_data(data),
        }
        self._resuming = self._is_same_job()
        self._asked: set[str] = set()
        self._in_use: set[str] = set()
        self._started = False
        self._warned = False
        self._opened = time.monotonic()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        """Remove the checkpoint after a success, or after an InputError that came at once.

        After any other error it is kept, so that an error never throws away much work.
        """
        refused = isinstance(error, InputError)
        little_done = not self._in_use and time.monotonic() - self._opened < _BRIEF_SECONDS
        if error is None or (refused and self._started and little_done):
            self.clear()
        elif self._started or self._in_use or not refused:
            error.add_note(f"The same job resumes from the checkpoint {self.location}.")

    def load(self, name: str) -> tuple[Any] | None:
        """Return ``(value,)`` if the stage `name` was saved, else None."""
        if name in self._asked:
            raise ValueError(f"Two stages of one job are both named {name!r}.")
        self._asked.add(name)
        if not self._resuming:
            return None
        entry = self.location.child(self._file_name(name))
        try:
            with entry.fs.open(entry.path, "rb") as file:
                value = stage_files.load(file, self._arguments)
        except FileNotFoundError:
            return None
        except Exception as error:
            _warn(
                f"The checkpoint of {name!r} at {self.location} is unreadable ({error}), "
                "so that stage is done again."
            )
            return None
        self._in_use.add(self._file_name(name))
        return (value,)

    def save(self, name: str, value: Any) -> None:
        """Save the result of a stage. A failure only warns, since the job itself can go on."""
        self._resuming = False
        try:
            if not self._started:
                self._remove_entries(but=self._in_use)
                files.write_json(self.location.child(MARKER), self._job)
                self._started = True
            with files.replacing(self.location.child(self._file_name(name))) as file:
                stage_files.dump(value, file, self._arguments)
        except Exception as error:
            if not self._warned:
                self._warned = True
                _warn(
                    f"Could not save {name!r} in the checkpoint at {self.location}: {error}. "
                    "The job goes on, but would resume from an earlier point."
                )

    def clear(self) -> None:
        """Remove the checkpoint, and nothing else that has been put in its folder."""
        with suppress(OSError):
            self._remove_entries(but=set())
            storage.remove(self.location.child(MARKER))
            files.remove_if_empty(self.location)
        self._resuming = self._started = False

    def _file_name(self, name: str) -> str:
        # The job is in the name, so that two jobs given one folder never read each other's stages.
        return f"{key_prefix(name)[:80]}-{digest(name, *self._job.values())[:16]}.stage"

    def _entries(self) -> list[str]:
        return [name for name in storage.names_in(self.location) if _ENTRY.fullmatch(name)]

    def _remove_entries(self, but: set[str]) -> None:
        for name in storage.names_in(self.location):
            if name not in but and (_ENTRY.fullmatch(name) or files.is_partial(name)):
                storage.remove(self.location.child(name))

    def _refuse_other_things(self) -> None:
        """Raise OverwriteError if the path holds anything but a checkpoint."""
        names = [name for name in storage.names_in(self.location) if not files.is_partial(name)]
        if MARKER not in names and (names or storage.is_file(self.location)):
            raise OverwriteError(
                f"{self.location} exists and is not a bigemu checkpoint, so it will not be "
                "overwritten. Choose another path for the checkpoint."
            )

    def _is_same_job(self) -> bool:
        if not self._entries():
            return False
        try:
            earlier = dict(files.read_json(self.location.child(MARKER)))
        except (OSError, TypeError, ValueError):
            return True  # the entries' names still tell whose they are
        for key, value in self._job.items():
            if earlier.get(key) != value:
                reason = _REASONS.get(key, "other data, or data that has changed since")
                _warn(f"The checkpoint at {self.location} was made with {reason}. Starting afresh.")
                return False
        return True


class CheckpointFolder(ExitStack):
    """Where a job keeps its checkpoint, should it need one, until the ``with`` block ends."""

    def __init__(self, path: Any, optional: bool = False) -> None:
        """`optional` marks a checkpoint that nobody asked for, whose bad path only warns."""
        super().__init__()
        self._path = path
        self._optional = optional

    def opener(self, arguments: Mapping[str, Any]) -> Callable[[Dataset], Checkpoint | None]:
        """Return a function that gives one job's checkpoint to each step that needs it.

        The first call opens the checkpoint, and its data identifies the job.
        """
        opened: list[Checkpoint | None] = []

        def open_once(data: Dataset) -> Checkpoint | None:
            if not opened:
                opened.append(self._open(data, arguments))
            return opened[0]

        return open_once

    def _open(self, data: Dataset, arguments: Mapping[str, Any]) -> Checkpoint | None:
        if self._path is None:
            return None
        try:
            return self.enter_context(Checkpoint(self._path, data, arguments))
        except (InputError, OverwriteError) as error:
            if not self._optional:
                raise
            _warn(f"This fit keeps no checkpoint. {error}")
            return None


@contextmanager
def checkpoint_folder(given: Any) -> Iterator[CheckpointFolder]:
    """Yield a `CheckpointFolder` for `given`, which is a path, None or such a folder already.

    A folder that was given is left open. Its caller closes it once the result has been stored.
    """
    with ExitStack() as stack:
        own = isinstance(given, CheckpointFolder)
        yield given if own else stack.enter_context(CheckpointFolder(given))


def _warn(message: str) -> None:
    warnings.warn(redact(message), BigemuWarning, stacklevel=3)
