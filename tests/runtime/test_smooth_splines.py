"""The paper's smooth thin plate splines, against their formula in high precision."""

import functools
import math

import mpmath
import numpy as np
import pytest
import sympy
from literal import mp, stencil

import kernelgen
from kernelgen import Spec, SpecError
from kernelgen.verification import convergence_error


@functools.cache
def smooth_kernel(dimension, shape, ell, k):
    names = "uvw"[:dimension]
    spec = Spec(
        name="smooth",
        coordinates=list("xyz"[:dimension]),
        components=list(names),
        constraints=[f"div({', '.join(names)})"],
        spline={"shape": shape},
    )
    return kernelgen.compile(spec, ell, k)


def literal(dimension, shape, ell, k, spacing, point, nu):
    """The kernel K = q (Δ I − ∇∇ᵀ) Θ, with the stencil q and the Green function Θ, which sympy differentiates."""
    x, order = sympy.symbols(f"x:{dimension}"), ell + 1
    n, c = 2 * order - dimension, sympy.Rational(shape * math.prod(spacing) ** (1 / dimension))
    s = sum(one**2 for one in x)
    if dimension == 2:
        theta = (c**n + s ** (n // 2)) * sympy.log(c**n + s ** (n // 2)) / n
        theta /= 2 * sympy.pi * 4 ** (order - 1) * math.factorial(order - 1) ** 2
    else:
        theta = -sympy.sqrt(c ** (2 * n) + s**n) / (4 * sympy.pi * math.factorial(n + 1))
    hessian = sympy.hessian(theta.diff(*zip(x, nu, strict=True)), x)
    entries = sympy.lambdify(x, list(hessian.trace() * sympy.eye(dimension) - hessian), "mpmath", cse=True)
    total = np.zeros(dimension**2, object)
    with mpmath.workdps(120):
        for offset, weight in stencil(ell, k, spacing).items():
            at = [mp.mpf(p) - o * mp.mpf(h) for p, o, h in zip(point, offset, spacing, strict=True)]
            total += [weight * value for value in entries(*at)]
    return total.astype(float).reshape(dimension, dimension)


@pytest.mark.parametrize(
    ("dimension", "shape", "ell", "k", "nu"),
    [(2, 1, 3, 3, (0, 0)), (2, 0.5, 2, 2, (2, 1)), (3, 1, 2, 2, (0, 0, 0)), (3, 2, 2, 1, (1, 0, 0))],
)
def test_the_kernel_is_the_literal_formula_near_and_far(dimension, shape, ell, k, nu):
    kernel, spacing = smooth_kernel(dimension, shape, ell, k), (0.5, 0.25, 0.375)[:dimension]
    for distance in (0.1, 1.3, 6, 25, 400):
        point = distance * np.array([0.8, -0.55, 0.3])[:dimension]
        exact = literal(dimension, shape, ell, k, spacing, point, nu)
        assert abs(kernel.kernel(point, spacing, nu) - exact).max() < 1e-9 * abs(exact).max(), distance


@pytest.mark.parametrize("k", [1, 2, 3])
def test_the_sum_has_order_2k(k):
    coarse, fine = (convergence_error(smooth_kernel(2, 1, max(k, 2), k), count) for count in (129, 257))
    assert math.log2(coarse / fine) == pytest.approx(2 * k, abs=0.3)


@pytest.mark.parametrize("method", ["sum", "spline"])
@pytest.mark.parametrize("boundary", ["open", "periodic"])
def test_other_boundaries(boundary, method):
    axis = np.arange(64) * np.pi / 32
    x, y = np.meshgrid(axis, axis, indexing="ij")
    values = np.stack([np.sin(x) * np.cos(y), -np.cos(x) * np.sin(y)], -1)
    field = kernelgen.QuasiInterpolant(smooth_kernel(2, 1, 3, 3), (axis, axis), values, boundary, method)
    assert abs(field.on_grid()[1] - values).max() < (4e-7 if boundary == "open" else 6e-8)


def test_other_denominators_are_refused():
    with pytest.raises(SpecError, match="power of"):
        kernelgen.compile(
            Spec(
                name="s",
                coordinates=["x", "y"],
                components=["u", "v"],
                constraints=["div(u,v) = u"],
                spline={"shape": 1},
            )
        )
