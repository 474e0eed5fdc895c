"""info, apply and decompose, from file to file."""

import csv
import json
import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import xarray as xr
from conftest import sweep_but
from fields import FLOWS, box, mesh
from matplotlib.image import imread

import kernelgen
from kernelgen.io import files
from kernelgen.io.formats import metadata

AXES = box(13, 11)
NODES = mesh(AXES)
VALUES = FLOWS["cells"](NODES)
FORMATS = ["csv", "npz", "nc", "vti"]


def save(name, header, *columns):
    table = np.concatenate([NODES, *(np.atleast_3d(column) for column in columns)], axis=-1)
    np.savetxt(name, table.reshape(13 * 11, -1), delimiter=",", header=header, comments="")


@pytest.fixture
def gappy(run):
    values = VALUES.copy()
    values[4, 5] = np.nan
    save("in.csv", "X [mm],Y [mm],Vx [m/s],Vy [m/s]", values)
    return values


@pytest.mark.parametrize("suffix", FORMATS)
def test_every_format_reads_back_equal(run, gappy, suffix):
    assert "missing nodes 1 of 143" in run("apply", "div_free_2d", "in.csv", "-o", f"out.{suffix}", "--refine", 2)
    axes, expected = kernelgen.QuasiInterpolant("div_free_2d", AXES, gappy).on_grid(2)
    source = files.read(Path(f"out.{suffix}"))
    np.testing.assert_array_equal(source.load(()), expected)
    np.testing.assert_array_equal(np.concatenate([axis.values for axis in source.axes]), np.concatenate(axes))
    assert list(map(str, [source.axes[0].variable, *source.components])) == ["x [mm]", "u [m/s]", "v [m/s]"]


@sweep_but("nc")
@pytest.mark.parametrize("suffix", FORMATS)
def test_series_and_other_names_read_back_equal(run, suffix, rng):
    Path("s.yaml").write_text(
        "coordinates: [a, b]\ncomponents: [p, q, r]\nconstraints: ['diff(p, a) + diff(q, b) = r']"
    )
    data = {name: (("time", "level", "b", "a"), rng.normal(size=(3, 2, 6, 6))) for name in "rqp"}
    xr.Dataset(data, {"time": [5.0, 6, 9], "a": np.arange(6), "b": np.arange(6) / 2}).to_netcdf("in.nc")
    run("apply", "s.yaml", "in.nc", "-o", f"out.{suffix}")
    source = files.read(Path(f"out.{suffix}"))
    assert source.frames[0].values.tolist() == [5, 6, 9]
    assert [one.name for one in source.components] == list("pqr")
    for index in source.indices():
        values = np.stack([data[name][1][index].T for name in "pqr"], axis=-1)
        expected = kernelgen.decompose(kernelgen.compile("s.yaml"), (np.arange(6), np.arange(6) / 2), values)
        np.testing.assert_array_equal(source.load(index), expected.constrained.on_grid()[1])


def test_decompose_writes_both_parts_the_potential_and_the_filled_nodes(run, gappy):
    run("decompose", "curl_free_2d", "in.csv", "-o", "out.npz", "--plot", "out.png")
    parts, saved = kernelgen.decompose("curl_free_2d", AXES, gappy), np.load("out.npz")
    np.testing.assert_allclose(saved["v_complement"], parts.complement(NODES)[..., 1], rtol=0, atol=5e-15)
    np.testing.assert_allclose(saved["potential"], parts.constrained.potential(NODES)[..., 0], rtol=0, atol=5e-13)
    assert np.argwhere(saved["filled"]).tolist() == [[4, 5]]
    assert imread("out.png")[..., :3].std() > 0.1


def test_info(run, gappy):
    facts = json.loads(run("info", "in.csv", "--json"))
    assert facts["shape"] == [13, 11]
    assert facts["components"] == ["Vx", "Vy"]
    assert facts["missing"] == 1
    np.testing.assert_allclose(facts["spacing"], [1 / 6, 0.15], rtol=0, atol=4e-15)
    np.testing.assert_allclose(facts["rms"], np.sqrt(np.nanmean(gappy**2, axis=(0, 1))), rtol=0, atol=4e-15)


@pytest.mark.parametrize("points", ["p.csv", "p.txt", "p.npy"])
def test_at_points(run, gappy, points):
    Path("p.csv").write_text("y,x\n0.25,1.5\n")
    Path("p.txt").write_text("1.5 0.25\n")
    np.save("p.npy", [[1.5, 0.25]])
    expected = kernelgen.QuasiInterpolant("div_free_2d", AXES, gappy)([1.5, 0.25])
    run("apply", "div_free_2d", "in.csv", "--at", points, "-o", "out.csv")
    np.testing.assert_array_equal(np.loadtxt("out.csv", delimiter=",", skiprows=1)[:4], [1.5, 0.25, *expected])
    run("apply", "div_free_2d", "in.csv", "--at", points, "-o", "out.nc")
    np.testing.assert_array_equal(xr.load_dataset("out.nc").v, expected[1:])


def test_a_third_component_is_carried_through(run, rng):
    across = rng.normal(size=(13, 11))
    save("in.csv", "x,y,u,v,w", VALUES, across)
    assert "w lies across the plane" in run("apply", "div_free_2d", "in.csv", "-o", "out.npz", "--refine", 3)
    np.testing.assert_array_equal(np.load("out.npz")["w"][::3, ::3], across)


