"""Report progress: a bar on a terminal or in a notebook, and plain lines in a log."""

import logging
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from tqdm import tqdm

from bigemu.data.locations import redact
from bigemu.runtime.curves import curve_svg, describe_curve

logger = logging.getLogger("bigemu")
LINE_SECONDS = 10.0  # the time between the lines of one step in a log
_NOTEBOOK_DELAY = 1.0  # a step that takes fewer seconds leaves no bar in a notebook
_shown = False
_hidden: ContextVar[bool] = ContextVar("hidden", default=False)


@contextmanager
def shown() -> Iterator[None]:
    """Show progress whatever the logging level."""
    global _shown
    before = _shown
    _shown = True
    try:
        yield
    finally:
        _shown = before


@contextmanager
def hidden() -> Iterator[None]:
    """Show no progress of this thread's work, which is a brief step of something larger."""
    token = _hidden.set(True)
    try:
        yield
    finally:
        _hidden.reset(token)


def say(text: str) -> None:
    """Print or log one line of progress, with any credentials removed."""
    if _hidden.get():
        return
    if not _shown and logger.hasHandlers():
        logger.info("%s", redact(text))
    elif _shown or logger.isEnabledFor(logging.INFO):
        # In one write, so that Ctrl-C cannot come between the line and its end.
        tqdm.write(f"{redact(text)}\n", file=sys.stderr, end="")
        sys.stderr.flush()


@contextmanager
def step(name: str, brief: bool = False) -> Iterator[None]:
    """Announce work that cannot be counted, unless it is known to be `brief`."""
    if brief:
        yield
        return
    started = time.monotonic()
    say(f"{name} ...")
    yield
    if not _wants_bar():
        say(f"{name}: done in {_duration(time.monotonic() - started)}")


@contextmanager
def counting(
    name: str, total: int | None, unit: str, done: int = 0
) -> Iterator[Callable[[int], Any]]:
    """Show the progress of countable work, and yield a function to call with the count so far."""
    if _wants_bar():
        with tqdm(
            desc=name,
            total=total,
            initial=done,
            unit=f" {unit}",
            unit_scale=unit == "rows",
            file=_CellOutput() if _in_notebook() else sys.stderr,
            dynamic_ncols=not _in_notebook(),
            smoothing=0,
            delay=0 if _shown else _NOTEBOOK_DELAY,
        ) as bar:
            yield lambda count: bar.update(count - bar.n)
    else:
        lines = _Lines(name, total, unit, done)
        yield lines.update
        lines.finish()


def curve() -> Callable[[Sequence[tuple[int, float]]], None]:
    """Return a function to call with all the points of a learning curve so far.

    In a notebook, each call redraws the same output. Elsewhere the function does nothing.
    """
    output = _CellOutput()

    def redraw(points: Sequence[tuple[int, float]]) -> None:
        if _in_notebook() and (picture := curve_svg(points)):
            output.show({"text/html": picture, "text/plain": describe_curve(points)})

    return redraw


def status() -> Callable[[str], None]:
    """Return a function that says a line of progress. In a notebook each replaces the last."""
    output = _CellOutput()
    return output.write if _in_notebook() and _wants_bar() else say


class _CellOutput:
    """A file that redraws one output of a notebook's cell, as stderr there looks like an error."""

    encoding = "utf-8"
    _handle: Any = None

    def write(self, text: str) -> None:
        if text.strip():
            self.show({"text/plain": text.strip()})

    def show(self, bundle: dict[str, str]) -> None:
        """Replace the output with `bundle`, which holds the new content by its MIME type."""
        from IPython.display import display

        if self._handle is None:
            self._handle = display(bundle, raw=True, display_id=True)
        else:
            self._handle.update(bundle, raw=True)

    def flush(self) -> None:
        """Do nothing, as every write is shown at once."""


class _Lines:
    """A progress reporter for logs, which writes a line at most every `LINE_SECONDS`."""

    def __init__(self, name: str, total: int | None, unit: str, done: int) -> None:
        self._name = name
        self._total = total
        self._unit = unit
        self._first = self._count = done
        self._started = self._spoke = time.monotonic()
        say(f"{name}: {total:,} {unit} ..." if total else f"{name} ...")

    def update(self, count: int) -> None:
        self._count = count
        now = time.monotonic()
        if now - self._spoke < LINE_SECONDS or count <= self._first:
            return
        self._spoke = now
        if self._total:
            left = (now - self._started) * (self._total - count) / (count - self._first)
            share = f"{100 * count // self._total}% of {self._total:,} {self._unit}"
            say(f"{self._name}: {share}, about {_duration(left)} left")
        else:
            say(f"{self._name}: {count:,} {self._unit} so far")

    def finish(self) -> None:
        say(f"{self._name}: done in {_duration(time.monotonic() - self._started)}")


def _wants_bar() -> bool:
    if _hidden.get():
        return False
    if _shown:
        return sys.stderr.isatty() or _in_notebook()
    return _in_notebook() and not logger.isEnabledFor(logging.INFO)


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.1f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
