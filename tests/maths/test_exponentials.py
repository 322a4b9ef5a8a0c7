"""Both ways of evaluating the exponential kernels, whichever this processor would choose."""

import os
import subprocess
import sys

import numpy as np
import pytest

from bigemu.maths.fast import exponentials
from bigemu.maths.kernels import KERNELS

SIZE = 2**16 + 3  # large enough to be compiled, and not a whole number of vectors
PROFILES = {
    "gaussian": np.exp,
    "matern12": lambda u: np.exp(-np.sqrt(u)),
    "matern32": lambda u: (1 + np.sqrt(u)) * np.exp(-np.sqrt(u)),
    "matern52": lambda u: (1 + np.sqrt(u) + u / 3) * np.exp(-np.sqrt(u)),
}


@pytest.fixture(params=["numba", "numpy"])
def _either_way(request, monkeypatch):
    monkeypatch.setattr(exponentials, "uses_numba", lambda only_gaussian: request.param == "numba")


@pytest.mark.usefixtures("_either_way")
@pytest.mark.parametrize("real", [np.float64, np.float32])
@pytest.mark.parametrize("name", PROFILES)
class TestProfiles:
    def test_they_are_right_to_rounding(self, name, real):
        largest = -0.97 * np.log(np.finfo(real).tiny)
        decay = np.geomspace(1e-12, largest, SIZE)
        u = (-decay if name == "gaussian" else decay**2).astype(real)
        expected = PROFILES[name](u.astype(np.longdouble))
        assert KERNELS[name]._evaluate(u) is u
        units = 3 if name == "gaussian" else 4 + decay  # exp magnifies the root's rounding
        assert np.all(np.abs(u / expected - 1) < units * np.finfo(real).eps)

    def test_near_is_one_far_is_zero_and_nan_stays(self, name, real):
        u = np.resize(np.array([0, 1e6, 1e30, np.nan], real), SIZE)
        u *= -1 if name == "gaussian" else 1
        np.testing.assert_array_equal(
            KERNELS[name]._evaluate(u), np.resize([1, 0, 0, np.nan], SIZE)
        )

    def test_a_view_with_gaps_is_overwritten(self, name, real):
        whole = np.zeros((SIZE, 3), real)
        KERNELS[name]._evaluate(whole[:, :2])
        assert (whole == [1, 1, 0]).all()


@pytest.mark.parametrize(
    ("size", "disabled", "imported"), [(512, "0", False), (SIZE, "1", False), (SIZE, "0", True)]
)
@pytest.mark.long
def test_numba_is_imported_only_for_large_arrays_and_can_be_switched_off(size, disabled, imported):
    program = (
        "import sys, numpy, bigemu.emulator, bigemu.maths.fast.exponentials as e;"
        f"e.matern(e.gaussian(numpy.zeros({size})), 1, 0); print('numba' in sys.modules)"
    )
    environment = os.environ | {"NUMBA_DISABLE_JIT": disabled}
    printed = subprocess.check_output([sys.executable, "-c", program], env=environment, text=True)
    assert printed.strip() == str(imported)
