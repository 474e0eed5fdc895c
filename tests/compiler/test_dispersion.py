"""Laws whose solutions are sums of exponentials."""

import dataclasses
import pickle
from pathlib import Path

import numpy as np
import pytest
from conftest import ROOT, python, sweep, swept
from laws import DRIVEN, LAWS, law

import kernelgen
from kernelgen import KernelgenError, Spec, SpecError
from kernelgen.runtime.given_kernel import parameters_of, recompiled
from kernelgen.runtime.kernels.operator import Operator
from kernelgen.spec.reader import read_spec
from kernelgen.symbolic.derivation import derive, prove
from kernelgen.verification import dispersion_checks


def compiled(coordinates, components, *equations):
    return kernelgen.compile(law(coordinates, components, equations))


@pytest.mark.parametrize("name", [swept(name) if name == "currents" else name for name in LAWS | DRIVEN])
def test_the_branches_give_all_the_null_vectors_of_a_law(name):
    *system, expected = (LAWS | DRIVEN)[name]
    kernel = kernelgen.compile(law(*system))
    assert sorted((branch.relation.degree, branch.multiplicity) for branch in kernel.dispersion) == expected
    assert kernel.has_potential == (name in DRIVEN)
    residual, missing = dispersion_checks(kernel)
    assert residual.measured < 1e-14
    assert missing.measured == 0


def test_light_is_transverse_and_has_two_polarisations():
    (branch,) = kernelgen.compile("maxwell_3d", parameters={"c": 2}).dispersion
    k = np.array([2.0, 3.0, 6.0])
    zeta = 1j * np.array([[*k, -2 * 7.0]])
    electric, magnetic = np.split(branch.polarisations.at(zeta)[0], 2)
    assert branch.relation.at(zeta)[0, 0, 0] == 0
    assert np.linalg.matrix_rank(electric) == 2
    np.testing.assert_allclose(np.cross(k, electric, axis=0) / 14, magnetic, atol=1e-14)


def test_a_law_may_have_a_potential_sources_and_exponentials():
    kernel = compiled("x y", "u v h w", "div(u, v)", "laplacian(h)", "Dx*w = Dy^2*w")
    assert kernel.has_potential
    assert len(kernel.sources) == 1
    assert len(kernel.dispersion) == 1
    assert kernel.methods == "fit, spline and sum (these two without the exponentials)"
    offsets = [[0.3, 0.4], [1.5, -2.0]]
    alone = kernelgen.load("div_free_2d").kernel(offsets, 1)
    np.testing.assert_allclose(kernel.kernel(offsets, 1)[:, :2, :2], alone, atol=1e-15)


def test_each_factor_of_one_equation_gets_sources_or_a_branch():
    kernel = compiled("x y", "u", "(Dx^2 + Dy^2)*(Dx^2 + 4*Dy^2)*(Dx^2 - Dy)*u")
    assert len(kernel.sources) == 2
    assert len(kernel.dispersion) == 1


def test_free_solutions_have_no_source():
    (branch,) = compiled("x t", "u q", "Dt*u = Dx^2*u + q").dispersion
    assert branch.polarisations.entries == {(0, 0): "D"}


def test_uncoupled_components_have_a_branch_each():
    kernel = compiled("x t", "a b", "Dt*a = Dx^2*a", "(Dt - Dx^2)^2*b")
    assert [branch.multiplicity for branch in kernel.dispersion] == [1, 2]
    assert all(check.passed for check in dispersion_checks(kernel))


@pytest.mark.parametrize(
    ("coordinates", "components", "equations", "words"),
    [
        ("x y t", "u", ["Dt*u = Dx*u", "Dy*u"], "cannot run in every direction.*leave out each coordinate"),
        ("x y", "u", ["grad(u)"], "fix u up to a few constants"),
        ("x t", "u v", ["Dt*u = Dx*u", "Dt*v = v", "Dx*v = 2*v"], "fix v up to a few constants"),
        ("x y", "u", ["Dx*u = u", "Dx*u"], "only zero obeys them"),
        ("x t", "u q", ["Dt*u = Dx^2*u + q", "Dx*q", "Dt*q"], "add the constraint q = 0 if it is true"),
        ("x y t", "u", ["(Dt - Dx)*(Dx - 1)*u", "(Dt - Dx)*Dy*u"], r"all obey \(Dt - Dx\)\*u = 0"),
        ("x y z t", "u v", ["Dx*(Dx*u + Dt*v)", "Dy*(Dx*u + Dt*v)"], "also allow fields that break it"),
        ("x y z w", "u", ["Dw*u"], "name one of them t or time"),
    ],
)
def test_laws_whose_solutions_would_be_incomplete_are_refused(coordinates, components, equations, words):
    with pytest.raises(SpecError, match=words):
        compiled(coordinates, components, *equations)


