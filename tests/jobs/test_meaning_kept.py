"""The output keeps what the data mean: directions, calendars, longitudes, labels, masks and units."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from conftest import sweep, sweep_but
from routes import cells, flow, opened, through_xarray
from scipy.io import savemat

from kernelgen.cli.options import time_list
from kernelgen.errors import DataError
from kernelgen.io import files
from kernelgen.io.model import ReadOptions, Variable
from kernelgen.io.times import date_on_clock


def clean(**keywords):
    return flow(np.random.default_rng(0), noise=0, **keywords)


def test_derivatives_are_along_a_depth_as_it_is_written(run):
    upward = clean(shape=(41, 41))
    section = upward.assign_coords(y=("y", -upward.y.values, {"units": "m", "positive": "down"}))
    section.v.attrs["positive"] = "up"
    section.to_netcdf("in.nc")
    derive = ("--derive", "jacobian,vorticity,divergence")
    run("apply", "div_free_2d", "in.nc", "-o", "applied.nc", "--save", "f.kgf", *derive)
    run("evaluate", "f.kgf", "-o", "evaluated.nc", *derive)
    direct = through_xarray("div_free_2d", section, derive=derive[1].split(","))
    for result in (opened("applied.nc"), opened("evaluated.nc"), direct):
        for component, axis in ("ux", "uy", "vx", "vy"):
            differences = result[component].differentiate(axis, edge_order=2)
            np.testing.assert_allclose(result[f"d{component}_d{axis}"], differences, atol=0.01)
        np.testing.assert_allclose(result.vorticity, result.dv_dx + result.du_dy, atol=1e-10)
        np.testing.assert_allclose(result.divergence, 0, atol=1e-10)


@pytest.mark.parametrize("suffix", ["csv", "npz", "vti"])
@pytest.mark.parametrize("clock", ["noleap", "360_day"])
def test_every_format_keeps_a_calendar(run, clock, suffix):
    clean(clock=clock).to_netcdf("in.nc")
    run("apply", "div_free_2d", "in.nc", "-o", f"out.{suffix}")
    run("apply", "div_free_2d", f"out.{suffix}", "-o", "back.nc")
    np.testing.assert_array_equal(opened("back.nc").time, opened("in.nc").time)


@sweep
@pytest.mark.parametrize("suffix", ["csv", "npz", "vti"])
def test_evaluate_keeps_a_calendar(run, suffix):
    clean(clock="360_day").to_netcdf("in.nc")
    run("apply", "div_free_2d", "in.nc", "-o", "out.nc", "--in-time", "--save", "f.kgf")
    run("evaluate", "f.kgf", "-o", f"out.{suffix}")
    assert files.read(Path(f"out.{suffix}")).frames[0].variable.meaning.calendar == "360_day"


@sweep_but("-10-0")
@pytest.mark.parametrize(("first", "shift"), [(-10, 0), (170, 180)])
def test_an_even_grid_spans_longitudes_that_wrap(first, shift):
    lon, lat = (first + np.arange(19.0) + shift) % 360 - shift, np.arange(45.0, 61)
    u = np.cos(np.radians(lat))[:, None] + 0 * lon
    wind = xr.Dataset({"u": (("lat", "lon"), u), "v": (("lat", "lon"), 0 * u)}, {"lon": lon, "lat": lat})
    result = through_xarray("div_free_2d", wind, grid=(7, 6))
    np.testing.assert_allclose(result.lon, np.linspace(first, first + 18, 7))
    np.testing.assert_allclose(result.u - np.cos(np.radians(result.lat)), 0, atol=1e-3, equal_nan=False)


def test_the_report_tells_apart_samples_that_lack_only_some_components(run):
    dataset = clean()
    dataset.u[4:6] = np.nan
    dataset.v[4] = np.nan
    dataset.to_netcdf("in.nc")
    printed = run("apply", "div_free_2d", "in.nc", "-o", "out.nc", "--method", "fit")
    assert "missing: 22 of 143 nodes; 11 lack only some components" in printed
    assert "missing nodes 11 of 143" in printed


@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize("labels", ["1.1 1.10 2 3", "1 01 2 3", "1 2 3 3b", "1E1 10 2 3", "1m 1 2m 2"])
def test_labels_are_text(tmp_path, labels, header):
    points = np.random.default_rng(0).random((80, 2))
    rows = [f"{x},{y},{y},{x},{label}" for (x, y), label in zip(points, labels.split() * 20, strict=True)]
    (tmp_path / "in.csv").write_text("\n".join(["x,y,u,v,line", *rows] if header else rows))
    columns = () if header else ("x", "y", "u", "v", "line")
    options = ReadOptions(columns, groups="line" if header else "5")
    groups = files.read(tmp_path / "in.csv", options).labels(())[:, 1]
    assert len(set(groups)) == 4
    np.testing.assert_array_equal(groups, np.tile(groups[:4], 20))


def test_a_coordinate_that_labels_the_groups_keeps_its_values(tmp_path):
    rows = [f"{x},{y:.2f},{y},{x}" for x in range(5) for y in (0.5, 1.0, 1.5)]
    (tmp_path / "in.csv").write_text("\n".join(["x,y,u,v", *rows]))
    assert files.read(tmp_path / "in.csv", ReadOptions(groups="y")).axes[1].values.tolist() == [0.5, 1.0, 1.5]


@pytest.mark.parametrize("marks_the_body", [True, False])
def test_the_first_frame_with_data_decides_a_mask(run, marks_the_body):
    dataset, body = clean(clock="ms"), np.zeros((13, 11), bool)
    body[4:8, 3:7] = True
    for name in "uv":
        dataset[name].values[:, body] = 0
        dataset[name][0] = np.nan
    dataset["mask"] = (("x", "y"), (body == marks_the_body).astype("i1"))
    dataset.to_netcdf("in.nc")
    assert "do not show which side" not in run("apply", "div_free_2d", "in.nc", "-o", "out.nc")
    results = [through_xarray("div_free_2d", one) for one in (dataset, dataset.chunk(time=1))]
    for result in (opened("out.nc"), *results):
        np.testing.assert_array_equal(result.filled[1].transpose("x", "y"), body)


def test_months_of_a_model_calendar_go_to_si():
    dataset = clean(clock="360_day")
    dataset.time.attrs["units"] = "months since 2000-01-01"
    dataset = xr.decode_cf(dataset)
    np.testing.assert_array_equal(through_xarray("div_free_2d", dataset, units="si").time, dataset.time)


@pytest.mark.parametrize("empty", [0, 1])
def test_an_empty_matlab_cell_is_an_empty_frame(tmp_path, empty):
    x, y = np.meshgrid(np.linspace(0, 1, 7), np.linspace(0, 1, 6))
    contents = {}
    for name, array in zip("xyuv", (x, y, *np.moveaxis(cells(x, y), -1, 0)), strict=True):
        contents[name] = np.empty((3, 1), object)
        for frame in range(3):
            contents[name][frame, 0] = np.zeros((0, 0)) if frame == empty else array
    savemat(tmp_path / "in.mat", contents)
    source = files.read(tmp_path / "in.mat")
    assert np.isnan(source.load((empty,))).all()
    np.testing.assert_array_equal(source.load((2,)), cells(x.T, y.T))


def test_matlab_colheaders_name_the_columns(tmp_path):
    x, y = (one.ravel() for one in np.meshgrid(np.arange(5.0), np.arange(4.0)))
    headers = np.array(["y [mm]", "x [mm]", "v", "u"], object)
    savemat(tmp_path / "in.mat", {"A": {"data": np.c_[y, x, 2 * x + 0.5, 3 * y + 0.5], "colheaders": headers}})
    source = files.read(tmp_path / "in.mat")
    assert [str(axis.variable) for axis in source.axes] == ["x [mm]", "y [mm]"]
    assert source.load(())[4, 1].tolist() == [3.5, 8.5]


def test_a_survey_in_mixed_lengths_goes_to_si():
    x, y, z = np.random.default_rng(0).uniform([-1e3, -1e3, 100], [1e3, 1e3, 130], (60, 3)).T
    reading = ("p", 1e10 * (z + 600) / (x**2 + y**2 + (z + 600) ** 2) ** 1.5, {"units": "nT"})

    def mapped(unit, size):
        places = {"x": ("p", x / size, {"units": unit}), "y": ("p", y / size, {"units": unit})}
        survey = xr.Dataset({"tmi": reading}, places | {"height": ("p", z, {"units": "m"})})
        return through_xarray("magnetostatic_3d", survey, sources="below", along=(60, 20), units="si", grid=(5, 5))

    mixed, metres = mapped("km", 1e3), mapped("m", 1)
    np.testing.assert_allclose(mixed.tmi_z, metres.tmi_z, rtol=1e-4, equal_nan=False)


@pytest.mark.parametrize(
    ("text", "seconds"), [("5ms,0.025s", [0.005, 0.025]), ("0s:1min:30s", [0, 30, 60]), ("1,2 s", [1, 2])]
)
def test_each_time_may_have_its_own_unit(text, seconds):
    np.testing.assert_allclose(time_list(text).values, seconds)


def test_a_bare_time_among_several_units_is_refused():
    with pytest.raises(DataError, match="every number a unit"):
        time_list("5ms,7,1s")


def test_a_date_keeps_its_milliseconds():
    clock = Variable("time", "milliseconds since 2021-03-01 06:00:00.123")
    assert date_on_clock(clock, "2021-03-01T06:00:00.138") == pytest.approx(15, abs=1e-12)
