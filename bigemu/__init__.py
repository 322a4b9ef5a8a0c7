"""A distributed, out-of-core emulator for massive simulator data.

The names in ``__all__`` are the public interface; every submodule is private.
"""

from importlib import import_module
from typing import Any

__version__ = "0.7.1"

# Resolved on first use, so that `bigemu --help` imports neither NumPy nor Dask.
# Type checkers and editors read the same names from __init__.pyi.
_HOMES = {
    "BigemuError": "errors",
    "BigemuWarning": "errors",
    "Emulator": "emulator",
    "Kernel": "maths.kernels",
    "calibrate": "analysis.inverse.posterior",
    "explore": "analysis.exploring.loop",
    "export": "exports.exporting",
    "history_match": "analysis.inverse.matching",
    "UpdateRejectedError": "updates.report",
    "load": "emulator",
    "open_data": "data.sources",
    "optimize": "analysis.optimum",
    "plot_coverage": "analysis.plots",
    "plot_pit": "analysis.plots",
    "plot_predictions": "analysis.plots",
    "plot_residuals": "analysis.plots",
    "plot_slice": "analysis.plots",
    "rollout": "analysis.rollouts",
    "sobol": "analysis.sensitivity",
    "suggest": "analysis.design",
    "validate": "analysis.validation.validate",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'bigemu' has no attribute {name!r}")
    return getattr(import_module(f"bigemu.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
