"""Features that are much smaller than the box, with few or many samples, and with walls."""

from typing import NamedTuple

import numpy as np
import pytest
from conftest import sweep, sweep_but, swept
from features import INSIDE, sampled, small_vortex, smooth_cells, thin_layer
from measured import rms

from kernelgen import ConvergenceWarning, KernelgenWarning, Wall, fit
from kernelgen.common.tensors import mesh
from kernelgen.runtime.regression.learning import learner
from kernelgen.runtime.regression.solvers.iterative import level_block
from kernelgen.runtime.regression.tuning import TUNING


class Scores(NamedTuple):
    solver: str
    error: float
    #: Inside the feature: the share of the errors within 2σ, and the rms error bar.
    covered: float
    error_bar: float


def scored(field, points, values, probes, truth):
    f, inside = fit(f"div_free_{points.shape[1]}d", points, values), INSIDE[field](probes)
    errors, bars = f(probes) - truth, f.std(probes[inside][:300])
    return Scores(f.report.solver, rms(errors), np.mean(abs(errors[inside][:300]) < 2 * bars), rms(bars))


@sweep
@pytest.mark.parametrize("field", [swept(thin_layer), small_vortex])
def test_error_and_error_bars_on_both_sides_of_the_solvers_threshold(field, rng):
    points, values, *probed = sampled(field, 2010, rng)
    few, many = (scored(field, points[:count], values[:count], *probed) for count in (1990, 2010))
    assert few.solver == "readings"
    assert many.solver != "readings"
    assert many.error == pytest.approx(few.error, rel=0.25)
    assert 2 / 3 < many.error_bar / few.error_bar < 3 / 2
    assert few.covered > 0.75
    assert many.covered > 0.75


@sweep
@pytest.mark.parametrize(("field", "count", "bound"), [(thin_layer, 20_000, 0.01), (small_vortex, 20_000, 0.007)])
def test_many_samples_round_a_small_feature(field, count, bound, rng):
    _, error, covered, _ = scored(field, *sampled(field, count, rng))
    assert error < bound
    assert covered > 0.8


@sweep
def test_an_iteration_that_stalls_keeps_its_model_and_says_so(monkeypatch, rng):
    monkeypatch.setattr(TUNING, "dense_readings", 500)
    monkeypatch.setattr(level_block, "_STAGES", ((0.0, False, 200), (0.2, True, 200), (0.0, False, 1)))
    with pytest.warns(KernelgenWarning) as seen:
        f = fit("div_free_2d", *sampled(thin_layer, 600, rng)[:2])
    assert any(isinstance(one.message, ConvergenceWarning) for one in seen)
    assert f._inference.problem._learnt.rough is not None


@sweep
@pytest.mark.parametrize("seed", [2, swept(3)])
def test_clean_samples_of_a_kink_do_not_overshoot(seed):
    def compact(points):
        offsets = (points - 0.5) / 0.15
        return 4 * np.maximum(1 - np.sum(offsets**2, axis=-1, keepdims=True), 0) ** 3 * offsets[..., ::-1] * [1, -1]

    points, probes = np.random.default_rng(seed).random((400, 2)), mesh([np.linspace(0.05, 0.95, 61)] * 2)
    found = fit("div_free_2d", points, compact(points))(probes)
    assert abs(found).max() < 1.5
    assert rms(found - compact(probes)) < 0.6 * rms(compact(probes))


@sweep_but("0.1-0.5-120")
@pytest.mark.parametrize(("strength", "depth", "count"), [(0.25, 0.9, 120), swept(0.25, 0.9, 600), (0.1, 0.5, 120)])
def test_a_wall_bends_the_wind_and_does_not_stop_it(strength, depth, count, rng):
    def wind(points):
        conjugate = 10 * (1 - strength / (points @ [1, 1j] + 1j * depth) ** 2)
        return np.c_[conjugate.real, -conjugate.imag]

    ground = np.c_[np.linspace(-4, 4, count), np.zeros(count)]
    for _ in range(50):  # the streamline over the ridge
        ground[:, 1] = strength * (ground[:, 1] + depth) / (ground[:, 0] ** 2 + (ground[:, 1] + depth) ** 2)
    masts, normals = np.c_[[-4, -4, -3, -2, 0, 2, 4, 4], [0.5, 3, 1, 2, 3, 2, 0.5, 3]], wind(ground)[:, ::-1] * [-1, 1]
    f = fit("div_free_2d", masts, wind(masts) + 0.1 * rng.normal(size=(8, 2)), walls=[Wall(ground, normals)])
    errors = f(ground) - wind(ground)
    assert abs(errors).max() < 3.5
    assert np.mean(abs(errors) < 2 * f.std(ground)) > 0.85
    assert abs(np.vecdot(f(ground), normals)).max() < 0.5  # 0.05 m/s, since the normals have a length of about 10
    assert f.report.noise.max() < 0.3


