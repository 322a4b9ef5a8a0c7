"""The time of one training step, beside its bare matrix products and the same step in PyTorch.

All three run on one thread, in turn. PyTorch does the same forward pass, backpropagates by
autograd, and takes a step of the SOAP optimiser that `soap.py` has.
"""

import time
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from harness import row, start_table
from soap import Soap

from bigemu.maths.neural.column import ColumnForm
from bigemu.maths.neural.profiles import CellIndices, wiring_of
from bigemu.maths.neural.sizes import NetworkSize
from bigemu.maths.neural.trainer import Examples, Schedule, TrainingState, one_by_one
from bigemu.runtime.threads import one_blas_thread

ROWS, BUDGET, LEVELS = 200_000, 256 * 10**6, 30
WARM_UP, STEPS, REPEATS = 100, 100, 3  # SOAP does more in its first hundred steps


def sizes() -> dict[str, tuple[NetworkSize, int]]:
    """Return the default sizes for some shapes of data, each with its number of inputs."""
    found = {
        f"dense, {p} → {k}": (NetworkSize.dense(ROWS, p, k, BUDGET), p)
        for p, k in ((8, 2), (39, 36), (18, 256), (94, 66))
    }
    profiles = [
        CellIndices(("level",), cells) for cells in np.arange(3 * LEVELS).reshape(3, LEVELS)
    ]
    wiring = wiring_of(profiles, profiles[:2], 94, 66)
    return found | {"column, 94 → 66": (found["dense, 94 → 66"][0].along(wiring, ROWS), 94)}


def our_steps(size: NetworkSize, rows: Examples) -> Callable[[], object]:
    cycle = Schedule(10**6, size.batch, 1e-3, 0, "each")
    state = TrainingState.start(size.form, 0).after(rows, cycle, range(WARM_UP), one_by_one)
    return partial(state.after, rows, cycle, range(STEPS), one_by_one)


def bare_steps(size: NetworkSize) -> Callable[[], None]:
    """Return the float32 products alone: three for each layer and shard, and SOAP's four."""
    n = size.batch // size.shards
    layers = [(*shape, n) for shape in size.form.shapes]
    if isinstance(size.form, ColumnForm):
        first = len(size.form.wiring.cells), size.width
        layers = [(*shape, LEVELS * n) for shape in (first, *size.form.shapes[1:-1])]
    shapes = []
    for index, (a, b, columns) in enumerate(layers):
        shapes += size.shards * [(b, a, columns), (a, columns, b), *[(a, b, columns)] * (index > 0)]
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


def dense_outputs(layers: list[torch.nn.Linear], X: torch.Tensor) -> torch.Tensor:
    z = layers[0](X)
    H = z * gate(z)
    for layer in layers[1:-1]:
        z = layer(H)
        H = H + z * gate(z)
    return layers[-1](H)


def column_outputs(
    form: ColumnForm, layers: list[torch.nn.Linear], X: torch.Tensor
) -> torch.Tensor:
    """Half of the features are scanned in each direction, both in one loop over the levels."""
    cells, _, scalars, (levels, columns) = form.wiring
    first, *blocks, head = layers
    of_channels, of_scalars, of_levels = first.weight.T.split([len(cells), len(scalars), LEVELS])
    z = X[:, cells].permute(2, 0, 1) @ of_channels + of_levels[:, None]
    z = z + (X[:, scalars] @ of_scalars + first.bias)
    H = z * gate(z)

    def turned(values: torch.Tensor) -> torch.Tensor:
        upward, downward = values.chunk(2, dim=-1)
        return torch.cat([upward, downward.flip(0)], dim=-1)

    for gates, mixing in zip(blocks[::2], blocks[1::2], strict=True):
        z, values = map(turned, gates(H).chunk(2, dim=-1))
        averages = [torch.zeros_like(H[0])]
        for share, value in zip(gate(z)[:-1], values[:-1], strict=True):
            averages.append(torch.lerp(averages[-1], value, share))
        z = mixing(H + turned(torch.stack(averages)))
        H = H + z * gate(z)
    reads = (H[levels] * head.weight[:, None]).sum(dim=-1).T + head.bias
    return torch.zeros(len(X), form.n_outputs).index_add(1, torch.tensor(columns), reads)


def torch_steps(size: NetworkSize, rows: Examples) -> Callable[[], None]:
    form = size.form
    outputs = partial(column_outputs, form) if isinstance(form, ColumnForm) else dense_outputs
    layers = [torch.nn.Linear(below - 1, width) for below, width in form.shapes]
    optimisers = [Soap(layer) for layer in layers]
    X, Y = torch.tensor(rows.X), torch.tensor(rows.targets)

    def run() -> None:
        for _ in range(STEPS):
            drawn = torch.randint(len(X), (size.batch,))
            for layer in layers:
                layer.zero_grad()
            (outputs(layers, X[drawn]) - Y[drawn]).square().mean().backward()
            for optimiser in optimisers:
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
