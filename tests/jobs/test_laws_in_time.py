"""Laws that have time as a coordinate, from the commands and xarray."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import sweep
from measured import rms, table
from routes import KAPPA, RECORD_CLOCKS, daily_wave, flow, opened, record, through_xarray

import kernelgen
from kernelgen import DataError
from kernelgen.io import files
from kernelgen.io.model import ReadOptions

HEAT = "apply", "heat_1d", "--set", f"kappa={KAPPA}"
START = np.datetime64("2021-02-27T02:00", "s")


def seconds(dates):
    return (np.asarray(dates, "M8[ns]") - START) / np.timedelta64(1, "s")


def logged(rng):
    """The record as a data logger's table, with a column of dates."""
    rows = xr.decode_cf(record(rng)).to_dataframe().reset_index()[["time", "depth", "T"]]
    return rows.set_axis(["time", "depth [m]", "T [degC]"], axis=1)


def read(paths, coordinates, components, **options):
    paths = [paths] if isinstance(paths, str) else paths
    options = ReadOptions(expected_coordinates=coordinates, expected_components=components, **options)
    return files.read_series(list(map(Path, paths)), options)


@pytest.fixture(scope="module")
def heat():
    return kernelgen.compile("heat_1d", parameters={"kappa": KAPPA})


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_table_of_dates_comes_back_with_them(run, rng):
    logged(rng).to_csv("in.csv", index=False)
    printed = run(*HEAT, "in.csv", "-o", "out.csv", "--save", "f.kgf", "--error-bars", "--plot", "out.png")
    assert "lengths in m and times in seconds" in printed
    out = pd.read_csv("out.csv", parse_dates=["t"])
    assert sorted(set(out.t)) == sorted(set(logged(rng).time))
    assert rms(out["T [degC]"] - daily_wave(out["x [m]"], seconds(out.t))) < 0.04
    assert 0.003 < out["T_std [degC]"].median() < 0.03
    assert Path("out.png").stat().st_size > 10_000
    Path("at.csv").write_text("date,depth [cm]\n2021-02-27T13:30,12\n2021-02-28T17:00,25\n")
    run("evaluate", "f.kgf", "--at", "at.csv", "-o", "at_out.csv")
    out = pd.read_csv("at_out.csv")
    assert out.t.tolist() == ["2021-02-27T13:30:00", "2021-02-28T17:00:00"]
    assert out.filled.tolist() == [0, 1]  # the second lies an hour beyond the record
    np.testing.assert_allclose(out["T [degC]"], daily_wave(out["x [m]"], seconds(out.t)), atol=0.1)
    np.testing.assert_allclose(
        kernelgen.load_field("f.kgf")(np.c_[out["x [m]"], seconds(out.t)])[:, 0], out["T [degC]"], rtol=1e-12
    )
    run("export", "f.kgf", "-o", "f.c")
    assert "t [seconds since 2021-02-27T02:00:00]" in Path("f.h").read_text()
    Path("at.csv").write_text("time,x\n2021-04-01 12:00,0.1\n")
    assert "seconds since 2021-02-27T02" in run("evaluate", "f.kgf", "--at", "at.csv", "-o", "late.csv", status=2)
    assert "NaN" in run("evaluate", "f.kgf", "--times", "2021-02-28,2021-04-01", "-o", "late.nc")
    assert opened("late.nc")["T"].isnull().all("x").values.tolist() == [False, True]


@pytest.mark.parametrize("clock", ["noleap", "minutes"])
def test_the_time_is_taken_in_seconds(rng, heat, clock):
    given = xr.decode_cf(record(rng, clock), decode_timedelta=False)
    result = through_xarray(heat, given, derive="jacobian")
    assert result.time.values.tolist() == given.time.values.tolist()
    depth, time = result.depth, xr.DataArray(np.arange(20) * RECORD_CLOCKS[clock][2], dims="time")
    rate = daily_wave(depth, time + 0.5) - daily_wave(depth, time - 0.5)
    assert rms((result.dT_dt - rate).values) < 0.05 * rms(rate.values)
    assert result.dT_dt.units == "(degC)/s"
    assert result.dT_dx.units == "(degC)/m"


def test_a_dataset_answers_at_other_dates(rng, heat):
    given = xr.decode_cf(record(rng, layout="stations"))
    dates = np.array(["2021-02-27T07:10", "2021-02-28T23:00"], "M8[ns]")
    box = [(0, 0.3), (START, np.datetime64("2021-03-01"))]
    result = through_xarray(heat, given, times=dates, box=box)
    np.testing.assert_array_equal(result.time, dates)
    assert not result["T"].isnull().any()
    np.testing.assert_allclose(result["T"][0], daily_wave(result.depth, seconds(dates[0])), atol=0.1)
    with pytest.raises(DataError, match="give dates"):
        through_xarray(heat, given, times=[1.0, 2.0])


