import functools
import itertools
import time

import numexpr
import numpy as np
from scipy import fft
from scipy.integrate import solve_ivp
from scipy.interpolate import RBFInterpolator

import kernelgen
from benchmarks.common import best_time, flow, in_new_process, samples
from kernelgen import QuasiInterpolant
from kernelgen.common.tensors import mesh
from kernelgen.runtime.numerics import cache
from tests.measured import rms, turbulence

RNG = np.random.default_rng(0)
PEAK = """
from benchmarks.common import peak_bytes, samples
from kernelgen import QuasiInterpolant
QuasiInterpolant("div_free_3d", *samples(128, 3))
print(peak_bytes() / 1e9)
"""


def round_trip(values):
    arrays, axes = np.ascontiguousarray(np.moveaxis(values, -1, 0)), range(1, values.ndim)
    return best_time(lambda: fft.irfftn(fft.rfftn(arrays, axes=axes, workers=2), axes=axes, workers=2), 20)


def noisy(count, dimension):
    axes, clean = samples(count, dimension)
    return axes, clean, clean + 0.05 * RNG.normal(size=clean.shape)


def show(case, axes, clean, values, unit, name, boundary="open"):
    def fitted():
        return QuasiInterpolant(f"div_free_{len(axes)}d", axes, values, boundary).on_grid()[1]

    seconds, error = best_time(fitted), rms((fitted() - clean)[~np.isnan(values)])
    print(f"  {case}: {seconds:.3f} s, {seconds / unit:.1f} {name}, error {error:.2g}")


def frames():
    """fit and on_grid with 5% noise, in round trips of scipy's rfftn and irfftn of the same samples"""
    axes, clean, values = noisy(128, 2)
    unit = round_trip(values)
    show("open 128²", axes, clean, values, unit, "round trips")
    values[RNG.random((128, 128)) < 0.05] = values[50:72, 40:62] = np.nan
    show("with drop-outs and a hole", axes, clean, values, unit, "round trips")


def volumes():
    """fit and on_grid, in rfftn of 192³ or in round trips"""
    cube = RNG.normal(size=(192,) * 3)
    unit, (axes, clean, values) = best_time(lambda: fft.rfftn(cube, workers=2)), noisy(64, 3)
    show("open 64³ with noise", axes, clean, values, unit, "FFTs")
    values[np.linalg.norm(mesh(axes)[..., :2] - 0.5, axis=-1) > 0.3] = np.nan
    show("inside a vessel", axes, clean, values, unit, "FFTs")
    axes = [np.arange(128) * 2 * np.pi / 128] * 3
    values = flow(mesh(axes))
    show("periodic 128³", axes, values, values, round_trip(values), "round trips", "periodic")


def peak_memory():
    """an open 128³ box"""
    print(f"  {in_new_process(PEAK)[0]:.2f} GB")


def direct_sum():
    """the paper's sum of 64² samples at 2,000 points, from cold; a pair against numexpr's r² log r²"""
    (axes, values), points = samples(64, 2), RNG.random((2000, 2))
    operands = {"s": RNG.random(2000 * 64**2)}
    unit = best_time(lambda: numexpr.evaluate("s * log(s)", operands))

    def summed():
        cache.clear()
        return QuasiInterpolant("div_free_2d", axes, values, "zero", "sum")(points)

    print(f"  {(seconds := best_time(summed)):.3f} s against {unit:.3f} s, {seconds / unit:.1f} evaluations")


def many_particles():
    """fit of 225,000 noisy 3D points, evaluated on 100³, beside RBFInterpolator with 50 neighbours"""
    points, axes = RNG.random((225_000, 3)), [np.linspace(0.001, 0.999, 100)] * 3
    some = mesh(axes).reshape(-1, 3)[::51]
    for name, field in (("cells", flow), ("waves up to 30 rad", turbulence(100, 3, 30, 3))):
        values, start = field(points) + 0.05 * RNG.normal(size=points.shape), time.perf_counter()
        fitted = kernelgen.fit("div_free_3d", points, values).on_axes(axes)
        seconds, error = time.perf_counter() - start, rms(fitted.reshape(-1, 3)[::51] - field(some))
        peers = [RBFInterpolator(points, values, neighbors=50, smoothing=level) for level in (0.03, 0.3, 1.0)]
        peer_seconds = 51 * best_time(functools.partial(peers[0], some), 1)
        peer_error = min(rms(peer(some) - field(some)) for peer in peers)
        print(
            f"  {name}: {seconds:.1f} s against {peer_seconds:.0f} s, {peer_seconds / seconds:.1f} times faster; "
            f"error {error:.4f} against {peer_error:.4f} at its best smoothing"
        )
    print("  (the peer's time is 51 times that for every 51st node)")


