"""Projections, curved and staggered grids, and radars. pyproj makes the data, independently of the readers."""

import sys
from pathlib import Path

import numpy as np
import pyproj
import pytest
import xarray as xr
from conftest import FAULTS, sweep, sweep_but

import kernelgen

RADIUS, YX = 6_371_000.0, ("y", "x")
MAPS = {
    "polar": (f"+proj=stere +lat_0=90 +lat_ts=60 +lon_0=-45 +R={RADIUS}", (-3.9e6, 4.1e6), (-3.9e6, 4.1e6)),
    "lambert": (f"+proj=lcc +lat_0=38 +lat_1=30 +lat_2=50 +lon_0=-97 +R={RADIUS}", (-3e6, 1e6), (-1e6, 2e6)),
    "albers": (f"+proj=aea +lat_0=38 +lat_1=30 +lat_2=50 +lon_0=-97 +R={RADIUS}", (-3e6, 1e6), (-3e6, 2e6)),
}


def wind(lon, lat):
    """A rigid rotation about an axis through the equator: its wind as east + i north, and its vorticity."""
    lon, lat = np.radians(lon), np.radians(lat)
    return 20 * (np.sin(lat) * np.cos(lon) - 1j * np.sin(lon)), -40 / RADIUS * np.cos(lat) * np.cos(lon)


def on_map(name, x, y):
    """The longitudes, the latitudes, and the wind along the map's axes."""
    proj = pyproj.Proj(MAPS[name][0])
    lon, lat = proj(*np.meshgrid(x, y), inverse=True)
    factors = proj.get_factors(lon, lat)
    return lon, lat, wind(lon, lat)[0] * np.exp(1j * np.arctan2(factors.dy_dlam, factors.dx_dlam))


def projected(name, eastward, unit="m"):
    x, y = (np.linspace(*ends, 30) for ends in MAPS[name][1:])
    lon, lat, along = on_map(name, x, y)
    values, words = (wind(lon, lat)[0], ("eastward", "northward")) if eastward else (along, "xy")
    attributes = [{"standard_name": f"{word}_wind", "units": "m s-1", "grid_mapping": "crs"} for word in words]
    return xr.Dataset(
        {
            "u": (YX, values.real, attributes[0]),
            "v": (YX, values.imag, attributes[1]),
            "truth": (YX, wind(lon, lat)[1]),
            "crs": ((), 0, pyproj.CRS(MAPS[name][0]).to_cf()),
        },
        {one: (one, axis / {"m": 1, "km": 1e3}[unit], {"units": unit}) for one, axis in (("x", x), ("y", y))},
    )


@pytest.mark.parametrize(
    ("name", "eastward", "unit"), [("polar", False, "m"), ("polar", True, "km"), ("lambert", True, "m")]
)
def test_conformal_maps_are_exact(run, name, eastward, unit):
    given = projected(name, eastward, unit)
    given.to_netcdf("in.nc")
    assert "warning" not in run("decompose", "div_free_2d", "in.nc", "-o", "out.nc", "--derive", "vorticity")
    for out in (xr.load_dataset("out.nc"), kernelgen.decompose_dataset("div_free_2d", given, derive="vorticity")):
        assert abs(out.u - given.u).max() < 2e-3
        assert abs(out.v - given.v).max() < 2e-3
        assert abs(out.v_complement).max() < 2e-3
        assert abs(out.vorticity / {"m": 1, "km": 1e3}[unit] - given.truth).max() < 2e-3 * 40 / RADIUS


def test_maps_that_are_taken_as_flat_say_so(run, monkeypatch):
    projected("albers", False).to_netcdf("in.nc")
    assert "is not conformal" in run("apply", "div_free_2d", "in.nc", "-o", "out.nc").partition("warning:")[2]
    monkeypatch.setitem(sys.modules, "pyproj", None)
    assert "kernelgen[maps]" in run("apply", "div_free_2d", "in.nc", "-o", "out.nc").partition("warning:")[2]


