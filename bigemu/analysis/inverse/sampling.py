"""Sample a posterior with emcee, starting its walkers from a tempered particle population.

Particles are drawn from the prior, then resampled and moved while the likelihood's power rises from
0 to 1 (sequential Monte Carlo). That keeps every mode of the posterior, in about its true
proportion. Walkers that all started at the best point would find only one.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import emcee
import numpy as np
from scipy.optimize import brentq
from scipy.special import softmax
from scipy.stats import qmc

from bigemu.analysis.priors import InputPrior
from bigemu.errors import InputError

LogDensity = Callable[[np.ndarray], np.ndarray]  # evaluates many points at once

# The sizes of the tempering: the points drawn from the prior, the particles kept, the MCMC moves in
# a stage (plus one for each parameter), and the most stages. More find narrower modes and weigh
# them better, but every particle costs a prediction in every move.
_FIRST_POINTS, _PARTICLES, _MOVES_A_STAGE, _MOST_STAGES = 2**13, 512, 6, 80
# The fewest walkers. More make larger batches of predictions, but each still needs a long chain.
_WALKERS = 64
# The steps before convergence is first checked, and the most steps. More let harder posteriors
# converge, but keep the user waiting longer for one that never will.
_FIRST_STEPS, _MOST_STEPS = 400, 12_800
_SETTLED, _ENOUGH = 1.05, 1000  # the R̂ and the effective size at which sampling stops
# The R̂ and the effective size that count as converged. Stricter limits would warn of more
# posteriors that are in fact sound.
MOST_R_HAT, LEAST_SIZE = 1.1, 200


@dataclass(frozen=True)
class Chains:
    """The walkers' draws after the warm-up, with each parameter's split R̂ and effective size."""

    draws: np.ndarray  # (steps, walkers, parameters), after the warm-up
    r_hat: np.ndarray
    effective_size: np.ndarray

    @staticmethod
    def of(steps: np.ndarray) -> "Chains":
        draws = steps[len(steps) // 5 :]
        halves = np.hstack(np.split(draws[len(draws) % 2 :], 2))
        within = halves.var(axis=0).mean(axis=0)
        between = halves.mean(axis=0).var(axis=0)
        # Leave out any walker that is stuck, since it has no autocorrelation time.
        moved = draws[:, (np.ptp(draws, axis=0) > 0).all(axis=1)]
        times = emcee.autocorr.integrated_time(moved, tol=0) if moved.size else np.inf + within
        size = moved.shape[0] * moved.shape[1] / np.maximum(times, 1)
        return Chains(draws, np.sqrt(1 + between / (within + 1e-300)), size)


def sample(prior: InputPrior, log_likelihood: LogDensity, n_samples: int, seed: int) -> Chains:
    rng = np.random.default_rng(seed)
    dimensions = len(prior.free)
    walkers = max(_WALKERS, 4 * dimensions)

    def sampler_at(power: float, count: int) -> Any:
        def log_density(parameters: np.ndarray) -> np.ndarray:
            total = prior.log_density(parameters)
            if (allowed := np.isfinite(total)).any():
                total[allowed] += power * log_likelihood(parameters[allowed])
            return total

        # Differential evolution moves, as {step size: share of the moves}. A step of the whole
        # difference between two walkers (size 1) can jump from one mode to another.
        sizes = {None: 0.7, 1.0: 0.1, 0.3 / np.sqrt(dimensions): 0.2}
        moves = [(emcee.moves.DEMove(gamma0=size), share) for size, share in sizes.items()]
        found = emcee.EnsembleSampler(count, dimensions, log_density, moves=moves, vectorize=True)
        found.random_state = np.random.RandomState(rng.integers(2**32)).get_state()
        return found

    cloud = prior.at(qmc.Sobol(dimensions, rng=rng).random(_FIRST_POINTS))
    power = 0.0
    particles = max(_PARTICLES, walkers)
    for stage in range(1, _MOST_STAGES + 1):
        values = log_likelihood(cloud)
        rise = 1 - power if stage == _MOST_STAGES else _next_rise(values, 1 - power, particles)
        cloud = cloud[_resampled(softmax(rise * values), particles, rng)]
        power = power + rise
        moves = _MOVES_A_STAGE + dimensions
        state = sampler_at(power, particles).run_mcmc(
            cloud, moves, skip_initial_state_check=True, store=False
        )
        cloud = state.coords
        if power >= 1 - 1e-12:
            break

    sampler = sampler_at(1.0, walkers)
    state = rng.permutation(cloud)[:walkers]
    steps = max(_FIRST_STEPS, 2 * n_samples // walkers)
    while True:
        state = sampler.run_mcmc(state, steps - sampler.iteration, skip_initial_state_check=True)
        chains = Chains.of(sampler.get_chain())
        is_enough = chains.effective_size.min() >= np.clip(n_samples, LEAST_SIZE, _ENOUGH)
        if (chains.r_hat.max() < _SETTLED and is_enough) or steps >= _MOST_STEPS:
            return chains
        steps = min(int(1.6 * steps), _MOST_STEPS)


def _next_rise(values: np.ndarray, most: float, particles: int) -> float:
    """Return the next rise in the likelihood's power, which is at most `most`.

    It is the largest that leaves an effective sample size of half the particles.
    """
    if not np.isfinite(values).any():
        raise InputError(
            "The emulator gives no value anywhere in the prior. An input on a log scale needs a "
            "prior above zero."
        )
    wanted = min(particles, np.isfinite(values).sum()) / 2

    def surplus(log_rise: float) -> float:
        return float(1 / np.square(softmax(np.exp(log_rise) * values)).sum() - wanted)

    least = -600.0
    return (
        most if surplus(np.log(most)) >= 0 else float(np.exp(brentq(surplus, least, np.log(most))))
    )


def _resampled(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return `count` indices, drawn in proportion to the weights by systematic resampling."""
    places = (np.arange(count) + rng.random()) / count
    return np.searchsorted(np.cumsum(weights) / weights.sum(), places * (1 - 1e-12), "right")
