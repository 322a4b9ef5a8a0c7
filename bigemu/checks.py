"""Validation of the user's arguments. `bigemu.parameters` says which argument gets which check."""

import re
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from numbers import Integral, Real
from typing import Any, Literal

import numpy as np
from dask.utils import parse_bytes
from sklearn.utils import check_random_state

from bigemu.data.results import as_matrix
from bigemu.data.schema import Schema
from bigemu.data.selection.categories import holds_text
from bigemu.errors import InputError
from bigemu.fidelity_checks import cheap_fit, inherited_transforms
from bigemu.maths.columns import components
from bigemu.maths.columns.input_maps import Categorical, InputMap, InputTransform, Periodic
from bigemu.maths.columns.output_maps import OutputTransform
from bigemu.maths.kernels import (
    KERNELS,
    SMOOTH_TO_ROUGH,
    Kernel,
    has_own_distance,
    is_covariance,
    kernel_name,
)
from bigemu.maths.network import network_bytes
from bigemu.maths.physics.rules import Physics
from bigemu.maths.settings import ColumnTransforms, Settings, TrendForm
from bigemu.maths.sums import PRECISIONS
from bigemu.maths.trends import DEGREES, UserFunctions
from bigemu.physics_checks import DeclaredPhysics
from bigemu.store.fitted import Fitted

# The most centres that may be asked for. A solve with this many takes 40 GB and hours.
MOST_CENTERS = 20_000
# The most terms in a polynomial trend. Each adds as much work per row as a centre does.
_MOST_TREND_TERMS = 2_000
# The smallest `max_model_size`, in bytes. Less has no room for the description of the training
# region and for the held-out rows, which every model stores.
_LEAST_BUDGET = 10**6


def one_of(name: str, value: Any, allowed: Sequence[Any]) -> Any:
    if isinstance(value, str | bool | np.bool_ | None) and value in allowed:
        return value
    raise InputError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}.")


def whole_number(name: str, value: Any, other: str = "") -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or value < 1:
        raise InputError(f"{name} must be {other}a whole number, 1 or more, not {value!r}.")
    return int(value)


def numbers(name: str, value: Any, count: int, zero: bool = False) -> np.ndarray | None:
    """Return None for "auto", or else an array of one positive number or of `count` of them.

    With `zero`, the numbers may also be zero.
    """
    if _is(value, "auto"):
        return None
    try:
        array = np.atleast_1d(np.asarray(value, float))
    except (TypeError, ValueError):
        array = np.array([np.nan])
    positive = np.isfinite(array) & ((array >= 0) if zero else (array > 0))
    if array.shape not in ((1,), (count,)) or not positive.all():
        several = f", or {count} of them" if count > 1 else ""
        least = "zero or more" if zero else "above zero"
        raise InputError(f"{name} must be 'auto' or a number {least}{several}, not {value!r}.")
    return array


def check_level(level: Any) -> float:
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return float(level)


def check_levels(levels: Any) -> list[float]:
    """Return the probabilities of some quantiles."""
    found = np.atleast_1d(np.asarray(levels, object))
    if not len(found) or not all(isinstance(p, Real) and 0 < float(p) < 1 for p in found):
        raise InputError(
            "The levels of quantiles must be a list of numbers between 0 and 1, such as "
            f"[0.05, 0.5, 0.95], not {repr(levels)[:80]}."
        )
    return list(map(float, found))


def check_seed(random_state: Any) -> int:
    if isinstance(random_state, Integral) and 0 <= int(random_state) < 2**63:
        return int(random_state)
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**31))
    if random_state is None or isinstance(random_state, np.random.RandomState):
        return int(check_random_state(random_state).randint(2**31))
    raise InputError(
        f"random_state must be a whole number from 0, a generator or None, not {random_state!r}."
    )


def check_device(device: Any) -> str:
    """Check how a device is spelt. Whether this machine has it is checked when it is needed."""
    if isinstance(device, str) and re.fullmatch(r"cpu|cuda(:(0|[1-9][0-9]*))?", device):
        return str(device)
    raise InputError(
        f"device must be the text 'cpu', 'cuda' or 'cuda:N', not {device!r}. Use 'cuda' to train "
        "on a GPU, or 'cuda:1' for the second of several."
    )


