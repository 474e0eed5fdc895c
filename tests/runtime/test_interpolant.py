"""A QuasiInterpolant gives the same field however it is evaluated, and that field obeys its constraints."""

import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import numexpr
import numpy as np
import pytest
from conftest import REFERENCE, expects_much_removed, sweep, sweep_but
from fields import FLOWS, SOLIDS, STREAMS, box, mesh, noise_on_a_grid, numeric

import kernelgen
from kernelgen import KernelgenError, QuasiInterpolant, SlowWarning, Spec
from kernelgen.runtime.fields.splines import compiled
from kernelgen.runtime.fields.splines.spline import MANY_POINTS
from kernelgen.runtime.lattice import sums
from kernelgen.runtime.lattice.lattice_sum import LatticeSum
from kernelgen.runtime.numerics import cache
from kernelgen.verification import differenced_residual, gaussian_field

pytestmark = expects_much_removed
MODES = [(boundary, method) for boundary in ("open", "zero", "periodic") for method in ("spline", "sum")]


@sweep_but(
    "source_sink_2d-open-sum",
    "source_sink_2d-periodic-sum",
    "tension_1d-zero-sum",
    "div_free_3d-open-spline",
    "source_sink_2d-zero-spline",
    "tension_1d-periodic-spline",
)
@pytest.mark.parametrize(("boundary", "method"), MODES)
@pytest.mark.parametrize("name", ["tension_1d", "source_sink_2d", "div_free_3d"])
def test_grids_and_points_agree(name, boundary, method, rng):
    kernel = kernelgen.load(name)
    axes, values = noise_on_a_grid(kernel, rng)
    f, nu = QuasiInterpolant(kernel, axes, values, boundary, method), (1, 0, 0)[: kernel.dimension]
    for (fine, gridded), at in (
        (f.on_grid(3), f),
        (f.on_grid(2, nu), lambda p: f(p, nu)),
        (f.potential_on_grid(), f.potential),
    ):
        assert [axis[0] for axis in fine] == pytest.approx([axis[0] for axis in axes])
        index = tuple(np.r_[0, len(axis) - 1, rng.integers(len(axis), size=3)] for axis in fine)
        points = mesh(fine)[index]
        limit = (5e-11 if (boundary, method) == ("zero", "sum") else 2e-14) * abs(gridded).max()
        assert abs(at(points) - gridded[index]).max() < limit
        assert abs(at(points[2]) - gridded[index][2]).max() < limit


def test_the_truncated_sum_is_the_papers_formula(rng):
    kernel = kernelgen.load("source_sink_2d")
    axes, values = noise_on_a_grid(kernel, rng)
    spacing, points = [1 / 11, 1 / 9], np.array([[0.3, 1.4], [-4, 9]])
    expected = np.prod(spacing) * np.einsum(
        "pxyij,xyj->pi", kernel.kernel(points[:, None, None] - mesh(axes), spacing), values
    )
    np.testing.assert_allclose(
        QuasiInterpolant(kernel, axes, values, "zero", "sum")(points), expected, rtol=0, atol=9e-12
    )
    np.testing.assert_allclose(
        QuasiInterpolant(kernel, axes, values, "zero")(points[1]), expected[1], rtol=0, atol=4e-18
    )


def test_the_periodic_sum_is_the_sum_over_all_periods(rng):
    axis, values, points = np.arange(8.0), rng.normal(size=(8, 2)), rng.uniform(-8, 8, 9)
    tiled = QuasiInterpolant("tension_1d", [np.arange(-40.0, 40)], np.tile(values, (10, 1)), "zero", "sum")
    np.testing.assert_allclose(
        QuasiInterpolant("tension_1d", [axis], values, "periodic", "sum")(points), tiled(points), rtol=0, atol=2e-11
    )


@pytest.mark.parametrize("name", REFERENCE)
def test_a_field_fitted_to_white_noise_obeys_the_constraints(name, rng):
    kernel = kernelgen.load(name)
    axes, values = noise_on_a_grid(kernel, rng)
    values[(3,) * kernel.dimension] = np.nan
    f = QuasiInterpolant(kernel, axes, values)
    steps = np.array([axis[1] - axis[0] for axis in axes])
    points = [axis[0] for axis in axes] + steps * rng.uniform(0, 8, (50, kernel.dimension))
    order = kernel.parts.constrained.constraints.degree
    assert abs(f.residual(points)).max() < 3e-15 * abs(f.jacobian(points)).max() / abs(steps).min() ** (order - 1)
    assert differenced_residual(f, [axis[2] for axis in axes] + steps / 2, abs(steps)) < 4e-13


