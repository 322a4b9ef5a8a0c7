"""Every source becomes one thing: named columns in row blocks.

A format turns a source into a catalog of variables (`formats`); `choice` picks the inputs and
outputs; `binding` works out what a row is; `conform` and `joining` make the parts agree.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bigemu.data.applying import apply, as_matrix
    from bigemu.data.arguments import as_dataset, open_inputs
    from bigemu.data.dataset import Dataset
    from bigemu.data.describing import describe
    from bigemu.data.opening import open_data, open_everything, open_source
    from bigemu.data.schema import Schema
    from bigemu.data.unwritten import unwritten_notes

# Resolved on first use, so that importing one small module of this layer stays cheap.
_HOMES = {
    "Dataset": "dataset",
    "Schema": "schema",
    "apply": "applying",
    "as_dataset": "arguments",
    "as_matrix": "applying",
    "describe": "describing",
    "open_data": "opening",
    "open_everything": "opening",
    "open_inputs": "arguments",
    "open_source": "opening",
    "unwritten_notes": "unwritten",
}
__all__ = [
    "Dataset",
    "Schema",
    "apply",
    "as_dataset",
    "as_matrix",
    "describe",
    "open_data",
    "open_everything",
    "open_inputs",
    "open_source",
    "unwritten_notes",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
        return globals()[name]
