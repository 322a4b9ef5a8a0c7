"""Ctrl-C reaches the pool's threads, but only where that is safe, and a cluster quietly."""

import subprocess
import sys

import pytest

PROGRAM = """
import signal, sys, time
from bigemu.runtime.threads import map_on_threads

signal.signal(signal.SIGINT, signal.default_int_handler)

def work(_):
    import interrupting
    exec("while True: time.sleep(0.01)")

try:
    map_on_threads(work, [0], print)
except KeyboardInterrupt:
    print("imported" if "interrupting" in sys.modules else "cut short")
"""
MODULE = """
import os, signal, time
time.sleep(0.1)
os.kill(os.getpid(), signal.SIGINT)
for _ in range(30):
    time.sleep(0.01)
"""
# The client's event loop is held until the interrupt has come, so the call cannot have begun.
EARLY_STOP = """
import signal, threading
from bigemu.runtime.cluster import connect

if __name__ == "__main__":
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    with connect(workers=1) as client:
        stopped = threading.Event()
        client.loop.add_callback(stopped.wait)
        signal.setitimer(signal.ITIMER_REAL, 0.5)
        try:
            client.nthreads()
        except KeyboardInterrupt:
            print("stopped")
        stopped.set()
        client.loop.add_callback(lambda: 1 / 0)
"""


def test_an_import_finishes_then_the_task_stops_and_the_exit_status_is_kept(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)
    (tmp_path / "interrupting.py").write_text(MODULE)
    done = subprocess.run(
        [sys.executable, "-m", "program"], cwd=tmp_path, capture_output=True, text=True, timeout=60
    )
    assert (done.stdout.strip(), done.returncode) == ("imported", 0), done.stderr


@pytest.mark.long
def test_ctrl_c_before_a_call_to_the_cluster_has_begun_logs_no_traceback(tmp_path):
    (tmp_path / "program.py").write_text(EARLY_STOP)
    done = subprocess.run(
        [sys.executable, "program.py"], cwd=tmp_path, capture_output=True, text=True, timeout=120
    )
    assert (done.stdout.strip(), done.returncode) == ("stopped", 0), done.stderr
    assert "NameError" not in done.stderr
    assert "ZeroDivisionError" in done.stderr
