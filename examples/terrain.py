"""Draw random terrain through given heights, a strip at a time."""

import numpy as np
from matplotlib.figure import Figure

import bigemu

places = np.array([[2, 2], [8, 3], [5, 5], [2, 8], [7, 8], [9.5, 9.5]])  # km
heights = np.array([200, 900, 350, 1400, 600, 0])  # m
emu = bigemu.Emulator(
    kernel="matern32", length_scale=2, signal_variance=400**2, nugget=0, variance="posterior"
).fit(places, heights)

axis = np.linspace(0, 10, 160)
grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
# One seed is one function, so the strips join without a seam.
strips = [emu.sample_y(strip, 3, random_state=1) for strip in np.split(grid, 8)]
terrains = np.concatenate(strips).T.reshape(3, len(axis), len(axis))
miss = np.abs(emu.sample_y(places, 3, random_state=1) - heights[:, None]).max()
print(f"Every draw passes within {miss:.0e} m of the given heights")

figure = Figure(figsize=(11, 3.6), layout="constrained")
axes = figure.subplots(1, 3, sharey=True)
for ax, terrain in zip(axes, terrains, strict=True):
    image = ax.contourf(axis, axis, terrain, np.arange(-600, 1901, 100), cmap="terrain")
    ax.plot(*places.T, "k^")
    ax.set(aspect="equal", xlabel="km")
figure.colorbar(image, ax=axes, label="height, m")
figure.savefig("terrain.png", dpi=130)
