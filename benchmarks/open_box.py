"""The default spline on an open box, beside interpn and beside the release 016817f, which iterated on a collar.

`python -m benchmarks.open_box NAME` prints one measurement as JSON. That is how the release is measured, from a copy
that git writes to build/016817f.
"""

import functools
import json
import os
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import kernelgen
from benchmarks.common import best_time, flow, mesh, samples
from kernelgen import QuasiInterpolant
from kernelgen.common import resources
from kernelgen.runtime.numerics import cache
from tests.waves import errors, even_axes, plane_waves, rankine_vortex, vortex_sheet

ROOT, RELEASE = Path(__file__).parents[1], "016817f"
GRIDS = {
    "div_free_2d": (72, 61),
    "curl_free_3d": (27, 24, 25),
    "div_free_3d": (33, 30, 28),
    "saint_venant_2d": (52, 64),
    "saint_venant_3d": (24, 21, 23),
}
#: (radians from node to node, noise).
FIELDS = {"smooth": (0.15, 0), "1 rad": (1, 0), "2.3 rad": (2.3, 0), "5% noise": (0.15, 0.05)}
#: No setting was tuned on these.
SEEDS = range(1000, 1004)


def first_frame(*arguments):
    cache.clear()
    return QuasiInterpolant(*arguments, workers=1)


def accuracy():
    found = {}
    for name, shape in GRIDS.items():
        kernel, axes = kernelgen.load(name), even_axes(shape)
        for seed in SEEDS:
            rng = np.random.default_rng(seed)
            for kind, (turn, noise) in FIELDS.items():
                truth = plane_waves(kernel, axes, turn, rng)
                values = truth(mesh(axes))
                f = QuasiInterpolant(kernel, axes, values + noise * rng.normal(size=values.shape))
                found.setdefault(kind, []).append(errors(f, truth, axes))
            broken = plane_waves(kernel, axes, 0.15, rng, obeying=False)(mesh(axes))
            found.setdefault("removed", []).append(QuasiInterpolant(kernel, axes, broken).report.removed_energy)
    for field in (vortex_sheet, rankine_vortex):
        for axes in map(even_axes, [(50, 50), (97, 97), (160, 160)]):
            f = QuasiInterpolant("div_free_2d", axes, field(mesh(axes)))
            found.setdefault(field.__name__, []).append(errors(f, field, axes))
    return found


def set_up_times():
    """Of a first frame, for clean and for noisy samples."""
    shapes = {1: (2000,), 2: (256, 256), 3: (40, 40, 40)}
    kernels = [kernel for kernel in map(kernelgen.load, resources.builtin_names()) if kernel.boundaries]
    cases = [(kernel, shapes[kernel.dimension]) for kernel in kernels]
    cases += [(kernelgen.load("saint_venant_3d"), (64, 64, 64)), (kernelgen.load("div_free_2d"), (512, 512))]
    found = {}
    for kernel, shape in cases:
        axes, rng = even_axes(shape), np.random.default_rng(SEEDS[0])
        clean = plane_waves(kernel, axes, 0.15, rng)(mesh(axes))
        found[f"{kernel.name} on {shape}"] = [
            best_time(functools.partial(first_frame, kernel, axes, values), 2)
            for values in (clean, clean + 0.05 * rng.normal(size=clean.shape))
        ]
    return found


def now_and_released(measurement):
    released = ROOT / "build" / RELEASE
    if not (released / "kernelgen").is_dir():
        released.mkdir(parents=True, exist_ok=True)
        archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, check=True, capture_output=True).stdout
        subprocess.run(
            ["tar", "-x", "--exclude=benchmarks", "--exclude=tests"], cwd=released, input=archive, check=True
        )
    for folder in (ROOT, released):
        command = [sys.executable, "-m", "benchmarks.open_box", measurement.__name__]
        environment = os.environ | {"PYTHONPATH": str(ROOT)}
        done = subprocess.run(command, cwd=folder, env=environment, check=True, stdout=subprocess.PIPE)
        home, found = json.loads(done.stdout)
        assert Path(home).parents[1] == folder.resolve()
        yield found


def open_box_errors():
    """five specs and four draws: the error, faces included, over that of 016817f"""
    now, released = now_and_released(accuracy)
    ratios = {kind: np.divide(now[kind], released[kind]) for kind in now}
    ratios["all four"] = np.vstack([ratios[kind] for kind in FIELDS])
    for kind in (*FIELDS, "all four", "vortex_sheet", "rankine_vortex"):
        mean, worst = np.exp(np.log(ratios[kind]).mean(axis=0)), ratios[kind].max(axis=0)
        own = "rms {:.0e}, largest {:.0e}; ".format(*np.max(now[kind], axis=0)) if kind in now else ""
        print(
            f"  {kind}: {own}ratio of rms {mean[0]:.3f} (at most {worst[0]:.2f}), "
            f"of the largest {mean[1]:.3f} (at most {worst[1]:.2f})"
        )
    print(f"  energy removed from data that break the constraints: {ratios['removed'].min():.3f} to", end=" ")
    print(f"{ratios['removed'].max():.4f} of it")


def open_box_set_up():
    """a first frame on one thread, clean and with noise: seconds, and how many times faster than 016817f"""
    now, released = now_and_released(set_up_times)
    for case, seconds in now.items():
        print(
            f"  {case}:", ", ".join(f"{a:.3f} s, {b / a:.1f} x" for a, b in zip(seconds, released[case], strict=True))
        )


def ready_to_trace():
    """set-up plus a million points on one thread, over interpn's; the median of five turns"""
    from benchmarks.evaluation import interpn_spline

    for count, dimension in ((128, 3), (512, 2)):
        name, (axes, values) = f"div_free_{dimension}d", samples(count, dimension)
        points = np.random.default_rng(0).random((1_000_000, dimension))
        columns = list(np.ascontiguousarray(points.T))
        first_frame(name, axes, values)(points)  # loads the compiled evaluator
        calls = (
            lambda: interpn_spline(axes, values)(columns),  # noqa: B023
            lambda: first_frame(name, axes, values)(points),  # noqa: B023
            lambda: QuasiInterpolant(name, axes, values, workers=1)(points),  # noqa: B023
        )
        peer, first, later = np.median([[best_time(call, 1) for call in calls] for _ in range(5)], axis=0)
        print(
            f"  {count}^{dimension}: interpn {peer:.3f} s; a first frame {first:.3f} s, {first / peer:.2f} x; "
            f"a later one {later:.3f} s, {later / peer:.2f} x"
        )


def cost_of_a_node():
    """the set-up of a later frame on one thread, for each node, over that of 128³"""
    costs = []
    for shape in ((128,) * 3, (256,) * 3, (4000, 50)):
        axes = even_axes(shape)
        frame = functools.partial(QuasiInterpolant, f"div_free_{len(shape)}d", axes, flow(mesh(axes)), workers=1)
        frame()
        costs.append(best_time(frame, 3) / np.prod(shape))
        print(f"  {shape}: {1e9 * costs[-1]:.0f} ns, {costs[-1] / costs[0]:.2f} x")


if __name__ == "__main__":
    warnings.simplefilter("ignore", kernelgen.KernelgenWarning)
    threadpool_limits(1)
    print(json.dumps([kernelgen.__file__, globals()[sys.argv[1]]()]))
