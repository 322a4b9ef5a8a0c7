"""Write emulators as a release pickles and saves them. Every later release must open both."""

import pickle
import shutil
import tempfile
from pathlib import Path

import fsspec
import joblib
import numpy as np
import pandas as pd
import xarray as xr

import bigemu
from bigemu.maths.neural import sizes
from tests.released.make import KINDS, POINTS, SOURCE, answers, write_source

STORE = "memory://released/loaded.zarr"
FIRST_ROWS = 150


class RationalQuadratic(bigemu.Kernel):
    def profile(self, d):
        return 1 / (1 + d**2 / 2)


def product(X):
    return X[:, :1] * X[:, 1:]


CODE = {"kernel": RationalQuadratic(), "trend": product}
ARGUMENTS = {
    "patches": {"n_centers": 6, "refine": True, "kernel": "matern12", "max_model_size": "1MB"},
    "logged": {"n_centers": 12, "refine": False, "kernel": "matern32", "log": ["b", "w"]},
    "own code": {"n_centers": 8, "refine": False, "length_scale": {"b": 0.2, "a": 0.1}, **CODE},
    "given centres": {"centers": POINTS[:4], "refine": False, "kernel": "matern12"},
    "exact": {"kernel": "matern32", "nugget": 0.01},
}
# Kinds of model that 0.2.0 could not fit. Their arguments are in `make.KINDS`.
LATER_KINDS = ("learned", "zoned", "swept", "constrained", "labelled", "masked")


def make_runs():
    rng = np.random.default_rng(0)
    a, b = rng.uniform(1, 2, (2, 210))
    outputs = {"u": np.sin(9 * a) * b, "w": a + b}
    return (pd.DataFrame({"a": a, "b": b, **outputs}) + rng.normal(0, 0.01, (210, 4))).round(4)


def fit(kind):
    data = bigemu.open_data(SOURCE, ["a", "b"], ["u", "w"])
    return bigemu.Emulator(**ARGUMENTS[kind]).fit(data)


def fit_later_kind(kind, runs):
    write_source(runs.assign(v=runs.u * runs.w)[:FIRST_ROWS], kind)
    return bigemu.Emulator(**KINDS[kind]).fit(bigemu.open_data(SOURCE, ["a", "b"], ["u", "v"]))


def fit_field(runs):
    """Over 1,000 cells, whose names are then made on demand."""
    depth = np.arange(1024) // 256
    cells = np.sin(runs.a.values[:20, None] + depth * runs.b.values[:20, None])
    variables = {"a": ("run", runs.a[:20]), "b": ("run", runs.b[:20])}
    variables["T"] = (("run", "z"), cells, {"units": "K"})
    data = bigemu.open_data(xr.Dataset(variables, {"z": np.arange(1024.0)}), ["a", "b"], "T")
    return bigemu.Emulator(kernel="matern12", n_components=2).fit(data)


def main():
    target = Path(__file__).with_name(f"release-{bigemu.__version__}.tar.xz")
    if target.exists():
        raise SystemExit(f"{target.name} has been released, and must never change.")
    runs = make_runs()
    write_source(runs[:FIRST_ROWS])
    emulators = {kind: fit(kind) for kind in ARGUMENTS if kind != "exact"}
    emulators["field"] = fit_field(runs)
    emulators["logged"].save(STORE)
    emulators["loaded"] = bigemu.load(STORE)
    write_source(runs[:40])
    emulators["exact"] = fit("exact")
    write_source(runs[: FIRST_ROWS - 30])
    emulators["updated"] = fit("logged")
    write_source(runs[:FIRST_ROWS])
    emulators["updated"].update(force=True)
    sizes._ROWS_PER_ZONE = 50
    emulators |= {kind: fit_later_kind(kind, runs) for kind in LATER_KINDS}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        runs.to_csv(folder / "runs.csv", index=False)
        fsspec.filesystem("memory").get(STORE, str(folder / "loaded.zarr"), recursive=True)
        for kind, emu in emulators.items():
            # Answers come first, so that the pickle holds whatever predicting has cached.
            np.save(folder / f"{kind}.npy", answers(emu))
            joblib.dump(emu, folder / f"{kind}.joblib")
            if kind not in ("loaded", *LATER_KINDS):
                emu.save(folder / f"{kind}.zarr")
        (folder / "logged.pickle").write_bytes(pickle.dumps(emulators["logged"]))
        unfitted = bigemu.Emulator(**ARGUMENTS["own code"])
        (folder / "unfitted.pickle").write_bytes(pickle.dumps(unfitted))
        shutil.make_archive(str(target).removesuffix(".tar.xz"), "xztar", folder)


if __name__ == "__main__":
    from tests.released import make_pickles  # pickles must name this module, and not __main__

    make_pickles.main()
