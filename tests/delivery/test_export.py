"""Exported C, compiled and run."""

import copy
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from conftest import sweep, sweep_but
from kinds import KINDS, made, probes

from kernelgen import KernelgenError
from kernelgen.labels import Labels
from kernelgen.runtime.c_code import program as c_export

STRICT = "-Wall", "-Wextra", "-Werror", "-pedantic"
DRIVER = """
#include <stdio.h>
#include "field.h"
enum { D = field_DIMENSION, M = field_COMPONENTS };
int main(void) {
    double x[D], out[1 + M + M * D];
    while (fread(x, sizeof x, 1, stdin)) {
        out[0] = field_value(x, out + 1) + field_jacobian(x, out + 1 + M);
        fwrite(out, sizeof out, 1, stdout);
    }
    return 0;
}
"""
MANY = """
#include <stdio.h>
#include "field.h"
int main(void) {
    static double x[300], u[300];
    long failed = fread(x, sizeof x, 1, stdin) ? field_values(100, x, u) : 0;
    return fwrite(u, sizeof u, 1, stdout) != 1 || failed != 4;
}
"""
FORTRAN = """
program probe
  use iso_c_binding
  interface
    integer(c_int) function field_value(x, u) bind(c)
      import
      real(c_double) :: x(2), u(2)
    end function
  end interface
  real(c_double) :: u(2)
  if (field_value([1d0, 0.5d0], u) /= 0) error stop
  print *, u
end program
"""


@pytest.fixture
def tool(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def call(program, *arguments, given=b""):
        if not shutil.which(program):
            pytest.skip(f"{program} is not installed")
        done = subprocess.run([program, *arguments], input=given, capture_output=True, timeout=120)
        assert not done.stderr, done.stderr.decode()[:3000]
        assert not done.returncode
        return done.stdout

    return call


@sweep_but("periodic", "constant term", "waves", "exponentials in 4D", "exponentials with powers", "globe")
@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind not in ("series", "periodic sum", "lattice sum")])
def test_c_agrees_with_python(kind, tool):
    exported = made(kind)
    exported.export("field.c")
    Path("driver.c").write_text(DRIVER)
    sanitized = "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"
    tool("cc", "-std=c99", *STRICT, *sanitized, "field.c", "driver.c", "-lm", "-o", "driver")
    tool("c++", "-x", "c++", *STRICT, "-fsyntax-only", "field.c")
    f, points = copy.copy(getattr(exported, "_field", exported)), probes(exported)
    found = np.frombuffer(tool("./driver", given=points.tobytes())).reshape(len(points), -1)
    with np.errstate(all="ignore"):
        inside = f._has_value(points)
    assert inside.sum() > 8
    assert np.array_equal(found[:, 0], 2 * ~inside)
    assert np.isnan(found[~inside, 1:]).all()
    values, slopes = (f.potential, f) if kind == "pressure" else (f, f.jacobian)
    count = values(points[inside]).shape[1]
    tolerance = 1e-9 if f.kernel.sources or kind == "line" else 1e-12
    for in_c, member in zip(np.split(found[inside, 1:], [count], 1), (values, slopes), strict=True):
        expected = member(points[inside]).reshape(in_c.shape)
        assert abs(in_c - expected).max() < tolerance * abs(expected).max()


@sweep_but("fit", "magnet", "globe")
@pytest.mark.parametrize("kind", ["fit", "open volume", "strain", "magnet", "mirrored magnet", "globe", "moment"])
def test_the_potential_in_c(kind, tool):
    f = made(kind)
    f.export("field.c")
    in_c = DRIVER.replace("COMPONENTS", "POTENTIALS").replace("_value", "_potential")
    Path("driver.c").write_text(in_c.replace("field_jacobian", "field_potential_jacobian"))
    tool("cc", "-std=c99", *STRICT, "field.c", "driver.c", "-lm", "-o", "driver")
    points = probes(f)[:-4]
    points = points[f._has_value(points)]
    found = np.frombuffer(tool("./driver", given=points.tobytes())).reshape(len(points), -1)[:, 1:]
    slopes = np.stack([f.potential(points, nu) for nu in np.eye(points.shape[1], dtype=int)], axis=-1)
    expected = np.c_[f.potential(points), slopes.reshape(len(points), -1)]
    assert abs(found - expected).max() < (1e-9 if f.kernel.sources else 1e-12) * abs(expected).max()


