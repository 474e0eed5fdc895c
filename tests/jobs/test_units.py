"""Units, clocks and standard errors on their way from a file to a result."""

import json
import warnings
from pathlib import Path

import cftime
import numpy as np
import pint
import pytest
import xarray as xr
from conftest import python, sweep, sweep_but
from measured import rms, table
from routes import cells, flow, opened, through_xarray

import kernelgen
from kernelgen.io import units

X, Y = np.meshgrid(np.linspace(0, 1, 9), np.linspace(0, 1, 8), indexing="ij")
# Names by which data files mean another unit than pint does, or a unit that pint lacks.
NOT_PINTS = ("G", "Gs", "gauss", "px", "pix", "pixel", "pixels", "dt", "frame", "frames", "gausss", "Nm", "mins", "kn")


def test_the_listed_units_are_as_large_as_pints():
    registry = pint.UnitRegistry()
    names = [name for name in units.listed_units() if not name.endswith(NOT_PINTS)]
    sizes = {name: registry.Quantity(1, name).to_base_units().magnitude for name in names}
    assert {name: units.listed_units()[name].size for name in names} == pytest.approx(sizes, rel=1e-12)


@pytest.mark.parametrize(
    ("given", "wanted", "ratio"),
    [
        ("km/h", "m s-1", 1 / 3.6),
        ("cm_per_s", "m.s**-1", 0.01),
        ("mm_s", "meter / second", 1e-3),
        ("ms-1", "m/s", 1),
        ("(m/s)^2/mm", "m s⁻²", 1e3),
        ("kG", "TESLA", 0.1),
        ("m a-1", "mm/yr", 1e3),
        ("hours since 2020-01-01", "s", 3600),
        ("nautical_mile", "km", 1.852),
        ("px/frame", "pixels/dt", 1),
        ("MPA", "mPa", 1e9),
        ("MHz", "mHz", 1e9),
        ("px", "m", None),
        ("degC", "K", None),
        ("m/s", "m", None),
    ],
)
def test_ratios(given, wanted, ratio):
    assert units.scale_ratio({given: 1}, {wanted: 1}) == pytest.approx(ratio)


def test_the_usual_units_do_not_load_pint():
    script = "import sys; from kernelgen.io import units; print(units.same_unit('m s-1', 'm/s'), 'pint' in sys.modules)"
    assert python("-c", script).split() == ["True", "False"]


def test_a_pint_that_does_not_load_is_reported(monkeypatch):
    monkeypatch.setattr(pint, "UnitRegistry", None)
    with pytest.warns(kernelgen.KernelgenWarning, match="pint is installed but does not load"):
        assert units._registry.__wrapped__() is None


@pytest.fixture
def rotation(run):
    """A rigid rotation at 10 rad/s, as PIV gives it: 100 mm wide, with velocities in m/s."""
    table("in.csv", "x [mm],y [mm],u [m/s],v [m/s]", 100 * X, 100 * Y, -Y, X)
    run("apply", "div_free_2d", "in.csv", "-o", "grid.csv", "--save", "f.kgf")


@pytest.mark.parametrize("command", [("apply", "div_free_2d", "in.csv"), ("evaluate", "f.kgf")])
def test_points_in_another_unit_are_converted(run, rotation, command):
    Path("at.csv").write_text("x [m],y [cm]\n0.03,5\n0.07,2\n")
    run(*command, "--at", "at.csv", "-o", "out.csv")
    assert Path("out.csv").read_text().startswith("x [mm],y [mm],u [m/s]")
    found = np.loadtxt("out.csv", delimiter=",", skiprows=1)[:, :4]
    np.testing.assert_allclose(found, [[30, 50, -0.5, 0.3], [70, 20, -0.2, 0.7]], rtol=1e-13)


@pytest.mark.parametrize(
    ("header", "words"), [("x [px],y [px]", "give it in mm"), ("lon,lat", "give them in the data's coordinates")]
)
def test_points_that_cannot_be_converted_are_refused(run, rotation, header, words):
    Path("at.csv").write_text(f"{header}\n3,5\n7,2\n")
    assert words in run("evaluate", "f.kgf", "--at", "at.csv", "-o", "out.csv", status=2)


