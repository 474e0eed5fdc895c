"""How near `fit` comes to known fields. docs/fit.md quotes other seeds of the same cases."""

import numpy as np
import pytest
from conftest import sweep, sweep_but, swept
from fields import CYLINDER, FLOWS, OUTFLOW, box, mesh, radius
from measured import between, cubic, noisy_grid, rms, turbulence, with_outliers
from scipy.ndimage import gaussian_filter

import kernelgen
from kernelgen import MisfitWarning, Wall
from kernelgen.verification import differenced_residual, gaussian_field

pytestmark = pytest.mark.filterwarnings("error::kernelgen.KernelgenWarning")
CELLS, EDDIES = FLOWS["cells"], turbulence(11, 0.05, 0.5)
FIELDS = {"smooth": lambda points: CELLS(points / 32), "0.5 rad": EDDIES, "2 rad": turbulence(12, 0.05, 2)}


@pytest.mark.parametrize(("name", "share"), [("smooth", 0.125), swept("0.5 rad", 0.26), swept("2 rad", 0.56)])
def test_noise_and_outliers_on_a_grid(name, share, rng):
    field = FIELDS[name]
    axes, values = noisy_grid(field, (65, 65), 0.05, rng)
    points, (spoilt, is_outlier) = between(axes, rng), with_outliers(values, 0.05, rng)
    f, g = (kernelgen.fit("div_free_2d", axes, one) for one in (values, spoilt))
    errors = f(points) - field(points)
    assert rms(errors) < share * rms(cubic(axes, values, points) - field(points))
    assert rms(g(points) - field(points)) < 1.33 * rms(errors)
    assert g.report.outliers[is_outlier].mean() > 0.97
    assert g.report.outliers[~is_outlier].mean() < 0.002
    assert g.report.noise == pytest.approx(0.05, rel=0.06)
    # A smooth field's error has about twenty degrees of freedom, so one draw says little about the 2σ band.
    repeats = 3 if name == "smooth" else 0
    fits = [f, *(kernelgen.fit("div_free_2d", *noisy_grid(field, (65, 65), 0.05, rng)) for _ in range(repeats))]
    assert 0.88 < np.mean([abs(one(points) - field(points)) < 2 * one.std(points) for one in fits]) < 0.99


@sweep
@pytest.mark.parametrize(
    ("shape", "highest", "share"), [((48, 40), 2, 0.2), swept((16, 15, 14), 1.8, 0.33), swept((4, 400), 1, 0.5)]
)
def test_clean_and_barely_resolved(shape, highest, share, rng):
    field = turbulence(13, 0.1, highest, len(shape))
    axes, values = noisy_grid(field, shape, 0, rng)
    f, points = kernelgen.fit(f"div_free_{len(shape)}d", axes, values), between(axes, rng)
    assert rms(f(points) - field(points)) < share * rms(cubic(axes, values, points) - field(points))
    assert not f.report.outliers.any()


@sweep_but("0.05-0.012")
@pytest.mark.parametrize(("noise", "limit"), [(0, 5e-7), (0.05, 0.012)])
def test_scattered_points(noise, limit, rng):
    points = between(box(2, 2), rng, 1500)
    f = kernelgen.fit("div_free_2d", points, CELLS(points) + noise * rng.normal(size=points.shape))
    others = between(points.T, rng)
    assert rms(f(others) - CELLS(others)) < limit


def test_scattered_points_in_space(rng):
    field, points = turbulence(14, 2, 5, 3), rng.random((4000, 3))
    f = kernelgen.fit("div_free_3d", points, field(points) + 0.05 * rng.normal(size=points.shape))
    assert rms(f(points) - field(points)) < 0.012


@sweep_but("offset1")
@pytest.mark.parametrize("offset", [[1.5, -1], [1e6, 0]])
def test_clusters_of_outliers_inside_and_on_edges(offset, rng):
    axes, values = noisy_grid(EDDIES, (65, 65), 0.05, rng)
    is_outlier = np.zeros((65, 65), bool)
    is_outlier[10:13, 10:13] = is_outlier[30:37, 40:47] = is_outlier[0, 20:26] = is_outlier[62:, 62:] = True
    found = kernelgen.fit("div_free_2d", axes, values + is_outlier[..., None] * offset).report.outliers
    assert found[is_outlier].all()
    assert found[~is_outlier].sum() <= 1


