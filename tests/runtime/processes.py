"""Real schedulers, workers and clients, each a process with a working directory of its own."""

import json
import os
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil

ROOT = Path(__file__).resolve().parents[2]
LOOPBACK = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]


def wait_until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.01)


def is_running(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


class Site:
    """Starts processes under `folder`, and ends them all on `close`."""

    def __init__(self, folder, env=None):
        self.folder, self.env = folder, env or {}
        self.scheduler_file = folder / "scheduler.json"
        self._started = []

    def python(self, *arguments, env=None, within=()):
        """`within` is a command that runs it, such as one that enters a namespace."""
        home = self.folder / f"process-{len(self._started)}"
        home.mkdir()
        env = {**os.environ, "PYTHONPATH": str(ROOT), **self.env, **(env or {})}
        env["DASK_TEMPORARY_DIRECTORY"] = env["TMPDIR"] = str(home)
        with open(home / "stderr", "w") as stderr:
            process = subprocess.Popen(
                [*within, sys.executable, *map(str, arguments)],
                cwd=home,
                env=env,
                stderr=stderr,
                start_new_session=True,
            )
        process.said = (home / "stderr").read_text
        self._started.append(process)
        return process

    def scheduler(self, *flags):
        flags = ["--port", 0, "--scheduler-file", self.scheduler_file, *LOOPBACK, *flags]
        process = self.python("-m", "dask", "scheduler", *flags)
        wait_until(lambda: self.scheduler_file.exists() and self.scheduler_file.stat().st_size)
        return process

    @property
    def address(self):
        return json.loads(self.scheduler_file.read_text())["address"]

    def worker(self, *flags, env=None):
        flags = ["--nthreads", 1, "--no-nanny", *LOOPBACK, *flags]
        return self.python("-m", "dask", "worker", self.address, *flags, env=env)

    def close(self):
        for process in self._started:
            if process.poll() is None:
                for member in psutil.Process(process.pid).children(recursive=True):
                    with suppress(psutil.NoSuchProcess):
                        member.kill()
                process.kill()
            process.wait()
