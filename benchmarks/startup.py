import os
import subprocess
import sys
import tempfile

from benchmarks.common import best_time, in_new_process
from kernelgen.common import resources

MANY_POINTS = """
import time, numpy as np
from benchmarks.common import samples
from kernelgen import QuasiInterpolant
field, start = QuasiInterpolant("div_free_3d", *samples(9, 3)), time.perf_counter()
field(np.zeros((100_000, 3)))
print(time.perf_counter() - start)
"""


def wall(*arguments, repeats=1, **options):
    return best_time(
        lambda: subprocess.run([sys.executable, *arguments], check=True, capture_output=True, **options),
        repeats,
    )


def start_times():
    """whole processes, beside one that only imports numpy"""
    print(f"  import numpy {wall('-c', 'import numpy', repeats=5):.2f} s")
    print(f"  kernelgen --help {wall('-m', 'kernelgen', '--help', repeats=5):.2f} s")
    with tempfile.TemporaryDirectory() as folder:
        names = resources.builtin_names()
        print(
            "  slowest compile {:.2f} s ({})".format(
                *max((wall("-m", "kernelgen", "compile", n, "-o", folder), n) for n in names)
            )
        )
        print("  slowest import {:.2f} s ({})".format(*max((wall("-c", f"import {n}", cwd=folder), n) for n in names)))
        cold, warm = (in_new_process(MANY_POINTS, env=os.environ | {"NUMBA_CACHE_DIR": folder})[0] for _ in range(2))
        print(f"  first large evaluation {cold:.1f} s with an empty cache, {warm:.1f} s after")
        for operator in ("9**9**9**9", "(Dx+Dy+1)**5000"):
            with open(f"{folder}/bad.yaml", "w") as spec:
                spec.write(f"coordinates: [x, y]\ncomponents: [u, v]\noperators: [['{operator}', Dy]]")
            seconds = best_time(
                lambda: subprocess.run([sys.executable, "-m", "kernelgen", "compile", spec.name], capture_output=True),
                1,
            )
            print(f"  refusing {operator} {seconds:.2f} s")
