"""The fit by exponential solutions. The fields are those of `evolving.py`, with seeds that were not used for tuning."""

import warnings

import evolving
import numpy as np
import pytest
from conftest import sweep, sweep_but, swept
from evolving import kernel_of, measured, rms

import kernelgen
from kernelgen import DataError, KernelgenError, KernelgenWarning, MisfitWarning, Spec, Wall, fit
from kernelgen.runtime.numerics.harmonics import Harmonics
from kernelgen.runtime.regression.solvers.by_frequencies import ByFrequencies
from kernelgen.runtime.regression.solvers.by_readings import ByReadings
from kernelgen.verification import differenced_residual

pytestmark = pytest.mark.filterwarnings("error::kernelgen.KernelgenWarning")

QUICK = "heat", "shallow water", "string", "orthotropic plate"


def cases(names):
    return [name if name in QUICK else swept(name) for name in names]


def law_residual(f):
    """The law's residual by finite differences, at the step where their truncation and round-off errors are least."""
    ones = np.ones(f.kernel.dimension)
    return min(differenced_residual(f, ones / 2, width * ones) for width in (0.1, 0.025, 0.006))


@sweep_but("string", "orthotropic plate")
@pytest.mark.parametrize("name", cases(evolving.LAWS))
def test_at_random_places_the_error_is_below_the_noise_and_within_the_bars(name):
    points, values, others, truth = measured(name, 200)
    f = fit(kernel_of(name), points, values)
    errors = f(others) - truth
    assert rms(errors) < 0.024 * rms(truth)
    assert np.mean(abs(errors) < 2 * f.std(others)) > 0.85
    assert rms(f.std(others)) < 4 * rms(errors)
    assert law_residual(f) < 5e-7


@sweep_but("heat")
@pytest.mark.parametrize("name", cases(evolving.NAMED))
def test_sixteen_sensors(name):
    points, values, others, truth = measured(name, 201, sensors=16)
    f = fit(kernel_of(name), points, values)
    errors = f(others) - truth
    assert rms(errors) < 0.1 * rms(truth)
    assert np.mean(abs(errors) < 2 * f.std(others)) > 0.8


@sweep
@pytest.mark.parametrize(("name", "slower"), [("string", 0.7), ("heat", 0.3), swept("sound", 0.7)])
def test_data_that_break_the_law_draw_a_warning_and_the_field_obeys_it(name, slower):
    points, values, *_ = measured(name, 202)
    points[:, -1] /= slower
    with pytest.warns(MisfitWarning, match="parameters may be wrong"):
        f = fit(kernel_of(name), points, values)
    assert law_residual(f) < 1e-6


@sweep
def test_beyond_the_last_time_the_bars_grow_and_hold():
    points, values, others, _ = measured("heat", 203)
    f, field = fit(kernel_of("heat"), points, values), evolving.hot_spots(np.random.default_rng(203))
    inside, beyond = (np.c_[others[:, :2], np.full(len(others), time)] for time in (0.7, 1.08))
    assert rms(f.std(beyond)) > 1.2 * rms(f.std(inside))
    assert np.mean(abs(f(beyond) - field(beyond)) < 2 * f.std(beyond)) > 0.85
    with pytest.raises(KernelgenError, match="outside"):
        f([0.5, 0.5, 1.5])


def tones(x, t):
    """Forty tones that run both ways along a string."""
    rng = np.random.default_rng(5)
    frequencies, phases = rng.uniform(2, 14, 40), rng.uniform(0, 7, 40)
    return np.cos(frequencies * (t[..., None] - x[..., None] * np.resize([1, -1], 40)) + phases).sum(-1, keepdims=True)


def record(rng, times):
    places = np.sort(rng.random(7))
    return places[:, None], tones(places, times[:, None]) + 0.1 * rng.normal(size=(len(times), 7, 1))


