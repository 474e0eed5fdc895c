import functools
import time

import interpn
import numpy as np
from Divergence_Free_Interpolant import interpolant as DenseInterpolant
from scipy import ndimage
from scipy.interpolate import RegularGridInterpolator

from benchmarks.common import best_time, flow, mesh, samples
from kernelgen import QuasiInterpolant


def quality(function, points):
    """The largest error, and the largest divergence by fourth-order differences of the values."""
    inner, step = 0.001 + 0.998 * points[:2000], 1e-4
    weights = {-2: 1 / 12, -1: -2 / 3, 1: 2 / 3, 2: -1 / 12}
    divergence = sum(
        weight / step * function(inner + n * step * unit)[:, axis]
        for axis, unit in enumerate(np.eye(points.shape[1]))
        for n, weight in weights.items()
    )
    error = abs(function(points[:20_000]) - flow(points[:20_000])).max()
    return f"error {error:.0e}  divergence {abs(divergence).max():.0e}"


def interpn_spline(axes, values):
    """Takes one contiguous array for each axis, and returns one for each component."""
    starts, steps = np.array([axis[0] for axis in axes]), np.array([axis[1] - axis[0] for axis in axes])
    splines = [
        interpn.MultiBsplineRegular.new(list(values.shape[:-1]), starts, steps, one)
        for one in np.moveaxis(values, -1, 0)
    ]
    return lambda columns: [spline.eval(columns) for spline in splines]


def scipy_spline(axes, values):
    splines = [ndimage.spline_filter(one, mode="nearest") for one in np.moveaxis(values, -1, 0)]
    return lambda points: np.stack(
        [ndimage.map_coordinates(one, points.T / axes[0][1], mode="nearest", prefilter=False) for one in splines],
        axis=-1,
    )


def many_points():
    """a million random points, all components"""
    for count, dimension in ((512, 2), (128, 3)):
        axes, values = samples(count, dimension)
        points = np.random.default_rng(0).random((1_000_000, dimension))
        columns, fast = list(np.ascontiguousarray(points.T)), interpn_spline(axes, values)
        ours = QuasiInterpolant(f"div_free_{dimension}d", axes, values)
        ours(points)
        peer = best_time(functools.partial(fast, columns))

        def show(name, seconds, function, peer=peer, points=points, label=f"{count}^{dimension}"):
            print(
                f"  {label} {name:<32} {1e3 * seconds:7.0f} ms  "
                f"{peer / seconds:5.2f} x interpn  {quality(function, points)}"
            )

        show("kernelgen", best_time(functools.partial(ours, points)), ours)
        ours.workers = 1
        show("kernelgen, workers=1", best_time(functools.partial(ours, points)), ours)
        show(
            "interpn cubic B-spline",
            peer,
            lambda p, fast=fast: np.stack(fast(list(np.ascontiguousarray(p.T))), axis=-1),
        )
        for name, function in (
            ("map_coordinates, cubic", scipy_spline(axes, values)),
            ("RegularGridInterpolator, linear", RegularGridInterpolator(axes, values)),
        ):
            show(name, best_time(functools.partial(function, points), 2), function)


def one_point():
    """one point a call, as solve_ivp asks"""
    for count, dimension in ((512, 2), (48, 3)):
        axes, values = samples(count, dimension)
        points = np.random.default_rng(0).random((2000, dimension))
        functions = (
            QuasiInterpolant(f"div_free_{dimension}d", axes, values),
            RegularGridInterpolator(axes, values),
        )
        ours, peer = (best_time(lambda f=f, points=points: list(map(f, points))) / len(points) for f in functions)
        print(
            f"  {dimension}D  kernelgen {1e6 * ours:.0f} us, "
            f"RegularGridInterpolator (linear) {1e6 * peer:.0f} us: {peer / ours:.1f} x"
        )


def dense_peer():
    """fit 41^2 samples and evaluate 2,000 points"""
    axes, values = samples(41, 2)
    points = np.random.default_rng(0).random((2000, 2))

    def dense():
        fitted = DenseInterpolant(dim=2)
        fitted.condition(mesh(axes).reshape(-1, 2), values.reshape(-1, 2))
        return lambda p: fitted(*p.T)

    for name, fit in (
        ("kernelgen", lambda: QuasiInterpolant("div_free_2d", axes, values)),
        ("divergence-free-interpolant", dense),
    ):
        start = time.perf_counter()
        function = fit()
        function(points)
        print(f"  {name:<28} {time.perf_counter() - start:6.2f} s  {quality(function, points[:300])}")
