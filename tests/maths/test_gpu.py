"""The PyTorch trainer against the NumPy one. It runs on the CPU, and on a GPU if there is one."""

import numpy as np
import pytest

from bigemu.maths.neural.column import ColumnForm
from bigemu.maths.neural.dense import DenseForm
from bigemu.maths.neural.profiles import CellIndices, wiring_of
from bigemu.maths.neural.steps import Batch
from bigemu.maths.neural.trainer import Examples, Schedule, TrainingState, one_by_one

torch = pytest.importorskip("torch")
from bigemu.maths.neural.gpu import training  # noqa: E402
from bigemu.maths.neural.gpu.networks import forward_pass  # noqa: E402

DEVICES = ["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"]
LEVELS, P, K = 7, 16, 9


def column_form():
    profiles = [CellIndices(("level",), cells) for cells in np.arange(2 * LEVELS).reshape(2, -1)]
    wiring = wiring_of(profiles, profiles[:1], P, K)
    gains = np.random.default_rng(0).uniform(0.5, 2, wiring.gains.shape).astype(np.float32)
    return ColumnForm(wiring._replace(gains=gains), 6, 2)


FORMS = [DenseForm((P, 8, 8, 8, K)), column_form()]
each_form = pytest.mark.parametrize("form", FORMS, ids=lambda form: form.name)


@pytest.fixture(autouse=True)
def plain_numpy(monkeypatch):
    """Spare the compilation. Other tests hold the compiled steps to the plain ones."""
    for module in ("forms", "column"):
        monkeypatch.setattr(f"bigemu.maths.neural.{module}.uses_numba", lambda **_: False)


def examples(n=600):
    rng = np.random.default_rng(1)
    X = rng.standard_normal((n, P)).astype(np.float32)
    targets = np.tanh(np.cumsum(X[:, :K], axis=1) / 2) + X[:, -1:] / 4
    targets[:20] += 9  # beyond Huber's limit
    weights = rng.uniform(0.5, 1.5, n).astype(np.float32)
    return Examples(X, targets, weights / weights.mean())


@each_form
def test_automatic_gradients_are_the_hand_written_ones(form):
    rows, rng = examples(64), np.random.default_rng(2)
    layers = tuple(0.3 * rng.standard_normal(shape, np.float32) for shape in form.shapes)
    by_output = rng.uniform(0.5, 2, K).astype(np.float32)
    errors = np.empty((1, 64), np.float32)
    batch = Batch(rows.X, rows.targets, False, np.arange(64)[None], rows.weights[None], errors)
    job = form.shard_job(layers, by_output, batch)
    job.run(0)

    tensors = [torch.tensor(layer, requires_grad=True) for layer in layers]
    found = forward_pass(form, torch.device("cpu"))(tensors, torch.tensor(rows.X))
    losses = torch.nn.HuberLoss("none", delta=3)(found, torch.tensor(rows.targets))
    (torch.tensor(rows.weights) @ losses @ torch.tensor(by_output)).backward()
    for ours, tensor in zip(job.gradients, tensors, strict=True):
        np.testing.assert_allclose(ours, tensor.grad, atol=1e-5 * np.abs(ours).max())


@each_form
@pytest.mark.parametrize("loss", ["each", "pooled"])
@pytest.mark.parametrize("device", DEVICES)
def test_a_device_goes_on_from_a_state_as_numpy_does(form, loss, device):
    """The steps pass a turn of the optimiser's axes, whose signs are each library's own choice."""
    rows, cycle = examples(), Schedule(400, 64, 0.01, 1e-3, loss, shards=4)
    start = TrainingState.start(form, 0).after(rows, cycle, range(120), one_by_one)
    ours = start.after(rows, cycle, range(120, 135), one_by_one)
    theirs = training.after(start, rows, cycle, range(120, 135), device)
    for before, expected, found in zip(start.layers, ours.layers, theirs.layers, strict=True):
        assert np.linalg.norm(found - expected) < 0.02 * np.linalg.norm(expected - before)
    np.testing.assert_allclose(theirs.squares, ours.squares, rtol=1e-3)
    np.testing.assert_allclose(theirs.row_errors, ours.row_errors, atol=0.01)
    assert [soap.steps for soap in theirs.optimisers] == [135] * len(form.shapes)


@each_form
@pytest.mark.parametrize("device", DEVICES)
def test_a_device_learns_as_well_as_numpy_and_a_pause_changes_nothing(form, device):
    rows, cycle = examples(), Schedule(300, 64, 0.02, 1e-4, "each")
    rows.targets[:20] -= 9
    start = TrainingState.start(form, 0)
    ours = start.after(rows, cycle, range(300), one_by_one)
    whole = training.after(start, rows, cycle, range(300), device)
    assert whole.squares.mean() < 1.5 * ours.squares.mean() < 0.1
    paused = training.after(start, rows, cycle, range(250), device)
    resumed = training.after(paused, rows, cycle, range(250, 300), device)
    assert all(map(np.array_equal, whole.layers, resumed.layers))