@sweep
def test_an_estimate_reaches_every_output(run, rng):
    record(rng).to_netcdf("in.nc")
    printed = run(
        "apply", "heat_1d", "in.nc", "--set", "kappa=2e-6", "--estimate", "kappa", "-o", "a.nc", "--save", "f.kgf"
    )
    value, error = json.loads(run("info", "f.kgf", "--json"))["parameters"]["kappa"]
    assert abs(value - KAPPA) < 4 * error
    assert error < 0.05 * KAPPA
    assert f"kappa {value:.4g} ±" in printed
    run("evaluate", "f.kgf", "-o", "b.nc")
    kernel = kernelgen.compile("heat_1d", parameters={"kappa": 2e-6})
    for out in (opened("a.nc"), opened("b.nc"), through_xarray(kernel, opened("in.nc"), estimate="kappa")):
        assert out.attrs["kappa"] == pytest.approx(value, rel=1e-3)
        assert out.attrs["kappa_std"] == pytest.approx(error, rel=1e-3)


def test_another_length_than_the_metre_draws_a_warning(run, rng):
    given = record(rng)
    given.assign_coords(depth=(100 * given.depth).assign_attrs(units="cm")).to_netcdf("in.nc")
    printed = run("apply", "heat_1d", "in.nc", "--set", "kappa=0.01", "-o", "out.nc")
    assert "lengths in cm and times in seconds" in printed.partition("warning:")[2]


def test_a_sensors_place_may_name_its_group(run, rng):
    rows = logged(rng).rename(columns={"depth [m]": "distance [m]"})
    rows.assign(**{"error [K]": 0.02}).to_csv("in.csv", index=False)
    run(*HEAT, "in.csv", "-o", "out.nc", "--groups", "distance", "--noise", "error")
    assert opened("out.nc").x.values.tolist() == [0, 0.07, 0.2, 0.3]


def test_components_that_were_not_measured(run, rng):
    Path("string.yaml").write_text(
        "coordinates: [x, t]\ncomponents: [v, p]\nconstraints: ['diff(v, t) + diff(p, x)', 'diff(p, t) + diff(v, x)']"
    )
    x, t = rng.uniform(0, 3, (2, 100))
    table("in.csv", "time [ms],x,p", 1000 * t, x, np.sin(2 * (x - t)) + 0.01 * rng.normal(size=100))
    assert "v has no samples" in run("apply", "string.yaml", "in.csv", "-o", "out.nc", "--grid", "9,9")
    out = opened("out.nc")
    assert out.t.units == "ms"
    assert float((out.v - np.sin(2 * (out.x - out.t / 1000))).std()) < 0.05


@sweep
def test_sensors_on_a_line_of_a_plane(run, rng):
    x, t = np.meshgrid(np.linspace(0, 2, 6), np.linspace(0, 3, 16))
    table("in.csv", "t [s],x [m],y [m],p [Pa]", t, x, 0 * x, np.sin(2 * t - x) + 0.01 * rng.normal(size=x.shape))
    run("apply", "wave_2d", "in.csv", "-o", "out.nc", "--refine", "2", "--plot", "out.png")
    out = opened("out.nc")
    assert out.u.shape == (31, 1, 11)
    assert rms((out.u - np.sin(2 * out.t - out.x)).values) < 0.03


def test_an_ordinary_differential_equation(run, rng):
    Path("spring.yaml").write_text(
        "coordinates: [t]\ncomponents: [x]\nconstraints: ['diff(x, t, 2) + diff(x, t) + 9*x']"
    )
    t = np.sort(rng.uniform(0, 4, 40))
    swing = np.exp(-t / 2) * np.cos(8.75**0.5 * t)
    table("in.csv", "x [mm],time [ms]", swing + 0.01 * rng.normal(size=40), 1000 * t)
    run("apply", "spring.yaml", "in.csv", "-o", "out.nc", "--plot", "out.png")
    assert rms(opened("out.nc").x.values - swing) < 0.01


def test_divergence_and_vorticity_are_of_space(rng):
    kernel = kernelgen.compile(
        kernelgen.Spec(["x", "y", "t"], ["h", "u", "v"], constraints=["diff(h, t) + diff(u, x) + diff(v, y)"])
    )
    x, y, t = (xr.DataArray(np.linspace(0, 1, 8), dims=name) for name in ("x", "y", "time"))
    parts = xr.broadcast(-3 * t + 0 * x, x - 5 * y + t, 2 * y + 7 * t)
    given = xr.Dataset(dict(zip("huv", parts, strict=True)), {"x": x, "y": y, "time": t})
    result = through_xarray(kernel, given, derive=["divergence", "vorticity"])
    np.testing.assert_allclose(result.divergence, 3, atol=1e-9)
    np.testing.assert_allclose(result.vorticity, 5, atol=1e-9)


