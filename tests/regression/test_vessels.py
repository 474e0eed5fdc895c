"""Walls from masks and files, flow rates, wall shear, and wrapped velocities."""

import functools

import numpy as np
import pytest
import xarray as xr
from conftest import sweep, swept
from flows import pipe, rms
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersSources import vtkCylinderSource
from vtkmodules.vtkIOGeometry import vtkSTLWriter
from vtkmodules.vtkIOLegacy import vtkPolyDataWriter
from vtkmodules.vtkIOXML import vtkXMLPolyDataReader, vtkXMLPolyDataWriter

import kernelgen
from kernelgen import DataError, MisfitWarning, Wall, fit, flow_rate
from kernelgen.common.tensors import mesh
from kernelgen.runtime.regression.inputs.options import FitOptions
from kernelgen.runtime.regression.inputs.request import read_request

FLOW = kernelgen.load("div_free_3d")


@functools.cache
def small_pipe():
    return pipe(np.random.default_rng(200), (0, 1, 0), radius=4, length=10)


@sweep
@pytest.mark.parametrize("along", [(0, 0, 1), swept((1, 2, 2))])
def test_a_pipe_that_ends_inside_the_volume_keeps_its_flow(along, rng):
    axes, values, centre, along, truth = pipe(rng, along, radius=4.5, length=12)
    f = fit(FLOW, axes, values, walls="missing")
    for normal in along, -along - [0.5, -0.25, 0]:
        rate, error = flow_rate(f, centre, normal)
        assert rate == pytest.approx(truth * np.sign(normal @ along), rel=0.03)
        assert 0.001 < error / truth < 0.02
    with pytest.raises(DataError, match="not among the samples"):
        flow_rate(f, centre + 6 * np.cross(along, [1, 0, 0]), along)


@sweep
def test_a_section_counts_one_vessel_and_its_drop_outs(rng):
    axes = np.arange(30.0), np.arange(-16.0, 17)
    offsets = abs(mesh(axes)[..., 1]) - 8
    u = np.where(abs(offsets) < 5.5, (1 - (offsets / 5.5) ** 2) * np.where(axes[1] > 0, 1, -2), np.nan)
    values = np.dstack([u, 0 * u]) + 0.02 * rng.normal(size=(30, 33, 2))
    values[15, 24] = np.nan
    nodes, is_valid = mesh(axes), ~np.isnan(values[..., 0])
    for f in fit("div_free_2d", axes, values), fit("div_free_2d", nodes[is_valid], values[is_valid]):
        rates = [flow_rate(f, [15, y], [1, 0])[0] for y in (8, -8)]
        assert rates == pytest.approx([22 / 3, -44 / 3], rel=0.02)


@pytest.mark.parametrize("radius", [2.5, 8])
def test_the_front_of_a_body_is_no_open_end(radius):
    axes = (np.arange(-14.0, 14),) * 3
    x = mesh(axes) + 0.3
    r = np.linalg.norm(x, axis=-1, keepdims=True)
    values = np.where(
        r < radius, np.nan, [1, 0, 0] * (1 + radius**3 / 2 / r**3) - 1.5 * radius**3 * x[..., :1] * x / r**5
    )
    (wall,) = read_request(FLOW, axes, values, FitOptions(walls="missing")).walls
    assert np.ptp(wall.points[:, 0]) > 1.6 * radius
    assert abs(wall.normals[0]).max() > 0.95


def test_the_rim_of_a_mask_is_the_sphere_that_it_holds():
    axes = np.arange(-9.0, 10), np.arange(9.0, -10, -1), np.arange(-9.0, 10, 0.75)
    wall = Wall.from_mask(axes, np.linalg.norm(mesh(axes) - 0.2, axis=-1) < 6)
    offsets = wall.points - 0.2
    radii = np.linalg.norm(offsets, axis=1)
    assert abs(radii.mean() - 6) < 0.05
    assert np.vecdot(wall.normals, offsets / radii[:, None]).max() < -0.98
    assert abs(np.linalg.det(offsets[wall.cells]).sum()) / 6 == pytest.approx(288 * np.pi, rel=0.04)


