from bigemu.analysis.design import suggest
from bigemu.analysis.exploring.loop import explore
from bigemu.analysis.inverse.matching import history_match
from bigemu.analysis.inverse.posterior import calibrate
from bigemu.analysis.optimum import optimize
from bigemu.analysis.plots import (
    plot_coverage,
    plot_pit,
    plot_predictions,
    plot_residuals,
    plot_slice,
)
from bigemu.analysis.rollouts import rollout
from bigemu.analysis.sensitivity import sobol
from bigemu.analysis.validation.validate import validate
from bigemu.data.sources import open_data
from bigemu.emulator import Emulator, load
from bigemu.errors import BigemuError, BigemuWarning
from bigemu.exports.exporting import export
from bigemu.maths.kernels import Kernel
from bigemu.updates.report import UpdateRejectedError

__version__: str
__all__ = [
    "BigemuError",
    "BigemuWarning",
    "Emulator",
    "Kernel",
    "UpdateRejectedError",
    "calibrate",
    "explore",
    "export",
    "history_match",
    "load",
    "open_data",
    "optimize",
    "plot_coverage",
    "plot_pit",
    "plot_predictions",
    "plot_residuals",
    "plot_slice",
    "rollout",
    "sobol",
    "suggest",
    "validate",
]
