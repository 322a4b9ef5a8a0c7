"""The column network, against a slow and obvious reference."""

import numpy as np
import pytest

from bigemu.maths.neural import column, column_steps, compiled_column_ops
from bigemu.maths.neural.column import ColumnForm, ColumnFunctions
from bigemu.maths.neural.profiles import CellIndices, wiring_of
from bigemu.maths.neural.steps import Batch

LEVELS, P, K, WIDTH = 5, 12, 7, 6


def form():
    """Two profiles and two scalars give a profile and two scalars."""
    inputs = [CellIndices(("level", "gas"), np.arange(1, 11).reshape(LEVELS, 2))]
    wiring = wiring_of(inputs, [CellIndices(("level",), np.arange(1, 6))], P, K)
    gains = np.random.default_rng(0).uniform(0.5, 2, wiring.gains.shape).astype(np.float32)
    return ColumnForm(wiring._replace(gains=gains), WIDTH, 4)


def plain_outputs(layers, gains, x):
    def gate(z):
        return (1 + z / np.sqrt(z**2 + 2)) / 2

    first, *blocks, head = layers
    channels = x[1:11].reshape(LEVELS, 2) * gains.T
    z = np.hstack([channels, np.tile([x[0], x[11], 1], (LEVELS, 1)), np.eye(LEVELS)]) @ first
    H = z * gate(z)
    for gates, mixing in zip(blocks[::2], blocks[1::2], strict=True):
        z, values = np.split(H @ gates[:-1] + gates[-1], 2, axis=1)
        mixed = H.copy()
        for j in range(WIDTH):
            average = 0
            for level in range(LEVELS)[:: -1 if j % 2 else 1]:
                mixed[level, j] += average
                average += gate(z[level, j]) * (values[level, j] - average)
        z = mixed @ mixing[:-1] + mixing[-1]
        H = H + z * gate(z)
    reads = H @ head[:-1] + head[-1]
    ends = reads[0, 5:7] + reads[-1, 7:9]
    return np.r_[ends[0], reads.diagonal(), ends[1]]


@pytest.fixture
def functions():
    rng = np.random.default_rng(1)
    layers = [layer.astype(float) for layer in form().random_layers(rng)]
    return form().split(rng.normal(size=P), rng.uniform(1, 2, P), layers, np.ones(P, bool))[0]


@pytest.mark.parametrize(("rows", "least_compiled"), [(0, 99), (1, 99), (70, 99), (70, 9)])
def test_outputs_are_those_of_the_formula(functions, rows, least_compiled, monkeypatch):
    monkeypatch.setattr(column, "_LEAST_COMPILED_ROWS", least_compiled)
    X = np.random.default_rng(0).normal(size=(rows, P))
    standardised = (X - functions.origin) / functions.spread
    expected = [plain_outputs(functions.layers, functions.wiring.gains, x) for x in standardised]
    stored = ColumnFunctions.from_parameters(functions.parameters())
    np.testing.assert_allclose(stored(X), np.reshape(expected, (rows, K)), atol=1e-13)


def test_the_gradient_by_the_inputs_is_that_of_differences(functions):
    rng = np.random.default_rng(0)
    X, beta = rng.normal(size=(100, P)), rng.normal(size=(K, 3))
    differences = [(functions(X + h) - functions(X - h)) @ beta / 2e-6 for h in 1e-6 * np.eye(P)]
    found = functions.gradient(X, beta, np.ones(P))
    np.testing.assert_allclose(found, np.stack(differences, axis=-1), atol=1e-8)


@pytest.mark.parametrize("steps", [column_steps, compiled_column_ops])
def test_the_gradient_by_the_weights_is_that_of_the_loss(steps):
    rng, wiring = np.random.default_rng(2), form().wiring
    layers = tuple(form().random_layers(rng))
    X, targets = rng.standard_normal((30, P), np.float32), rng.random((30, K), np.float32)
    drawn, row_weights = rng.integers(30, size=(2, 5)), rng.random((2, 5), np.float32)
    by_output = 1 + rng.random(K, np.float32)
    shard = column_steps.ColumnShard.for_layers(layers, wiring, P, 5)
    batch = Batch(X, targets, False, drawn, row_weights, np.empty_like(row_weights))
    steps.differentiate((layers, wiring), by_output, batch, shard, 1)

    def loss(index, change):
        moved = [layer + change if i == index else layer for i, layer in enumerate(layers)]
        found = [plain_outputs(moved, wiring.gains, x) for x in X[drawn[1]].astype(float)]
        return row_weights[1] @ np.square(found - targets[drawn[1]]) @ by_output / 2

    for index, gradient in enumerate(shard.gradients):
        direction = rng.standard_normal(gradient.shape)
        expected = (loss(index, 1e-6 * direction) - loss(index, -1e-6 * direction)) / 2e-6
        assert np.vdot(gradient, direction) == pytest.approx(expected, rel=2e-3, abs=1e-5)


def test_the_shared_dimension_with_the_most_cells_is_wired():
    inputs = [CellIndices(("band",), np.arange(4)), CellIndices(("level",), np.arange(4, 10))]
    outputs = [CellIndices(("band",), np.arange(4)), CellIndices(("level",), np.r_[4, -1, 5:9])]
    wiring = wiring_of(inputs, outputs, 10, 9)
    assert wiring.cells.tolist() == [[4, 5, 6, 7, 8, 9]] and wiring.scalars.tolist() == [0, 1, 2, 3]
    assert wiring.reads[:, :5].tolist() == [[0, 2, 3, 4, 5], [4, 5, 6, 7, 8]]


@pytest.mark.parametrize(
    "output", [CellIndices(("band",), np.arange(6)), CellIndices(("level",), np.arange(5))]
)
def test_nothing_is_wired_without_one_shared_dimension(output):
    assert (
        wiring_of([CellIndices(("level",), np.arange(6))], [output], 6, output.cells.size) is None
    )
