"""The fit in time, and the pressure and wall shear of flows in which they are known."""

import pickle
import warnings

import numpy as np
import pytest
from conftest import SHARED, needs_shared, sweep, swept
from measured import rms
from moving import DRIFT, drifting_abc, drifting_cells, particles, pathlines, pipe
from scipy.io import loadmat

import kernelgen
from kernelgen import DataError, KernelgenError, KernelgenWarning, MisfitWarning, Wall
from kernelgen.common.tensors import mesh
from kernelgen.runtime.series import windows

pytestmark = pytest.mark.filterwarnings("error::kernelgen.KernelgenWarning")
TIMES, AXES = np.linspace(0, 2, 21), (np.linspace(0, 6, 20), np.linspace(0, 5, 16))
PROBES = np.random.default_rng(1).uniform(0.3, 4.7, (500, 3))
PLANE = PROBES[:, :2]


def frames(times, rng, noise=0.05):
    exact = np.array([drifting_cells(mesh(AXES), t)[0] for t in times])
    return exact + noise * rng.normal(size=exact.shape)


def true_rate(flow, points, t):
    return (flow(points, t + 1e-5)[0] - flow(points, t - 1e-5)[0]) / 2e-5


def pressure_error(p, flow, points, t):
    return np.std(p(points) - flow(points, t)[1]) / np.std(flow(points, t)[1])


@pytest.fixture(scope="module")
def tracked():
    points, values, times = particles(drifting_cells, 2, 150, TIMES, np.random.default_rng(100))
    values[7] += 2
    return kernelgen.fit("div_free_2d", points, values, times=times), points, values, times


@sweep
def test_particles_gain_from_their_neighbours_in_time(tracked):
    series, points, values, times = tracked
    f = series.at(1)
    alone = kernelgen.fit("div_free_2d", points[times == 1], values[times == 1])
    exact = drifting_cells(PLANE, 1)[0]
    assert rms(f(PLANE) - exact) < 0.4 * rms(alone(PLANE) - exact)
    assert np.flatnonzero(series.report.outliers).tolist() == [7]
    assert rms(f.rate(PLANE) - true_rate(drifting_cells, PLANE, 1)) < 0.02
    assert not alone.rate(PLANE).any()
    assert np.mean(abs(f(PLANE) - exact) < 2 * f.std(PLANE)) > 0.85
    assert series.at(0).report.outliers[7]
    between, step = series.at(0.37), 1e-4 * np.eye(2)
    divergence = sum((between(PLANE + one) - between(PLANE - one))[:, a] for a, one in enumerate(step)) / 2e-4
    change = (series.at(0.3701)(PLANE) - series.at(0.3699)(PLANE)) / 2e-4
    assert abs(divergence).max() < 3e-8
    assert abs(change - between.rate(PLANE)).max() < 1e-7
    assert np.array_equal(pickle.loads(pickle.dumps(series)).at(1)(PLANE), f(PLANE))


def test_pressure_and_acceleration(tracked):
    f = tracked[0].at(1)
    p, x = kernelgen.pressure(f, density=2), PLANE - DRIFT[:2]
    assert np.std(p(PLANE) / 2 - drifting_cells(PLANE, 1)[1]) < 0.04 * np.std(drifting_cells(PLANE, 1)[1])
    assert rms(f.acceleration(PLANE) - np.sin(2 * x) / 2) < 0.02
    assert rms(p.gradient(PLANE) + np.sin(2 * x)) < 0.03
    assert 0.002 < np.median(p.std(PLANE)) < 0.03
    assert p([1.0, 1.0]).shape == ()


def test_pathlines(tracked):
    seeds = PLANE[:5] / 2 + 1
    exact = pathlines(drifting_cells, seeds, [0, 2])[-1]
    paths = tracked[0].trace(seeds, [0, 1, 2])
    stepped = pathlines(lambda x, t: (tracked[0].at(t)(x),), seeds, [0, 1])[-1]
    assert abs(paths[1] - stepped).max() < 3e-6
    assert abs(paths[-1] - exact).max() < 0.1
    assert abs(tracked[0].trace(paths[-1], [2, 0])[-1] - seeds).max() < 1e-5
    assert np.isnan(tracked[0].trace([6.2, 3.0], [0, 2])[-1]).all()


@sweep
def test_a_flow_in_space(rng):
    points, values, times = particles(drifting_abc, 3, 200, TIMES[:9], rng, side=5)
    f = kernelgen.fit("div_free_3d", points, values, times=times).at(0.4)
    assert rms(f(PROBES) - drifting_abc(PROBES, 0.4)[0]) < 0.012
    assert pressure_error(kernelgen.pressure(f), drifting_abc, PROBES, 0.4) < 0.06