def test_points_in_metres_are_refused_for_data_in_degrees(run, rng):
    flow(rng, "degrees").to_netcdf("in.nc")
    Path("at.csv").write_text("x [m],y [m]\n12,42\n13,43\n")
    assert "give it in degrees" in run("apply", "div_free_2d", "in.nc", "--at", "at.csv", "-o", "out.csv", status=2)


def test_a_current_in_another_unit_is_converted(run, rng):
    z = rng.uniform(20, 40, 150) * np.exp(2j * np.pi * rng.random(150))
    field = 1j / np.conj(z - 5)
    table("in.csv", "x [mm],y [mm],Bx,By", z.real, z.imag, field.real, field.imag)
    for unit, place in (("mm", 5), ("m", 0.005)):
        Path("wire.csv").write_text(f"x [{unit}],y [{unit}]\n{place},0\n")
        run("apply", "magnetostatic_2d", "in.csv", "--currents", "wire.csv", "--grid", "9,9", "-o", f"{unit}.npz")
    np.testing.assert_array_equal(np.load("m.npz")["Bx"], np.load("mm.npz")["Bx"])


def test_piv_in_mm_gives_pascals_and_hertz(run, rotation):
    arguments = "apply", "div_free_2d", "in.csv", "-o", "out.nc", "--derive", "vorticity,pressure", "--density", 1000
    assert "--units si" in run(*arguments, status=2)
    run(*arguments, "--units", "si")
    out = opened("out.nc")
    assert [out[name].units for name in ("x", "u", "vorticity", "pressure")] == ["m", "m/s", "1/s", "Pa"]
    np.testing.assert_allclose(out.vorticity, 20, rtol=1e-12)
    assert float(out.pressure[-1, -1] - out.pressure[0, 0]) == pytest.approx(1000, rel=1e-6)


@pytest.mark.parametrize("header", ["x [px],y [px],u [m/s],v [m/s]", "x [mm],y [mm],u,v"])
def test_what_has_no_si_unit_is_refused(run, header):
    table("in.csv", header, X, Y, -Y, X)
    assert "no unit that can be" in run("apply", "div_free_2d", "in.csv", "--units", "si", "-o", "out.csv", status=2)


@sweep
def test_a_saved_field_in_mm_warns_of_its_momentum(run, rotation):
    field = kernelgen.load_field("f.kgf")
    with pytest.warns(kernelgen.ReadingWarning, match="are in mm"):
        field.acceleration([30, 50])
    with pytest.warns(kernelgen.ReadingWarning, match="are in mm"):
        kernelgen.pressure(field)
    run("apply", "div_free_2d", "in.csv", "--units", "si", "-o", "out.csv", "--save", "si.kgf")
    with warnings.catch_warnings(action="error"):
        np.testing.assert_allclose(kernelgen.load_field("si.kgf").acceleration([0.03, 0.05]), [-3, -5])


def test_a_map_in_km_stays_in_its_place_in_metres(rng):
    given = flow(rng, "map", eastward=True)
    given.crs.attrs = {key: value for key, value in given.crs.attrs.items() if key != "crs_wkt"} | {
        "false_easting": 400
    }
    plain, converted = (through_xarray("div_free_2d", given, units=choice) for choice in (None, "si"))
    assert converted.crs.false_easting == 400_000
    np.testing.assert_allclose(converted.u.T, plain.u, rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("length", "moved", "strain", "unit"), [("m", "mm", 1e-6, None), ("km", "mm/yr", 1e-9, "1/yr")]
)
def test_a_strain_from_displacements_in_another_unit(run, length, moved, strain, unit):
    table("in.csv", f"x [{length}],y [{length}],u [{moved}],v [{moved}]", X, Y, X / 1000, 0 * X)
    run("apply", "saint_venant_2d", "in.csv", "-o", "out.nc")
    np.testing.assert_allclose(opened("out.nc").exx, strain, rtol=1e-10)
    assert opened("out.nc").exx.attrs.get("units") == unit


def test_info_shows_what_apply_will_use(run):
    table("in.csv", "r [cm],z [cm],Br [mT],Bz [mT]", X, Y, -X / 2, Y)
    facts = json.loads(run("info", "in.csv", "--spec", "magnetostatic_3d", "--units", "si", "--json"))
    assert facts["units"] == dict.fromkeys("xyz", "m") | dict.fromkeys(("Bx", "By", "Bz"), "T")
    assert facts["origin"] == [-0.01, -0.01, 0]


