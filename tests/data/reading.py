"""What the tests of the data layer share."""

import numpy as np
import zarr

from bigemu.data.blocks import Rows


def read(data, target=None):
    """Every row, span by span, as a pass would see them."""
    cuts = [(p, cut) for p in data.parts for cut in p.cuts(target or data.block_rows)]
    return Rows.concatenate([part.read(*cut) for part, cut in cuts])


def flagged(rows, field="unwritten"):
    mask = getattr(rows, field)
    return [] if mask is None else np.flatnonzero(mask).tolist()


def table(rows):
    """Inputs and outputs side by side, in an order that does not depend on the chunks."""
    values = np.hstack([rows.X, rows.Y])
    return values[np.lexsort(values.T[::-1])]


def sample(n=60, p=3, seed=0):
    X = np.random.default_rng(seed).uniform(1, 2, (n, p))
    return X, X.prod(axis=1)


def store(path, rows=10, zarr_format=3, attrs=None, options=None, **arrays):
    """A group of arrays in chunks of `rows` rows."""
    group = zarr.open_group(path, mode="w", zarr_format=zarr_format, attributes=attrs)
    for name, values in arrays.items():
        values = np.asarray(values)
        chunks = (rows, *values.shape[1:])[: values.ndim]
        group.create_array(name, data=values, chunks=chunks, **(options or {}))
    return group
