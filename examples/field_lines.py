"""How far a traced field line drifts off its closed curve: python examples/field_lines.py [PICTURE]"""

import sys

import numpy as np
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline, RegularGridInterpolator

import kernelgen

START = np.array([0.9, 0.1])


def flow(x, y):
    """A lopsided vortex, so that no symmetry closes the lines by accident."""
    stream = np.exp(-(x**2) - 1.5 * y**2 + 0.4 * x * y + 0.3 * np.sin(2 * x + y))
    wave = 0.3 * np.cos(2 * x + y)
    return np.stack([stream * (0.4 * x - 3 * y + wave), stream * (2 * x - 0.4 * y - 2 * wave)], axis=-1)


def cubic_path(axes, samples, times):
    velocity = RegularGridInterpolator(axes, samples, "cubic")
    return solve_ivp(
        lambda _, point: velocity(point)[0], times[[0, -1]], START, "DOP853", times, rtol=1e-10, atol=1e-12
    ).y.T


def drifts(path, times):
    """How far from its start a path crosses the start's level on each later turn."""
    x, y = (CubicSpline(times, coordinate) for coordinate in (path - START).T)
    crossings = y.roots(extrapolate=False)
    return abs(x(crossings[(crossings > 1) & (y(crossings, 1) > 0)]))


def compare(duration=200):
    axis = np.linspace(-2, 2, 25)
    samples = flow(*np.meshgrid(axis, axis, indexing="ij"))
    samples += 0.02 * np.random.default_rng(0).normal(size=samples.shape)
    times = np.arange(0, duration, 0.01)
    paths = {
        "cubic interpolation": cubic_path((axis, axis), samples, times),
        "kernelgen": kernelgen.QuasiInterpolant("div_free_2d", (axis, axis), samples).trace(START, times),
    }
    return {name: (path.T, drifts(path, times)) for name, path in paths.items()}


def main(picture=None):
    figure = Figure(figsize=(9, 3.9), layout="constrained")
    for canvas, (name, (line, drift)) in zip(
        figure.subplots(1, 2, sharex=True, sharey=True), compare().items(), strict=True
    ):
        summary = f"{name}: drift {drift[-1]:.1e} after {len(drift)} turns"
        print(summary)
        canvas.plot(*line, linewidth=0.6)
        canvas.plot(*START, "ko")
        canvas.set(title=summary, xlabel="x", ylabel="y", aspect=1)
        canvas.title.set_fontsize(10)
    if picture:
        figure.savefig(picture, dpi=90)


if __name__ == "__main__":
    main(*sys.argv[1:])
