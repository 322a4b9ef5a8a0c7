"""Checks of a `trend` that is the fitted emulator of a cheaper simulator."""

from collections.abc import Callable, Mapping
from typing import Any

from bigemu.errors import InputError
from bigemu.maths.columns.output_maps import OutputTransform
from bigemu.maths.kernels import BuiltIn
from bigemu.maths.model import Model
from bigemu.maths.settings import ColumnTransforms
from bigemu.maths.trends import UserFunctions
from bigemu.store.fitted import Fitted

MOST_FIDELITIES = 4  # the dear one included; the same as in bigemu.c


def is_emulator(value: Any) -> bool:
    """Return whether `value` is an `Emulator`, whose class lies in a layer above this one."""
    return hasattr(type(value), "_members")


def cheap_fit(given: Mapping[str, Any]) -> Fitted | None:
    """Return the fit of the emulator in `trend`, or None if `trend` is something else."""
    if not is_emulator(cheap := given["trend"]):
        return None
    if not cheap.__sklearn_is_fitted__():
        raise InputError("An emulator in `trend` must be fitted. Fit it on the cheap runs first.")
    fitted, *others = cheap._members
    model = fitted.model
    basis = model.mixture.global_network.basis
    has_code = not isinstance(basis.kernel, BuiltIn)
    has_code |= isinstance(basis.trend.functions, UserFunctions)
    conflicts = {
        "is saved with the model, and so cannot call your own kernel or trend. Fit it with "
        "built-in ones.": has_code,
        "must be one fit, and on_missing='mask' made several. Fit it with 'drop'.": bool(others),
        "cannot be combined with `state`, in either model. Drop one.": bool(given["state"])
        or model.coding.physics.stepping is not None,
        f"would make more than {MOST_FIDELITIES} fidelities. Leave out the cheapest.": (
            len(model.fidelities) >= MOST_FIDELITIES
        ),
    }
    for message, is_broken in conflicts.items():
        if is_broken:
            raise InputError(f"The emulator in `trend` {message}")
    return fitted


def inherited_transforms(
    cheap: Model, given: Mapping[str, Any], declared: Callable[[], ColumnTransforms]
) -> ColumnTransforms:
    """Return the cheap model's maps, after checking that the arguments ask for no others."""
    outputs = cheap.output_transform.declared
    if any(given[name] is not None for name in ("log", "periodic", "categorical")):
        own = declared()
        are_same = own.inputs.maps.items() <= cheap.transform.maps.items()
        if not (are_same and _logged(own.outputs) <= _logged(outputs)):
            raise InputError(
                "A model takes `log`, `periodic` and `categorical` from the emulator in `trend`, "
                "and these differ from its. Give them to that emulator, and leave them out here."
            )
    for name, has_powers in (
        ("length_scale", cheap.transform != cheap.transform.declared),
        ("signal_variance", bool(cheap.output_transform.chosen)),
    ):
        if has_powers and not isinstance(given[name], str):
            raise InputError(
                f"{name} is in your units, and the emulator in `trend` has chosen maps of its own. "
                f"Leave {name} 'auto', or fit that emulator with transform=None."
            )
    return ColumnTransforms(cheap.transform, outputs)


def _logged(transform: OutputTransform) -> set[int]:
    return {int(j) for _, mask in transform.maps for j in mask.nonzero()[0]}
