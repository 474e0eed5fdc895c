"""Laws in time, with random fields that obey them. Most come from sources outside the unit box."""

import functools
from typing import NamedTuple

import numpy as np
from scipy import special

import kernelgen

PLANE = ["x", "y", "t"]


class Law(NamedTuple):
    coordinates: list
    components: list
    constraints: list
    #: From a random generator to a function of (n, d) points.
    field: object
    samples: int = 480


def _outside(rng, count, dimension=2):
    directions = rng.normal(size=(count, dimension))
    return 0.5 + directions / np.linalg.norm(directions, axis=1, keepdims=True) * rng.uniform(0.95, 1.4, (count, 1))


def _phases(rng, count):
    return np.exp(2j * np.pi * rng.random(count))


def loudspeakers(rng, wavenumbers=(4, 9), frequency=lambda k: k):
    speakers = list(zip(_outside(rng, 3), rng.uniform(*wavenumbers, 3), _phases(rng, 3), strict=True))

    def field(points):
        distances = [np.linalg.norm(points[:, :2] - place, axis=1) for place, _, _ in speakers]
        pairs = zip(speakers, distances, strict=True)
        waves = (a * special.hankel1(0, k * r) * np.exp(-1j * frequency(k) * points[:, 2]) for (_, k, a), r in pairs)
        return sum(waves).real[:, None]

    return field


def hot_spots(rng, wind=(0, 0), diffusivity=0.02, decay=0.0):
    places, ages = rng.uniform(0.1, 0.9, (3, len(wind))), rng.uniform(0.3, 0.8, 3)
    heats = rng.uniform(0.6, 1.5, 3) * [1, -1, 1]

    def field(points):
        moved, times = points[:, None, :-1] - (points[:, None, -1:] - 0.5) * wind, points[:, -1:] + ages
        spots = np.exp(-np.sum((moved - places) ** 2, axis=-1) / (4 * diffusivity * times)) / times ** (len(wind) / 2)
        return (spots @ heats * np.exp(-decay * points[:, -1]))[:, None]

    return field


def shallow_water(rng):
    """With f = 2 and a speed of 1: gravity waves from outside, and eddies in geostrophic balance."""
    makers = list(zip(_outside(rng, 2), rng.uniform(3, 7, 2), _phases(rng, 2), strict=True))
    eddies = list(zip(rng.uniform(0.2, 0.8, (2, 2)), [0.1, -0.08], strict=True))

    def field(points):
        total = np.zeros((len(points), 3))
        for place, k, phase in makers:
            offsets, omega = points[:, :2] - place, np.hypot(k, 2)
            r, wave = np.linalg.norm(offsets, axis=1), phase * np.exp(-1j * omega * points[:, 2])
            hx, hy = -k * special.hankel1(1, k * r) * wave * offsets.T / r
            flow = (2 * hy - 1j * omega * hx) / k**2, (-2 * hx - 1j * omega * hy) / k**2
            total += np.column_stack([*flow, special.hankel1(0, k * r) * wave]).real
        for place, height in eddies:
            offsets = points[:, :2] - place
            h = height * np.exp(-np.sum(offsets**2, axis=1) / 0.12)
            total += np.column_stack([offsets[:, 1] * h / 0.12, -offsets[:, 0] * h / 0.12, h])
        return total

    return field


def dipoles(rng):
    antennas = list(zip(_outside(rng, 2, 3) * 1.6 - 0.3, rng.uniform(3, 5, 2), rng.normal(size=(2, 3)), strict=True))

    def field(points):
        total = 0
        for place, k, moment in antennas:
            r = np.linalg.norm(points[:, :3] - place, axis=1, keepdims=True)
            n, wave = (points[:, :3] - place) / r, np.exp(1j * k * (r - points[:, 3:])) / np.linalg.norm(moment)
            near = (3 * n * (n @ moment)[:, None] - moment) * (1 / r**3 - 1j * k / r**2)
            electric = k**2 * np.cross(np.cross(n, moment), n) / r + near
            total = total + (np.hstack([electric, k**2 * np.cross(n, moment) / r * (1 + 1j / (k * r))]) * wave).real
        return total

    return field


def bent_beam(rng):
    """Travelling waves, and those that decay from the ends."""
    numbers, weights = rng.uniform(4, 14, 4), _phases(rng, 16).reshape(4, 4)

    def field(points):
        x, t = points[:, :1], points[:, 1:]
        shapes = np.exp([1j * numbers * x, -1j * numbers * x, -numbers * x, numbers * (x - 1)])
        return np.einsum("snk,sk,nk->n", shapes, weights, np.exp(0.1j * numbers**2 * t)).real[:, None]

    return field


def pulses(rng):
    """They keep their shapes, at the speeds 1 and −1."""
    centres, widths = rng.uniform(0, 1, 4) + np.repeat([-0.5, 0.5], 2), rng.uniform(0.08, 0.2, 4)

    def field(points):
        offsets = (points[:, :1] - points[:, 1:] * [1, 1, -1, -1] - centres) / widths
        return (1 / (1 + offsets**2) @ [1, -0.7, 0.8, 0.5])[:, None]

    return field


