"""The loop of an exploration: design, run, store and fit, until the runs or the error are spent."""

import uuid
import warnings
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import clone

from bigemu.analysis.exploring.arguments import Goal, positive_or_none
from bigemu.analysis.exploring.designs import Designer
from bigemu.analysis.exploring.run_store import RunBatch, RunStore
from bigemu.analysis.exploring.stopping import FEWEST_CHECK_RUNS, BoxError, check_size
from bigemu.data.locations import Location
from bigemu.data.sources import open_data
from bigemu.emulator import Emulator
from bigemu.errors import BigemuWarning, InputTypeError, RunError, warn
from bigemu.runtime import progress
from bigemu.runtime.simulations import dispatch
from bigemu.runtime.simulations.functions import FunctionApart, FunctionHere
from bigemu.runtime.simulations.results import Results, Simulation
from bigemu.runtime.workers import active_client
from bigemu.text import count, figure, printable
from bigemu.training.plan import AUTO_EXACT_ROWS

_FEWEST_TO_FIT = 5  # until this many runs have given a value, the designs stay space-filling
_MOST_IN_VAIN = 30  # an exploration gives up once this many runs, and no others, have failed
# A check is made once the model expects no more than this multiple of the target. A higher one
# stops sooner where the std is cautious, and spends more runs evenly that could have been chosen.
_WORTH_CHECKING = 1.0


def explore(
    simulator: Callable[[np.ndarray], Any],
    bounds: Any,
    path: Any,
    *,
    max_runs: int,
    target_error: float | None = None,
    emulator: Emulator | None = None,
    random_state: Any = 0,
    timeout: float | None = None,
) -> Emulator:
    """Run a simulator where its emulator is weakest, until the emulator is good enough.

    The runs start from a space-filling design, and keep away from where they fail. The same call
    resumes after a kill, and one with a higher `max_runs` goes on.

    With a Dask ``Client`` or a `timeout`, runs go on in parallel, in processes of their own. With
    neither, the simulator is called in this process, one call at a time.

    Parameters
    ----------
    simulator : callable
        It takes inputs of shape (n, p), and returns (n,) or (n, k). A run has failed if it gives
        NaN, raises, crashes or times out. A slow simulator gets one row at a time.
    bounds : dict or array of shape (p, 2)
        ``{name: (low, high)}``, or ``{name: value}`` to fix an input, in the simulator's order.
    path : path or URL
        The Zarr store of the runs. It holds ``X``, ``y``, and in ``failure`` why a run failed.
    max_runs : int
        The most runs that the store may hold, failed ones included.
    target_error : float, optional
        Stop once fresh, evenly drawn runs show that no output's normalised error is above this.
    emulator : Emulator, optional
        An unfitted one whose arguments to use. Inputs in its `log` are drawn log-uniformly.
    random_state : int, generator or None
        Seeds the designs.
    timeout : float, optional
        The seconds that one run may take.

    Returns
    -------
    Emulator
        Fitted to all the runs.

    Examples
    --------
    >>> import numpy as np
    >>> import bigemu
    >>> def simulator(X):
    ...     return np.where(X[:, 1] > 0.8, np.nan, np.sin(4 * X[:, 0]) + X[:, 1])
    >>> emu = bigemu.explore(simulator, {"a": (0, 1), "b": (0, 1)}, "runs.zarr", max_runs=40)
    >>> emu.n_rows_ + emu.n_dropped_, emu.predict([[0.5, 0.5]]).round(2)
    (40, array([1.41]))
    """
    if not callable(simulator):
        raise InputTypeError(
            f"simulator must be a function of an (n, p) array, not a {type(simulator).__name__}. "
            "For an executable, use the command `bigemu explore`."
        )
    goal = Goal.of(bounds, max_runs, target_error, emulator=emulator, random_state=random_state)
    timeout = positive_or_none("timeout", timeout, "600")
    job = uuid.uuid4().hex
    simulation: Simulation = FunctionHere(simulator, job)
    if timeout is not None or active_client() is not None:
        simulation = FunctionApart.of(simulator, job, timeout)
    return run_exploration(simulation, goal, Location.parse(path)).emulator


