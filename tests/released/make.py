"""Write the models that every later release must open. Run once for each new format version."""

import shutil
import tempfile
from pathlib import Path

import fsspec
import numpy as np
import pandas as pd
import xarray as xr

import bigemu
from bigemu.maths.neural import sizes
from bigemu.store.records import FORMAT_VERSION
from bigemu.training import shaping

SOURCE = "memory://released/runs.csv"
COLUMNS = "memory://released/columns.zarr"
POINTS = np.array([[1.1, 1.9], [1.5, 1.5], [1.9, 1.2], [1.3, 1.05], [4.0, 9.0]])
KINDS = {
    "patches": {"n_centers": 6, "refine": True, "kernel": "matern32", "log": ["b"]},
    "network": {"n_centers": 20, "refine": False, "trend": "linear", "variance": "posterior"},
    "exact": {"kernel": "matern52", "n_components": 2},
    "learned": {"trend": "learned", "refine": True, "log": ["b"]},
    "warped": {"n_components": 2},
    "zoned": {"trend": "learned", "refine": False, "effort": 2},
    "swept": {"kernel": "gaussian"},
    "constrained": {"kernel": "matern52"},
    "labelled": {"kernel": "matern52", "categorical": ["a"], "periodic": {"b": 3.0}},
    "masked": {"kernel": "matern12", "on_missing": "mask"},
    "runs": {"n_centers": 20, "refine": False, "kernel": "matern52"},
    "mapped": {},
    "column": {"trend": "learned", "refine": False, "effort": 0.02},
    "lawful": {"kernel": "matern52", "output_bounds": {"u": [-0.5, 1.0]}},
    "stepped": {"effort": 0.02, "refine": True, "state": {"a": "u", "b": "v"}, "dt": 0.5},
    "failing": {"kernel": "matern52"},
    "dear": {"kernel": "matern52"},
    "shaped": {},
}
# The first format of each later kind.
SINCE = {
    "learned": 2,
    "warped": 2,
    "zoned": 2,
    "swept": 3,
    "constrained": 3,
    "labelled": 3,
    "masked": 3,
    "runs": 4,
    "mapped": 5,
    "column": 5,
    "lawful": 6,
    "stepped": 6,
    "failing": 7,
    "dear": 7,
    "shaped": 7,
}


