"""Synthetic measurements: fields of known waves, noise and outliers, and a cubic spline to compare fits with."""

from pathlib import Path

import numpy as np
from scipy.interpolate import NdBSpline, make_interp_spline

from kernelgen.common.tensors import mesh


def turbulence(seed, lowest, highest, dimension=2, count=200):
    """A divergence-free field with an rms of 1 in each component, and a −5/3 spectrum between two wave numbers."""
    rng = np.random.default_rng(seed)
    sizes = np.exp(rng.uniform(np.log(lowest), np.log(highest), count))
    directions, amplitudes = rng.normal(size=(2, count, dimension))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    amplitudes -= directions * np.sum(amplitudes * directions, axis=1, keepdims=True)
    amplitudes *= (sizes ** (-1 / 3) / np.linalg.norm(amplitudes, axis=1))[:, None]
    amplitudes *= np.sqrt(2 * dimension / np.sum(amplitudes**2))
    omegas, phases = directions * sizes[:, None], rng.uniform(0, 2 * np.pi, count)

    def field(points):
        flat = np.reshape(points, (-1, dimension))
        blocks = [
            np.cos(flat[start : start + 20_000] @ omegas.T + phases) @ amplitudes
            for start in range(0, len(flat), 20_000)
        ]
        return np.concatenate(blocks).reshape(np.shape(points))

    return field


def rms(errors):
    return float(np.sqrt(np.mean(np.square(errors))))


def between(axes, rng, count=4000):
    return rng.uniform([axis.min() for axis in axes], [axis.max() for axis in axes], (count, len(axes)))


def cubic(axes, values, points):
    knots = []
    for axis, coordinates in enumerate(axes):
        spline = make_interp_spline(coordinates, values, 3, axis=axis)
        values = np.moveaxis(spline.c, 0, axis)
        knots.append(spline.t)
    return NdBSpline(tuple(knots), values, 3)(points)


def with_outliers(values, share, rng):
    is_outlier = rng.random(values.shape[:-1]) < share
    return np.where(is_outlier[..., None], values + rng.uniform(-3, 3, values.shape), values), is_outlier


def noisy_grid(field, shape, noise, rng):
    axes = [np.arange(float(n)) for n in shape]
    clean = field(mesh(axes))
    return axes, clean + noise * rng.normal(size=clean.shape)


def table(name, header, *columns):
    np.savetxt(name, np.column_stack([np.ravel(one) for one in columns]), delimiter=",", header=header, comments="")
    return Path(name)
