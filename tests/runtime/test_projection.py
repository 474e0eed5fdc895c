"""The default on an open box: the least-squares projection onto spline fields A(D) W."""

import itertools
import tracemalloc

import numpy as np
import pytest
from conftest import expects_much_removed, sweep, sweep_but
from scipy.interpolate import BSpline
from waves import errors, even_axes, kernel_of, nodes, plane_waves, rankine_vortex, vortex_sheet

import kernelgen
from kernelgen import ConvergenceWarning, KernelgenError, QuasiInterpolant, Spec
from kernelgen.common.tensors import row_products
from kernelgen.runtime.lattice import open_box, problem
from kernelgen.runtime.numerics import cache
from kernelgen.runtime.projection import axis_bases, axis_maps, box, solvers
from kernelgen.verification import differenced_residual

pytestmark = expects_much_removed
LAPLACIAN = [[1, "Dx^2 + Dy^2"]]
OBLIQUE = [["Dx + Dy", "Dy - Dz", "Dz + 2*Dx"]]


def error_of(spec, shape, phase_per_cell, rng, noise=0):
    kernel, axes = kernel_of(spec), even_axes(shape)
    truth = plane_waves(kernel, axes, phase_per_cell, rng)
    values = truth(nodes(axes))
    return errors(QuasiInterpolant(kernel, axes, values + noise * rng.normal(size=values.shape)), truth, axes)


@pytest.mark.parametrize(
    ("spec", "shape"),
    [
        ("div_free_2d", (40, 33)),
        ("div_free_3d", (14, 17, 16)),
        ("div_curl_3d", (12, 13, 14)),
        ("source_sink_3d", (13, 12, 14)),
        ("saint_venant_2d", (30, 35)),
        ("saint_venant_3d", (13, 12, 15)),
        ("equilibrium_3d", (12, 11, 13)),
        ([["Dx", "30*Dy", "Dz/5"]], (13, 14, 12)),
        ([["Dx + Dy", "Dx - 2*Dy"]], (30, 25)),
        ([["Dx^3", "Dy^3"]], (30, 25)),
        (LAPLACIAN, (25, 24)),
        # One axis is too long for modes, and then too long for the short model axis too.
        ("div_free_2d", (9, 60)),
        ("tension_1d", (5000,)),
        ("div_free_2d", (700, 12)),
        ("equilibrium_2d", (11, 420)),
        ("equilibrium_2d", (300, 300)),
        ("saint_venant_2d", (600, 12)),
        ("div_free_3d", (8, 400, 9)),
    ],
    ids=str,
)
@pytest.mark.parametrize(("phase_per_cell", "bound"), [(0.15, 1e-6), (1, 3e-3)])
def test_waves_are_reproduced_up_to_the_corners(spec, shape, phase_per_cell, bound, rng):
    assert error_of(spec, shape, phase_per_cell, rng)[1] < bound


@pytest.mark.parametrize("seed", range(5))
def test_short_clean_waves_are_not_taken_for_noise(seed):
    assert error_of("div_free_2d", (40, 44), 2.3, np.random.default_rng(seed))[0] < 0.03


@pytest.mark.parametrize(("spec", "shape"), [("div_free_2d", (300, 40)), ("saint_venant_3d", (16, 17, 18))])
def test_noise_is_smoothed_away(spec, shape, rng):
    rms, largest = error_of(spec, shape, 0.15, rng, noise=0.05)
    assert rms < 0.3 * 0.05
    assert largest < 3 * 0.05


def test_smoothing_spares_a_small_vortex(rng):
    axes = even_axes((128, 128))

    def vortex(points):
        offsets = (points - [0.3, 0.6]) * 127
        return offsets[..., ::-1] * [-1, 1] * np.exp(-np.sum(offsets**2, axis=-1, keepdims=True) / 4.5)

    f = QuasiInterpolant("div_free_2d", axes, vortex(nodes(axes)) + 0.02 * rng.normal(size=(128, 128, 2)))
    error = f.on_grid()[1] - vortex(nodes(axes))
    assert error.std() < 0.008
    assert abs(error).max() < 0.07


@pytest.mark.parametrize(("field", "bound"), [(vortex_sheet, 0.08), (rankine_vortex, 1.5e-3)])
def test_jumps_and_kinks(field, bound):
    axes = even_axes((65, 65))
    assert errors(QuasiInterpolant("div_free_2d", axes, field(nodes(axes))), field, axes)[0] < bound


