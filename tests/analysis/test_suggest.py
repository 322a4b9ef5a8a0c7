import numpy as np
import pytest
from scipy.spatial.distance import pdist

import bigemu
from tests.analysis import models

pytestmark = pytest.mark.filterwarnings("ignore:.*no value in any row")
SQUARE = [(0, 1)] * 2


def bump(X):
    return np.sin(3 * X[:, 0]) + X[:, 1] + 2 * np.exp(-np.square(X - [0.7, 0.3]).sum(1) / 0.0072)


def front(X):
    return np.tanh((X[:, 0] + 0.3 * X[:, 1] - 0.6) / 0.03)


@pytest.mark.parametrize(
    ("function", "seeds"),
    [(front, 3), *(pytest.param(f, 10, marks=pytest.mark.slow) for f in (bump, front))],
)
@pytest.mark.long
def test_rounds_of_suggestions_beat_random_runs(function, seeds):
    fresh, ratios = models.points(4000, 2, seed=99), []

    def fit(X):
        return bigemu.Emulator().fit(X, function(X))

    def error(X):
        return np.sqrt(np.mean((fit(X).predict(fresh) - function(fresh)) ** 2))

    for seed in range(seeds):
        random = models.points(100, 2, seed)
        X = random[:40]
        for _ in range(4):
            X = np.r_[X, bigemu.suggest(fit(X), 15, SQUARE)]
        ratios.append(error(X) / error(random))
    print(function.__name__, np.round(ratios, 2), np.median(ratios))
    assert np.median(ratios) < 0.8
    assert np.mean(np.less(ratios, 1)) >= 0.8


def test_runs_go_to_a_gap_and_not_to_the_noise():
    rng = np.random.default_rng(0)
    x = rng.random(8000)
    x = x[(x < 0.15) | (x > 0.35)]
    y = np.sin(12 * x) + 0.3 * (x > 0.7) * rng.standard_normal(len(x))
    emu = bigemu.Emulator(30, kernel="gaussian", length_scale=0.05, refine=False).fit(x[:, None], y)
    assert 0.15 < bigemu.suggest(emu, 1, (0, 1))[0, 0] < 0.35


def test_a_batch_is_spread_out_and_repeatable():
    X = models.points(60, 2)
    emu = bigemu.Emulator(kernel="matern52", length_scale=0.3).fit(X, bump(X))
    batch = bigemu.suggest(emu, 20, SQUARE)
    assert pdist(batch).min() > 2 * np.median(
        [pdist(models.points(20, 2, s)).min() for s in range(50)]
    )
    assert (
        emu.predict(batch, True)[1].mean() > emu.predict(models.points(999, 2, 1), True)[1].mean()
    )
    np.testing.assert_array_equal(batch, bigemu.suggest(emu, 20, SQUARE))


@pytest.mark.parametrize("model", [models.two_outputs, models.field, models.mapped])
def test_any_model_gives_distinct_runs_in_the_training_ranges(model):
    seen, batch = model()._fit.tally.inputs, bigemu.suggest(model(), 300)
    assert np.unique(batch, axis=0).shape == (300, len(seen.low))
    assert ((seen.low <= batch) & (batch <= seen.high)).all()


def test_named_bounds():
    a, b = bigemu.suggest(models.mapped(), 9, {"a": (200, 300), "b": 1.25}).T
    assert ((a >= 200) & (a <= 300) & (b == 1.25)).all()


@pytest.mark.parametrize("n", [0, -1, 2.5, "3", True, 10**6])
def test_a_bad_count_is_refused(n):
    with pytest.raises(bigemu.BigemuError, match=r"^n "):
        bigemu.suggest(models.mapped(), n)
