"""What a source holds, for a user who has yet to choose the inputs and outputs."""

from typing import Any

from bigemu.data.arrays import Variable
from bigemu.data.choice import Request, suggest
from bigemu.data.joining import arrange
from bigemu.data.opening import catalogs_of


def describe(source: Any, storage_options: dict[str, Any] | None = None) -> dict[str, Any]:
    """Plain JSON. Of several stores that follow one another, the first one's variables are shown."""
    catalogs, notes, _ = catalogs_of(source, storage_options)
    first = arrange(catalogs, Request())[0]
    inputs, outputs = suggest(first)
    if "files" in first.roles and inputs != ["X"]:
        inputs, *rest = map(list, first.roles["files"])
        outputs = [name for names in rest for name in names]
    return {
        "source": first.title,
        "n_sources": len(catalogs),
        "variables": [_entry(v) for v in first.variables.values()],
        "inputs": inputs,
        "outputs": outputs,
        "notes": [*notes, *first.notes],
    }


def _entry(v: Variable) -> dict[str, Any]:
    return {
        "name": v.name,
        "shape": [int(n) for n in v.shape],
        "dims": list(v.axes) if v.dims else None,
        "dtype": v.dtype,
        "units": v.units,
        "calendar": v.calendar,
        "coordinate": v.coordinate,
    }