@pytest.mark.parametrize(
    ("spec", "options", "words"),
    [
        ("heat_1d", "--derive divergence", "no vector"),
        ("heat_1d", "--derive acceleration", "not derived for a law in time"),
        ("heat_1d", "--in-time", "not a series of frames"),
        ("heat_1d", "--method spline", "--method fit"),
        ("heat_2d", "", "heat_2d is 3D, but the data are 2D, over depth, time"),
    ],
)
def test_refusals(run, rng, spec, options, words):
    logged(rng).to_csv("in.csv", index=False)
    assert words in run("apply", spec, "in.csv", "-o", "out.nc", *options.split(), status=2)


def test_a_series_has_no_estimate(rng):
    with pytest.raises(kernelgen.KernelgenError, match="no estimate"):
        through_xarray("div_free_2d", flow(rng, clock="ms"), in_time=True, estimate="a")


def test_a_further_axis_of_space_is_not_ignored(run, rng):
    table("in.csv", "x,y,time,T", *rng.random((4, 50)))
    assert "the data are 3D" in run("apply", "heat_1d", "in.csv", "-o", "out.nc", status=2)


@pytest.mark.parametrize(
    ("header", "columns", "expected"),
    [
        ("time,z,y,x,T", (), "x y z time"),
        ("T,t,depth,lon,lat", (), "lon lat depth t"),
        ("a,b,c,clock [s],T", ("clock", "a", "b", "c", "T"), "a b c clock"),
        ("x,y,z,time,warmth", ("warmth",), "x y z time"),
    ],
)
def test_the_columns_of_four_coordinates(folder, rng, header, columns, expected):
    table("in.csv", header, *rng.random((5, 40)))
    source = read("in.csv", "xyzt", "T", columns=columns)
    assert [axis.variable.name for axis in source.axes] == expected.split()
    assert len(source.components) == 1


def test_components_that_are_chosen_by_position_draw_a_warning(folder, rng):
    table("in.csv", "x,time,Ey,Ez,Hy,Hz", *rng.random((6, 40)))
    source = read("in.csv", ("x", "t"), ("Ey", "Ez", "By", "Bz"))
    assert any(note.doubtful and "by position alone" in note.text for note in source.notes)


def test_stations_with_names_and_dates(folder, rng):
    places = {name: ("microphone", rng.random(3)) for name in "xy"}
    times = START + np.arange(8)
    values = rng.normal(size=(3, 8))
    given = xr.Dataset({"p": (("microphone", "time"), values)}, {**places, "microphone": list("abc"), "time": times})
    given.to_netcdf("in.nc")
    source = read("in.nc", ("x", "y", "t"), ("u",), groups="microphone")
    assert not source.frames
    rows, labels = source.load(()), source.labels(())
    own = rows[:, 0] == places["x"][1][1]
    np.testing.assert_array_equal(rows[own, 3], values[1])
    assert len(set(labels[own, 1]) & set(labels[~own, 1])) == 0


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 0, 1), (2, 1, 0)])
def test_arrays_without_dimensions(folder, rng, order):
    values = rng.normal(size=(4, 5, 7))
    np.savez("in.npz", x=np.arange(4.0), y=np.arange(5.0), time=START + np.arange(7), u=values.transpose(order))
    source = read("in.npz", ("x", "y", "t"), ("u",))
    assert source.axes[2].variable.meaning.calendar
    np.testing.assert_array_equal(source.load(())[..., 0], values)


@pytest.mark.parametrize("size", [1, 10])
def test_files_of_one_record_are_joined(folder, rng, size):
    given = xr.decode_cf(record(rng))
    paths = [f"{start}.nc" for start in range(0, 20, size)]
    for number, path in enumerate(paths):  # each counts its time from its own start
        given.isel(time=slice(number * size, (number + 1) * size)).drop_encoding().to_netcdf(path)
    source = read(paths, ("x", "t"), ("T",), crop="depth=0.05:,time=:2021-02-28T00:00")
    np.testing.assert_array_equal(source.load(())[..., 0], given["T"].transpose("depth", "time")[1:, :12])


def test_positions_in_a_table_of_their_own(folder, rng):
    Path("sensors.csv").write_text("sensor,x [m]\n1,0\n2,0.4\n3,0.5\n")
    sensor, time = np.meshgrid([1, 2, 3], np.arange(6))
    table("readings.csv", "sensor,time [s],T", sensor, time, sensor + time / 10)
    source = read(["sensors.csv", "readings.csv"], ("x", "t"), ("T",))
    np.testing.assert_allclose(source.load(())[..., 0], (sensor + time / 10).T)
