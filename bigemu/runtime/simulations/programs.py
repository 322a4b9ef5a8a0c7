"""Run a simulator that is an executable: with no shell, and each run in a folder of its own."""

import codecs
import json
import os
import re
import shutil
import subprocess
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path

import numpy as np

from bigemu.errors import InputError, RunError
from bigemu.runtime.simulations import processes
from bigemu.runtime.simulations.results import TASK_SECONDS, Results, Simulation
from bigemu.runtime.threads import check_stopped

INPUTS_FILE = "inputs.json"
_FILE_FIELD = "inputs"  # `{inputs}` in the command stands for that file
_FIELD = re.compile(r"\{([^{}]*)\}")
_RUNS_PER_FOLDER = 1000  # file systems slow down with more entries in one folder
_TAIL_BYTES = 2**22  # the most that is read of a run's output, from its end
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([ed][-+]?\d+)?|[-+]?(nan|inf|infinity)", re.I | re.A)


@dataclass(frozen=True)
class Program(Simulation):
    """A command, in whose words `{name}` stands for the value of that input."""

    words: tuple[str, ...]
    input_names: tuple[str, ...]
    n_outputs: int
    folder: str  # absolute; each run gets a folder within it
    job: str
    timeout: float | None = None
    result_file: str | None = None  # in the run's folder; by default its standard output
    is_tidy: bool = False  # whether the folder of a sound run is removed

    def checked(self) -> "Program":
        """Return the program with a command that works from any folder, or raise.

        A command with no field gets the values as further arguments, in order.
        """
        program, *others = self.words
        if (found := shutil.which(program)) is None:
            raise InputError(
                f"The simulator must be an executable or MODULE:FUNCTION, and {program!r} is "
                "neither. Give its path, and its arguments as separate words: no shell reads them."
            )
        known = (*self.input_names, _FILE_FIELD)
        fields = [name for word in others for name in _FIELD.findall(word) if name.isidentifier()]
        fields += [name for name in known if any(f"{{{name}}}" in word for word in others)]
        for name in (name for name in fields if name not in known):
            raise InputError(
                f"The command has the field {{{name}}}, and the inputs are "
                f"{', '.join(self.input_names)}. Correct it, or give that input bounds."
            )
        words = [self._located(word, is_script=not i) for i, word in enumerate(others)]
        words += [] if fields else [f"{{{name}}}" for name in self.input_names]
        return replace(self, words=(os.path.abspath(found), *words))

    def _located(self, word: str, is_script: bool) -> str:
        """Return a word that names an existing file or folder as an absolute path."""
        if option := re.fullmatch(r"(-[\w-]+=)(\.\.?/.*)", word):
            return option[1] + self._located(option[2], is_script=False)
        is_path = word.startswith(("./", "../")) or (is_script and os.path.isfile(word))
        is_result = os.path.normpath(word) == os.path.normpath(self.result_file or ".")
        return os.path.abspath(word) if is_path and os.path.exists(word) and not is_result else word

    def run(self, first: int, X: np.ndarray) -> Results:
        pieces = []
        deadline = time.monotonic() + TASK_SECONDS
        for number, x in enumerate(X.tolist(), first):
            pieces.append(self._run_one(number, dict(zip(self.input_names, x, strict=True))))
            if time.monotonic() > deadline:
                break
        return Results.joined(pieces)

    def _run_one(self, number: int, values: dict[str, float], may_retry: bool = True) -> Results:
        folder = self._new_folder(number)
        (folder / INPUTS_FILE).write_text(json.dumps(values))
        texts = {_FILE_FIELD: str(folder / INPUTS_FILE)} | {k: _spelt(v) for k, v in values.items()}
        program, *others = self.words
        words = [_FIELD.sub(lambda field: texts.get(field[1], field[0]), word) for word in others]
        status = self._execute([program, *words], folder)
        if status is None:
            return Results.failed(1, processes.describe_timeout(self.timeout or 0))
        if may_retry and processes.was_asked_to_stop(status):
            return self._run_one(number, values, may_retry=False)
        if status:
            said = [f": {line}" for line in _last_lines(folder / "stderr.txt")[-1:]]
            return Results.failed(1, "".join([processes.describe_exit(status), *said]))
        found = self._read(folder)
        if self.is_tidy and not found.reasons[0]:
            shutil.rmtree(folder, ignore_errors=True)
        return found

    def _new_folder(self, number: int) -> Path:
        """Make an empty folder. An attempt that was cut short may still be writing in its own."""
        parent = Path(self.folder, f"{number // _RUNS_PER_FOLDER * _RUNS_PER_FOLDER:07}")
        parent.mkdir(parents=True, exist_ok=True)
        for attempt in count(1):
            folder = parent / (f"{number:07}" + (f".{attempt}" if attempt > 1 else ""))
            with suppress(FileExistsError):
                folder.mkdir()
                break
        return folder

    def _execute(self, words: Sequence[str], folder: Path) -> int | None:
        """Return the exit status, or None if time ran out."""
        with open(folder / "stdout.txt", "wb") as out, open(folder / "stderr.txt", "wb") as err:
            try:
                process = processes.start(
                    self.job, words, cwd=folder, stdin=subprocess.DEVNULL, stdout=out, stderr=err
                )
            except OSError as error:
                raise RunError(
                    f"Could not start {words[0]}: {error}. Every worker needs it at that path, "
                    "and a script needs a first line that starts with #!."
                ) from None
        deadline = time.monotonic() + (self.timeout or np.inf)
        try:
            while time.monotonic() < deadline:
                with suppress(subprocess.TimeoutExpired):
                    return process.wait(processes.POLL_SECONDS)
                check_stopped()
            return None
        finally:
            processes.end(self.job, process)

    def _read(self, folder: Path) -> Results:
        """Read the outputs: all of the result file, or else the last line that was printed."""
        if self.result_file and not (folder / self.result_file).is_file():
            return Results.failed(1, f"it did not write {self.result_file}")
        lines = _last_lines(folder / (self.result_file or "stdout.txt"))
        text = " ".join(lines if self.result_file else lines[-1:])
        words = re.split(
            r"\s*[,;]\s*|\s+", text.replace('"', " ").lstrip("[( \t").rstrip("]),; \t")
        )
        if len(words) != self.n_outputs or not all(map(_NUMBER.fullmatch, words)):
            where = self.result_file or "the last line of its output"
            wanted = f"{self.n_outputs} number(s), one for each of --outputs,"
            return Results.failed(1, f"expected {wanted} in {where}: {text!r}")
        numbers = [float(word.lower().replace("d", "e")) for word in words]
        return Results.of([numbers] if numbers[1:] else numbers, 1)


def _spelt(value: float) -> str:
    """Return a value with all its digits. A whole number is written as one, as `--steps 100`."""
    return str(int(value)) if value.is_integer() and abs(value) < 1e15 else repr(value)


def _last_lines(path: Path) -> list[str]:
    """Return the lines at the end of a text file, without blank ones and comments."""
    with open(path, "rb") as file:
        mark = file.read(2)
        file.seek(max(0, path.stat().st_size - _TAIL_BYTES) // 2 * 2)
        raw = file.read()
    encodings = {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}
    text = raw.decode(encodings.get(mark, "utf-8"), "replace").lstrip("\ufeff")
    lines = map(str.strip, text.splitlines())
    return [line for line in lines if line and not line.startswith("#")]
