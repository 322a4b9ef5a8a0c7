"""Check the arguments of an exploration, before any run is made."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from sklearn.base import clone

from bigemu import checks
from bigemu.analysis.box import InputBox
from bigemu.data.schema import Quantity, Schema
from bigemu.data.spelling import listing
from bigemu.emulator import Emulator
from bigemu.errors import InputError, InputTypeError
from bigemu.fidelity_checks import cheap_fit


@dataclass(frozen=True)
class Goal:
    """What an exploration is asked to do."""

    schema: Schema  # the inputs, and the outputs if they are named
    box: InputBox
    max_runs: int
    target_error: float | None
    template: Emulator  # unfitted
    seed: int

    @staticmethod
    def of(
        bounds: Any,
        max_runs: Any,
        target_error: Any,
        *,
        emulator: Any,
        random_state: Any,
        output_names: Sequence[str] = (),
    ) -> "Goal":
        if not isinstance(emulator, Emulator | None):
            raise InputTypeError(
                f"emulator must be an unfitted Emulator or None, not {type(emulator).__name__}."
            )
        seed = checks.check_seed(random_state)
        template = Emulator(random_state=seed) if emulator is None else clone(emulator)
        schema = schema_of(bounds, output_names)
        return Goal(
            schema,
            InputBox.stated_by(bounds, schema, _input_transform(template, schema)),
            checks.whole_number("max_runs", max_runs),
            positive_or_none("target_error", target_error, "0.01"),
            template=template,
            seed=seed,
        )


def positive_or_none(name: str, value: Any, example: str) -> float | None:
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise InputError(f"{name} must be None or above zero, such as {example}, not {value!r}.")
    return float(value)


def schema_of(bounds: Any, output_names: Sequence[str]) -> Schema:
    outputs = [Quantity(name) for name in output_names]
    if not isinstance(bounds, Mapping):
        shape = np.shape(np.asarray(bounds, object))
        if len(shape) != 2 or shape[1] != 2 or not shape[0]:
            raise InputError(
                "bounds must be a dict such as {'mach': (low, high)}, or one (low, high) pair for "
                f"each input; not {repr(bounds)[:80]}."
            )
        return Schema.of([Quantity("X", shape[:1])], outputs, named=False, flat=False)
    names = [*bounds, *output_names]
    are_text = all(isinstance(name, str) and name for name in names)
    if not bounds or not are_text or len(set(names)) < len(names):
        raise InputError(f"Inputs and outputs need distinct names, not {listing(map(str, names))}.")
    return Schema.of([Quantity(name) for name in bounds], outputs, named=True, flat=False)


def _input_transform(template: Emulator, schema: Schema) -> Any:
    """Check the emulator's arguments as far as the inputs allow, and return their maps."""
    given = template._given()
    if given["on_missing"] == "raise" or given["categorical"] is not None:
        raise InputError(
            "explore draws every input from a range, and goes on when a run fails, so its emulator "
            "can have neither `categorical` nor on_missing='raise'. Leave them out."
        )
    if (cheap := cheap_fit(given)) is not None:
        own = cheap.schema
        if (
            len(own.input_names) != len(schema.input_names)
            or own.labels
            or (own.named and schema.named and own.input_names != schema.input_names)
        ):
            raise InputError(
                "bounds must have the inputs of the emulator in `trend`, in its order, and none "
                f"may be categorical. They are {listing(own.input_names)}."
            )
        template._checked(given, own)
        return cheap.model.transform.declared
    # The outputs are not known yet, so arguments that name them wait for the first fit.
    log = [given["log"]] if isinstance(given["log"], str) else given["log"] or ()
    outputs = {"y", "output", *schema.output_names} - set(schema.input_names)
    given["log"] = [name for name in log if str(name).partition("[")[0] not in outputs]
    given |= {"output_bounds": None, "signal_variance": "auto", "n_components": "auto"}
    given |= {"state": None, "dt": None}
    return template._checked(given, schema.with_outputs([Quantity("y")], True)).transforms.inputs
