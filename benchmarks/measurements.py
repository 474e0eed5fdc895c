"""The figures in docs/fit.md, on seeds and fields that no setting was tuned on."""

import contextlib
import warnings
from pathlib import Path

import numpy as np
from openpiv.smoothn import smoothn
from scipy import linalg
from scipy.interpolate import RBFInterpolator

import kernelgen
from kernelgen.io import files
from tests.fields import CYLINDER, FLOWS, box, mesh, radius
from tests.measured import between, cubic, noisy_grid, rms, turbulence, with_outliers

SHARED = Path(__file__).resolve().parents[2] / "shared/data"


def smooth(points):
    x, y = np.moveaxis(points / 64, -1, 0)
    return np.stack([1 + np.sin(3 * x + 1) * np.cos(2 * y), 0.5 - 1.5 * np.cos(3 * x + 1) * np.sin(2 * y)], axis=-1)


def smoothn_of(values, robust):
    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(None):
        return np.stack(
            [smoothn(component.copy(), isrobust=robust)[0] for component in np.moveaxis(values, -1, 0)], axis=-1
        )


def noisy_grids():
    """65^2 with noise 0.05, means of three seeds: rms errors, outliers, error bars and the noise found"""
    for name, highest in (("smooth", None), ("0.5 rad", 0.5), ("2 rad", 2)):
        rows = []
        for seed in range(100, 103):
            rng, field = np.random.default_rng(seed), turbulence(seed, 0.05, highest) if highest else smooth
            axes, values = noisy_grid(field, (65, 65), 0.05, rng)
            points, (spoilt, is_outlier) = between(axes, rng), with_outliers(values, 0.05, rng)
            f, g = (kernelgen.fit("div_free_2d", axes, one) for one in (values, spoilt))
            peers = [cubic(axes, one, points) for one in (values, smoothn_of(values, False), smoothn_of(spoilt, True))]
            results = (f(points), g(points), kernelgen.QuasiInterpolant("div_free_2d", axes, values)(points), *peers)
            found, covered = g.report.outliers, np.mean(abs(f(points) - field(points)) < 2 * f.std(points))
            figures = found[is_outlier].mean(), found[~is_outlier].mean(), covered, abs(g.report.noise / 0.05 - 1).max()
            rows.append([*(rms(one - field(points)) for one in results), *figures])
        ours, spoilt, lattice, spline, peer, robust, *figures = np.mean(rows, axis=0)
        print(
            f"  {name}: fit {ours:.4f} = {ours / spline:.3f} of cubic {spline:.4f}; QuasiInterpolant {lattice:.4f}, "
            f"smoothn {peer:.4f}; with 5% outliers {spoilt:.4f}, smoothn {robust:.4f}; "
            "found {:.1%}, lost {:.2%}, in 2 sigma {:.0%}, noise off by {:.1%}".format(*figures)
        )


def clean_grids():
    """clean and barely resolved: the rms error over a cubic spline's, and the error bars"""
    for shape, highest in (((65, 65), 2), ((65, 65), 2.5), ((24, 24, 24), 2), ((4, 400), 1)):
        rng, field = np.random.default_rng(100), turbulence(100, 0.1, highest, len(shape))
        axes, values = noisy_grid(field, shape, 0, rng)
        f, points = kernelgen.fit(f"div_free_{len(shape)}d", axes, values), between(axes, rng)
        ours, spline = (rms(one - field(points)) for one in (f(points), cubic(axes, values, points)))
        covered = np.mean(abs(f(points) - field(points)) < 2 * f.std(points))
        print(f"  {shape}, {highest} rad: {ours:.1e} = {ours / spline:.3f}; in 2 sigma {covered:.0%}")


def scattered():
    """rms errors, against RBFInterpolator and a dense divergence-free Gaussian process, each at its best"""
    for dimension, count, noise, highest in ((2, 3000, 0, 20), (2, 3000, 0.05, 20), (3, 30_000, 0.05, 15)):
        rng, field = np.random.default_rng(100), turbulence(100, 3, highest, dimension)
        points = rng.random((count, dimension))
        values, others = field(points) + noise * rng.normal(size=points.shape), between(points.T, rng, 1500)
        ours = rms(kernelgen.fit(f"div_free_{dimension}d", points, values)(others) - field(others))
        settings = {"thin_plate_spline": (1e-3, 1e-2, 3e-2, 0.1, 0.3), "quintic": (1e-8, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3)}
        line = f"  {dimension}D, {count} points, noise {noise}: fit {ours:.2e}"
        for kernel, levels in settings.items():
            near = None if dimension == 2 else 100
            fits = (RBFInterpolator(points, values, near, level, kernel) for level in (levels if noise else [0]))
            best = min(rms(peer(others) - field(others)) for peer in fits)
            line += f"; {kernel} {best:.2e} ({ours / best:.2f})"
        if dimension == 2 and noise:
            best = min(
                rms(gaussian_process(points, values, others, length, noise) - field(others))
                for length in (0.1, 0.12, 0.145)
            )
            line += f"; process {best:.2e} ({ours / best:.2f})"
        print(line)