@pytest.mark.parametrize(("shear", "factor"), [("tensor", 1), ("mandel", 2**0.5), ("engineering", 2)])
def test_shear_conventions(run, shear, factor):
    x, y = np.moveaxis(NODES, -1, 0)  # the displacement (x²y², 0)
    save("in.csv", "x,y,exx,exy,eyy", 2 * x * y**2, factor * x**2 * y, 0 * x)
    assert f"as {shear} shear" in run("apply", "saint_venant_2d", "in.csv", "-o", "out.npz", "--shear", shear)
    np.testing.assert_allclose(np.load("out.npz")["exy"], factor * x**2 * y, rtol=0, atol=2e-4)


def test_longitude_and_latitude(run):
    longitude, latitude = np.linspace(-2, 2, 13), np.linspace(59, 61, 11)
    # Free of divergence in metres, but not in degrees.
    u, v = np.meshgrid(longitude * np.cos(np.radians(60)), 60 - latitude)
    wind = xr.Dataset({"u10": (("lat", "lon"), u), "v10": (("lat", "lon"), v)}, {"lon": longitude, "lat": latitude})
    wind.to_netcdf("in.nc")
    assert "distortion of east-west lengths up to 3.04%" in run(
        "apply", "div_free_2d", "in.nc", "-o", "out.nc", "--method", "spline"
    )
    result = xr.load_dataset("out.nc")
    np.testing.assert_allclose(result.u, u, rtol=0, atol=1e-14)
    np.testing.assert_array_equal(result.longitude, longitude)
    wind.assign_coords(lat=np.linspace(-80, 80, 11)).to_netcdf("globe.nc")
    assert "too large" in run("apply", "div_free_2d", "globe.nc", "-o", "out.nc", "--method", "spline", status=2)


def test_names_from_a_file_stay_text(run):
    unit = '$\\no{<&"'
    with open("in.csv", "w", newline="") as file:
        names = ["x", "y", *(f"=SUM(<a>&$\\no{{$)_{axis} [{unit}$]" for axis in "xyz")]
        csv.writer(file).writerows(
            [names, *np.concatenate([NODES, VALUES, VALUES[..., :1]], axis=-1).reshape(-1, 5).tolist()]
        )
    run("apply", "div_free_2d", "in.csv", "-o", "out.vti", "--plot", "out.png")
    assert len(ElementTree.parse("out.vti").findall(".//PointData/DataArray")) == 6
    run("apply", "div_free_2d", "in.csv", "-o", "out.csv")
    header = next(csv.reader(Path("out.csv").read_text().splitlines()))
    assert header[2] == f"u [{unit}$]"
    assert not any(cell.startswith("=") for cell in header)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("div_free_2d in.csv -o in.csv", "would be overwritten"),
        ("div_free_2d in.csv -o link.csv", "would be overwritten"),
        ("div_free_2d in.csv -o out.xls", "unknown output format"),
        ("div_free_2d in.csv -o in.csv/out.csv", "cannot write"),
        ("div_free_2d nowhere.csv -o out.csv", "cannot be read"),
        ("div_fre_2d in.csv -o out.csv", "did you mean 'div_free_2d'"),
        ("div_free_3d in.csv -o out.csv", "is 3D, but the data are 2D"),
        ("acoustics_2d in.csv -o out.csv", "--columns"),
        ("div_free_2d in.csv -o out.csv --refine 100000", "GB of memory"),
        ("div_free_2d in.csv -o out.csv --shear tensor", "shear components"),
        ("div_free_2d in.csv -o out.csv --at far.txt", "--fill-value"),
    ],
)
def test_refusals_write_nothing(run, gappy, arguments, words):
    Path("link.csv").symlink_to("in.csv")
    Path("far.txt").write_text("9 9")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert words in run("apply", *arguments.split(), status=2)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_missing_extra_names_its_install_command(run, gappy, monkeypatch):
    monkeypatch.setitem(sys.modules, "netCDF4", None)
    assert 'pip install "kernelgen[netcdf]"' in run("apply", "div_free_2d", "in.csv", "-o", "out.nc", status=2)


def test_several_files(run):
    for number in (1, 2):
        save(f"f{number}.csv", "x,y,u,v", number * VALUES)
    run("apply", "div_free_2d", "f1.csv", "f2.csv", "-o", "all.npz")
    run("apply", "div_free_2d", "f1.csv", "f2.csv", "-o", "each/{name}.npz")
    np.testing.assert_array_equal(np.load("all.npz")["u"], [np.load(f"each/f{number}.npz")["u"] for number in (1, 2)])
    np.savez("other.npz", x=AXES[0] + 1, y=AXES[1], u=VALUES[..., 0], v=VALUES[..., 1])
    assert "differ from the first" in run("apply", "div_free_2d", "f1.csv", "other.npz", "-o", "bad.nc", status=2)
    assert not Path("bad.nc").exists()
    assert not list(Path().glob(".*"))


@pytest.mark.parametrize("suffix", ["npz", "nc", "vti"])
def test_output_of_a_later_format_is_refused(run, gappy, monkeypatch, suffix):
    monkeypatch.setattr(metadata, "FORMAT_VERSION", 99)
    run("apply", "div_free_2d", "in.csv", "-o", f"out.{suffix}")
    assert "output format 99, but this kernelgen reads 1; upgrade" in run("info", f"out.{suffix}", status=2)
