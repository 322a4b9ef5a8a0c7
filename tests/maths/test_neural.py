"""The dense network, against slow and obvious references."""

from copy import deepcopy
from itertools import pairwise

import dask
import numpy as np
import pytest

from bigemu.maths.neural import compiled_ops, dense, steps, trainer
from bigemu.maths.neural.error_scale import ErrorScale
from bigemu.maths.neural.learned import Scaling
from bigemu.maths.neural.sizes import NetworkSize
from bigemu.maths.neural.soap import Soap
from bigemu.maths.neural.trainer import Examples, Schedule, TrainingState, one_by_one
from bigemu.maths.rows.reservoir import HashedRows
from bigemu.maths.rows.sample import Sample
from bigemu.maths.trends import UserFunctions
from bigemu.runtime.threads import in_lockstep

DEPTH = 6  # a learned trend's own, so that the tests share one compilation


def network(p, k, width=8):
    return tuple(dense.random_layers([p, *[width] * DEPTH, k], np.random.default_rng(0)))


def plain_outputs(layers, X):
    H = 0
    for index, layer in enumerate(layers[:-1]):
        z = (H if index else X) @ layer[:-1] + layer[-1]
        H = H + z * (1 + z / np.sqrt(z**2 + 2)) / 2
    return H @ layers[-1][:-1] + layers[-1][-1]


def waves(n):
    X = np.random.default_rng(1).standard_normal((n, 2)).astype(np.float32)
    return Examples(X, np.sin(2 * X[:, :1]) * X[:, 1:], np.ones(n, np.float32))


@pytest.mark.parametrize("rows", [0, 3, 5000])
def test_outputs_are_those_of_the_formula(rows):
    layers = [layer.astype(float) for layer in network(3, 2)]
    X = np.random.default_rng(0).standard_normal((rows, 3))
    np.testing.assert_allclose(dense.outputs(layers, X), plain_outputs(layers, X), atol=1e-13)


@pytest.mark.parametrize("differentiate", [steps.differentiate, compiled_ops.differentiate])
@pytest.mark.parametrize(("p", "k", "are_sizes"), [(3, 2, False), (1, 1, False), (4, 3, True)])
def test_the_gradient_is_that_of_the_loss(differentiate, p, k, are_sizes):
    rng, layers = np.random.default_rng(2), network(p, k)
    X, targets = rng.standard_normal((30, p), np.float32), rng.random((30, k), np.float32)
    drawn, row_weights = rng.integers(30, size=(2, 11)), rng.random((2, 11), np.float32)
    by_output, shard = 1 + rng.random(k, np.float32), steps.Shard.for_layers(layers, 11)
    batch = steps.Batch(X, targets, are_sizes, drawn, row_weights, np.empty_like(row_weights))
    differentiate(layers, by_output, batch, shard, 1)

    def loss(layers):
        found, wanted = plain_outputs(layers, X[drawn[1]].astype(float)), targets[drawn[1]]
        losses = found + wanted * np.exp(-found) if are_sizes else (found - wanted) ** 2 / 2
        return row_weights[1] @ losses @ by_output

    for index, gradient in enumerate(shard.gradients):
        direction = rng.standard_normal(gradient.shape)
        ends = [list(layers), list(layers)]
        ends[0][index], ends[1][index] = (layers[index] + h * direction for h in (1e-6, -1e-6))
        expected = (loss(ends[0]) - loss(ends[1])) / 2e-6
        assert np.vdot(gradient, direction) == pytest.approx(expected, rel=1e-3, abs=1e-5)


@pytest.mark.parametrize("shape", [(5, 3), (9, 1), (2, 8)])
def test_the_compiled_optimiser_moves_as_the_plain_one_does(shape):
    rng = np.random.default_rng(0)
    layer = rng.standard_normal(shape, np.float32)
    optimiser = Soap.for_layer(layer)
    for _ in range(43):
        optimiser.step(
            layer, tuple(rng.standard_normal((2, *shape), np.float32)), 0.1, 0.01, steps.move
        )
    gradients, found = rng.standard_normal((2, *shape), np.float32), []
    for move in (steps.move, compiled_ops.move):
        own, moved = deepcopy(optimiser), layer.copy()
        own.step(moved, tuple(gradients.copy()), 0.1, 0.01, move)
        found.append(np.concatenate([moved, *own.averages[:2], *own.averages.covariances], None))
    np.testing.assert_allclose(*found, atol=1e-5)