def test_a_smooth_field_gets_no_local_factors(rng):
    assert fit("div_free_2d", *sampled(smooth_cells, 600, rng)[:2])._inference.problem._learnt.rough is None


@sweep
def test_a_vortex_over_a_wall_on_both_sides_of_the_solvers_threshold(rng):
    def with_its_image(points):
        return small_vortex(points) + small_vortex(points * [1, -1]) * [1, -1]

    points, values, probes, truth = sampled(with_its_image, 2010, rng)
    ground = np.c_[np.linspace(0, 1, 200), np.zeros(200)]
    few, many = (
        fit("div_free_2d", points[:count], values[:count], walls=[Wall(ground, np.tile([0, 1], (200, 1)))])
        for count in (1990, 2010)
    )
    assert many._inference.problem._learnt.rough is not None
    assert rms(many(probes) - truth) == pytest.approx(rms(few(probes) - truth), rel=0.25)
    assert abs(many(ground)[:, 1]).max() < 0.003


@sweep
def test_a_small_vortex_on_a_grid(rng):
    axes, probes = (np.linspace(0, 1, 50),) * 2, rng.random((2000, 2))
    exact = small_vortex(mesh(axes).reshape(-1, 2)).reshape(50, 50, 2)
    f = fit("div_free_2d", axes, exact + 0.2 * rng.normal(size=exact.shape))
    assert f._inference.problem._learnt.rough is not None
    assert rms(f(probes) - small_vortex(probes)) < 0.1


@sweep_but("kernelgen.runtime.regression.solvers.iterative.level_block-_COSTLY_STEP")
@pytest.mark.parametrize(("module", "threshold"), [(level_block, "_COSTLY_STEP"), (learner, "_MANY_READINGS")])
def test_the_short_cuts_for_very_many_samples_change_little(module, threshold, monkeypatch, rng):
    points, values, probes, _ = sampled(smooth_cells, 3000, rng)
    values[:150] += rng.normal(size=(150, 2))
    few = fit("div_free_2d", points, values)
    monkeypatch.setattr(module, threshold, 0)
    many = fit("div_free_2d", points, values)
    assert rms(many(probes) - few(probes)) < 0.05 * rms(few.std(probes))
    assert rms(many.std(probes)) == pytest.approx(rms(few.std(probes)), rel=0.05)


@sweep
def test_a_parallel_flow_on_a_grid_along_it(rng):
    def layer(points):
        return np.tanh((points[..., 1:] - 0.5) / 0.04) * [1, 0]

    axes, probes = (np.linspace(0, 1, 22),) * 2, rng.random((500, 2))
    f = fit("div_free_2d", axes, layer(mesh(axes)))
    errors = f(probes) - layer(probes)
    assert rms(errors) < 0.002
    assert 0.01 < f.report.smoothing < 0.2
    assert np.mean(abs(errors[:, 0]) < 2 * f.std(probes)[:, 0]) > 0.8


@sweep
def test_a_vortex_of_nine_samples_is_no_cluster_of_outliers():
    def flow(points):
        offsets = (points - 0.5) / 0.025
        swirl = offsets[:, ::-1] * [-1, 1] * np.exp((1 - np.sum(offsets**2, axis=1, keepdims=True)) / 2)
        return np.outer(4 * points[:, 1] * (1 - points[:, 1]), [1, 0]) + swirl

    rng = np.random.default_rng(1)
    probes, points = rng.uniform(0.44, 0.56, (900, 2)), rng.random((500, 2))
    f = fit("div_free_2d", points, flow(points) + 0.02 * rng.normal(size=points.shape))
    assert not f.report.outliers.any()
    assert rms(f(probes) - flow(probes)) < 0.06