@sweep_but("fit", "magnet", "globe", "periodic sum")
@pytest.mark.parametrize("kind", ["fit", "open volume", "zero", "magnet", "globe", "periodic sum", "lattice sum"])
def test_a_potentials_derivatives_are_its_differences(kind):
    f = made(kind)
    points = f._grid.origin + (f._grid.end - f._grid.origin) * np.outer([0.43, 0.58], np.ones(f.kernel.dimension))
    for nu in np.eye(f.kernel.dimension, dtype=int):
        differences = (f.potential(points + 1e-4 * nu) - f.potential(points - 1e-4 * nu)) / 2e-4
        assert abs(f.potential(points, nu) - differences).max() < 2e-6 * abs(f(points)).max()


@sweep
@pytest.mark.parametrize("flag", ["-DPLAIN_C", "-march=native"])
def test_many_points_tile_by_tile(flag, tool, monkeypatch):
    monkeypatch.setattr(c_export, "_CACHED_DOUBLES", 0)
    f = copy.copy(made("volume"))
    f.export("field.c")
    Path("many.c").write_text(MANY)
    tool("cc", "-std=c99", "-O2", flag, *STRICT, "-fsanitize=address", "field.c", "many.c", "-lm", "-o", "many")
    points = probes(f, 94)
    found = np.frombuffer(tool("./many", given=points.tobytes())).reshape(-1, 3)
    np.testing.assert_allclose(found[:-4], f(points[:-4]), rtol=0, atol=1e-13)
    assert np.isnan(found[-4:]).all()


def test_from_cpp_and_fortran(tool):
    made("open").export("field.c")
    Path("driver.cpp").write_text(DRIVER)
    Path("probe.f90").write_text(FORTRAN)
    tool("cc", "-std=c99", "-O2", *STRICT, "-c", "field.c")
    assert not [line for line in tool("nm", "field.o").decode().splitlines() if line.split()[-2] in "bBdDC"]
    tool("c++", *STRICT, "driver.cpp", "field.o", "-o", "driver")
    found = np.frombuffer(tool("./driver", given=np.array([1, 0.5]).tobytes()))
    np.testing.assert_allclose(found[1:3], made("open")([1, 0.5]), rtol=1e-12)
    tool("gfortran", "probe.f90", "field.o", "-o", "probe")
    np.testing.assert_allclose(np.array(tool("./probe").split(), float), found[1:3], rtol=1e-15)


def test_the_header_states_the_field_and_names_stay_text(tool):
    f = copy.copy(made("constant term"))
    f.labels = Labels(("mm */ #error", "µm\n/*"), ("m/s ??/", "\\"), ("ends in \\",))
    f.export("field.c")
    tool("cc", "-std=c99", *STRICT, "-fsyntax-only", "field.c")
    header = Path("field.h").read_text()
    assert "d/dx u + d/dy v = 0.3" in header
    assert "<= y <= 2" in header
    assert "x [mm" in header


@pytest.mark.parametrize(
    ("kind", "name", "words"),
    [("lattice sum", "f.c", "lattice sum"), ("series", "f.c", "series.at"), ("open", "2d.c", "starts with a letter")],
)
def test_refusals(kind, name, words, tmp_path):
    with pytest.raises(KernelgenError, match=words):
        made(kind).export(tmp_path / name)
    assert not list(tmp_path.iterdir())
