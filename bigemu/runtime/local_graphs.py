"""Keep a library's Dask graphs on this machine, while other threads keep the user's scheduler.

A library such as dask-ml takes no scheduler as an argument, and follows Dask's `scheduler` setting.
That setting belongs to the whole process. Setting it to "threads" would take the user's `Client`
away from every other thread, and two threads that did so would restore it out of order.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import dask
import dask.threaded

from bigemu.runtime.workers import is_in_a_task

_turn = threading.RLock()


class _ClientByThread:
    """A value for the `scheduler` setting that means local threads to one thread alone.

    To all other threads it means the `earlier` value. Dask treats an object as a client if its
    class has "Client" in its name, and then reads `get` in the thread that wants to compute.
    """

    asynchronous = False

    def __init__(self, earlier: Any) -> None:
        self.earlier = earlier
        self.thread: int | None = threading.get_ident()

    @property
    def get(self) -> Callable[..., Any]:
        if threading.get_ident() == self.thread:
            return dask.threaded.get
        return dask.base.get_scheduler(scheduler=self.earlier or "threads")


@contextmanager
def computing_here() -> Iterator[None]:
    """Run the Dask graphs that this thread computes in the block on local threads.

    Threads take turns in such blocks, so a block must be short.
    """
    with _turn:
        earlier = dask.config.get("scheduler", None)
        if not earlier and not is_in_a_task():  # there Dask uses the cluster with no setting
            yield
            return
        setting = _ClientByThread(earlier)
        try:
            dask.config.set(scheduler=setting)
            yield
        finally:
            setting.thread = None  # another thread may have saved this value, to restore it later
            if dask.config.get("scheduler", None) is setting:  # else the user has changed it
                dask.config.set(scheduler=earlier)
