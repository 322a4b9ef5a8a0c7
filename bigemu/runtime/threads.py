"""This process's cores: one BLAS thread for each of Dask's, and a map over them."""

import contextvars
import ctypes
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from typing import Any, TypeVar

import dask
import dask.threaded
from dask.system import CPU_COUNT
from threadpoolctl import ThreadpoolController

from bigemu.runtime.stops import loading_depth, safe_stops

T = TypeVar("T")

_guard = threading.Lock()
_limit = ExitStack()
_users = 0
_at_work: set[int] = set()  # the threads that Ctrl-C should reach


def local_threads() -> int:
    return int(dask.config.get("num_workers", None) or CPU_COUNT)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """For OpenBLAS the limit is process-wide: the first thread in sets it, the last out lifts it.

    For MKL it may be each thread's own, so every thread sets it again inside.
    """
    global _users
    libraries = _libraries(len(sys.modules))
    with _guard:
        if _users == 0:
            _limit.enter_context(libraries.limit(limits=1))
        _users += 1
    try:
        with libraries.limit(limits=1):
            yield
    finally:
        with _guard:
            _users -= 1
            if _users == 0:
                _limit.close()


@contextmanager
def numerical_work() -> Iterator[None]:
    """For the thread that called bigemu: one BLAS thread, and Ctrl-C only where it is safe."""
    with safe_stops(), one_blas_thread():
        yield


@lru_cache(maxsize=1)
def _libraries(n_modules: int) -> ThreadpoolController:
    """The search takes milliseconds, and only an import can change what it finds."""
    return ThreadpoolController().select(user_api="blas")


class _PoolWithContext(ThreadPoolExecutor):
    """Its tasks see the caller's context variables, such as NumPy's error state."""

    def submit(self, function: Callable[..., T], /, *arguments: Any, **keywords: Any) -> Future[T]:
        return super().submit(contextvars.copy_context().run, function, *arguments, **keywords)


@contextmanager
def own_threads(stop: Callable[[], Any]) -> Iterator[Executor]:
    """A pool for Dask. No task outlives it, to write or compute after its job has failed.

    `stop` tells the tasks to end early.
    """
    with one_blas_thread(), _PoolWithContext(local_threads()) as pool:
        try:
            yield pool
        except (KeyboardInterrupt, SystemExit):
            stop()
            _interrupt()
            raise
        except BaseException:
            stop()
            raise


def interruptibly(function: Callable[..., T], *arguments: Any) -> T:
    """Call `function` on a pool's thread, so that Ctrl-C need not wait for it to return."""
    _at_work.add(threading.get_ident())
    try:
        return function(*arguments)
    finally:
        _at_work.discard(threading.get_ident())


class _PassedOn(KeyboardInterrupt):
    """The plain class, if it passes through an `exec`, makes Python exit as if killed by SIGINT."""


def _interrupt() -> None:
    """Python raises KeyboardInterrupt in the main thread only, so pass it on."""
    if threading.current_thread() is not threading.main_thread():
        return
    told = {threading.get_ident()}

    def tell(thread: int) -> None:
        told.add(thread)
        error = ctypes.py_object(_PassedOn)
        if thread in _at_work:
            ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread), error)

    try:
        while untold := _at_work - told:
            for thread in untold:
                if not loading_depth(sys._current_frames().get(thread)):
                    tell(thread)
            time.sleep(0.01)
    finally:  # a second Ctrl-C does not wait for an import or a compilation
        for thread in _at_work - told:
            tell(thread)


def map_on_threads(
    function: Callable[[Any], T],
    items: Iterable[Any],
    report: Callable[[int], Any] | None = None,
    stop: Callable[[], Any] | None = None,
) -> list[T]:
    """One Dask task for each thread, which draws an item whenever it is free.

    So no item enters a graph, no more are alive than there are threads, and there is no barrier.
    `stop` is called on a failure, to free any item that waits for another.
    """
    numbered = enumerate(items)
    results: dict[int, T] = {}
    drawing = threading.Lock()
    reporting = threading.Lock()
    stopped = threading.Event()

    def do_one() -> bool:
        with drawing:
            index, item = next(numbered, (None, None))
        if index is not None:
            results[index] = interruptibly(function, item)
            with reporting:
                if report is not None:
                    report(len(results))
        return index is not None

    def lane() -> None:
        with one_blas_thread():
            while not stopped.is_set() and do_one():
                pass

    def stop_all() -> None:
        stopped.set()
        if stop is not None:
            stop()

    graph = {f"lane-{i}": (lane,) for i in range(local_threads())}
    with own_threads(stop_all) as pool:
        dask.threaded.get(graph, list(graph), pool=pool)
    return [results[index] for index in range(len(results))]


def in_lockstep(phases: Sequence[Sequence[Callable[[int], None]]], steps: int) -> None:
    """Call every job with each step's number. A phase's jobs all end before the next's begin.

    A job may take under a millisecond, far too little for a task of its own. So there is one Dask
    task for each thread, and they wait for each other.
    """
    count = min(local_threads(), *map(len, phases))
    barrier = threading.Barrier(count)

    def lane(index: int) -> None:
        try:
            for step in range(steps):
                for phase in phases:
                    for job in phase[index::count]:
                        job(step)
                    barrier.wait()
        except threading.BrokenBarrierError:
            pass  # another lane has failed, and raises its own error

    map_on_threads(lane, range(count), stop=barrier.abort)