@sweep
@pytest.mark.parametrize(("clock", "seconds"), [("ms", 1e-3), ("dates", 3600), ("noleap", 86400), ("360_day", 86400)])
def test_the_time_derivative_is_per_second(run, rng, clock, seconds):
    """The flow's length scale is so large that its acceleration is just ∂u/∂t."""
    given = flow(rng, clock=clock, noise=0.002)
    given["x"], given["y"] = (given[name].copy(data=1e9 * given[name].data) for name in "xy")
    given.to_netcdf("in.nc")
    exact = cells(0.5, 0.5)[0] / 20 / seconds
    result = through_xarray("div_free_2d", opened("in.nc"), in_time=True, derive="acceleration")
    assert float(result.acceleration_x[2, 6, 5]) == pytest.approx(exact, rel=0.05)
    run("apply", "div_free_2d", "in.nc", "--in-time", "-o", "out.nc", "--save", "f.kgf")
    with pytest.warns(kernelgen.ReadingWarning, match="in the velocity's unit"):
        series = kernelgen.load_field("f.kgf")
    assert series.at(series.times[2]).rate([4e9, 0])[0] == pytest.approx(exact, rel=0.05)


@sweep_but("dates-2021-02-27T03:30-expected2")
@pytest.mark.parametrize(
    ("clock", "times", "expected"),
    [
        ("ms", "0.003s,0.0045s", [3, 4.5]),
        ("ms", "3000:4000:500us", [3, 3.5, 4]),
        ("dates", "2021-02-27T03:30", [3.5]),
        ("noleap", "2020-03-01,2020-03-02T12:00", [3, 4.5]),
        ("360_day", "1850-02-30", [3]),
    ],
)
def test_times_in_another_unit_are_converted(run, rng, clock, times, expected):
    flow(rng, clock=clock).to_netcdf("in.nc")
    run("apply", "div_free_2d", "in.nc", "--in-time", "--times", times, "-o", "a.nc", "--save", "f.kgf")
    run("evaluate", "f.kgf", "--times", times, "-o", "b.nc")
    for name in ("a.nc", "b.nc"):
        np.testing.assert_allclose(xr.load_dataset(name, decode_cf=False).time, expected, rtol=1e-14)


@sweep_but("noleap-times3-expected3")
@pytest.mark.parametrize(
    ("clock", "times", "expected"),
    [
        ("ms", pint.Quantity([0.0035], "s"), 3.5),
        ("ms", np.timedelta64(3500, "us"), 3.5),
        ("dates", "2021-02-27T03:30", np.datetime64("2021-02-27T03:30")),
        ("noleap", [cftime.DatetimeNoLeap(2020, 3, 1, 12)], cftime.DatetimeNoLeap(2020, 3, 1, 12)),
    ],
)
def test_a_dataset_is_given_at_times_of_any_kind(rng, clock, times, expected):
    given = xr.decode_cf(flow(rng, clock=clock), decode_timedelta=False)
    result = through_xarray("div_free_2d", given, in_time=True, times=times)
    assert result.time.values[0] == expected
    assert float(result.u[0, 6, 5]) == pytest.approx(cells(0.5, 0.5)[0] * 1.075, abs=0.01)


@pytest.mark.parametrize(
    ("clock", "times", "words"),
    [
        ("noleap", np.datetime64("2020-03-01"), "cannot be mixed"),
        ("ms", "2020-03-01", "plain numbers"),
        ("ms", [None], "numbers or dates"),
    ],
)
def test_times_of_another_clock_are_refused(rng, clock, times, words):
    with pytest.raises(kernelgen.DataError, match=words):
        kernelgen.apply_dataset("div_free_2d", flow(rng, clock=clock), in_time=True, times=times)


@sweep
def test_unix_times_keep_their_digits(run, rng):
    dates = np.datetime64(1_700_000_000_000, "ms") + 100 * np.arange(5)
    flow(rng, clock="ms").assign_coords(
        time=("time", dates.astype(float) / 1e3, {"units": "seconds since 1970-01-01"})
    ).to_netcdf("in.nc")
    run("apply", "div_free_2d", "in.nc", "--in-time", "-o", "a.nc", "--save", "f.kgf")
    run("evaluate", "f.kgf", "--times", "1700000000:1700000000.3:0.1", "-o", "b.nc")
    assert abs(opened("b.nc").time.values - dates[:4]).max() < np.timedelta64(1, "us")
    assert "to 1700000000.4 (2023-11-14T22:13:20.400)" in run("info", "f.kgf")


