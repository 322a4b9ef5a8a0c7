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


def clinic_design(n, rng):
    """The load on each server, the servers, the log std of a service, and the hours open."""
    ranges = np.array([(0.3, 1.2), (1, 5), (0.1, 1.2), (10, 40)])
    X = rng.uniform(*ranges.T, (n, 4))
    X[:, 1] = np.floor(X[:, 1])
    return X


def clinic(X, rng):
    """Ciw (Palmer et al. 2019): the longest wait in a day of a queue, which is often zero."""
    import ciw

    def day(load, servers, spread, hours):
        ciw.seed(int(rng.integers(2**31)))
        network = ciw.create_network(
            arrival_distributions=[ciw.dists.Exponential(load * servers)],
            service_distributions=[ciw.dists.Lognormal(-(spread**2) / 2, spread)],
            number_of_servers=[int(servers)],
        )
        simulation = ciw.Simulation(network)
        simulation.simulate_until_max_time(hours)
        return max((record.waiting_time for record in simulation.get_all_records()), default=0.0)

    return np.array([day(*x) for x in X.tolist()])
