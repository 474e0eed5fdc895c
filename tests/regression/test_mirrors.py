"""Fields that are symmetric about planes."""

import evolving
import numpy as np
import pytest
import xarray as xr
from conftest import sweep, swept
from flows import magnet, rms

import kernelgen
from kernelgen import DataError, MisfitWarning, Spec, fit
from kernelgen.common.tensors import mesh
from kernelgen.runtime.regression.inputs.options import FitOptions
from kernelgen.runtime.regression.inputs.request import read_request

MID_PLANE = {"y": ["Bx", "Bz"]}
OCTANT = {"x": "Bx", **MID_PLANE, "z": ["Bz"]}


def noisy(values, rng):
    return values + 0.01 * rms(values) * rng.normal(size=values.shape)


@pytest.mark.parametrize(
    ("spec", "low", "mirror", "bound"),
    [
        ("magnetostatic_3d", [-1, 0, -1], MID_PLANE, 0.005),
        swept("magnetostatic_3d", [0, 0, 0], OCTANT, 0.004),
        swept("curl_free_3d", [-1, 0, -1], {"y": ["u", "w"]}, 0.01),
        swept("div_free_3d", [-1, 0, -1], {"y": ["u", "w"]}, 0.015),
    ],
)
def test_a_part_of_a_magnet_gives_the_whole(spec, low, mirror, bound, rng):
    points, probes = rng.uniform(low, [1, 0.6, 1], (200, 3)), rng.uniform(-0.85, 0.85, (300, 3)) * [1, 0.6, 1]
    f = fit(spec, points, noisy(magnet(points), rng), mirror=mirror)
    errors = f(probes) - magnet(probes)
    assert rms(errors) < bound * rms(magnet(probes))
    assert 0.3 < rms(errors) / rms(f.std(probes)) < 1.3
    for field in f, f.draws(1)[0]:
        assert abs(field(probes * [1, 0, 1])[:, ::2]).max() < 1e-12
    assert f.report.outliers.shape == (200,)


@sweep
@pytest.mark.filterwarnings("error::kernelgen.KernelgenWarning")
def test_a_map_of_one_component_on_the_mid_plane_by_fit_command_and_xarray(run, rng):
    axes = np.linspace(-1, 1, 13), np.zeros(1), np.linspace(-1, 1, 13)
    nodes = mesh(axes).reshape(-1, 3)
    values = noisy(magnet(nodes), rng) * [np.nan, 1, np.nan]
    f, probes = fit("magnetostatic_3d", nodes, values, mirror=MID_PLANE), rng.uniform(-0.8, 0.8, (200, 3)) * [1, 0.3, 1]
    assert rms(f(probes) - magnet(probes)) < 0.015 * rms(magnet(probes))
    np.savetxt("map.csv", np.c_[nodes, values[:, 1]], delimiter=",", header="x,y,z,By", comments="")
    run("apply", "magnetostatic_3d", "map.csv", "--mirror", "y:Bx,Bz", "-o", "out.nc", "--save", "f.kgf")
    run("evaluate", "f.kgf", "-o", "again.nc")
    flat = xr.Dataset({"By": (("x", "z"), values[:, 1].reshape(13, 13))}, {"x": axes[0], "z": axes[2]})
    for written in (
        *map(xr.load_dataset, ("out.nc", "again.nc")),
        kernelgen.apply_dataset(f.kernel, flat, mirror=MID_PLANE),
    ):
        written = written.transpose("x", "y", "z")
        assert written.y.values[[0, -1]] == pytest.approx([-0.25, 0.25])
        np.testing.assert_allclose(written.Bx, f(mesh([written[axis].values for axis in "xyz"]))[..., 0], atol=2e-3)


def cells(points):
    x, y = np.moveaxis(points, -1, 0)
    return np.stack([1 + np.sin(2 * x) * np.cos(2 * y), -np.cos(2 * x) * np.sin(2 * y)], axis=-1)


@pytest.mark.parametrize("first", [0, 0.05])
def test_half_a_grid_gives_a_whole_one(first, rng):
    axes = np.linspace(0, 2, 21), -first - np.arange(11) / 10
    values = noisy(cells(mesh(axes)), rng)
    values[8:11, 5:8] = np.nan
    given = xr.Dataset(
        {"u": (("x", "y"), values[..., 0]), "v": (("x", "y"), values[..., 1])}, dict(zip("xy", axes, strict=True))
    )
    whole = kernelgen.apply_dataset("div_free_2d", given, mirror={"y": ["v"]})
    assert whole.sizes["y"] == (22 if first else 21)
    assert rms(whole.v - cells(mesh([whole.x.values, whole.y.values]))[..., 1]) < 0.004
    assert whole.filled.sum() == 18


@sweep
def test_a_series_a_law_in_time_and_complex_values(rng):
    points, times = rng.uniform(0, [2, 1], (400, 2)), np.repeat(np.arange(5.0), 80)
    probes, odd = rng.uniform([0.2, -0.8], [1.8, 0.8], (100, 2)), {"y": ["v"]}
    series = fit("div_free_2d", points, noisy(cells(points) * (1 + times[:, None] / 9), rng), times=times, mirror=odd)
    assert rms(series.at(2.5)(probes) - cells(probes) * (1 + 2.5 / 9)) < 0.006
    phasor = fit("div_free_2d", points, noisy(cells(points), rng) + 2j * noisy(cells(points), rng), mirror=odd)
    assert rms(abs(phasor(probes) - (1 + 2j) * cells(probes))) < 0.01
    pulses = evolving.pulses(rng)
    points, probes = rng.random((200, 2)), rng.uniform([-0.9, 0.1], 0.9, (100, 2))
    f = fit("wave_1d", points, noisy(pulses(points) - pulses(points * [-1, 1]), rng), mirror={"x": "u"})
    assert rms(f(probes) - pulses(probes) + pulses(probes * [-1, 1])) < 0.006


@pytest.mark.parametrize(
    ("spec", "current"),
    [("magnetostatic_2d", [0.5, 2]), ("magnetostatic_3d", [[0, 2, 0], [1, 2, 0], [0, 2, 1]])],
)
def test_a_single_current_needs_no_list_to_be_mirrored(spec, current, rng):
    kernel = kernelgen.load(spec)
    points = rng.random((30, kernel.dimension))
    request = read_request(kernel, points, points, FitOptions(currents=current, mirror={"y": ["By"]}))
    corners, flip = np.atleast_2d(current), np.array([1, -1, 1])[: kernel.dimension]
    np.testing.assert_array_equal(request.currents, [corners, corners * flip])


def test_a_symmetry_that_the_spec_lacks_is_refused(rng):
    points = rng.random((50, 3))
    with pytest.raises(DataError, match=r"no symmetry.*make Bx, Bz odd"):
        fit("magnetostatic_3d", points, points, mirror={"y": ["Bx"]})
    wind = Spec(["x", "t"], ["u"], constraints=["diff(u, t) + diff(u, x)"])
    with pytest.raises(DataError, match="no symmetry"):
        fit(wind, points[:, :2], points[:, :1], mirror={"x": []})


@sweep
def test_a_symmetry_that_the_data_lack_is_warned_of(rng):
    points = rng.uniform(0, [2, 1], (200, 2))
    with pytest.warns(MisfitWarning):
        fit("div_free_2d", points, noisy(cells(points), rng), mirror={"y": ["u"]})
