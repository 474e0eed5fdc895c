"""The model's own mathematics: its gradients, its solvers against each other, and its error bars against its draws."""

import ast

import irregular
import numpy as np
import pytest
from conftest import ROOT, sweep, sweep_but
from magnets import buried_poles, flight_lines
from measured import rms
from scipy.interpolate import BSpline
from systems import SYSTEMS

import kernelgen
from kernelgen.common.tensors import mesh
from kernelgen.runtime.regression.learning import exact_evidence, learner
from kernelgen.runtime.regression.learning.evidence import PatchEvidence
from kernelgen.runtime.regression.learning.search import score_of
from kernelgen.runtime.regression.priors.levels.local_factors import LocalBasis, LocalTable
from kernelgen.runtime.regression.readings.places import Domain, Places
from kernelgen.runtime.regression.solvers.by_qr import ByQr
from kernelgen.runtime.regression.solvers.by_readings import ByReadings
from kernelgen.runtime.regression.solvers.iterative import level_block
from kernelgen.runtime.regression.solvers.iterative.by_iteration import ByIteration
from kernelgen.runtime.regression.solvers.knots import Interpolation, knots_over
from kernelgen.verification import differenced_residual


class SearchError(Exception):
    pass


@pytest.fixture
def first_search(monkeypatch):
    """Captures the parameters and patches of a fit's first search, or of its first search that includes walls."""

    def run(*arguments, **options):
        def stop(parameters, patches, logs):
            if "walls" in options and patches[0].patches.is_sample is None:
                return search(parameters, patches, logs)
            raise SearchError(parameters, patches)

        search = learner.best_on_patches
        monkeypatch.setattr(learner, "best_on_patches", stop)
        with pytest.raises(SearchError) as caught:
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
    values = np.where(rng.random((40, count)) < 0.1, np.nan, rng.normal(size=(40, count)))
    if name == "div_free_3d":  # the field is far from obeying, so that the complement stays
        walls = [kernelgen.Wall(rng.random((9, 3)), rng.normal(size=(9, 3))), kernelgen.Wall(rng.random((5, 3)))]
        return (kernel, points, 0.01 * values + points**2), {"walls": walls}
    return (kernel, points, values), {"tracks": True, "groups": rng.integers(4, size=40)}


@pytest.mark.parametrize(
    "name", ["div_free_2d", "curl_free_2d", "saint_venant_2d", "source_sink_3d", "div_free_3d", "stokes_2d"]
)
def test_the_gradients_match_differences(name, first_search, rng):
    arguments, options = case_for(name, rng)
    parameters, patches = first_search(*arguments, **options)
    start, free = parameters.beliefs.start, parameters.beliefs.free
    logs = parameters.revived(start) + 0.3 * rng.random(len(start)) * free
    model, step = parameters.model(logs), 1e-5 * rng.normal(size=len(logs)) * free
    gradient = sum(PatchEvidence(model, one).newton_system()[0] for one in patches) @ parameters.jacobian(logs, model)
    ahead, behind = (score_of(parameters.model(logs + sign * step), patches) for sign in (1, -1))
    assert gradient @ step == pytest.approx((ahead - behind) / 2, rel=2e-6)
    if not (levels := model.prior.levels):
        return
    batch, basis = patches[0], LocalBasis(levels.domain, 3 * levels.level_lengths, len(levels.scales) - 2)
    table = LocalTable(basis, batch.patches.points.reshape(-1, len(levels.lengths)), levels.orders)
    weights, step = 0.3 * rng.normal(size=basis.size), 1e-5 * rng.normal(size=basis.size)
    factors = table.factors(weights)
    gradient = table.gradient(factors, PatchEvidence(model, batch, factors).local_gradient()[1])
    ahead, behind = (PatchEvidence(model, batch, table.factors(weights + sign * step)).score for sign in (1, -1))
    assert gradient @ step == pytest.approx((ahead - behind) / 2, rel=2e-6)


