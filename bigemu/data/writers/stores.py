"""Zarr output that xarray opens, with a checksum on every chunk."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec

from bigemu.data.locations import Location
from bigemu.data.selection.grids import Coordinate

# A chunk of a coordinate holds about this many values. More would make fewer files, and hold more
# in memory.
_COORDINATE_CELLS = 2**20


class Field(NamedTuple):
    """One array to be written, whose dimensions are those of the rows and then `cell_dims`."""

    name: str
    cell_dims: tuple[str, ...] = ()
    cells: tuple[int, ...] = ()
    attrs: Mapping[str, Any] = {}
    dtype: str = "float64"


class StoreWriter:
    """A writer of one Zarr store. Each write fills whole chunks, so no two tasks share one."""

    def __init__(
        self,
        folder: Location,
        rows: Mapping[str, int],
        chunk: Sequence[int],
        fields: Sequence[Field],
        coordinates: Mapping[str, Coordinate],
    ) -> None:
        self._group = zarr.create_group(folder.zarr_store(read_only=False), zarr_format=3)
        for name, c in coordinates.items():
            self._copy(name, c)
        self._arrays = []
        for f in fields:
            dims = (*rows, *f.cell_dims)
            extra = [
                n for n, c in coordinates.items() if n not in dims and set(c.dims) <= set(dims)
            ]
            attrs = {**f.attrs, **({"coordinates": " ".join(extra)} if extra else {})}
            shape = (*rows.values(), *f.cells)
            chunks = (*chunk, *f.cells)
            self._arrays.append(
                create_array(self._group, f.name, dims, shape, chunks, dtype=f.dtype, attrs=attrs)
            )

    def _copy(self, name: str, c: Coordinate) -> None:
        length, *others = shape = c.values.shape
        step = max(1, min(length, _COORDINATE_CELLS // max(1, math.prod(others))))
        dtype = str if c.values.dtype.kind in "OSUT" else c.values.dtype
        chunks = (step, *(max(1, n) for n in others))
        array = create_array(self._group, name, c.dims, shape, chunks, dtype=dtype, attrs=c.attrs)
        for start in range(0, length, step):
            array[start : start + step] = c.values[start : start + step]

    def write(self, box: tuple[slice, ...], results: Sequence[np.ndarray]) -> None:
        sides = tuple(side.stop - side.start for side in box)
        for array, values in zip(self._arrays, results, strict=True):
            array[(*box, ...)] = values.reshape(sides + array.shape[len(box) :])

    def finish(self, attrs: Mapping[str, Any]) -> None:
        self._group.update_attributes(dict(attrs))
        with warnings.catch_warnings():
            # xarray warns if metadata is not consolidated, and Zarr warns that consolidation is not
            # yet standard.
            warnings.filterwarnings("ignore", "Consolidated metadata")
            zarr.consolidate_metadata(self._group.store)


def create_array(
    group: zarr.Group,
    name: str,
    dims: Any,
    shape: Any,
    chunks: Any,
    *,
    dtype: Any,
    attrs: Any = None,
) -> Any:
    floating = dtype is not str and np.dtype(dtype).kind == "f"
    return group.create_array(
        name,
        shape=shape,
        chunks=tuple(chunks),
        dtype=dtype,
        fill_value=np.nan if floating else None,
        # A higher level would write smaller files, more slowly.
        compressors=[ZstdCodec(level=1), Crc32cCodec()],
        dimension_names=dims,
        attributes=dict(attrs or {}),
        config={"write_empty_chunks": True},  # so that a missing chunk always means damage
    )
