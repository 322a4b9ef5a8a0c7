"""A model that was fitted with `row_dims`: its predictions, scores, updates and exports."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bigemu
from bigemu import Emulator, open_data
from bigemu.errors import BigemuWarning, InputError
from tests.data.columns import INPUTS, OUTPUTS, columns, stacked

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:The data type")
ROWS = ["time", "ncol"]


def fit(source, inputs=INPUTS, outputs=OUTPUTS, row_dims=ROWS):
    return Emulator(n_centers=30).fit(open_data(source, inputs, outputs, row_dims=row_dims))


@pytest.fixture(scope="module")
def emu(tmp_path_factory):
    path = tmp_path_factory.mktemp("columns") / "model.zarr"
    fit(columns(time=8, ncol=10)).save(path)
    return bigemu.load(path)


@pytest.fixture
def fresh():
    return columns(1, time=3, ncol=3).assign_coords(time=[0, 6, 12], lat=("ncol", [1.0, 2, 3]))


def test_a_saved_model_knows_its_rows_and_cells(emu):
    schema = emu._fit.schema
    assert schema == open_data(columns(time=8, ncol=10), INPUTS, OUTPUTS, row_dims=ROWS).schema
    assert (schema.row_dims, schema.inputs[1].dims) == (("time", "ncol"), ("level",))
    assert list(emu.feature_names_in_[2:4]) == ["kelvin[2]", "vapour[0]"]


@pytest.mark.parametrize("chunks", [None, 2])
def test_xarray_predictions_keep_each_variables_dimensions(emu, fresh, chunks):
    X = stacked(fresh, INPUTS, ROWS)
    turned = fresh.transpose("level", "ncol", "kind", "time")  # all but "kind" are equally long
    turned = turned.chunk(chunks) if chunks else turned
    expected = (*emu.predict(X, return_std=True), *emu.predict_interval(X))
    found = (*emu.predict(turned, return_std=True), *emu.predict_interval(turned))
    for result, matrix in zip(found, expected, strict=True):
        np.testing.assert_allclose(stacked(result, OUTPUTS, ROWS), matrix, rtol=1e-7)
        assert bool(result.chunks) == bool(chunks)
        for name in OUTPUTS:
            assert (result[name].dims, result[name].attrs) == (fresh[name].dims, fresh[name].attrs)
        xr.testing.assert_equal(result.coords.to_dataset(), fresh.coords.to_dataset())
    gradient = emu.gradient(turned).flux
    assert gradient.dims == (*ROWS, "kind", "input")
    np.testing.assert_allclose(gradient.values.reshape(9, 2, 8), emu.gradient(X)[:, 3:5], 1e-7)


def test_rows_may_lie_along_other_dimensions_or_none(emu, fresh):
    whole = emu.predict(fresh)
    for change in (
        lambda ds: ds.isel(time=1),
        lambda ds: ds.isel(time=1, ncol=2),
        lambda ds: ds.isel(time=1).rename(ncol="site"),
    ):
        xr.testing.assert_allclose(emu.predict(change(fresh)), change(whole))
    swept = emu.predict(fresh.assign(sun=("case", [1.2, 1.7])))
    xr.testing.assert_allclose(swept.isel(case=1), emu.predict(fresh.assign(sun=1.7)))


def test_plain_arrays_tables_and_paths_give_the_same(emu, fresh, tmp_path):
    X = stacked(fresh, INPUTS, ROWS)
    fresh.isel(time=0).transpose().to_netcdf(tmp_path / "first.nc")
    expected = emu.predict(X)
    by_name = {"sun": X[:, 7], "surface": X[:, 6], "vapour": X[:, 3:6], "kelvin": X[:, :3]}
    frame = pd.DataFrame(X, columns=emu.feature_names_in_).iloc[:, ::-1]
    for source in (by_name, frame, xr.DataArray(X, dims=("point", "column"))):
        found = emu.predict(source)
        found = stacked(found, OUTPUTS, "point") if isinstance(found, xr.Dataset) else found
        np.testing.assert_allclose(found, expected, rtol=1e-7)
    np.testing.assert_allclose(emu.predict(tmp_path / "first.nc"), expected[:3], rtol=1e-7)


def test_validation_and_scores_need_no_row_dims(emu, fresh, tmp_path):
    X, Y = (stacked(fresh, names, ROWS) for names in (INPUTS, OUTPUTS))
    turned = fresh.transpose()
    turned.to_netcdf(tmp_path / "fresh.nc")
    expected = bigemu.validate(emu, X, Y).rmse
    for data in ([tmp_path / "fresh.nc"], [turned], [turned[INPUTS], fresh[OUTPUTS[::-1]]]):
        np.testing.assert_allclose(bigemu.validate(emu, *data).rmse, expected, rtol=1e-6)
    assert emu.score(turned, fresh) == pytest.approx(emu.score(X, Y))
    assert emu.score(turned, Y) == pytest.approx(emu.score(X, Y))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda ds: ds.rename(level="lev"), r"along 'level'.*\(time, ncol, lev\)"),
        (lambda ds: ds.isel(level=[0, 1]), r"\(level: 2\) in the data, but the cells \(level: 3\)"),
        (lambda ds: ds.isel(level=[2, 1, 0]), "coordinate 'level' of 'kelvin' differs"),
        (lambda ds: ds.assign(sun=ds.kelvin), "from 'sun' one value"),
        (lambda ds: ds.assign(kelvin=ds.sun), "from 'kelvin' its values along 'level'"),
        (lambda ds: open_data(ds, INPUTS, "heating"), "open both with row_dims"),
        (
            lambda _: dict(zip(INPUTS, [np.ones((2, n)) for n in (2, 4, 1, 1)], strict=True)),
            r"'kelvin' has the shape \(2,\)",
        ),
    ],
)
def test_other_cells_are_refused(emu, fresh, change, message):
    with pytest.raises(InputError, match=message):
        emu.predict(change(fresh))


def test_an_unnamed_square_array_is_not_read_along_its_levels():
    emu = fit(columns(), "kelvin", "heating", "row")
    square = columns(1, row=3).kelvin.rename(None)
    np.testing.assert_allclose(emu.predict(square), emu.predict(square.values))
    with pytest.raises(InputError, match="starts with 'level'"):
        emu.predict(square.T)


def test_dimensions_within_a_row_are_matched_by_name(tmp_path):
    def with_bands(ds):
        bands = xr.DataArray([1.0, 2, 4], dims="band")
        return ds.assign(optics=ds.vapour**bands, spectrum=ds.heating * bands)

    first, second = with_bands(columns(0)), with_bands(columns(1))
    first.to_netcdf(tmp_path / "0.nc")
    second.transpose().to_netcdf(tmp_path / "1.nc")
    both = xr.concat([first, second], "row")
    from_files, emu = (fit(source, "optics", "spectrum", "row") for source in (tmp_path, both))
    expected = emu.predict(stacked(second, ["optics"], "row")).reshape(40, 3, 3)
    for points in (second.transpose(), second.optics.transpose("band", "row", "level")):
        found = from_files.predict(points)
        assert found.dims == ("row", "level", "band")
        np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_updates_read_appended_rows_and_new_sources_as_columns(tmp_path):
    path = tmp_path / "runs.zarr"
    columns(time=8, ncol=10).transpose("time", "level", ...).chunk(time=2).to_zarr(path)
    fit(path).save(tmp_path / "model.zarr")
    emu = bigemu.load(tmp_path / "model.zarr")
    assert emu.update().update_report_["status"] == "unchanged"
    columns(1, time=2, ncol=10).transpose("time", "level", ...).to_zarr(path, append_dim="time")
    columns(2, site=15).transpose().to_netcdf(tmp_path / "sites.nc")
    options = {"refit": "never", "force": True}
    assert emu.update(**options).update_report_["n_new_rows"] == 20
    assert emu.update(tmp_path / "sites.nc", **options).update_report_["n_new_rows"] == 15
    assert emu.update().update_report_["status"] == "unchanged"
    assert emu.update(refit="always", force=True).n_rows_ == 115
    assert emu.partial_fit(columns(3, row=5)).n_rows_ == 120
    assert emu._fit.schema.row_dims == ("time", "ncol")


def test_a_label_may_be_broadcast_along_the_rows(fresh):
    ds = columns(time=8, ncol=10).assign(soil=("ncol", ["clay", "sand"] * 5))
    emu = Emulator(n_centers=30, categorical="soil")
    emu.fit(open_data(ds, ["kelvin", "soil"], OUTPUTS, row_dims=ROWS))
    fresh["soil"] = ("ncol", ["sand", "sand", "clay"])
    X = np.column_stack([stacked(fresh, ["kelvin"], ROWS).astype(object), [*fresh.soil.values] * 3])
    np.testing.assert_allclose(stacked(emu.predict(fresh), OUTPUTS, ROWS), emu.predict(X), 1e-7)
    frame = pd.DataFrame(X, columns=emu.feature_names_in_).infer_objects().iloc[:, ::-1]
    np.testing.assert_allclose(emu.predict(frame), emu.predict(X), 1e-7)
    Y = stacked(fresh, OUTPUTS, ROWS)
    assert emu.score(fresh, fresh) == pytest.approx(emu.score(X, Y))
    np.testing.assert_allclose(bigemu.validate(emu, X, Y).rmse, bigemu.validate(emu, fresh).rmse)


def test_outputs_that_disagree_on_a_dimension_lie_along_one_axis(tmp_path):
    ds = columns()
    ds[["kelvin", "heating"]].to_zarr(tmp_path / "runs.zarr")
    ds[["vapour"]].isel(level=[0, 1]).to_zarr(tmp_path / "runs.zarr", group="half")
    emu = fit(tmp_path / "runs.zarr", "kelvin", ["heating", "half/vapour"], "row")
    assert emu.predict(ds).sizes == {"row": 40, "output": 5}


def test_exports_name_each_cell(emu, tmp_path):
    bigemu.export(emu, tmp_path / "exported", format="c")
    content = b"".join(path.read_bytes() for path in (tmp_path / "exported").iterdir())
    for name in ("kelvin[0]", "vapour[2]", "heating[1]", "flux[1]"):
        assert name.encode() in content


def test_a_fit_that_reads_profiles_cell_by_cell_says_so():
    data = open_data(columns(time=4, ncol=5), INPUTS, "heating")
    with pytest.warns(BigemuWarning, match=r"cell by cell.*'level'.*--row-dims time,ncol\)"):
        assert Emulator(n_centers=10).fit(data).n_rows_ == 60
    assert open_data(columns(), [*INPUTS, "level"], "heating").notes == ()
    assert open_data(columns(), ["sun", "surface"], "heating").notes == ()
    with pytest.raises(InputError, match="row_dims='row'"):
        open_data(columns(), INPUTS, OUTPUTS)
