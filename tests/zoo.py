"""Textbook flows on the unit square, sampled as measurements lie. A seed also moves and turns each flow's features."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.special import erf

from kernelgen.common.tensors import mesh


def from_stream(stream):
    """(∂ψ/∂y, −∂ψ/∂x), by the complex step, which is exact."""

    def flow(points):
        x, y = points[..., 0], points[..., 1]
        return np.stack([stream(x, y + 1e-30j).imag, -stream(x + 1e-30j, y).imag], axis=-1) * 1e30

    return flow


def cells(rng):
    (a, b), (p, q) = rng.uniform(5, 8, 2), rng.uniform(0, 6, 2)
    return from_stream(lambda x, y: np.sin(a * x + p) * np.sin(b * y + q))


def tip_vortex(rng):
    (a, b), core = rng.uniform(0.35, 0.65, 2), rng.uniform(0.04, 0.06)
    return from_stream(lambda x, y: np.log((x - a) ** 2 + (y - b) ** 2 + core**2) + 2 * y)


def vortex_street(rng):
    start, step, core = rng.uniform(0, 0.1), rng.uniform(0.18, 0.24), rng.uniform(0.07, 0.09)

    def stream(x, y):
        squares = ((x - start - n * step) ** 2 + (y - 0.5 - 0.09 * (-1) ** n) ** 2 for n in range(-1, 7))
        return y + sum(0.15 * (-1) ** n * np.exp(-square / (2 * core**2)) for n, square in enumerate(squares))

    return from_stream(stream)


def boundary_layer(rng):
    thickness, upstream = rng.uniform(0.07, 0.11), rng.uniform(0.2, 0.5)

    def stream(x, y):
        delta = thickness * np.sqrt(x + upstream)
        return y * erf(y / delta) + delta / np.sqrt(np.pi) * (np.exp(-((y / delta) ** 2)) - 1)

    return from_stream(stream)


def jet(rng):
    width, middle = rng.uniform(0.05, 0.07), rng.uniform(0.4, 0.6)
    return from_stream(lambda x, y: (x + 0.5) ** (1 / 3) * np.tanh((y - middle) / (width * (x + 0.5) ** (2 / 3))))


def shear_layer(rng):
    angle, width = rng.uniform(0.4, 1.1), rng.uniform(0.04, 0.06)
    return from_stream(lambda x, y: np.log(np.cosh(((y - 0.5) * np.cos(angle) - (x - 0.5) * np.sin(angle)) / width)))


def turbulence(rng):
    sizes, (angles, phases) = np.exp(rng.uniform(np.log(3), np.log(30), 80)), rng.uniform(0, 2 * np.pi, (2, 80))
    waves = list(zip(sizes, np.cos(angles), np.sin(angles), phases, strict=True))
    return from_stream(lambda x, y: sum(k ** (-4 / 3) * np.cos(k * (c * x + s * y) + p) for k, c, s, p in waves))


def corner_source(rng):
    a, b = rng.uniform(0.05, 0.1, 2)
    return from_stream(lambda x, y: np.arctan((y + b) / (x + a)))


def on_a_grid(rng, dimension):
    return (np.linspace(0, 1, 22 if dimension == 2 else 9),) * dimension


def at_random(rng, dimension):
    return rng.random((250 * dimension, dimension))


def sparse(rng, dimension):
    return rng.random((130, dimension))


def on_lines(rng, dimension):
    """Slanted and slightly bent, and far denser along themselves than across."""
    count, length = (10, 48) if dimension == 2 else (5, 28)
    points = mesh([np.linspace(0, 1, length), *[np.linspace(0.05, 0.95, count)] * (dimension - 1)])
    phases = rng.uniform(0, 6, points.shape[1:])
    points[..., 1:] += 0.04 * np.sin(3 * points[..., :1] + phases[..., 1:])
    return points.reshape(-1, dimension)[:, ::-1]


def in_clusters(rng, dimension):
    centres = rng.uniform(0.1, 0.9, (12, dimension))
    crowded = centres[rng.integers(12, size=400)] + 0.05 * rng.normal(size=(400, dimension))
    return np.vstack([crowded[((crowded > 0) & (crowded < 1)).all(axis=1)], rng.random((80, dimension))])


FLOWS = {
    flow.__name__: flow
    for flow in (cells, tip_vortex, vortex_street, boundary_layer, jet, shear_layer, turbulence, corner_source)
}
LAYOUTS = {layout.__name__: layout for layout in (on_a_grid, at_random, sparse, on_lines, in_clusters)}
CASES = list(itertools.product(FLOWS, LAYOUTS, (0.003, 0.05)))


class Case(NamedTuple):
    """The field has fluctuations of 1. `where` is as `fit` takes it, and `probes` are random points of its extent."""

    where: object
    values: np.ndarray
    probes: np.ndarray
    truth: np.ndarray


def sampled(field, layout, noise, rng, dimension=2):
    where = LAYOUTS[layout](rng, dimension)
    points = mesh(where) if isinstance(where, tuple) else where
    flat = points.reshape(-1, dimension)
    probes = rng.uniform(flat.min(axis=0), flat.max(axis=0), (1500, dimension))
    size, exact = np.sqrt(field(probes).var(axis=0).mean()), field(points)
    return Case(where, exact / size + noise * rng.normal(size=exact.shape), probes, field(probes) / size)


def case(flow, layout, noise, seed):
    rng = np.random.default_rng([seed, CASES.index((flow, layout, noise))])
    return sampled(FLOWS[flow](rng), layout, noise, rng)


def vortex_ring(rng):
    """In space, in a stream. Its potential circles the axis."""
    centre, core = rng.uniform(0.4, 0.6, 3), rng.uniform(0.12, 0.16)

    def flow(points):
        x, y, z = np.moveaxis(points - centre, -1, 0)
        swell = (x**2 + y**2 - 0.06) / 0.5
        bump = np.exp(-(swell**2 + z**2) / (2 * core**2))
        outward = z / core**2 * bump
        return np.stack([x * outward, y * outward, 0.5 + bump * (2 - 4 * swell * (x**2 + y**2) / core**2)], axis=-1)

    return flow


def abc_flow(rng):
    phases = rng.uniform(0, 6, 3)
    return lambda points: np.roll(np.sin(5 * points + phases), 1, -1) + np.roll(np.cos(5 * points + phases), 2, -1)


def dent(rng):
    """The strain of a plane displacement with a local bump, with Mandel's shear."""
    (a, b), width = rng.uniform(0.35, 0.65, 2), rng.uniform(0.08, 0.12)

    def displacement(x, y):
        bump = np.exp(-((x - a) ** 2 + (y - b) ** 2) / (2 * width**2))
        return np.array([np.sin(3 * x + y) / 3 + 4 * (x - a) * bump, x * y + 0.3 * bump])

    def strain(points):
        x, y = points[..., 0], points[..., 1]
        (ux, vx), (uy, vy) = displacement(x + 1e-30j, y).imag * 1e30, displacement(x, y + 1e-30j).imag * 1e30
        return np.stack([ux, vy, (uy + vx) / np.sqrt(2)], axis=-1)

    return strain


#: The spec and the dimension of each.
OTHERS = {vortex_ring: ("div_free_3d", 3), abc_flow: ("div_free_3d", 3), dent: ("saint_venant_2d", 2)}