@sweep
@pytest.mark.parametrize("kind", ["even", "gappy", swept("uneven")])
def test_a_long_record_has_one_sum_and_the_dense_solvers_mean(kind, rng):
    jitter = rng.uniform(-0.3, 0.3, 700)
    times = 0.1 * (np.arange(700) + (jitter if kind == "uneven" else 0))
    places, values = record(rng, times)
    if kind == "gappy":
        values[rng.random(values.shape) < 0.1] = values[300:320, 2:4] = np.nan
    f = fit("wave_1d", places, values, times=times)
    others = np.c_[rng.uniform(places[0], places[-1], 500), rng.uniform(1, 69, 500)]
    errors = f(others) - tones(*others.T)
    assert rms(errors) < 0.07
    assert np.mean(abs(errors) < 2 * f.std(others)) > 0.85

    solver = f._inference.problem._posterior.solver
    assert isinstance(solver, ByFrequencies)
    regression = f._inference.problem._posterior.regression
    dense = ByReadings(regression)
    difference = regression.prior.terms.times(others, dense.mean.amplitudes - solver.mean.amplitudes)
    assert rms(difference) < 0.2 * rms(errors)
    bars, dense_bars = (rms(one.variances(others, (0, 0)) ** 0.5) for one in (solver, dense))
    assert bars == pytest.approx(dense_bars, rel=0.1)


@sweep
def test_a_sensors_offset_and_outliers_stay_out_of_the_field(rng):
    times = 0.1 * np.arange(200)
    places, values = record(rng, times)
    values[:, 3] += 0.15
    values[50, 1] += 8
    f = fit("wave_1d", places, values, times=times)
    there = np.c_[np.full(200, places[3, 0]), times]
    assert abs(np.mean(f(there) - tones(*there.T))) < 0.05
    assert np.argwhere(f.report.outliers).tolist() == [[50, 1]]


def test_a_string_with_fixed_ends(rng):
    def modes(points):
        x, t = np.pi * points.T[:, :, None]
        return np.sin(x) * np.cos(t) + np.sin(3 * x) * np.sin(3 * t) / 2

    points, times = rng.uniform([0.3, 0], [0.7, 2], (150, 2)), np.linspace(0, 2, 40)
    ends = np.c_[np.repeat([0, 1], 40), np.tile(times, 2)]
    f = fit("wave_1d", points, modes(points) + 0.01 * rng.normal(size=(150, 1)), walls=[Wall(ends)])
    others = rng.uniform([0, 0.3], [1, 1.7], (300, 2))
    assert abs(f(ends)).max() < 1e-3
    assert rms(f(others) - modes(others)) < 0.01


def test_heat_on_a_ring(rng):
    def ring(points):
        x, t = points.T[:, :, None]
        return 1 + np.sin(x) * np.exp(-t) + np.cos(3 * x) * np.exp(-9 * t)

    points, others = rng.uniform(0, [2 * np.pi, 0.3], (2, 200, 2))
    f = fit("heat_1d", points, ring(points) + 0.01 * rng.normal(size=(200, 1)), period=[2 * np.pi, None])
    others[:, 1] = others[:, 1].clip(0.02, 0.28)
    assert rms(f(others) - ring(others)) < 0.005
    np.testing.assert_allclose(f(others + np.array([2 * np.pi, 0])), f(others), atol=1e-10)


@sweep
def test_the_velocity_follows_from_the_pressure_but_for_what_no_microphone_hears(rng):
    laws = ["diff(p, t) + diff(u, x)", "diff(u, t) + diff(p, x)"]
    points, others = rng.uniform([0.0, 0.0], 1, (200, 2)), rng.uniform(0.1, 0.9, (200, 2))

    def sound(points):
        return np.sin(7 * (points @ [1, -1]))[:, None] * [1, 1] + np.cos(5 * (points @ [1, 1]))[:, None] * [1, -1]

    values = sound(points) * [1, np.nan] + 0.01 * rng.normal(size=(200, 2))
    f = fit(Spec(["x", "t"], ["p", "u"], constraints=laws), points, values)
    assert np.std(f(others) - sound(others), axis=0).max() < 0.01

    laws = ["diff(p, t) + diff(u, x) + diff(v, y)", "diff(u, t) + diff(p, x)", "diff(v, t) + diff(p, y)"]
    points, values, *_ = measured("sound", 204, samples=200)
    with pytest.warns(KernelgenWarning, match="solutions in u, v that no reading sees"):
        fit(Spec(["x", "y", "t"], ["p", "u", "v"], constraints=laws), points, values * [1, np.nan, np.nan])


