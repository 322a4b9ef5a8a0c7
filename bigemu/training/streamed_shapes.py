"""Choose the outputs of a streamed model that need a shape, and learn the candidates for them."""

from dataclasses import replace

import numpy as np

from bigemu.maths.mixture import Mixture
from bigemu.maths.rows.moments import Moments
from bigemu.maths.rows.reservoir import HashedRows
from bigemu.maths.uncertainty import assessment, noise_split
from bigemu.maths.uncertainty.shapes import Shape
from bigemu.runtime.threads import map_on_threads
from bigemu.training import shaping
from bigemu.training.assembly import Assessor
from bigemu.training.final_solve import predict_held_out
from bigemu.training.plan import Plan
from bigemu.training.summed import SummedNetworks

# The held-out rows that say whether an output's error is noise. More see a finer misfit.
_PROBED_ROWS = 4096
_FAR_LESS = 4  # a factor on the squared error; a lower one takes more rare events for detail
# The most rows that shapes are learnt from, and the most output values in them. More steady the
# shapes, and each row costs a std.
_MOST_ROWS, _MOST_VALUES = 2**17, 2**21


def outputs_to_shape(
    mixture: Mixture, held: HashedRows, assess: Assessor, plan: Plan, is_falling: bool
) -> np.ndarray:
    """Return the outputs whose errors on the held-out rows look like noise."""
    if not plan.most_shapes or not len(held) or assess.coding.components is not None:
        return np.arange(0)
    held = held.runs(_PROBED_ROWS)
    errors = held.N - mixture.mean(held.X)
    shared = noise_split.shared_between_neighbours(assess.region.metric(held.X), errors)
    sizes = np.sqrt(np.square(errors).mean(axis=0))
    seen = assess.sample.runs(_PROBED_ROWS)
    noise = (1 - shared) * ~_is_detail(errors, seen.N - mixture.mean(seen.X))
    return shaping.worth_trying(
        plan, assess.coding, sizes, noise, held.split_keys, is_falling=is_falling
    )


def _is_detail(unseen: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Return which outputs' errors are those of sharp detail that too few rows show.

    A hundredth of the rows then have most of the squared error, and training rows have far less.
    """
    squares = np.sort(np.square(unseen), axis=0)
    is_concentrated = squares[-len(squares) // 100 :].sum(axis=0) > squares.sum(axis=0) / 2
    return is_concentrated & (_FAR_LESS * np.square(seen).mean(axis=0) < squares.mean(axis=0))


def shapes_for(
    summed: SummedNetworks,
    held: HashedRows,
    assess: Assessor,
    *,
    plan: Plan,
    outputs: Moments,
    columns: np.ndarray,
) -> tuple[Shape, ...]:
    """Learn shapes on a model of the sample alone, whose rounding the chunks do not affect."""
    mixture = summed.on_sample(assess.sample)
    unseen = predict_held_out(mixture, held)
    error_model, scores = assess(mixture, unseen)
    model = assess.model(mixture, error_model)
    rows = assess.sample[: min(_MOST_ROWS, _MOST_VALUES // mixture.width)]
    left_out = assessment.as_if_left_out(mixture, rows.distinct, map_on_threads)
    runs = shaping.predicted_runs(model, replace(left_out, rows=rows.weighted), outputs, False)
    candidates = shaping.learn_shapes(runs, columns, plan.settings.seed, in_folds=False)
    winners = shaping.ShapeJudge(candidates, outputs)(model, scores, unseen)[0].shapes
    return winners + shaping.enlarged(runs, winners, plan)