def test_bearings_are_from_true_north(run):
    given = projected("lambert", True)
    shared = {"grid_mapping": "crs"}
    speed, bearing = np.hypot(given.u, given.v).data, np.degrees(np.arctan2(-given.u, -given.v)).data
    given.drop_vars(["u", "v", "truth"]).assign(
        wind_speed=(YX, speed, shared), wind_dir=(YX, bearing, shared)
    ).to_netcdf("in.nc")
    run("apply", "div_free_2d", "in.nc", "-o", "out.nc")
    out = xr.load_dataset("out.nc")
    assert abs(out.u - given.u).max() < 2e-3
    assert "eastward" in out.u.standard_name


@sweep
@pytest.mark.parametrize("suffix", [".nc", ".csv"])
def test_a_rotated_pole(run, suffix):
    pole = {"grid_north_pole_latitude": 39.25, "grid_north_pole_longitude": -162.0, "earth_radius": RADIUS}
    pole["grid_mapping_name"] = "rotated_latitude_longitude"
    crs, rlon, rlat = pyproj.CRS.from_cf(pole), np.linspace(-25, -10, 16), np.linspace(5, 20, 15)
    lon, lat = pyproj.Transformer.from_crs(crs, crs.source_crs, always_xy=True).transform(*np.meshgrid(rlon, rlat))
    values, over = wind(lon, lat)[0], ("rlat", "rlon")
    variables = {
        name: (over, component, {"standard_name": f"{word}_wind", "grid_mapping": "pole"})
        for name, component, word in (("u", values.real, "eastward"), ("v", values.imag, "northward"))
    }
    axes = {name: (name, axis, {"units": "degrees"}) for name, axis in (("rlon", rlon), ("rlat", rlat))}
    xr.Dataset({**variables, "pole": ((), 0, pole)}, {**axes, "lon": (over, lon), "lat": (over, lat)}).to_netcdf(
        "in.nc"
    )
    assert "warning" not in run("apply", "div_free_2d", "in.nc", "-o", f"out{suffix}")
    assert "16 nodes from -25" in run("info", f"out{suffix}")
    if suffix == ".nc":
        out = xr.load_dataset("out.nc")
        assert out.rlon.units == "degrees"
        assert out.rlat.standard_name == "grid_latitude"
        assert abs(out.u + 1j * out.v - values).max() < 1e-3
    else:
        assert "x [rotated_degrees_east]" in Path("out.csv").read_text()


def worst_error(path="out.nc"):
    out = xr.load_dataset(path)
    errors = abs(out.u + 1j * out.v - wind(*np.meshgrid(out.longitude, out.latitude))[0])
    return float(errors.where(out.filled == 0).max())


X, Y = np.linspace(-2.6e6, -1.8e6, 25), np.linspace(0.6e6, 1.3e6, 21)


@pytest.mark.parametrize(("prefix", "more"), [("grid_", {}), ("", {"GRIB_uvRelativeToGrid": 1})])
def test_winds_along_a_curved_grid(run, prefix, more):
    lon, lat, along = on_map("lambert", X[::2], Y[::2])
    variables = {
        name: (YX, component, {"standard_name": f"{prefix}{word}_wind", **more})
        for name, component, word in (("u", along.real, "eastward"), ("v", along.imag, "northward"))
    }
    xr.Dataset(variables, {"longitude": (YX, lon), "latitude": (YX, lat)}).to_netcdf("in.nc")
    assert "warning" not in run("apply", "div_free_2d", "in.nc", "-o", "out.nc")
    assert worst_error() < 0.01


def wrf():
    variables = {}
    for suffix, x, y in (("", X[1::2], Y[1::2]), ("_U", X[::2], Y[1::2]), ("_V", X[1::2], Y[::2])):
        rows = "south_north_stag" if suffix == "_V" else "south_north"
        columns = "west_east_stag" if suffix == "_U" else "west_east"
        over = ("Time", rows, columns)
        lon, lat, along = ([array] * 2 for array in on_map("lambert", x, y))
        variables |= {f"XLONG{suffix}": (over, lon), f"XLAT{suffix}": (over, lat)}
        attributes = {"MemoryOrder": "XY", "coordinates": f"XLONG{suffix} XLAT{suffix}"}
        parts = {"": {"U10": np.real, "V10": np.imag}, "_U": {"U": np.real}, "_V": {"V": np.imag}}[suffix]
        variables |= {name: (over, part(along), attributes) for name, part in parts.items()}
    xr.Dataset(variables).to_netcdf("wrf.nc")
    return ["wrf.nc"]


