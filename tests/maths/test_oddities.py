import numpy as np
import pytest

from bigemu.maths.columns.sentinels import sentinel_values, spans_decades

HONEST = {
    "zeros": lambda r, n: np.maximum(r.normal(size=n), 0),
    "zeros across a gap": lambda r, n: np.where(r.random(n) < 0.3, 0, 2000 + r.random(n)),
    "plateaus at one and minus one": lambda r, n: np.clip(2 * r.normal(size=n), -1, 1),
    "saturation": lambda r, n: np.tanh(30 * r.normal(size=n)),
    "a cap": lambda r, n: np.minimum(r.lognormal(6, 1, n), 999),
    "log-normal": lambda r, n: r.lognormal(0, 4, n),
    "Cauchy": lambda r, n: r.standard_cauchy(n),
    "two phases": lambda r, n: r.random(n) + 1000 * (r.random(n) < 0.3),
    "levels": lambda r, n: r.choice([-1, 0, 1, 10, 1000], n),
    "whole numbers": lambda r, n: r.integers(-12, 13, n),
    "densities": lambda r, n: 1e22 * (1 + r.random(n)),
    "a rare flag": lambda r, n: r.random(n) < 0.02,
    "constant": lambda r, n: np.full(n, -1),
}


@pytest.mark.parametrize("name", HONEST)
@pytest.mark.parametrize("n", [30, 300, 5000])
def test_real_shapes_do_not_cry_wolf(name, n):
    columns = (HONEST[name](np.random.default_rng(seed), n).astype(float) for seed in range(40))
    assert sum(bool(sentinel_values(column, is_output=True)) for column in columns) <= (n == 30)


@pytest.mark.parametrize(
    "markers", [[-9999], [1e30], [9.96921e36], [-999, 1e20], [123456.7], [-9999, -8888]]
)
@pytest.mark.parametrize("count", [1, 90])
@pytest.mark.parametrize("is_output", [False, True])
def test_wild_values_are_found(markers, count, is_output):
    values = np.r_[np.random.default_rng(0).normal(3, 2, 300), np.repeat(markers, count)]
    assert sorted(sentinel_values(values, is_output)) == sorted(markers)


@pytest.mark.parametrize(
    ("rest", "marker"),
    [
        (np.linspace(0.2, 3, 200), -1),
        (np.linspace(-3, 3, 200), -1),
        (np.geomspace(1, 1e6, 200), -999),
        (np.repeat([1.0, 2, 4], 60), -9999),
    ],
)
def test_customary_markers_are_found_though_they_are_near(rest, marker):
    assert sentinel_values(np.r_[rest, [marker] * 8], is_output=True) == [marker]


def test_decades():
    u = np.random.default_rng(0).random(500)
    assert spans_decades(10 ** (5 * u))
    assert not any(map(spans_decades, (u, u * u, 1e9 * u, -(10 ** (5 * u)), u - 0.1)))
