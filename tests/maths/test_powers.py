"""Soft powers, and the transforms that hold them."""

import numpy as np
import pytest

from bigemu.maths.columns.input_maps import InputTransform, Log, Periodic
from bigemu.maths.columns.output_maps import Normal, OutputTransform
from bigemu.maths.columns.powers import EXPONENTS, SoftPower, evening_power

VALUES = np.r_[-np.geomspace(1e6, 1e-9, 40), 0, np.geomspace(1e-9, 1e6, 40)]


@pytest.mark.parametrize("exponent", EXPONENTS)
def test_it_is_increasing_and_invertible_with_a_finite_slope(exponent):
    power = SoftPower(exponent, 1e-3)
    t = power.forward(VALUES)
    assert (np.diff(t) > 0).all()
    np.testing.assert_allclose(power.inverse(t), VALUES, rtol=1e-13)
    h = 1e-6 * np.hypot(VALUES, 1e-3)
    differences = (power.forward(VALUES + h) - power.forward(VALUES - h)) / (2 * h)
    np.testing.assert_allclose(power.slope_of_forward(VALUES), differences, rtol=1e-7)
    np.testing.assert_allclose(power.slope_of_inverse(t), 1 / differences, rtol=1e-7)
    assert np.isfinite(np.square(power.inverse(np.array([-1e300, 1e300])))).all()


def test_the_more_decades_the_lower_the_exponent():
    u = np.random.default_rng(0).random((5000, 1))
    assert [evening_power(values) for values in (u, u - 0.5, u.round(), 0 * u)] == [None] * 4
    exponents = [evening_power(10 ** (decades * u)).exponent for decades in (2, 5, 12)]
    assert exponents[0] > exponents[1] > exponents[2]
    assert evening_power(1e-30 * 10 ** (5 * u)).exponent == exponents[1]


def test_inputs_are_mapped_together_as_each_would_be_alone():
    declared = InputTransform(5, {0: Periodic(7.0), 2: Log()})
    transform = declared.with_powers({1: SoftPower(0.5, 0.1), 4: SoftPower(0.125, 2.0)})
    rng = np.random.default_rng(0)
    X, by_coordinate = rng.uniform(0.5, 6, (9, 5)), rng.normal(size=(9, 2, 6))
    alone = [transform.maps[j].coordinates(X[:, j]) if j != 3 else X[:, [j]] for j in range(5)]
    np.testing.assert_allclose(transform(X), np.hstack(alone), rtol=1e-14)
    np.testing.assert_allclose(transform.inverse(transform(X)), X)
    np.testing.assert_allclose(transform.to_declared(transform(X)), declared(X))
    slopes = np.stack([(transform(X + h) - transform(X - h)) / 2e-6 for h in 1e-6 * np.eye(5)], -1)
    np.testing.assert_allclose(transform.pull_back(X, by_coordinate), by_coordinate @ slopes, 1e-6)


def test_any_outputs_can_be_taken_in_any_order():
    chosen = {0: SoftPower(0.5, 0.1), 2: SoftPower(0.25, 1.0), 3: SoftPower(0.125, 3.0)}
    floors = np.array([0, 0, -np.inf, 0])
    transform = OutputTransform(4).with_powers(chosen).with_floors(floors)
    T, columns = np.random.default_rng(0).normal(size=(20, 4)), np.array([3, 1, 2, 3])
    taken = transform.take(columns)
    assert np.array_equal(taken.inverse(T[:, columns]), transform.inverse(T)[:, columns])
    assert [taken.scale_of(j) for j in range(3)] == ["power 1/8", None, "power 1/4"]
    assert ((transform.inverse(T) < 0).any(axis=0) == (floors < 0)).all()


@pytest.mark.parametrize(("mean", "std"), [(0.0, 0.3), (8.0, 0.3), (-20.0, 1.0), (8.0, 1e-20)])
def test_the_std_is_that_of_draws(mean, std):
    transform = OutputTransform(1).with_powers({0: SoftPower(0.25, 0.01)})
    normal = Normal(np.array([mean]), np.array([std**2]))
    scale = max(std, 1e-6)
    draws = transform.inverse(np.random.default_rng(0).normal(mean, scale, (10**5, 1)))
    found = np.sqrt(transform.covariance(normal.variance, normal, normal))
    assert found / std == pytest.approx(draws.std() / scale, rel=0.02)
