"""Exported C beside the Python evaluator."""

import ctypes
import functools
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

import kernelgen
from benchmarks.common import best_time, samples
from tests.systems import dipole

LOOP = """
#include "field.h"
void one_by_one(long count, const double *x, double *u) {
    for (long n = 0; n < count; n++)
        field_value(x + n * field_DIMENSION, u + n * field_COMPONENTS);
}
"""


def fields():
    for count, dimension in ((512, 2), (64, 3)):
        f = kernelgen.QuasiInterpolant(f"div_free_{dimension}d", *samples(count, dimension), workers=1)
        yield f"{count}^{dimension}", f, 1_000_000
    points = np.random.default_rng(0).random((400, 3))
    for name, noise in (("noisy", 0.01), ("clean", 0)):
        values = dipole(points) + noise * np.random.default_rng(1).normal(size=points.shape)
        yield f"{name} sources", kernelgen.fit("magnetostatic_3d", points, values, box=[(0, 1)] * 3, workers=1), 100_000


def exported_code():
    """random points on one thread: the C's speed over Python's, which numba compiles for this processor"""
    for name, f, count in fields():
        points = np.random.default_rng(2).random((count, f.kernel.dimension))
        expected = f(points)
        found = np.empty_like(expected)
        for flags in ("-O2", "-O2 -march=native"):
            with tempfile.TemporaryDirectory() as folder:
                f.export(Path(folder, "field.c"))
                Path(folder, "loop.c").write_text(LOOP)
                start = time.perf_counter()
                command = f"cc {flags} -shared -fPIC -fno-semantic-interposition field.c loop.c -lm -o field.so"
                subprocess.run(command.split(), cwd=folder, check=True)
                compiling, library = time.perf_counter() - start, ctypes.CDLL(f"{folder}/field.so")
                arguments = ctypes.c_long(count), *(ctypes.c_void_p(one.ctypes.data) for one in (points, found))
                calls = [
                    functools.partial(function, *arguments) for function in (library.one_by_one, library.field_values)
                ]
                # In turns, as the machine's speed drifts.
                turns = [[best_time(call, 1) for call in (functools.partial(f, points), *calls)] for _ in range(5)]
                python, single, seconds = np.min(turns, axis=0)
            print(
                f"  {name}, {flags}: {python / seconds:.2f}, or {python / single:.2f} one by one; "
                f"{1e9 * seconds / count:.0f} ns a point; compiled in "
                f"{compiling:.1f} s; they differ by {abs(found - expected).max() / abs(expected).max():.0e}"
            )
