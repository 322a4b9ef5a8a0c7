"""Reading data whose rows lie along named dimensions, against xarray's stacking."""

import h5py
import numpy as np
import pytest
import xarray as xr
import zarr

from bigemu import open_data
from bigemu.data.schema import Schema
from bigemu.errors import InputError, InputTypeError
from tests.data.columns import INPUTS, OUTPUTS, columns, stacked
from tests.data.reading import flagged, read, table

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:The data type")


def as_hdf5(ds, path):
    with h5py.File(path, "w") as file:
        for dim, n in ds.sizes.items():
            file[dim] = ds[dim].values if ds[dim].dtype.kind == "f" else np.arange(n)
            file[dim].make_scale(dim)
        for name in ds.variables.keys() - ds.sizes.keys():
            file[name] = ds[name].values
            for axis, dim in zip(file[name].dims, ds[name].dims, strict=True):
                axis.attach_scale(file[dim])


def saved(ds, kind, folder):
    path = folder / f"data.{kind}"
    chunked = ds.chunk(dict.fromkeys(ds.dims, 2))
    if kind in ("xarray", "dask"):
        return ds if kind == "xarray" else chunked
    if kind == "h5":
        as_hdf5(ds, path)
    elif kind == "nc":
        ds.to_netcdf(path)
    else:
        chunked.to_zarr(path, zarr_format=int(kind[-1]))
    return path


def assert_rows(data, ds, inputs, outputs, row_dims):
    X, Y = (stacked(ds, names, row_dims) for names in (inputs, outputs))
    for target in (None, 3):
        rows = read(data, target)
        np.testing.assert_array_equal(
            np.hstack([rows.X, rows.Y])[np.lexsort(rows.Y.T)], np.hstack([X, Y])[np.lexsort(Y.T)]
        )


KINDS = ["xarray", "dask", "zarr2", "zarr3", "nc", "h5"]


@pytest.mark.parametrize("kind", KINDS)
def test_every_other_dimension_is_within_a_row(kind, tmp_path):
    ds = columns(row=7)
    ds["vapour"] = ds.vapour.T
    ds["flux"] = ds.flux.T
    data = open_data(saved(ds, kind, tmp_path), INPUTS, OUTPUTS, row_dims="row")
    rows = read(data, 3)
    np.testing.assert_array_equal(rows.X, stacked(ds, INPUTS, "row"))
    np.testing.assert_array_equal(rows.Y, stacked(ds, OUTPUTS, "row"))
    schema = data.schema
    levels, single = ((3,), ("level",)), ((), ())
    assert [(q.shape, q.dims) for q in schema.inputs] == [levels, levels, single, single]
    assert [(q.shape, q.dims) for q in schema.outputs] == [levels, ((2,), ("kind",)), single]
    assert schema.inputs[0].coords[0].values == (200, 500, 850)
    assert schema.input_names[2:4] == ("kelvin[2]", "vapour[0]")
    assert schema.row_dims == ("row",)
    assert Schema.from_json(schema.to_json()) == schema
    assert data.notes == ()


@pytest.mark.parametrize("kind", KINDS)
def test_several_row_dimensions_in_any_order_with_broadcasting(kind, tmp_path):
    ds = columns(time=3, ncol=5).assign_coords(time=[0.0, 6, 12], lat=("ncol", np.arange(5.0)))
    ds["kelvin"] = ds.kelvin.transpose("time", "level", "ncol")
    ds["heating"] = ds.heating.transpose("level", "ncol", "time")
    ds["surface"] = ds.surface.T
    ds["ozone"] = (("level", "time"), np.arange(9.0).reshape(3, 3))
    ds["optics"] = ds.vapour * xr.DataArray([1.0, 10.0], dims="band")
    ds["optics"] = ds.optics.transpose("band", "ncol", "level", "time")
    inputs = [*INPUTS, "lat", "time", "ozone", "optics", "level"]
    data = open_data(saved(ds, kind, tmp_path), inputs, OUTPUTS, row_dims=["time", "ncol"])
    assert_rows(data, ds, inputs, OUTPUTS, ["time", "ncol"])
    assert (data.schema.inputs[7].shape, data.schema.inputs[7].dims) == ((2, 3), ("band", "level"))


