"""Uneven and stated noise, offsets, copies, and components that are zero."""

import warnings

import numpy as np
import pytest
import trials
from conftest import sweep, swept
from features import smooth_cells
from magnets import buried_poles, flight_lines
from measured import rms, table

from kernelgen import DataError, ReadingWarning, fit
from kernelgen.common.tensors import mesh
from kernelgen.runtime.regression.inputs.copies import without_copies
from kernelgen.runtime.regression.noise.lines import survey_lines


@sweep
@pytest.mark.parametrize("count", [24, swept(48)])
def test_a_noisy_corner_is_found(count, rng):
    axes = (np.linspace(0, 1, count),) * 2
    nodes = mesh(axes).reshape(-1, 2)
    truth, is_poor = smooth_cells(nodes), (nodes > 0.6).all(axis=1)
    noise = np.outer(np.where(is_poor, 0.2, 0.02), [1, 1]).reshape(count, count, 2)
    values = truth.reshape(noise.shape) + noise * rng.normal(size=noise.shape)
    with warnings.catch_warnings(action="error"):
        f, with_stated_noise = fit("div_free_2d", axes, values), fit("div_free_2d", axes, values, noise=noise)
    assert rms(f(nodes) - truth) < 1.4 * rms(with_stated_noise(nodes) - truth)
    assert np.mean((abs(f(nodes) - truth) < 2 * f.std(nodes))[is_poor]) > 0.85
    assert f.report.noise == pytest.approx(0.02, rel=0.2)


@pytest.mark.filterwarnings("ignore::kernelgen.MisfitWarning")
def test_precise_stations_beside_a_rough_forecast_are_believed(rng):
    grid, stations = mesh([np.linspace(0, 1, 15)] * 2).reshape(-1, 2), rng.uniform(0.1, 0.9, (12, 2))
    measured = smooth_cells(stations) + 0.6 * smooth_cells(2.5 * stations + 0.3)
    noise = np.r_[np.full(grid.shape, 0.5), np.full(stations.shape, 0.02)]
    f = fit("div_free_2d", np.r_[grid, stations], np.r_[smooth_cells(grid), measured], noise=noise)
    assert not f.report.outliers.any()
    assert rms(f(stations) + f.complement(stations) - measured) < 0.1


@pytest.mark.parametrize(
    ("spec", "count", "noise"),
    [
        ("div_free_2d", 300, None),
        ("div_free_2d", 300, 0.02),
        ("magnetostatic_2d", 300, None),
        swept("div_free_2d", 3000, None),
    ],
)
def test_groups_have_offsets_of_their_own(spec, count, noise, rng):
    points, sensors = rng.random((count, 2)), rng.integers(6, size=count)
    truth, offsets = smooth_cells(points) if spec == "div_free_2d" else points * [1, -1], 0.3 * rng.normal(size=(6, 2))
    values = truth + offsets[sensors] + 0.02 * rng.normal(size=points.shape)
    f = fit(spec, points, values, groups=np.array(list("abcdef"))[sensors], noise=noise)
    errors = f(points) - truth
    assert rms(errors - errors.mean(axis=0)) < 0.01
    assert f.report.noise == pytest.approx(0.02, rel=0.15)
    # The offsets' mean cannot be told from a uniform field, so the error bars include it.
    assert 0.05 < rms(f.std(points)) < 0.3


@pytest.mark.parametrize("size", [0.3, 30])
def test_offsets_of_any_size_leave_the_noise_alone(size, rng):
    points, sensors = rng.random((400, 2)), rng.integers(10, size=400)
    values = smooth_cells(points) + size * rng.normal(size=(10, 2))[sensors] + 0.02 * rng.normal(size=points.shape)
    f = fit("div_free_2d", points, values, groups=sensors)
    assert f.report.noise == pytest.approx(0.02, rel=0.15)
    assert np.std(f(points) - smooth_cells(points), axis=0).max() < 0.01


