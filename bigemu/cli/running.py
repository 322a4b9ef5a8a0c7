"""Run a command, and turn its result or its exception into output and an exit status."""

import argparse
import os
import signal
import sys
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from bigemu.cli.options import UsageError
from bigemu.cli.printing import Outcome, as_json, clean
from bigemu.errors import BigemuError, BigemuWarning, RunError
from bigemu.runtime.stops import Terminated, safe_stops

FAILED, BAD_INPUT, TURNED_DOWN = 1, 2, 3
_BROKEN_PIPE = 141  # the status that a shell reports for SIGPIPE


def execute(parser: argparse.ArgumentParser, words: list[str]) -> int:
    try:
        status = _execute(parser, words)
        sys.stdout.flush()
    except BrokenPipeError:
        # Python flushes stdout once more on exit, and would report the broken pipe then.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _BROKEN_PIPE
    return status


def _execute(parser: argparse.ArgumentParser, words: list[str]) -> int:
    heard: list[str] = []
    command = None
    wants_json = "--json" in words
    try:
        args = parser.parse_args(words)
        if (command := args.command) is None:
            parser.error("give a command")
        with safe_stops(sigterm=True), _plain_warnings(heard):
            outcome = args.run(args)
    except SystemExit as stop:  # --help and --version
        return int(stop.code or 0)
    except BrokenPipeError:
        raise
    except (Exception, KeyboardInterrupt) as error:
        if os.environ.get("BIGEMU_TRACEBACK"):
            _tell(traceback.format_exc())
        status, message = _explain(error)
        outcome = Outcome({"error": message}, status=status)
    if wants_json:
        frame = {"command": command, "exit_status": outcome.status}
        print(as_json({**frame, **outcome.facts, "warnings": heard}))
    elif outcome.lines:
        text = "\n".join(map(clean, outcome.lines))
        encoding = sys.stdout.encoding or "utf-8"
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    if "error" in outcome.facts:
        _tell(f"error: {outcome.facts['error']}")
    return outcome.status


def _explain(error: BaseException) -> tuple[int, str]:
    if isinstance(error, Terminated):
        return 128 + signal.SIGTERM, _with_notes("Stopped by SIGTERM.", error)
    if isinstance(error, KeyboardInterrupt):
        return 128 + signal.SIGINT, _with_notes("Interrupted.", error)
    if isinstance(error, RunError):
        return FAILED, _with_notes(str(error), error)
    if isinstance(error, BigemuError | UsageError):
        return BAD_INPUT, _with_notes(str(error), error)
    if isinstance(error, MemoryError):
        return FAILED, "Out of memory. `bigemu fit --dry-run` shows what a fit needs."
    if isinstance(error, OSError):
        return FAILED, _with_notes(f"{error}.", error)
    return FAILED, (
        f"Unexpected {type(error).__name__}: {error}. This may be a fault in bigemu; "
        "set BIGEMU_TRACEBACK=1 to see where it arose."
    )


def _with_notes(message: str, error: BaseException) -> str:
    return " ".join([message, *getattr(error, "__notes__", ())])


def _tell(text: str) -> None:
    print("\n".join(map(clean, text.split("\n"))), file=sys.stderr, flush=True)


@contextmanager
def _plain_warnings(heard: list[str]) -> Iterator[None]:
    """Print each distinct warning once, as a line on stderr, and append it to `heard`."""

    def show(message: Any, category: type, *where: Any, **more: Any) -> None:
        own = issubclass(category, BigemuWarning)
        text = str(message) if own else f"{category.__name__}: {message}"
        if text not in heard:
            heard.append(text)
            _tell(f"warning: {text}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", BigemuWarning)
        for for_programmers in (DeprecationWarning, FutureWarning, ResourceWarning):
            warnings.simplefilter("ignore", for_programmers)
        warnings.showwarning = show  # type: ignore[assignment]
        yield
