"""The weights that training rows get for the stretch of their outputs' maps."""

import numpy as np

from bigemu.maths.columns.coding import Coding
from bigemu.maths.columns.output_maps import OutputTransform
from bigemu.maths.columns.powers import SoftPower
from bigemu.maths.neural.emphasis import Emphasis
from bigemu.maths.neural.learned import Scaling
from bigemu.maths.rows.reservoir import HashedRows

LOGS = OutputTransform.of_logs(np.array([False, True, False]))
ROOTED = LOGS.with_powers({0: SoftPower(exponent=0.25, knee=0.01)})
Y = np.random.default_rng(0).lognormal(0, 0.7, (5000, 3))


def encoded(transform, Y):
    mapped = transform.forward(Y)
    coding = Coding(transform, np.ones(3, bool), mapped.mean(axis=0), mapped.std(axis=0))
    return coding, coding.encode(mapped)


def test_a_row_is_weighed_by_what_a_small_error_costs_in_the_users_units():
    coding, N = encoded(ROOTED, Y)
    costs = np.square(ROOTED.inverse(coding.mapped(N + 1e-6)) - Y)[:, 0]
    shares = (np.minimum(costs / costs.mean(), 64) + 2) / 3  # the other two count evenly
    keys = np.arange(len(Y), dtype=np.uint64)
    scaling = Scaling.of(Y, coding.importance, emphasis=Emphasis.of(coding, N))
    rows = HashedRows(np.zeros_like(Y), N, np.ones(len(Y)), keys, keys, np.ones(len(Y), int))
    np.testing.assert_allclose(scaling.compacted(rows).weights, 0.3 + 0.7 * shares, atol=0.003)


def test_declared_logarithms_leave_the_rows_even():
    assert Emphasis.of(*encoded(LOGS, Y)) is None


def test_a_wild_row_cannot_take_over_the_weight():
    wild = Y.copy()
    wild[0, 0] = 1e12
    coding, N = encoded(ROOTED, wild)
    weights = Emphasis.of(coding, N)(N)
    assert weights[0] < 0.01 * weights.sum()