def test_the_complement_breaks_the_constraint_and_obeys_its_own(rng):
    axes, values = noise_on_a_grid(kernelgen.load("div_free_2d"), rng)
    complement = kernelgen.decompose("div_free_2d", axes, values).complement
    points = np.add(rng.random((20, 2)), [0, 1])
    jacobian = complement.jacobian(points)
    np.testing.assert_allclose(
        complement.residual(points)[:, 0], np.trace(jacobian, axis1=1, axis2=2), rtol=0, atol=1e-14
    )
    assert abs(jacobian[:, 0, 1] - jacobian[:, 1, 0]).max() < 1e-13
    assert abs(complement.residual(points)).max() > 1


@sweep_but("open-spline", "zero-spline", "periodic-spline", "zero-sum")
@pytest.mark.parametrize(("boundary", "method"), MODES)
def test_derivatives_and_potential_match_differences(boundary, method, rng):
    axes = box(14, 12)
    f = QuasiInterpolant("source_sink_2d", axes, FLOWS["cells"](mesh(axes)), boundary, method)
    points, step = rng.uniform(0.1, 1.4, (4, 2)), 1e-4 * np.eye(2)

    def gradient(function):
        return np.stack([function(points + one) - function(points - one) for one in step], axis=-1) / 2e-4

    np.testing.assert_allclose(f.jacobian(points), gradient(f), rtol=0, atol=7e-6)
    np.testing.assert_allclose(f(points, (1, 1)), gradient(lambda p: f(p, (1, 0)))[..., 1], rtol=0, atol=1e-5)
    slope = gradient(f.potential)[:, 0]
    np.testing.assert_allclose(
        f(points), np.c_[slope[:, 1], f.potential(points)[:, 0] - slope[:, 0]], rtol=0, atol=1e-6
    )


def test_the_potential_is_the_stream_function():
    axes = box(33, 33)
    _, potential = QuasiInterpolant("div_free_2d", axes, FLOWS["cells"](mesh(axes))).potential_on_grid()
    assert np.ptp(potential - numeric([STREAMS["cells"]], 2)(mesh(axes))) < 2e-9


@pytest.mark.parametrize(
    ("name", "boundary", "sort"),
    [
        ("div_free_2d", "open", False),
        ("div_free_3d", "open", True),
        ("acoustics_2d", "periodic", True),
        ("hodge_second_order_3d", "periodic", False),
    ],
)
def test_the_compiled_evaluator_matches_numpy(name, boundary, sort, rng, monkeypatch):
    monkeypatch.setattr(compiled, "_CACHED_BYTES", 0 if sort else 1e12)
    kernel = kernelgen.load(name)
    axes, values = noise_on_a_grid(kernel, rng)
    f = QuasiInterpolant(kernel, axes, values, boundary, fill_value=-7)
    points = [axis.min() for axis in axes] + rng.uniform(-0.1, 1.1, (MANY_POINTS, kernel.dimension))
    points[:2] = [[axis[end] for axis in axes] for end in (0, -1)]
    for function in (f, f.jacobian):
        np.testing.assert_allclose(function(points)[:2000], function(points[:2000]), rtol=0, atol=1e-12)
    points[5] = np.nan
    f.fill_value = None
    with pytest.raises(KernelgenError, match="not finite"):
        f(points)


@sweep
@pytest.mark.parametrize(("options", "limit"), [(("zero", "sum"), 1e-9), ((), 1e-11)])
def test_a_vortex_on_a_million_nodes(options, limit):
    kernel, axes = kernelgen.load("div_free_2d"), [np.linspace(-7, 7, 1001)] * 2
    values = gaussian_field(kernel, axes)
    assert abs(QuasiInterpolant(kernel, axes, values, *options).on_grid()[1] - values).max() < limit


@pytest.mark.parametrize(
    ("operators", "on_open_box"),
    [
        ([[1, 2, 0]], 2e-9),
        ([["Dx", "Dy", 0]], 3e-8),
        ([["1e-4 + Dx", "Dy"]], 5e-8),
        ([["Dx", "Dy", 1]], 3e-8),
        ([[1, "Dx^2 + Dy^2"]], 2e-5),
        ([["Dx", 0, "Dy/sqrt(2)"], [0, "Dy", "Dx/sqrt(2)"]], 4e-8),
    ],
    ids=str,
)
@pytest.mark.parametrize("boundary", ["open", "zero"])
def test_unseen_systems_reproduce_their_fields(operators, on_open_box, boundary):
    kernel = kernelgen.compile(Spec(["x", "y"], ["a", "b", "c"][: len(operators[0])], operators))
    axes = [np.linspace(-1, 1.5, 33)] * 2 if boundary == "open" else [np.linspace(-7, 7, 113)] * 2
    parts = kernelgen.decompose(kernel, axes, gaussian_field(kernel, axes), boundary)
    fine, values = parts.constrained.on_grid(2)
    error, leak = (on_open_box, on_open_box) if boundary == "open" else (9e-6, 3e-9)
    assert abs(values - gaussian_field(kernel, fine)).max() < error * abs(values).max()
    assert abs(parts.complement.on_grid(2)[1]).max() < leak * abs(values).max()


