"""What the compiler shows of its derivation: sympy objects, LaTeX and plain text."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import sympy
from conftest import ROOT, python, sweep
from laws import DRIVEN, LAWS, law

import kernelgen
from kernelgen import KernelgenError, Spec
from kernelgen.spec.reader import read_spec
from kernelgen.spec.typeset import Typesetter
from kernelgen.symbolic.derivation import derive
from kernelgen.symbolic.latex import as_latex


@pytest.mark.parametrize("name", ["div_free_3d", "source_sink_2d", "saint_venant_2d", "equilibrium_2d"])
def test_the_symbolic_projector_is_the_numerical_one(name, rng):
    kernel = kernelgen.load(name)
    symbolic, omega = kernel.symbolic, rng.normal(size=kernel.dimension)
    np.testing.assert_allclose(
        sympy.lambdify(symbolic.omega, symbolic.projector)(*omega), kernel.projector(omega), atol=1e-15
    )
    assert (symbolic.constraints * symbolic.potential).expand().is_zero_matrix
    assert symbolic.dispersion is None


def test_symbolic_dispersion_relations():
    wave = kernelgen.compile("wave_1d", parameters={"c": 3}).symbolic
    k, frequency = wave.omega
    assert set(sympy.solve(wave.dispersion, frequency)) == {3 * k, -3 * k}
    heat = kernelgen.compile("heat_1d", parameters={"kappa": 0.5}).symbolic
    assert sympy.solve(heat.dispersion, frequency) == [sympy.I * k**2 / 2]
    assert heat.green is None
    assert heat.potential.shape == (1, 0)


@pytest.mark.parametrize("coordinates", ["x y", "x y z"])
@pytest.mark.parametrize("polynomial", ["L^2", "L*(L - 4)^2", "L + 4", "L^2 + 1"])
def test_the_symbolic_green_function_is_a_fundamental_solution(coordinates, polynomial):
    """p(Δ) Θ is zero away from the origin, and p(Δ) Θ / Δ has a unit flux out of a small sphere."""
    dimension = len(coordinates.split())
    laplacian = " + ".join(f"D{name}^2" for name in coordinates.split())
    operator = polynomial.replace("L", f"({laplacian})")
    symbolic = kernelgen.compile(law(coordinates, "u", [f"({operator})*u"])).symbolic
    r = symbolic.r
    weights = sympy.Poly(polynomial.replace("^", "**")).all_coeffs()[::-1]
    powers = [symbolic.green.replace(sympy.re, lambda inside: inside)]
    for _ in weights[1:]:
        powers.append(sympy.expand(powers[-1].diff(r, 2) + (dimension - 1) * powers[-1].diff(r) / r))
    away = sum(weight * power for weight, power in zip(weights, powers, strict=True))
    flux = 2 * (dimension - 1) * sympy.pi * r ** (dimension - 1) * powers[-2].diff(r)
    assert abs(complex(away.subs(r, 0.7).evalf()).real) < 1e-14
    assert complex(flux.subs(r, 1e-3).evalf()).real == pytest.approx(1, abs=2e-4)


def test_a_generated_module_has_no_spec_to_show():
    kernel = kernelgen.load(ROOT / "generated/div_free_2d.py")
    assert kernel._repr_latex_() is None
    with pytest.raises(KernelgenError, match="give the spec instead"):
        _ = kernel.symbolic


def test_a_notebook_shows_the_equations():
    spec = law("x t", "rho Jx", ["Dt*rho + Dx*Jx = 0.25", "Jx = 1.1e-6*Dx*rho"])
    shown = (
        r"$$\begin{aligned}\partial_{t} \rho + \partial_{x} J_{x} &= \frac{1}{4} \\ "
        r"- 1.1 \cdot 10^{-6} \partial_{x} \rho + J_{x} &= 0\end{aligned}$$"
    )
    assert spec._repr_latex_() == shown
    assert kernelgen.compile(spec)._repr_latex_() == shown


NAMES = {
    "exy": "e_{x y}",
    "B_x": "B_{x}",
    "u12": "u_{1 2}",
    "eta": r"\eta",
    "sigmaxx": r"\sigma_{x x}",
    "λ": r"\lambda",
    "Ω_max": r"\Omega_{\mathrm{max}}",
    "salt": r"\mathrm{salt}",
    "_a_b": r"\mathrm{\_a\_b}",
}


@pytest.mark.parametrize("name", NAMES)
def test_names_are_typeset(name):
    assert Typesetter(["x", "y"]).name(name) == NAMES[name]


def test_latex_has_derivatives_matrices_and_subscripts(run):
    latex = run("explain", "div_free_2d", "--latex")
    assert r"\partial_{x} u + \partial_{y} v &= 0" in latex
    assert "\\begin{pmatrix}\n\\omega_{y}^{2} & - \\omega_{x} \\omega_{y} \\\\" in latex
    assert "$O(h^{6})$" in latex


@pytest.mark.skipif(shutil.which("pdflatex") is None, reason="needs pdflatex")
def test_latex_compiles(tmp_path):
    specs = [
        *map(read_spec, ["source_sink_2d", "saint_venant_2d", "stokes_2d", "maxwell_3d"]),
        *(law(*system) for system in (LAWS["critical damping"], DRIVEN["heated rod"])),
        law("x y", "u", ["Dx^2*u + 3*Dy^2*u + u"]),
        Spec(["x_1", "time"], list(NAMES), constraints=[" + ".join(f"Dx_1^2*{name}" for name in NAMES)]),
    ]
    body = "\n\n".join(as_latex(derive(spec)) for spec in specs)
    Path(tmp_path, "all.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{amsmath}}\begin{{document}}{body}\end{{document}}", encoding="ascii"
    )
    done = subprocess.run(["pdflatex", "-halt-on-error", "all.tex"], cwd=tmp_path, capture_output=True, input=b"")
    assert done.returncode == 0, done.stdout.decode()[-1000:]


@sweep
def test_greek_letters_are_spelt_out_where_the_console_has_none():
    text = python("-m", "kernelgen", "explain", "div_free_2d", PYTHONIOENCODING="cp1252")
    assert "Delta^4*Theta = delta" in text
    assert "Projector P(omega)" in text