def orthotropic(rng):
    places = _outside(rng, 4) @ [1, 1j]

    def field(points):
        x, y = points[:, :1] - places.real, points[:, 1:] - places.imag
        return np.sum((1 / (x + 1j * y))[:, :2].real + (1 / (x + 1j * y / 2**0.5))[:, 2:].imag, axis=1, keepdims=True)

    return field


def oseenlets(rng):
    """Point forces along x, in a stream of speed 1 with a viscosity of 0.1."""
    places = _outside(rng, 3) * [0, 0.5] + [-0.3, 0.25]

    def field(points):
        x, y = points[:, :1] - places[:, 0], points[:, 1:] - places[:, 1]
        r = np.hypot(x, y)
        wake = [5 * np.exp(5 * (x - r)) * special.kve(order, 5 * r) for order in (0, 1)]
        return (np.array([x / r**2 - wake[0] - x / r * wake[1], y / r**2 - y / r * wake[1], -x / r**2]) @ [1, -1, 1]).T

    return field


_HEAT = "diff(u, t) = 0.02*(diff(u, x, 2) + diff(u, y, 2))"
_MAXWELL = [
    f"diff({one}{a}, t) = {sign}(diff({other}{c}, {b}) - diff({other}{b}, {c}))"
    for one, other, sign in (("E", "B", ""), ("B", "E", "-"))
    for a, b, c in ("xyz", "yzx", "zxy")
] + [f"diff({one}x, x) + diff({one}y, y) + diff({one}z, z) = 0" for one in "EB"]

#: The five that guided the design.
NAMED = {
    "sound": Law(PLANE, ["u"], ["diff(u, t, 2) = diff(u, x, 2) + diff(u, y, 2)"], loudspeakers),
    "heat": Law(PLANE, ["u"], [_HEAT], hot_spots),
    "plume": Law(PLANE, ["u"], [f"diff(u, x)/2 + diff(u, y)/5 + {_HEAT}"], lambda rng: hot_spots(rng, (0.5, 0.2))),
    "shallow water": Law(
        PLANE,
        ["u", "v", "h"],
        ["diff(u, t) - 2*v = -diff(h, x)", "diff(v, t) + 2*u = -diff(h, y)", "diff(h, t) + diff(u, x) + diff(v, y)"],
        shallow_water,
        200,
    ),
    "Maxwell": Law([*"xyzt"], [one + axis for one in "EB" for axis in "xyz"], _MAXWELL, dipoles, 120),
}
OTHERS = {
    "string": Law(["x", "t"], ["u"], ["diff(u, t, 2) = diff(u, x, 2)"], pulses, 300),
    "beam": Law(["x", "t"], ["w"], ["diff(w, t, 2) + diff(w, x, 4)/100"], bent_beam, 300),
    "Klein-Gordon": Law(
        PLANE,
        ["u"],
        ["diff(u, t, 2) + 36*u = diff(u, x, 2) + diff(u, y, 2)"],
        lambda rng: loudspeakers(rng, frequency=lambda k: np.hypot(k, 6)),
    ),
    "decaying tracer": Law(
        ["x", "t"],
        ["u"],
        ["diff(u, t) + diff(u, x) + u = 0.005*diff(u, x, 2)"],
        lambda rng: hot_spots(rng, (1,), 0.005, 1.0),
        300,
    ),
    "orthotropic plate": Law(
        ["x", "y"], ["w"], ["diff(w, x, 4) + 3*diff(w, x, x, y, y) + 2*diff(w, y, 4)"], orthotropic, 200
    ),
    "Oseen flow": Law(
        ["x", "y"],
        ["u", "v", "p"],
        ["diff(u, x) + diff(p, x) = laplacian(u)/10", "diff(v, x) + diff(p, y) = laplacian(v)/10", "div(u, v)"],
        oseenlets,
        150,
    ),
}
LAWS = NAMED | OTHERS


@functools.cache
def kernel_of(name):
    law = LAWS[name]
    return kernelgen.compile(kernelgen.Spec(law.coordinates, law.components, constraints=law.constraints))


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def measured(name, seed, sensors=0, noise=0.02, samples=None):
    """(the points, their noisy values, other points, the true values there), at random places or from fixed sensors."""
    law, rng = LAWS[name], np.random.default_rng(seed)
    field, count, dimension = law.field(rng), samples or law.samples, len(law.coordinates)
    points = rng.random((count, dimension))
    if sensors:
        times = np.linspace(0, 1, max(count // sensors, 12))
        points = np.c_[np.repeat(points[:sensors, :-1], len(times), axis=0), np.tile(times, sensors)]
    low, high = points.min(axis=0), points.max(axis=0)
    others = low + (high - low) * rng.uniform(0.05, 0.95, (1000, dimension))
    values = field(points)
    return points, values + noise * rms(field(others)) * rng.normal(size=values.shape), others, field(others)
