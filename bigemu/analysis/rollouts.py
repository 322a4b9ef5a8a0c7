"""The `rollout` function: step an emulator on its own output."""

from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any

import numpy as np

from bigemu import checks
from bigemu.analysis.columns import fit_of, input_columns
from bigemu.data.results import as_matrix
from bigemu.data.schema import Schema
from bigemu.emulator import Emulator
from bigemu.errors import InputError, warn
from bigemu.maths.basis import tiles
from bigemu.maths.model import Model
from bigemu.maths.physics.stepping import Stepping
from bigemu.runtime.threads import map_on_threads, numerical_work

# The starts that one thread steps together. More spread the cost of a step's calls, and share out
# less evenly.
_STARTS_TOGETHER = 512


def rollout(
    emu: Emulator, start: Any, n_steps: int, *, forcing: Mapping[Any, Any] | None = None
) -> np.ndarray:
    """Step an emulator on its own output, from many starts at once.

    Parameters
    ----------
    emu : Emulator
        Fitted with `state`.
    start : array of shape (n, p), or data
        The inputs at step 0, in any form that `Emulator.predict` takes. One start may have the
        shape (p,).
    n_steps : int
        The number of steps to take.
    forcing : dict, optional
        The values of some inputs that are not state, by name. Each is a number, or has the shape
        (steps,) for all the starts or (n, steps) for each. An array's cells go on a further axis.
        There are n_steps + 1 steps, or n_steps if the last value is to be repeated. Step 0 takes
        the place of the value in `start`. Other inputs keep their values.

    Returns
    -------
    ndarray of shape (n, n_steps + 1, p)
        The inputs at every step. A state is NaN from the step at which it cannot be predicted.

    Examples
    --------
    >>> import numpy as np
    >>> import bigemu
    >>> kelvin = 300 + np.outer(np.linspace(-50, 50, 40), 0.9 ** np.arange(20)).ravel()
    >>> runs = {"kelvin": kelvin, "cooling": -0.2 * (kelvin - 300)}
    >>> data = bigemu.open_data(runs, inputs="kelvin", outputs="cooling")
    >>> emu = bigemu.Emulator(20, state={"kelvin": "cooling"}, dt=0.5).fit(data)
    >>> bigemu.rollout(emu, [[340.0]], 2)[0, :, 0].round(1)
    array([340. , 336. , 332.4])
    """
    members = fit_of(emu)
    model = members.fits[0].model
    if (stepping := model.coding.physics.stepping) is None:
        raise InputError(
            "rollout needs an emulator that was fitted with `state`, which names the output that "
            "advances each input. Fit again with it, as in state={'kelvin': 'heating'}."
        )
    n_steps = checks.whole_number("n_steps", n_steps)
    is_one = isinstance(start, list | tuple | np.ndarray) and np.ndim(start) == 1
    X = as_matrix([start] if is_one else start, members.schema)
    paths = np.repeat(X[:, None], n_steps + 1, axis=1)
    _force(paths, forcing, members.schema, stepping)

    def advance(starts: slice) -> None:
        _advance(model, stepping, paths[starts])

    with numerical_work() if len(X) > 1 else nullcontext():
        if len(X) > _STARTS_TOGETHER:
            map_on_threads(advance, tiles(len(X), _STARTS_TOGETHER))
        else:
            advance(slice(None))
    if n_failed := int((~np.isfinite(paths[:, -1]).all(axis=1)).sum()):
        warn(
            f"{n_failed:,} of {len(X):,} rollouts end in NaN: they diverged, or an input was "
            "missing. `is_outside` shows where each left the training region."
        )
    return paths


def _advance(model: Model, stepping: Stepping, paths: np.ndarray) -> None:
    """Fill in the state at every step after the first."""
    with np.errstate(all="ignore"):
        for step in range(paths.shape[1] - 1):
            X = paths[:, step]
            paths[:, step + 1, stepping.inputs] = stepping.next_state(X, model.quick_mean(X))


def _force(paths: np.ndarray, forcing: Any, schema: Schema, stepping: Stepping) -> None:
    """Write the forcing into the paths."""
    if not isinstance(forcing, Mapping | None):
        raise InputError(
            f"forcing must give inputs' values by name, as in {{'wind': values}}, not a "
            f"{type(forcing).__name__}."
        )
    n, length, _ = paths.shape
    for name, given in (forcing or {}).items():
        columns = input_columns(schema, name)
        if np.isin(columns, stepping.inputs).any():
            raise InputError(f"{name!r} is in `state`, so the emulator moves it. Do not force it.")
        values = _as_numbers(name, given, schema.labels_of(int(columns[0])))
        cells = next((q.shape for q in schema.inputs if q.name == name), None)
        cells = (len(columns),) * (len(columns) > 1) if cells is None else cells
        lead = values.shape[: values.ndim - len(cells)] if values.ndim else ()
        has_cells = not values.ndim or values.shape[len(lead) :] == cells
        steps = [(), *((*own, m) for own in ((), (n,)) for m in (length, length - 1)), (n, 1)]
        if not (has_cells and lead in steps):
            raise InputError(
                f"The forcing of {name!r} must be a number, or have the shape {(length, *cells)} "
                f"or {(n, length, *cells)}, not {values.shape}. Give a value for each step."
            )
        values = values.reshape(*(1, 1, *lead)[-2:], -1)
        steps_taken = np.minimum(np.arange(length), values.shape[1] - 1)
        paths[:, :, columns] = values[:, steps_taken]


def _as_numbers(name: Any, given: Any, labels: Any) -> np.ndarray:
    """Return a forcing as numbers, with a text label as its position among the input's labels."""
    try:
        if labels and isinstance(labels[0], str):
            return np.vectorize(labels.index, otypes=[float])(given)
        return np.asarray(given, float)
    except (TypeError, ValueError):
        kind = f"labels among {list(labels)}" if labels else "numbers"
        raise InputError(f"The forcing of {name!r} must hold {kind}. Correct it.") from None
