"""Small systems that are stepped in time, with their runs stored in order."""

import numpy as np

DT = 0.1
# The arguments for `reactions`, whose last input is a parameter of each run.
STATE = {"state": {f"X[{j}]": f"y[{j}]" for j in range(4)}, "dt": DT}


def reaction_rates(state, speed):
    """Fuel turns into a radical, and that into a product and heat. Their sum is conserved."""
    heat, fuel, radical, _ = state.T
    first = speed * fuel * (0.01 + radical) * np.exp(1 - 1 / heat)
    second = radical * np.sqrt(heat) / 2
    return np.c_[second / np.sqrt(heat), -first, first - second, second]


def stepped(rates, state, dt, substeps=4):
    """The state after `dt`, by the classical Runge-Kutta method."""
    h = dt / substeps
    for _ in range(substeps):
        a = rates(state)
        b = rates(state + h / 2 * a)
        c = rates(state + h / 2 * b)
        state = state + h / 6 * (a + 2 * b + 2 * c + rates(state + h * c))
    return state


def reactions(n_runs, n_steps=50, seed=0):
    """Return the rows of some ignitions: the state and a speed, and the mean rates of a step."""
    heat, fuel, speed = np.random.default_rng(seed).uniform([1, 0.6, 5], [1.3, 1, 8], (n_runs, 3)).T
    states = [np.c_[heat, fuel, 0 * fuel, 0 * fuel]]
    for _ in range(n_steps):
        states.append(stepped(lambda state: reaction_rates(state, speed), states[-1], DT))
    paths = np.stack(states, axis=1)
    X = np.c_[paths[:, :-1].reshape(-1, 4), np.repeat(speed, n_steps)]
    return X, np.diff(paths, axis=1).reshape(-1, 4) / DT


def driven(n_runs, n_steps=30, seed=0):
    """Return the rows of a damped pendulum: its state and a random torque, and the next state."""
    rng = np.random.default_rng(seed)
    torque = rng.uniform(-0.5, 0.5, (n_steps, n_runs))
    states = [rng.uniform(-1, 1, (n_runs, 2))]
    for own in torque:

        def rates(state, own=own):
            return np.c_[state[:, 1], own - np.sin(state[:, 0]) - 0.3 * state[:, 1]]

        states.append(stepped(rates, states[-1], 0.3))
    paths = np.stack(states, axis=1)
    return np.c_[paths[:, :-1].reshape(-1, 2), torque.T.ravel()], paths[:, 1:].reshape(-1, 2)