def test_groups_in_a_table(run, rng):
    points, sensors = rng.random((200, 2)), rng.integers(4, size=200)
    values = smooth_cells(points) + np.array([0.3, -0.3, 0.1, -0.1])[sensors, None] + 0.01 * rng.normal(size=(200, 2))
    np.save("at.npy", points)
    data = table("in.csv", "x,y,probe,u,v", *points.T, sensors, *values.T)
    run("apply", "div_free_2d", data, "--groups", "probe", "--at", "at.npy", "-o", "out.npz")
    assert rms(np.load("out.npz")["u"] - smooth_cells(points)[:, 0]) < 0.02
    assert "the groups are to be" in run("apply", "div_free_2d", data, "--groups", "none", "-o", "out.npz", status=2)
    with pytest.raises(DataError, match="groups have shape"):
        fit("div_free_2d", points, values, groups=sensors[1:])


def test_the_lines_of_a_survey_are_found_in_any_order(rng):
    points, lines = flight_lines(rng), np.repeat(np.arange(21), 50)
    order = rng.permutation(len(points))
    labels, steps = survey_lines(points[order] @ [[0.8, 0.6, 0], [-0.6, 0.8, 0], [0, 0, 1]])
    assert labels.max() + 1 == 21
    assert len(np.unique(np.c_[labels, lines[order]], axis=0)) == 21  # each label belongs to one true line
    assert np.isin(abs(steps - 24.5), abs(order % 50 - 24.5)).all()
    assert survey_lines(rng.random((1000, 3))) is None
    assert survey_lines(mesh([np.arange(20.0), np.arange(20.0), np.zeros(1)]).reshape(-1, 3)) is None


def test_the_offset_of_each_line_stays_out_of_the_field(rng):
    points = flight_lines(rng)
    exact = buried_poles(points)[:, 2:]
    offsets = 0.2 * rms(exact) * rng.normal(size=(21, 1)).repeat(50, axis=0)
    f = fit("harmonic_3d", points, exact + offsets + 0.01 * rms(exact) * rng.normal(size=exact.shape), sources="below")
    assert rms(f(points) - exact) < 0.5 * rms(offsets)
    assert np.mean(abs(f(points) - exact) < 2 * f.std(points)) > 0.8


@pytest.mark.parametrize(
    "rounded",
    [
        lambda a: a.round(5),
        lambda a: a.round(3),
        lambda a: a.astype(np.float32),
        np.vectorize(lambda a: float(f"{a:.4g}")),
    ],
)
def test_rounded_copies_count_once(rounded, rng):
    points, values = rng.random((300, 2)), rng.normal(size=(300, 2))
    kept, index = without_copies(np.r_[rounded(points), points], np.r_[rounded(values), values], np.zeros(600, bool))
    assert len(kept) == 300
    assert np.array_equal(index[:300], index[300:])


def test_repeated_measurements_are_no_copies(rng):
    points = rng.random((100, 2)).repeat(3, axis=0)
    values = smooth_cells(points) + 1e-4 * rng.normal(size=points.shape)
    assert len(without_copies(points, values, np.zeros(300, bool))[0]) == 300


@sweep
def test_the_copies_of_a_revolved_map_count_once(run, rng):
    r, z = mesh([np.linspace(0, 0.5, 11), np.linspace(0.9, 1.8, 16)]).reshape(-1, 2).T
    dipole = np.c_[3 * r * z, 2 * z * z - r * r] / np.hypot(r, z)[:, None] ** 5
    np.save("at.npy", np.c_[r, 0 * r, z][r < 0.45])
    data = table("map.csv", "r,z,Br,Bz", r, z, *(dipole + 0.02 * rng.normal(size=dipole.shape)).T)
    output = run("apply", "magnetostatic_3d", data, "--at", "at.npy", "--error-bars", "-o", "out.npz")
    out = np.load("out.npz")
    bars = out[next(name for name in out if "Bz" in name and name != "Bz")]
    assert rms((out["Bz"] - dipole[r < 0.45, 1]) / bars) < 2.5  # a few harmonics make the whole error
    assert "noise 0.01" in output or "noise 0.02" in output
    assert "warning" not in output


def test_directions_that_look_like_parts_of_unit_vectors_draw_a_warning(rng):
    points, looks = rng.random((200, 2)), np.where(rng.random((200, 1)) < 0.5, [0.6, 0.25], [-0.55, 0.3])
    with pytest.warns(ReadingWarning, match="length of 0.6"):
        f = fit("div_free_2d", points, np.vecdot(looks, points * [1, -1]) / np.hypot(*looks.T), directions=looks)
    assert rms(f(points) - points * [1, -1]) < 1e-5


