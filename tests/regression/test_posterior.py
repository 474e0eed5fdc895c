"""The model's own mathematics: its gradients, its solvers against each other, and its error bars against its draws."""

import dataclasses

import irregular
import numpy as np
import pytest
from conftest import sweep_but
from measured import rms
from scipy.interpolate import BSpline
from systems import SYSTEMS

import kernelgen
from kernelgen.common.tensors import mesh
from kernelgen.runtime.regression.readings.places import Domain, Places
from kernelgen.runtime.regression.learning import learner
from kernelgen.runtime.regression.learning.evidence import Evidence
from kernelgen.runtime.regression.learning.search import score_of
from kernelgen.runtime.regression.priors.levels.local_factors import LocalBasis, LocalTable
from kernelgen.runtime.regression.solvers.by_readings import ByReadings
from kernelgen.runtime.regression.solvers.knots import Interpolation, knots_over
from kernelgen.runtime.regression.solvers.iterative import mode_system
from kernelgen.runtime.regression.solvers.iterative.by_modes import ByModes
from kernelgen.runtime.regression.tuning import TUNING
from kernelgen.verification import differenced_residual


class FirstSearchError(Exception):
    pass


@pytest.fixture
def first_search(monkeypatch):
    """The parameters and patches with which a fit starts to learn."""

    def stop(parameters, patches, *_):
        raise FirstSearchError(parameters, patches)

    def run(*arguments, **options):
        monkeypatch.setattr(learner, "best_spectrum", stop)
        with pytest.raises(FirstSearchError) as caught:
            kernelgen.fit(*arguments, **options)
        return caught.value.args

    return run


def case_for(name, rng):
    count = len((kernel := kernelgen.load(name)).components)
    if name == "div_free_2d":  # many samples on a grid: overlap, and means of groups
        return (kernel, (np.arange(48.0),) * 2, rng.normal(size=(48, 48, 2))), {}
    points = rng.random((40, kernel.dimension))
    if name == "curl_free_2d":
        return (kernel, points, rng.normal(size=40)), {"directions": rng.normal(size=(40, 2)), "period": (1.2, None)}
    return (kernel, points, np.where(rng.random((40, count)) < 0.1, np.nan, rng.normal(size=(40, count)))), {
        "tracks": True
    }


@pytest.mark.parametrize("name", ["div_free_2d", "curl_free_2d", "saint_venant_2d", "source_sink_3d"])
def test_the_gradients_match_differences(name, first_search, rng):
    arguments, options = case_for(name, rng)
    parameters, patches = first_search(*arguments, **options)
    logs = parameters.revived(parameters.start) + 0.3 * rng.random(len(parameters.start)) * parameters.free
    model, step = parameters.model(logs), 1e-5 * rng.normal(size=len(logs)) * parameters.free
    gradient = sum(Evidence(model, batch).newton_system()[0] for batch in patches) @ parameters.jacobian(logs, model)
    ahead, behind = (score_of(parameters.model(logs + sign * step), patches) for sign in (1, -1))
    assert gradient @ step == pytest.approx((ahead - behind) / 2, rel=1e-7)

    batch, basis = patches[0], LocalBasis(model.prior.domain, 3 * model.prior.level_lengths)
    orders = [nu for operator in model.prior.operators for nu in operator.orders]
    table = LocalTable(basis, batch.points.reshape(-1, batch.points.shape[-1]), orders)
    weights, step = 0.3 * rng.normal(size=basis.size), 1e-5 * rng.normal(size=basis.size)
    gradient = table.gradient(factors := table.factors(weights), Evidence(model, batch, factors).local_gradient()[1])
    ahead, behind = (Evidence(model, batch, table.factors(weights + sign * step)).score for sign in (1, -1))
    assert gradient @ step == pytest.approx((ahead - behind) / 2, rel=1e-7)