def write_source(runs, kind=None):
    if kind == "swept":
        a = np.resize([1, 1.03, 1.06, 1.1, 1.4, 1.7, 2], len(runs))
        u = (np.tanh(30 * (a - 1.05)) + np.cos(5 * runs.b)).round(6)
        runs = runs.assign(a=a, u=u, v=u, w=u)
    if kind == "constrained":
        runs = runs.assign(b=3 - runs.a)
    if kind == "labelled":  # enough are words for the column to be one of text
        runs = runs.assign(a=np.resize([*map(str, POINTS[:, 0]), *"pqrstu"], len(runs)))
    if kind == "masked":
        runs = runs.assign(u=runs.u.where(runs.index % 3 > 0), v=runs.v.where(runs.index % 4 > 0))
    if kind == "runs":
        runs = runs.assign(a=np.repeat(runs.a.to_numpy()[::5], 5)[: len(runs)])
    if kind == "mapped":
        runs = runs.assign(a=1e4 ** (runs.a - 1.8), u=1e3 ** (runs.a * runs.b), v=runs.v.clip(0))
        runs = runs.assign(w=runs.a.pipe(np.log) + runs.b)
    if kind == "lawful":
        runs = runs.assign(u=runs.u.clip(-0.5, 1), w=lambda own: own.a - own.u - own.v)
    if kind == "stepped":  # runs of six steps, in which a turns into b
        first = runs.iloc[runs.index // 6 * 6].reset_index(drop=True)
        a = first.a * 0.5 ** (runs.index % 6)
        runs = runs.assign(a=a, b=first.a + first.b - a, u=-a, v=a)
    if kind == "failing":
        failed = runs[:40].assign(a=runs.a + 1, u=np.nan)
        runs = pd.concat([failed, runs])
    if kind == "shaped":  # u has two peaks, and v a skew
        is_high = (1e4 * runs.w).round() % 2
        runs = runs.assign(
            u=(3 * runs.b).round() + 20 * is_high, v=9 * runs.a + (1e3 * runs.v % 1) ** 8
        )
    if kind == "column":
        a = runs.a.to_numpy()[:, None] ** np.arange(1, 5) % 1
        variables = {"a": (("row", "level"), a), "u": (("row", "level"), a.cumsum(axis=1) ** 2)}
        variables |= {name: ("row", runs[name].to_numpy()) for name in "bvw"}
        xr.Dataset(variables).to_zarr(COLUMNS, mode="w", consolidated=False)
    fsspec.filesystem("memory").pipe(SOURCE, runs.to_csv(index=False).encode())


def answers(emu, version=1):
    """Everything that a model of this format says at POINTS, as one vector."""
    X = POINTS if emu.n_features_in_ == 2 else np.resize(POINTS - 1, (5, emu.n_features_in_))
    parts = [*emu.predict(X, True), *emu.predict_interval(X, 0.9), emu.gradient(X)]
    parts += [emu.predict(X, True, include_noise=False)[1], emu.is_outside(X)]
    if version >= 7:
        parts += [emu.failure_probability(X), emu.predict_quantiles(X, [0.001, 0.3, 0.8])]
    return np.concatenate([np.ravel(part) for part in parts])


def main():
    sizes._ROWS_PER_ZONE = 50
    shaping._FEWEST_EXACT_ROWS = 100
    rng = np.random.default_rng(0)
    a, b = rng.uniform(1, 2, (2, 180))
    outputs = {"u": np.sin(9 * a) * b, "v": np.cos(7 * a * b), "w": a + b}
    runs = pd.DataFrame({"a": a, "b": b, **outputs}) + 0.01 * rng.standard_normal((180, 5))
    with tempfile.TemporaryDirectory() as folder:
        runs.round(4).to_csv(f"{folder}/runs.csv", index=False)
        runs = pd.read_csv(f"{folder}/runs.csv")
        for kind, arguments in KINDS.items():
            write_source(runs[: 40 if "n_components" in arguments else 150], kind)
            source, row_dims = (COLUMNS, "row") if kind == "column" else (SOURCE, None)
            data = bigemu.open_data(source, ["a", "b"], [*outputs], row_dims=row_dims)
            if kind == "dear":
                cheap = bigemu.Emulator().fit(runs[["a", "b"]], runs[[*outputs]] / 2)
                arguments = {**arguments, "trend": cheap}
            emu = bigemu.Emulator(**arguments).fit(data)
            model = emu._fit.model
            assert kind != "mapped" or (model.transform.maps and model.output_transform.chosen)
            functions = model.mixture.global_network.basis.trend.functions
            assert kind != "column" or functions.kind == "column"
            assert kind != "swept" or emu._fit.summary()["interpolated_inputs"]
            assert kind != "runs" or emu._fit.decisions.grouping.was_found
            assert kind not in ("lawful", "stepped") or model.coding.physics.laws
            assert kind != "stepped" or emu._fit.stability
            assert kind != "shaped" or {shape.is_relative for shape in model.shapes} == {
                True,
                False,
            }
            assert kind != "failing" or emu._fit.failures.has_region
            assert kind != "dear" or model.coding.baseline.factors.all()
            emu.save(f"{folder}/{kind}.zarr")
            np.save(f"{folder}/{kind}.npy", answers(emu, FORMAT_VERSION))
        target = Path(__file__).with_name(f"format-{FORMAT_VERSION}.tar.xz")
        if target.exists():
            raise SystemExit(f"{target.name} has been released, and must never change.")
        shutil.make_archive(str(target).removesuffix(".tar.xz"), "xztar", folder)


if __name__ == "__main__":
    main()
