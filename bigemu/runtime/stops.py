"""Raise Ctrl-C and SIGTERM as exceptions, but only where that is safe.

Python raises such an exception, called a stop here, wherever the main thread happens to be. Inside
an import or Numba's compiler it can turn into another exception, leave a lock held or crash the
process, and inside a finaliser or a callback from C it is dropped. In each case the signal is sent
again until it is raised safely. A stop that other code catches and hides is raised again when the
work ends.
"""

import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any, TypeVar

T = TypeVar("T")

_LOADERS = ("importlib", "_frozen_importlib", "numba", "llvmlite")
_RESEND_SECONDS = 0.02


class Terminated(KeyboardInterrupt):
    """The exception for SIGTERM, which unwinds the stack as Ctrl-C does."""


def loading_depth(frame: FrameType | None) -> int:
    """Count the stack frames, from `frame` outwards, that are importing or compiling code."""
    modules = (str(call.f_globals.get("__name__")) for call in _calls(frame))
    return sum(module.partition(".")[0] in _LOADERS for module in modules)


def _calls(frame: FrameType | None) -> Iterator[FrameType]:
    while frame is not None:
        yield frame
        frame = frame.f_back


def undisturbed(function: Callable[[], T]) -> T:
    """Call `function`. Under `safe_stops`, a first Ctrl-C or SIGTERM waits until it returns."""
    return function()


@contextmanager
def safe_stops(sigterm: bool = False) -> Iterator[None]:
    """Defer Ctrl-C until it is safe to raise, unless it is ignored or already has a handler.

    A second Ctrl-C does not wait. With `sigterm`, that signal unwinds the stack too, so that locks
    are released and local workers stopped when a batch system ends the job. A SIGTERM that comes
    during the unwinding ends the process at once.
    """
    numbers = [signal.SIGTERM] if sigterm else []
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        numbers.append(signal.SIGINT)
    if not numbers or threading.current_thread() is not threading.main_thread():
        yield
        return
    guard = _Guard()
    handlers = {number: signal.getsignal(number) for number in numbers}
    try:
        sys.unraisablehook = guard.on_dropped
        for number in numbers:
            signal.signal(number, guard.on_signal)
        yield
    except Exception as error:
        if guard.stop is None:
            raise
        for note in getattr(error, "__notes__", ()):  # a library has wrapped the stop in its own
            guard.stop.add_note(note)
        raise guard.stop from error
    finally:
        guard.closed = True  # no call may come first: a signal could be raised in it
        guard.finish_sending()
        sys.unraisablehook = guard.earlier_hook
        for number, handler in handlers.items():
            if signal.getsignal(number) in (guard.on_signal, signal.SIG_DFL):
                signal.signal(number, handler)
    if guard.stop is not None:
        raise guard.stop


class _Guard:
    """The signal handler of one `safe_stops` block, and the state of any deferred signal."""

    def __init__(self) -> None:
        self.stop: KeyboardInterrupt | None = None  # once a signal has come
        self.closed = False  # from then on a signal is only noted
        self.earlier_hook = sys.unraisablehook
        self._waiting = False  # whether the stop has yet to be raised
        self._resent = False
        self._depth = loading_depth(sys._getframe())  # the whole job may run inside an import
        self._main_thread = threading.get_ident()
        self._sender: threading.Thread | None = None
        self._sending = threading.RLock()

    def on_signal(self, number: int, frame: FrameType | None) -> None:
        may_wait = self._resent or not self._waiting
        self._resent = False
        self.stop = Terminated() if number == signal.SIGTERM else KeyboardInterrupt()
        if self.closed:
            return
        if may_wait and self._is_unsafe(frame):
            self._put_off()
            return
        self._waiting = False
        self.finish_sending()
        if number == signal.SIGTERM:
            signal.signal(number, signal.SIG_DFL)
        raise self.stop

    def on_dropped(self, dropped: Any) -> None:
        """Defer the stop again if Python has dropped it. This is the `sys.unraisablehook`."""
        if self.stop is None or dropped.exc_value is not self.stop:
            self.earlier_hook(dropped)
            return
        signal.signal(self._number(), self.on_signal)
        self._put_off()

    def finish_sending(self) -> None:
        """Wait until the sender thread is not in the middle of sending a signal.

        Joining that thread could deadlock, since the code that was interrupted may hold its locks.
        """
        with self._sending:
            pass

    def _is_unsafe(self, frame: FrameType | None) -> bool:
        delicate = (undisturbed.__code__, _Guard.on_dropped.__code__)
        is_delicate = any(call.f_code in delicate for call in _calls(frame))
        return is_delicate or loading_depth(frame) > self._depth

    def _number(self) -> int:
        return signal.SIGTERM if isinstance(self.stop, Terminated) else signal.SIGINT

    def _put_off(self) -> None:
        self._waiting = True
        if self._sender is None:
            self._sender = threading.Thread(target=self._resend, daemon=True)
            self._sender.start()

    def _resend(self) -> None:
        """Send the signal to the main thread whenever that looks safe, until it has been raised.

        Once is not enough: a signal that comes just before a blocking wait does not cut it short.
        """
        while not self.closed:
            time.sleep(_RESEND_SECONDS)
            if self._is_unsafe(sys._current_frames().get(self._main_thread)):
                continue
            with self._sending:
                if self._waiting and not self.closed:
                    self._resent = True
                    if sys.platform == "win32":
                        signal.raise_signal(self._number())
                    else:
                        signal.pthread_kill(self._main_thread, self._number())
