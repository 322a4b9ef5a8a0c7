"""A small column model, whose variables have a dimension within each row."""

import numpy as np
import xarray as xr

INPUTS = ["kelvin", "vapour", "surface", "sun"]
OUTPUTS = ["heating", "flux", "rain"]


def columns(seed=0, **rows):
    """Three levels of inputs and outputs along the dimensions `rows`, by default 40 of "row"."""
    rows = rows or {"row": 40}
    rng = np.random.default_rng(seed)
    dims, shape = tuple(rows), tuple(rows.values())
    kelvin, vapour = rng.uniform(1, 2, (2, *shape, 3))
    surface, sun = rng.uniform(1, 2, (2, *shape))
    heating = kelvin.cumsum(-1) + vapour[..., ::-1] * surface[..., None]
    flux = np.stack([kelvin.sum(-1) * sun, vapour.sum(-1) - surface], -1)
    return xr.Dataset(
        {
            "kelvin": ((*dims, "level"), kelvin, {"units": "K"}),
            "vapour": ((*dims, "level"), vapour),
            "surface": (dims, surface),
            "sun": (dims, sun),
            "heating": ((*dims, "level"), heating, {"units": "K day-1"}),
            "flux": ((*dims, "kind"), flux, {"units": "W m-2"}),
            "rain": (dims, vapour[..., 0] * sun),
        },
        coords={"level": [200.0, 500.0, 850.0], "kind": ["up", "down"]},
    )


def stacked(ds, names, row_dims):
    """The slow reference: each variable broadcast and stacked by xarray, side by side."""
    row_dims = [row_dims] if isinstance(row_dims, str) else list(row_dims)
    blocks = []
    for name in names:
        v = ds[name].variable
        cells = [dim for dim in v.dims if dim not in row_dims]
        v = v.set_dims({dim: ds.sizes[dim] for dim in (*row_dims, *cells)})
        v = v.stack(_rows=row_dims).transpose("_rows", *cells)
        blocks.append(v.values.reshape(v.shape[0], -1))
    return np.hstack(blocks)