@sweep_but("overlap")
@pytest.mark.parametrize("kind", ["strip", "overlap"])
def test_the_solvers_give_the_same_field(kind, monkeypatch, rng):
    if kind == "strip":
        case = irregular.fault_stations(rng, obeying=False)
    else:
        case = irregular.piv_windows(rng, 2, size=0.25)
        case.values[5:12, 8:14] = np.nan
    monkeypatch.setattr(TUNING, "dense_readings", 0)  # so that there are no local factors
    posterior = kernelgen.fit("div_free_2d", case.where, case.values)._inference.problem._posterior
    regression, places, found = posterior.solver._regression, Places(scattered=case.probes), {}
    for solver, stages in ((ByReadings, ()), (ByModes, [(9.0, False, 200)] * 3), (ByModes, [(0.0, True, 200)] * 3)):
        monkeypatch.setattr(mode_system, "_STAGES", stages)
        posterior.solver = solver(regression)
        posterior._mean = posterior.solver.mean
        found[posterior.solver.name] = posterior.values(places).sum(axis=0).T, posterior.std(case.probes, (0, 0))
    field, std = found["readings"]
    for name in ("coefficients", "iterative"):
        assert rms(found[name][0] - field) < 0.2 * rms(std) and rms(found[name][1]) == pytest.approx(rms(std), rel=0.15)


@pytest.mark.parametrize(("count", "solver"), [(200, "readings"), (2500, "coefficients")])
def test_draws_obey_and_spread_as_the_error_bars_say(count, solver, rng):
    points, probes = rng.uniform(0, 4, (count, 2)), rng.uniform(0.2, 3.8, (300, 2))
    f = kernelgen.fit("div_free_2d", points, irregular.cells(points) + 0.05 * rng.normal(size=points.shape))
    draws, step = f.draws(40, seed=1), np.array([1e-6, 0])
    slopes = (irregular.cells(probes + step) - irregular.cells(probes - step)) / 2e-6
    for nu, truth in (((0, 0), irregular.cells(probes)), ((1, 0), slopes)):
        spread, std = rms([one(probes, nu) - f(probes, nu) for one in draws]), rms(f.std(probes, nu))
        assert spread == pytest.approx(std, rel=0.15) and 0.5 < rms(f(probes, nu) - truth) / std < 1.5
    assert f.report.solver == solver and differenced_residual(draws[0], np.full(2, 1.0), np.full(2, 0.1)) < 1e-10
    assert np.array_equal(f.draws(2, seed=3)[1](probes), f.draws(2, seed=3)[1](probes))
    assert not np.array_equal(f.draws(1, seed=4)[0](probes), f.draws(1, seed=3)[0](probes))


def test_draws_and_slopes_of_sources(rng):
    axes, probes = (np.linspace(-1, 1, 15),) * 2, rng.uniform(-1, 1, (100, 2))
    values = SYSTEMS["cauchy_riemann"][1](mesh(axes)) * [1, -1] + 0.05 * rng.normal(size=(15, 15, 2))
    f = kernelgen.fit("magnetostatic_2d", axes, values)
    spread = rms([one(probes, (0, 1)) - f(probes, (0, 1)) for one in f.draws(60)])
    assert spread == pytest.approx(rms(f.std(probes, (0, 1))), rel=0.2) and f.report.solver == "sources"


def test_error_bars_follow_the_noise_without_a_jump(rng):
    points, noise = rng.uniform(0, 3, (150, 2)), rng.normal(size=(150, 2))
    levels = np.geomspace(1e-4, 1e-2, 5)
    bars = [
        rms(kernelgen.fit("div_free_2d", points, irregular.cells(points) + level * noise).std(points))
        for level in levels
    ]
    assert np.all((bars / levels > 0.25) & (bars / levels < 0.7))


def test_few_numbers_are_tuned():
    assert len(dataclasses.fields(TUNING)) <= 30


@pytest.mark.parametrize("degree", [5, 7, 9])
def test_a_potentials_spline_is_as_good_at_an_open_end_as_inside(degree):
    knots = knots_over(Domain(np.zeros(1), np.full(1, 30.0), (False,)), (30,), degree)
    interpolation, x = Interpolation(knots, 0), np.linspace(0, 30, 3001)
    spline = BSpline(np.arange(-degree, 31 + degree), interpolation @ np.sin(interpolation.coordinates + 1), degree)
    errors = abs(spline(x, 2) + np.sin(x + 1))
    assert errors.max() < 3 * errors[1000:2000].max()