def dense_least_squares(kernel, axes, truth, points):
    """A reference projection by scipy's B-splines and numpy's lstsq, from the true field at Gauss's points.

    It shares only the operator A with kernelgen.
    """
    operator = kernel.parts.constrained.from_potential
    offsets, weights = np.polynomial.legendre.leggauss(7)
    gauss = nodes([(axis[:-1, None] + np.diff(axis)[:, None] * (offsets + 1) / 2).ravel() for axis in axes])
    roots = np.sqrt(nodes([np.tile(weights, len(axis) - 1) for axis in axes]).prod(axis=-1)).ravel()

    def design(places):
        columns = []
        for matrix in np.moveaxis(operator.coefficients, -1, 0):
            used = [(orders, rows) for orders, rows in zip(operator.orders, matrix, strict=True) if rows.any()]
            degrees = 3 + operator.degree + np.max([orders for orders, _ in used], axis=0)
            splines = [
                BSpline(np.pad(axis, degree, mode="edge"), np.eye(len(axis) + degree - 1), degree)
                for axis, degree in zip(axes, degrees, strict=True)
            ]
            columns.append(
                sum(
                    rows[:, None, None] * row_products(map(BSpline.__call__, splines, places.T, orders))
                    for orders, rows in used
                )
            )
        return np.concatenate(columns, axis=-1)

    gauss = gauss.reshape(-1, len(axes))
    matrix = design(gauss) * roots[:, None]
    solution = np.linalg.lstsq(matrix.reshape(-1, matrix.shape[-1]), (truth(gauss).T * roots).ravel(), rcond=1e-11)[0]
    return (design(points) @ solution).T


@sweep_but("div_free_2d", "saint_venant_2d", "equilibrium_2d")
@pytest.mark.parametrize("name", ["div_free_2d", "saint_venant_2d", "equilibrium_2d", "div_free_3d"])
def test_data_that_break_the_constraints_give_the_dense_least_squares_field(name, rng):
    kernel = kernelgen.load(name)
    counts = (12, 10) if kernel.dimension == 2 else (4, 4, 5)
    axes = [np.linspace(0, length, count) for length, count in zip((1, 0.7, 1.2), counts, strict=False)]
    truth = plane_waves(kernel, axes, 0.2 if kernel.dimension == 2 else 0.02, rng, obeying=False)
    points = rng.random((200, kernel.dimension)) * [axis[-1] for axis in axes]
    f = QuasiInterpolant(kernel, axes, truth(nodes(axes)))
    assert abs(f(points) - truth(points)).max() > 1e-3
    assert abs(f(points) - dense_least_squares(kernel, axes, truth, points)).max() < 1e-7


def test_the_parts_add_up_and_are_orthogonal(rng):
    kernel, axes = kernelgen.load("div_free_2d"), even_axes((41, 37))
    truth = plane_waves(kernel, axes, 0.2, rng, obeying=False)
    (fine, first), (_, second) = (one.on_grid(4) for one in kernelgen.decompose(kernel, axes, truth(nodes(axes))))
    assert np.std(first + second - truth(nodes(fine))) < 5e-4
    products = np.trapezoid(np.trapezoid(np.sum(first * second, axis=-1)))
    assert abs(products) < 5e-4 * np.linalg.norm(first) * np.linalg.norm(second)


@pytest.mark.parametrize("shape", [(3, 3), (4, 3), (300, 3), (5, 290)])
@pytest.mark.parametrize("spec", ["div_free_2d", "source_sink_2d", "equilibrium_2d", LAPLACIAN], ids=str)
def test_white_noise_on_short_and_long_axes_obeys_the_constraints(spec, shape, rng):
    kernel, axes = kernel_of(spec), [np.arange(count) / 7 for count in shape]
    values = rng.normal(size=(*shape, len(kernel.components)))
    f = QuasiInterpolant(kernel, axes, values)
    assert abs(f.on_grid(2)[1]).max() < 2 * abs(values).max()
    assert differenced_residual(f, np.full(2, 1.5 / 7), np.full(2, 1 / 7)) < 2e-10  # the differences' round-off


def test_a_trend_without_a_potential_joins_the_least_squares(rng):
    """No potential gives a uniform p − u, and that field is not orthogonal to the fields A(D) W."""
    kernel = kernelgen.compile(Spec(["x", "y"], ["u", "v", "p"], constraints=["grad(p - u) = 0", "div(u, v) = 0"]))
    axes = even_axes((30, 27))
    waves = plane_waves(kernel, axes, 0.15, rng)

    def truth(points):
        return np.add(waves(points), [0, 0, 3])

    assert errors(QuasiInterpolant(kernel, axes, truth(nodes(axes))), truth, axes)[1] < 6e-8


