import subprocess
import sys
import time

import numpy as np

from kernelgen.common.tensors import mesh


def best_time(function, repeats=5):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def flow(points):
    """A divergence-free field with mean flow, in two or three dimensions."""
    x, y = points[..., 0], points[..., 1]
    planar = [1 + np.sin(5 * x + 1) * np.cos(5 * y), 0.5 - np.cos(5 * x + 1) * np.sin(5 * y)]
    if points.shape[-1] == 2:
        return np.stack(planar, axis=-1)
    z = points[..., 2]
    return np.stack(
        [
            planar[0] * np.cos(2 * z) + np.sin(3 * x + 3 * z),
            planar[1] * np.cos(2 * z),
            np.sin(4 * y) - np.sin(3 * x + 3 * z),
        ],
        axis=-1,
    )


def samples(count, dimension):
    axes = [np.linspace(0, 1, count)] * dimension
    return axes, flow(mesh(axes))


def in_new_process(code, **options):
    """What `code` prints, as numbers."""
    done = subprocess.run(
        [sys.executable, "-W", "ignore", "-c", code], check=True, capture_output=True, text=True, **options
    )
    return [float(word) for word in done.stdout.splitlines()[-1].split()]


def peak_bytes():
    """This process's peak resident memory. Unlike getrusage's, it is not inherited from the parent."""
    with open("/proc/self/status") as status:
        return next(1024 * int(line.split()[1]) for line in status if line.startswith("VmHWM"))
