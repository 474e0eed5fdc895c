"""Cropping, joining and rotating what a file holds."""

import json

import numpy as np
import pytest
import xarray as xr
from conftest import sweep, sweep_but
from measured import table

from kernelgen.io import files
from kernelgen.io.model import ReadOptions


@pytest.mark.parametrize("crop", ["0.2:0.7,:0.5", "0.2,0.7,-1,0.5", "y=:0.5,x=0.2:0.7"])
def test_scattered_samples_are_cropped(run, rng, crop):
    x, y, u, v = rng.random((4, 200))
    source = files.read(table("p.csv", "x,y,u,v", x, y, u, v), ReadOptions(crop=crop))
    assert np.array_equal(source.first_frame(), np.c_[x, y, u, v][(x > 0.2) & (x < 0.7) & (y < 0.5)])


@pytest.mark.parametrize(
    ("crop", "words"), [("5:6", "leaves too little"), ("q=1:2", "give low:high"), ("1", "low:high")]
)
def test_a_bad_crop(run, rng, crop, words):
    assert words in run("info", table("p.csv", "x,y,u,v", *rng.random((4, 200))), "--crop", crop, status=2)


def test_a_crop_across_the_date_line(run):
    lon, lat = np.meshgrid(np.arange(-180, 180, 10), [0, 10, 20])
    source = files.read(table("w.csv", "lon,lat,u,v", lon, lat, lon, lat), ReadOptions(crop="lon=160:-170"))
    assert source.axes[0].values.tolist() == [160, 170, 180, 190]
    assert source.first_frame()[:, 0, 0].tolist() == [160, 170, -180, -170]


@sweep_but("-options0")
@pytest.mark.parametrize(
    ("header", "options"),
    [
        ("", ("--coordinates", "axisymmetric")),
        ("x,y,u,v", ("--coordinates", "axisymmetric")),
        ("r,z,ur,uz", ()),
        ("r,z,u,w", ()),
    ],
)
def test_an_axisymmetric_map_by_name_or_by_option(run, header, options):
    r, z = np.meshgrid(np.linspace(0, 1, 5), np.linspace(0, 1.5, 6))
    np.save("at.npy", [[0.3, -0.4, 0.7]])
    run("apply", "div_free_3d", table("f.csv", header, r, z, -r, 2 * z), "-o", "out.npz", "--at", "at.npy", *options)
    np.testing.assert_allclose([np.load("out.npz")[name][0] for name in "uvw"], [-0.3, 0.4, 1.4], rtol=0, atol=5e-13)


@sweep
def test_a_noisy_vortex_ring_with_swirl(run, rng):
    def ring(r, z):
        gaussian = np.exp(-2 * (r**2 + z**2))
        return 4 * r * z * gaussian, r * gaussian, (2 - 4 * r**2) * gaussian

    r, z = np.meshgrid(np.linspace(0, 1, 11), np.linspace(-1, 1, 21))
    noisy = np.array(ring(r, z)) + 0.02 * rng.normal(size=(3, *r.shape))
    np.save("at.npy", points := np.c_[np.zeros(50), rng.uniform(0, 0.9, 50), rng.uniform(-0.9, 0.9, 50)])
    data = table("f.csv", "r,z,ur,uphi,uz", r, z, *noisy)
    run("apply", "div_free_3d", data, "-o", "out.npz", "--at", "at.npy", "--error-bars", "--save", "f.kgf")
    found, (radial, swirl, axial) = np.load("out.npz"), ring(*points.T[1:])
    errors = np.array([found["u"] + swirl, found["v"] - radial, found["w"] - axial])
    assert np.std(errors) < 0.012
    assert np.mean(abs(errors) < 2 * np.array([found[f"{n}_std"] for n in "uvw"])) > 0.8


@pytest.mark.parametrize(
    ("spec", "lowest", "options", "words"),
    [
        ("div_free_3d", -1, (), "--crop r=0:"),
        ("div_free_2d", 0, (), "is a field in 3D"),
        ("div_free_3d", 0, ("--coordinates", "cylindrical", "--columns", "x,y,u,v"), "have 3 coordinates"),
    ],
)
def test_a_map_that_cannot_be_revolved(run, spec, lowest, options, words):
    r, z = np.meshgrid(np.linspace(lowest, 1, 5), np.linspace(0, 1.5, 6))
    assert words in run("apply", spec, table("f.csv", "r,z,ur,uz", r, z, -r, 2 * z), "-o", "o.npz", *options, status=2)


