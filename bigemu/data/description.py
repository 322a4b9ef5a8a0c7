"""What a source holds, for a user who has yet to choose the inputs and outputs."""

from typing import Any

from bigemu.data.readers.catalog import Variable
from bigemu.data.selection.defaults import suggest
from bigemu.data.selection.joins import arrange
from bigemu.data.selection.roles import ReadRequest
from bigemu.data.sources import catalogs_of


def describe(source: Any, storage_options: dict[str, Any] | None = None) -> dict[str, Any]:
    """Plain JSON. Of stores that follow one another, the first one's variables are shown."""
    catalogs, notes, given = catalogs_of(source, storage_options)
    first = arrange(catalogs, ReadRequest(), len(given) == len(catalogs))[0]
    inputs, outputs = suggest(first)
    if first.files and not any(v.dims for v in first.variables.values()):
        inputs, *rest = map(list, first.files.values())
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
