"""Section 5.2 of the paper, a decomposition of second order: python examples/generalized_hodge.py FOLDER"""

import sys
from pathlib import Path

import numpy as np
import sympy
from matplotlib.figure import Figure

import kernelgen

STEPS = (0.4, 0.2, 0.1)
PRINTED = ((5.6840e-1, 3.6778e-1), (1.6909e-1, 1.0738e-1), (4.3882e-2, 2.7739e-2))
POINTS = np.array([
    [-0.65, -0.65, -0.25], [-0.25, -0.65, -0.25], [0.15, -0.65, 0.15], [0.55, -0.65, 0.15],
    [-0.65, -0.25, 0.55], [-0.25, -0.25, 0.55], [0.15, -0.25, -0.65], [0.55, -0.25, -0.65],
])  # fmt: skip


def exact_parts(points):
    """P(D) × A, which obeys the constraint, and P(D) χ."""
    x, y, z = sympy.symbols("x y z")
    chi = sympy.exp(-(x**2) - y**2 - z**2)

    def operator(f):
        return [f.diff(x, 2) + f.diff(y, 2) - f.diff(z, 2), 2 * f.diff(x, z), 2 * f.diff(y, z)]

    a = [operator(chi * sympy.sin(angle)) for angle in (y, z, x)]
    crossed = [a[2][1] - a[1][2], a[0][2] - a[2][0], a[1][0] - a[0][1]]
    return [
        np.stack(sympy.lambdify((x, y, z), part)(*np.moveaxis(points, -1, 0)), axis=-1)
        for part in (crossed, operator(chi))
    ]


def scalar_sum(axis, samples, points):
    """Q_ψ u from φ₂ = −r / 8π and the squared discrete Laplacian, sharing no code with the kernels."""
    h, weights = axis[1] - axis[0], np.pad(samples, [(2, 2)] * 3 + [(0, 0)])
    for _ in range(2):
        weights = sum(np.roll(weights, shift, along) - weights for along in range(3) for shift in (-1, 1)) / h**2
    wider = axis[0] + h * np.arange(-2, len(axis) + 2)
    nodes = np.stack(np.meshgrid(wider, wider, wider, indexing="ij"), axis=-1)
    return np.array(
        [h**3 * np.tensordot(-np.linalg.norm(nodes - point, axis=-1) / (8 * np.pi), weights, 3) for point in points]
    )


def split(h):
    axis = h * np.arange(-np.ceil(3 / h - 1e-9), np.ceil(3 / h - 1e-9) + 1)
    samples = sum(exact_parts(np.stack(np.meshgrid(axis, axis, axis, indexing="ij"), axis=-1)))
    kernel = kernelgen.compile("hodge_second_order_3d", ell=2, k=1)
    return axis, samples, kernelgen.decompose(kernel, (axis, axis, axis), samples, "zero", "sum")


def measure(axis, samples, parts):
    """The errors of K and J, and how far K + J is from ψ I."""
    values = [part(POINTS) for part in parts]
    errors = [abs(value - truth).max() for value, truth in zip(values, exact_parts(POINTS), strict=True)]
    return *errors, abs(sum(values) - scalar_sum(axis, samples, POINTS)).max()


def draw(folder, axis, samples, parts):
    constrained, complement = (part.on_grid()[1] for part in parts)
    panels = {"u": samples, "K part": constrained, "J part": complement, "K + J": constrained + complement}
    figure = Figure(figsize=(13, 9), layout="constrained")
    for row, height in zip(figure.subplots(3, 4), (-0.7, 0, 0.7), strict=True):
        level = abs(axis - height).argmin()
        for canvas, (title, values) in zip(row, panels.items(), strict=True):
            image = canvas.pcolormesh(
                axis, axis, np.linalg.norm(values[:, :, level], axis=-1).T, cmap="YlGnBu", vmin=0, vmax=4
            )
            canvas.quiver(axis[::3], axis[::3], *values[::3, ::3, level, :2].T, scale=35, minlength=0)
            canvas.set(title=f"{title}, z = {height}", xlim=(-2.2, 2.2), ylim=(-2.2, 2.2), aspect=1)
    figure.colorbar(image, ax=figure.axes, label="magnitude", shrink=0.6)
    figure.savefig(folder / "generalized_hodge_slices.png", dpi=100)

    figure = Figure(figsize=(13, 3.8), layout="constrained")
    sparse = slice(18, 43, 4)
    nodes = np.meshgrid(*[axis[sparse]] * 3, indexing="ij")
    for canvas, (title, values) in zip(
        figure.subplots(1, 4, subplot_kw={"projection": "3d"}), panels.items(), strict=True
    ):
        canvas.quiver(*nodes, *np.moveaxis(values[sparse, sparse, sparse], -1, 0), length=0.18, linewidth=0.7)
        canvas.set(title=title, xticks=(-1, 0, 1), yticks=(-1, 0, 1), zticks=(-1, 0, 1))
    figure.savefig(folder / "generalized_hodge_3d.png", dpi=100)


def main(folder):
    print("Section 5.2, ell = 2, k = 1")
    print("h    K error     printed     J error     printed     K + J - psi")
    for h, printed in zip(STEPS, PRINTED, strict=True):
        fitted = split(h)
        kernel, complement, identity = measure(*fitted)
        print(f"{h:<4} {kernel:.4e}  {printed[0]:.4e}  {complement:.4e}  {printed[1]:.4e}  {identity:.1e}")
    folder.mkdir(parents=True, exist_ok=True)
    draw(folder, *fitted)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
