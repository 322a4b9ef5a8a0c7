"""Default fits to wide simulators, beside a plain MLP and the stronger network of expert.py.

Each network gets the CPU seconds that bigemu took, on one thread. The stronger one is trained at
two widths, and the better on held-out training rows is reported. FOLDER keeps the simulators' runs,
which wide_simulators.py can write beforehand from another environment. --names also takes the
narrow simulators of networks.py.
"""

import argparse
import tempfile
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import expert
import numpy as np
import public_simulators
import rivals
import wide_simulators
from harness import (
    in_fresh_process,
    pooled_error,
    printed_error,
    read_table,
    row,
    start_table,
    timed,
)

NAMED = "radiation_named"  # the same rows as radiation, read as variables that lie along levels
WIDE = (NAMED, *wide_simulators.SIMULATORS)
MLP_WIDTHS = {"radiation": 256, "methane": 256, "gas_optics": 256}  # the others have rivals.WIDTH
RIVALS = {"soap": expert.soap_mlp, "mlp": expert.plain_mlp}
HELD_OUT = 0.02  # the share of the training rows that chooses between widths
COLUMNS = (
    *("error", "printed", "95% covers", "worst output's", "negative"),
    *("median relative", "99th percentile", "MB without std"),
    *("seconds", "CPU seconds", "bigemu's error over this"),
)
Figures = dict[str, float | str]  # by the titles in COLUMNS


@dataclass(frozen=True)
class Problem:
    """One simulator's stores, and the way in which bigemu is to read them."""

    folder: Path
    name: str

    @property
    def simulator(self) -> str:
        return "radiation" if self.name == NAMED else self.name

    def write_if_absent(self) -> None:
        module = wide_simulators if self.name in WIDE else public_simulators
        module.write_if_absent(self.folder, self.simulator)

    def training_data(self) -> object:
        import bigemu

        if self.name != NAMED:
            return str(self.folder / self.simulator / "train.zarr")
        radiation = wide_simulators.Radiation
        return bigemu.open_data(
            str(self.folder / self.simulator / "named-train.zarr"),
            inputs=[variable.name for variable in radiation.inputs],
            outputs=[variable.name for variable in radiation.outputs],
            row_dims=wide_simulators.ROW_DIMENSION,
        )

    def judge(self, mean: np.ndarray, truth: np.ndarray, training: np.ndarray) -> Figures:
        """Return the figures that any method's predictions of the test rows give.

        Relative errors leave out the values that are exactly zero.
        """
        figures: Figures = {"error": pooled_error(mean, truth, training)}
        if (never_negative := training.min(axis=0) >= 0).any():
            figures["negative"] = percent(np.mean(mean[:, never_negative] < 0))
        if self.simulator == "gas_optics":
            relative = np.abs(mean[truth > 0] / truth[truth > 0] - 1)
            figures["median relative"] = percent(np.median(relative))
            figures["99th percentile"] = percent(np.quantile(relative, 0.99))
        return figures


def percent(share: float) -> str:
    return f"{share:.1%}" if share >= 0.1 else f"{100 * share:.2g}%"


def fit_emulator(problem: Problem, path: Path, effort: float) -> Figures:
    """Fit and save a model, and return the time that reading and fitting took."""
    import bigemu

    unfitted = bigemu.Emulator(effort=effort)
    emu, wall, cpu = timed(lambda: unfitted.fit(problem.training_data()))
    emu.save(path)
    return {"seconds": round(wall), "CPU seconds": round(cpu)}


def judge_emulator(problem: Problem, path: Path) -> Figures:
    """Load a saved model, and return its figures on the test rows."""
    import bigemu

    emu = bigemu.load(path)
    _, Y, X_test, Y_test = read_table(problem.folder, problem.simulator)
    figures = problem.judge(emu.predict(X_test).reshape(Y_test.shape), Y_test, Y)
    lower, upper = (bound.reshape(Y_test.shape) for bound in emu.predict_interval(X_test))
    covered = np.mean((lower <= Y_test) & (Y_test <= upper), axis=0)[np.ptp(Y, axis=0) > 0]
    figures["printed"] = printed_error(emu)
    figures["95% covers"] = percent(covered.mean())
    figures["worst output's"] = percent(covered.min())
    if problem.simulator == "gas_optics":
        with tempfile.TemporaryDirectory() as folder:
            bigemu.export(emu, Path(folder, "c"), std=False)
            figures["MB without std"] = Path(folder, "c", "model.bin").stat().st_size / 1e6
    return figures


