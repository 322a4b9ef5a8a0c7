"""Small batches with a variance take many times as long if BLAS has its own threads."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import bigemu
from tests.runtime.counting import blas_threads

ROOT = Path(__file__).parents[2]
X = np.random.default_rng(0).random((40, 2))
QUESTIONS = {
    "std": lambda emu: emu.predict(X[:2], return_std=True),
    "interval": lambda emu: emu.predict_interval(X[:2]),
    "covariance": lambda emu: emu.predict(X[:2], return_cov=True),
    "draws": lambda emu: emu.sample_y(X[:2]),
    "suggestions": lambda emu: bigemu.suggest(emu, 2),
    "many means": lambda emu: emu.predict(np.tile(X, (3, 1))),
}


@pytest.fixture(scope="module")
def watched():
    """An emulator, and the counts of BLAS threads that its trend has met."""
    seen = set()

    def trend(X):
        seen.update(blas_threads())
        return np.ones((len(X), 1))

    return bigemu.Emulator(kernel="gaussian", trend=trend).fit(X, np.sin(X.sum(axis=1))), seen


@pytest.mark.parametrize("question", QUESTIONS)
def test_blas_has_one_thread_and_then_its_own_again(watched, question):
    emulator, seen = watched
    seen.clear()
    with threadpool_limits(2, "blas"):
        QUESTIONS[question](emulator)
        assert (seen, blas_threads()) == ({1}, {2})


OVERLAPPING = """
from concurrent.futures import ThreadPoolExecutor
import numpy
from threadpoolctl import threadpool_limits
from bigemu.runtime.threads import one_blas_thread
from tests.runtime.counting import blas_threads

with ThreadPoolExecutor(1) as brief:  # a thread that has ended keeps no claim on the limit
    brief.submit(threadpool_limits, 2, "blas").result()
with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
    jobs = [(first, one_blas_thread()), (second, one_blas_thread())]
    for pool, job in jobs:
        pool.submit(job.__enter__).result()
    for pool, job in jobs:
        print(*blas_threads())
        pool.submit(job.__exit__, None, None, None).result()
    print(*blas_threads())
    with threadpool_limits(1, "blas"):
        print(*blas_threads())
"""


def test_the_limit_is_lifted_when_the_thread_that_set_it_is_not_the_last_to_leave():
    shown = subprocess.check_output([sys.executable, "-c", OVERLAPPING], text=True, cwd=ROOT)
    assert shown.split() == ["1", "1", "2", "1"]