def check_kernels(kernel: Any) -> tuple[Kernel, ...]:
    if isinstance(kernel, Kernel):
        return (kernel,)
    if isinstance(kernel, type) and issubclass(kernel, Kernel):
        raise InputError(f"kernel must be an instance, not a class: write {kernel.__name__}().")
    name = one_of("kernel", kernel, ("auto", *KERNELS))
    return SMOOTH_TO_ROUGH if name == "auto" else (KERNELS[name],)


def check_length_scale(value: Any, kernel: Kernel, p: int) -> np.ndarray | None:
    found = numbers("length_scale", value, p)
    if found is not None and has_own_distance(kernel) and np.ptp(found):
        raise InputError(
            f"{kernel_name(kernel)} has its own distance, so it takes one length scale, not "
            f"{value!r}. Weigh the inputs inside its `distance`."
        )
    return found


def _is(value: Any, word: str) -> bool:
    return isinstance(value, str) and value == word


class Checker:
    """The checks that depend on the data's columns or on another argument.

    A check returns its argument in the form that `Settings` holds.
    """

    def __init__(self, given: Mapping[str, Any], schema: Schema) -> None:
        self._given = given
        self._schema = schema

    @cached_property
    def kernels(self) -> tuple[Kernel, ...]:
        return check_kernels(self._given["kernel"])

    @cached_property
    def _cheap(self) -> Fitted | None:
        return cheap_fit(self._given)

    @cached_property
    def transforms(self) -> ColumnTransforms:
        if self._cheap is None:
            return self._declared_transforms()
        return inherited_transforms(self._cheap.model, self._given, self._declared_transforms)

    def _declared_transforms(self) -> ColumnTransforms:
        log = self._given["log"]
        if not isinstance(log, Iterable | None):
            raise InputError(f"log must be None, or names of inputs and outputs, not {log!r}.")
        inputs, outputs = self._schema.columns(() if log is None else log)
        maps = dict(InputTransform.of_logs(inputs).maps)
        names = self._schema.input_names
        others: list[tuple[int, InputMap]] = [
            (column, Periodic(period)) for column, period in self.periods().items()
        ]
        others += [(j, self._categorical(j)) for j in self.categorical_columns()]
        for column, column_map in others:
            if maps.setdefault(column, column_map) is not column_map:
                raise InputError(
                    f"{names[column]!r} is named in both `{maps[column].name}` and "
                    f"`{column_map.name}`. Keep one."
                )
        transform = InputTransform(len(names), dict(sorted(maps.items())))
        return ColumnTransforms(transform, OutputTransform.of_logs(outputs))

    @cached_property
    def physics(self) -> Physics:
        return self._declared.physics(self.transforms)

    def bounds_by_name(self) -> Any:
        return self._declared.bounds_by_name()

    def state_by_name(self) -> Any:
        return self._declared.state_by_name()

    @cached_property
    def _declared(self) -> DeclaredPhysics:
        return DeclaredPhysics(self._given, self._schema)

    def periods(self) -> dict[int, float]:
        given = self._given["periodic"]
        if not isinstance(given, Mapping | None):
            raise InputError(
                f"periodic must give each input's period, as in {{'lon': 360}}, not {given!r}."
            )
        for name, period in (given or {}).items():
            if (
                isinstance(period, bool)
                or not isinstance(period, Real)
                or not 0 < float(period) < np.inf
            ):
                raise InputError(f"The period of {name!r} must be above zero, not {period!r}.")
        pairs = (given or {}).items()
        return {j: float(period) for name, period in pairs for j in self._inputs("periodic", name)}

    def categorical_columns(self) -> list[int]:
        given = self._given["categorical"]
        if isinstance(given, Mapping) or not isinstance(given, Iterable | Integral | None):
            raise InputError(f"categorical must be None, or names of inputs, not {given!r}.")
        names = [given] if isinstance(given, str | Integral) else () if given is None else given
        columns = {j for name in names for j in self._inputs("categorical", name)}
        inherited = dict(self._cheap.schema.labels) if self._cheap else {}
        for column in set(self._schema.text_columns) - columns - set(inherited):
            raise holds_text(self._schema.input_names[column])
        return sorted(columns)

    def periodic_by_name(self, value: Any) -> Any:
        names = self._schema.input_names
        return value and {names[column]: period for column, period in self.periods().items()}

    def _inputs(self, argument: str, name: Any) -> list[int]:
        p = len(self._schema.input_names)
        if isinstance(name, Integral) and not isinstance(name, bool) and 0 <= int(name) < p:
            return [int(name)]
        inputs, outputs = self._schema.columns(str(name))
        if outputs.any():
            raise InputError(f"`{argument}` takes inputs, and {name!r} is an output. Leave it out.")
        return np.flatnonzero(inputs).tolist()

    def _categorical(self, column: int) -> Categorical:
        """Return the one-hot map of an input. Until a pass has listed its labels, assume two."""
        labels: Sequence[str | float] = self._schema.labels_of(column) or ("", "")
        codes = (float(i if isinstance(own, str) else own) for i, own in enumerate(labels))
        return Categorical(tuple(codes), self._schema.input_names[column])

    def one_of(self, name: str, value: Any, allowed: Sequence[Any]) -> Any:
        return one_of(name, value, allowed)

    def seed(self, value: Any) -> int:
        return check_seed(value)

    def device(self, value: Any) -> str:
        return check_device(value)

    def by_input(self, name: str, value: Any) -> Any:
        return _in_order(name, value, self._schema.input_names)

    def by_output(self, name: str, value: Any) -> Any:
        return _in_order(name, value, self._schema.output_names)

    def as_input_rows(self, value: Any) -> Any:
        return as_matrix(value, self._schema) if hasattr(value, "columns") else value

    def n_centers(self, value: Any) -> int | Literal["all"] | None:
        if _is(value, "auto"):
            return None
        return "all" if _is(value, "all") else whole_number("n_centers", value, "'auto', 'all' or ")

    def centers(self, value: Any) -> np.ndarray | None:
        if value is None:
            return None
        if self._given["categorical"] is not None and self.categorical_columns():
            raise InputError("centers cannot be given with `categorical` inputs. Use n_centers.")
        p = len(self._schema.input_names)
        shape = np.shape(np.array(value, object) if isinstance(value, list | tuple) else value)
        if len(shape) != 2 or shape[1] != p or not shape[0]:
            raise InputError(f"centers must have shape (r, {p}), one row each, not {shape}.")
        centers = np.array(self.transforms.inputs(as_matrix(value, self._schema)), order="C")
        if not np.isfinite(centers).all():
            raise InputError("centers must be finite, and positive in the inputs named in `log`.")
        return centers

    def length_scale(self, value: Any) -> np.ndarray | None:
        transform = self.transforms.inputs
        found = check_length_scale(value, self.kernels[0], transform.n_inputs)
        return found if found is None or len(found) == 1 else found[transform.sources]

    def trend(self, value: Any) -> TrendForm:
        needed = self.kernels[0]._tail_degree
        p = self.transforms.inputs.width
        if self._cheap is not None:
            return TrendForm(max(0, needed), learned=None, cheap=self._cheap.model.as_cheap())
        if callable(value):
            return TrendForm(needed, UserFunctions(value))
        if one_of("trend", value, ("auto", "learned", *DEGREES)) in ("auto", "learned"):
            return TrendForm(max(0, needed), learned=True if value == "learned" else None)
        if DEGREES[value] < needed:
            least = next(name for name, degree in DEGREES.items() if degree == needed)
            raise InputError(
                f"The {kernel_name(self.kernels[0])} kernel needs a {least} trend or more, not "
                f"{value!r}. Leave trend 'auto'."
            )
        if value == "quadratic" and (terms := (p + 1) * (p + 2) // 2) > _MOST_TREND_TERMS:
            raise InputError(
                f"A trend has at most {_MOST_TREND_TERMS:,} terms, and a quadratic in {p} inputs "
                f"has {terms:,}. Use trend='linear'."
            )
        return TrendForm(DEGREES[value])

    def nugget(self, value: Any) -> float | None:
        found = numbers("nugget", value, 1, zero=True)
        return None if found is None else float(found[0])

    def signal_variance(self, value: Any) -> np.ndarray | None:
        return numbers("signal_variance", value, len(self._schema.output_names))

    def refine(self, value: Any) -> bool | None:
        if one_of("refine", value, ("auto", True, False)) != "auto":
            return bool(value)
        # A variance other than "calibrated", or a given σ², describes a single RBF network. Patches
        # would make it untrue, so "auto" then adds none.
        calibrated = _is(self._given["variance"], "calibrated")
        return None if calibrated and _is(self._given["signal_variance"], "auto") else False

    def budget(self, value: Any) -> int:
        try:
            size = parse_bytes(value)
        except (AttributeError, OverflowError, TypeError, ValueError):
            size = 0
        if size < _LEAST_BUDGET:
            raise InputError(f"max_model_size must be 1MB or more, such as '256MB', not {value!r}.")
        return size

    def effort(self, value: Any) -> float:
        if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) <= 1e6:
            raise InputError(
                f"effort must be a number above 0 and up to a million, not {value!r}. The default "
                "is 1: try 0.1 for a quick look, or 100 on a cluster."
            )
        return float(value)

    def n_components(self, value: Any) -> int | float | str | None:
        if value is None or _is(value, "auto"):
            return value if self._given["state"] is None else None
        if isinstance(value, Real) and not isinstance(value, Integral) and 0 < float(value) < 1:
            return float(value)
        count = whole_number("n_components", value, "'auto', None, a fraction below 1 or ")
        if count > min(k := len(self._schema.output_names), components.MOST):
            raise InputError(
                f"n_components is at most the number of outputs, {k:,}, and at most "
                f"{components.MOST}; {count} is too many."
            )
        return count

    def precision(self, value: Any) -> str | None:
        return None if one_of("precision", value, ("auto", *PRECISIONS)) == "auto" else value

    def check_together(self, settings: Settings) -> None:
        k = min(len(self._schema.output_names), components.AUTO_MOST)
        _check_together(settings, self.transforms.inputs.width, k)