def test_the_evidence_by_qr_is_that_of_one_patch(first_search, monkeypatch, rng):
    points = rng.uniform(-1, 1, (60, 2))
    values = SYSTEMS["cauchy_riemann"][1](points) * [1, -1] + 0.05 * rng.normal(size=points.shape)
    learnt = kernelgen.fit("magnetostatic_2d", points, values)._inference.problem._learnt
    parameters, (patch,) = first_search("magnetostatic_2d", points, values)
    model = parameters.model(parameters.beliefs.start)

    def stop(_, evidence_of, *__):
        raise SearchError(evidence_of(model)[0])

    monkeypatch.setattr(exact_evidence, "best_variances", stop)
    with pytest.raises(SearchError) as caught:
        exact_evidence.exactly_learnt(parameters.layout, learnt.readings, [], model.noise, is_given=False)
    exact, by_patch = caught.value.args[0], PatchEvidence(model, patch)
    assert exact.score + 60 * np.log(model.noise.variances).sum() == pytest.approx(by_patch.score, rel=1e-9)
    # The patch has a variance for each row, and QR one factor on both.
    merged = np.eye(len(parameters.beliefs.start))[np.append(parameters.of_terms, parameters.rows[0])]
    merged[-1, parameters.rows] = 1
    gradient, information = by_patch.newton_system()
    np.testing.assert_allclose(exact.newton_system()[0], merged @ gradient, atol=1e-7)
    np.testing.assert_allclose(exact.newton_system()[1], merged @ information @ merged.T, atol=1e-7)


def solved_by(solver, f, probes):
    """Solves the fit again with this solver. Returns the field plus its complement, and the error bars."""
    posterior = f._inference.problem._posterior
    posterior.solver = solver(posterior.regression)
    posterior._mean = posterior.solver.mean
    return posterior.values(Places(scattered=probes)).sum(axis=0).T, posterior.std(probes, (0,) * probes.shape[1])


@sweep_but("overlap")
@pytest.mark.parametrize("kind", ["strip", "overlap"])
def test_the_solvers_give_the_same_field(kind, monkeypatch, rng):
    if kind == "strip":
        case = irregular.fault_stations(rng, obeying=False)
    else:
        case = irregular.piv_windows(rng, 2, size=0.25)
        case.values[5:12, 8:14] = np.nan
    f = kernelgen.fit("div_free_2d", case.where, case.values)
    field, std = solved_by(ByReadings, f, case.probes)
    for stages in ([(9.0, False, 200)] * 3, [(0.0, True, 200)] * 3):
        monkeypatch.setattr(level_block, "_STAGES", stages)
        other, its_std = solved_by(ByIteration, f, case.probes)
        assert rms(other - field) < 0.3 * rms(std)
        assert rms(its_std) == pytest.approx(rms(std), rel=0.15)


@sweep_but("shell")
@pytest.mark.parametrize("kind", ["shell", "sheets"])
def test_the_solvers_give_the_same_sources(kind, rng):
    if kind == "shell":
        points, probes = rng.uniform(-1, 1, (2, 300, 2))
        values = SYSTEMS["cauchy_riemann"][1](points) * [1, -1] + 0.05 * rng.normal(size=points.shape)
        f, solvers = kernelgen.fit("magnetostatic_2d", points, values, groups=rng.integers(5, size=300)), [ByQr]
    else:
        points, probes = flight_lines(rng)[::4], np.c_[rng.uniform(1, 9, (300, 2)), np.full(300, 0.25)]
        values = buried_poles(points)[:, 2:] + 0.01 * rng.normal(size=(len(points), 1))
        f, solvers = kernelgen.fit("harmonic_3d", points, values, sources="below"), []
    field, std = solved_by(ByReadings, f, probes)
    for solver in [*solvers, ByIteration]:
        other, its_std = solved_by(solver, f, probes)
        assert rms(other - field) < (1e-6 if solver is ByQr else 0.2) * rms(std)
        assert rms(its_std) == pytest.approx(rms(std), rel=1e-6 if solver is ByQr else 0.15)