def test_a_constant_term_with_drop_outs(rng):
    kernel, axes = kernelgen.compile(Spec(["x", "y"], ["u", "v"], constraints=["div(u, v) = 3"])), even_axes((30, 27))
    waves = plane_waves(kernelgen.load("div_free_2d"), axes, 0.1, rng)

    def truth(points):
        return waves(points) + points * [1, 2]

    values = truth(nodes(axes))
    values[rng.random((30, 27)) < 0.05] = np.nan
    assert errors(QuasiInterpolant(kernel, axes, values), truth, axes)[1] < 1e-6


def order_of(kernel):
    truth = plane_waves(kernel, even_axes((17, 17)), 0.6, np.random.default_rng(3))
    coarse, fine = (
        errors(QuasiInterpolant(kernel, axes, truth(nodes(axes))), truth, axes)[0]
        for axes in map(even_axes, [(17, 17), (33, 33)])
    )
    return np.log2(coarse / fine)


@pytest.mark.parametrize(("ell", "k", "order"), [(2, 1, 2), (3, 2, 4), (3, 3, 5), (4, 4, 8)])
def test_k_sets_the_order(ell, k, order):
    assert order_of(kernelgen.compile("div_free_2d", ell, k)) == pytest.approx(order, abs=0.4)


def test_ell_sets_the_derivatives(rng):
    kernel, axes = kernelgen.compile("div_free_2d", ell=4), even_axes((25, 25))
    truth, point = plane_waves(kernel, axes, 0.2, rng), np.array([0.4, 0.7])
    f = QuasiInterpolant(kernel, axes, truth(nodes(axes)))
    np.testing.assert_allclose(f(point, (3, 2)), truth(point, (3, 2)), rtol=2e-3)
    with pytest.raises(KernelgenError, match="ell=5"):
        f(point, (3, 3))


@pytest.mark.parametrize("spline", [{"k": 1}, {"shape": 2}, {"shape": 3}], ids=str)
def test_a_low_k_or_a_shape_damps_short_waves_but_less_than_the_sum(spline):
    kernel = kernelgen.compile(Spec(["x", "y"], ["u", "v"], constraints=["div(u, v)"], spline=spline))
    axes = [np.arange(48.0)] * 2
    values = np.sin(nodes(axes)[..., ::-1] * np.pi / 4)
    kept, by_the_sum = (
        np.vdot(QuasiInterpolant(kernel, axes, values, boundary).on_grid()[1], values) / np.vdot(values, values)
        for boundary in ("open", "periodic")
    )
    assert 0.3 < (1 - kept) / (1 - by_the_sum) < 1.01


@pytest.mark.parametrize(("size", "length"), [(1e-200, 1), (1e200, 1), (1, 1e-30), (1, 1e30)])
def test_the_units_do_not_matter(size, length, rng):
    kernel, axes = kernelgen.load("saint_venant_2d"), even_axes((20, 18))
    values = plane_waves(kernel, axes, 0.3, rng)(nodes(axes))
    scaled = QuasiInterpolant(kernel, [length * axis for axis in axes], size * values).on_grid()[1] / size
    assert abs(scaled - QuasiInterpolant(kernel, axes, values).on_grid()[1]).max() < 1e-10


@sweep_but("div_free_3d")
@pytest.mark.parametrize("name", ["div_free_3d", "saint_venant_3d"])
def test_the_banded_axis_and_small_pieces_give_what_modes_do(name, rng, monkeypatch):
    kernel, axes = kernelgen.load(name), even_axes((9, 40, 8))
    values = plane_waves(kernel, axes, 0.1, rng, obeying=False)(nodes(axes))
    expected = QuasiInterpolant(kernel, axes, values).on_grid(2)[1]
    monkeypatch.setattr(box, "_MODE_ENTRIES_PER_NODE", 0.1)
    monkeypatch.setattr(axis_maps, "_NUMBERS_IN_A_PIECE", 100)
    monkeypatch.setattr(axis_maps, "_FEWEST_LINES", 5)
    assert abs(QuasiInterpolant(kernel, axes, values).on_grid(2)[1] - expected).max() < 6e-8


@pytest.mark.parametrize(("extra", "axis"), list(itertools.product([0, 5, 64, 77], range(3))))
def test_a_stretched_matrix_equals_the_matrix_of_the_long_axis(extra, axis, rng):
    def differences(count):
        return np.diff(np.eye(count), 3, axis=0) + np.pad([[2.0]], ((0, count - 4), (0, count - 1)))

    array = np.moveaxis(rng.normal(size=(80 + extra, 3, 2)), 0, axis)
    expected = np.moveaxis(np.tensordot(differences(80 + extra), array, (1, axis)), 0, axis)
    found = axis_maps.BlockMatrix.stretched(differences(80), extra)(array, axis)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-14)


