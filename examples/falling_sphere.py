"""Emulate the drag on a sphere, and export it for falling_sphere.f90.

python falling_sphere.py && cd drag
gfortran -O3 -march=native -fno-math-errno bigemu.c bigemu.f90 ../falling_sphere.f90 && ./a.out
"""

import numpy as np
import pandas as pd

import bigemu


def drag_coefficient(reynolds, mach):
    """Stands for a flow solver: Schiller and Naumann's law, raised by compressibility."""
    return (24 / reynolds * (1 + 0.15 * reynolds**0.687) + 0.3) * (1 + mach**2)


rng = np.random.default_rng(0)
runs = pd.DataFrame({"reynolds": 10 ** rng.uniform(0, 5, 300), "mach": rng.uniform(0, 0.3, 300)})
runs["drag"] = drag_coefficient(runs.reynolds, runs.mach)

emu = bigemu.Emulator(n_centers=40, kernel="gaussian", refine=False, log=["reynolds", "drag"])
emu.fit(bigemu.open_data(runs, ["reynolds", "mach"], "drag"))
bigemu.export(emu, "drag")