@dataclass(frozen=True)
class Trial:
    """What one rival reached at one width."""

    width: int
    held_out_error: float
    figures: Figures


def train_rival(problem: Problem, rival: str, width: int, seconds: float) -> Trial:
    """Train on all but the last rows, which in a set of trajectories are whole runs."""
    X, Y, X_test, Y_test = read_table(problem.folder, problem.simulator)
    last = round(len(X) * (1 - HELD_OUT))
    (predict, size), wall, cpu = timed(RIVALS[rival], X[:last], Y[:last], seconds, width)
    figures = problem.judge(predict(X_test), Y_test, Y)
    figures |= {"MB without std": size / 1e6, "seconds": round(wall), "CPU seconds": round(cpu)}
    return Trial(width, pooled_error(predict(X[last:]), Y[last:], Y), figures)


def start_rival(pool: Executor, problem: Problem, rival: str, seconds: float) -> list[Future]:
    """Submit a job for each of the rival's widths."""
    plain_width = MLP_WIDTHS.get(problem.simulator, rivals.WIDTH)
    return [
        pool.submit(in_fresh_process, train_rival, problem, rival, width, seconds)
        for width in (expert.WIDTHS if rival == "soap" else [plain_width])
    ]


def show(problem: Problem, method: str, figures: Figures) -> None:
    row(problem.name, method, *(figures.get(title, "") for title in COLUMNS))


def compare(problem: Problem, model: Path, seconds: float | None, args: argparse.Namespace) -> None:
    """Print a line for bigemu and one for each rival. Given `seconds`, bigemu is not fitted."""
    ours: Figures = {}
    if seconds is None:
        ours |= in_fresh_process(fit_emulator, problem, model, args.effort)[0]
        seconds = float(ours["CPU seconds"])
    if model.exists():
        ours |= in_fresh_process(judge_emulator, problem, model)[0]
        show(problem, "bigemu", ours)
    with ThreadPoolExecutor(args.at_once) as pool:
        started = {rival: start_rival(pool, problem, rival, seconds) for rival in args.rivals}
        for rival, jobs in started.items():
            best = min((job.result()[0] for job in jobs), key=lambda trial: trial.held_out_error)
            if ours:
                best.figures["bigemu's error over this"] = ours["error"] / best.figures["error"]
            show(problem, f"{rival}, {best.width} wide", best.figures)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("folder", type=Path, metavar="FOLDER")
    add("--names", nargs="+", choices=(*WIDE, *public_simulators.SIMULATORS), default=WIDE)
    add("--rivals", nargs="*", choices=RIVALS, default=list(RIVALS), help="name none to skip them")
    add("--models", type=Path, help="a folder that keeps each model, as NAME.zarr")
    add(
        "--seconds",
        nargs="+",
        type=float,
        help="the rivals' CPU seconds, for all names or for each. bigemu is then not fitted, "
        "but a model that is in --models is judged",
    )
    add("--at-once", type=int, default=2, help="the most networks that train at the same time")
    add("--effort", type=float, default=1.0, help="of bigemu's fits, for a quick look")
    args = parser.parse_args()
    if args.seconds and (len(args.seconds) not in (1, len(args.names)) or min(args.seconds) <= 0):
        parser.error(
            f"--seconds takes one positive number, or {len(args.names)}: one for each name"
        )
    return args


def main() -> None:
    args = parse_arguments()
    budgets = np.broadcast_to(args.seconds, len(args.names)).tolist()
    start_table("simulator", "method", *COLUMNS)
    with tempfile.TemporaryDirectory() as scratch:
        for name, seconds in zip(args.names, budgets, strict=True):
            problem = Problem(args.folder, name)
            in_fresh_process(problem.write_if_absent)
            compare(problem, Path(args.models or scratch, f"{name}.zarr"), seconds, args)


if __name__ == "__main__":
    main()
