"""Models with random neural networks of any shape, which are built and never trained."""

import copy
from dataclasses import replace
from functools import cache

import numpy as np

from bigemu import Emulator
from bigemu.maths.columns.powers import SoftPower
from bigemu.maths.mixture import Mixture
from bigemu.maths.neural import dense
from bigemu.maths.neural.column import ColumnForm
from bigemu.maths.neural.column_steps import Wiring
from bigemu.store.members import Members


@cache
def _plain(p, k):
    rng = np.random.default_rng(0)
    emu = Emulator(16, kernel="gaussian", length_scale=3.0, n_components=None, refine=False)
    X = rng.normal(size=(100, p))
    return emu.fit(X, np.tanh(X @ rng.normal(size=(p, k))))


def with_model(emu, **changes):
    """A copy of the emulator, with these fields of its model changed."""
    changed = copy.copy(emu)
    changed._fitted = Members((replace(emu._fit, model=replace(emu._fit.model, **changes)),))
    return changed


def with_trend(functions, k):
    """An emulator of k outputs that has these trend functions, with random weights, and no std."""
    emu = _plain(len(functions.origin), k)
    network = emu._fit.model.mixture.global_network
    basis = replace(network.basis, trend=replace(network.basis.trend, functions=functions))
    weights = np.random.default_rng(0).normal(size=(basis.size, k)) / np.sqrt(basis.size)
    return with_model(emu, mixture=Mixture.of(replace(network, basis=basis, weights=weights)))


def with_powers(emu, inputs, outputs, exponent=0.25):
    """The emulator with soft powers on these inputs and outputs."""
    model = emu._fit.model
    for_inputs, for_outputs = (
        {j: SoftPower(exponent, 0.1 * (j + 1)) for j in columns} for columns in (inputs, outputs)
    )
    coding = replace(model.coding, transform=model.output_transform.with_powers(for_outputs))
    return with_model(emu, transform=model.transform.with_powers(for_inputs), coding=coding)


def dense_model(p, k, width, depth, rounding=0.0):
    """Its weights have single precision, unless `rounding` is added to them."""
    rng = np.random.default_rng(0)
    layers = dense.random_layers((p, *[width] * depth), rng)
    layers = tuple(layer.astype(float) + rounding for layer in layers)
    return with_trend(dense.DenseFunctions(rng.normal(size=p), rng.uniform(1, 2, p), layers), k)


def column_model(levels, channels, scalars, width, blocks):
    """Its inputs are shuffled. It has a profile of outputs, and two that are read at both ends."""
    rng = np.random.default_rng(0)
    p = levels * channels + scalars
    cells, others = np.split(rng.permutation(p), [levels * channels])
    reads = [[*range(levels), 0, 0, levels - 1, levels - 1], [*range(2, levels + 2), 0, 1, 0, 1]]
    gains = rng.uniform(0.5, 2, (channels, levels))
    form = ColumnForm(
        Wiring(cells.reshape(channels, levels), gains, others, np.array(reads)), width, blocks
    )
    layers = [layer.astype(float) for layer in form.random_layers(rng)]
    layers[-1] *= 16
    functions, _ = form.split(rng.normal(size=p), rng.uniform(1, 2, p), layers, np.ones(p, bool))
    return with_trend(functions, form.n_outputs)
