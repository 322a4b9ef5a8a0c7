"""The fitted attributes of an `Emulator`, in the user's units.

They describe the global RBF network. An emulator has one member (a complete fit), unless
`on_missing="mask"` made one for each set of outputs that are missing in the same rows.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from bigemu.maths.model import Model
from bigemu.maths.network import Network
from bigemu.store.members import Members


def centers(members: Members) -> np.ndarray:
    """Return the centres of each member's global network, stacked in the members' order."""
    transform = members.model.transform
    seen = members.inputs
    X = transform.inverse(
        np.vstack([f.model.mixture.global_network.basis.centers for f in members])
    )
    X = np.where(transform.ordered, X, transform.nearest(X, seen.low, seen.high))
    return members.schema.spelt(X)


def weights(members: Members) -> np.ndarray:
    """Return the weight of each centre in each output. It is zero in another member's outputs."""

    def of(model: Model) -> np.ndarray:
        r = len(model.mixture.global_network.modes)
        found = model.coding.change(_gather(model, lambda network: network.weights[:r]))
        return np.where(members.model.live & ~model.live, 0, found)

    found = np.vstack([of(fitted.model) for fitted in members])
    return found[:, 0] if members.schema.flat else found


def length_scales(members: Members) -> Any:
    """Return each input's length scale, or the shortest if the input has several coordinates.

    Under a soft power it varies along the input, and is given at the middle of the rows.
    """
    transform = members.model.transform

    def of(network: Network) -> np.ndarray:
        metric = network.basis.metric
        lengths = transform.declared_slopes(metric.origin) / metric.matrix
        return transform.by_input(lengths[:, None], np.minimum)

    return _by_output(members, of)


def nuggets(members: Members) -> Any:
    return _by_output(members, lambda network: network.nugget)


def _gather(model: Model, value: Callable[[Network], np.ndarray]) -> np.ndarray:
    return model.mixture.gather([value(network) for network in model.mixture.networks])


def _by_output(members: Members, value: Callable[[Network], np.ndarray]) -> Any:
    """Return `value` for each output, or for each principal component if the model has those."""
    if any(fitted.model.coding.components is not None for fitted in members):
        values = np.concatenate([_gather(fitted.model, value) for fitted in members], axis=-1)
    else:
        values = members.merged(lambda f: f.model.coding.fill(_gather(f.model, value)))
    return values.T[0] if members.schema.flat else values.T