def nemo():
    for name, word, part, x, y in (("uo", "x", np.real, X[2::2], Y[1::2]), ("vo", "y", np.imag, X[1::2], Y[2::2])):
        lon, lat, along = on_map("lambert", x, y)
        values, mask = part(along), np.ones(lon.shape)
        values[:3, :3] = mask[:3, :3] = 0
        variables = {name: (YX, values, {"standard_name": f"sea_water_{word}_velocity"}), f"{name[0]}mask": (YX, mask)}
        xr.Dataset(variables, {"nav_lon": (YX, lon), "nav_lat": (YX, lat)}).to_netcdf(f"{name}.nc")
    return ["vo.nc", "uo.nc"]


@sweep_but("wrf-options1", "nemo-options2")
@pytest.mark.parametrize(("write", "options"), [(wrf, ()), (wrf, ("--columns", "XLONG,XLAT,U10,V10")), (nemo, ())])
def test_staggered_grids(run, write, options):
    """Ignoring that the components lie at different places would leave an error of 0.1."""
    assert "warning" not in run("apply", "div_free_2d", *write(), "-o", "out.nc", *options)
    assert worst_error() < 5e-3
    assert xr.load_dataset("out.nc").u.ndim == (3 if write is wrf else 2)


@sweep
def test_roms_and_a_cartesian_c_grid(run):
    run("apply", "div_free_2d", FAULTS / "ocean_c_grid.nc", "-o", "out.nc", "--plot", "out.png")
    out = xr.load_dataset("out.nc").where(lambda one: one.filled == 0)
    assert [float(out.u.mean()), float(out.v.mean())] == pytest.approx([0.2121, 0.2121], rel=3e-3)
    faces, centres = np.arange(13) / 4, np.arange(12) / 4 + 1 / 8
    u, v = np.outer(np.cos(centres), np.sin(faces)), -np.outer(np.sin(faces), np.cos(centres))
    axes = {"x": centres, "y": centres, "x_u": faces, "y_v": faces}
    xr.Dataset({"u": (("y", "x_u"), u), "v": (("y_v", "x"), v)}, axes).to_netcdf("in.nc")
    run("apply", "div_free_2d", "in.nc", "-o", "out.npz")
    assert abs(np.load("out.npz")["u"] - np.outer(np.sin(centres), np.cos(centres))).max() < 1e-5


@sweep
def test_two_radars(run):
    ranges, bearings = (array.ravel() for array in np.meshgrid(np.arange(4e3, 4e4, 4e3), np.arange(-60, 61, 10)))
    for name, site, facing in (("west", 5.0, 45), ("east", 5.5, -45)):
        lon, lat, heading = pyproj.Geod(a=RADIUS).fwd(0 * ranges + site, 0 * ranges + 50, bearings + facing, ranges)
        radial = np.real(wind(lon, lat)[0] * np.exp(-1j * np.radians(90 - heading)))
        flags = 128 * (np.arange(len(lon)) % 9 == 0)
        header = "%FileType: LLUV rdls\n%TimeStamp: 2020 01 02  03 00 00\n%TableType: LLUV RDL9\n"
        header += "%TableColumnTypes: LOND LATD VFLG VELO HEAD\n%TableStart:"
        np.savetxt(
            f"{name}.ruv",
            np.c_[lon, lat, flags, radial + flags, heading],
            header=header,
            footer="%TableEnd:",
            comments="",
        )
    assert "warning" not in run("apply", "div_free_2d", "west.ruv", "east.ruv", "-o", "out.nc", "--plot", "out.png")
    assert worst_error() < 1e-3
    assert "single radar" in run("apply", "div_free_2d", FAULTS / "radar_radials.ruv", "-o", "out.nc")
