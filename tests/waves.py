"""Fields and grids on which the projection on an open box is tested and benchmarked. Only public names are used."""

import numpy as np

import kernelgen


def kernel_of(spec):
    """A built-in name, or the rows of the paper's operators."""
    if isinstance(spec, str):
        return kernelgen.load(spec)
    coordinates = "xyz" if "Dz" in str(spec) else "xy"
    return kernelgen.compile(kernelgen.Spec(list(coordinates), list("abcdef"[: len(spec[0])]), spec))


def nodes(axes):
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)


def even_axes(shape):
    """With one spacing, and the longest of length 1."""
    return [np.arange(count) / (max(shape) - 1) for count in shape]


def plane_waves(kernel, axes, turn, rng, obeying=True):
    """Twelve of them, which turn by up to `turn` radians from node to node along each axis. The field is of size 1."""
    omega = turn * rng.uniform(-1, 1, (12, kernel.dimension)) / [axis[1] - axis[0] for axis in axes]
    amplitudes = rng.normal(size=(12, len(kernel.components), 2)) @ [1, 1j]
    if obeying:
        amplitudes = np.einsum("kij,kj->ki", kernel.projector(omega), amplitudes)

    def field(points, nu=0):
        return (np.exp(1j * points @ omega.T) * np.prod((1j * omega) ** nu, axis=1) @ amplitudes).real / 3

    return field


def vortex_sheet(points):
    return np.sign(points[..., 1] - 0.413 - 0.3 * points[..., 0])[..., None] * [1, 0.3]


def rankine_vortex(points):
    offsets = points - [0.47, 0.52]
    return 0.15 * offsets[..., ::-1] * [-1, 1] / np.maximum(np.sum(offsets**2, axis=-1, keepdims=True), 0.15**2)


def errors(f, truth, axes):
    """(rms, largest) on a random tensor grid that has the faces, edges and corners, and the cells beside them."""
    rng, count = np.random.default_rng(5), {1: 2000, 2: 90, 3: 22}[len(axes)]
    probes = [
        np.r_[
            axis[[0, -1]], np.interp([0.4, len(axis) - 1.4], range(len(axis)), axis), rng.uniform(*axis[[0, -1]], count)
        ]
        for axis in axes
    ]
    error = f.on_axes(probes) - truth(nodes(probes))
    return float(np.sqrt(np.mean(error**2))), float(abs(error).max())
