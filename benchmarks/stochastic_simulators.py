"""Simulators whose runs differ at the same inputs. Each takes a design and a generator."""

import numpy as np

POPULATION = 1000


def epidemic_design(n, rng):
    """R₀, and the number of people who are infected at first."""
    return np.column_stack([rng.uniform(0.5, 4, n), rng.integers(1, 6, n)])


def epidemic(X, rng):
    """The number of people who are ever infected, in a stochastic SIR model."""
    infected = X[:, 1].astype(int)
    susceptible = POPULATION - infected
    while len(going := np.flatnonzero(infected)):
        pressure = X[going, 0] * susceptible[going] / POPULATION
        spreads = rng.random(len(going)) < pressure / (pressure + 1)
        susceptible[going] -= spreads
        infected[going] += 2 * spreads - 1
    return (POPULATION - susceptible).astype(float)


def coalescent_design(n, rng):
    """A bottleneck's age and strength, the mutation rate, and the number of sampled genomes."""
    X = rng.uniform([0.05, 0, 0.2, 4], [2, 3, 10, 41], (n, 4))
    X[:, 3] = np.floor(X[:, 3])
    return X


def coalescent(X, rng):
    """msprime (Baumdicker et al. 2022): the sites that vary in a sample, after a bottleneck."""
    import msprime

    def sites(age, strength, rate, genomes):
        first, second = rng.integers(1, 2**31, 2)
        history = msprime.Demography.isolated_model([1])
        history.add_instantaneous_bottleneck(age, strength=strength, population=0)
        tree = msprime.sim_ancestry(int(genomes), demography=history, ploidy=1, random_seed=first)
        return msprime.sim_mutations(
            tree, rate, discrete_genome=False, random_seed=second
        ).num_sites

    return np.array([sites(*x) for x in X.tolist()], float)
