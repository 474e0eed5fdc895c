"""The default spline on an open box."""

import functools
import itertools

import numpy as np

import kernelgen
from benchmarks.common import best_time, flow, mesh, samples
from benchmarks.evaluation import interpn_spline
from kernelgen import QuasiInterpolant
from kernelgen.runtime.numerics import cache
from tests.measured import between, cubic, rms
from tests.waves import even_axes, plane_waves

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


def open_box_errors():
    """five specs and four draws: the geometric mean of the rms errors, faces included, beside a cubic spline's"""
    found = {kind: [] for kind in FIELDS}
    for (name, shape), seed in itertools.product(GRIDS.items(), SEEDS):
        kernel, axes, rng = kernelgen.load(name), even_axes(shape), np.random.default_rng(seed)
        for kind, (turn, noise) in FIELDS.items():
            truth, points = plane_waves(kernel, axes, turn, rng), between(axes, rng)
            values = truth(mesh(axes))
            values += noise * rng.normal(size=values.shape)
            results = QuasiInterpolant(kernel, axes, values)(points), cubic(axes, values, points)
            found[kind].append([rms(result - truth(points)) / rms(truth(points)) for result in results])
    for kind, pairs in found.items():
        print("  {}: {:.1e} against {:.1e}".format(kind, *np.exp(np.log(pairs).mean(axis=0))))


def ready_to_trace():
    """set-up plus a million points on one thread, over interpn's; the median of five turns"""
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
