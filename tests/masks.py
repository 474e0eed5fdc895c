"""Seeded masks of the kinds that real data have, and fields of size about 1 to put under them."""

import numpy as np

from kernelgen.common.tensors import mesh

KINDS = ("basin", "band", "corner", "vessel", "islands", "sparse")


def waves(kernel, points, rng, highest):
    """Plane waves that obey the constraints, with wave numbers up to `highest`, and sometimes a mean."""
    omegas = rng.normal(size=(12, kernel.dimension))
    omegas *= (highest * rng.uniform(0.2, 1, 12) / np.linalg.norm(omegas, axis=1))[:, None]
    count = len(kernel.components)
    amplitudes = kernel.projector(omegas) @ (rng.normal(size=(12, count, 1)) + 1j * rng.normal(size=(12, count, 1)))
    field = (np.exp(1j * points @ omegas.T) @ amplitudes[..., 0]).real / 4
    return field + rng.integers(2) * kernel.projector(np.zeros(kernel.dimension)).real @ rng.normal(size=count)


def valid_nodes(kind, shape, rng):
    x = mesh([np.linspace(0, 1, n) for n in shape])
    direction = rng.normal(size=len(shape))
    along = (x - 0.5) @ direction / np.linalg.norm(direction)
    if kind == "basin":
        return np.linalg.norm((x - rng.uniform(0.2, 0.8, len(shape))) / rng.uniform(0.12, 0.4, len(shape)), axis=-1) < 1
    if kind == "band":
        return (abs(along - rng.uniform(-0.2, 0.2)) < rng.uniform(0.05, 0.25)) ^ bool(rng.integers(2))
    if kind == "corner":
        return (abs(x - rng.integers(2, size=len(shape))).sum(axis=-1) < rng.uniform(0.3, 0.9)) ^ (rng.random() < 0.3)
    if kind == "vessel":
        centre = 0.5 + 0.25 * np.sin(rng.uniform(2, 7, len(shape) - 1) * x[..., :1] + rng.uniform(0, 6))
        return np.linalg.norm(x[..., 1:] - centre, axis=-1) < rng.uniform(0.06, 0.2)
    if kind == "islands":
        return np.sin(x @ rng.normal(0, 7, (len(shape), 6)) + rng.uniform(0, 6, 6)).sum(axis=-1) > rng.uniform(-1, 1.5)
    return rng.random(shape) < rng.uniform(0.03, 0.4)


def masked_case(seed, load):
    """(kernel, axes, values). One case in five is 3D."""
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(14, 24, 3) if seed % 5 == 0 else rng.integers(24, 80, 2))
    names = ["div_free", "div_free", "curl_free", "saint_venant" if len(shape) == 2 else "div_free"]
    kernel = load(f"{names[rng.integers(4)]}_{len(shape)}d")
    axes = [np.arange(n) * rng.uniform(0.7, 1.4) for n in shape]
    values = waves(kernel, mesh(axes), rng, rng.choice([0.1, 0.3, 0.8]))
    values += rng.choice([0, 0, 1e-3, 0.05]) * rng.normal(size=values.shape)
    values[~valid_nodes(KINDS[seed % len(KINDS)], shape, rng)] = np.nan
    return kernel, axes, values


def overshoot(field, values):
    """The largest filled vector over the largest sample."""
    missing = np.isnan(values[..., 0])
    filled, samples = field.on_grid()[1][missing], values[~missing]
    return np.linalg.norm(filled, axis=-1).max(initial=0) / np.linalg.norm(samples, axis=-1).max()