@pytest.mark.parametrize(
    ("law", "truth"),
    [
        ("diff(u, t, 2) + 0.4*diff(u, t) + 25*u", lambda t: np.exp(-0.2 * t) * np.cos(24.96**0.5 * t)),
        ("diff(u, t, 2) + 2*diff(u, t) + u", lambda t: (1 - 3 * t) * np.exp(-t)),
        ("diff(u, t) + u = 2", lambda t: 2 - np.exp(-t)),
    ],
)
def test_ordinary_equations(law, truth, rng):
    times, others = rng.uniform(0, 6, (60, 1)), np.linspace(0.5, 5.5, 100)[:, None]
    f = fit(Spec(["t"], ["u"], constraints=[law]), times, truth(times) + 0.02 * rng.normal(size=(60, 1)))
    assert rms(f(others) - truth(others)) < 0.01


def test_clean_samples_come_back_to_many_digits():
    points, values, others, truth = measured("orthotropic plate", 205, noise=0)
    assert rms(fit(kernel_of("orthotropic plate"), points, values)(others) - truth) < 1e-4 * rms(truth)


@sweep
def test_a_measured_source_and_free_solutions_add_up(rng):
    def heated(points):
        x, t = points.T
        return np.c_[np.sin(3 * x) * np.exp(-0.9 * t) + x**2 * t, x**2 - 0.2 * t]

    spec = Spec(["x", "t"], ["T", "q"], constraints=["diff(T, t) = diff(T, x, 2)/10 + q"])
    points, others = rng.random((200, 2)), rng.uniform(0.1, 0.9, (200, 2))
    f = fit(spec, points, heated(points) + 0.01 * rng.normal(size=(200, 2)))
    assert rms(f(others) - heated(others)) < 0.005


def test_units_do_not_matter():
    points, values, others, _ = measured("string", 206)
    fast = kernelgen.compile("wave_1d", parameters={"c": 2000})
    scale, shift = np.array([2, 1e-3]), np.array([100, 5])
    scaled = fit(fast, points * scale + shift, 1e6 * values)(others * scale + shift) / 1e6
    assert rms(scaled - fit("wave_1d", points, values)(others)) < 1e-3 * rms(values)


@sweep
@pytest.mark.parametrize("start", [0.6, swept(1.7)])
def test_a_speed_is_estimated_with_its_error(start):
    points, values, others, truth = measured("string", 207)
    f = fit(kernelgen.compile("wave_1d", parameters={"c": start}), points, values, estimate=["c"])
    speed, error = f.report.parameters["c"]
    assert abs(speed - 1) < 3 * error
    assert 3 * error < 0.01
    assert rms(f(others) - truth) < 0.015 * rms(truth)


@pytest.mark.parametrize("seed", [0, swept(1)])
def test_a_field_of_two_modes_does_not_seem_to_fix_a_parameter_too_well(seed):
    rng = np.random.default_rng(seed)
    x, t = rng.random((2, 200))
    values = np.exp(-0.9 * t) * np.sin(3 * x) + np.exp(-6.4 * t) * np.cos(8 * x) + 0.01 * rng.normal(size=200)
    kernel = kernelgen.compile("heat_1d", parameters={"kappa": 0.15})
    kappa, error = fit(kernel, np.c_[x, t], values[:, None], estimate="kappa").report.parameters["kappa"]
    assert abs(kappa - 0.1) < 2 * error
    assert 5.5e-4 < error < 1.5e-3  # least squares on exactly two unknown modes gives about 7e-4


@sweep
def test_a_spec_with_a_potential_has_its_parameter_estimated(rng):
    spec = Spec(["x", "y"], ["u", "v"], constraints=["diff(u, x) + a*diff(v, y)"], parameters={"a": 1})
    x, y = (points := rng.random((150, 2))).T
    values = np.c_[2.5 * np.sin(3 * x) * np.cos(3 * y), -np.cos(3 * x) * np.sin(3 * y)]
    f = fit(spec, points, values + 0.02 * rng.normal(size=(150, 2)), estimate="a")
    found, error = f.report.parameters["a"]
    assert abs(found - 2.5) < 3 * error
    assert 3 * error < 0.15


@sweep
def test_a_parameter_that_the_samples_do_not_determine_draws_a_warning(rng):
    points = rng.random((80, 2))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit("heat_1d", points, points[:, :1] + 0.01 * rng.normal(size=(80, 1)), estimate="kappa")
    assert any("kappa" in str(one.message) for one in caught)


