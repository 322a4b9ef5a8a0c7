"""Small batches with a variance take many times as long if BLAS has its own threads."""

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import bigemu
from tests.runtime.counting import blas_threads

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
