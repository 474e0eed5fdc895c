"""Series that the commands and the xarray functions fit as one."""

import numpy as np
import pytest
import xarray as xr
from conftest import sweep
from measured import rms
from moving import drifting_cells, pathlines

import kernelgen
from kernelgen.common.tensors import mesh
from kernelgen.runtime.series import windows

AXES, TIMES = (np.linspace(0, 6, 18), np.linspace(0, 5, 15)), np.arange(16) / 10


def dataset(rng, length="m", time=("ms", 1000)):
    exact = np.array([drifting_cells(mesh(AXES), t)[0] for t in TIMES])
    values = exact + 0.02 * rng.normal(size=exact.shape)
    axes = {name: (name, axis, {"units": length}) for name, axis in zip("xy", AXES, strict=True)}
    variables = {name: (("time", "x", "y"), values[..., n], {"units": "m s-1"}) for n, name in enumerate("uv")}
    return xr.Dataset(variables, {**axes, "time": ("time", TIMES * time[1], {"units": time[0]})})


def pressure_error(out, t):
    exact = drifting_cells(mesh([out.x, out.y]), t)[1]
    return np.std(out.pressure.transpose("x", "y").values - exact) / exact.std()


@sweep
def test_the_command(run, rng):
    dataset(rng).to_netcdf("in.nc")
    options = (
        "--in-time",
        "--times",
        "450:750:300",
        "--derive",
        "acceleration,pressure,q",
        "--density",
        "1",
        "--error-bars",
    )
    assert "warning" not in run("apply", "div_free_2d", "in.nc", "-o", "out.nc", *options, "--plot", "out.png")
    out = xr.load_dataset("out.nc", decode_timedelta=False).isel(time=1).transpose("x", "y")
    x, y = np.moveaxis(mesh(AXES) - [0.6, 0.375], -1, 0)
    assert out.time == 750
    assert pressure_error(out, 0.75) < 0.08
    assert out.pressure.units == "Pa"
    assert rms(out.acceleration_x.values - np.sin(2 * x) / 2) < 0.03
    assert 0 < out.pressure_std.mean() < 0.02
    assert rms(out.q.values - (np.sin(x) * np.sin(y)) ** 2 + (np.cos(x) * np.cos(y)) ** 2) < 0.03


@sweep
def test_datasets_eagerly_and_on_dask(rng, monkeypatch):
    monkeypatch.setattr(windows, "_MOST_FRAMES", 12)
    given = dataset(rng).assign_coords(time=np.datetime64("2020-01-01") + (1000 * TIMES).round().astype("m8[ms]"))
    eager = kernelgen.apply_dataset("div_free_2d", given, in_time=True, derive="acceleration")
    lazy = kernelgen.apply_dataset("div_free_2d", given.chunk(time=4), in_time=True, derive="acceleration")
    exact = np.array([drifting_cells(mesh(AXES), t)[0][..., 0] for t in TIMES])
    assert lazy.u.chunks
    assert rms(eager.u.values - exact) < 0.006
    assert eager.time.equals(given.time)
    assert rms(eager.acceleration_x[8].values - np.sin(2 * (AXES[0][:, None] - 0.64)) / 2) < 0.03
    np.testing.assert_allclose(lazy.u, eager.u, rtol=0, atol=1e-9)


def test_units_are_checked(run, rng):
    dataset(rng, "mm").to_netcdf("mm.nc")
    dataset(rng).drop_vars("time").isel(time=slice(2)).to_netcdf("numbered.nc")
    arguments = "-o", "out.nc", "--derive", "acceleration"
    assert "convert the coordinates to m" in run("apply", "div_free_2d", "mm.nc", *arguments, "--in-time", status=2)
    assert "--time-step" in run("apply", "div_free_2d", "numbered.nc", *arguments, "--in-time", status=2)
    assert "--in-time" in run("apply", "div_free_2d", "numbered.nc", *arguments).partition("warning:")[2]
    assert "fit a flow" in run("apply", "magnetostatic_2d", "numbered.nc", *arguments, status=2)


@sweep
def test_tracks_without_velocities(run, rng):
    seeds = rng.uniform(-1, 6, (300, 2))
    paths = pathlines(drifting_cells, seeds, TIMES)
    rows = np.c_[np.indices((16, 300)).reshape(2, -1).T, paths.reshape(-1, 2) + 0.003 * rng.normal(size=(4800, 2))]
    np.savetxt("tracks.csv", np.c_[rows, rng.random(4800)], header="frame particle x y mass")
    options = "--in-time", "--time-step", "0.1", "--times", "0.8", "--derive", "pressure", "--crop", "0:6,0:5"
    assert "warning" not in run("apply", "div_free_2d", "tracks.csv", "-o", "out.nc", *options)
    assert pressure_error(xr.load_dataset("out.nc").squeeze(), 0.8) < 0.08


@sweep
def test_a_time_for_each_row(run, rng):
    points, times = rng.uniform(0, 5, (1500, 2)), rng.uniform(0, 1, 1500)
    np.savetxt(
        "in.csv",
        np.c_[times, points, drifting_cells(points, times)[0] + 0.02 * rng.normal(size=(1500, 2))],
        header="t x y u v",
    )
    run("apply", "div_free_2d", "in.csv", "-o", "out.npz", "--in-time", "--times", "0.3,0.6", "--plot", "out.png")
    out = np.load("out.npz")
    assert rms(out["u"][1] - drifting_cells(mesh([out["x"], out["y"]]), 0.6)[0][..., 0]) == pytest.approx(0, abs=0.008)
