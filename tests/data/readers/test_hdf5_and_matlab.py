"""Valid HDF5 and MATLAB files give their values, and small files cannot grow without limit."""

import struct
import time
import uuid
import zlib
from io import BytesIO

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.io import savemat

from bigemu import Emulator, open_data
from bigemu.data.descriptions import describe
from bigemu.errors import InputError
from tests.data.reading import flagged, read

X = np.linspace(1, 2, 12)
Y = np.c_[X**2, X + 5]


def write(path, scales=False, **arrays):
    with h5py.File(path, "a") as file:
        for name, values in arrays.items():
            file.pop(name, None)
            if isinstance(values, h5py.VirtualLayout):
                file.create_virtual_dataset(name, values)
            else:
                file[name] = values
        if scales:
            file["x"].make_scale("x")
            file["y"].dims[0].attach_scale(file["x"])
    return path


def thirds():
    layout = h5py.VirtualLayout(Y.shape, float)
    for i in range(3):
        layout[4 * i : 4 * i + 4] = h5py.VirtualSource(f"node{i}.h5", "y", (4, 2))
    return layout


def whole(name):
    layout = h5py.VirtualLayout(Y.shape, float)
    layout[:] = h5py.VirtualSource(name, "y", Y.shape)[:12]
    return layout


@pytest.mark.parametrize(
    "form", ["plain", "scales", "nested", "linked", "empty source", "unwritten"]
)
def test_the_missing_source_of_a_virtual_dataset_is_a_hole(tmp_path, form):
    values = Y * (np.arange(12) != 1)[:, None]  # a row of real zeros is data
    for i in (0, 2):
        write(tmp_path / f"node{i}.h5", y=values[4 * i : 4 * i + 4])
    if form == "empty source":
        write(tmp_path / "node1.h5")
    if form == "unwritten":
        with h5py.File(tmp_path / "node1.h5", "w") as file:
            file.create_dataset("y", (4, 2), float)
    write(tmp_path / "inner.h5", y=thirds())
    y = {"nested": whole("inner.h5"), "linked": h5py.ExternalLink("inner.h5", "y")}.get(form)
    path = write(tmp_path / "all.h5", form == "scales", x=X, y=y or thirds())
    data = open_data(path, "x", "y")
    assert flagged(read(data)) == [4, 5, 6, 7]
    assert form in ("empty source", "unwritten") or "node1.h5" in data.notes[0]
    before = [data.parts[0].stamp(0, 4), data.parts[0].stamp(4, 8)]
    write(tmp_path / "node1.h5", y=values[4:8])
    data = open_data(path, "x", "y")
    assert_array_equal(read(data).Y, values)
    assert data.parts[0].stamp(4, 8) != before[1]
    assert form == "nested" or data.parts[0].stamp(0, 4) == before[0]


def test_sources_that_are_short_or_in_the_same_file_are_only_read(tmp_path):
    with h5py.File(source := tmp_path / "growing.h5", "w") as file:
        file.create_dataset("y", data=X[:3], maxshape=(None,))
    layout = h5py.VirtualLayout((12,), float)
    layout[:6] = h5py.VirtualSource("growing.h5", "y", (9,))[:6]
    layout[6:] = h5py.VirtualSource(".", "own", (6,))
    changed = source.stat().st_mtime_ns
    path = write(tmp_path / "all.h5", x=X, own=[1.0, 0, 1, 2, 0, 3], y=layout)
    assert flagged(read(open_data(path, "x", "y"))) == [3, 4, 5]
    assert source.stat().st_mtime_ns == changed


def test_a_missing_column_and_numbered_sources(tmp_path):
    write(tmp_path / "left.h5", y=Y[:, 0])
    layout = h5py.VirtualLayout(Y.shape, float)
    layout[:, 0] = h5py.VirtualSource("left.h5", "y", (12,))
    layout[:5, 1] = h5py.VirtualSource("left.h5", "y", (12,))[:5]
    assert flagged(read(open_data(write(tmp_path / "a.h5", x=X, y=layout)))) == [*range(5, 12)]
    for i in range(3):
        write(tmp_path / f"n{i}.h5", y=(X * (X > 1))[4 * i : 4 * i + 4])
    space = h5py.h5s.create_simple((0,), (h5py.h5s.UNLIMITED,))
    space.select_hyperslab((0,), (h5py.h5s.UNLIMITED,), (4,), (4,))
    plist = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    plist.set_virtual(space, b"n%b.h5", b"y", h5py.h5s.create_simple((4,)))
    with h5py.File(write(tmp_path / "b.h5", x=X), "a") as file:
        h5py.h5d.create(file.id, b"y", h5py.h5t.NATIVE_DOUBLE, space, plist)
    assert_array_equal(read(open_data(tmp_path / "b.h5")).Y[:, 0], X * (X > 1))


