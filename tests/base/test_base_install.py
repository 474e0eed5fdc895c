"""What has to work without any extra. `make check-lowest` runs this with the lowest versions that are declared."""

import re
import shlex
import sys
from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from conftest import ROOT, python, sweep

from kernelgen.cli import samples
from kernelgen.common import machine
from kernelgen.common.tensors import mesh
from kernelgen.io import units


# Old releases of the extras give these warnings. Python and numpy hide them from users, and pytest does not.
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:numpy.ndarray size changed")
@sweep
def test_the_readme(run, tmp_path, monkeypatch):
    """Without the extras for a picture and for NetCDF, it writes a table."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "generated", raising=False)
    text = (ROOT / "README.md").read_text(encoding="utf-8")
    if not (find_spec("matplotlib") and find_spec("netCDF4")):
        text = re.sub(r" --plot \S+", "", text).replace(".nc", ".csv")
    defined = {}
    for language, code in re.findall(r"(?ms)^```(python|yaml|sh)\n(.*?)^```", text):
        if language == "yaml":
            Path(code.split()[1]).write_text(code)
        elif language == "python":
            exec(code, defined)
        else:
            for line in code.splitlines():
                assert "warning" not in run(*shlex.split(line, comments=True)[1:])
    np.testing.assert_allclose(defined["f"].report.noise, 0.08, rtol=0.1)
    assert defined["heat"].report.parameters["kappa"][0] == pytest.approx(0.1, rel=0.02)


@sweep
def test_a_survey(run):
    run("sample", "survey")
    options = "--sources", "below", "--along", "0,0,1", "--height", 300, "--grid", "9,9"
    run("apply", "magnetostatic_3d", "survey.csv", *options, "-o", "map.npz")
    out = np.load("map.npz")
    exact = samples.buried_bodies(mesh([out[name] for name in "xyz"]))
    assert np.std(out["Bz"] - exact) < 0.05 * exact.std()


@sweep
def test_an_axisymmetric_map(run):
    """Its rings are found by a call whose result has another shape in numpy 2.0.0 alone."""
    r, z = np.mgrid[0:1:6j, 0:1:7j].reshape(2, -1)
    np.savetxt("in.csv", np.c_[r, z, -r / 2, z], header="r z Br Bz")
    run("apply", "magnetostatic_3d", "in.csv", "--grid", "5,5,5", "-o", "out.npz")
    out = np.load("out.npz")
    np.testing.assert_allclose(out["Bz"][2, 2], out["z"], rtol=0, atol=1e-12)


def test_units_and_dates_come_back_from_a_saved_series(run, rng):
    points, frames = rng.uniform(0, 100, (200, 2)), np.arange(200) // 40
    rows = (f"2021-03-01T00:00:0{n},{x},{y},{-y},{x}\n" for n, (x, y) in zip(frames, points, strict=True))
    Path("in.csv").write_text("time,x [mm],y [mm],u [cm/s],v [cm/s]\n" + "".join(rows))
    Path("at.csv").write_text("x [cm],y [cm]\n5,4\n6,3\n")
    run("apply", "div_free_2d", "in.csv", "--units", "si", "--in-time", "-o", "a.npz", "--save", "f.kgf")
    run("evaluate", "f.kgf", "--at", "at.csv", "--times", "2021-03-01T00:00:02.5", "-o", "b.npz")
    np.testing.assert_allclose(np.load("b.npz")["u"], [[-0.4, -0.3]], rtol=2e-7)
    assert np.load("b.npz")["time"] == 1614556802.5


@pytest.mark.skipif(not find_spec("pint"), reason="pint is an extra")
def test_pint_loads():
    assert units.scale_ratio({"mile": 1}, {"m": 1}) == pytest.approx(1609.344)


ON_ALL_CORES = """
import os, types
from kernelgen.jobs.series import running
running._START_SECONDS = -1
job = types.SimpleNamespace(settings=types.SimpleNamespace(workers=2), samples_in_a_frame=1)
print(len(set(running.on_all_cores([os.getpid] * 20, job, 20))))
"""


@sweep
@pytest.mark.skipif(machine.cores() < 2, reason="one core has no workers")
def test_workers_end_where_there_is_no_pgrep(tmp_path):
    """loky ends them with psutil, or else with that program, which a slim container lacks."""
    assert int(python("-c", ON_ALL_CORES, PATH=str(tmp_path))) > 1


def test_the_memory_is_known_without_sysconf(monkeypatch):
    """As on Windows."""
    expected = machine.memory()
    monkeypatch.setattr(machine, "os", SimpleNamespace())
    assert machine.memory() == expected
