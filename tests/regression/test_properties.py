"""Seeded trials of random laws, fields, layouts and noises, and the fit's check of itself."""

import warnings

import numpy as np
import pytest
import trials
from conftest import sweep, sweep_but, swept
from features import smooth_cells
from measured import rms

import kernelgen
from kernelgen import MisfitWarning, fit
from kernelgen.runtime.regression import problem
from kernelgen.runtime.regression.checking import check

MOST_SAMPLES = 400


@sweep_but("1001", "1002", "1003", "1006", "1007")
@pytest.mark.parametrize("seed", [*range(1000, 1008), *map(swept, range(1008, 1030))])
def test_a_random_fit_is_calibrated_and_near_a_thin_plate_or_warns(seed):
    verdict = trials.judged(trials.drawn(seed, MOST_SAMPLES))
    assert not verdict.is_bad or verdict.warnings


def noisy_scattered_trial(seed):
    """A noisy trial of a law for a vector field, which can be rotated."""
    for own in range(100 * seed, 100 * seed + 100):
        trial = trials.drawn(own, MOST_SAMPLES)
        if trial.spec.startswith(("div_free", "curl_free", "magnet")) and "clean" not in trial.label:
            return trial._replace(where=trial.points, values=trial.values.reshape(len(trial.points), -1))


@sweep_but("20")
@pytest.mark.filterwarnings("ignore::kernelgen.MisfitWarning")
@pytest.mark.parametrize("seed", [20, 21, *map(swept, range(22, 28))])
def test_units_place_order_and_axes_make_no_difference(seed):
    _, spec, points, values, probes, truth, _ = trial = noisy_scattered_trial(seed)
    rng, dimension = np.random.default_rng(seed), points.shape[1]
    plain = fit(spec, points, values)(probes)
    error, order = rms(plain - truth), rng.permutation(len(points))
    assert np.array_equal(fit(spec, points[order], values[order])(probes), plain)
    rescaled = fit(spec, 1024 * points + 4096, values / 128)(1024 * probes + 4096) * 128
    assert rms(rescaled - plain) < 0.1 * error
    # The stretch and each component's noise follow the axes, so a flow along an axis may be fitted better.
    turn = np.linalg.qr(rng.normal(size=(dimension, dimension)))[0]
    turned = fit(spec, points @ turn, values @ turn, fill_value=np.nan)(probes @ turn) @ turn.T
    assert np.sqrt(np.nanmean((turned - truth) ** 2)) < max(2 * error, trials.thin_plate_error(trial))


def noisy_cells(rng, count=300, noise=0.05):
    points = rng.random((count, 2))
    return points, smooth_cells(points) + noise * rng.normal(size=points.shape)


def test_a_good_fit_passes_its_check_in_silence(rng):
    with warnings.catch_warnings(action="error"):
        assert fit("div_free_2d", *noisy_cells(rng)).report.held_out == pytest.approx(1, abs=0.05)


def test_a_stated_noise_that_is_too_low_widens_the_error_bars(rng):
    points = rng.random((300, 2))
    values = points * [1, -1] + 0.05 * rng.normal(size=points.shape)
    with pytest.warns(MisfitWarning, match="widened: the given noise may be too low"):
        f = fit("magnetostatic_2d", points, values, noise=0.01, outliers=False)
    assert f.report.held_out > 2
    assert np.mean(abs(f(points) - points * [1, -1]) < 2 * f.std(points)) > 0.9
    spread = rms([one(points) - f(points) for one in f.draws(30)])
    assert spread == pytest.approx(rms(f.std(points)), rel=0.2)


def test_a_search_that_goes_astray_starts_again(monkeypatch, rng):
    """The first search is made to end with a field that is far too smooth."""
    points, values = noisy_cells(rng)
    train = problem.trained

    def astray(modelling, is_restart=False):
        found = train(modelling, is_restart)
        if not is_restart:
            levels = found.model.prior.levels
            levels.variances[:] = levels.variances.max() * (np.arange(len(levels.scales)) == 0)
        return found

    monkeypatch.setattr(problem, "trained", astray)
    with warnings.catch_warnings(action="error"):
        assert rms(fit("div_free_2d", points, values)(points) - smooth_cells(points)) < 0.02


def test_a_field_that_breaks_its_constraints_says_so(monkeypatch, rng):
    monkeypatch.setattr(check, "_LARGEST_RESIDUAL", -1)
    with pytest.warns(kernelgen.ConvergenceWarning, match="obeys div_free_2d only to"):
        fit("div_free_2d", *noisy_cells(rng, 50))


def test_shared_residuals_find_a_weak_wave_and_no_noise(rng):
    places, noise = 100 * rng.random((10_000, 2)), rng.normal(size=(2, 10_000))
    wave = np.outer([0, 0.2], np.sqrt(2) * np.sin(places[:, 0] / 10))
    assert check.shared_residuals(places, noise + wave, np.ones_like(noise)) == pytest.approx([0, 0.2], abs=0.04)


@pytest.mark.filterwarnings("ignore::kernelgen.MisfitWarning")
@pytest.mark.parametrize("count", [200, swept(3000)])
def test_the_evidence_picks_the_law(count, rng):
    points, values = noisy_cells(rng, count)
    right, wrong = (fit(name, points, values).report.log_evidence for name in ("div_free_2d", "curl_free_2d"))
    of_the_noise_alone = -values.size * np.log(2 * np.pi * np.e * 0.05**2) / 2
    assert right - wrong > values.size
    assert 0.7 * of_the_noise_alone < right < of_the_noise_alone
    in_millimetres = fit("div_free_2d", points, 1000 * values).report.log_evidence
    assert in_millimetres == pytest.approx(right - values.size * np.log(1000), abs=0.01 * right)


@sweep
def test_a_strong_feature_beside_a_calm_part_is_not_left_out():
    trial = trials.drawn(286, 1000)
    f = fit(trial.spec, trial.where, trial.values)
    assert "vortex_ring, 62 at_random" in trial.label
    assert not f.report.outliers.any()
    assert np.mean(abs(f(trial.probes) - trial.truth) < 2 * f.std(trial.probes)) > 0.85