@sweep
def test_windows_leave_no_seam(rng, monkeypatch):
    monkeypatch.setattr(windows, "_MOST_FRAMES", 12)
    times = np.sort(np.linspace(0, 3, 28) + rng.uniform(-0.03, 0.03, 28))
    series = kernelgen.fit("div_free_2d", AXES, frames(times, rng), times=times)
    moments = np.linspace(0.3, 2.7, 25)
    errors = [rms(series.at(t)(PLANE) - drifting_cells(PLANE, t)[0]) for t in moments]
    rates = [rms(series.at(t).rate(PLANE) - true_rate(drifting_cells, PLANE, t)) for t in moments]
    assert len(series._windows) == 3
    assert max(errors) < 0.01
    assert max(rates) < 0.04
    seam = series.at(np.mean(series._windows[0].pieces[0].fades[0].fall))
    spread = np.std([one(PLANE) for one in seam.draws(12)], axis=0)
    assert 0.75 < spread.mean() / seam.std(PLANE).mean() < 1.3
    assert seam.on_grid(2)[1].shape == (39, 31, 2)
    assert series.report.residual < 1e-15
    assert series.report.outliers.shape == (28, 20, 16)
    assert np.allclose(series.report.noise, 0.05, rtol=0.05)


@sweep
def test_a_time_for_each_sample(rng):
    points, values, times = particles(drifting_cells, 2, 1, 1e9 + rng.uniform(0, 2, 2500), rng)
    values = drifting_cells(points, times - 1e9)[0] + 0.05 * rng.normal(size=values.shape)
    f = kernelgen.fit("div_free_2d", points, values, times=times).at(1e9 + 1)
    assert rms(f(PLANE) - drifting_cells(PLANE, 1)[0]) < 0.01


@sweep
@pytest.mark.parametrize("shear", [swept(0), 2])
def test_unrelated_frames_are_no_worse_than_alone(rng, shear):
    """With a steady shear, the long waves are alike from frame to frame, and the cells are not."""
    phases, steady = rng.uniform(0, 100, 8), shear * mesh(AXES)[..., ::-1] ** 2 * [0.2, 0]
    exact = np.array([drifting_cells(mesh(AXES), t)[0] + steady for t in phases])
    values = exact + 0.05 * rng.normal(size=exact.shape)
    series = kernelgen.fit("div_free_2d", AXES, values, times=np.arange(8))
    alone = [kernelgen.fit("div_free_2d", AXES, values[n]).on_grid()[1] for n in (2, 4, 6)]
    together = [series.at(n).on_grid()[1] for n in (2, 4, 6)]
    assert rms(together - exact[2::2]) < 1.05 * rms(alone - exact[2::2])
    if not series.report.time_scale:
        with pytest.warns(KernelgenWarning, match="fitted alone"):
            series.at(3).rate(PLANE)


@sweep
def test_a_source_that_pulses_goes_to_the_complement(rng):
    source = (mesh(AXES) - [3, 2.5]) * np.exp(-np.sum((mesh(AXES) - [3, 2.5]) ** 2, axis=-1, keepdims=True))
    exact = np.array([source * np.cos(t) + [np.sin(2 * t), 0] for t in TIMES])
    with warnings.catch_warnings(action="ignore"):
        f = kernelgen.fit("div_free_2d", AXES, exact + 0.02 * rng.normal(size=exact.shape), times=TIMES).at(0.5)
    assert rms(f.complement.on_grid()[1] - source * np.cos(0.5)) < 0.01
    assert rms(f.on_grid()[1] - [np.sin(1), 0]) < 0.01


@pytest.mark.parametrize(
    ("times", "words"), [(TIMES[:3], "with 3 times"), ([0, 0, 1, 2], "same time"), ([0, 1, 2, np.nan], "finite")]
)
def test_bad_times(rng, times, words):
    with pytest.raises(DataError, match=words):
        kernelgen.fit("div_free_2d", AXES, frames(TIMES[:4], rng), times=times)


@sweep
def test_times_without_samples(rng):
    times = np.r_[TIMES[:5], 10 + TIMES[:5]]
    series = kernelgen.fit("div_free_2d", AXES, frames(times, rng), times=times)
    assert rms(series.at(10.4)(PLANE) - drifting_cells(PLANE, 10.4)[0]) < 0.02
    for time, words in ((5, "long pause"), (11, "from 0 to 10.4")):
        with pytest.raises(DataError, match=words):
            series.at(time)


