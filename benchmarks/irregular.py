"""The fit on data as they really lie, at their usual size and at 20 times that."""

import lzma
import re
import warnings

import numpy as np
from scipy.interpolate import RBFInterpolator

import kernelgen
from benchmarks.measurements import SHARED
from tests import irregular
from tests.measured import rms

DRAWS = {1: range(100, 103), 20: range(100, 102)}


def each_draw(make, **options):
    """(size, its cases)."""
    for size, seeds in DRAWS.items():
        yield size, [make(np.random.default_rng(seed), size=size, **options) for seed in seeds]


def scored(f, case):
    """(the rms error, the share of the errors within 2σ)."""
    some = np.random.default_rng(0).permutation(len(case.probes))[:2000]
    errors = f(case.probes) - case.truth
    return rms(errors), np.mean(abs(errors[some]) < 2 * f.std(case.probes[some]))


def masks_and_strips():
    """the worst rms error of several draws, at the samples"""
    for obeying in (True, False):
        for size, cases in each_draw(irregular.fault_stations, obeying=obeying):
            fits = [(kernelgen.fit("div_free_2d", case.where, case.values), case) for case in cases]
            ours = max(rms(f(case.probes) - case.truth) for f, case in fits)
            total = max(rms(f(case.probes) + f.complement(case.probes) - case.truth) for f, case in fits)
            print(f"  stations x{size}, obeying {obeying}, noise 1: f {ours:.2f}, f + complement {total:.2f}")
    for size, cases in each_draw(irregular.masked_pipe):
        fits = [(kernelgen.fit("div_free_3d", case.where, case.values), case) for case in cases]
        print(f"  pipe x{size}: {max(rms((f(c.probes) - c.truth)[:, 0]) for f, c in fits) / 0.05:.2f} of the noise")
    for size, cases in each_draw(irregular.basin):
        fits = [(kernelgen.fit("div_free_2d", case.where, case.values), case) for case in cases]
        error, removed = np.max([(rms(f(c.probes) - c.truth), f.report.removed_energy) for f, c in fits], axis=0)
        print(f"  basin x{size}, noise 0.02: {error:.4f}, energy removed {removed:.2%}")
    for smooth in (True, False):
        for size, cases in each_draw(irregular.outlier_strip, smooth=smooth):
            errors, located = [], 0
            for case in cases:
                with warnings.catch_warnings(record=True, action="always") as seen:
                    f = kernelgen.fit("div_free_2d", case.where, case.values)
                errors.append(rms(f(case.probes) - case.truth))
                located += any(re.search("y from [01] to", str(one.message)) for one in seen)
            print(
                f"  outlier strip x{size}, smooth {smooth}: error {max(errors):.3f}, located {located} of {len(cases)}"
            )


def correlated_noise():
    """all samples against the independent ones alone: the ratio of the rms errors, and the share within 2σ"""
    for width in (2, 4):
        for size, cases in each_draw(irregular.piv_windows, width=width):
            rows = []
            for case in cases:
                f = kernelgen.fit("div_free_2d", case.where, case.values)
                some = kernelgen.fit(
                    "div_free_2d", [axis[::width] for axis in case.where], case.values[::width, ::width]
                )
                rows.append(
                    [*scored(f, case), rms(some(case.probes) - case.truth), f.report.overlap, f.report.noise.mean()]
                )
            error, covered, thinned, overlap, noise = np.mean(rows, axis=0)
            print(
                f"  overlap {1 - 1 / width} x{size}: {error:.4f} = {error / thinned:.2f} of {thinned:.4f}, in 2 sigma "
                f"{covered:.0%}; found overlap {overlap:.2f}, noise {noise:.3f} of 0.05"
            )
    for size, cases in each_draw(irregular.drifting_sensor):
        rows = []
        for case in cases:
            f = kernelgen.fit("curl_free_2d", case.where, case.values, tracks=True)
            some = kernelgen.fit("curl_free_2d", case.where[:: 10 * size], case.values[:: 10 * size])
            rows.append([*scored(f, case), rms(some(case.probes) - case.truth)])
        error, covered, thinned = np.mean(rows, axis=0)
        print(f"  track x{size}: {error:.4f} = {error / thinned:.2f} of {thinned:.4f}, in 2 sigma {covered:.0%}")


def stations():
    """public GNSS velocities in mm/yr, 4 folds of stations: f + complement against scipy's linear RBF at its best"""
    if not (path := SHARED / "gnss_california.csv.xz").exists():
        return
    with lzma.open(path) as file:
        latitude, longitude, _, north, east = np.loadtxt(file, delimiter=",", skiprows=1, usecols=range(5)).T
    points, values = 111.2 * np.c_[longitude * np.cos(np.radians(latitude.mean())), latitude], 1e3 * np.c_[east, north]
    first = np.unique(np.c_[latitude, longitude].round(3), axis=0, return_index=True)[1]
    points, values = points[first], values[first]
    box, errors = np.c_[points.min(axis=0), points.max(axis=0)], {}
    for seed in range(100, 103):
        folds = np.random.default_rng(seed).permutation(len(points)) % 4
        for held in (folds == fold for fold in range(4)):
            f = kernelgen.fit("div_free_2d", points[~held], values[~held], box=box)
            guesses = {"fit": f(points[held]) + f.complement(points[held])}
            for smoothing in (0, 1, 3, 10, 30):
                peer = RBFInterpolator(points[~held], values[~held], kernel="linear", smoothing=smoothing)
                guesses[smoothing] = peer(points[held])
            for name, guess in guesses.items():
                errors.setdefault(name, []).append(guess - values[held])
    fitted, *peers = (
        (rms(np.vstack(one)), np.median(np.linalg.norm(np.vstack(one), axis=1))) for one in errors.values()
    )
    for name, ours, best in zip(("rms", "median"), fitted, np.min(peers, axis=0), strict=True):
        print(f"  {name}: {ours:.2f} = {ours / best:.2f} of {best:.2f}")
