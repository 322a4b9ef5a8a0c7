"""Set up a fit whose `trend` is the emulator of a cheaper simulator."""

from dataclasses import replace
from functools import partial

import numpy as np

from bigemu.data.dataset import Dataset
from bigemu.data.schema import Schema
from bigemu.data.selection.alignment import conform
from bigemu.data.spelling import listing
from bigemu.errors import InputError, warn
from bigemu.maths.columns.baseline import Baseline
from bigemu.maths.columns.output_maps import OutputTransform
from bigemu.maths.rows.reservoir import HashedRows
from bigemu.maths.settings import Settings
from bigemu.maths.tuning.fidelities import cheap_factors
from bigemu.runtime.passes import Runner
from bigemu.runtime.threads import map_on_threads
from bigemu.training.survey import Survey

_MOST_VALUES = 2**24  # of the outputs, from which the factors are estimated
# Warn if a line through the cheap outputs misses the dear ones this many times as far under the
# cheap model's maps as without them. A lower factor warns of slighter losses.
_MUCH_WORSE = 3.0


def like_cheap(data: Dataset, cheap: Schema) -> Dataset:
    """Return the dear runs with their columns in the cheap model's order, units and labels.

    Columns are matched by name, or by position where the two have no names in common.
    """
    own = data.schema
    pairs = {"inputs": (own.input_names, cheap.input_names)}
    pairs["outputs"] = (own.output_names, cheap.output_names)  # type: ignore[assignment]
    for role, (dear_names, cheap_names) in pairs.items():
        shared = set(dear_names) & set(cheap_names)
        is_partly_named = 0 < len(shared) < len(dear_names) and any(
            a != b for a, b in zip(dear_names, cheap_names, strict=False) if a in shared
        )
        if len(dear_names) != len(cheap_names) or is_partly_named:
            raise InputError(
                f"The emulator in `trend` must have the same {role} as these runs. It has "
                f"{listing(cheap_names, 8)}, and they have {listing(dear_names, 8)}. Fit it on "
                f"those {role}."
            )
    like = cheap if cheap.named else replace(own, labels=cheap.labels)
    outputs = cheap if set(own.output_names) == set(cheap.output_names) else own
    like = like.with_outputs(outputs.outputs, own.flat)
    return conform(data, replace(like, field=own.field), other="the emulator in `trend`")


def with_baseline(
    runner: Runner, schema: Schema, survey: Survey, settings: Settings
) -> tuple[Baseline, OutputTransform, Survey] | None:
    """Return the baseline, the outputs' maps, and the survey less that baseline.

    The survey must hold the live outputs, unscaled and under their declared maps alone. An output
    that the cheap model helps takes over its map. Returns None if it helps none.
    """
    cheap = settings.trend.cheap
    assert cheap is not None
    live = np.flatnonzero(survey.live)
    sample = survey.sample.kept.distinct[: max(16, _MOST_VALUES // len(survey.live))][:2048]
    mapped = replace(sample, N=cheap.output_transform.take(live).from_declared(sample.N))
    predicted = np.nan_to_num(cheap.location(sample.X)[:, live])
    job = partial(cheap_factors, mapped, predicted, settings, map_on_threads)
    factors = np.zeros(len(survey.live))
    factors[live] = runner.stage("weigh the cheap model", job)
    if len(unhelped := live[factors[live] == 0]) > (len(live) / 2 if schema.field else 0):
        names = listing((schema.output_names[j] for j in unhelped), 6)
        warn(
            f"As far as these runs show, the emulator in `trend` does not help to predict {names}, "
            "so it is not used there."
        )
    if not factors.any():
        return None
    maps = cheap.output_transform.take(live).undeclared
    if len(spoilt := live[_are_spoilt_by(maps, sample.N, predicted)]):
        warn(
            f"The emulator in `trend` has chosen a map for "
            f"{listing((schema.output_names[j] for j in spoilt), 6)}, and these runs follow it far "
            "better without one, as when they differ by an offset. Fit it with transform=None."
        )
    powers = {j: own for j, own in cheap.output_transform.chosen.items() if factors[j]}
    transform = settings.transforms.outputs.with_powers(powers)
    if (floors := cheap.coding.transform.floors) is not None:
        is_kept = survey.live & (survey.tally.outputs.low >= floors)
        transform = transform.with_floors(np.where(is_kept, floors, -np.inf))
    baseline = Baseline(cheap, factors)

    def differences(rows: HashedRows) -> HashedRows:
        own = transform.take(live).from_declared(rows.N)
        return replace(rows, N=own - baseline.location(rows.X)[:, live])

    sampled, held = (replace(r, rows=differences(r.kept)) for r in (survey.sample, survey.held))
    return baseline, transform, replace(survey, sample=sampled, held=held)


def _are_spoilt_by(maps: OutputTransform, dear: np.ndarray, cheap: np.ndarray) -> np.ndarray:
    """Return which dear outputs the maps bend away from the cheap ones, which are given mapped."""

    def on_line(y: np.ndarray, x: np.ndarray) -> np.ndarray:
        x = x - x.mean(axis=0)
        return y.mean(axis=0) + x * ((x * y).sum(axis=0) / ((x * x).sum(axis=0) + 1e-300))

    lines = on_line(dear, maps.inverse(cheap)), maps.inverse(on_line(maps.forward(dear), cheap))
    plain, mapped = (np.linalg.norm(line - dear, axis=0) for line in lines)
    return mapped > _MUCH_WORSE * plain