@pytest.mark.filterwarnings("ignore::bigemu.BigemuWarning")
def test_an_update_sees_sources_arrive_and_links_change(tmp_path):
    quick = {"kernel": "gaussian", "length_scale": 1.0, "nugget": 1e-8}
    for i in (0, 2):
        write(tmp_path / f"node{i}.h5", y=Y[4 * i : 4 * i + 4])
    emulator = Emulator(**quick).fit(write(tmp_path / "all.h5", X=X[:, None], y=thirds()))
    write(tmp_path / "node1.h5", y=Y[4:8])
    assert (emulator.n_rows_, emulator.update(force=True).n_rows_) == (8, 12)
    write(tmp_path / "far.h5", y=Y)
    path = write(tmp_path / "near.h5", X=X[:, None], y=h5py.ExternalLink("far.h5", "y"))
    emulator = Emulator(**quick).fit(path)
    write(tmp_path / "far.h5", y=Y + 1)
    assert emulator.update(force=True).predict([[1.5]])[0] == pytest.approx([3.25, 7.5], 1e-3)


@pytest.mark.parametrize("scales", [False, True])
@pytest.mark.parametrize("form", ["user block", "lzf", "array type", "unknown filter"])
def test_uncommon_but_valid_hdf5(tmp_path, form, scales):
    path = tmp_path / "runs.h5"
    x, y = np.arange(1, 401.0), np.ones((400, 2))
    with h5py.File(path, "w", userblock_size=8192 * (form == "user block")) as file:
        if form == "array type":
            file.create_dataset("y", (400,), np.dtype((float, 2)))[...] = y
        elif form == "unknown filter":
            odd = {"chunks": y.shape, "compression": 40000, "allow_unknown_filter": True}
            file.create_dataset("y", y.shape, float, **odd).id.write_direct_chunk((0, 0), b"?")
        else:
            file.create_dataset("y", data=y, compression="lzf" if form == "lzf" else None)
    data = open_data(write(path, scales, x=x), "x", "y")
    if form == "unknown filter":
        with pytest.raises(InputError, match=r"filter 40000 that is not installed.*hdf5plugin"):
            read(data)
    else:
        assert_array_equal(np.c_[read(data).X, read(data).Y], np.c_[x, y])


@pytest.mark.parametrize("shape", [(3, 4, 5), (3, 3, 3)])
def test_axes_in_attributes(tmp_path, shape):
    density, redshift, heat = (
        np.arange(n) * step + 1 for n, step in zip(shape, (2, 3, 7), strict=True)
    )
    values = density[:, None, None] + 100 * redshift[:, None] + 1e4 * heat
    with h5py.File(path := tmp_path / "table.h5", "w") as file:
        for name in ("gas/loss", "gas/gain", "dust/loss"):
            file[name] = values
            file[name].attrs.update(Parameter1=density, Parameter2=redshift, Temperature=heat)
            file[name].attrs.update(Parameter1_Name="n", Dimension=shape, Rank=3)
    for first in ("n", "Parameter1"):
        rows = read(
            open_data(path, [first, "Parameter2", "Temperature"], ["gas/loss", "dust/loss"])
        )
        assert rows.Y.shape == (values.size, 2)
        assert_array_equal(rows.Y[:, 0], rows.X @ [1, 100, 1e4])
    assert describe(path)["n_rows"] == values.size


def test_remarks_on_the_rows_of_a_table_are_not_axes(tmp_path):
    with h5py.File(path := write(tmp_path / "runs.h5", x=X, y=X**2), "a") as file:
        file["x"].attrs["seed"], file["y"].attrs["finished"] = np.arange(12), X + 9
        file["rates/loss"] = X**3
        file["rates/loss"].attrs["heat"] = X
    assert_array_equal(read(open_data(path, "x", "y")).Y[:, 0], X**2)
    assert_array_equal(read(open_data(path, "heat", "rates/loss")).X[:, 0], X)