def test_threads_and_pauses_change_no_bit():
    rows, start = waves(500), TrainingState.start(dense.DenseForm((2, *[8] * DEPTH, 1)), 0)
    cycle = Schedule(400, 64, 0.03, 1e-4, "each")
    whole = start.after(rows, cycle, range(400), one_by_one)
    with dask.config.set(num_workers=2):
        paused = start.after(rows, cycle, range(250), in_lockstep)
        resumed = paused.after(rows, cycle, range(250, 400), in_lockstep)
    assert all(map(np.array_equal, whole.layers, resumed.layers))
    assert np.std(dense.outputs(whole.layers, rows.X) - rows.targets) < 0.25 * rows.targets.std()


def test_drawing_the_worst_rows_more_often_adds_no_bias():
    """At one input, a tenth of the rows are far from the others. The answer is still their mean."""
    targets = np.where(np.arange(1000) % 10, 0, 2.5).astype(np.float32)[:, None]
    rows = Examples(np.zeros_like(targets), targets, np.ones(1000, np.float32))
    cycle, start = (
        Schedule(1000, 256, 0.01, 0, "each"),
        TrainingState.start(dense.DenseForm((1, *[8] * DEPTH, 1)), 0),
    )
    trained = start.after(rows, cycle, range(1000), one_by_one)
    assert trained.row_errors[::10].mean() > 3 * trained.row_errors[1::10].mean()
    assert dense.outputs(trained.layers, rows.X[:1]).item() == pytest.approx(0.25, abs=0.015)


def test_each_row_is_drawn_as_often_as_its_chance_says():
    chance = np.random.default_rng(0).exponential(size=50) * (np.arange(50) % 7 > 0)
    counts = np.bincount(trainer._draw(chance, 1000, np.random.default_rng(1)), minlength=50)
    assert np.abs(counts - 1000 * chance / chance.sum()).max() < 1


def test_the_error_scale_follows_errors_over_three_decades():
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 3, (20_000, 1))
    errors = Sample(X, 1e-6 * 10**X * rng.standard_normal(X.shape), np.ones(len(X)))
    scale = ErrorScale.learn(UserFunctions(np.copy), errors, 0, one_by_one)
    ratios = np.sqrt(scale.variance(X)) / (1e-6 * 10**X * np.sqrt(2 / np.pi))
    assert np.abs(np.log(ratios)).max() < 0.25


def test_a_failing_job_frees_the_thread_that_waits_for_it():
    with dask.config.set(num_workers=2), pytest.raises(ZeroDivisionError):
        in_lockstep([[float, lambda step: 1 / (3 - step)]], 10)


@pytest.mark.parametrize("move", [steps.move, compiled_ops.move])
def test_a_stale_second_moment_cannot_throw_the_weights_far(move):
    layer = np.zeros((3, 2), np.float32)
    optimiser = Soap.for_layer(layer)
    optimiser.averages.momentum[:] = 1
    move((np.zeros_like(layer), np.zeros_like(layer)), optimiser.averages, layer, 0.01, (0.0, 0.0))
    np.testing.assert_allclose(layer, -0.01)


def test_a_few_wild_rows_do_not_steer_the_training():
    rows = waves(20_000)
    X, N = rows.X.astype(float), rows.targets.astype(float)
    X[:2], N[2:8] = 1e6, 200
    keys = np.arange(len(X), dtype=np.uint64)
    scaling = Scaling.of(X, np.ones(1))
    examples = scaling.examples(HashedRows(X, N, np.ones(len(X)), keys, keys, np.ones(len(X), int)))
    state = TrainingState.start(dense.DenseForm((2, *[8] * DEPTH, 1)), 0)
    state = state.after(examples, Schedule(800, 256, 0.02, 1e-4, "each"), range(800), one_by_one)
    errors = scaling.trend(state, np.ones(2, bool)).mean(X[8:]) - N[8:]
    assert errors.std() < 0.15 * N[8:].std()


@pytest.mark.parametrize(("p", "k"), [(4, 1), (39, 36), (94, 66)])
def test_effort_buys_its_work_in_width_batch_and_steps(p, k):
    sizes = [NetworkSize.dense(10**6, p, k, 256 * 10**6)]
    sizes += [sizes[0].grown(effort, 10**8, 256 * 10**6) for effort in (4, 16, 64)]
    for less, more in pairwise(sizes):
        assert more.steps * more.step_work == pytest.approx(4 * less.steps * less.step_work, 0.01)
        assert more.width > less.width and more.batch > less.batch
        assert more.steps > 0.9 * less.steps
        assert more.shards == 2 * less.shards and more.batch % more.shards == 0


def test_eight_threads_give_the_weights_that_two_do():
    rows, start = waves(500), TrainingState.start(dense.DenseForm((2, *[8] * DEPTH, 1)), 0)
    cycle, found = Schedule(60, 64, 0.03, 1e-4, "each", shards=8), []
    for threads in (2, 8):
        with dask.config.set(num_workers=threads):
            found.append(start.after(rows, cycle, range(60), in_lockstep).layers)
    assert all(map(np.array_equal, *found))
