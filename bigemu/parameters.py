"""The one table of an emulator's arguments: default, check, flag and stored form.

To add an argument, give it a row here, a field in `Settings`, and a line in `Emulator.__init__`,
which scikit-learn reads. `bigemu --help` reads this table, so it imports nothing heavy.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

from bigemu.errors import InputError

if TYPE_CHECKING:
    from bigemu.checks import Checker
    from bigemu.data.schema import Schema
    from bigemu.maths.settings import Settings

Check = Callable[["Checker", str, Any], Any]  # called with the argument's name and its value
CHEAP = "emulator"  # the stored form of a `trend` that is the emulator of a cheaper simulator


class Flag(NamedTuple):
    """How an argument appears on the command line, and what kind of text it takes there."""

    metavar: str
    help: str
    takes: Literal[
        "value", "names", "numbers by name", "ranges by name", "names by name", "file", "switch"
    ] = "value"


@dataclass(frozen=True)
class Parameter:
    """One argument of `Emulator`: its default, its check, its flag and how it is stored."""

    name: str
    default: Any  # also used for a model that was stored before the argument existed
    check: Check  # validates the value, and returns it as `Settings` holds it
    flag: Flag
    setting: str | None = None  # the field of `Settings`, where that has another name
    ordered: Check | None = None  # reorders a value given by column name to the model's order
    # An argument that describes the machine, and not the model, is stored as "nothing".
    stored_as: Literal["json", "array", "name or code", "nothing"] = "json"


def _one_of(*allowed: str) -> Check:
    return lambda checker, name, value: checker.one_of(name, value, allowed)


PARAMETERS = (
    Parameter(
        "n_centers",
        default="auto",
        check=lambda checker, name, value: checker.n_centers(value),
        flag=Flag("auto|N|all", "centres of the global network; all is the exact GP"),
    ),
    Parameter(
        "centers",
        default=None,
        check=lambda checker, name, value: checker.centers(value),
        flag=Flag("FILE", "centres to use as given: a table or array of the inputs", "file"),
        ordered=lambda checker, name, value: checker.as_input_rows(value),
        stored_as="array",
    ),
    Parameter(
        "kernel",
        default="auto",
        check=lambda checker, name, value: checker.kernels,
        flag=Flag(
            "NAME",
            "auto, gaussian, matern12, matern32, matern52, inverse_multiquadric, multiquadric, "
            "linear_spline, cubic or thin_plate",
        ),
        setting="kernels",
        stored_as="name or code",
    ),
    Parameter(
        "length_scale",
        default="auto",
        check=lambda checker, name, value: checker.length_scale(value),
        flag=Flag("auto|L[,L...]", "one, or one for each input, in the inputs' units"),
        ordered=lambda checker, name, value: checker.by_input(name, value),
    ),
    Parameter(
        "trend",
        default="auto",
        check=lambda checker, name, value: checker.trend(value),
        flag=Flag(
            "NAME|MODEL",
            "auto, learned, none, constant, linear, quadratic, or a cheaper simulator's model",
        ),
        stored_as="name or code",
    ),
    Parameter(
        "nugget",
        default="auto",
        check=lambda checker, name, value: checker.nugget(value),
        flag=Flag("auto|VALUE", "noise variance over signal variance; 0 is least squares"),
    ),
    Parameter(
        "signal_variance",
        default="auto",
        check=lambda checker, name, value: checker.signal_variance(value),
        flag=Flag("auto|V[,V...]", "one, or one for each output, in their units squared"),
        ordered=lambda checker, name, value: checker.by_output(name, value),
    ),
    Parameter(
        "prior",
        default="kernel",
        check=_one_of("kernel", "weights"),
        flag=Flag("kernel|weights", "the penalty on the weights"),
    ),
    Parameter(
        "variance",
        default="calibrated",
        check=_one_of("calibrated", "cluster", "posterior"),
        flag=Flag("calibrated|cluster|posterior", "what std and intervals report"),
    ),
    Parameter(
        "refine",
        default="auto",
        check=lambda checker, name, value: checker.refine(value),
        flag=Flag(
            "auto|true|false", "add patches; auto keeps them if they lower the error", "switch"
        ),
    ),
    Parameter(
        "max_model_size",
        default="256MB",
        check=lambda checker, name, value: checker.budget(value),
        flag=Flag("SIZE", "the budget that bounds capacity (default: 256MB)"),
        setting="budget",
    ),
    Parameter(
        "n_components",
        default="auto",
        check=lambda checker, name, value: checker.n_components(value),
        flag=Flag("auto|none|N|FRACTION", "principal components of the outputs"),
    ),
    Parameter(
        "log",
        default=None,
        check=lambda checker, name, value: checker.transforms,
        flag=Flag("NAMES", "positive inputs or outputs to model on a log scale", "names"),
        setting="transforms",
    ),
    Parameter(
        "precision",
        default="auto",
        check=lambda checker, name, value: checker.precision(value),
        flag=Flag("auto|float32|float64|exact", "the arithmetic of the sums"),
    ),
    Parameter(
        "on_missing",
        default="drop",
        check=_one_of("drop", "mask", "raise"),
        flag=Flag(
            "drop|mask|raise", "for rows with NaN; with mask, they train the outputs they have"
        ),
    ),
    Parameter(
        "random_state",
        default=0,
        check=lambda checker, name, value: checker.seed(value),
        flag=Flag("SEED", "seeds the sample and the centres (default: 0)"),
        setting="seed",
    ),
    Parameter(
        "effort",
        default=1.0,
        check=lambda checker, name, value: checker.effort(value),
        flag=Flag("1|E", "times the default training: 0.1 for a quick look, 100 for a cluster"),
    ),
    Parameter(
        "periodic",
        default=None,
        check=lambda checker, name, value: checker.transforms,
        flag=Flag("NAME=PERIOD,...", "inputs that go round, such as lon=360", "numbers by name"),
        setting="transforms",
        ordered=lambda checker, name, value: checker.periodic_by_name(value),
    ),
    Parameter(
        "categorical",
        default=None,
        check=lambda checker, name, value: checker.transforms,
        flag=Flag("NAMES", "inputs whose values, numbers or text, are unordered labels", "names"),
        setting="transforms",
    ),
    Parameter(
        "transform",
        default="auto",
        check=lambda checker, name, value: checker.one_of(name, value, ("auto", None)) == "auto",
        flag=Flag("auto|none", "auto maps skewed inputs and outputs, where unseen rows prefer it"),
    ),
    Parameter(
        "output_bounds",
        default=None,
        check=lambda checker, name, value: checker.physics,
        flag=Flag(
            "NAME=LOW:HIGH,...",
            "bounds that predictions keep to, such as fraction=0:1 or mass=0:",
            "ranges by name",
        ),
        setting="physics",
        ordered=lambda checker, name, value: checker.bounds_by_name(),
    ),
    Parameter(
        "state",
        default=None,
        check=lambda checker, name, value: checker.physics,
        flag=Flag("INPUT=OUTPUT,...", "the output that advances each input", "names by name"),
        setting="physics",
        ordered=lambda checker, name, value: checker.state_by_name(),
    ),
    Parameter(
        "dt",
        default=None,
        check=lambda checker, name, value: checker.physics,
        flag=Flag("none|STEP", "the time step, if those outputs are rates and not next values"),
        setting="physics",
    ),
    Parameter(
        "device",
        default="cpu",
        check=lambda checker, name, value: checker.device(value),
        flag=Flag("cpu|cuda|cuda:N", "where a learned trend is trained; cuda needs the gpu extra"),
        stored_as="nothing",
    ),
)
DEFAULTS: dict[str, Any] = {parameter.name: parameter.default for parameter in PARAMETERS}


def check(given: Mapping[str, Any], schema: "Schema") -> "Settings":
    """Check the arguments, alone and against each other, before any row is read."""
    from bigemu.checks import Checker
    from bigemu.maths.settings import Settings

    given = in_column_order(given, schema)
    checker = Checker(given, schema)
    found = {p.setting or p.name: p.check(checker, p.name, given[p.name]) for p in PARAMETERS}
    settings = Settings(**found, chooses_input_maps=found["trend"].cheap is None)
    checker.check_together(settings)
    return settings


def in_column_order(given: Mapping[str, Any], schema: "Schema") -> dict[str, Any]:
    """Return the arguments, with values that are given by column name put in the model's order."""
    from bigemu.checks import Checker

    checker = Checker(given, schema)
    ordered = {p.name: p.ordered(checker, p.name, given[p.name]) for p in PARAMETERS if p.ordered}
    return {**given, **ordered}


