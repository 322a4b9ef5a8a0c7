"""Optional dependencies, imported when a source needs them."""

from importlib import import_module
from typing import Any

from bigemu.errors import MissingExtraError


def require(module: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        extra = "excel" if module == "python_calamine" else "grids"
        raise MissingExtraError(
            f"This data needs {module}. Install it, or bigemu's `{extra}` extra."
        ) from error


def is_from(value: Any, package: str) -> bool:
    """Return whether `value` is an object of `package`, without importing that package."""
    return any(f"{cls.__module__}.".startswith(f"{package}.") for cls in type(value).__mro__)