def cylinder_file(name, writer, scale=1):
    """Writes a cylinder with flat caps and with triangles as long as the cylinder, as CAD programs do."""
    source = vtkCylinderSource(radius=4 * scale, height=10 * scale, resolution=60, center=scale * small_pipe()[2])
    writer = writer(file_name=name)
    writer.SetInputConnection(source.GetOutputPort())
    writer.Write()


@pytest.mark.parametrize(
    ("name", "writer"), [("a.stl", vtkSTLWriter), ("a.vtk", vtkPolyDataWriter), ("a.vtp", vtkXMLPolyDataWriter)]
)
def test_a_closed_surface_from_a_file_is_opened_at_its_ends(name, writer, run):
    axes, values, centre, *_ = small_pipe()
    cylinder_file(name, writer, scale=1000)
    surface = Wall.from_file(name, scale=1e-3)
    assert np.vecdot(surface.normals, surface.points - centre).max() < 0
    (wall,) = read_request(FLOW, axes, values, FitOptions(walls=[surface])).walls
    assert len(wall.points) > 150
    assert abs(np.linalg.norm((wall.points - centre)[:, ::2], axis=1) - 4).max() < 0.01
    with pytest.raises(DataError, match="unit of length"):
        fit(FLOW, axes, values, walls=[Wall.from_file(name)])


def as_dataset(axes, values):
    coordinates = {name: (name, 1e-3 * axis, {"units": "m"}) for name, axis in zip("xyz", axes, strict=True)}
    return xr.Dataset(
        {name: (tuple("xyz"), values[..., n], {"units": "m/s"}) for n, name in enumerate("uvw")}, coordinates
    )


@sweep
@pytest.mark.parametrize("walls", ["missing", swept("wall.stl")])
def test_from_a_file_of_voxels_to_the_wall_shear_and_the_flow_rate(walls, run):
    axes, values, centre, _, truth = small_pipe()
    as_dataset(axes, (values + 0.7) % 1.4 - 0.7).to_netcdf("in.nc")
    cylinder_file("wall.stl", vtkSTLWriter, 1e-3)
    options = "--walls", walls, "--wrap", 0.7, "--derive", "wall_shear", "--viscosity", 0.004, "--error-bars"
    run("apply", "div_free_3d", "in.nc", *options, "-o", "wall.vtp", "--save", "f.kgf")
    reader = vtkXMLPolyDataReader(file_name="wall.vtp")
    reader.Update()
    assert reader.GetOutput().GetNumberOfPolys() > 500
    arrays = reader.GetOutput().GetPointData()
    shear, errors = vtk_to_numpy(arrays.GetArray("wall_shear"))[:, 1], vtk_to_numpy(arrays.GetArray("wall_shear_y_std"))
    assert np.nanmean(shear) == pytest.approx(2 * 0.004 / 0.004, rel=0.12)
    assert 0.01 < np.nanmean(errors) < 0.3
    output = run("flow-rate", "f.kgf", "--point", ",".join(map(str, centre / 1000)), "--normal", "0,1,0")
    assert float(output.splitlines()[1].split(",")[0]) == pytest.approx(1e-6 * truth, rel=0.04)


@sweep
def test_a_heartbeat_with_open_ends_and_wraps(rng):
    axes, values, centre, along, truth = pipe(rng, radius=4, length=8, noise=0)
    times = np.linspace(0, 1, 7)
    pulses = 0.2 + np.sin(np.pi * times)
    frames = np.multiply.outer(pulses, values) + 0.03 * rng.normal(size=(7, *values.shape))
    series = fit(FLOW, axes, (frames + 0.8) % 1.6 - 0.8, times=times, walls="missing", wrap=0.8)
    rates = [flow_rate(series.at(time), centre, along)[0] for time in times[[1, 3]]]
    assert rates == pytest.approx(truth * pulses[[1, 3]], rel=0.04)


@pytest.mark.parametrize(("peak", "is_masked"), [(1.5, True), (2.6, True), (1.5, False)])
def test_wrapped_velocities_come_back(peak, is_masked, rng):
    axes, values, *_ = pipe(rng, (1, 0, 2), peak=peak, noise=0.03)
    inside, wrapped = ~np.isnan(values), (values + 1) % 2 - 1
    wrapped = wrapped if is_masked else np.where(inside, wrapped, rng.uniform(-1, 1, values.shape))
    found = read_request(FLOW, axes, wrapped, FitOptions(wrap=1)).samples.values.T.reshape(values.shape)
    assert np.mean(abs(found - values)[inside] > 1e-9) <= (0 if is_masked else 0.02)