def gaussian_process(points, values, others, length, noise):
    """The mean of a plane divergence-free process, whose stream function has a Gaussian covariance."""

    def covariance(left, right):
        x, y = np.moveaxis((left[:, None] - right) / length, -1, 0)
        gaussian = np.exp(-(x**2 + y**2) / 2)
        return np.block([[(1 - y**2) * gaussian, x * y * gaussian], [x * y * gaussian, (1 - x**2) * gaussian]])

    weights = linalg.solve(
        covariance(points, points) + noise**2 * np.eye(values.size), values.T.ravel(), assume_a="pos"
    )
    return (covariance(others, points) @ weights).reshape(2, -1).T


def other_readings():
    """unequal noise, a flat section, two radars, a wall and a hole"""
    rng, field = np.random.default_rng(100), turbulence(100, 0.05, 0.5)
    noise = np.array([0.02, 0.2])
    print(
        "  noise found over noise:",
        kernelgen.fit("div_free_2d", *noisy_grid(field, (65, 65), noise, rng)).report.noise / noise,
    )
    axes = np.linspace(0, 200, 41), 1.5 * np.linspace(0, 1, 33) ** 1.6
    exact = FLOWS["growing"](mesh(axes) / [100, 1]) * [100, 1]
    noise = 0.02 * exact.std(axis=(0, 1))
    fitted = kernelgen.fit("div_free_2d", axes, exact + noise * rng.normal(size=exact.shape)).on_grid()[1]
    print("  u = 100 w, stretched, noise left:", (fitted - exact).std(axis=(0, 1)) / noise)
    points = rng.uniform(0, 64, (6000, 2))
    beams = points - np.where(np.arange(6000)[:, None] % 2, [-20, -30], [84, -30])
    beams /= np.linalg.norm(beams, axis=1, keepdims=True)
    f = kernelgen.fit(
        "div_free_2d", points, np.sum(field(points) * beams, axis=1) + 0.05 * rng.normal(size=6000), directions=beams
    )
    print(f"  two radars: {rms(f(points) - field(points)):.4f}")
    axes, angles = box(65, 65), np.linspace(0, 2 * np.pi, 200, endpoint=False)
    values = np.where(
        radius(mesh(axes))[..., None] < 0.2, np.nan, CYLINDER(mesh(axes)) + 0.05 * rng.normal(size=(65, 65, 2))
    )
    normals = np.c_[np.cos(angles), np.sin(angles)]
    rim = 0.2 * normals + [1.003, 0.75]
    fits = (
        kernelgen.fit("div_free_2d", axes, values, walls=walls)
        for walls in ([], [kernelgen.Wall(rim[::2], normals[::2])])
    )
    print(
        "  flow through a cylinder, without and with a wall:",
        *(f"{abs(np.sum(f(rim) * normals, axis=1)).max():.1e}" for f in fits),
    )
    axes, values = noisy_grid(field, (65, 65), 0.05, rng)
    values[24:40, 24:40] = np.nan
    near, middle = kernelgen.fit("div_free_2d", axes, values).std([[12, 12], [31.5, 31.5]])[:, 0]
    print(f"  standard error among the samples {near:.4f}, in a hole of 16^2 {middle:.4f}")


def parallel_flows():
    """Poiseuille flow, with noise of 0.02 along it: the rms error over the noise's, beside smoothn's"""
    for shape, across in (((64, 48), 0.02), ((64, 48), 0), ((20, 20, 20), 0.02), ((20, 20, 20), 0)):
        axes, rng = [np.linspace(-1, 1, n) for n in shape], np.random.default_rng(100)
        exact = (1 - np.sum(mesh(axes)[..., 1:] ** 2, axis=-1, keepdims=True)) * np.eye(len(shape))[0]
        inside, noise = exact[..., 0] > 0, [0.02, across, across][: len(shape)] * rng.normal(size=exact.shape)
        values = np.where(inside[..., None], exact + noise, np.nan)
        fitted = kernelgen.fit(f"div_free_{len(shape)}d", axes, values).on_grid()[1]
        peer = smoothn_of(values[..., :1], False)
        ours, theirs = (rms((one - exact[..., :1])[inside, 0]) / 0.02 for one in (fitted, peer))
        print(f"  {shape}, noise {across} across: {ours:.2f}, smoothn {theirs:.2f}")


def piv_files():
    """public PIV files with 3 x 3 blocks held out: the median error over the fluctuations' rms, mean of three draws"""
    for path in sorted(SHARED.glob("piv*")):
        source, rows = files.read(path), []
        axes, values = [axis.values for axis in source.axes], source.load(())
        valid, size = ~np.isnan(values[..., 0]), np.sqrt(np.nanvar(values, axis=(0, 1)).sum())
        for seed in range(100, 103):
            held = np.zeros_like(valid)
            for i, j in np.random.default_rng(seed).permutation(np.argwhere(valid))[: valid.sum() // 90]:
                held[max(i - 1, 0) : i + 2, max(j - 1, 0) : j + 2] = True
            held &= valid
            rest, nodes = np.where(held[..., None], np.nan, values), mesh(axes)[held]
            f = kernelgen.fit("div_free_2d", axes, rest)
            guesses = (
                f(nodes) + f.complement(nodes),
                f(nodes),
                smoothn_of(rest, True)[held],
                smoothn_of(rest, False)[held],
            )
            rows.append([np.median(np.linalg.norm(guess - values[held], axis=1)) / size for guess in guesses])
        print(
            "  {}: f + complement {:.3f}, f {:.3f}, smoothn {:.3f} (robust), {:.3f}".format(
                path.name, *np.mean(rows, axis=0)
            )
        )
