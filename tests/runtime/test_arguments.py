"""The kinds of points, axes and machines that callers have in practice."""

import numpy as np
import pandas as pd
import pint
import pytest
from conftest import python, sweep
from fields import FLOWS, box, mesh

from kernelgen import DataError, QuasiInterpolant
from kernelgen.common import machine
from kernelgen.runtime.numerics import threads

AXES = box(21, 17)
VALUES = FLOWS["cells"](mesh(AXES))


@pytest.mark.parametrize("count", [1, 2, 30_000])
@pytest.mark.parametrize("boundary", ["open", "zero", "periodic"])
def test_a_nan_point_gives_nan_if_there_is_a_fill_value(boundary, count):
    f = QuasiInterpolant("div_free_2d", AXES, 0 * VALUES, boundary, fill_value=-7)
    points = np.ones((count, 2))
    points[0, 1] = np.nan
    for function in (f, f.jacobian, f.potential, f.residual):
        assert np.isnan(function(points)[0]).all()
        assert not function(points)[1:].any()
    assert f([np.inf, 1]).tolist() == [-7, -7]


def test_pandas_columns_are_coordinates():
    f, table = QuasiInterpolant("div_free_2d", AXES, VALUES), pd.DataFrame({"x": [0.1, 0.2], "y": [0.7, 0.8]})
    np.testing.assert_array_equal(f((table.x, table.y)), f([[0.1, 0.7], [0.2, 0.8]]))


def test_float32_edges_are_inside():
    axes = [np.linspace(10.1, 12.1, 21), np.linspace(0.3, 1.8, 17)]
    corners, rounded = mesh(axes)[::20, ::16], [axis.astype("f4") for axis in axes]
    for given, points in ((axes, corners.astype("f4")), (rounded, corners)):
        np.testing.assert_allclose(QuasiInterpolant("div_free_2d", given, VALUES)(points), VALUES[::20, ::16], 0, 1e-5)
    with pytest.raises(DataError, match="outside"):
        QuasiInterpolant("div_free_2d", axes, VALUES)(np.float32([12.10001, 1]))


def test_a_float32_northing_is_evenly_spaced():
    northing = 5.3e6 + 4.6875 * np.arange(33)
    (_, fitted), _ = QuasiInterpolant("div_free_2d", (AXES[0], northing.astype("f4")), np.ones((21, 33, 2))).on_grid()
    assert abs(fitted - northing).max() < 0.04


def test_quantities_in_different_units_are_refused():
    units = pint.UnitRegistry()
    f = QuasiInterpolant("div_free_2d", [axis * units.m for axis in AXES], VALUES * units("m/s"))
    np.testing.assert_array_equal(f([1, 1] * units.meter), QuasiInterpolant("div_free_2d", AXES, VALUES)([1, 1]))
    with pytest.raises(DataError, match="the axes and the points mix meter and millimeter"):
        f([1, 1] * units.mm)
    with pytest.raises(DataError, match="the axes mix meter and millimeter"):
        QuasiInterpolant("div_free_2d", [AXES[0] * units.m, AXES[1] * units.mm], VALUES)


def test_a_thin_grid_with_zero_outside_needs_no_collar(monkeypatch):
    monkeypatch.setenv("KERNELGEN_MAX_MEMORY_GB", "0.02")
    axes = [np.arange(3.0), np.arange(3.0), np.arange(600.0)]
    with pytest.warns(match="do not vanish"):
        fits = [QuasiInterpolant("div_free_3d", axes, np.ones((3, 3, 600, 3)), "zero", m) for m in ("spline", "sum")]
    np.testing.assert_array_equal(*(f([1, 1, 7.5]) for f in fits))


FIELD = """
import numpy as np, kernelgen
axis = np.arange(9.0)
f = kernelgen.QuasiInterpolant("div_free_2d", (axis, axis), np.ones((9, 9, 2)))
"""


@sweep
def test_evaluation_works_without_numbas_compiler():
    assert python("-c", FIELD + "print(f(np.ones((30_000, 2))).round(9).min())", NUMBA_DISABLE_JIT="1") == "1.0\n"


@sweep
def test_other_libraries_thread_counts_stay_as_they_are_beside_another_thread():
    script = """
import threading, numexpr, scipy.linalg, threadpoolctl
numexpr.set_num_threads = None
seen, done = set(), threading.Event()
pools = threadpoolctl.ThreadpoolController().lib_controllers
def other():
    while not done.is_set():
        seen.add(tuple(pool.num_threads for pool in pools))
        numexpr.evaluate("a + a", {"a": np.ones(100_000)})
thread = threading.Thread(target=other)
thread.start()
for _ in range(5):
    f.kernel.kernel(np.ones((20_000, 2)), 1.0)
done.set()
thread.join()
print(len(seen))
"""
    assert python("-c", FIELD + script) == "1\n"


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({"cpu.max": "150000 100000", "memory.max": "max", "job/step/memory.max": "3000"}, (1.5, 3000)),
        ({"job/cpu.max": "max 100000", "job/memory.max": "2000", "job/step/memory.max": "3000"}, (np.inf, 2000)),
        (
            {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100", "memory/old/memory.limit_in_bytes": "9"},
            (np.inf, 9),
        ),
        ({"cpu,cpuacct/old/cpu.cfs_quota_us": "200", "cpu,cpuacct/old/cpu.cfs_period_us": "100"}, (2, np.inf)),
    ],
)
def test_container_quotas(tmp_path, files, expected):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": "4:memory:/old\n2:cpu,cpuacct:/old\n0::/job/step"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert machine.quotas(tmp_path) == expected


def test_quotas_bound_threads_and_memory(monkeypatch):
    monkeypatch.setattr(machine, "quotas", lambda: machine.Quotas(0.5, 2e6))
    assert threads.count() == 1
    with pytest.raises(ValueError, match=r"over the limit of 0\.002 GB"):
        QuasiInterpolant("div_free_2d", box(99, 99), np.ones((99, 99, 2)))