@sweep
def test_a_vortex_core_is_no_outlier(rng):
    def field(points):
        offsets = points - 20
        return 2 * offsets[..., ::-1] * [1, -1] * np.exp(-np.sum(offsets**2, axis=-1, keepdims=True) / 4.5)

    axes, values = noisy_grid(field, (41, 41), 0.02, rng)
    f = kernelgen.fit("div_free_2d", axes, values)
    assert not f.report.outliers[15:26, 15:26].any()
    assert abs(f.on_grid()[1] - field(mesh(axes))).max() < 0.1


@sweep
@pytest.mark.parametrize("unit", [1e-20, swept(1), swept(1e20)])
def test_a_small_vortex_in_still_fluid_is_resolved(unit):
    axes = np.linspace(-2, 2, 60), np.linspace(-1, 1, 40)
    exact = 20 * mesh(axes)[..., ::-1] * [-1, 1] * np.exp(-100 * np.sum(mesh(axes) ** 2, axis=-1, keepdims=True))
    noisy = exact + 0.01 * np.random.default_rng(0).normal(size=exact.shape)
    assert rms(kernelgen.fit("div_free_2d", axes, unit * noisy).on_grid()[1] / unit - exact) < 0.008


@sweep
def test_each_component_has_its_own_noise_and_may_be_missing_alone(rng):
    axes, values = noisy_grid(EDDIES, (65, 65), np.array([0.02, 0.2]), rng)
    values[rng.random(values.shape) < 0.2] = np.nan
    f = kernelgen.fit("div_free_2d", axes, values)
    assert f.report.noise == pytest.approx([0.02, 0.2], rel=0.06)
    assert rms(f.on_grid()[1] - EDDIES(mesh(axes))) < 0.02
    assert f.report.missing_nodes == np.isnan(values).all(axis=-1).sum()


@sweep
def test_a_flat_section_on_a_stretched_grid(rng):
    axes = np.linspace(0, 200, 41), 1.5 * np.linspace(1, 0, 33) ** 1.6
    exact = CELLS(mesh(axes) / [100, 1]) * [100, 1]
    noise = 0.02 * exact.std(axis=(0, 1))
    f = kernelgen.fit("div_free_2d", axes, exact + noise * rng.normal(size=exact.shape))
    assert np.all((f.on_grid()[1] - exact).std(axis=(0, 1)) < 0.3 * noise)


@sweep
def test_two_radars(rng):
    points = rng.uniform(0, 2, (3000, 2))
    beams = points - np.where(np.arange(3000)[:, None] % 2, [-0.6, -1], [2.6, -1])
    along = np.sum(CELLS(points) * beams, axis=1) / np.linalg.norm(beams, axis=1)
    f = kernelgen.fit("div_free_2d", points, along + 0.05 * rng.normal(size=3000), directions=beams)
    assert rms(f(points) - CELLS(points)) < 0.012
    assert rms(f.complement(points)) < 0.01


@sweep
def test_walls(rng):
    axes = box(65, 65)
    values = CYLINDER(mesh(axes)) + 0.05 * rng.normal(size=(65, 65, 2))
    values[radius(mesh(axes)) < 0.2] = np.nan
    angles = np.linspace(0, 2 * np.pi, 200, endpoint=False)
    normals = np.c_[np.cos(angles), np.sin(angles)]
    rim = 0.2 * normals + [1.003, 0.75]
    f = kernelgen.fit("div_free_2d", axes, values, walls=[Wall(rim[::2], normals[::2])])
    assert abs(np.sum(f(rim) * normals, axis=1)).max() < 4e-3
    y = mesh(axes)[..., 1]
    channel = np.dstack([y * (1.5 - y), 0 * y]) + 0.05 * rng.normal(size=(65, 65, 2))
    floor = np.c_[axes[0], 0 * axes[0]]
    assert abs(kernelgen.fit("div_free_2d", axes, channel, walls=[Wall(floor)])(floor)).max() < 2e-3