def test_files_of_particles_are_a_series_with_their_third_velocity(run, rng):
    paths = []
    for number, count in enumerate((60, 45), 1):
        x, y = rng.uniform(0, number, (2, count))
        paths.append(table(f"p{number}.csv", "x,y,u,v,w", x, y, number * y, x, 0 * x + number))
    assert "from the nearest sample" in run("apply", "div_free_2d", *paths, "-o", "out.npz")
    out, number = np.load("out.npz"), np.array([1, 2])[:, None, None]
    measured = out["filled"] == 0
    assert abs(out["u"] - number * out["y"])[:, out["x"] < 0.8][..., out["y"] < 0.8].max() < 1e-4
    assert (out["w"] == number).all()
    assert measured[0].mean() < 0.5 < measured[1].mean()


def test_files_that_count_their_times_from_different_dates(run):
    for day in (1, 3):
        frames = xr.Dataset({name: (("time", "y", "x"), np.ones((2, 4, 5))) for name in "uv"})
        frames.assign_coords(time=("time", [0, 6], {"units": f"hours since 2020-01-0{day}"})).to_netcdf(f"{day}.nc")
    run("apply", "div_free_2d", "1.nc", "3.nc", "-o", "out.npz")
    assert np.load("out.npz")["time_value"].tolist() == [[0, 6], [48, 54]]
    assert json.loads(run("info", "out.npz", "--json"))["frames"] == {"frame": 2, "time": 2}


def straight_tracks(rng, header, columns):
    """Twenty particles that move at (1, 2), in a table of the columns that are named."""
    track, time = np.indices((20, 5)).reshape(2, -1) * [[1], [0.5]]
    x, y = np.repeat(rng.uniform(0, 10, (2, 20)), 5, axis=1) + np.outer([1, 2], time)
    known = {"row": np.arange(100), "track": track, "t": time, "x": x, "y": y, "px": 10 * x, "py": -10 * y}
    return table("tracks.csv", header, *(known.get(name, rng.random(100)) for name in columns.split()))


@pytest.mark.parametrize(
    ("header", "columns", "tracks"),
    [
        ("track,t,x [mm],y [mm],x [px],y [px]", "track t x y px py", None),
        ("track,t,x [px],y [px],x [mm],y [mm]", "track t px py x y", None),
        ("ID,TRACK_ID,POSITION_X,POSITION_Y,time", "row track x y t", None),
        ("id,t,x,y,mass", "track t x y mass", None),
        ("id,blob,t,x,y", "row track t x y", "Blob"),
        ("particle,blob,t,x,y", "row track t x y", "2"),
    ],
)
def test_the_columns_that_make_a_track(run, rng, header, columns, tracks):
    source = files.read(straight_tracks(rng, header, columns), ReadOptions(tracks=tracks))
    np.testing.assert_allclose(source.first_frame()[:, 2:], np.tile([1, 2], (len(source.first_frame()), 1)), rtol=5e-14)


@pytest.mark.parametrize(("pair", "doubtful"), [("size_x,size_y", True), ("vel_x,vel_y", False)])
def test_a_pair_beside_tracks_that_may_be_no_velocity(run, rng, pair, doubtful):
    source = files.read(straight_tracks(rng, f"particle,t,x,y,{pair}", "track t x y a b"))
    assert ",".join(one.name for one in source.components) == pair
    assert any(note.doubtful and "not differenced" in note.text for note in source.notes) == doubtful


def test_the_timed_lines_of_a_survey_are_not_differenced(run, rng):
    path = straight_tracks(rng, "line,time,x,y,anomaly", "track t x y anomaly")
    source = files.read(path, ReadOptions(tracks="line", survey=True))
    assert source.components[-1].name == "anomaly"
    assert len(source.first_frame()) == 100
