"""Exported models on one core, beside the MLP of rivals.py in onnxruntime. FOLDER keeps the fits.

The MLP's weights are random, which does not change its time. It is in float32 with a fused GELU,
is called through bound buffers, and takes batches of 1,024 rows, which stay in the cache.
"""

import argparse
import subprocess
import tempfile
import time
import warnings
from itertools import pairwise
from pathlib import Path

import growth
import numpy as np
import onnxruntime
import rivals
from harness import row, start_table
from onnx import helper, numpy_helper

import bigemu

MODELS = {"atmosphere": 10**6, "multiscale": 200_000}  # the rows of each default fit
FLAGS = ["-O3", "-march=native", "-fno-math-errno"]
PRECISIONS = {"double": (), "single": ("-DBIGEMU_SINGLE",)}
ROWS, SINGLES, REPEATS = 20_480, 2000, 7


def fitted(folder, name):
    if not (path := folder / name / "model.zarr").exists():
        bigemu.Emulator().fit(growth.store_of(folder, name, MODELS[name])).save(path)
    return bigemu.load(path)


def mlp(sizes, dtype=np.float32):
    """Return a dense network with layers of these sizes. onnxruntime has no GELU in float64."""
    rng = np.random.default_rng(0)
    activation = "Gelu" if dtype is np.float32 else "Relu"
    nodes, weights, below = [], [], "X"
    for i, shape in enumerate(pairwise(sizes)):
        initial = rng.normal(size=shape) / np.sqrt(shape[0])
        for name, values in ((f"W{i}", initial), (f"b{i}", np.zeros(shape[1]))):
            weights.append(numpy_helper.from_array(values.astype(dtype), name))
        is_last = i == len(sizes) - 2
        total = "mean" if is_last else f"sum{i}"
        nodes.append(helper.make_node("Gemm", [below, f"W{i}", f"b{i}"], [total]))
        nodes += [helper.make_node(activation, [total], [below := f"H{i}"])] * (not is_last)
    kind = helper.np_dtype_to_tensor_dtype(np.dtype(dtype))
    X, mean = (
        helper.make_tensor_value_info(name, kind, ["n", width])
        for name, width in (("X", sizes[0]), ("mean", sizes[-1]))
    )
    graph = helper.make_graph(nodes, "mlp", [X], [mean], weights)
    opset = helper.make_opsetid("", 20)
    return helper.make_model(graph, opset_imports=[opset], ir_version=9).SerializeToString()


def in_onnxruntime(model, X, k):
    """A function that gives the seconds of a row, by itself and in a batch."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    session = onnxruntime.InferenceSession(model, options)

    def seconds(rows, calls):
        binding, mean = session.io_binding(), np.empty((rows, k), X.dtype)
        binding.bind_cpu_input("X", X[:rows])
        binding.bind_output("mean", "cpu", 0, X.dtype.type, mean.shape, mean.ctypes.data)
        started = time.perf_counter()
        for _ in range(calls):
            session.run_with_iobinding(binding)
        return (time.perf_counter() - started) / (calls * rows)

    return lambda: [seconds(1, SINGLES), seconds(1024, ROWS // 1024)]


def built(emu, program, folder, flags=()):
    """Export the model to `folder`, and return this C program as built with it."""
    bigemu.export(emu, folder / "c")
    sources = [Path(__file__).with_name(program), folder / "c" / "bigemu.c"]
    target = folder / "".join([Path(program).stem, *flags])
    command = ["gcc", *FLAGS, *flags, "-I", folder / "c", *sources, "-lm", "-o", target]
    subprocess.run(command, check=True)
    return target


def in_c(emu, X, folder, flags=()):
    X.tofile(folder / "points")
    program = built(emu, "calls.c", folder, flags)
    words = [program, folder / "c" / "model.bin", folder / "points", str(len(X))]
    return lambda: list(map(float, subprocess.check_output(words).split()))


def compare_batches(emu, X):
    """Time batches in C, beside a bare dense network of the same size and precision."""
    layers = emu._fit.model.mixture.global_network.basis.trend.functions.layers
    k = len(emu._fit.schema.output_names)
    sizes = [X.shape[1], *(layer.shape[1] for layer in layers), k]
    standard = (X - X.mean(axis=0)) / X.std(axis=0)
    for (precision, flags), dtype in zip(PRECISIONS.items(), (np.float64, np.float32), strict=True):
        with tempfile.TemporaryDirectory() as folder:
            theirs = in_onnxruntime(mlp(sizes, dtype), standard.astype(dtype), k)
            timers = in_c(emu, X, Path(folder), flags), theirs
            runs = [[timer()[1] for timer in timers] for _ in range(REPEATS)]
        ours, bare = (1e6 * np.median(runs, axis=0)).tolist()
        title = (
            f"{precision} batches, {sizes[1]} wide: µs a row in C, in onnxruntime, and the ratio"
        )
        row(title, ours, bare, ours / bare)


def in_python(emu, X):
    def seconds(points, **options):
        started = time.perf_counter()
        for batch in points:
            emu.predict(batch, **options)
        return (time.perf_counter() - started) / (points.shape[0] * points.shape[1])

    shapes = X[: SINGLES // 4, None], X[None]
    return lambda: [seconds(points, return_std=std) for std in (False, True) for points in shapes]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("--names", nargs="+", choices=MODELS, default=MODELS)
    args = parser.parse_args()
    warnings.simplefilter("ignore", bigemu.BigemuWarning)
    ways = ("one mean", "in a batch", "one with its std", "in a batch")
    start_table("model", "µs a row in", *ways, "× MLP, one", "× MLP, batch")
    for name in args.names:
        emu, (X, y) = fitted(args.folder, name), growth.run(name, ROWS, 1)
        X, k = np.ascontiguousarray(X, float), y.shape[1]
        with tempfile.TemporaryDirectory() as folder:
            bigemu.export(emu, own := Path(folder, "model.onnx"), std=False)
            timers = {
                "the MLP": in_onnxruntime(
                    mlp([X.shape[1], *[rivals.WIDTH] * rivals.DEPTH, k]), X.astype(np.float32), k
                ),
                "C": in_c(emu, X, Path(folder)),
                "C, single": in_c(emu, X, Path(folder), PRECISIONS["single"]),
                "ONNX": in_onnxruntime(own.read_bytes(), X, k),
                "Python": in_python(emu, X),
            }
            runs = [{way: timer() for way, timer in timers.items()} for _ in range(REPEATS)]
        medians = {way: 1e6 * np.median([run[way] for run in runs], axis=0) for way in timers}
        for way, times in medians.items():
            ratios = (times[:2] / medians["the MLP"]).tolist()
            row(name, way, *[*times.tolist(), "", ""][:4], *ratios)
        if emu._fit.has_learned_trend:
            compare_batches(emu, X)


if __name__ == "__main__":
    main()