def test_axes_of_equal_length_are_not_guessed(tmp_path):
    with h5py.File(path := write(tmp_path / "table.h5", f=np.eye(3)), "a") as file:
        file["f"].attrs.update(p=[1, 2, 3], T=[5, 6, 7])
    with pytest.raises(InputError, match="no 'p'"):
        open_data(path, ["p", "T"], "f")


def put(group, name, value):
    """Write a value as MATLAB 7.3 does. A list of dicts is an array of structs."""
    if isinstance(value, dict | list):
        node, kind = group.create_group(name), "struct"
        for field in value if isinstance(value, dict) else value[0]:
            if isinstance(value, dict):
                put(node, field, value[field])
            else:
                store = group.file.require_group("#refs#")
                refs = [[put(store, uuid.uuid4().hex, run[field]).ref] for run in value]
                node.create_dataset(field, data=refs, dtype=h5py.ref_dtype)
    else:
        kind = "char" if isinstance(value, str) else "double"
        data = np.atleast_2d(np.array(list(map(ord, value)), "u2") if kind == "char" else value).T
        if data.dtype.kind == "c":
            data = data.copy().view([("real", float), ("imag", float)])
        node = group.create_dataset(name, data=data if data.size else np.zeros(2, "u8"))
        if not data.size:
            node.attrs["MATLAB_empty"] = 1
    node.attrs["MATLAB_class"] = np.bytes_(kind)
    return node


def matlab(path, **values):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in values.items():
            put(file, name, value)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    return path


def test_an_array_of_structs_in_matlab_7_3(tmp_path):
    runs = [{"set": {"x": x}, "tag": "ab"[i % 2], "y": Y[i]} for i, x in enumerate(X)]
    runs[0]["y"] = np.empty(0)
    path = matlab(tmp_path / "runs.mat", runs=runs)
    rows = read(open_data(path, "runs/set/x", "runs/y", groups="runs/tag"), 5)
    assert_array_equal(np.c_[rows.X, rows.Y], np.c_[X, np.r_[[[np.nan] * 2], Y[1:]]])
    assert len(set(rows.groups)) == 2
    runs[3]["y"] = np.ones(3)
    with pytest.raises(InputError, match="element 4 does not"):
        read(open_data(matlab(path, runs=runs), "runs/set/x", "runs/y"))


def test_complex_numbers_in_matlab_7_3_are_refused(tmp_path):
    path = matlab(tmp_path / "runs.mat", x=X, y=X + 2j, s=[{"y": x + 2j} for x in X])
    for name in ("y", "s/y"):
        with pytest.raises(InputError, match="Complex data"):
            open_data(path, "x", name)


@pytest.mark.parametrize("is_compressed", [False, True])
@pytest.mark.parametrize("kind", ["cell", "struct", "text", "nested"])
def test_matlab_sizes_that_the_file_cannot_back_are_refused(tmp_path, kind, is_compressed):
    cell = np.zeros((3, 7), object)
    values = {"struct": np.zeros((3, 7), [("f", "O")]), "text": np.array(["letters"] * 3)}
    values["nested"] = {"before": np.ones(9), "inner": cell}
    savemat(file := BytesIO(), {"big": values.get(kind, cell)})
    head, body = file.getvalue()[:128], file.getvalue()[128:]
    body = body.replace(struct.pack("<II", 3, 7), struct.pack("<II", 30_000, 70_000))
    if is_compressed:
        body = struct.pack("<II", 15, len(packed := zlib.compress(body))) + packed
    (path := tmp_path / "runs.mat").write_bytes(head + body)
    with pytest.raises(InputError, match="declares at least 2,100,000"):
        describe(path)
    savemat(path, {"big": values.get(kind, cell), "x": X, "y": X}, do_compression=is_compressed)
    assert open_data(path, "x", "y").n_rows == 12


def test_links_that_multiply_are_refused_and_a_few_are_followed(tmp_path):
    with h5py.File(path := write(tmp_path / "runs.h5", x=X), "a") as file:
        file["g0/y"] = Y
        file["latest"], file["g0/up"] = h5py.SoftLink("/g0"), file["/"]
    assert_array_equal(read(open_data(path, "x", "latest/y")).Y, Y)
    with h5py.File(path, "a") as file:
        for i in range(40):
            file[f"g{i + 1}/p"] = file[f"g{i + 1}/q"] = file[f"g{i}"]
    started = time.process_time()
    with pytest.raises(InputError, match="may list 5,000 names"):
        describe(path)
    assert time.process_time() - started < 2