def test_a_further_frame_builds_no_table(rng, monkeypatch):
    axes, frames = even_axes((21, 21)), rng.normal(size=(2, 21, 21, 3))
    cache.clear()
    QuasiInterpolant("saint_venant_2d", axes, frames[0])
    monkeypatch.delattr(axis_bases, "Quadrature")
    monkeypatch.delattr(box, "solver_for")
    assert QuasiInterpolant("saint_venant_2d", axes, frames[1]).report.removed_energy < 1


@pytest.mark.parametrize(
    ("name", "shape"), [("div_free_3d", (48, 48, 48)), ("saint_venant_2d", (200, 200)), ("div_free_2d", (3000, 30))]
)
def test_memory_is_checked_before_it_is_taken(name, shape, rng, monkeypatch):
    kernel, axes = kernelgen.load(name), even_axes(shape)
    values = plane_waves(kernel, axes, 0.1, rng)(nodes(axes))
    values += 0.01 * rng.normal(size=values.shape)
    estimates = []
    monkeypatch.setattr(problem, "require_memory", lambda needed, *_: estimates.append(needed))
    QuasiInterpolant(kernel, axes, values)
    cache.clear()
    tracemalloc.start()
    QuasiInterpolant(kernel, axes, values, workers=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 0.25 < peak / estimates[0] < 1


def test_the_callers_samples_are_neither_changed_nor_kept(rng):
    axes, values = even_axes((12, 13)), rng.normal(size=(12, 13, 2))
    given = values.copy()
    f = QuasiInterpolant("div_free_2d", axes, given)
    assert np.array_equal(given, values)
    given[:] = 0
    assert f.report == QuasiInterpolant("div_free_2d", axes, values).report


def test_a_solve_that_stops_early_says_so(rng, monkeypatch):
    kernel, axes = kernelgen.load("saint_venant_2d"), even_axes((40, 40))
    monkeypatch.setattr(solvers, "_STALL_THRESHOLD", 1e-3)
    with pytest.warns(ConvergenceWarning, match="converges slowly"):
        QuasiInterpolant(kernel, axes, plane_waves(kernel, axes, 1, rng)(nodes(axes)))


@pytest.mark.parametrize(
    ("spec", "gap", "projected"),
    [("div_free_3d", 1, True), ("div_free_3d", 5, False), ("hodge_second_order_3d", 0, False), (OBLIQUE, 0, False)],
    ids=str,
)
def test_wide_gaps_and_gauges_that_splines_cannot_represent_use_the_sum(spec, gap, projected, rng, monkeypatch):
    kernel, axes, calls = kernel_of(spec), even_axes((12, 12, 12)), []
    solutions = open_box.OpenBox.solutions

    def counted_solutions(*arguments):
        calls.append(1)
        return solutions(*arguments)

    monkeypatch.setattr(open_box.OpenBox, "solutions", counted_solutions)
    truth = plane_waves(kernel, axes, 0.15, rng)
    values = truth(nodes(axes))
    values[4 : 4 + gap, 4 : 4 + gap, 4 : 4 + gap] = np.nan
    assert errors(QuasiInterpolant(kernel, axes, values), truth, axes)[1] < (1e-7 if projected else 1e-3)
    assert bool(calls) == projected


@sweep
def test_a_fit_in_a_channel_leaves_the_least_complement():
    """A harmonic wave belongs to the constrained part, even with 14 cycles per period: too many for polynomials."""
    axes = np.arange(96) * 2 * np.pi / 96, np.linspace(0, 0.5, 14)
    x, y = np.moveaxis(nodes(axes), -1, 0)
    harmonic = np.exp(-14 * y)[..., None] * np.dstack([np.cos(14 * x), -np.sin(14 * x)]) + [0, 0.5]
    gradient = np.dstack([np.cos(x) * np.sin(2 * np.pi * y), 2 * np.pi * np.sin(x) * np.cos(2 * np.pi * y)])
    f = kernelgen.fit("div_free_2d", axes, harmonic + gradient, period=[2 * np.pi, None], noise=1e-4, outliers=False)
    assert abs(f.on_grid()[1] - harmonic).max() < 2e-4
    assert abs(f.complement.on_grid()[1] - gradient).max() < 2e-4