def test_outside_an_open_box():
    axes = box(9, 9)
    values = FLOWS["cells"](mesh(axes))
    with pytest.raises(KernelgenError, match=r"1 of 2 points lie outside the box \[0, 2\] × \[0, 1.5\]"):
        QuasiInterpolant("div_free_2d", axes, values)([[2, 1.5], [2.001, 1]])
    f = QuasiInterpolant("div_free_2d", axes, values, fill_value=np.nan)
    for function in (f, f.jacobian, f.potential, f.residual):
        result = function([[2, 1.5], [2.001, 1]])
        assert np.isfinite(result[0]).all()
        assert np.isnan(result[1]).all()
        assert np.isnan(function([3, 3])).all()
        assert function(np.zeros((0, 2))).shape == (0, *result.shape[1:])


AXIS, ONES = np.arange(5.0), np.ones((5, 5, 2))


@pytest.mark.parametrize(
    ("axes", "values", "options", "words"),
    [
        ([AXIS, AXIS], ONES * np.inf, {}, "infinite"),
        ([AXIS, AXIS], ONES * np.nan, {}, "no valid sample"),
        ([AXIS, AXIS], ONES * 1j, {}, "real numbers"),
        ([AXIS, AXIS], ONES.T, {}, r"need \(5, 5, 2\)"),
        ([AXIS, AXIS[:2]], ONES[:, :2], {}, "too short"),
        ([AXIS, [0, 1, 2.02, 3, 4]], ONES, {}, "unevenly spaced"),
        ([AXIS], ONES, {}, "one 1-D array for each"),
        ([np.arange(1e6)] * 2, ONES, {}, "GB of memory"),
        ([AXIS, AXIS], ONES, {"boundary": "wall"}, "use one of open"),
        ([AXIS, AXIS], ONES, {"workers": 0}, "workers is 0"),
    ],
)
def test_bad_samples(axes, values, options, words):
    with pytest.raises(KernelgenError, match=words):
        QuasiInterpolant("div_free_2d", axes, values, **options)


def test_refusals_after_the_fit():
    f = QuasiInterpolant(kernelgen.compile("div_free_2d", ell=2), [AXIS, AXIS], ONES, method="sum")
    with pytest.raises(KernelgenError, match="ell=3"):
        f([1, 1], nu=(2, 0))
    with pytest.raises(KernelgenError, match="GB of memory"):
        f.on_grid(100_000)


def test_a_slow_sum_says_so_first(monkeypatch):
    monkeypatch.setattr(sums, "_SLOW_SECONDS", 0)
    with pytest.warns(SlowWarning, match='method="spline"'):
        QuasiInterpolant("div_free_2d", [AXIS, AXIS], ONES, "zero", "sum")([1, 1])


@sweep_but("open-spline", "periodic-sum")
@pytest.mark.parametrize(("boundary", "method"), MODES)
def test_pickling_and_threads(boundary, method, rng):
    kernel = kernelgen.compile(Spec(["x", "y"], ["u", "v"], [["Dx + 2", "Dy"]]))
    f = QuasiInterpolant(kernel, *noise_on_a_grid(kernel, rng), boundary, method)
    points = np.add(rng.random((4, 9, 2)), [0, 1])
    expected = f(points)
    cache.clear()
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_allclose(list(pool.map(pickle.loads(pickle.dumps(f)), points)), expected, rtol=0, atol=4e-12)


def test_one_worker_starts_no_thread_and_restores_numexpr(monkeypatch):
    axes, before = box(20, 20, 20), numexpr.get_num_threads()
    started, start = [], threading.Thread.start

    def recorded_start(thread):
        started.append(thread)
        start(thread)

    monkeypatch.setattr(threading.Thread, "start", recorded_start)
    QuasiInterpolant("div_free_3d", axes, SOLIDS["div_free_3d"](mesh(axes)), workers=1)(np.ones((9000, 3)))
    assert not started
    assert numexpr.get_num_threads() == before


def test_tables_are_reused_within_a_bound(monkeypatch):
    cache.clear()
    built, build = [], LatticeSum._octant

    def counted_build(*arguments):
        built.append(1)
        return build(*arguments)

    monkeypatch.setattr(LatticeSum, "_octant", counted_build)
    for scale in (1, 2):
        QuasiInterpolant("div_free_2d", [AXIS, AXIS], scale * ONES, "zero")
    assert len(built) == 1
    monkeypatch.setattr(cache, "CAPACITY_BYTES", 40_000_000)
    for key in range(4):
        cache.cached(key, lambda: np.zeros(2_000_000))
    assert cache.cached(0, lambda: "gone") == "gone"
    assert len(cache.cached(3, list)) == 2_000_000
