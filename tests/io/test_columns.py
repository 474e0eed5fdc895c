"""Columns and arrays are identified by their names and values. A file with two plausible meanings is refused."""

import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from conftest import FAULTS, sweep
from matplotlib.image import imread
from scipy.io import savemat

from kernelgen.io import files
from kernelgen.io.transforms import series

x, y = np.mgrid[:7, :6].reshape(2, -1) / 4


def table(header, *columns):
    np.savetxt("in.csv", np.transpose(np.broadcast_arrays(*columns)), header=header)
    return "in.csv"


def facts(run, *arguments):
    return json.JSONDecoder().raw_decode(run("info", *arguments, "--json"))[0]


@pytest.mark.parametrize(
    ("names", "options"),
    [
        ("WS10M WD10M", ()),
        ("wind_speed_10m wind_dir_10m", ()),
        ("wind_speed wind_deg", ()),
        ("WindSpeed_avg WindDir_avg", ()),
        ("a b", ("--direction", "from")),
    ],
)
def test_a_speed_and_a_direction(run, names, options):
    assert facts(run, table(f"x y {names}", x, y, 5, 270), *options)["rms"] == pytest.approx([5, 0], abs=1e-12)


@pytest.mark.parametrize(
    ("header", "columns", "words"),
    [
        ("x y a b", (5, 200 + x), "a speed and a direction"),
        ("", (5, 200 + x), "a speed and a direction"),
        ("x y u_0 v_0 u_1 v_1", (x, y, y, x), "may be u_0, "),
        ("x y exx eyy exy", (x, y, y), "are a tensor"),
        ("x y u v Ex Ey", (0, 0, x / 3, y / 3), "all zero, or among Ex, Ey"),
    ],
)
def test_both_interpretations_are_named(run, header, columns, words):
    assert words in run("apply", "div_free_2d", table(header, x, y, *columns), "-o", "out.npz", status=2)


def test_names_that_say_nothing_draw_a_warning(run):
    assert "by position" in run("info", table("x y pressure heat", x, y, x, -y)).partition("warning:")[2]


@pytest.mark.parametrize(
    "header",
    [
        "columns: y x v u",
        "Format = y, x, v, u",
        "y x v u\n" + "a remark\n" * 12,
        "Column 1: y\nColumn 2: x\nColumn 3: v\nColumn 4: u",
        "1:y 2:x 3:v 4:u",
    ],
)
def test_names_in_a_comment(run, header):
    found = facts(run, table(header, y, x, 2, 1))
    assert found["shape"] == [7, 6]
    assert found["rms"] == pytest.approx([1, 2])


@pytest.mark.parametrize(
    ("name", "words"),
    [("stations_without_positions.txt", "no positions"), ("beamline_map_electric_only.txt", "all zero")],
)
def test_files_that_are_refused(run, name, words):
    assert words in run("info", FAULTS / name, status=2)


@sweep
@pytest.mark.parametrize(
    ("name", "strain", "bound"),
    [("gnss_east_north_up.csv", (2e-8, -1e-8), 0.03), ("flat_specimen_with_height.csv", (1e-3, -3e-4), 1e-5)],
)
def test_a_plane_strain_from_three_displacements(run, name, strain, bound):
    assert "warning" not in run("apply", "saint_venant_2d", FAULTS / name, "-o", "out.npz", "--plot", "out.png")
    assert [np.load("out.npz")[one].mean() for one in ("exx", "eyy")] == pytest.approx(strain, rel=bound)
    assert imread("out.png").shape[0] > 600  # two rows, with a panel for each of the strain's components


@pytest.mark.parametrize(("degrees", "warned"), [(5, True), (0.2, False)])
def test_a_rotation_that_looks_like_strain(run, degrees, warned):
    moved = (x + 1j * y) * (1.002 * np.exp(1j * np.radians(degrees)) - 1)
    output = run("apply", "saint_venant_2d", table("x y u v", x, y, moved.real, moved.imag), "-o", "out.npz")
    assert "linearised" in output
    assert ("turns by about 5°" in output) == warned
    assert ("warning" in output) == warned


def test_numbered_frames(run):
    found = facts(run, FAULTS / "numbered_frames_flat.mat")
    assert found["shape"] == [7, 9]
    assert found["frames"] == {"frame": 2}
    assert found["rms"] == pytest.approx([0.929749, 0.495729])
    np.savez(
        "f.npz",
        x=np.arange(7),
        y=np.arange(6),
        **{f"{name}{n}": np.full((7, 6), n + 1.0) for name in "uv" for n in range(5)},
    )
    assert facts(run, "f.npz")["frames"] == {"frame": 5}
    np.savez("f.npz", **{f"u{n}": np.full((7, 6, 5), float(n)) for n in (1, 2, 3)})
    assert facts(run, "f.npz")["rms"] == pytest.approx([1, 2, 3])