def _in_order(name: str, value: Any, columns: Sequence[str]) -> Any:
    """Turn a mapping by column name into a list in column order. Return other values unchanged."""
    if not (hasattr(value, "keys") and all(isinstance(key, str) for key in dict(value))):
        return value
    if sorted(value.keys()) != sorted(columns):
        raise InputError(f"{name} must name exactly {list(columns)}, not {list(value.keys())}.")
    return [value[column] for column in columns]


def _check_together(s: Settings, p: int, k: int) -> None:
    name = kernel_name(s.kernels[0])
    r = s.asked_centers
    conflicts = {
        "n_centers='all' puts a centre on every row, so `centers` cannot be given too. Drop one.": (
            s.every_row and s.centers is not None
        ),
        f"n_centers={r} differs from the number of `centers` given. Leave n_centers 'auto'.": (
            s.centers is not None and r != len(s.centers)
        ),
        "n_centers='all' is exact, which leaves nothing for refine=True to add. Drop one.": (
            s.every_row and s.refine
        ),
        "n_centers='all' is checked by leaving out one row at a time, which a trend learned from "
        "those rows would flatter. Drop it, or drop trend='learned'.": (
            s.every_row and s.trend.learned
        ),
        f"variance={s.variance!r} does not see the errors of a learned trend, and would be far too "
        "small. Drop it, or drop trend='learned'.": s.variance != "calibrated" and s.trend.learned,
        f"n_centers='all' forms no sums, so precision={s.precision!r} cannot apply. Drop one.": (
            s.every_row and s.precision in ("float32", "float64")
        ),
        f"variance={s.variance!r} needs a kernel that is a covariance, and {name} is not: it is "
        "only conditionally positive definite. Use variance='calibrated'.": (
            s.variance != "calibrated" and not is_covariance(s.kernels[0])
        ),
        "variance='cluster' rests on the kernel's prior, so it conflicts with prior='weights'. "
        "Use variance='posterior' or 'calibrated'.": (
            s.variance == "cluster" and s.prior == "weights"
        ),
        "`state` is judged by rollouts on held-out runs, and n_centers='all' holds out none. Drop "
        "one.": s.has_state and s.every_row,
        "A step needs every output of a row, so `state` conflicts with on_missing='mask'. Use "
        "'drop'.": s.has_state and s.on_missing == "mask",
        "A few principal components could not lead a state back to its path, so `state` conflicts "
        f"with n_components={s.n_components}. Leave n_components 'auto'.": (
            s.has_state and s.n_components is not None
        ),
        f"{r:,} centres are beyond the limit of {MOST_CENTERS:,}. Use fewer: patches add capacity "
        "at far less cost.": r > MOST_CENTERS,
        f"{r:,} centres make a model of {network_bytes(r, p, k) / 1e6:,.0f} MB, beyond "
        f"max_model_size={s.budget / 1e6:g} MB. Raise that, or use fewer centres.": (
            network_bytes(r, p, k) > s.budget
        ),
    }
    for message, broken in conflicts.items():
        if broken:
            raise InputError(message)
