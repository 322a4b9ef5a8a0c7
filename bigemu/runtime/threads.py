"""Run work on this process's threads, with BLAS limited to one thread in each."""

import contextvars
import ctypes
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import lru_cache
from typing import Any, TypeVar

import dask
import dask.threaded
from dask.system import CPU_COUNT
from threadpoolctl import ThreadpoolController

from bigemu.errors import RunError
from bigemu.runtime.stops import loading_depth, safe_stops

T = TypeVar("T")

_guard = threading.Lock()
_limit: Any = None  # the limit that the first user set, which remembers what it replaced
_users = 0
_granted: contextvars.ContextVar[int | None] = contextvars.ContextVar("granted", default=None)


def local_threads() -> int:
    return int(_granted.get() or dask.config.get("num_workers", None) or CPU_COUNT)


def with_threads(count: int, job: Callable[[], T]) -> T:
    """Call `job` with this many local threads, or with one for each core if that is fewer."""
    context = contextvars.copy_context()
    context.run(_granted.set, min(count, CPU_COUNT))
    return context.run(job)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread inside the block. Many threads may use this at once.

    OpenBLAS's limit is process-wide, so the first thread to enter sets it and the last to leave
    lifts it. MKL's may be per thread, so every thread also sets it again for itself.

    Since version 3.8, threadpoolctl ignores all threads but one until that thread has left its
    `with` blocks. So the shared limit is entered and left in one go, by the thread that lifts it.
    """
    global _limit, _users
    libraries = _libraries(len(sys.modules))
    with _guard:
        if _users == 0:
            _limit = libraries.limit(limits=1)
        _users += 1
    try:
        with libraries.limit(limits=1):
            yield
    finally:
        with _guard:
            _users -= 1
            if _users == 0:
                with _limit:
                    _limit = None


@contextmanager
def numerical_work() -> Iterator[None]:
    """Limit BLAS to one thread and defer unsafe Ctrl-C, in the thread that called bigemu."""
    with safe_stops(), one_blas_thread():
        yield


@lru_cache(maxsize=1)
def _libraries(n_modules: int) -> ThreadpoolController:
    """Return a controller of the loaded BLAS libraries.

    The search takes milliseconds, and only an import can change what it finds. So the result is
    cached, with the number of imported modules as the key.
    """
    return ThreadpoolController().select(user_api="blas")


class _JobPool(ThreadPoolExecutor):
    """The threads of one job, with the flag that stops it.

    A pool that one of its tasks opens is a part of the same job. Any other pool in the process
    belongs to another job, and is not disturbed when this one stops.
    """

    def __init__(self) -> None:
        super().__init__(local_threads())
        self.outer: _JobPool | None = _pool.get()
        self.stopped = False
        self.at_work: set[int] = self.outer.at_work if self.outer else set()  # for the whole job

    def submit(self, function: Callable[..., T], /, *arguments: Any, **keywords: Any) -> Future[T]:
        """Run a task that sees this pool, and the caller's context such as NumPy's error state."""
        context = contextvars.copy_context()
        context.run(_pool.set, self)
        return super().submit(context.run, function, *arguments, **keywords)


_pool: contextvars.ContextVar[_JobPool | None] = contextvars.ContextVar("pool", default=None)


@contextmanager
def own_threads(release: Callable[[], Any] = lambda: None) -> Iterator[Executor]:
    """Yield a private thread pool for Dask, and wait for its tasks on the way out.

    So no task goes on writing or computing after its job has failed. On an error, the tasks end at
    their next `check_stopped`, and `release` is called to free any that wait for another.
    """
    with one_blas_thread(), _JobPool() as pool:
        try:
            yield pool
        except BaseException as error:
            pool.stopped = True
            release()
            if pool.outer is None and isinstance(error, KeyboardInterrupt | SystemExit):
                _interrupt(pool.at_work)
            raise


def check_stopped() -> None:
    """Raise if the pool that runs this task has been stopped, or any pool around it has."""
    pool = _pool.get()
    while pool is not None:
        if pool.stopped:
            raise RunError("The job was stopped.")
        pool = pool.outer


def interruptibly(function: Callable[..., T], *arguments: Any) -> T:
    """Call `function` in a task, and let a Ctrl-C in the task's job interrupt it."""
    at_work = pool.at_work if (pool := _pool.get()) else set()
    at_work.add(threading.get_ident())
    try:
        check_stopped()  # after the thread is listed, so that no stop can come between the two
        return function(*arguments)
    finally:
        at_work.discard(threading.get_ident())


class _PassedOn(KeyboardInterrupt):
    """The KeyboardInterrupt that is raised in a pool's threads.

    It is a subclass because KeyboardInterrupt itself, if it passes through an `exec`, makes Python
    exit as if killed by SIGINT.
    """


def _interrupt(at_work: set[int]) -> None:
    """Pass a KeyboardInterrupt on to a job's busy threads: Python raises it in one thread only."""
    told: set[int] = set()

    def tell(thread: int) -> None:
        told.add(thread)
        error = ctypes.py_object(_PassedOn)
        if thread in at_work:
            ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread), error)

    try:
        while untold := at_work - told:
            for thread in untold:
                if not loading_depth(sys._current_frames().get(thread)):
                    tell(thread)
            time.sleep(0.01)
    finally:  # a second Ctrl-C does not wait for an import or a compilation
        for thread in at_work - told:
            tell(thread)


def map_on_threads(
    function: Callable[[Any], T],
    items: Iterable[Any],
    report: Callable[[int], Any] | None = None,
    release: Callable[[], Any] = lambda: None,
) -> list[T]:
    """Map `function` over `items` on local threads, and return the results in order.

    There is one Dask task for each thread, which takes the next item whenever it is free. So no
    item enters a graph, no more items are alive than there are threads, and there is no barrier.
    `report` is called with the count of finished items. `release` is called on a failure, to free
    any item that waits for another.
    """
    numbered = enumerate(items)
    results: dict[int, T] = {}
    drawing = threading.Lock()
    reporting = threading.Lock()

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
            while do_one():
                pass

    graph = {f"lane-{i}": (lane,) for i in range(local_threads())}
    with own_threads(release) as pool:
        # Given no callbacks, Dask would take the user's from every other thread until this ends.
        dask.threaded.get(graph, list(graph), pool=pool, callbacks=())
    return [results[index] for index in range(len(results))]


def in_lockstep(phases: Sequence[Sequence[Callable[[int], None]]], steps: int) -> None:
    """Run each phase's jobs in parallel, with a barrier after each phase, for `steps` steps.

    Every job is called with the step's number. A job may take under a millisecond, far too little
    for a task of its own. So there is one Dask task for each thread, and they wait for each other.
    """
    count = min(local_threads(), len(phases[0]))  # more threads would mostly wait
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

    map_on_threads(lane, range(count), release=barrier.abort)
