"""Sequential design: choose the next runs where the emulator is least certain, and far apart."""

from typing import Any

import numpy as np

from bigemu import checks
from bigemu.analysis.box import PROBES, InputBox, spread_sample, warn_if_empty
from bigemu.analysis.columns import fit_of
from bigemu.analysis.failing import count_likely_failures
from bigemu.analysis.inverse.matching import HistoryMatch
from bigemu.data import storage
from bigemu.data.arguments import open_inputs
from bigemu.data.locations import Location
from bigemu.data.schema import Schema
from bigemu.data.writers.target import check_outside_models, format_of
from bigemu.emulator import Emulator
from bigemu.errors import InputError, OverwriteError, warn
from bigemu.maths.basis import tiles
from bigemu.maths.clusters import nearest
from bigemu.maths.model import Model
from bigemu.maths.rows.reservoir import hash_rows
from bigemu.maths.uncertainty.failures import LIKELY, coordinates_of
from bigemu.runtime.outputs import convert
from bigemu.runtime.passes import Runner
from bigemu.runtime.threads import numerical_work
from bigemu.store.members import Members

# The largest batch that may be asked for. The time to choose one grows as the square of its size.
MOST_RUNS = 20_000
# The number of candidate points: the minimum, and the number for each run that is asked for. More
# place the runs more finely, but each costs a variance, and a distance to every run chosen.
_FEWEST_CANDIDATES, _CANDIDATES_PER_RUN = 8192, 8
# The least weight of an input in the distance between points, relative to the most influential
# input. A higher one explores an input that seems to have no effect and may yet hide a feature, but
# costs resolution along the inputs that matter.
_LEAST_WEIGHT = 0.25


def suggest(emu: Emulator, n: int, bounds: Any = None, *, candidates: Any = None) -> np.ndarray:
    """Suggest a batch of inputs to simulate next, shape (n, p), the most useful first.

    They keep away from where runs have failed, and none is a point that has been run.

    Parameters
    ----------
    emu : Emulator
        A fitted model. Its noise is left out, since more runs would not lessen it.
    n : int
        The number of runs, at most 20,000.
    bounds : dict or array of shape (p, 2), optional
        ``{name: (low, high)}``, or ``{name: value}`` to fix an input. Inputs that are left out keep
        their training range.
    candidates : HistoryMatch or data, optional
        The points to choose among, in the place of `bounds`: what `history_match` has left, or
        any that `Emulator.predict` takes.

    Returns
    -------
    ndarray of shape (n, p)
        In the inputs' units, and in the order of the model's inputs. If one of those holds text,
        it is an array of objects.

    Examples
    --------
    >>> import numpy as np
    >>> import bigemu
    >>> X = np.random.default_rng(0).uniform(size=(60, 2))
    >>> y = np.sin(4 * X[:, 0]) + X[:, 1]
    >>> emu = bigemu.Emulator(kernel="gaussian").fit(X, y)
    >>> bigemu.suggest(emu, 5, bounds=[(0, 1), (0, 0.5)]).shape
    (5, 2)
    """
    members = fit_of(emu)
    n = checks.whole_number("n", n)
    if n > MOST_RUNS:
        raise InputError(f"n is at most {MOST_RUNS:,}, not {n:,}. Ask again after those runs.")
    box = InputBox.of(members, bounds)
    count = candidates_for(n)
    if candidates is None:
        if bounds is None and not any(fitted.failures.has_region for fitted in members):
            warn_if_empty(members, box.sample(PROBES), "suggestions will gather there")
        # Each round of runs changes the row count, so this seed gives it fresh candidates.
        X = box.sample(count, seed=members.n_rows + members.n_dropped)
    elif bounds is None:
        X = _given(candidates, members, 2 * count)
    else:
        raise InputError("bounds say where candidates are made, and these are given. Drop one.")
    X = X[~_have_been_run(members, X)]
    if len(X) < n:
        raise InputError(
            f"There are {len(X):,} usable candidates that have not been run, and n is {n:,}. Ask "
            "for fewer runs, or give more candidates."
        )
    with numerical_work():
        runs = most_useful(members, box, X, n)
        if failing := count_likely_failures(members, runs):
            warn(
                f"{failing:,} of these {n:,} runs are likely to fail, since too few candidates lie "
                "where runs succeed. Ask for fewer, or give other bounds or candidates."
            )
    return members.schema.spelt(runs)


def candidates_for(n: int) -> int:
    """Return the number of candidate points among which n runs are chosen."""
    return max(_FEWEST_CANDIDATES, _CANDIDATES_PER_RUN * n)


def most_useful(members: Members, box: InputBox, X: np.ndarray, n: int) -> np.ndarray:
    """Return the n candidates in X to simulate, the most useful first."""
    Z = members.model.transform(X)
    scale = np.max([_scale(f.model, box) for f in members], axis=0)
    origin = Z.mean(axis=0)
    points = (Z - origin) * scale
    stds = []
    for fitted in members:
        stds.append(pooled_std(fitted.model, Z) * worth_of_trying(fitted.failures.risk(X)))
        if fitted.exact:
            runs = [fitted.model.mixture.global_network.basis.centers]
            if fitted.outcomes is not None:
                runs.append(coordinates_of(fitted.outcomes.failed, fitted.model.transform))
            squared = nearest(points, (np.vstack(runs) - origin) * scale)[1]
            stds[-1] *= _apart(squared, squared.max() + 1e-300)
    return X[_choose(points, np.linalg.norm(stds, axis=0), n)]


