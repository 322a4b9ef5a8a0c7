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
from onnx import TensorProto, helper, numpy_helper

import bigemu

MODELS = {"atmosphere": 10**6, "multiscale": 200_000}  # the rows of each default fit
FLAGS = ["-O3", "-march=native", "-fno-math-errno"]
ROWS, SINGLES, REPEATS = 20_480, 2000, 7


def fitted(folder, name):
    if not (path := folder / name / "model.zarr").exists():
        bigemu.Emulator().fit(growth.store_of(folder, name, MODELS[name])).save(path)
    return bigemu.load(path)


def mlp(p, k):
    sizes, rng = [p, *[rivals.WIDTH] * rivals.DEPTH, k], np.random.default_rng(0)
    nodes, weights, below = [], [], "X"
    for i, shape in enumerate(pairwise(sizes)):
        for name, values in ((f"W{i}", rng.normal(size=shape) / 11), (f"b{i}", np.zeros(shape[1]))):
            weights.append(numpy_helper.from_array(values.astype(np.float32), name))
        total = "mean" if i == rivals.DEPTH else f"sum{i}"
        nodes.append(helper.make_node("Gemm", [below, f"W{i}", f"b{i}"], [total]))
        nodes += [helper.make_node("Gelu", [total], [below := f"H{i}"])] * (i < rivals.DEPTH)
    X, mean = (
        helper.make_tensor_value_info(name, TensorProto.FLOAT, ["n", width])
        for name, width in (("X", p), ("mean", k))
    )
    graph, opset = (
        helper.make_graph(nodes, "mlp", [X], [mean], weights),
        helper.make_opsetid("", 20),
    )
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


def in_c(emu, X, folder):
    bigemu.export(emu, folder / "c")
    X.tofile(folder / "points")
    sources = [Path(__file__).with_name("calls.c"), folder / "c" / "bigemu.c"]
    subprocess.run(
        ["gcc", *FLAGS, "-I", folder / "c", *sources, "-lm", "-o", folder / "calls"], check=True
    )
    words = [folder / "calls", folder / "c" / "model.bin", folder / "points", str(len(X))]
    return lambda: list(map(float, subprocess.check_output(words).split()))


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
                "the MLP": in_onnxruntime(mlp(X.shape[1], k), X.astype(np.float32), k),
                "C": in_c(emu, X, Path(folder)),
                "ONNX": in_onnxruntime(own.read_bytes(), X, k),
                "Python": in_python(emu, X),
            }
            runs = [{way: timer() for way, timer in timers.items()} for _ in range(REPEATS)]
        medians = {way: 1e6 * np.median([run[way] for run in runs], axis=0) for way in timers}
        for way, times in medians.items():
            ratios = (times[:2] / medians["the MLP"]).tolist()
            row(name, way, *[*times.tolist(), "", ""][:4], *ratios)


if __name__ == "__main__":
    main()