def test_rows_follow_the_order_of_the_list():
    ds = columns(time=3, ncol=5)
    for dims in (["time", "ncol"], ["ncol", "time"]):
        rows = read(open_data(ds, INPUTS, OUTPUTS, row_dims=dims))
        np.testing.assert_array_equal(rows.X, stacked(ds, INPUTS, dims))


def test_many_files_of_different_lengths_each_with_its_own_setting(tmp_path):
    pieces = [columns(i, row=n).assign(co2=280.0 + i) for i, n in enumerate([4, 9, 4, 4])]
    for i, piece in enumerate(pieces):
        (piece.transpose("level", "kind", "row") if i else piece).to_netcdf(tmp_path / f"{i}.nc")
    for inputs in ([*INPUTS, "co2"], ["co2"]):
        rows = read(open_data(tmp_path, inputs, OUTPUTS, row_dims="row"))
        np.testing.assert_array_equal(
            rows.X, np.vstack([stacked(p, inputs, "row") for p in pieces])
        )
        np.testing.assert_array_equal(
            rows.Y, np.vstack([stacked(p, OUTPUTS, "row") for p in pieces])
        )


def test_inputs_and_outputs_in_separate_files(tmp_path):
    ds = columns()
    ds[INPUTS].to_netcdf(tmp_path / "a.nc")
    ds[OUTPUTS].transpose().to_netcdf(tmp_path / "b.nc")
    assert_rows(open_data(tmp_path, INPUTS, OUTPUTS, row_dims="row"), ds, INPUTS, OUTPUTS, "row")


def test_default_inputs_are_the_other_variables_along_the_rows():
    ds = columns().assign(thickness=("level", [1.0, 2, 3]))
    data = open_data(ds, outputs=OUTPUTS, weights="sun", row_dims="row")
    assert [q.name for q in data.schema.inputs] == ["kelvin", "vapour", "surface"]
    np.testing.assert_array_equal(read(data).weights, ds.sun)


def test_groups_may_lack_a_row_dimension():
    data = open_data(
        columns(time=3, ncol=5), INPUTS, OUTPUTS, groups="time", row_dims=["time", "ncol"]
    )
    groups = read(data).groups.reshape(3, 5)
    assert (groups == groups[:, :1]).all() and len(set(groups[:, 0])) == 3


def test_a_vast_store_opens_at_once_and_is_read_in_small_blocks(tmp_path):
    group = zarr.open_group(tmp_path / "vast.zarr", mode="w")
    for name in ("a", "b"):
        array = group.create_array(
            name,
            shape=(10**7, 60, 384),
            chunks=(4, 60, 384),
            dtype="f4",
            fill_value=np.nan,
            dimension_names=("time", "level", "ncol"),
        )
        array[:4] = np.broadcast_to(np.arange(60)[:, None], (4, 60, 384))
    data = open_data(tmp_path / "vast.zarr", "a", "b", row_dims=["time", "ncol"])
    assert data.n_rows == 384 * 10**7
    _, start, stop = next(data.spans())
    rows = data.parts[0].read(start, stop)
    assert rows.X.nbytes + rows.Y.nbytes <= 2**24
    assert (rows.X[: 4 * 384] == np.arange(60)).all()
    assert flagged(rows) == list(range(4 * 384, stop))


@pytest.mark.parametrize("row_axis", [0, 1, 2])
@pytest.mark.parametrize("written", [50, 60, 95])
def test_unwritten_rows_are_skipped_wherever_the_row_dimension_is(tmp_path, row_axis, written):
    def placed(rows, *others):
        return (*others[:row_axis], rows, *others[row_axis:])

    group = zarr.open_group(tmp_path / "holes.zarr", mode="w")
    values = np.random.default_rng(0).uniform(1, 2, (100, 4, 3))
    values[:, 2:] = 0  # constant levels, whose chunks are never stored
    for name, n in (("a", 100), ("b", written)):
        array = group.create_array(
            name,
            shape=placed(100, 4, 3),
            chunks=placed(20, 2, 3),
            dtype="f8",
            dimension_names=placed("row", "level", "band"),
        )
        array[placed(slice(n), slice(4), slice(3))] = np.moveaxis(values[:n], 0, row_axis)
    data = open_data(tmp_path / "holes.zarr", "a", "b", row_dims="row")
    for target in (None, 7):
        rows = read(data, target)
        assert flagged(rows) == list(range(written, 100))
        np.testing.assert_array_equal(rows.Y[:written], values[:written].reshape(written, -1))