def test_what_would_overflow_is_refused(rng):
    growing = Spec(["x", "t"], ["u"], constraints=["diff(u, t) = 1000*u + diff(u, x, 2)"])
    with pytest.raises(DataError, match="overflow"):
        fit(growing, rng.random((100, 2)), rng.normal(size=(100, 1)))


def test_a_record_with_too_many_waves_is_refused(rng):
    air = kernelgen.compile("wave_3d", parameters={"c": 343})
    with pytest.raises(KernelgenError, match="waves"):
        fit(air, 5 * rng.random((8, 3)), rng.normal(size=(4000, 8, 1)), times=np.arange(4000) / 48000)


def test_harmonics_at_any_times_are_the_direct_sums(rng):
    phases, series = rng.uniform(-1, 2, 90), rng.integers(0, 3, 90)
    coefficients, values = rng.normal(size=(3, 25, 2, 2)) @ [1, 1j], rng.normal(size=(90, 2))
    waves, harmonics = np.exp(2j * np.pi * np.outer(phases, np.arange(25))), Harmonics(phases, series, 3, 25)
    direct = np.einsum("nf,nfb->nb", waves, coefficients[series]).real
    np.testing.assert_allclose(harmonics.synthesis(coefficients), direct, atol=2e-12)
    adjoint = np.einsum("ns,nf,nb->sfb", np.eye(3)[series], waves.conj(), values)
    np.testing.assert_allclose(harmonics.analysis(values), adjoint, atol=2e-12)


@sweep
def test_a_wave_that_crosses_the_whole_box_is_forecast_within_its_bars(rng):
    def waves(points):
        x, t = 2 * np.pi * points.T[:, :, None]
        return np.cos(2 * (t - x)) + np.cos(5.3 * (t - x) + 1) / 2 + 0.4 * np.cos(3.1 * (t + x))

    points, later = rng.uniform(0, [0.5, 1], (400, 2)), rng.uniform([0.01, 1], [0.49, 1.08], (200, 2))
    f = fit("wave_1d", points, waves(points) + 0.015 * rng.normal(size=(400, 1)))
    assert rms((f(later) - waves(later)) / f.std(later)) < 2


@sweep
@pytest.mark.parametrize("sensors", [3, swept(5)])
def test_a_narrow_peak_of_the_evidence_is_found(sensors, rng):
    points = np.c_[np.tile(np.linspace(0, 1000, sensors), 60), np.repeat(np.linspace(0, 300, 60), sensors)]
    carried = points @ [[1], [-5]]
    values = 30 * np.exp(-(((carried + 300) / 100) ** 2)) + 20 * np.exp(-(((carried - 500) / 60) ** 2))
    spec = Spec(["x", "t"], ["c"], constraints=["diff(c, t) + U*diff(c, x)"], parameters={"U": 3})
    f = fit(spec, points, values + 0.15 * rng.normal(size=values.shape), estimate="U")
    assert f.report.parameters["U"][0] == pytest.approx(5, abs=0.01)


@sweep
def test_parameters_of_which_only_the_ratio_counts_are_undetermined(rng):
    spec = Spec(["t"], ["u"], constraints=["m*diff(u, t, 2) + k*u"], parameters={"m": 2, "k": 30})
    times = rng.uniform(0, 5, (100, 1))
    with pytest.warns(KernelgenWarning, match="hardly determine"):
        f = fit(spec, times, np.cos(4 * times) + 0.02 * rng.normal(size=(100, 1)), estimate=["m", "k"])
    (mass, error), (stiffness, _) = f.report.parameters.values()
    assert stiffness / mass == pytest.approx(16, rel=0.005)
    assert error > mass


def test_a_current_that_dies_away_unseen_draws_a_warning(rng):
    line = Spec(["x", "t"], ["V", "J"], constraints=["diff(V, x) + diff(J, t) + J", "diff(J, x) + diff(V, t)"])
    points = rng.random((100, 2))
    voltages = np.exp(points @ [-np.sqrt(6j - 36), 6j]).real + 0.01 * rng.normal(size=100)
    with pytest.warns(KernelgenWarning, match="solutions in J that no reading sees"):
        fit(line, points, np.c_[voltages, np.full(100, np.nan)])