@dataclass(frozen=True)
class Explored:
    """How an exploration ended."""

    emulator: Emulator
    n_runs: int
    has_met_target: bool
    check: dict[str, Any]  # the latest measurement on fresh runs, if any: see `RunStore.check`
    reasons: list[tuple[str, int]]  # the commonest reasons for failures, with their counts


def run_exploration(simulation: Simulation, goal: Goal, location: Location) -> Explored:
    with RunStore.open(location, goal.schema) as store:
        try:
            return _Explorer(simulation, goal, store).run()
        finally:
            dispatch.close(simulation.job)


class _Explorer:
    """The state of one call. All that outlasts it is in the store."""

    def __init__(self, simulation: Simulation, goal: Goal, store: RunStore) -> None:
        self._simulation = simulation
        self._goal = goal
        self._store = store
        self._designer = Designer(goal.box, goal.seed, goal.max_runs)
        self._say = progress.status()

    def run(self) -> Explored:
        store = self._store
        goal = self._goal
        if (batch := store.interrupted()) is not None and self._left > 0:
            self._finish(batch.at_most(self._left))
        self._start()
        emulator = None
        has_just_checked = False
        while self._left > 0 and not self._has_met_target:
            emulator = self._fitted(emulator, is_last=False)
            members = emulator._members
            error = BoxError(members, goal.box)
            self._tell(emulator, f"the model expects an error of {figure(error.expected, 2)}")
            has_just_checked = self._should_check(error) and not has_just_checked
            if has_just_checked:
                self._check(emulator, error)
            else:
                size = self._designer.round_size(store.n_runs, self._threads)
                self._run(self._designer.chosen(members, store.n_runs, size), is_even=False)
        emulator = self._fitted(emulator, is_last=True)
        printed = emulator._members.summary()["normalised_error"]
        self._tell(emulator, f"the error on its own runs, when left out, is {figure(printed, 2)}")
        if goal.target_error is not None and not self._has_met_target:
            warn(
                f"All {store.n_runs:,} runs are spent, and no fresh ones have shown that the error "
                f"is within target_error={goal.target_error:g}. A higher max_runs goes on."
            )
        reasons = store.reasons.most_common()
        return Explored(emulator, store.n_runs, self._has_met_target, store.check, reasons)

    @property
    def _left(self) -> int:
        return self._goal.max_runs - self._store.n_runs

    @property
    def _threads(self) -> int:
        return dispatch.threads_for(self._simulation)

    @property
    def _has_met_target(self) -> bool:
        check = self._store.check
        target = self._goal.target_error
        is_current = check.get("n_runs") == self._store.n_runs and check["of"] == self._setting
        return is_current and target is not None and check["bound"] <= target

    @property
    def _setting(self) -> list[Any]:
        """What a check holds for: the box, and the emulator's arguments."""
        goal = self._goal
        return [goal.box.low.tolist(), goal.box.high.tolist(), repr(goal.template)]

    def _start(self) -> None:
        """Make space-filling runs, until there are enough to fit."""
        store = self._store
        first = self._designer.first_size(self._goal.target_error is not None)
        is_new = store.n_runs < first and not store.has_chosen_runs
        while self._left > 0 and (is_new or store.n_with_values < _FEWEST_TO_FIT):
            size = min(first - store.n_runs if is_new else max(first // 2, 1), self._left)
            is_new = False
            for X in self._designer.space_filling(store.n_runs, size):
                self._run([X], is_even=True)
                self._check_not_in_vain(_MOST_IN_VAIN, store.reasons, store.n_runs)
        self._check_not_in_vain(1, store.reasons, store.n_runs)

    def _check_not_in_vain(self, most: int, reasons: Counter[str], n_runs: int) -> None:
        store = self._store
        if not store.n_with_values and n_runs >= most:
            reason = printable(reasons.most_common(1)[0][0])
            store.discard()
            raise RunError(
                f"Every one of {count(n_runs, 'run')} failed, so none is kept. The commonest "
                f"reason is: {reason}. Mend the simulator, or narrow the bounds."
            )

    def _should_check(self, error: BoxError) -> bool:
        """Return whether to spend runs on a check. They train the model afterwards all the same."""
        if (target := self._goal.target_error) is None or self._left < FEWEST_CHECK_RUNS:
            return False
        return error.expected <= _WORTH_CHECKING * target

    def _check(self, emulator: Emulator, error: BoxError) -> None:
        store = self._store
        size = min(check_size(store.n_runs), self._left)
        for X in self._designer.at_random(emulator._members, store.n_runs, size):
            results = self._finish(store.begin(X, is_even=True))
            error.add(X, results.shaped((len(emulator._members.model.live),)))
        self._say(
            f"explore: on {count(error.n_runs, 'fresh run')} the error is "
            f"{figure(error.measured, 2)}, or allowing for chance {figure(error.bound, 2)}"
        )
        if np.isfinite(error.bound):
            facts = {"n_fresh_runs": error.n_runs, "error": error.measured, "bound": error.bound}
            store.record_check({"n_runs": store.n_runs, **facts, "of": self._setting})

    def _run(self, designs: Iterable[np.ndarray], is_even: bool) -> None:
        for X in designs:
            self._finish(self._store.begin(X, is_even))

    def _finish(self, batch: RunBatch) -> Results:
        """Make the runs of a batch that have no result yet, and append it to the store."""
        store = self._store
        name = f"runs {batch.first + 1:,} to {batch.first + len(batch.X):,}"
        with (
            store.running() as was_killed,
            progress.counting(name, len(batch.X), "runs", batch.n_finished) as report,
        ):

            def keep(first: int, results: Results) -> None:
                store.keep(batch, first, results)
                report(batch.n_finished)

            if was_killed:  # perhaps by one of these very runs
                self._simulation = self._simulation.isolated()
            if not store.n_with_values:  # a few go first, in case none can succeed
                pilot = batch.at_most(max(_MOST_IN_VAIN, self._threads))
                self._dispatch(pilot, keep)
                if (results := pilot.results(0)).values is None:
                    self._check_not_in_vain(_MOST_IN_VAIN, Counter(results.reasons), len(results))
            self._dispatch(batch, keep)
        return store.commit(batch)

    def _dispatch(self, batch: RunBatch, keep: dispatch.Keep) -> None:
        dispatch.run_all(self._simulation, batch.X, batch.first, list(batch.unfinished()), keep)

    def _fitted(self, present: Emulator | None, is_last: bool) -> Emulator:
        """Fit to all the runs. Only the last fit gives its warnings.

        A streamed model that has met the target is not fitted afresh, which might be worse by
        chance. Its sums take in the fresh runs.
        """
        location = self._store.location
        is_brief = self._store.n_runs <= AUTO_EXACT_ROWS
        with warnings.catch_warnings(), progress.hidden() if is_brief else nullcontext():
            if not is_last:
                warnings.simplefilter("ignore", BigemuWarning)
            if present is None or present._fit.exact or not self._has_met_target:
                data = open_data(location.url, storage_options=location.storage_options)
                return clone(self._goal.template).fit(data)
            warnings.filterwarnings("ignore", ".*as it was forced", BigemuWarning)
            return present.update(refit="never", force=True)

    def _tell(self, emulator: Emulator, error: str) -> None:
        runs = count(self._store.n_runs, "run")
        self._say(f"explore: {runs}, of which {emulator.n_dropped_:,} failed; {error}")