def test_the_levels_of_an_unused_variable_are_no_frames(run):
    variables = {name: ("station", values) for name, values in zip("xyuv", (x, y, x, -y), strict=True)}
    xr.Dataset({**variables, "salt": (("level", "station"), np.ones((4, 42)))}).to_netcdf("f.nc")
    assert facts(run, "f.nc")["frames"] == {}


def test_two_stacked_fields_and_labelled_components(run):
    np.savez("f.npz", x=np.arange(7), y=np.arange(6), B=np.ones((7, 6, 2)), E=np.full((7, 6, 2), 2))
    assert facts(run, "f.npz", "--columns", "x,y,E")["rms"] == pytest.approx([2, 2])
    wind = xr.DataArray(np.ones((6, 7, 1)) * [2, 1], {"y": np.arange(6), "x": np.arange(7), "part": ["v", "u"]})
    wind.to_dataset(name="wind").to_netcdf("f.nc")
    assert facts(run, "f.nc")["rms"] == pytest.approx([1, 2])


def test_arrays_without_coordinates(run):
    savemat("f.mat", {"u": np.ones((6, 7, 12)), "v": np.ones((6, 7, 12)), "dx": 0.5})
    found = facts(run, "f.mat")
    assert found["shape"] == [7, 6]
    assert found["frames"] == {"frame": 12}
    assert found["spacing"] == [0.5, 0.5]
    assert "--spacing" in run("info", FAULTS / "struct_with_zero_axes.mat", status=2)
    assert facts(run, FAULTS / "struct_with_zero_axes.mat", "--spacing", "1,1")["shape"] == [12, 9]
    xr.Dataset({name: (("a", "b"), np.ones((7, 6))) for name in "uv"}).to_netcdf("f.nc")
    assert "--axis-order" in run("info", "f.nc").partition("warning:")[2]
    run("apply", "div_free_2d", FAULTS / "wall_layer_rows_are_y.h5", "-o", "out.npz")
    assert np.load("out.npz")["u"].shape == (60, 30)


def test_no_row_is_lost_or_pooled_in_silence(run, rng):
    lines = [f"{n // 40},{a:.4f},{b:.4f},1.5,2.5,ok" for n, (a, b) in enumerate(rng.random((120, 2)))]
    lines[1] = lines[1].replace("ok", '"checked,\ntwice"')
    Path("f.csv").write_text("\n".join(["time,x,y,u,v,remark", *lines]))
    found = facts(run, "f.csv")
    assert found["shape"] == [120]
    assert found["frames"] == {"time": 3}
    Path("f.csv").write_text("\n".join(["time,x,y,u,v,remark", *lines, lines[5][1:]]))
    assert "line 123 has no time" in run("info", "f.csv", status=2)
    Path("f.csv").write_text("\n".join(["time,x,y,u,v,remark", lines[0], "the laser was reset", *lines[2:]]))
    assert "line 2 looks like a row" in run("info", "f.csv")


def test_a_series_of_particle_files_keeps_few_places(run, rng, monkeypatch):
    monkeypatch.setattr(series, "_KEPT_PLACES", 300)
    points = rng.random((20, 2, 500))
    for number, xy in enumerate(points):
        np.savez(f"{number}.npz", x=xy[0], y=xy[1], u=xy[0], v=-xy[1])
    source = files.read_series([Path(f"{number}.npz") for number in range(20)], files.ReadOptions())
    assert len(source.axes[0].values) < 400
    assert source.shape == (10_000,)
    assert source.axes[1].values.max() == points[:, 1].max()
    assert np.array_equal(source.load((7,))[:, 0], points[7, 0])


@pytest.mark.parametrize("line", [2, 7])
def test_a_damaged_first_or_last_point_is_not_lost_in_silence(run, line):
    lines = ["x,y", *(f"1{n}.5,20.5" for n in range(6))]
    lines[line - 1] = "about " + lines[line - 1]
    Path("at.csv").write_text("\n".join(lines))
    run("sample")
    assert f"at.csv: line {line} is left out" in run(
        "apply", "div_free_2d", "piv.txt", "--at", "at.csv", "-o", "out.npz"
    )