@pytest.mark.parametrize(("name", "stride"), [("frame", 1), ("t", 1), ("t", 40)])
def test_a_dropped_frame_keeps_its_place(run, rng, name, stride):
    """A rigid rotation at 1 rad/s, tracked in frames that are 0.1 s apart."""
    frames, tracks = np.meshgrid([0, 1, 2, 3, 5, 6, 7], np.arange(40), indexing="ij")
    z = (rng.uniform(-1, 1, (40, 2)) @ [1, 1j]) * np.exp(0.1j * frames) + 1e-4 * rng.normal(size=(7, 40, 2)) @ [1, 1j]
    table("in.csv", f"track,{name},x,y", tracks, stride * frames, z.real, z.imag)
    np.save("at.npy", [[0.5, 0.0]])
    run("apply", "div_free_2d", "in.csv", "--in-time", "--time-step", 0.1, "--at", "at.npy", "-o", "out.npz")
    np.testing.assert_allclose(np.diff(np.load("out.npz")["time"]), [0.1, 0.1, 0.2, 0.1])
    np.testing.assert_allclose(np.load("out.npz")["v"], 0.5, atol=0.01)


@pytest.mark.parametrize(
    ("header", "options"),
    [
        ("x,y,u [m/s],v [m/s],u_std [mm/s],v_std [mm/s]", ["--noise", "u_std,v_std"]),
        ("x,y,u [m/s],v [m/s],a [mm/s],b", ["--noise", "a", "--columns", "x,y,u,v"]),
        ("", ["--noise", "su,sv", "--columns", "x,y,u [m/s],v [m/s],su [mm/s],sv [mm/s]"]),
    ],
)
def test_columns_of_standard_errors(run, rng, header, options):
    points, noise = rng.uniform(0, 1, (100, 2)), 0.01 * 50 ** rng.uniform(0, 1, (100, 1))
    values = cells(*points.T) + noise * rng.normal(size=(100, 2))
    np.savetxt("in.csv", np.c_[points, values, 1000 * noise, 1000 * noise], delimiter=",", header=header, comments="")
    np.save("at.npy", points)
    run("apply", "div_free_2d", "in.csv", "--at", "at.npy", "-o", "out.npz", *options)
    expected = kernelgen.fit("div_free_2d", points, values, noise=noise)(points)
    np.testing.assert_allclose(np.load("out.npz")["u"], expected[:, 0], rtol=0, atol=1e-8)


@sweep
def test_variables_of_standard_errors_in_time(rng):
    exact = flow(rng, clock="ms", noise=0)
    errors = xr.where(exact.x > 4, 0.5, 0.005).broadcast_like(exact.u).transpose(*exact.u.dims).drop_attrs(deep=False)
    given = exact.assign(
        {name: exact[name].copy(data=exact[name] + errors * rng.normal(size=errors.shape)) for name in "uv"}
    )
    result = through_xarray("div_free_2d", given.assign(error=errors), in_time=True, noise="error")
    assert rms((result.u - exact.u).sel(x=slice(3, 4)).values) < 0.005


def test_a_column_of_noise_that_is_not_there_is_named(run, rotation):
    assert "'sigma'" in run(
        "apply", "div_free_2d", "in.csv", "--method", "fit", "--noise", "sigma", "-o", "a.nc", status=2
    )


def test_groups_may_be_named_by_text(run, rng):
    points, sensors = rng.uniform(0, 1, (120, 2)), np.arange(120) % 3
    values = cells(*points.T) + 0.2 * (sensors[:, None] - 1) + 0.01 * rng.normal(size=(120, 2))
    rows = (
        f"{','.join(map(str, row))},probe {'ABC'[n]}\n" for row, n in zip(np.c_[points, values], sensors, strict=True)
    )
    Path("in.csv").write_text("x,y,u,v,sensor\n" + "".join(rows))
    np.save("at.npy", points)
    run("apply", "div_free_2d", "in.csv", "--groups", "sensor", "--at", "at.npy", "-o", "out.npz")
    assert np.std(np.load("out.npz")["u"] - cells(*points.T)[:, 0]) < 0.01
