"""One campaign of 30 runs, laid out in the ways that solvers and their drivers leave it."""

import h5py
import numpy as np
import pandas as pd
import scipy.io
import xarray as xr
import zarr

INPUTS, OUTPUTS = ["mach", "angle"], ["lift", "drag"]
TIMES = np.array([0.0, 0.5, 1.5, 4.0])


def make_runs(n=30):
    mach, angle = np.random.default_rng(0).uniform([0.2, 0], [0.9, 8], (n, 2)).round(4).T
    results = {"lift": (mach * np.sin(angle / 5)).round(5), "drag": (mach**2 + angle).round(5)}
    return pd.DataFrame({"run": np.arange(1, n + 1), "mach": mach, "angle": angle, **results})


RUNS = make_runs()


def series(run, times=TIMES):
    return pd.DataFrame({"t": times, "lift": run.lift * (1 + times), "drag": run.drag - times})


def save(table, path, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    table.to_csv(path, **{"index": False, **options})
    return path


def design(folder, runs=RUNS, name="run"):
    return save(runs[["run", *INPUTS]].rename(columns={"run": name}), folder / "design.csv")


def shuffled(table):
    return table.sample(frac=1, random_state=1)


def results(folder, name="run", ids=RUNS.run):
    table = RUNS[OUTPUTS].assign(**{name: ids})
    return [design(folder), save(shuffled(table), folder / "results.csv")]


def folders(folder, runs=RUNS, write=lambda run: pd.DataFrame([run._asdict()])[OUTPUTS]):
    design(folder, runs)
    for run in runs.itertuples():
        save(write(run), folder / f"run_{run.run:03}" / "out.csv")
    return folder


def two_files_a_run(folder):
    for run in RUNS.itertuples():
        for name in OUTPUTS:
            save(RUNS.loc[[run.Index], [name]], folder / f"Re1000-case{run.run}" / f"{name}.csv")
    return design(folder).parent


def own_inputs(folder):
    for run in RUNS.itertuples():
        save(RUNS.loc[[run.Index], INPUTS], folder / f"job{run.run}" / "in.csv")
        save(RUNS.loc[[run.Index], OUTPUTS], folder / f"job{run.run}" / "out.csv")
    save(RUNS.loc[[0], INPUTS], folder / "job0" / "in.csv")
    save(RUNS.loc[[0], OUTPUTS], folder / "job99" / "out.csv")
    return folder


def named_folders(folder):
    names = [f"{chr(97 + i // 5)}{chr(97 + i % 5)}x" for i in range(30)]
    for i, name in enumerate(names):
        save(RUNS.loc[[i], OUTPUTS], folder / name / "out.csv")
    return design(folder, RUNS.assign(run=names), "case").parent


def ids_inside(folder):
    for run in RUNS.itertuples():
        save(RUNS.loc[[run.Index], ["run", *OUTPUTS]], folder / f"slurm-{31 - run.run}.csv")
    return design(folder).parent


def batches(folder):
    for i, rows in enumerate(np.array_split(shuffled(RUNS).index, 3), 1):
        save(RUNS.loc[rows, ["run", *OUTPUTS]], folder / f"results_{i}.csv")
    return design(folder).parent


def one_file_an_output(folder):
    files = [save(shuffled(RUNS)[["run", "lift"]], folder / "a.csv")]
    return [design(folder), *files, save(RUNS[::-1][["run", "drag"]], folder / "b.csv")]


def in_names(folder):
    for run in RUNS.itertuples():
        save(RUNS.loc[[run.Index], OUTPUTS], folder / f"M{run.mach}-a{run.angle}.csv")
    return folder / "M{mach}-a{angle}.csv"


def groups(folder, with_design=False):
    with h5py.File(folder / "runs.h5", "w") as file:
        for run in RUNS.itertuples():
            group = file.create_group(f"runs/{run.run}")
            group.update(lift=run.lift, drag=run.drag)
            group.attrs.update({} if with_design else {"mach": run.mach, "angle": run.angle})
    return [design(folder)] * with_design + [folder / "runs.h5"]


def zarr_groups(folder):
    root = zarr.open_group(folder / "runs.zarr", mode="w")
    for run in RUNS.itertuples():
        group = root.create_group(f"r{run.run}", attributes={"mach": run.mach, "angle": run.angle})
        for name in OUTPUTS:
            group.create_array(name, data=np.array(getattr(run, name)))
    return folder / "runs.zarr"


def attributes(folder):
    for run in RUNS.itertuples():
        values = {"lift": run.lift, "drag": run.drag}
        xr.Dataset(values, attrs={"run_id": run.run}).to_netcdf(folder / f"{hex(run.run**3)}.nc")
    return design(folder).parent


def compound(folder):
    with h5py.File(folder / "runs.h5", "w") as file:
        file.create_dataset("runs", data=RUNS.to_records(index=False), chunks=(7,))
    return folder / "runs.h5"


def matlab(folder):
    scipy.io.savemat(folder / "runs.mat", {name: RUNS[[name]].to_numpy() for name in RUNS})
    return folder / "runs.mat"


def matlab_hdf5(folder):
    with h5py.File(path := folder / "runs.mat", "w", userblock_size=512) as file:
        for name in RUNS:
            file[name] = RUNS[[name]].to_numpy(float).T
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    return path


def workbook(folder):
    with pd.ExcelWriter(folder / "runs.xlsx") as book:
        pd.DataFrame({"note": ["made on a Tuesday"]}).to_excel(book, sheet_name="Notes")
        RUNS[["run", *INPUTS]].to_excel(book, sheet_name="Design", index=False, startrow=2)
        shuffled(RUNS)[["run", *OUTPUTS]].to_excel(book, sheet_name="Results", index=False)
    return folder / "runs.xlsx"


def written(name, write):
    def layout(folder):
        write(folder / name)
        return folder / name

    return layout


def tecplot(zone, rows):
    head = 'TITLE = "wing 3"\nVARIABLES = "mach", "angle"\n"lift" "drag"\n'
    text = "\n".join(" ".join(map(repr, row)) for row in rows.tolist())
    return written("runs.dat", lambda path: path.write_text(f"{head}{zone}\n{text}\n"))


VALUES = RUNS[INPUTS + OUTPUTS].to_numpy()
LAYOUTS = {
    "shuffled ids": results,
    "ids in another case": lambda folder: results(folder, "Run"),
    "ids under a longer name": lambda folder: results(folder, "run_id"),
    "ids as words": lambda folder: results(folder, "id", [f"run_{i:03}" for i in RUNS.run]),
    "results listed first": lambda folder: results(folder)[::-1],
    "batches of results": batches,
    "a file for each output": one_file_an_output,
    "a folder a run": folders,
    "two files a run": two_files_a_run,
    "inputs beside each result": own_inputs,
    "folders named in words": named_folders,
    "ids in the files, other numbers in their names": ids_inside,
    "inputs in the names": in_names,
    "a group a run": groups,
    "a group a run, and a design": lambda folder: groups(folder, with_design=True),
    "a Zarr group a run": zarr_groups,
    "ids in attributes": attributes,
    "a compound table": compound,
    "MATLAB": matlab,
    "MATLAB 7.3": matlab_hdf5,
    "a workbook": workbook,
    "Feather": written("runs.feather", RUNS.to_feather),
    "JSON Lines": written("runs.jsonl", lambda p: RUNS.to_json(p, orient="records", lines=True)),
    "Tecplot": tecplot("ZONE I=30, F=POINT", VALUES),
    "Tecplot without a zone": tecplot("", VALUES),
    "Tecplot in blocks": tecplot("ZONE I=30, DATAPACKING=BLOCK", VALUES.T.reshape(-1, 5)),
    "Tecplot with wrapped records": tecplot("ZONE I=30\nF=POINT", VALUES.reshape(-1, 3)),
}
