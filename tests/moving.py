"""Unsteady flows whose pressure is known, and particles in them."""

import numpy as np
from scipy.integrate import solve_ivp

from kernelgen.common.tensors import mesh

DRIFT = np.array([0.8, 0.5, -0.4])


def drifting_cells(points, t):
    """Taylor and Green's, carried by a uniform flow: (the velocity, the pressure at density 1)."""
    x, y = np.moveaxis(points - DRIFT[:2] * np.asarray(t)[..., None], -1, 0)
    velocity = np.stack([np.sin(x) * np.cos(y), -np.cos(x) * np.sin(y)], axis=-1)
    return velocity + DRIFT[:2], (np.cos(2 * x) + np.cos(2 * y)) / 4


def drifting_abc(points, t):
    x, y, z = np.moveaxis(points - DRIFT * np.asarray(t)[..., None], -1, 0)
    a, b, c = 1, 0.7, 0.5
    velocity = np.stack(
        [a * np.sin(z) + c * np.cos(y), b * np.sin(x) + a * np.cos(z), c * np.sin(y) + b * np.cos(x)], -1
    )
    return velocity + DRIFT, -np.sum(velocity**2, axis=-1) / 2


def particles(flow, dimension, count, times, rng, side=2 * np.pi, noise=0.05):
    """(points, values, times), with fresh particles in each frame."""
    t = np.repeat(times, count)
    points = rng.uniform(0, side, (len(t), dimension))
    return points, flow(points, t)[0] + noise * rng.normal(size=points.shape), t


def pathlines(flow, seeds, times):
    """(times, seeds, d)."""

    def velocity(t, places):
        return flow(places.reshape(seeds.shape), t)[0].ravel()

    paths = solve_ivp(velocity, (times[0], times[-1]), seeds.ravel(), t_eval=times, rtol=1e-9, atol=1e-9).y
    return paths.T.reshape(len(times), *seeds.shape)


def pipe(rng, noise=0.05):
    """Twelve voxels across, of radius 1: (axes, values, points on the wall, their normals). u = 1 − r² along x."""
    across, along = (np.arange(14) - 6.5) / 6, np.arange(19) / 6
    exact = (1 - np.sum(mesh([along, across, across])[..., 1:] ** 2, axis=-1, keepdims=True)) * [1, 0, 0]
    values = np.where(exact[..., :1] > 0, exact + noise * rng.normal(size=exact.shape), np.nan)
    x, angles = mesh([along, np.linspace(0, 2 * np.pi, 36, endpoint=False)]).reshape(-1, 2).T
    wall = np.c_[x, np.cos(angles), np.sin(angles)]
    return (along, across, across), values, wall, -wall * [0, 1, 1]
