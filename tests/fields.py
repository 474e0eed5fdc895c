"""Fields with known structure, differentiated by sympy and not by kernelgen."""

import numpy as np
import sympy
import xarray as xr
from sympy import cos, exp, log, sin, sqrt, tanh

from kernelgen import QuasiInterpolant
from kernelgen.common.tensors import mesh

x, y, z = XYZ = sympy.symbols("x y z")


def numeric(expressions, dimension):
    function = sympy.lambdify(XYZ[:dimension], expressions)
    return lambda p: np.stack([c + 0 * p[..., 0] for c in function(*np.moveaxis(p, -1, 0))], axis=-1)


def rotated_gradient(stream):
    return [stream.diff(y), -stream.diff(x)]


STREAMS = {
    "cells": sin(2 * x + 0.3) * cos(1.5 * y - 0.4) + y - x / 2,
    "vortex at a corner": sin(5 * x + y) * cos(4 * y) / 4 + y + exp(-8 * ((x - 1.8) ** 2 + (y - 0.2) ** 2)) / 3,
    "growing": exp(x) * sin(y) + x**2 * y**2 / 3,
    "shear layer": log((x + 0.6) ** 2 + (y - 0.5) ** 2) + y + tanh(3 * (y - 0.7 + sin(2 * x) / 5)) / 2,
}
FLOWS = {name: numeric(rotated_gradient(stream), 2) for name, stream in STREAMS.items()}
CYLINDER = numeric(rotated_gradient((y - 0.75) * (1 - 0.04 / ((x - 1.003) ** 2 + (y - 0.75) ** 2))), 2)
_bump = exp(-25 * ((x - 1) ** 2 + (y - 0.7) ** 2)) / 5
OUTFLOW = numeric([-_bump.diff(x), -_bump.diff(y)], 2)

_a = [sin(2 * y + z) * cos(x) + z, cos(2 * x - z) * exp(y / 2), sin(x + 2 * y) * cos(1.5 * z) + y]
_pairs = ((1, 2), (2, 0), (0, 1))
SOLIDS = {
    "div_free_3d": numeric([_a[j].diff(XYZ[i]) - _a[i].diff(XYZ[j]) for i, j in _pairs], 3),
    "curl_free_3d": numeric([(_a[0] + _a[1] * _a[2]).diff(axis) for axis in XYZ], 3),
    "saint_venant_3d": numeric(
        [_a[i].diff(XYZ[i]) for i in range(3)]
        + [(_a[j].diff(XYZ[i]) + _a[i].diff(XYZ[j])) / sqrt(2) for i, j in _pairs],
        3,
    ),
}


def box(*counts):
    lengths = (2, 1.5) if len(counts) < 3 else (1.5, 1.2, 1)
    return [np.linspace(0, length, count) for length, count in zip(lengths, counts, strict=False)]


def relative_error(field, exact, where=None):
    """The largest error at and between the nodes, faces included, over the field's maximum."""
    axes, values = field.on_grid(refine=2)
    points = mesh(axes)
    chosen = slice(None) if where is None else where(points)
    truth = exact(points)[chosen]
    return abs(values[chosen] - truth).max() / abs(truth).max()


def noise_on_a_grid(kernel, rng):
    """(axes, values): small, with unequal spacing and one descending axis."""
    axes = [np.linspace(0, 1, 12), np.linspace(2, 1, 10), np.linspace(-1, 0, 9)][: kernel.dimension]
    return axes, rng.normal(size=(*map(len, axes), len(kernel.components)))


def fit(flow, axes, name="div_free_2d", missing=None, **options):
    values = flow(mesh(axes))
    if missing is not None:
        values[missing] = np.nan
    return QuasiInterpolant(name, axes, values, **options)


def radius(points, centre=(1.003, 0.75)):
    return np.linalg.norm(points - centre, axis=-1)


def inland(points):
    return points[..., 1] - 1 - 0.3 * np.sin(3 * points[..., 0])


EARTH_RADIUS = 6_371_000.0


def rossby_haurwitz(longitudes, latitudes):
    """A wind, its stream function (u = ∂ψ/∂y) and its vorticity: spherical harmonics of degrees 1 and 5."""
    lam, phi = np.meshgrid(np.radians(longitudes), np.radians(latitudes))
    c, s = np.cos(phi), np.sin(phi)
    wave = 30 * c**4 * s * np.cos(4 * lam)
    u, v = 10 * c + 30 * c**3 * (c**2 - 4 * s**2) * np.cos(4 * lam), 120 * c**3 * s * np.sin(4 * lam)
    wind = xr.Dataset({"u": (("lat", "lon"), u), "v": (("lat", "lon"), v)}, {"lon": longitudes, "lat": latitudes})
    return wind, EARTH_RADIUS * (10 * s + wave), (20 * s + 30 * wave) / EARTH_RADIUS
