"""Section 5.1 of the paper, div u = λ·u with λ = (1, 0): python examples/source_sink.py FOLDER"""

import sys
import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import brentq

import kernelgen

STEPS = (0.4, 0.2, 0.1, 0.05)
PRINTED_ERRORS = (4.954e-1, 1.527e-1, 4.027e-2, 1.021e-2)
PRINTED_INTERFACE_ERRORS = (1.441e-1, 3.627e-2, 9.169e-3, 2.298e-3)
INTERFACES = (-1.8217985837, -0.5384369932, 0.5384369932, 1.8217985837)


def exact(x, y):
    """exp(λ·x) times the rotated gradient of exp(−|x|²) sin 2y."""
    envelope = 2 * np.exp(x - x**2 - y**2)
    return np.stack([envelope * (np.cos(2 * y) - y * np.sin(2 * y)), envelope * x * np.sin(2 * y)], axis=-1)


def reconstruction(h):
    axis = h * np.arange(-int(5 / h), int(5 / h) + 1)
    kernel = kernelgen.compile("source_sink_2d", ell=2, k=1)
    with warnings.catch_warnings(action="ignore", category=kernelgen.KernelgenWarning):  # h = 0.4 is coarse
        return kernelgen.QuasiInterpolant(
            kernel, (axis, axis), exact(*np.meshgrid(axis, axis, indexing="ij")), "zero", "sum"
        )


def between_nodes(field):
    """(axis, values) at the nodes shifted by (h/2, h/2), within [−2.2, 2.2]²."""
    (axis, _), values = field.on_grid(refine=2)
    inside = abs(axis[1::2]) <= 2.2 + 1e-9
    return axis[1::2][inside], values[1::2, 1::2][inside][:, inside]


def measure(field):
    axis, values = between_nodes(field)
    roots = [brentq(lambda y: field([0.23, y])[0], y - 0.35, y + 0.35, xtol=1e-10) for y in INTERFACES]
    points = np.random.default_rng(0).uniform(-2.2, 2.2, (12, 2))
    step = 1e-4 * np.eye(2)
    divergence = sum(field(points + step[i])[:, i] - field(points - step[i])[:, i] for i in range(2)) / 2e-4
    return {
        "error": abs(values - exact(*np.meshgrid(axis, axis, indexing="ij"))).max(),
        "interface": abs(np.subtract(roots, INTERFACES)).max(),
        "residual": abs(field.residual(points)).max(),
        "differenced": abs(divergence - field(points)[:, 0]).max(),
    }


def draw(folder, fields, rows):
    figure = Figure(figsize=(15, 4.8), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    axis, values = between_nodes(fields[-1])
    truth = exact(*np.meshgrid(axis, axis, indexing="ij"))
    for canvas, title, shown in ((left, "exact", truth), (middle, "reconstructed, h = 0.05", values)):
        image = canvas.pcolormesh(axis, axis, shown[..., 0].T, cmap="RdBu_r", vmin=-2.6, vmax=2.6)
        canvas.contour(axis, axis, shown[..., 0].T, [0], colors="k", linewidths=1)
        canvas.quiver(axis[::4], axis[::4], *shown[::4, ::4].T, scale=35, minlength=0)
        canvas.set(title=title, xlabel="x", ylabel="y", aspect=1)
    figure.colorbar(image, ax=middle, label="source density, div u = u")
    for field, h, colour in zip(fields[1:], STEPS[1:], ("C0", "C1", "C2"), strict=True):
        axis, values = between_nodes(field)
        right.contour(axis, axis, values[..., 0].T, [0], colors=colour)
        right.plot([], [], colour, label=f"h = {h}")
    right.axhline(INTERFACES[2], color="k", linestyle="--", label="exact")
    right.set(title="one source-sink interface", xlabel="x", ylabel="y", xlim=(-1.5, 2), ylim=(0.52, 0.6))
    right.legend()
    figure.savefig(folder / "source_sink.png", dpi=100)

    figure = Figure(figsize=(10, 4), layout="constrained")
    errors, residuals = figure.subplots(1, 2)
    for canvas, key, label in (
        (errors, "error", "field"),
        (errors, "interface", "interface"),
        (residuals, "residual", "analytic"),
    ):
        canvas.loglog(STEPS, [row[key] for row in rows], "o-", label=label)
    errors.loglog(STEPS, 2 * np.square(STEPS), "k--", label="h²")
    for canvas, title in ((errors, "largest error"), (residuals, "constraint residual")):
        canvas.set(title=title, xlabel="h")
        canvas.set_xticks(STEPS, map(str, STEPS))
        canvas.set_xticks([], minor=True)
        canvas.legend()
    figure.savefig(folder / "source_sink_rates.png", dpi=100)


def main(folder):
    fields = [reconstruction(h) for h in STEPS]
    rows = [measure(field) for field in fields]
    print("Section 5.1, ell = 2, k = 1")
    print("h     error       printed    interface  printed    residual  by differences")
    for h, row, error, interface in zip(STEPS, rows, PRINTED_ERRORS, PRINTED_INTERFACE_ERRORS, strict=True):
        print(
            f"{h:<5} {row['error']:.4e}  {error:.3e}  "
            f"{row['interface']:.3e}  {interface:.3e}  {row['residual']:.1e}   {row['differenced']:.1e}"
        )
    folder.mkdir(parents=True, exist_ok=True)
    draw(folder, fields, rows)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
