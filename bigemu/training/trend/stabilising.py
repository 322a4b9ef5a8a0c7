"""Train the trend of a model with a state, and choose the strength of its pushes on the way.

The second cycle is run once for each strength that is tried, and the best goes on. If the finished
network still diverges, it is trained a little further with stronger pushes.
"""

from functools import partial
from typing import NamedTuple

from bigemu.maths.neural.learned import ValidatedTrend
from bigemu.training.physics.stabiliser import STRENGTHS, Stabiliser, Trial, diverges, is_better
from bigemu.training.trend.cycles import Curve, CycleTrainer, TrainedNetwork

# The most further trainings of a network that diverges. Each takes a quarter of a fit's steps.
MOST_REPAIRS = 2


class Stabilised(NamedTuple):
    """What `CycleTrainer.cycles` would yield, and the strength of the last cycle's pushes."""

    cycles: list[tuple[ValidatedTrend, bool, Curve]]
    strength: float


def stabilised(
    trainer: CycleTrainer, first: TrainedNetwork, stabiliser: Stabiliser, strength: float | None
) -> Stabilised:
    """Train on from the first cycle. A refit gives the `strength` that its network already has."""

    def attempt(start: TrainedNetwork, number: int, own: float) -> Trial[TrainedNetwork]:
        trainer.scaling = trainer.scaling.with_pushes(stabiliser.pushes(own))
        network = trainer.cycle(start, number, start.found, f" with pushes of {own:g}")
        return stabiliser.trial(own, network, network.found.trend.mean)

    trainer.renew_pool(first.found, 1)
    second = partial(attempt, first, 1)
    trials = [stabiliser.best(second) if strength is None else second(strength)]
    for number in range(2, len(first.size.cycles)):
        trainer.renew_pool(trials[-1].model.found, number)
        trials.append(attempt(trials[-1].model, number, trials[-1].strength))
    best = trials[-1]
    for stronger in [own for own in STRENGTHS if own > 1.5 * best.strength][:MOST_REPAIRS]:
        if not diverges(best):
            break
        size = first.size.for_repair(best.model.curve[-1][0])
        found = attempt(best.model._replace(size=size), 1, stronger)
        best = found if is_better(found, best) else best
    networks = [first, *(trial.model for trial in trials[:-1]), best.model]
    return Stabilised([(own.found, True, own.curve) for own in networks], best.strength)
