"""Realistic layouts of samples: in a strip, in a vessel, beside land, on tracks, and in windows that overlap.

Each case has about `size` times its usual number of samples.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d, uniform_filter

from kernelgen.common.tensors import mesh


class Measured(NamedTuple):
    where: object
    values: np.ndarray
    #: Points that the samples determine, and the true field there.
    probes: np.ndarray
    truth: np.ndarray


def cells(points):
    x, y = np.moveaxis(points, -1, 0)
    return np.stack([np.sin(x) * np.cos(y), -np.cos(x) * np.sin(y)], axis=-1)


def fault_stations(rng, size=1, obeying=True):
    """Stations along a winding shear zone that crosses the box diagonally. The field's rms is 9, and the noise 1."""
    along, across = rng.uniform(-450, 450, 500 * size), rng.normal(0, 55, 500 * size)
    slip = 12 * np.arctan((across - 22 * np.cos(along / 130)) / 18)
    turn = np.array([[0.8, 0.6], [-0.6, 0.8]])
    points, exact = np.c_[along, across] @ turn, np.c_[slip, -obeying * slip * 22 / 130 * np.sin(along / 130)] @ turn
    return Measured(points, exact + rng.normal(size=exact.shape), points, exact)


def masked_pipe(rng, size=1):
    """Poiseuille flow in a pipe ten voxels across, with a noise of 0.05."""
    across, along = np.linspace(-1.2, 1.2, round(13 * size ** (1 / 3))), np.linspace(0, 2, round(8 * size ** (1 / 3)))
    nodes = mesh([along, across, across])
    exact = (1 - np.sum(nodes[..., 1:] ** 2, axis=-1, keepdims=True)) * [1, 0, 0]
    lumen = exact[..., 0] > 0
    values = np.where(lumen[..., None], exact + 0.05 * rng.normal(size=exact.shape), np.nan)
    return Measured((along, across, across), values, nodes[lumen], exact[lumen])


def piv_windows(rng, width, size=1):
    """Cells on a grid, with a noise of 0.05 that is averaged over windows `width` nodes wide."""
    count = 4 * round(12 * size**0.5) + 1
    axes = (np.linspace(0, count / 8, count),) * 2
    noise = width * uniform_filter(rng.normal(size=(count + 8, count + 8, 2)), (width, width, 1))[4:-4, 4:-4]
    probes = rng.uniform(0, count / 8, (2000, 2))
    return Measured(axes, cells(mesh(axes)) + 0.05 * noise, probes, cells(probes))


def drifting_sensor(rng, size=1):
    """A curl-free field along one path. The drift is 0.1, over about 10 · `size` readings, and the white noise 0.01."""
    turns = np.linspace(0, 2 * np.pi, 1200 * size, endpoint=False)
    path = 2.5 + 2.5 * np.c_[np.sin(5 * turns), np.sin(4 * turns + 0.4)]
    drift, probes = gaussian_filter1d(rng.normal(size=path.shape), 4 * size, axis=0), rng.uniform(0.3, 4.7, (1000, 2))
    values = cells(path)[:, ::-1] * [1, -1] + 0.1 * drift / drift.std() + 0.01 * rng.normal(size=path.shape)
    return Measured(path, values, probes, cells(probes)[:, ::-1] * [1, -1])


def basin(rng, size=1):
    """Eddies of about ten cells in a winding sea, with noise 0.02. Over half of the box is land."""
    axes = [np.arange(float(round(n * size**0.5))) for n in (110, 56)]
    nodes, omegas = mesh(axes), rng.normal(0, 0.35, (150, 2))
    x, y = np.moveaxis(nodes / size**0.5, -1, 0)
    sea = abs(y - 28 - 9 * np.cos(x / 14)) < 16 * np.sqrt(np.maximum(1 - (x / 52 - 1.05) ** 2, 0))
    exact = np.cos(nodes[sea] @ omegas.T + rng.uniform(0, 7, 150)) @ (omegas[:, ::-1] * [1, -1])
    exact, values = exact / exact.std(), np.full(nodes.shape, np.nan)
    values[sea] = exact + 0.02 * rng.normal(size=exact.shape)
    return Measured(axes, values, nodes[sea], exact)


def outlier_strip(rng, size=1, smooth=True):
    """A grid whose lowest tenth is wrong, in streaks or vector by vector. The probes lie above the lowest sixth."""
    count = round(48 * size**0.5)
    axes, rows = (np.arange(float(count)),) * 2, count // 10
    nodes = mesh(axes)
    values = cells(nodes / 6) + 0.03 * rng.normal(size=nodes.shape)
    errors = gaussian_filter1d(rng.normal(size=(count, rows, 2)), 3 if smooth else 0.1, axis=0)
    values[:, :rows] += 15 * errors / errors.std()
    probes = nodes[:, count // 6 :].reshape(-1, 2)
    return Measured(axes, values, probes, cells(probes / 6))
