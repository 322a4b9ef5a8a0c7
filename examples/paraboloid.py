"""Redraw Figure 1 of De Mulder, Molenberghs and Verbeke: a GP in cluster space, on x² + y²."""

import numpy as np
from matplotlib.figure import Figure

import bigemu

rng = np.random.default_rng(0)
X = np.concatenate([rng.normal(middle, 1, (300, 2)) for middle in [(0, 0), (6, 0), (0, 6)]])
emu = bigemu.Emulator.cluster_gp(n_centers=50, gamma=0.15).fit(X, np.square(X).sum(axis=1))

x = np.linspace(0, 3, 200)
line = np.column_stack([x, 3 - x])
truth = np.square(line).sum(axis=1)
mean, std = emu.predict(line, return_std=True)
errors = np.abs(mean - truth)
print(f"The mean is within {errors.max():.2f} of the function.")
print(f"±2 std holds it on {np.mean(errors <= 2 * std):.0%} of the line; eq 22 is uncalibrated.")

figure = Figure(figsize=(6, 4), layout="constrained")
ax = figure.subplots()
ax.fill_between(x, mean - 2 * std, mean + 2 * std, alpha=0.25, label="±2 std")
ax.plot(x, mean, label="emulator")
ax.plot(x, truth, "k--", label="x² + y²")
ax.set(xlabel="x, along y = 3 − x", title="900 runs, 50 centres, γ = 0.15")
ax.legend()
figure.savefig("paraboloid.png", dpi=130)