def of_model(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the arguments that describe the model, without those that describe the machine."""
    of_machine = {p.name for p in PARAMETERS if p.stored_as == "nothing"}
    return {name: value for name, value in given.items() if name not in of_machine}


def to_stored(given: Mapping[str, Any]) -> dict[str, Any]:
    """Convert the arguments to JSON values and arrays. Of the user's code, store only the name."""
    import numpy as np

    from bigemu.fidelity_checks import is_emulator
    from bigemu.maths.kernels import BuiltIn

    stored = {name: _as_json(value) for name, value in of_model(given).items()}
    code = code_in(given)
    for parameter in PARAMETERS:
        name = parameter.name
        value = given.get(name)
        if name in code:
            stored[name] = {"code": getattr(value, "__name__", type(value).__name__)}
        elif is_emulator(value):
            stored[name] = CHEAP  # the record holds that emulator itself, beside the arguments
        elif isinstance(value, BuiltIn):
            stored[name] = value.name
        elif parameter.stored_as == "array" and value is not None:
            stored[name] = np.asarray(value, float)
    return stored


def from_stored(stored: Mapping[str, Any], code: Mapping[str, Any]) -> dict[str, Any]:
    """Rebuild the arguments, putting the user's `code` where `to_stored` left only its name."""
    needed = code_needed(stored)
    for name, title in needed.items():
        if name not in code:
            raise InputError(
                f"This model was fitted with your own {name}, {title!r}, and models hold "
                f"no code. Open it in Python with bigemu.load(path, {name}=...)."
            )
    for name in code.keys() - needed.keys():
        raise InputError(f"This model uses no {name} of your own. Leave out `{name}`.")
    return {**DEFAULTS, **stored, **code}


def code_in(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the arguments that are the user's own code: a kernel object or a trend function."""
    from bigemu.fidelity_checks import is_emulator
    from bigemu.maths.kernels import BuiltIn

    values = {p.name: given.get(p.name) for p in PARAMETERS if p.stored_as == "name or code"}
    return {
        name: value
        for name, value in values.items()
        if not (isinstance(value, str | BuiltIn | None) or is_emulator(value))
    }


def code_needed(stored: Mapping[str, Any]) -> dict[str, str]:
    """Return the name of the user's kernel or function, for each stored argument that was one."""
    values = {p.name: stored.get(p.name) for p in PARAMETERS if p.stored_as == "name or code"}
    return {name: value["code"] for name, value in values.items() if isinstance(value, dict)}


def _as_json(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple | set):
        return [_as_json(item) for item in value]
    return value.__array__().tolist() if hasattr(value, "__array__") else value
