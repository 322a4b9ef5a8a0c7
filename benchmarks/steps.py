"""The time of one training step, beside its bare matrix products and the same step in PyTorch.

All three run on one thread, in turn. PyTorch does the same forward pass, backpropagates by
autograd, and takes a step of the SOAP optimiser that `expert.py` has.
"""

import time
from collections.abc import Callable
from functools import partial

import expert
import numpy as np
import torch
from harness import row, start_table

from bigemu.maths.neural.column import ColumnForm
from bigemu.maths.neural.profiles import Variable, wiring_of
from bigemu.maths.neural.sizes import NetworkSize
from bigemu.maths.neural.trainer import SHARDS, Examples, Schedule, TrainingState, one_by_one
from bigemu.runtime.threads import one_blas_thread

ROWS, BUDGET, LEVELS = 200_000, 256 * 10**6, 30
WARM_UP, STEPS, REPEATS = 100, 100, 3  # SOAP does more in its first hundred steps


def sizes() -> dict[str, tuple[NetworkSize, int]]:
    """Return the default sizes for some shapes of data, each with its number of inputs."""
    found = {
        f"dense, {p} → {k}": (NetworkSize.dense(ROWS, p, k, BUDGET), p)
        for p, k in ((8, 2), (39, 36), (18, 256), (94, 66))
    }
    profiles = [Variable(("level",), cells) for cells in np.arange(3 * LEVELS).reshape(3, LEVELS)]
    wiring = wiring_of(profiles, profiles[:2], 94, 66)
    return found | {"column, 94 → 66": (found["dense, 94 → 66"][0].along(wiring, ROWS, 1), 94)}


def our_steps(size: NetworkSize, rows: Examples) -> Callable[[], object]:
    cycle = Schedule(10**6, size.batch, 1e-3, 0, "each")
    state = TrainingState.start(size.form, 0).after(rows, cycle, range(WARM_UP), one_by_one)
    return partial(state.after, rows, cycle, range(STEPS), one_by_one)


def bare_steps(size: NetworkSize) -> Callable[[], None]:
    """Return the float32 products alone: three for each layer and shard, and SOAP's four."""
    n = size.batch // SHARDS
    layers = [(*shape, n) for shape in size.form.shapes]
    if isinstance(size.form, ColumnForm):
        first = len(size.form.wiring.cells), size.width
        layers = [(*shape, LEVELS * n) for shape in (first, *size.form.shapes[1:-1])]
    shapes = []
    for index, (a, b, columns) in enumerate(layers):
        shapes += SHARDS * [(b, a, columns), (a, columns, b), *[(a, b, columns)] * (index > 0)]
    shapes += [own for a, b in size.form.shapes for own in 2 * [(a, a, b), (a, b, b)]]
    arrays = {
        (i, j, k): [np.ones(shape, np.float32) for shape in ((i, j), (j, k), (i, k))]
        for i, j, k in shapes
    }

    def run() -> None:
        for shape in STEPS * shapes:
            np.matmul(*arrays[shape])

    return run


def gate(z: torch.Tensor) -> torch.Tensor:
    return 0.5 + 0.5 * z * torch.rsqrt(z * z + 2)


def affine(H: torch.Tensor, layer: torch.Tensor) -> torch.Tensor:
    return torch.nn.functional.linear(H, layer[:-1].T, layer[-1])


def dense_outputs(layers: list[torch.Tensor], X: torch.Tensor) -> torch.Tensor:
    z = affine(X, layers[0])
    H = z * gate(z)
    for layer in layers[1:-1]:
        z = affine(H, layer)
        H = H + z * gate(z)
    return affine(H, layers[-1])


def column_outputs(form: ColumnForm, layers: list[torch.Tensor], X: torch.Tensor) -> torch.Tensor:
    """Half of the features are scanned in each direction, both in one loop over the levels."""
    cells, _, scalars, (levels, columns) = form.wiring
    first, *blocks, head = layers
    z = X[:, cells].permute(2, 0, 1) @ first[: len(cells)] + first[-LEVELS:, None]
    z = z + affine(X[:, scalars], first[len(cells) : -LEVELS])
    H = z * gate(z)

    def turned(values: torch.Tensor) -> torch.Tensor:
        upward, downward = values.chunk(2, dim=-1)
        return torch.cat([upward, downward.flip(0)], dim=-1)

    for gates, mixing in zip(blocks[::2], blocks[1::2], strict=True):
        z, values = map(turned, affine(H, gates).chunk(2, dim=-1))
        averages = [torch.zeros_like(H[0])]
        for share, value in zip(gate(z)[:-1], values[:-1], strict=True):
            averages.append(torch.lerp(averages[-1], value, share))
        z = affine(H + turned(torch.stack(averages)), mixing)
        H = H + z * gate(z)
    reads = (H[levels] * head[:-1].T[:, None]).sum(dim=-1).T + head[-1]
    return torch.zeros(len(X), form.n_outputs).index_add(1, torch.tensor(columns), reads)


def torch_steps(size: NetworkSize, rows: Examples) -> Callable[[], None]:
    form = size.form
    outputs = partial(column_outputs, form) if isinstance(form, ColumnForm) else dense_outputs
    layers = [
        torch.tensor(a).requires_grad_() for a in form.random_layers(np.random.default_rng(0))
    ]
    optimiser = expert.Soap(layers)
    X, Y = torch.tensor(rows.X), torch.tensor(rows.targets)

    def run() -> None:
        for _ in range(STEPS):
            drawn = torch.randint(len(X), (size.batch,))
            for layer in layers:
                layer.grad = None
            (outputs(layers, X[drawn]) - Y[drawn]).square().mean().backward()
            optimiser.step(1e-3, 0)

    run()
    return run


def milliseconds(run: Callable[[], object]) -> float:
    start = time.process_time()
    run()
    return 1000 * (time.process_time() - start) / STEPS


def main() -> None:
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    start_table("network", "width", "batch", "ms", "× its bare products", "× PyTorch's step")
    rng = np.random.default_rng(0)
    for name, (size, p) in sizes().items():
        X, Y = (rng.standard_normal((20_000, n), np.float32) for n in (p, size.form.n_outputs))
        rows = Examples(X, Y, np.ones(len(X), np.float32))
        with one_blas_thread():
            runs = our_steps(size, rows), bare_steps(size), torch_steps(size, rows)
            ours, bare, peer = np.min([list(map(milliseconds, runs)) for _ in range(REPEATS)], 0)
        row(name, size.width, size.batch, ours, ours / bare, ours / peer)


if __name__ == "__main__":
    main()
