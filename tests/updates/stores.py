"""A small simulator, stores of its runs, and emulators that need no tuning."""

import json
from pathlib import Path

import numpy as np
import zarr

import bigemu
from bigemu.cli import main

CHUNK = 200
GRID = np.stack(np.meshgrid(*[np.linspace(0, 1, 6)] * 2), axis=-1).reshape(-1, 2)
POINTS = np.random.default_rng(99).uniform(0.02, 0.98, (200, 2))
FIXED = {"kernel": "gaussian", "length_scale": 0.35, "refine": False, "precision": "exact"}


def truth(X):
    return 3 + np.sin(4 * X[:, 0]) + X[:, 0] * np.cos(3 * X[:, 1])


def runs(n, seed, low=0.0, high=1.0, noise=0.01):
    rng = np.random.default_rng(seed)
    X = rng.uniform([low, 0], [high, 1], (n, 2))
    return X, truth(X) + noise * rng.standard_normal(n)


def joined(*batches):
    return tuple(map(np.concatenate, zip(*batches, strict=True)))


def write(path, X, y, chunk=CHUNK, length=None, fill=0.0, **options):
    group = zarr.open_group(str(path), mode="w", **options)
    for name, values in {"X": X, "y": y}.items():
        rest = values.shape[1:]
        shape, chunks = (length or len(values), *rest), (chunk, *rest)
        array = group.create_array(name, shape=shape, chunks=chunks, dtype="f8", fill_value=fill)
        array[: len(values)] = values
    return path


def append(path, X, y, **options):
    group = zarr.open_group(str(path), mode="r+", **options)
    group["X"].append(X)
    group["y"].append(y)


def put(path, start, X=None, y=None):
    group = zarr.open_group(str(path), mode="r+")
    for name, values in {"X": X, "y": y}.items():
        if values is not None:
            group[name][start : start + len(values)] = values


def given_centers(**others):
    """The same basis whatever the rows, so that an update can be held to a fit."""
    return bigemu.Emulator(centers=GRID, **(FIXED | others))


def placed_centers(count=40, **others):
    return bigemu.Emulator(count, **(FIXED | others))


def assert_has_learnt(emulator, *batches):
    """Each row once: one more or less would move these noisy fits by more than the tolerance."""
    X, y = joined(*batches)
    assert emulator.n_rows_ == len(X)
    expected = given_centers().fit(X, y).predict(POINTS)
    np.testing.assert_allclose(emulator.predict(POINTS), expected, rtol=0, atol=1e-8)


def command(capsys, *words):
    """The exit status, and what --json printed."""
    capsys.readouterr()
    status = main([*map(str, words), "--json", "--quiet"])
    return status, json.loads(capsys.readouterr().out)


def files(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}