def test_unwritten_rows_of_hdf5_are_skipped_along_the_last_axis(tmp_path):
    with h5py.File(tmp_path / "holes.h5", "w") as file:
        for dim, n in (("level", 3), ("row", 100)):
            file[dim] = np.arange(1, n + 1)
            file[dim].make_scale(dim)
        for name, n in (("a", 100), ("b", 50)):
            array = file.create_dataset(name, (3, 100), "f8", chunks=(3, 20))
            array[:, :n] = np.random.default_rng(0).uniform(1, 2, (3, n))
            for axis, dim in zip(array.dims, ("level", "row"), strict=True):
                axis.attach_scale(file[dim])
    rows = read(open_data(tmp_path / "holes.h5", "a", "b", row_dims="row"))
    assert flagged(rows) == list(range(50, 100))


def test_committed_rows_count_along_the_first_stored_dimension(tmp_path):
    path = saved(columns(time=3, ncol=5).assign_attrs(committed_rows=2), "zarr3", tmp_path)
    assert open_data(path, INPUTS, OUTPUTS, row_dims=["time", "ncol"]).n_rows == 10
    with pytest.raises(InputError, match="counts along 'time'"):
        open_data(path, INPUTS, OUTPUTS, row_dims=["ncol", "time"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"row_dims": "rows"}, "none has 'rows'.*'row', 'level', 'kind'"),
        ({"row_dims": []}, "at least one dimension"),
        ({"row_dims": ["row", "row"]}, "each only once"),
        ({"row_dims": ["row", "level"]}, "'flux'.*without 'level'"),
        ({"outputs": ["heating", "thickness"]}, r"'thickness'.*\(level\), without 'row'"),
        ({"inputs": ["kelvin", "stray"]}, r"'stray'.*\(sample\), and none of the row dimensions"),
        ({"inputs": ["kelvin", "kind"]}, "one label a row"),
        ({"inputs": ["kelvin", "turned[1]"]}, "is the row dimension 'row'"),
        ({"weights": "thickness"}, "one value a row"),
    ],
)
def test_refusals(arguments, message):
    ds = columns().assign(thickness=("level", [1.0, 2, 3]), stray=("sample", np.arange(40.0)))
    ds["turned"] = ds.vapour.T
    with pytest.raises(InputError, match=message):
        open_data(ds, **{"inputs": INPUTS, "outputs": OUTPUTS, "row_dims": "row"} | arguments)


@pytest.mark.parametrize("row_dims", [0, True, ["row", 1], {"time", "ncol"}])
def test_only_names_in_order_are_taken(row_dims):
    with pytest.raises(InputTypeError, match="name of a dimension"):
        open_data(columns(), INPUTS, OUTPUTS, row_dims=row_dims)


def test_sources_without_dimensions_are_refused(tmp_path):
    ds = columns()
    frame = ds[["sun", "rain"]].to_dataframe()
    frame.to_csv(tmp_path / "t.csv")
    np.savez(tmp_path / "t.npz", sun=ds.sun.values, rain=ds.rain.values)
    for source in (frame, tmp_path / "t.csv", tmp_path / "t.npz"):
        with pytest.raises(InputError, match="needs variables with named dimensions, but 'sun'"):
            open_data(source, "sun", "rain", row_dims="row")


def test_naming_every_dimension_reads_cell_by_cell():
    arguments = (columns(), INPUTS, "heating")
    explicit = open_data(*arguments, row_dims=["row", "level"])
    np.testing.assert_array_equal(table(read(explicit)), table(read(open_data(*arguments))))
    assert explicit.n_rows == 120 and explicit.notes == ()
