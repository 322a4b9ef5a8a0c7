"""Check an emulator's arguments, alone and against each other, before any row is read."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from dask.utils import parse_bytes
from sklearn.utils import check_random_state

from bigemu.data import Schema, as_matrix
from bigemu.errors import InputError
from bigemu.maths import components
from bigemu.maths.coding import take_log
from bigemu.maths.kernels import (
    KERNELS,
    SMOOTH_TO_ROUGH,
    Kernel,
    has_own_distance,
    is_covariance,
    kernel_name,
)
from bigemu.maths.settings import Settings, network_bytes
from bigemu.maths.sums import PRECISIONS
from bigemu.maths.trends import DEGREES

MOST_CENTERS = 20_000
_MOST_TREND_TERMS = 2_000
_LEAST_BUDGET = 10**6


def check_arguments(given: Mapping[str, Any], schema: Schema) -> Settings:
    p, k = len(schema.input_names), len(schema.output_names)
    given = by_position(given, schema)
    if not isinstance(given["log"], Iterable | None):
        raise InputError(f"log must be None, or names of inputs and outputs, not {given['log']!r}.")
    log_inputs, log_outputs = schema.columns(() if given["log"] is None else given["log"])
    kernels = check_kernels(given["kernel"])
    degree, function = _trend(given["trend"], kernels[0], p)
    every_row = _is(given["n_centers"], "all")
    precision = one_of("precision", given["precision"], ("auto", *PRECISIONS))
    refine = one_of("refine", given["refine"], ("auto", True, False))
    # These describe one network in closed form, which patches would make untrue.
    described = given["variance"] != "calibrated" or not _is(given["signal_variance"], "auto")
    nugget = numbers("nugget", given["nugget"], 1, zero=True)
    settings = Settings(
        n_centers=None if every_row else _n_centers(given["n_centers"]),
        every_row=every_row,
        centers=_centers(given["centers"], schema, log_inputs),
        kernels=kernels,
        length_scale=check_length_scale(given["length_scale"], kernels[0], p),
        trend_degree=degree,
        trend_function=function,
        nugget=None if nugget is None else float(nugget[0]),
        signal_variance=numbers("signal_variance", given["signal_variance"], k),
        prior=one_of("prior", given["prior"], ("kernel", "weights")),
        variance=one_of("variance", given["variance"], ("calibrated", "cluster", "posterior")),
        refine=(False if described else None) if refine == "auto" else bool(refine),
        budget=_budget(given["max_model_size"]),
        n_components=_n_components(given["n_components"], k),
        log_inputs=log_inputs,
        log_outputs=log_outputs,
        precision=None if precision == "auto" else precision,
        drop_missing=one_of("on_missing", given["on_missing"], ("drop", "raise")) == "drop",
        seed=check_seed(given["random_state"]),
    )
    _check_together(settings, p, min(k, components.AUTO_MOST))
    return settings


def by_position(given: Mapping[str, Any], schema: Schema) -> dict[str, Any]:
    """Arguments that name their columns, as arrays in the model's order."""
    found = dict(given)
    for name, columns in (
        ("length_scale", schema.input_names),
        ("signal_variance", schema.output_names),
    ):
        value = given[name]
        if hasattr(value, "keys") and all(isinstance(key, str) for key in dict(value)):
            if sorted(value.keys()) != sorted(columns):
                raise InputError(
                    f"{name} must name exactly {list(columns)}, not {list(value.keys())}."
                )
            found[name] = [value[column] for column in columns]
    if hasattr(given["centers"], "columns"):
        found["centers"] = as_matrix(given["centers"], schema)
    return found


def _check_together(s: Settings, p: int, k: int) -> None:
    name = kernel_name(s.kernels[0])
    r = s.n_centers or (0 if s.centers is None else len(s.centers))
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


def one_of(name: str, value: Any, allowed: Sequence[Any]) -> Any:
    if isinstance(value, str | bool | np.bool_ | None) and value in allowed:
        return value
    raise InputError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}.")


def whole_number(name: str, value: Any, other: str = "") -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or value < 1:
        raise InputError(f"{name} must be {other}a whole number, 1 or more, not {value!r}.")
    return int(value)


def numbers(name: str, value: Any, count: int, zero: bool = False) -> np.ndarray | None:
    """None for "auto"; else one positive number, or `count` of them."""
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


def _n_centers(value: Any) -> int | None:
    return None if _is(value, "auto") else whole_number("n_centers", value, "'auto', 'all' or ")


def _centers(value: Any, schema: Schema, log_inputs: np.ndarray) -> np.ndarray | None:
    if value is None:
        return None
    p = len(log_inputs)
    shape = np.shape(np.array(value, object) if isinstance(value, list | tuple) else value)
    if len(shape) != 2 or shape[1] != p or not shape[0]:
        raise InputError(f"centers must have shape (r, {p}), one row each, not {shape}.")
    centers = np.array(take_log(as_matrix(value, schema), log_inputs), order="C")
    if not np.isfinite(centers).all():
        raise InputError("centers must be finite, and positive in the inputs named in `log`.")
    return centers


def _trend(value: Any, kernel: Kernel, p: int) -> tuple[int, Any]:
    needed = kernel._tail_degree
    if callable(value):
        return needed, value
    if one_of("trend", value, ("auto", *DEGREES)) == "auto":
        return max(0, needed), None
    if DEGREES[value] < needed:
        least = next(name for name, degree in DEGREES.items() if degree == needed)
        raise InputError(
            f"The {kernel_name(kernel)} kernel needs a {least} trend or more, not {value!r}. "
            "Leave trend 'auto'."
        )
    if value == "quadratic" and (terms := (p + 1) * (p + 2) // 2) > _MOST_TREND_TERMS:
        raise InputError(
            f"A trend has at most {_MOST_TREND_TERMS:,} terms, and a quadratic in {p} inputs has "
            f"{terms:,}. Use trend='linear'."
        )
    return DEGREES[value], None


def _budget(value: Any) -> int:
    try:
        size = parse_bytes(value)
    except (AttributeError, OverflowError, TypeError, ValueError):
        size = 0
    if size < _LEAST_BUDGET:
        raise InputError(f"max_model_size must be 1MB or more, such as '256MB', not {value!r}.")
    return size


def _n_components(value: Any, k: int) -> int | float | str | None:
    if value is None or _is(value, "auto"):
        return value
    if isinstance(value, Real) and not isinstance(value, Integral) and 0 < float(value) < 1:
        return float(value)
    count = whole_number("n_components", value, "'auto', None, a fraction below 1 or ")
    if count > min(k, components.MOST):
        raise InputError(
            f"n_components is at most the number of outputs, {k:,}, and at most "
            f"{components.MOST}; {count} is too many."
        )
    return count