def test_four_coordinates_have_no_lattice_sum():
    kernel = kernelgen.compile(law(*DRIVEN["continuity"]))
    assert kernel.methods == "fit"
    with pytest.raises(KernelgenError, match="lattice sums allow at most 3"):
        kernel.kernel([0, 0, 0, 0], 1)


def test_the_proof_rejects_a_wrong_multiplicity():
    derivation = derive(read_spec("heat_1d"))
    wrong = dataclasses.replace(derivation.dispersion[0], multiplicity=2)
    with pytest.raises(AssertionError, match="exponentials of branch 1"):
        prove(derivation.constrained, derivation.complement, dispersion=[wrong])


@pytest.mark.parametrize(
    ("entries", "failed"),
    [({(0, 0): "Dx", (1, 0): "-Dy", (0, 1): "D"}, "residual"), ({}, "polarisations")],
)
def test_the_checks_find_wrong_and_missing_polarisations(entries, failed):
    kernel = kernelgen.compile(law(*LAWS["telegraph"]))
    kernel.dispersion = (dataclasses.replace(kernel.dispersion[0], polarisations=Operator(2, (2, 2), entries)),)
    assert [check.name.split()[0] for check in dispersion_checks(kernel) if not check.passed] == [failed]


def test_a_module_of_format_4_still_loads():
    (branch,) = kernelgen.load(ROOT / "tests/release/format_4_module_sound.txt").dispersion
    zeta = np.array([[2j, 3j, 6j, -14j]])
    assert branch.multiplicity == 1
    assert branch.relation.at(zeta)[0, 0, 0] == 0
    pressure, *velocity = branch.polarisations.at(zeta)[0, :, 0]
    np.testing.assert_allclose(np.array(velocity) / pressure, np.array([2, 3, 6]) / 14, rtol=1e-15)


def test_explain_and_list(run):
    text = run("explain", "heat_1d", "--set", "kappa=1/4")
    assert "-4*ζ_t + ζ_x^2 = 0\n    T = a1" in text
    assert "Ex, Ey, Ez, Bx, By, Bz" in run("list")


def test_verify_fits_a_known_solution(run):
    assert "samples, by fit" in run("verify", "wave_1d", "--set", "c=343")
    Path("wrong.py").write_text((ROOT / "generated/heat_1d.py").read_text().replace('"Dxx - Dy"', '"Dxx - 2*Dy"'))
    assert "FAILED" in run("verify", "wrong.py", status=1)


def relation(kernel):
    return kernel.dispersion[0].relation.entries[0, 0]


def test_other_values_for_the_parameters(tmp_path):
    path = Path(tmp_path, "rod.yaml")
    path.write_text(
        "coordinates: [x, t]\ncomponents: [u]\nparameters: {a: 1, b: 2*a, c: 0}\nconstraints: [b*Dt*u + c*u = Dx^2*u]"
    )
    kernel = kernelgen.compile(path, ell=2, parameters={"c": 3})
    path.unlink()
    changed = recompiled(pickle.loads(pickle.dumps(kernel)), {"a": np.float64(0.123456789)})
    assert parameters_of(kernel) == {"a": 1, "b": 2, "c": 3}
    assert parameters_of(changed) == {"a": 0.1234568, "b": 0.2469136, "c": 3}
    assert relation(changed) == "Dxx - 0.2469136*Dy - 3.0*D"
    assert changed.ell == 2
    assert changed.k == 2


def test_only_a_kernel_with_its_spec_has_parameters():
    assert relation(recompiled(kernelgen.load("heat_1d"), {"kappa": 0.5})) == "Dxx - 2.0*Dy"
    with pytest.raises(KernelgenError, match="give the spec instead"):
        parameters_of(kernelgen.load(ROOT / "generated/heat_1d.py"))
    with pytest.raises(SpecError, match="did you mean 'kappa'"):
        recompiled(kernelgen.load("heat_1d"), {"kapa": 0.5})


@sweep
def test_a_compiled_kernel_unpickles_without_sympy(tmp_path):
    spec = Spec(["x", "t"], ["u"], constraints=["Dt*u = a*Dx*u"], parameters={"a": "sqrt(2)"})
    (tmp_path / "kernel").write_bytes(pickle.dumps(kernelgen.compile(spec)))
    script = "import sys, pickle; pickle.load(open(sys.argv[1], 'rb')); print('sympy' in sys.modules)"
    assert python("-c", script, tmp_path / "kernel") == "False\n"
