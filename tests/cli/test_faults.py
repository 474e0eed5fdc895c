"""Files that are easy to misread."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
from conftest import FAULTS
from matplotlib.image import imread

from kernelgen.jobs.job import Job


def test_rows_that_are_y_draw_a_warning_and_the_option_mends_them(run):
    arguments = "apply", "div_free_2d", FAULTS / "06_rows_are_y.h5", "-o", "out.npz"
    assert "transposed" in run(*arguments).partition("warning:")[2]
    assert np.load("out.npz")["u"].shape == (40, 20)
    assert "would obey" in run(*arguments, "--axis-order", "xy")
    assert np.load("out.npz")["u"].shape == (20, 40)
    assert "warning" not in run(*arguments, "--axis-order", "yx")
    with np.load("out.npz") as out:
        assert out["u"].shape == (40, 20)
        assert abs(out["u"][:, 0] - 6).max() < 1e-3


def test_land_round_a_basin(run):
    arguments = "apply", "div_free_2d", FAULTS / "07_land_around_basin.csv", "-o"
    run(*arguments, "filled.npz", "--plot", "out.png")
    run(*arguments, "blank.npz", "--gaps", "blank")
    filled, blank = np.load("filled.npz"), np.load("blank.npz")
    assert np.hypot(filled["u"], filled["v"]).max() < 2 * 0.987
    assert imread("out.png").std() > 0.1
    kept = ~np.isnan(blank["u"])
    assert np.array_equal(blank["u"][kept], filled["u"][kept])
    assert kept[filled["filled"] == 0].all()
    assert kept.sum() < 1.5 * np.sum(filled["filled"] == 0)
    assert np.isnan(blank["potential"][~kept]).all()


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("08a_particle_ids.txt", "numbers the rows"),
        ("10_stray_coordinate.csv", "line 402 has x = 99999"),
    ],
)
def test_what_is_not_a_grid_is_refused(run, name, words):
    assert words in run("info", FAULTS / name, status=2)


@pytest.mark.parametrize(("name", "unit"), [("11_units_in_cells.csv", "mm"), ("12_trailing_commas.txt", None)])
def test_cells_with_more_than_a_number(run, name, unit):
    facts = json.loads(run("info", FAULTS / name, "--json"))
    assert facts["shape"] == [5, 4]
    assert facts["spacing"] == [0.5, 0.5]
    assert facts["components"] == ["u", "v"]
    assert facts["units"].get("x") == unit


def save(header, *columns):
    x, y = np.mgrid[:6, :5].reshape(2, -1) / 4
    np.savetxt("in.csv", np.c_[x, y, *(column(x, y) for column in columns)], header=header)


def test_r_and_z_are_not_cartesian(run):
    save("r z Br Bz", np.add, np.subtract)
    assert "cylindrical" in run("apply", "div_free_2d", "in.csv", "-o", "out.npz", "--columns", "r,z,Br,Bz", status=2)


def test_given_columns_win_over_names(run):
    save("y x status z", np.add, np.subtract)
    rows = np.loadtxt("in.csv")
    np.savez("in.npz", **dict(zip(["y", "x", "status", "z"], rows.T.reshape(4, 6, 5), strict=True)))
    for name in ("in.csv", "in.npz"):
        run("apply", "div_free_2d", name, "-o", "out.npz", "--columns", "y,x,status,z")
        np.testing.assert_allclose(np.load("out.npz")["u"].ravel(), rows[:, 2], rtol=0, atol=4e-15)


@pytest.mark.parametrize(("module", "output"), [("netCDF4", "out.nc"), ("vtkmodules.vtkIOXML", "out.vti")])
def test_a_missing_extra_is_found_before_the_fit(run, monkeypatch, module, output):
    save("x y u v", np.add, np.subtract)
    monkeypatch.setitem(sys.modules, module, None)
    monkeypatch.setattr(Job, "__call__", lambda *_: pytest.fail("fitted first"))
    assert "pip install" in run("apply", "div_free_2d", "in.csv", "-o", output, status=2)


@pytest.mark.parametrize("piece", ["a", "a ", "(", "x [", "1 ", "1,", '"'])
def test_a_megabyte_in_one_line(run, piece):
    save("x y u v", np.add, np.subtract)
    line, table = piece * (1_000_000 // len(piece)) + "\n", Path("in.csv").read_text()
    Path("title.csv").write_text(line + table)
    assert json.loads(run("info", "title.csv", "--json"))["shape"] == [6, 5]
    Path("row.csv").write_text(line * 3)
    assert len(run("info", "row.csv", status=2)) < 300
