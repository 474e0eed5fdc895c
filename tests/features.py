"""Small features in an otherwise smooth field, and random samples of them."""

import numpy as np

ALONG, ACROSS = np.array([np.cos(0.5), np.sin(0.5)]), np.array([-np.sin(0.5), np.cos(0.5)])
TUBE_AXIS = np.array([0.2, 0.1, 0.97]) / np.linalg.norm([0.2, 0.1, 0.97])


def thin_layer(points):
    return np.tanh((points - 0.5) @ ACROSS / 0.01)[:, None] * ALONG


def small_vortex(points):
    squares = np.sum((points - 0.45) ** 2, axis=1, keepdims=True)
    return -np.expm1(-squares / 0.02**2) / squares * (points - 0.45)[:, ::-1] * [-1, 1]


def vortex_tube(points):
    around = np.cross(TUBE_AXIS, points - [0.45, 0.5, 0.5])
    squares = np.sum(around**2, axis=1, keepdims=True)
    return -np.expm1(-squares / 0.06**2) / squares * around


def smooth_cells(points):
    x, y = 5 * points.T
    return np.c_[np.sin(x) * np.cos(y), -np.cos(x) * np.sin(y)]


#: For each field, a function that tells which points lie in its feature.
INSIDE = {
    thin_layer: lambda points: abs((points - 0.5) @ ACROSS) < 0.03,
    small_vortex: lambda points: np.hypot(*(points - 0.45).T) < 0.06,
    vortex_tube: lambda points: np.linalg.norm(np.cross(TUBE_AXIS, points - [0.45, 0.5, 0.5]), axis=1) < 0.12,
}


def sampled(field, count, rng, noise=0.05):
    """Returns points, their noisy values, probes, and the true field at the probes. Its fluctuations are 1."""
    dimension = 3 if field is vortex_tube else 2
    points, probes = rng.random((count, dimension)), rng.uniform(0.02, 0.98, (20_000, dimension))
    size = field(probes).std(axis=0).mean()
    return points, field(points) / size + noise * rng.normal(size=points.shape), probes, field(probes) / size
