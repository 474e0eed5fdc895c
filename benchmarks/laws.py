"""Laws that are fitted by their exponential solutions."""

import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import interpolate, io, linalg, optimize

import kernelgen
from benchmarks.common import best_time
from tests import evolving
from tests.evolving import rms

# The design was tuned on seeds below 10.
SEEDS = range(100, 104)
DATA = Path(__file__).parents[2] / "shared/data"


def without_the_law(points, values, others):
    """A Gaussian process with a squared-exponential covariance, whose lengths and variances have the most evidence.

    Returns its values, from the better of two searches, and the time of one search.
    """
    squares = (points[:, None] - points) ** 2

    def solved(logs):
        matrix = np.exp(logs[-2] - squares @ np.exp(-2 * logs[:-2]) / 2) + np.exp(logs[-1]) * np.eye(len(points))
        factor = linalg.cholesky(matrix, lower=True)
        return factor, linalg.cho_solve((factor, True), values)

    def score(logs):
        factor, weights = solved(logs)
        return np.sum(values * weights) / 2 + values.shape[1] * np.log(np.diag(factor)).sum()

    def searched(lengths):
        start = np.log([*lengths, values.var(), values.var() / 100])
        return optimize.minimize(score, start, method="L-BFGS-B", bounds=np.c_[start - 6, start + 5])

    started = time.perf_counter()
    first = searched(np.ptp(points, axis=0) / 5)
    seconds = time.perf_counter() - started
    logs = min(first, searched(np.ptp(points, axis=0) / 15), key=lambda found: found.fun).x
    covariance = np.exp(logs[-2] - (others[:, None] - points) ** 2 @ np.exp(-2 * logs[:-2]) / 2)
    return covariance @ solved(logs)[1], seconds


def compared(name, seed, sensors):
    """(the error, the peer's, the share within 2σ, the time, the peer's)."""
    points, values, others, truth = evolving.measured(name, seed, sensors)
    kernel, start = evolving.kernel_of(name), time.perf_counter()
    field = kernelgen.fit(kernel, points, values)
    seconds, errors = time.perf_counter() - start, field(others) - truth
    peer, peer_seconds = without_the_law(points, values, others)
    held = np.mean(abs(errors) < 2 * field.std(others))
    return rms(errors) / rms(truth), rms(peer - truth) / rms(truth), held, seconds, peer_seconds


def laws_in_time(names=evolving.LAWS, seeds=SEEDS, layouts=(0, 16)):
    """2% noise, four fields each: the error over the field's rms, beside a Gaussian process without the law"""
    for name in names:
        for sensors in layouts if "t" in evolving.LAWS[name].coordinates else (0,):
            found = np.array([compared(name, seed, sensors) for seed in seeds])
            error, peer, held, seconds, peer_seconds = found.mean(axis=0)
            print(
                f"  {name}, {f'{sensors} sensors' if sensors else 'at random'}: {error:.4f}, the peer {peer:.4f}, "
                f"ratio {error / peer:.2f} (at most {np.max(found[:, 0] / found[:, 1]):.2f}); 2σ holds {held:.0%} "
                f"(at least {found[:, 2].min():.0%}); {seconds:.2f} s against {peer_seconds:.2f} s",
                flush=True,
            )


def _borehole():
    """Its hourly temperatures from 0.5 m down, after the first week. None if the public data are absent."""
    if not (path := DATA / "heat_glacier_borehole.csv.xz").exists():
        return print("  the public data are absent")
    table = pd.read_csv(path, comment="#", parse_dates=["time"]).dropna()
    table.columns = ["t", "x", "T"]
    table["t"] = (table.t - table.t.min()).dt.total_seconds()
    return table[(table.x >= 0.5) & (table.t > 7 * 86400)]


def glacier():
    """a borehole's temperatures without the depths 1, 1.5 and 2 m: the diffusivity, and the error at those depths"""
    if (table := _borehole()) is None:
        return
    kernel, held_out = kernelgen.compile("heat_1d", parameters={"kappa": 2e-6}), table.x.isin([1, 1.5, 2])
    used, start = table[~held_out], time.perf_counter()
    field = kernelgen.fit(kernel, used[["x", "t"]], used[["T"]], estimate="kappa")
    kappa, error = field.report.parameters["kappa"]
    print(f"  {len(used)} readings, kappa {kappa:.3g} ± {error:.1g}, {time.perf_counter() - start:.0f} s")
    columns = table.pivot(index="x", columns="t", values="T")
    kept = columns.drop([1, 1.5, 2])
    spline = interpolate.CubicSpline(kept.index, kept)([1, 1.5, 2]) - columns.loc[[1, 1.5, 2]].to_numpy()
    errors = field(table[held_out][["x", "t"]]) - table[held_out][["T"]].to_numpy()
    print(f"  at those depths: {rms(errors):.3f} K; a cubic spline {rms(spline):.3f} K")


def _room(length):
    """(the error, a cubic spline's, the share within 2σ, the time, the peak GB). A long record repeats the first."""
    image = io.loadmat(DATA / "sound_room_line_array.mat", squeeze_me=True, struct_as_record=False)["out"].image
    first = (image if len(image) == 100 else image.T)[:, :1024].astype(float)
    # Each repeat has the microphones mirrored or the time reversed or the sign turned, and so obeys the law too.
    signs = np.random.default_rng(0).choice([-1, 1], (length // 1024, 3))
    pressures = np.hstack([first, *(sign * first[::mirror, ::order] for sign, mirror, order in signs[1:])])
    x, used = np.arange(100) * 0.03, np.arange(100) % 3 == 0
    points = np.stack(np.broadcast_arrays(x[:, None], 0, np.arange(length) / 11250), axis=-1)
    kernel, start = kernelgen.compile("wave_2d", parameters={"c": 343}), time.perf_counter()
    field = kernelgen.fit(kernel, points[used], pressures[used, :, None])
    errors = field(points[~used])[..., 0] - pressures[~used]
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    spline = interpolate.CubicSpline(x[used], pressures[used])(x[~used]) - pressures[~used]
    # The error bars of the long record would take ten minutes.
    held = f"2σ holds {np.mean(abs(errors) < 2 * field.std(points[~used])[..., 0]):.0%}; " if length == 1024 else ""
    return rms(errors) / rms(pressures[~used]), rms(spline) / rms(pressures[~used]), held, seconds, peak


def room():
    """a room's impulse responses at every third of 100 microphones, and their values at the others"""
    if not (DATA / "sound_room_line_array.mat").exists():
        return print("  the public data are absent")
    points = np.random.default_rng(0).random((3000, 2))
    peer = best_time(lambda: interpolate.RBFInterpolator(points, np.sin(5 * points), smoothing=1e-3)(points), 3)
    for length in 1024, 10240:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            error, spline, held, seconds, peak = process.submit(_room, length).result()
        print(
            f"  {length} samples: {error:.2f} of their rms, a cubic spline {spline:.2f}; {held}"
            f"{seconds:.0f} s, {seconds / peer:.0f} times RBFInterpolator's on 3,000 points; {peak:.1f} GB",
            flush=True,
        )
    return None
