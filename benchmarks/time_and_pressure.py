"""The fit in time, pressure and wall shear, on seeds that nothing was tuned on."""

import numpy as np
from scipy.io import loadmat

import kernelgen
from benchmarks.common import in_new_process
from benchmarks.measurements import SHARED
from kernelgen.common.tensors import mesh
from tests import moving
from tests.measured import rms

TIMES = np.linspace(0, 2, 21)
SERIES = """
import time
import numpy as np
import kernelgen
from benchmarks.common import mesh, peak_bytes
from tests import moving
rng, times = np.random.default_rng(100), np.arange({frames}) / 10
if {gridded}:
    axes = (np.linspace(0, 4 * np.pi, 64),) * 2
    values = np.array([moving.drifting_cells(mesh(axes), t)[0] + 0.05 * rng.normal(size=(64, 64, 2)) for t in times])
    spec, whole, alone = "div_free_2d", (axes, values, times), [(axes, frame) for frame in values[:5]]
else:
    whole = points, values, t = moving.particles(moving.drifting_abc, 3, 5000, times, rng)
    spec, alone = "div_free_3d", [(points[t == one], values[t == one]) for one in times[:5]]
kernelgen.fit(spec, *alone[0])
start = time.perf_counter()
for frame in alone[1:]:
    kernelgen.fit(spec, *frame)
middle = time.perf_counter()
kernelgen.fit(spec, *whole[:2], times=whole[2])
print((middle - start) / 4 * len(times), time.perf_counter() - middle, peak_bytes() / 1e9)
"""


def pressure_errors(p, points, exact, mean):
    """(their spread over the pressure's, the share within 2σ)."""
    errors = p(points) - exact + mean
    return np.std(errors) / np.std(exact), np.mean(abs(errors) < 2 * p.std(points))


def drifting_flows():
    """21 frames of particles with noise 0.05: the middle one, against its fit alone"""
    for flow, dimension, count, seeds in ((moving.drifting_cells, 2, 150, 6), (moving.drifting_abc, 3, 400, 2)):
        rows, spec, box = [], f"div_free_{dimension}d", [(0, 2 * np.pi)] * dimension
        for seed in range(100, 100 + seeds):
            rng = np.random.default_rng(seed)
            points, values, times = moving.particles(flow, dimension, count, TIMES, rng)
            series = kernelgen.fit(spec, points, values, times=times, box=box)
            f, alone = series.at(1), kernelgen.fit(spec, points[times == 1], values[times == 1], box=box)
            probes, seeds_of_paths = rng.uniform(0, 2 * np.pi, (20_000, dimension)), rng.uniform(2, 3, (20, dimension))
            velocity, exact = flow(probes, 1)
            paths = series.trace(seeds_of_paths, [0, 1])[-1] - moving.pathlines(flow, seeds_of_paths, [0, 1])[-1]
            error, single = rms(f(probes) - velocity), rms(alone(probes) - velocity)
            rows.append(
                [
                    error,
                    error / single,
                    rms(paths),
                    *pressure_errors(kernelgen.pressure(f), probes, exact, exact.mean()),
                ]
            )
        (error, ratio, paths, pressure, band), worst = np.mean(rows, axis=0), np.max(rows, axis=0)
        print(
            f"  {flow.__name__}: {error:.4f} = {ratio:.2f} of one frame's (at most {worst[1]:.2f}); paths off by "
            f"{paths:.4f} after a time 1; pressure {pressure:.1%} (at most {worst[3]:.1%}), in 2 sigma {band:.0%}"
        )


def cylinder_pressure():
    """the public flow round a cylinder, from 12,000 nodes with 5% uniform noise and walls"""
    if not (path := SHARED / "sim_cylinder_mesh_nodes.mat").exists():
        return
    nodes, rim = loadmat(path, squeeze_me=True), 0.2 + 0.2j + 0.05 * np.exp(2j * np.pi * np.arange(100) / 100)
    points, exact = np.c_[nodes["x"], nodes["y"]], nodes["p"]
    walls = kernelgen.Wall(np.r_[mesh([np.linspace(0, 1.1, 150), [0, 0.41]]).reshape(-1, 2), np.c_[rim.real, rim.imag]])
    for seed in (100, 101):
        rng = np.random.default_rng(seed)
        some = rng.permutation(len(points))[:12_000]
        values = np.c_[nodes["vx"], nodes["vy"]][some] * rng.uniform(0.95, 1.05, (12_000, 2))
        p = kernelgen.pressure(kernelgen.fit("div_free_2d", points[some], values, walls=walls), viscosity=0.02)
        error, band = pressure_errors(p, points, exact, np.mean(exact - p(points)))
        print(f"  {error * exact.std() / rms(exact):.1%} of the rms pressure, in 2 sigma {band:.0%}")


def pipe_shear():
    """a pipe twelve voxels across with noise 0.05: the mean wall shear and the pressure drop over the true ones"""
    for walled in (True, False):
        shears, drops = [], []
        for seed in range(100, 110):
            axes, values, wall, normals = moving.pipe(np.random.default_rng(seed))
            f = kernelgen.fit("div_free_3d", axes, values, walls=[kernelgen.Wall(wall)] * walled)
            shears.append(kernelgen.wall_shear(f, wall, normals)[:, 0].mean() / 2)
            if seed < 103:
                drops.append(np.subtract(*kernelgen.pressure(f, viscosity=1)([[0, 0, 0], [3, 0, 0]])) / 12)
        print(
            f"  wall given {walled}: shear {min(shears):.3f} to {max(shears):.3f}, "
            f"drop {min(drops):.3f} to {max(drops):.3f}"
        )


def long_series():
    """the fit in time against frame by frame, whose time is scaled from four frames"""
    for gridded, counts in ((True, (20, 200)), (False, (50,))):
        for frames in counts:
            alone, whole, peak = in_new_process(SERIES.format(gridded=gridded, frames=frames))
            kind = "64^2" if gridded else "5,000 particles in 3D"
            print(f"  {frames} frames of {kind}: {whole:.0f} s = {whole / alone:.2f} of frame by frame, {peak:.2f} GB")
