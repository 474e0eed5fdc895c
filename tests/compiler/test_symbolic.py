"""The exact derivation: projectors, potentials, the proof and the limit on its work."""

import dataclasses

import numpy as np
import pytest
import sympy
from sympy import I, Matrix, diag, eye, sqrt

import kernelgen
from kernelgen import Spec, SpecError
from kernelgen.common.multiindex import up_to
from kernelgen.spec.reader import read_spec
from kernelgen.symbolic import work
from kernelgen.symbolic.derivation import derive, prove
from kernelgen.symbolic.operators import symbol_of

W = wx, wy, wz = sympy.symbols("ω_x ω_y ω_z", real=True)


def along(*entries):
    vector = Matrix(entries)
    return vector * vector.H / sympy.expand(vector.H.dot(vector))


def across(*entries):
    return eye(len(entries)) - along(*entries)


def saint_venant():
    a = Matrix([[wx, 0, 0], [0, wy, 0], [0, 0, wz], [0, wz, wy], [wz, 0, wx], [wy, wx, 0]])
    a[3:, :] /= sqrt(2)
    b, square = a * Matrix(W), wx**2 + wy**2 + wz**2
    return 2 * a * a.T / square - b * b.T / square**2


PROJECTORS = {
    "tension_1d": across(2, I * wx),
    "div_free_2d": across(wx, wy),
    "div_free_3d": across(*W),
    "curl_free_2d": along(wx, wy),
    "curl_free_3d": along(*W),
    "source_sink_2d": across(1 + I * wx, I * wy),
    "source_sink_3d": across(1 + I * wx, I * wy, I * wz),
    "acoustics_2d": diag(across(wx, wy), 0),
    "mhd_3d": diag(across(*W), across(*W)),
    "div_curl_3d": diag(across(*W), along(*W)),
    "saint_venant_2d": across(wy**2, wx**2, -sqrt(2) * wx * wy),
    "saint_venant_3d": saint_venant(),
    "hodge_second_order_3d": across(wx**2 + wy**2 - wz**2, 2 * wx * wz, 2 * wy * wz),
}


@pytest.mark.parametrize("name", PROJECTORS)
def test_projectors_are_the_papers(name):
    derivation = derive(read_spec(name))
    denominator = derivation.radial_denominator.as_expr(-sum(w**2 for w in W[: len(derivation.spec.coordinates)]))
    difference = symbol_of(derivation.constrained.numerator) / denominator - PROJECTORS[name]
    assert difference.applyfunc(lambda entry: sympy.expand(sympy.numer(sympy.together(entry)))).is_zero_matrix


def random_system(rng):
    """Blocks with radial Gram symbols, rotated into each other, with a dependent constraint added."""
    dimension = int(rng.integers(1, 4))
    d = sympy.symbols("Dx Dy Dz")[:dimension]

    def number():
        return sympy.Rational(int(rng.integers(1, 6)), 2) * [1, 1, sqrt(2)][rng.integers(3)]

    def block():
        kind = rng.integers(4)
        if dimension == 1:
            return Matrix([[number() + d[0] ** int(rng.integers(1, 4)), number() * d[0] + kind]])
        if kind == 0:
            return Matrix([[number() * int(rng.integers(2)) + one for one in d]])
        if kind == 1:
            return Matrix([[number(), *d]])
        if kind == 2:
            return Matrix([[number(), sum(one**2 for one in d)]])
        return Matrix(
            [
                [d[j] * int(k == i) - d[i] * int(k == j) for k in range(dimension)]
                for j in range(dimension)
                for i in range(j)
            ]
        )

    rows = diag(*(block() for _ in range(1 + (dimension < 3))))
    rotation = eye(rows.cols)
    for (i, j), value in zip(((0, 0), (0, -1), (-1, 0), (-1, -1)), (3, 4, -4, 3), strict=True):
        rotation[i, j] = sympy.Rational(value, 5)
    rows = (rows * rotation).col_join((1 + d[0]) * (rows * rotation)[0, :])
    return Spec(list("xyz"[:dimension]), [f"c{n}" for n in range(rows.cols)], rows.tolist()), sympy.lambdify(d, rows)


@pytest.mark.parametrize("seed", range(16))
def test_random_systems_give_the_pseudo_inverse_projector(seed):
    rng = np.random.default_rng(seed)
    spec, operators = random_system(rng)
    omegas = rng.normal(size=(6, len(spec.coordinates)))
    for omega, projector in zip(omegas, kernelgen.compile(spec).projector(omegas), strict=True):
        p = operators(*(1j * omega)).T
        expected = np.eye(len(p)) - p @ np.linalg.pinv(p.conj().T @ p, rcond=1e-11) @ p.conj().T
        assert abs(projector - expected).max() < 1.5e-14
        assert abs(projector - projector.conj().T).max() < 1.5e-14
        assert abs(projector @ projector - projector).max() < 1.5e-14
        assert abs(p.conj().T @ projector).max() < 1.5e-14


def test_potentials_follow_the_usual_conventions():
    dx, dy, dz = sympy.symbols("Dx Dy Dz")
    for name, expected in {
        "div_free_2d": [[dy], [-dx]],
        "curl_free_3d": [[dx], [dy], [dz]],
        "div_free_3d": [[0, -dz, dy], [dz, 0, -dx], [-dy, dx, 0]],
        "saint_venant_2d": [[dx, 0], [0, dy], [dy / sqrt(2), dx / sqrt(2)]],
    }.items():
        assert derive(read_spec(name)).constrained.from_potential.to_Matrix() == Matrix(expected)


def test_the_proof_rejects_a_wrong_projector():
    derivation = derive(read_spec("div_free_2d"))
    wrong = dataclasses.replace(derivation.constrained, numerator=derivation.complement.numerator)
    with pytest.raises(AssertionError, match="annihilate the kernel"):
        prove(wrong, derivation.complement)


@pytest.mark.parametrize(
    ("operators", "words"),
    [
        ([["1", "0"], ["0", "1"]], "leave no field"),
        ([["0", "Dx - Dx"]], "constrain nothing"),
    ],
)
def test_systems_without_a_kernel_are_refused(operators, words):
    with pytest.raises(SpecError, match=words):
        kernelgen.compile(Spec(["x", "y"], ["u", "v"], operators))


def test_a_dense_system_is_refused_before_its_long_derivation(rng, monkeypatch):
    powers = ["*".join(f"D{axis}^{n}" for axis, n in zip("xyz", orders, strict=True)) for orders in up_to(3, 3)]
    operators = [[" + ".join(f"{rng.integers(1, 9)}*{one}" for one in powers) for _ in range(8)] for _ in range(4)]
    monkeypatch.setenv("KERNELGEN_MAX_DERIVATION_STEPS", "2e5")
    monkeypatch.setattr(work, "_NOTICEABLE_STEPS", 1e4)
    with pytest.warns(kernelgen.SlowWarning), pytest.raises(SpecError, match="more than 200,000 steps"):
        kernelgen.compile(Spec(list("xyz"), [f"c{n}" for n in range(8)], operators))
