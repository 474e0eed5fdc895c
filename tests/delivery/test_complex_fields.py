"""Complex fields in files, in C and in pictures."""

import functools
import warnings
from pathlib import Path

import numpy as np
import pytest
from conftest import sweep_but
from kinds import AXES, SPREADING, cells, noisy, scattered
from test_export import DRIVER, STRICT, tool  # noqa: F401  (the fixture)

import kernelgen
from kernelgen import Spec, fit, load_field
from kernelgen.common.tensors import mesh


def sound(dimension, wavenumber):
    """The fit of microphones on a line or a plane above a point source, several wavelengths across."""
    spec = Spec(list("xyz"[:dimension]), ["p"], constraints=[f"laplacian(p) + {wavenumber**2}*p"])
    points = scattered(100, dimension) * (np.arange(dimension) < dimension - 1)
    distances = np.linalg.norm(points - [*[1] * (dimension - 1), -1], axis=1, keepdims=True)
    return fit(spec, points, np.exp(-1j * wavenumber * distances) / distances, sources="below", convention="exp(+iwt)")


def spreading():
    return fit(SPREADING, AXES, noisy(cells(mesh(AXES))) * (1 + 2j) + mesh(AXES) * [0.3, 0])


KINDS = {
    "line": lambda: sound(2, 40),
    "plane": lambda: sound(3, 5),
    "flow": spreading,
    "sum": lambda: (2 - 3j) * made("flow") + 1j * made("flow").complement,
}


@functools.cache
def made(kind):
    with warnings.catch_warnings(action="ignore", category=kernelgen.KernelgenWarning):
        return KINDS[kind]()


def probes(f):
    return 0.2 + 0.7 * scattered(20, f.kernel.dimension)


@pytest.mark.parametrize("kind", KINDS)
def test_it_comes_back(kind, tmp_path):
    f = made(kind)
    f.save(tmp_path / "f.kgf")
    g = load_field(tmp_path / "f.kgf", fill_value=7.0)
    assert type(g) is type(f)
    assert g.convention == f.convention
    assert str(g.report) == str(f.report)
    assert g.kernel.components == f.kernel.components
    np.testing.assert_allclose(g.jacobian(probes(f)), f.jacobian(probes(f)), rtol=1e-12)
    assert g([99.0] * f.kernel.dimension)[0] == 7


@sweep_but("plane", "sum")
@pytest.mark.parametrize("kind", ["line", "plane", "sum"])
def test_c_agrees_with_python(kind, tool):  # noqa: F811
    f = made(kind)
    f.export("field.c")
    assert f.convention in Path("field.h").read_text()
    Path("driver.c").write_text(DRIVER)
    tool("cc", "-std=c99", *STRICT, "field.c", "driver.c", "-lm", "-o", "driver")
    points, count = probes(f), len(f.kernel.components)
    found = np.frombuffer(tool("./driver", given=points.tobytes())).reshape(len(points), -1)
    values, slopes = found[:, 1 : 1 + 2 * count], found[:, 1 + 2 * count :].reshape(len(points), count, 2, -1)
    for in_c, expected in ((values.copy().view(complex), f(points)), (np.dot([1, 1j], slopes), f.jacobian(points))):
        assert abs(in_c - expected).max() < 1e-9 * abs(expected).max()


@pytest.mark.parametrize(("kind", "panels"), [("plane", 4), ("flow", 3), ("sum", 1)])
def test_pictures(kind, panels):
    assert len(made(kind).plot().axes) == panels