def worth_of_trying(risk: np.ndarray) -> np.ndarray:
    """Return the factor on a run's worth for its risk of failure. A likely failure comes last."""
    return (1 - risk) * np.where(risk > LIKELY, 1e-12, 1) + 1e-30


def _have_been_run(members: Members, X: np.ndarray) -> np.ndarray:
    found = np.zeros(len(X), bool)
    for fitted in members:
        if fitted.outcomes is not None:
            found |= fitted.outcomes.includes(X)
        if fitted.exact:
            centers = fitted.model.mixture.global_network.basis.centers
            found |= np.isin(hash_rows(fitted.model.transform(X), 0), hash_rows(centers, 0))
    return found


def _given(candidates: Any, members: Members, most: int) -> np.ndarray:
    """Return a sample of the user's candidates: distinct, usable and in a random order."""
    if isinstance(candidates, HistoryMatch):
        candidates = candidates._survivors.data
        if candidates.schema.input_names != members.schema.input_names:
            raise InputError("This match is of an emulator with other inputs. Match this one.")
    else:
        candidates = open_inputs(candidates, members.schema)
    X = spread_sample(candidates, most)
    X = np.unique(X[np.isfinite(members.model.transform(X)).all(axis=1)], axis=0)
    forgets = (not (f.exact or (f.outcomes and f.outcomes.is_complete)) for f in members)
    if any(forgets) and _have_been_run(members, X).any():
        warn(
            "Some of these candidates have been run, and this model keeps only a sample of its "
            "runs, so it cannot leave them all out. Remove them from the candidates."
        )
    return np.random.default_rng(0).permutation(X)


def write_runs(
    runs: np.ndarray, schema: Schema, path: Any, storage_options: dict[str, Any] | None
) -> None:
    check_new(path, storage_options)
    convert(open_inputs(runs, schema), path, runner=Runner(), storage_options=storage_options)


def check_new(path: Any, storage_options: dict[str, Any] | None) -> None:
    """Raise unless a table of points can be written at `path` without replacing anything.

    An earlier batch looks like any design of the user's, and its runs may still be in progress.
    """
    target = Location.parse(path, storage_options)
    format_of(target)
    check_outside_models(target)
    if storage.exists(target):
        raise OverwriteError(
            f"{target.display} exists, so it is left alone. "
            "Choose another path, or remove it yourself."
        )


def pooled_std(model: Model, Z: np.ndarray, noise: bool = False) -> np.ndarray:
    """Return the predictive std, pooled over the standardised outputs."""
    components = model.coding.components
    weights = np.ones(model.mixture.width) if components is None else np.square(components).sum(1)
    # Larger tiles would mean fewer calls, but more memory.
    parts = (Z[rows] for rows in tiles(len(Z), 2**18 // len(weights)))
    variance = [model.modelled_variance(z, model.surface.terms(z), noise) @ weights for z in parts]
    std = np.sqrt(np.maximum(np.concatenate(variance), 0))
    return std + 1e-9 * std.max() if std.any() else std + 1e-100


def _scale(model: Model, box: InputBox) -> np.ndarray:
    """Return each coordinate's factor in distances: larger where the outputs change faster."""
    low, high = model.transform.bounds(box.low, box.high)
    width = high - low
    spans = width * np.linalg.norm(model.region.metric.full, axis=1)
    weights = np.maximum(spans / spans.max(), _LEAST_WEIGHT)
    return weights / np.where(width > 0, width, np.inf)


def _apart(squared: np.ndarray, reach: float) -> np.ndarray:
    """Return the share of the std that is taken to remain at these squared distances from a run."""
    return np.sqrt(np.clip(squared / reach, 1e-12, 1))


def _choose(points: np.ndarray, worth: np.ndarray, n: int) -> list[int]:
    """Pick n points greedily by their `worth`, and return their indices.

    Each pick lowers the worth of the points near it. "Near" is the radius that each of n evenly
    spread points would have to cover.
    """
    # `reach` is that radius, squared. More than 1,024 probe points would steady it, but cost more
    # distances. A quantile above 0.9 would spread the runs wider, but follow the std less closely.
    reach = float(np.quantile(nearest(points[-1024:], points[:n])[1], 0.9)) + 1e-300
    norms = np.vecdot(points, points)
    left = worth.copy()
    chosen = []
    for _ in range(n):
        best = int(left.argmax())
        chosen.append(best)
        squared = norms - points @ (2 * points[best]) + norms[best]
        near = np.flatnonzero(squared < reach)
        left[near] = np.minimum(left[near], worth[near] * _apart(squared[near], reach) ** 2)
        left[best] = -1
    return chosen
