"""A stop in the main thread, at each of the moments where Python alone would lose or garble it."""

import ctypes
import importlib
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress

import numpy as np
import pytest

import bigemu
from bigemu.runtime.stops import Terminated, safe_stops
from bigemu.runtime.threads import map_on_threads

STOPS = {signal.SIGINT: KeyboardInterrupt, signal.SIGTERM: Terminated}
each_signal = pytest.mark.parametrize("number", STOPS)


@pytest.fixture(autouse=True)
def _handlers_are_put_back():
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    before = [*map(signal.getsignal, STOPS), sys.unraisablehook]
    yield
    after = [*map(signal.getsignal, STOPS), sys.unraisablehook]
    signal.signal(signal.SIGINT, inherited)
    assert after == before


@pytest.fixture
def run_as_import(tmp_path, monkeypatch):
    """Imports a module of these lines. It stays in `sys.modules` only if it ran to its end."""
    monkeypatch.syspath_prepend(tmp_path)

    def run(*lines):
        (tmp_path / "signalling.py").write_text("\n".join(["import signal, time", *lines]))
        importlib.invalidate_caches()
        return importlib.import_module("signalling")

    yield run
    sys.modules.pop("signalling", None)


def wait_for_the_stop():
    threading.Event().wait(30)
    pytest.fail("The stop was lost.")


@each_signal
def test_an_import_finishes_and_then_a_wait_is_cut_short(run_as_import, number):
    with pytest.raises(KeyboardInterrupt) as caught, safe_stops(sigterm=True):
        run_as_import(f"signal.raise_signal({number:d})", "time.sleep(0.1)")
        wait_for_the_stop()
    assert caught.type is STOPS[number]
    assert caught.value.__context__ is None
    assert "signalling" in sys.modules


@each_signal
def test_a_stop_that_still_waits_when_the_work_ends_is_raised(run_as_import, number):
    with pytest.raises(STOPS[number]), safe_stops(sigterm=True):
        run_as_import(f"signal.raise_signal({number:d})")
    time.sleep(0.1)  # and no signal follows it


@each_signal
def test_a_second_signal_does_not_wait_for_an_import(run_as_import, number):
    with pytest.raises(STOPS[number]), safe_stops(sigterm=True):
        run_as_import(*[f"signal.raise_signal({number:d})"] * 2)
    assert "signalling" not in sys.modules


def test_a_job_that_runs_inside_an_import_stops_at_once(run_as_import):
    with pytest.raises(KeyboardInterrupt):
        run_as_import(
            "from bigemu.runtime.stops import safe_stops",
            "with safe_stops():",
            "    signal.raise_signal(signal.SIGINT)",
            "    raise SystemExit('The job went on.')",
        )


@each_signal
@pytest.mark.parametrize("place", ["finaliser", "callback from C"])
def test_a_stop_that_python_drops_comes_again(number, place, capsys):
    class Finalised:
        def __del__(self):
            signal.raise_signal(number)

    callback = ctypes.CFUNCTYPE(None)(lambda: signal.raise_signal(number))
    with pytest.raises(STOPS[number]), safe_stops(sigterm=True):
        (Finalised if place == "finaliser" else callback)()
        wait_for_the_stop()
    assert not capsys.readouterr().err


@each_signal
def test_a_stop_that_a_library_wraps_in_its_own_error_is_still_a_stop(number):
    class Argument:
        @property
        def _as_parameter_(self):
            signal.raise_signal(number)

    with pytest.raises(STOPS[number]) as caught, safe_stops(sigterm=True):
        try:
            ctypes.CDLL(None).abs(Argument())
        except ctypes.ArgumentError as error:
            error.add_note("It resumes.")
            raise
    assert caught.value.__notes__ == ["It resumes."]


@each_signal
def test_a_stop_that_other_code_hides_is_raised_at_the_end(number):
    with pytest.raises(STOPS[number]), safe_stops(sigterm=True), suppress(KeyboardInterrupt):
        signal.raise_signal(number)


@pytest.mark.parametrize("attempt", range(5))
def test_a_stop_can_come_again_while_the_list_of_threads_is_locked(run_as_import, attempt):
    deadline = time.monotonic() + 30
    with pytest.raises(KeyboardInterrupt), safe_stops():
        run_as_import("signal.raise_signal(signal.SIGINT)")
        while time.monotonic() < deadline:
            threading.enumerate()  # as Dask's scheduler does
        pytest.fail("The stop was lost.")


def test_a_second_ctrl_c_reaches_an_import_on_another_thread(run_as_import):
    def work(_):
        run_as_import(
            "import threading",
            "for _ in range(1000):",
            "    if _ in (10, 60):",
            "        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)",
            "    time.sleep(0.01)",
        )

    with pytest.raises(KeyboardInterrupt), safe_stops():
        map_on_threads(work, [0])
    assert "signalling" not in sys.modules


def test_other_errors_pass_unchanged_whether_raised_or_dropped(monkeypatch):
    dropped = []
    with monkeypatch.context() as patch:
        patch.setattr(sys, "unraisablehook", lambda event: dropped.append(event.exc_type))
        with pytest.raises(KeyError), safe_stops(sigterm=True):
            ctypes.CFUNCTYPE(None)(lambda: 1 / 0)()
            raise KeyError
    assert dropped == [ZeroDivisionError]


def test_a_programs_own_handler_is_left_alone():
    heard = []
    signal.signal(signal.SIGINT, lambda number, frame: heard.append(number))
    with safe_stops():
        signal.raise_signal(signal.SIGINT)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    assert heard == [signal.SIGINT]


def test_a_handler_that_is_set_during_the_work_stays():
    with safe_stops():
        signal.signal(signal.SIGINT, signal.SIG_IGN)
    assert signal.signal(signal.SIGINT, signal.default_int_handler) == signal.SIG_IGN


def test_a_fit_from_python_is_guarded(run_as_import):
    def trend(X):
        run_as_import("signal.raise_signal(signal.SIGINT)", "time.sleep(0.1)")
        return np.ones((len(X), 1))

    X = np.random.default_rng(0).random((50, 2))
    with pytest.raises(KeyboardInterrupt):
        bigemu.Emulator(trend=trend).fit(X, X.sum(axis=1))
    assert "signalling" in sys.modules


IN_THE_COMPILER = """
import signal, sys
from llvmlite.binding import ExecutionEngine
from bigemu.cli.commands import info
from bigemu.cli import main

def run(args):
    import numba
    numba.njit(lambda x: x + 1)(1)
    signal.pause()

def trace(frame, event, argument):
    if frame.f_code is ExecutionEngine._raw_object_cache_notify.__code__:  # called from C
        sys.settrace(None)
        signal.raise_signal(signal.SIGTERM)

info.run = run
sys.settrace(trace)
sys.exit(main(["info", "anything"]))
"""


def test_a_command_stops_on_a_signal_from_inside_numbas_compiler():
    done = subprocess.run(
        [sys.executable, "-c", IN_THE_COMPILER], capture_output=True, text=True, timeout=60
    )
    assert (done.returncode, done.stderr) == (143, "error: Stopped by SIGTERM.\n")