def test_wraps_are_warned_of_and_a_wrong_unit_is_refused(rng):
    axes = np.arange(20.0), np.arange(-9.0, 10)
    values = (1.5 - 1.5 * (mesh(axes)[..., 1:] / 9) ** 2) * [1, 0] + 0.03 * rng.normal(size=(20, 19, 2))
    with pytest.warns(MisfitWarning) as caught:
        fit("div_free_2d", axes, (values + 1) % 2 - 1)
    assert any("wrap=" in str(one.message) for one in caught)
    assert rms(fit("div_free_2d", axes, (values + 1) % 2 - 1, wrap=1)(mesh(axes)) - values) < 0.04
    with pytest.raises(DataError, match="values' unit"):
        fit("div_free_2d", axes, 100 * values, wrap=1)


def channels(rng, gap):
    """Two channels with opposite flows, each 11 voxels across, and `gap` voxels apart."""
    axes = np.arange(30.0), np.arange(28.0 + gap)
    profile = 1 - (np.arange(-5, 6) / 5.5) ** 2
    u = np.tile(np.r_[[np.nan] * 3, profile, [np.nan] * gap, -profile / 2, [np.nan] * 3], (30, 1))
    return axes, np.dstack([u, 0 * u]) + 0.02 * rng.normal(size=(*u.shape, 2))


@sweep
@pytest.mark.parametrize("slip", [True, False])
@pytest.mark.parametrize("hole", [np.s_[14:17, 7:10], np.s_[15, :14]], ids=["a void", "a slice"])
def test_a_gap_in_a_vessel_is_no_wall(hole, slip, rng):
    axes, values = channels(rng, 4)
    values[hole] = np.nan
    f = fit("div_free_2d", axes, values, walls=[Wall.from_mask(axes, ~np.isnan(values[..., 0]), slip=slip)])
    assert [flow_rate(f, [x, 5], [1, 0])[0] for x in (5, 14, 25)] == pytest.approx([22 / 3] * 3, rel=0.02)


@sweep
@pytest.mark.parametrize("gap", [1, 2])
def test_a_thin_wall_separates_two_vessels(gap, rng):
    f = fit("div_free_2d", *channels(rng, gap))
    assert [flow_rate(f, [15, y], [1, 0])[0] for y in (8, 20)] == pytest.approx([22 / 3, -11 / 3], rel=0.03)


@sweep
def test_the_wall_shear_is_on_both_sides_of_a_mirror_and_nowhere_else(rng):
    axes = np.arange(30.0), np.arange(9.0)
    u = np.outer(np.where(abs(axes[0] - 15) < 11, 1, np.nan), np.where(axes[1] < 6, 1 - (axes[1] / 5.5) ** 2, np.nan))
    values = np.dstack([u, 0 * u]) + 0.005 * rng.normal(size=(30, 9, 2))
    f = fit("div_free_2d", axes, values, walls=[Wall.from_mask(axes, ~np.isnan(u), slip=False)], mirror={"y": ["v"]})
    shear = f.derived("wall_shear", [[15, 5.5], [15, -5.5], [15, 0], [25.5, 1]])[:, 0]
    np.testing.assert_allclose(shear, [2 / 5.5, 2 / 5.5, np.nan, np.nan], rtol=0.05)


@pytest.mark.parametrize(("count", "dimension"), [(100, 2), swept(300, 2), swept(400, 3)])
def test_chance_gaps_between_scattered_samples_carry_their_flow(count, dimension):
    rng, along_x = np.random.default_rng(1), np.eye(dimension)[0]
    points = rng.random((count, dimension))
    values = np.outer(1 + points[:, 1], along_x) + 0.01 * rng.normal(size=points.shape)
    f = kernelgen.fit(f"div_free_{dimension}d", points, values, box=[(0, 1)] * dimension)
    rates = [kernelgen.flow_rate(f, [x, 0.5, 0.5][:dimension], along_x)[0] for x in (0.3, 0.5, 0.7)]
    np.testing.assert_allclose(rates, 1.5, rtol=0.005)
