"""Name the dimensions of HDF5 arrays, from dimension scales or from their own attributes."""

import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from itertools import zip_longest
from typing import Any

import numpy as np

from bigemu.data.readers.catalog import Variable
from bigemu.data.readers.memory import MemoryArray

Attributes = Mapping[str, Mapping[str, Any]]  # those of each object, by its path
_NO_VARIABLE = "This is a netCDF dimension but not"


def is_netcdf_dimension(attrs: Mapping[str, Any]) -> bool:
    return "_Netcdf4Dimid" in attrs or str(attrs.get("NAME")).startswith(_NO_VARIABLE)


def scales_of(dataset: Any, path: str, attrs: Mapping[str, Any]) -> list[str | None]:
    """Return the name of the dimension scale on each axis of a dataset, where it has one."""
    if attrs.get("CLASS") == "DIMENSION_SCALE" and dataset.ndim == 1:
        return [path.rpartition("/")[2]]
    if "DIMENSION_LIST" not in attrs:
        return []
    return [axis[0].name.rpartition("/")[2] if len(axis) else None for axis in dataset.dims]


def with_axes(
    variables: dict[str, Variable], scales: Mapping[str, list[str | None]], attributes: Attributes
) -> dict[str, Variable]:
    """Return the variables with named dimensions, and with the coordinates that attributes give.

    As in the NetCDF library, an array with no scales takes those of its group that fit its shape.
    """
    found = dict(variables)
    in_group = defaultdict(list)
    for name, v in variables.items():
        group, _, leaf = name.rpartition("/")
        if scales.get(name) == [leaf]:
            in_group[group].append((leaf, v.shape[0]))
    axes = _stated_axes(variables, attributes)
    arrays = dict[bytes, MemoryArray]()  # groups agree on a dimension only if they share its array
    for name, v in variables.items():
        attrs = attributes.get(name, {})
        group, slash, leaf = name.rpartition("/")
        dims: list[str] = []
        if any(own := scales.get(name, [])):
            dims = [dim or f"{leaf}_{i}" for i, (dim, _) in enumerate(zip_longest(own, v.shape))]
        for key in () if dims else axes[name]:
            values = attrs[key].astype(float)
            array = arrays.setdefault(values.tobytes(), MemoryArray(values))
            dim = _stated_name(attrs, key)
            if dim in dims or getattr(found.get(group + slash + dim), "array", array) is not array:
                dim = f"{leaf}_{key}"
            found[group + slash + dim] = Variable(group + slash + dim, array, (dim,))
            dims.append(dim)
        for n in () if dims else v.shape:
            dims += [dim for dim, size in in_group[group] if size == n and dim not in dims][:1]
        if str(attrs.get("NAME")).startswith(_NO_VARIABLE):
            del found[name]
        elif dims and len(dims) == len(v.shape):
            found[name] = replace(v, dims=tuple(dims))
    return found


def with_other_names(
    dimensions: dict[str, Variable], variables: dict[str, Variable], attributes: Attributes
) -> dict[str, Variable]:
    """Let an attribute's own name stand for its axis too, where another attribute renames that."""
    offered = dimensions | variables
    renamed = {
        key: replace(offered[dim], name=key)
        for attrs in attributes.values()
        for key in attrs
        if (dim := _stated_name(attrs, key)) != key and dim in offered
    }
    return renamed | dimensions


def _stated_name(attrs: Mapping[str, Any], key: str) -> str:
    """Return what an attribute such as `Parameter1_Name` calls the axis in `Parameter1`."""
    stated = attrs.get(f"{key}_Name", attrs.get(f"{key}_name"))
    return stated.strip() if isinstance(stated, str) and stated.strip() else key


def _stated_axes(variables: dict[str, Variable], attributes: Attributes) -> dict[str, list[str]]:
    """Return the attributes that are the axes of each array.

    A vector's is only a remark on its rows, unless its group's arrays of that length all have it.
    """
    axes = {name: _axes(v.shape, attributes.get(name, {})) for name, v in variables.items()}
    places = {name: (name.rpartition("/")[0], v.shape[:1]) for name, v in variables.items()}
    firsts = defaultdict(set)
    for name, keys in axes.items():
        firsts[places[name]].add(tuple(keys[:1]))
    return {
        name: keys if len(keys) > 1 or len(firsts[places[name]]) == 1 else []
        for name, keys in axes.items()
    }


def _axes(shape: tuple[int, ...], attrs: Mapping[str, Any]) -> list[str]:
    """Return the attribute for each axis, or [] unless every axis has one beyond doubt.

    An attribute must be as long as its axis. Among several, the number in its name decides.
    """
    lists = {key: v for key, v in attrs.items() if "range" not in key and _is_axis(v, shape)}
    numbers = {key: int(found[0]) for key in lists if (found := re.search(r"\d+$", key))}
    first = 0 if 0 in numbers.values() else 1
    keys = []
    for axis, n in enumerate(shape, first):
        fitting = [key for key in lists if len(lists[key]) == n]
        if len(fitting) > 1:
            numbered = [key for key in fitting if numbers.get(key) == axis]
            fitting = numbered or [key for key in fitting if key not in numbers]
        keys += fitting[:1] if len(fitting) == 1 else []
    return keys if len(set(keys)) == len(shape) else []


def _is_axis(values: Any, shape: tuple[int, ...]) -> bool:
    """Return whether an attribute is a strictly monotonic list, other than the array's shape."""
    if not isinstance(values, np.ndarray) or values.ndim != 1 or values.dtype.kind not in "iuf":
        return False
    steps = np.diff(values.astype(float))
    is_monotonic = bool((steps > 0).all() or (steps < 0).all())
    return len(values) > 1 and tuple(values) != shape and is_monotonic
