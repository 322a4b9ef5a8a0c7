import numpy as np
import pytest

import bigemu
from bigemu.data.arguments import as_dataset
from bigemu.maths.basis import Metric
from bigemu.maths.kernels import Gaussian
from bigemu.maths.rows.sample import Sample, serial
from bigemu.maths.tuning.patch_kernels import shared_parameters, stretched_to_suit

SHARED = Metric(np.zeros(3), np.array([1.0, 2.0, 8.0]))
ALL = np.ones(3, bool)


def lengths(metric):
    """Of each input's unit step."""
    return np.linalg.norm(metric.full, axis=1)


def test_clusters_widen_along_an_input_that_the_erring_patches_ignore():
    ignoring = Metric(np.zeros(3), np.array([1.0, 2.0, 0.5]))
    own, shares = [ignoring] * 20 + [SHARED] * 20, np.repeat([0.0499, 0.0001], 20)
    first, second, third = lengths(stretched_to_suit(SHARED, own, shares, ALL))
    assert second / first == pytest.approx(2)
    assert third / first < 2
    swapped = lengths(stretched_to_suit(SHARED, own, shares[::-1], ALL))
    np.testing.assert_allclose(swapped, lengths(SHARED), rtol=0.01)


def test_directions_that_differ_by_chance_change_next_to_nothing():
    rng, stretches = np.random.default_rng(0), []
    for _ in range(40):
        own = [Metric(np.zeros(3), SHARED.full @ rng.standard_normal((3, 3))) for _ in range(64)]
        found = stretched_to_suit(SHARED, own, rng.dirichlet(np.full(64, 0.3)), ALL)
        stretches.append(np.linalg.cond(np.linalg.solve(SHARED.full, found.full)))
    assert np.median(stretches) == pytest.approx(1) and max(stretches) < 1.5


def test_a_constant_input_has_no_say():
    own, varying = [Metric(np.zeros(3), np.array([0.1, 0.05, 8.0]))] * 9, np.array([1, 1, 0], bool)
    first, second, _ = lengths(stretched_to_suit(SHARED, own, np.full(9, 1 / 9), varying))
    assert first / second == pytest.approx(2)


def test_one_patch_alone_decides_nothing():
    own = [Metric(np.zeros(3), np.array([1.0, 1e-3, 1e-3])), SHARED]
    assert stretched_to_suit(SHARED, own, np.array([1.0, 1e-20]), ALL) is SHARED


def test_a_second_trial_finds_that_a_slanted_ridge_is_smooth():
    X = np.random.default_rng(0).random((400, 4))
    y = np.tanh(3 * (X[:, :1] - X[:, 1:2])) + 0.3 * np.sin(2 * X.sum(axis=1, keepdims=True))
    settings = bigemu.Emulator()._settings_for(as_dataset(X, y))
    sample, blocks = Sample(X, y, np.ones(400)), np.split(np.arange(400), 4)
    askew = Metric(np.zeros(4), np.array([1.0, 1.0, 3.0, 3.0]))
    (once,), (twice,) = (
        shared_parameters([sample], blocks, askew, settings, serial, trials=n) for n in (1, 2)
    )
    assert not isinstance(once[1].kernel, Gaussian)
    assert isinstance(twice[1].kernel, Gaussian) and twice[1].cost < once[1].cost - 1
