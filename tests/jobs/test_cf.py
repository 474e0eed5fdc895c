"""NetCDF output against the CF conventions. The checker has its own table of names, and needs no network."""

import os
import sys

import numpy as np
import pyproj
import pytest
import xarray as xr
from compliance_checker.suite import CheckSuite
from conftest import sweep_but
from measured import table
from routes import cells, flow, opened, through_xarray

from kernelgen.io.cf_output import CONVENTIONS

# The checker's weight of what CF requires. Lower ones are advice.
REQUIRED = 3
pytestmark = pytest.mark.filterwarnings("ignore:The ioos_sos checker:DeprecationWarning")


def violations(path):
    suite, version = CheckSuite(), CONVENTIONS.lower().replace("-", ":")
    suite.load_all_available_checkers()
    with suite.load_dataset(path) as dataset:
        results, crashes = suite.run_all(dataset, [version], skip_checks=[])[version]
    assert not crashes
    return [text for one in results if one.weight >= REQUIRED and one.value[0] < one.value[1] for text in one.msgs]


@sweep_but("no unit-None---at at.npy", "degrees-dates---method spline", "map-noleap---refine 2")
@pytest.mark.parametrize(
    ("place", "clock", "options"),
    [
        ("mm", None, "--method fit --error-bars --derive vorticity,q"),
        ("no unit", None, "--at at.npy"),
        ("degrees", "dates", "--method spline"),
        ("map", "noleap", "--refine 2"),
        ("m", "360_day", "--in-time --save f.kgf"),
    ],
)
def test_outputs_are_valid(run, rng, place, clock, options):
    given = flow(rng, place, clock=clock)
    given.u.attrs["cell_methods"] = "height: mean"
    given.to_netcdf("in.nc")
    np.save("at.npy", [[0.5, 0.5], [0.2, 0.7]])
    run("decompose", "div_free_2d", "in.nc", "-o", "out.nc", *options.split())
    if "--save" in options:
        run("evaluate", "f.kgf", "-o", "again.nc")
        assert violations("again.nc") == []
    assert violations("out.nc") == []
    assert opened("out.nc").Conventions == CONVENTIONS
    assert np.isnan(opened("out.nc").u.encoding["_FillValue"])


def test_a_time_without_a_reference_date_is_not_marked_as_a_date(run, rng):
    """CF gives names no meaning, but the checker takes whatever is called time for a date."""
    given = flow(rng, clock="ms").rename(time="delay")
    given.delay.attrs |= {"standard_name": "time", "axis": "T"}
    given.to_netcdf("in.nc")
    run("apply", "div_free_2d", "in.nc", "-o", "out.nc")
    assert opened("out.nc").delay.units == "ms"
    assert violations("out.nc") == []


def test_the_checker_finds_a_made_up_name(run, rng):
    given = flow(rng)
    given.u.attrs["standard_name"] = "eastward_velocity"
    given.to_netcdf("in.nc")
    assert any("eastward_velocity" in text for text in violations("in.nc"))


@pytest.mark.parametrize(("speed", "name"), [("wind_speed", "eastward_wind"), ("speed", None)])
def test_bearings_on_a_map_get_a_real_name_or_none(run, rng, speed, name):
    given = flow(rng, "map")
    variables = {
        speed: np.hypot(given.u, given.v).drop_attrs(deep=False).assign_attrs(grid_mapping="crs", units="m/s"),
        "heading": np.degrees(np.arctan2(given.u, given.v)).drop_attrs(deep=False).assign_attrs(grid_mapping="crs"),
    }
    given.drop_vars(["u", "v"]).assign(variables).to_netcdf("in.nc")
    run("apply", "div_free_2d", "in.nc", "--direction", "to", "-o", "out.nc")
    assert opened("out.nc").u.attrs.get("standard_name") == name
    assert violations("out.nc") == []


def test_stations_name_no_grid_mapping_that_is_not_written(run, rng):
    x, y = rng.uniform(0, 1, (2, 60))
    attributes = {"grid_mapping": "crs", "coordinates": "lon lat"}
    variables = {name: ("station", cells(x, y)[:, n], attributes) for n, name in enumerate("uv")}
    places = {"lon": ("station", x + 5), "lat": ("station", y), "crs": ((), 0, pyproj.CRS(4326).to_cf())}
    xr.Dataset(variables | places).to_netcdf("in.nc")
    run("apply", "div_free_2d", "in.nc", "-o", "out.nc")
    assert violations("out.nc") == []


def test_a_new_grid_keeps_nothing_that_describes_the_old_one(run, rng):
    given = flow(rng, "map").assign(spread=lambda one: abs(one.u).drop_attrs(deep=False))
    given.crs.attrs["GeoTransform"] = "-2537.5 75 0 555 0 90"
    given.u.attrs["ancillary_variables"] = "spread"
    given.to_netcdf("in.nc")
    run("apply", "div_free_2d", "in.nc", "--refine", 2, "-o", "out.nc")
    for out in (opened("out.nc"), through_xarray("div_free_2d", given, refine=2)):
        assert "GeoTransform" not in out.crs.attrs
        assert "ancillary_variables" not in out.u.attrs
        assert out.potential.grid_mapping == "crs"
    assert "GeoTransform" in given.crs.attrs
    assert given.u.ancillary_variables == "spread"


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such names")
def test_file_names_that_are_not_utf_8(run):
    x, y = np.mgrid[:6, :5]
    names = [table(os.fsdecode(b"r\xe9sultat%d.csv" % number), "x,y,u,v", x, y, y, x) for number in (1, 2)]
    run("apply", "div_free_2d", *names, "-o", "out.nc")
    assert r"r\udce9sultat1.csv" in opened("out.nc").comment
