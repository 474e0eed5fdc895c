"""A spec means the physics that its author had in mind, or says that it may not."""

import warnings
from pathlib import Path

import numpy as np
import pytest
from conftest import sweep

import kernelgen
from kernelgen import KernelgenError, KernelgenWarning, QuasiInterpolant, Spec, SpecError, Wall
from kernelgen.common.tensors import mesh


def spec(coordinates, components, *constraints, **more):
    return Spec(coordinates.split(), components.split(), constraints=constraints, **more)


@pytest.mark.parametrize(
    ("coordinates", "components", "short", "spelled"),
    [
        ("x y t", "p", "diff(p, t, 2) = laplacian(p)", ["Dt^2*p - Dx^2*p - Dy^2*p"]),
        ("time x y", "p", "div(grad(p))", ["Dx^2*p + Dy^2*p"]),
        ("t x y", "u v", "div(u, v)", ["Dx*u + Dy*v"]),
        ("t x y", "u v", "curl(u, v)", ["Dx*v - Dy*u"]),
        ("x y t", "u v h", "div(u, v, h)", ["Dx*u + Dy*v + Dt*h"]),
        ("x y t", "u v p", "diff((u, v), t) + grad(p)", ["Dt*u + Dx*p", "Dt*v + Dy*p"]),
        ("x y t", "u v w p", "(u, v, w) = grad(p)", ["u - Dx*p", "v - Dy*p", "w - Dt*p"]),
        ("t", "u v", "laplacian(u) = v", ["Dt^2*u - v"]),
        ("x y z", "Bx By Bz", "div(B)", ["div(Bx, By, Bz)"]),
        ("x y", "B_x B_y B_z", "div(B)", ["div(B_x, B_y)"]),
        ("t y x", "Bx By", "div(B)", ["Dx*Bx + Dy*By"]),
        ("t x z", "Bx By Bz", "div(B)", ["Dx*Bx + Dz*Bz"]),
        ("Y X", "Bx By", "div(B)", ["DX*Bx + DY*By"]),
        ("x y z", "u1 u2 u3", "curl(u) = 2*u", ["curl(u1, u2, u3) = 2*(u1, u2, u3)"]),
    ],
)
def test_short_forms_equal_the_equations_written_out(coordinates, components, short, spelled):
    with warnings.catch_warnings(action="error"):
        assert spec(coordinates, components, short).rows == spec(coordinates, components, *spelled).rows


@pytest.mark.parametrize(
    ("coordinates", "components", "text", "words"),
    [
        ("x y t", "u p", "grad(p)", "time included"),
        ("x y t", "u v w", "curl(u, v, w)", "time included"),
        ("x z", "u v w", "div(u, v, w)", "first two entries along x and z, and the third across"),
        ("r z", "Br Bz", "div(B)", "r is taken as a straight axis; write the spec over x, y and z"),
        ("r theta z", "u v w", "div(u, v, w)", "r and theta"),
    ],
)
def test_ambiguous_equations_warn(coordinates, components, text, words):
    with pytest.warns(KernelgenWarning, match=words):
        spec(coordinates, components, text)


def test_the_wave_equation_is_not_taken_for_an_elliptic_one():
    kernel = kernelgen.compile(spec("x y t", "p", "diff(p, t, 2) = -4*laplacian(p) + 8*laplacian(p)"))
    assert not kernel.sources
    assert len(kernel.dispersion) == 1


@pytest.mark.parametrize(
    ("components", "text", "words"),
    [
        ("u v", "div(u, v) = q", "under components if it is measured"),
        ("u v", "div(u, v) = x", "a source that varies a component"),
        ("u v rho", "div(rho*u, rho*v)", "make the product a component"),
    ],
)
def test_refusals_give_a_remedy(components, text, words):
    with pytest.raises(SpecError, match=words):
        spec("x y", components, text)


def spreading(points):
    x, y = np.moveaxis(points, -1, 0)
    return np.stack([0.3 * x + np.sin(x) * np.cos(y), -np.cos(x) * np.sin(y)], axis=-1)


def divergence(f, points, step=1e-4):
    return sum((f(points + h) - f(points - h))[:, axis] for axis, h in enumerate(step * np.eye(2))) / (2 * step)


@pytest.mark.parametrize(("method", "bound"), [("spline", 1e-4), ("fit", 0.02)])
def test_a_constant_source(rng, method, bound):
    kernel, axes = kernelgen.compile(spec("x y", "u v", "div(u, v) = 0.3")), [np.linspace(1, 3, 20)] * 2
    values, points = spreading(mesh(axes)), rng.uniform(1.1, 2.9, (40, 2))
    if method == "fit":
        f = kernelgen.fit(kernel, axes, values + 0.01 * rng.normal(size=values.shape))
        assert abs(divergence(f.draws(1)[0], points) - 0.3).max() < 1e-7
    else:
        f = QuasiInterpolant(kernel, axes, values)
    assert abs(f(points) - spreading(points)).max() < bound
    assert abs(f.on_grid()[1] - values).max() < bound
    assert abs(divergence(f, points) - 0.3).max() < 2e-8
    assert abs(f.residual(points)).max() < 1e-13
    assert f.report.residual < 1e-13
    assert np.allclose(f(points[0]), f(points)[0])


@sweep
def test_a_driven_channel_with_walls_and_a_period(rng):
    """The flow obeys u″ = −2 across the channel, and does not vary along it."""
    kernel = kernelgen.compile(spec("x y", "u s", "diff(u, y, 2) + s = -2"))
    points = rng.uniform(0, 1, (120, 2))
    values = np.c_[points[:, 1] * (1 - points[:, 1]), 0 * points[:, 1]] + 0.01 * rng.normal(size=(120, 2))
    walls = Wall(mesh([np.linspace(0, 1, 12), [0, 1]]).reshape(-1, 2), [1, 0])
    f = kernelgen.fit(kernel, points, values, walls=walls, period=(1, None), box=[(0, 1)] * 2)
    assert abs(f([[0.3, 0], [1.3, 0.5], [0.6, 1]])[:, 0] - [0, 0.25, 0]).max() < 0.003


def test_constant_terms_that_nothing_obeys():
    with pytest.raises(SpecError, match="contradict"):
        kernelgen.compile(spec("x y", "u v", "div(u, v) = 1", "2*div(u, v) = 1"))
    kernel = kernelgen.compile(spec("x y", "u v", "div(u, v) = 1"))
    for boundary in ("periodic", "zero"):
        with pytest.raises(KernelgenError, match="constant terms"):
            QuasiInterpolant(kernel, [np.arange(8)] * 2, np.zeros((8, 8, 2)), boundary)


def test_parameters_are_overridden(run):
    Path("s.yaml").write_text(
        "coordinates: [x, y]\ncomponents: [u, v]\nparameters: {a: 1, b: 2*a}\nconstraints:\n- div(u, v) = b"
    )
    assert kernelgen.compile("s.yaml", parameters={"a": 0.15}).forcing == (0.3,)
    run("compile", "s.yaml", "--set", "a=2", "-o", ".")
    assert kernelgen.load("s.py").forcing == (4,)
    assert "FORMAT_VERSION = 3" in Path("s.py").read_text()
    assert "= 6.0" in run("explain", "s.yaml", "--set", "a=3")
    assert "FAILED" not in run("verify", "s.yaml")
    assert "no parameter 'c'" in run("verify", "s.yaml", "--set", "c=1", status=2)
