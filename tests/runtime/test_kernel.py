"""The kernel's values against its formula in high precision, and the sum's order of convergence."""

import numpy as np
import pytest
from conftest import REFERENCE, sweep_but, swept
from literal import literal_kernel

import kernelgen
from kernelgen import KernelgenError, Spec
from kernelgen.verification import convergence_error


def assert_full_precision(values, expected, cells, limit=3e-10):
    errors, peak = abs(values - expected).max(axis=(1, 2)), abs(expected).max()
    assert errors.max() <= limit * peak
    far = np.linalg.norm(cells, axis=1) > 60
    assert far.any()
    assert np.all(errors[far] <= 3e-7 * abs(expected[far]).max(axis=(1, 2)) + 3e-16 * peak)


@sweep_but("div_free_2d", "curl_free_3d", "saint_venant_2d", "source_sink_2d", "tension_1d", "acoustics_2d")
@pytest.mark.parametrize("name", REFERENCE)
def test_reference_values(name):
    for case in REFERENCE[name]["cases"]:
        values = kernelgen.compile(name, case["ell"], case["k"]).kernel(case["points"], case["spacing"], case["nu"])
        assert_full_precision(values, np.array(case["kernel"]), np.divide(case["points"], case["spacing"]), 4e-12)


@pytest.mark.parametrize("name", ["tension_1d", "div_free_2d", "source_sink_2d"])
def test_the_reference_is_the_literal_formula(name):
    case = REFERENCE[name]["cases"][0]
    arguments = (case[key] for key in ("ell", "k", "spacing", "points", "nu"))
    np.testing.assert_allclose(
        literal_kernel(Spec(**REFERENCE[name]["spec"]), *arguments), case["kernel"], rtol=0, atol=5e-12
    )


def two_lengths(a, b):
    return [[f"{a}", "Dx", 0, 0], [0, 0, f"{b}", "Dx"]]


@pytest.mark.parametrize(
    ("operators", "ell", "k", "spacing", "order"),
    [
        ([["Dx", "Dy"]], 4, 4, [1, 1], 0),
        swept([["Dx", "Dy"]], 4, 4, [1, 10], 2),
        ([["Dx", "Dy"]], 3, 3, [100, 1], 0),
        swept([["Dx", "Dy", "Dz"]], 3, 2, [1, 4, 20], 0),
        ([["1e-4 + Dx", "Dy"]], 3, 2, [1, 1.5], 1),
        swept([["0.5 + Dx", "Dy"]], 2, 2, [1, 1], 0),
        swept([["10 + Dx", "Dy"]], 2, 1, [1, 1], 1),
        ([["1e-4 + Dx", "Dy", "Dz"]], 2, 1, [1, 1, 1], 0),
        swept([["1/4", "Dx^2 + Dy^2"]], 2, 1, [1, 1], 0),  # complex roots
        swept([["1", "sqrt(2)*Dx", "sqrt(2)*Dy", "Dx^2 + Dy^2"]], 2, 1, [1, 1], 0),  # a double root
        ([["1e-4", "Dx"]], 1, 1, [1], 0),
        ([["0.5", "Dx"]], 4, 4, [1], 2),
        ([["0.22", "Dx"]], 4, 4, [1], 0),
        ([["100 + Dx^2", "5"]], 2, 2, [1], 0),  # oscillates and barely decays
        swept([["Dx^5 + Dx + 1", "Dx^2 - 3"]], 3, 3, [0.5], 0),  # roots that have no radicals
        (two_lengths("1e-4", 10), 3, 2, [1], 0),
        (two_lengths(1, "1.00001"), 3, 2, [1], 1),
    ],
    ids=str,
)
def test_other_systems_match_the_literal_formula(operators, ell, k, spacing, order, rng):
    dimension = len(spacing)
    spec = Spec(list("xyz"[:dimension]), [f"c{n}" for n in range(len(operators[0]))], operators)
    directions = rng.normal(size=(9, dimension))
    radii = np.array([0, 0.4, 3, 7, 10.5, 13, 25, 70, 1000]) * max(spacing)
    points = np.vstack([spacing, directions * (radii / np.linalg.norm(directions, axis=1))[:, None]])
    nu = [order] + [0] * (dimension - 1)
    values = kernelgen.compile(spec, ell, k).kernel(points, spacing, nu)
    assert_full_precision(values, literal_kernel(spec, ell, k, spacing, points, nu), points / max(spacing))


def test_kernel_and_complement_add_up_to_the_cubic_b_spline():
    kernel, x = kernelgen.compile("tension_1d", ell=2, k=1), np.linspace(-3, 3, 25)
    spline = (np.maximum(2 - abs(x), 0) ** 3 - 4 * np.maximum(1 - abs(x), 0) ** 3) / 6
    total = kernel.kernel(0.5 * x[:, None], 0.5) + kernel.complement(0.5 * x[:, None], 0.5)
    np.testing.assert_allclose(total, spline[:, None, None] * np.eye(2) / 0.5, rtol=0, atol=1e-13)


@sweep_but("nu0-3", "nu1-2", "nu2-1")
@pytest.mark.parametrize("k", [1, 2, 3])
@pytest.mark.parametrize("nu", [(0, 0), (1, 0), (1, 1)])
def test_order_of_convergence(k, nu):
    kernel = kernelgen.compile("source_sink_2d", k=k)
    order = np.log2(convergence_error(kernel, 65, nu, 2) / convergence_error(kernel, 129, nu, 2))
    assert 2 * k - sum(nu) - 0.25 < order < 2 * k + 0.25


def test_shapes_and_the_projector_at_zero():
    kernel = kernelgen.load("acoustics_2d")
    assert kernel.kernel(np.zeros((0, 2)), 1).shape == (0, 3, 3)
    assert kernel.complement(np.ones((4, 1, 2), int), [1, 2]).shape == (4, 1, 3, 3)
    np.testing.assert_array_equal(kernel.projector([0, 0]), np.eye(3))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (([0, 0], 1, (4, 0)), "ell=4"),
        (([0, 0], 1, (1,)), "2 whole derivative orders"),
        (([0, 0], -1), "positive"),
        (([0, 0, 0], 1), "shape"),
        (([0, np.nan], 1), "not finite"),
        (([1e200, 0], 1), "range of float64"),
    ],
)
def test_bad_arguments(arguments, words):
    with pytest.raises(KernelgenError, match=words):
        kernelgen.load("div_free_2d").kernel(*arguments)
