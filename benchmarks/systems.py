import time

import numpy as np
from scipy.interpolate import RegularGridInterpolator

import kernelgen
from benchmarks.common import in_new_process
from kernelgen.common.tensors import mesh
from tests.systems import SYSTEMS

MANY_SAMPLES = """
import time, numpy as np, kernelgen
from scipy.interpolate import RBFInterpolator
from benchmarks.common import peak_bytes
from tests.systems import dipole
rng = np.random.default_rng(0)
points, tests = rng.uniform(-1, 1, (50_000, 3)), rng.uniform(-0.95, 0.95, (5000, 3))
values, start = dipole(points) + {noise} * rng.normal(size=points.shape), time.perf_counter()
error = np.std(kernelgen.fit("magnetostatic_3d", points, values)(tests) - dipole(tests))
seconds, peak, start = time.perf_counter() - start, peak_bytes(), time.perf_counter()
peer = np.std(RBFInterpolator(points, values, neighbors=100, smoothing=100 * {noise})(tests) - dipole(tests))
print(seconds, peak / 1e9, error, time.perf_counter() - start, peer)
"""


def exact_solutions():
    """compiling, fitting and the largest relative error on 33² or 15³, beside a cubic spline's"""
    for name, (spec, solution) in SYSTEMS.items():
        start = time.perf_counter()
        kernel = kernelgen.compile(spec)
        compiled = time.perf_counter()
        axes = (np.linspace(-1, 1, 15 if kernel.dimension == 3 else 33),) * kernel.dimension
        points, values = np.random.default_rng(2).uniform(-1, 1, (2000, len(axes))), solution(mesh(axes))
        field, fitted = kernelgen.fit(kernel, axes, values), time.perf_counter()
        ours, peer = (
            abs(one(points) - solution(points)).max() / abs(values).max()
            for one in (field, RegularGridInterpolator(axes, values, "cubic"))
        )
        print(f"  {name}: {compiled - start:.1f} s, {fitted - compiled:.1f} s, {ours:.0e} against {peer:.0e}")


def many_magnetostatic_samples():
    """50,000 scattered samples of a dipole, beside scipy's RBFInterpolator on 100 neighbours"""
    for noise in (0.01, 0):
        seconds, peak, error, peer_seconds, peer = in_new_process(MANY_SAMPLES.format(noise=noise))
        print(
            f"  noise {noise}: {seconds:.0f} s, {peak:.2f} GB, error {error:.0e}; peer {peer_seconds:.0f} s, {peer:.0e}"
        )