def long_magnet(points, main, high, share):
    w = points[:, 0] + 1j * points[:, 1]
    b = w**main + share * w**high
    return np.c_[b.imag, b.real, np.zeros(len(b))]


@sweep
def test_a_long_sextupole_without_a_field_along_it(rng):
    points, probes = mesh([np.linspace(-1, 1, 7)] * 3).reshape(-1, 3), rng.uniform(-0.9, 0.9, (300, 3))
    f = fit("magnetostatic_3d", points, long_magnet(points, 2, 6, 0.02))
    assert rms(f(probes) - long_magnet(probes, 2, 6, 0.02)) < 3e-9


@sweep
def test_a_quadrupole_keeps_its_weak_harmonic(rng):
    angles, heights = mesh([np.arange(24) * np.pi / 12, np.linspace(-2.5, 2.5, 9)]).reshape(-1, 2).T
    points = np.c_[1.25 * np.cos(angles), 1.25 * np.sin(angles), heights]
    f = fit("magnetostatic_3d", points, long_magnet(points, 1, 5, 1e-3) + 1e-4 * rng.normal(size=points.shape))
    ring = np.exp(2j * np.pi * np.arange(64) / 64)
    multipoles = np.fft.fft(f(np.c_[ring.real, ring.imag, np.zeros(64)]) @ [1j, 1, 0]) / 64
    assert multipoles[5].real == pytest.approx(1e-3, rel=0.05)


@sweep
def test_rounded_values_do_not_pass_for_clean_ones(rng):
    """Outside the vortex the rounded values are all exactly zero, which looks noise-free."""
    flow, points, probes = trials.compact_vortex(rng), rng.random((600, 2)), rng.uniform(0.05, 0.95, (600, 2))
    f = fit("div_free_2d", points, np.round(flow(points) / 0.01) * 0.01)
    errors = f(probes) - flow(probes)
    assert f.report.noise == pytest.approx(0.01 / np.sqrt(12), rel=0.1)
    assert rms(errors) < 0.002
    assert np.mean(abs(errors) < 2 * f.std(probes)) > 0.9


def test_exact_values_on_a_lattice_stay_clean(rng):
    axes, probes = (np.linspace(0, 1, 15),) * 2, rng.random((100, 2))
    f = fit("div_free_2d", axes, mesh(axes)[..., ::-1] * [1, -1])
    assert rms(f(probes) - probes[:, ::-1] * [1, -1]) < 1e-7


@sweep
def test_a_thin_parallel_flow_is_not_the_noise_of_one_component(rng):
    def jet(points):
        return np.outer(np.exp(-(((points[:, 1] - 0.4) / 0.07) ** 2)), [1, 0, 0])

    points, probes = rng.random((220, 3)), rng.uniform(0.05, 0.95, (300, 3))
    f = fit("div_free_3d", points, jet(points) + 0.003 * rng.normal(size=points.shape))
    assert f.report.noise[0] < 0.005
    assert rms(f(probes) - jet(probes)) < 0.005


def test_copies_at_jittered_places_count_once(rng):
    points = rng.random((200, 2))
    values = smooth_cells(points) + 0.05 * rng.normal(size=points.shape)
    f = fit("div_free_2d", np.tile(points, (3, 1)) + 1e-5 * rng.normal(size=(600, 2)), np.tile(values, (3, 1)))
    assert f.report.noise == pytest.approx(0.05, rel=0.15)


@sweep
def test_an_exactly_zero_cross_flow_leaves_the_noise_along_a_pipe(rng):
    axes = (np.linspace(-0.7, 0.7, 14),) * 3
    exact = (1 - np.sum(mesh(axes)[..., 1:] ** 2, axis=-1, keepdims=True)) * [1, 0, 0]
    f = fit("div_free_3d", axes, exact + [0.02, 0, 0] * rng.normal(size=exact.shape))
    assert f.report.noise[0] == pytest.approx(0.02, rel=0.1)
    assert rms(f.on_grid()[1] - exact) < 0.002