@sweep
def test_one_frame_of_an_unsteady_flow_draws_a_warning(rng):
    with pytest.warns(MisfitWarning, match="unsteady"):
        kernelgen.pressure(kernelgen.fit("div_free_2d", AXES, frames([0], rng, 0.02)[0]))


def test_an_interpolant_with_a_body():
    """Bernoulli's pressure round a cylinder."""
    axes = [np.linspace(-3, 3, 90)] * 2
    z = mesh(axes) @ [1, 1j]
    velocity = np.where(abs(z) > 1, np.conj(1 - z**-2), np.nan)
    p = kernelgen.pressure(
        kernelgen.QuasiInterpolant("div_free_2d", axes, np.stack([velocity.real, velocity.imag], -1))
    )
    fluid = abs(z) > 1
    exact = -(abs(velocity[fluid]) ** 2) / 2
    assert rms(p(mesh(axes)[fluid]) - (exact - exact.mean())) < 0.01 * exact.std()


@sweep
@pytest.mark.parametrize(("seed", "with_pressure"), [swept(101, True), swept(102, True), (102, False)])
def test_a_pipe(seed, with_pressure):
    axes, values, wall, normals = pipe(np.random.default_rng(seed))
    f = kernelgen.fit("div_free_3d", axes, values, walls=Wall(wall[::2]))
    assert kernelgen.wall_shear(f, wall, 3 * normals, 2).mean(axis=0) == pytest.approx([4, 0, 0], abs=0.32)
    if with_pressure:
        ends = kernelgen.pressure(f, viscosity=0.5)([[0.25, 0, 0], [2.75, 0, 0]])
        assert ends[0] - ends[1] == pytest.approx(5, rel=0.1)


@sweep
@pytest.mark.parametrize("seed", [1, 2])
def test_noise_across_a_pipe_is_not_taken_for_its_finest_waves(seed):
    axes, values, *_ = pipe(np.random.default_rng(seed))
    f = kernelgen.fit("div_free_3d", axes, values)
    assert np.allclose(f.report.noise, 0.05, rtol=0.06)
    assert f([1.5, 0, 0])[0] == pytest.approx(1, abs=0.03)


@sweep
def test_the_shear_of_a_fit_without_its_wall_draws_a_warning():
    axes, values, wall, normals = pipe(np.random.default_rng(102))
    with pytest.warns(KernelgenWarning, match="no wall.*walls="):
        kernelgen.wall_shear(kernelgen.fit("div_free_3d", axes, values), wall, normals)


@sweep
@needs_shared
def test_the_cylinder_in_a_channel(rng):
    nodes = loadmat(SHARED / "sim_cylinder_mesh_nodes.mat", squeeze_me=True)
    points, some = np.c_[nodes["x"], nodes["y"]], rng.permutation(len(nodes["x"]))[:12_000]
    values = np.c_[nodes["vx"], nodes["vy"]][some] * rng.uniform(0.95, 1.05, (12_000, 2))
    rim = 0.2 + 0.2j + 0.05 * np.exp(2j * np.pi * np.arange(100) / 100)
    walls = Wall(mesh([np.linspace(0, 1.1, 150), [0, 0.41]]).reshape(-1, 2)), Wall(np.c_[rim.real, rim.imag])
    f = kernelgen.fit("div_free_2d", points[some], values, walls=walls)
    assert np.std(kernelgen.pressure(f, viscosity=0.02)(points) - nodes["p"]) < 0.02 * rms(nodes["p"])


@pytest.mark.parametrize(("spec", "count"), [("saint_venant_2d", 3), ("magnetostatic_2d", 2)])
def test_a_field_that_is_not_a_velocity_has_no_pressure_or_wall_shear(spec, count):
    f = kernelgen.fit(spec, PLANE[:40], np.ones((40, count)))
    for derive in (kernelgen.pressure, lambda f: kernelgen.wall_shear(f, PLANE[:2], [0, 1])):
        with pytest.raises(KernelgenError, match="not a velocity"):
            derive(f)


def test_the_pressure_has_the_mean_zero_over_the_box():
    axes = (np.linspace(0, 2 * np.pi, 41),) * 2
    x, y = np.meshgrid(*axes, indexing="ij")
    f = kernelgen.QuasiInterpolant("div_free_2d", axes, np.dstack([np.sin(x) * np.cos(y), -np.cos(x) * np.sin(y)]))
    errors = kernelgen.pressure(f)(np.dstack([x, y])) - (np.cos(2 * x) + np.cos(2 * y)) / 4
    assert abs(errors.mean()) < 1e-4
