"""Ctrl-C reaches the pool's threads, but only where that is safe."""

import subprocess
import sys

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


def test_an_import_finishes_then_the_task_stops_and_the_exit_status_is_kept(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)
    (tmp_path / "interrupting.py").write_text(MODULE)
    done = subprocess.run(
        [sys.executable, "-m", "program"], cwd=tmp_path, capture_output=True, text=True, timeout=60
    )
    assert (done.stdout.strip(), done.returncode) == ("imported", 0), done.stderr