def few_particles():
    """fit of a few thousand points and their evaluation, beside RBFInterpolator on 3,000: where that is the quicker"""
    for dimension, count, noise in (*itertools.product([2], (1000, 1990, 3000), (0.05, 0.003, 0)), (3, 3000, 0.05)):
        points = RNG.random((3000, dimension))
        values, results = flow(points) + noise * RNG.normal(size=points.shape), []
        for method, used, options in (
            (functools.partial(kernelgen.fit, f"div_free_{dimension}d"), count, {}),
            (RBFInterpolator, 3000, {"smoothing": noise}),
        ):
            start = time.perf_counter()
            field = method(points[:used], values[:used], **options)
            results.append((rms(field(0.1 + 0.8 * points) - flow(0.1 + 0.8 * points)), time.perf_counter() - start))
        (error, seconds), (peer_error, peer_seconds) = results
        print(
            f"  {count} in {dimension}D, noise {noise}: {seconds:.2f} s against {peer_seconds:.2f} s; "
            f"error {error:.2g} against {peer_error:.2g}"
        )


def against_smoothn():
    """fit of 8 noisy 128² frames with outliers, beside OpenPIV's robust smoothn on both components"""
    from openpiv.smoothn import smoothn

    def times():
        axes, _, values = noisy(128, 2)
        is_outlier = RNG.random((128, 128)) < 0.05
        values[is_outlier] += RNG.normal(size=(is_outlier.sum(), 2))
        peer = best_time(lambda: [smoothn(values[..., n].copy(), isrobust=True) for n in range(2)], 3)
        return best_time(lambda: kernelgen.fit("div_free_2d", tuple(axes), values).on_grid(), 3), peer

    ours, peer = np.transpose([times() for _ in range(8)])
    ratios = ours / peer
    spread = f"{ratios.min():.1f} to {ratios.max():.1f}"
    print(f"  {ours.mean():.3f} s against {peer.mean():.3f} s, {ours.sum() / peer.sum():.1f} times its time ({spread})")


def paths():
    """1,000 paths of ten turns round a vortex, beside solve_ivp and streamtracer"""
    from streamtracer import StreamTracer, VectorGrid

    axes = [np.linspace(0, np.pi, 65)] * 2
    x, y = np.moveaxis(mesh(axes), -1, 0)
    values = np.stack([np.sin(x) * np.cos(y), -np.cos(x) * np.sin(y)], -1)
    field, seeds = QuasiInterpolant("div_free_2d", axes, values), np.pi / 2 + RNG.uniform(-0.5, 0.5, (1000, 2))
    times = np.linspace(0, 70, 100)
    ours = best_time(lambda: field.trace(seeds, times), 3)
    peer = 100 * best_time(
        lambda: [
            solve_ivp(lambda _, at: field(at), (0, 70), seed, t_eval=times, rtol=1e-8, atol=1e-8) for seed in seeds[:10]
        ],
        1,
    )
    drift = np.ptp(field.potential(field.trace(seeds, times)), axis=0).max()
    print(
        f"  trace {ours:.2f} s, drift of the stream function {drift:.0e}; {peer / ours:.0f} times faster than solve_ivp"
    )
    grid = VectorGrid(np.pad(values[:, :, None].repeat(3, 2), [(0, 0)] * 3 + [(0, 1)]), [np.pi / 64] * 3)
    tracer, starts = StreamTracer(2500, 0.01), np.c_[seeds, np.full(1000, np.pi / 64)]
    seconds = best_time(lambda: tracer.trace(starts, grid, direction=1), 3)
    drift = max(np.ptp(field.potential(line[:, :2])) for line in tracer.xs[:100])
    print(f"  streamtracer {seconds:.2f} s, drift {drift:.0e}")