@sweep_but("0.05-0.5")
@pytest.mark.parametrize(("noise", "least"), [(0, 0.25), (0.05, 0.5)])
def test_the_field_stays_bounded_in_gaps_and_its_error_bars_grow(noise, least, rng):
    axes, values = noisy_grid(EDDIES, (48, 48), noise, rng)
    values[radius(mesh(axes), 16) > 13] = np.nan
    f = kernelgen.fit("div_free_2d", axes, values)
    inside, rim, far = f.std([[16, 16], [16, 31], [45, 45]]).max(axis=1)
    assert abs(f.on_grid()[1]).max() < 2 * np.nanmax(abs(values))
    assert 3 * inside < rim < far
    assert far > least


@pytest.mark.parametrize("period", [swept([2 * np.pi, 2 * np.pi]), [2 * np.pi, None]])
def test_periods(period, rng):
    def field(points):
        x, y = np.moveaxis(points, -1, 0)
        return np.stack([1 + np.sin(x) * np.cos(y), -2 - np.cos(x) * np.sin(y)], axis=-1)

    points = rng.uniform(-1, 6, (600, 2))
    f = kernelgen.fit("div_free_2d", points, field(points), period=period)
    far = points + np.array([20 * np.pi, 0])
    assert rms(f(far) - field(far)) < 1e-7


@sweep_but("0.05-0.012")
@pytest.mark.parametrize(("noise", "limit"), [(0, 1.5e-5), (0.05, 0.012)])
def test_the_two_parts_add_up(noise, limit, rng):
    axes = box(49, 49)
    nodes = mesh(axes)
    values = CELLS(nodes) + OUTFLOW(nodes) + noise * rng.normal(size=nodes.shape)
    parts = kernelgen.decompose("div_free_2d", axes, values, method="fit")
    assert rms(parts.constrained(nodes) - CELLS(nodes)) < limit
    assert rms(parts.complement(nodes) - OUTFLOW(nodes)) < limit
    assert parts.constrained.report.noise == pytest.approx(noise, abs=3e-3)


@sweep
def test_a_mirrored_axis_is_named(rng):
    axes = box(33, 33)
    with pytest.warns(MisfitWarning, match="the y axis mirrored"):
        kernelgen.fit("div_free_2d", axes, CELLS(mesh(axes)) * [1, -1] + 0.02 * rng.normal(size=(33, 33, 2)))


@sweep_but("tension_1d-200")
@pytest.mark.parametrize(
    ("name", "count"),
    [("saint_venant_2d", 33), ("source_sink_2d", 33), ("tension_1d", 200), ("acoustics_2d", 33), ("mhd_3d", 12)],
)
def test_other_systems(name, count, rng):
    kernel = kernelgen.load(name)
    axes = [np.linspace(-1.5, 2, count)] * kernel.dimension
    exact = gaussian_field(kernel, axes) + (name == "acoustics_2d")
    f = kernelgen.fit(kernel, axes, exact + 0.05 * rng.normal(size=exact.shape))
    assert rms(f.on_grid()[1] - exact) < 0.014
    step = np.full(kernel.dimension, 3.5 / (count - 1))
    assert differenced_residual(f, -1.5 + 4.5 * step, step) < 1e-10


@sweep
def test_correlated_noise_does_not_swing_across_holes(rng):
    """The noise is that of overlapping PIV windows. The flow is a plane through a volume, so it has divergence."""
    field = turbulence(15, 0.05, 0.4, 3)
    axes = [np.arange(32.0)] * 2
    clean = field(mesh([*axes, [0.0]]))[:, :, 0, :2]
    values = clean + 0.3 * gaussian_filter(rng.normal(size=clean.shape), (0.7, 0.7, 0))
    holes = np.zeros((32, 32), bool)
    holes[4:-4, 4:-4] = np.tile(np.pad(np.ones((3, 3), bool), (2, 3)), (3, 3))
    parts = kernelgen.decompose("div_free_2d", axes, np.where(holes[..., None], np.nan, values), method="fit")
    nodes = mesh(axes)[holes]
    assert rms(parts.constrained(nodes) + parts.complement(nodes) - clean[holes]) < rms(values - clean)