@sweep_but("2500-coefficients")
@pytest.mark.parametrize(("count", "solver"), [(200, "readings"), (2500, "coefficients")])
def test_draws_obey_and_spread_as_the_error_bars_say(count, solver, rng):
    points, probes = rng.uniform(0, 4, (count, 2)), rng.uniform(0.2, 3.8, (300, 2))
    f = kernelgen.fit("div_free_2d", points, irregular.cells(points) + 0.05 * rng.normal(size=points.shape))
    draws, step = f.draws(40, seed=1), np.array([1e-6, 0])
    slopes = (irregular.cells(probes + step) - irregular.cells(probes - step)) / 2e-6
    # A smooth field has few degrees of freedom, so its error differs twofold from one draw of the noise to the next.
    noises = 0.05 * rng.normal(size=(3, *points.shape))
    fits = [f, *(kernelgen.fit("div_free_2d", points, irregular.cells(points) + noise) for noise in noises)]
    for nu, truth in (((0, 0), irregular.cells(probes)), ((1, 0), slopes)):
        spread = rms([one(probes, nu) - f(probes, nu) for one in draws])
        assert spread == pytest.approx(rms(f.std(probes, nu)), rel=0.15)
        assert 0.5 < rms([one(probes, nu) - truth for one in fits]) / rms([one.std(probes, nu) for one in fits]) < 1.5
    assert f.report.solver == solver
    assert differenced_residual(draws[0], np.full(2, 1.0), np.full(2, 0.1)) < 1e-10
    assert np.array_equal(f.draws(2, seed=3)[1](probes), f.draws(2, seed=3)[1](probes))
    assert not np.array_equal(f.draws(1, seed=4)[0](probes), f.draws(1, seed=3)[0](probes))


def test_draws_and_slopes_of_sources(rng):
    axes, probes = (np.linspace(-1, 1, 15),) * 2, rng.uniform(-1, 1, (100, 2))
    values = SYSTEMS["cauchy_riemann"][1](mesh(axes)) * [1, -1] + 0.05 * rng.normal(size=(15, 15, 2))
    f = kernelgen.fit("magnetostatic_2d", axes, values)
    spread = rms([one(probes, (0, 1)) - f(probes, (0, 1)) for one in f.draws(60)])
    assert spread == pytest.approx(rms(f.std(probes, (0, 1))), rel=0.2)
    assert f.report.solver == "sources"


@sweep
def test_error_bars_follow_the_noise_without_a_jump(rng):
    points, noise = rng.uniform(0, 3, (150, 2)), rng.normal(size=(150, 2))
    levels = np.geomspace(1e-4, 1e-2, 5)
    bars = [
        rms(kernelgen.fit("div_free_2d", points, irregular.cells(points) + level * noise).std(points))
        for level in levels
    ]
    assert np.all((bars / levels > 0.25) & (bars / levels < 0.7))


def test_each_named_number_has_its_reason():
    """Sizes of blocks and batches need none, as they steer no result."""
    lacking = []
    for path in (ROOT / "kernelgen/runtime/regression").rglob("*.py"):
        lines = path.read_text(encoding="utf-8").splitlines()
        for node in ast.parse("\n".join(lines)).body:
            is_number = isinstance(node, ast.Assign) and any(
                isinstance(part, ast.Constant) and type(part.value) in (int, float) for part in ast.walk(node.value)
            )
            line = lines[node.lineno - 1]
            if (
                is_number
                and not lines[node.lineno - 2].startswith("#")
                and "_AT_ONCE" not in line
                and "_IN_A_B" not in line
            ):
                lacking.append(f"{path.name}: {line}")
    assert lacking == []


@pytest.mark.parametrize("degree", [5, 7, 9])
def test_a_potentials_spline_is_as_good_at_an_open_end_as_inside(degree):
    knots = knots_over(Domain(np.zeros(1), np.full(1, 30.0), (False,)), (30,), degree)
    interpolation, x = Interpolation(knots, 0), np.linspace(0, 30, 3001)
    spline = BSpline(np.arange(-degree, 31 + degree), interpolation @ np.sin(interpolation.coordinates + 1), degree)
    errors = abs(spline(x, 2) + np.sin(x + 1))
    assert errors.max() < 3 * errors[1000:2000].max()
