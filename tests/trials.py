"""Fits to randomly drawn laws, fields, layouts, sizes and noises, each compared with a thin plate spline."""

import functools
import warnings
from typing import NamedTuple

import numpy as np
from scipy.interpolate import RBFInterpolator
from scipy.spatial import Delaunay
from scipy.special import y0

import kernelgen
from kernelgen.common.tensors import mesh

if __package__:  # for the benchmarks
    from tests import zoo
else:
    import zoo


def rankine_vortex(rng):
    centre, core = rng.uniform(0.3, 0.7, 2), rng.uniform(0.08, 0.2)
    return lambda p: (p - centre)[:, ::-1] * [1, -1] / np.maximum(np.sum((p - centre) ** 2, 1), core**2)[:, None]


def compact_vortex(rng):
    centre, radius, power = rng.uniform(0.35, 0.65, 2), rng.uniform(0.15, 0.35), rng.integers(2, 4)

    def flow(p):
        swirl = np.maximum(1 - np.sum((p - centre) ** 2, 1) / radius**2, 0) ** power
        return (p - centre)[:, ::-1] * [1, -1] * swirl[:, None]

    return flow


def parallel_flow(rng):
    """A flow along x, whose profile may have a kink."""
    middle, width = rng.uniform(0.3, 0.7), rng.uniform(0.05, 0.3)
    profile = (np.tanh, np.abs, np.square, lambda s: np.exp(-(s**2)))[rng.integers(4)]
    return lambda p: np.outer(profile((p[:, 1] - middle) / width), [1, 0])


def cells_with_a_ripple(rng):
    cells, share, factor = zoo.cells(rng), 10 ** rng.uniform(-3, -1), rng.uniform(2.5, 4)
    return lambda p: cells(p) + share * cells(factor * p)


def kinked_waves(rng):
    """The vorticity jumps, or has a kink, along oblique lines."""
    waves = list(zip(rng.normal(size=(3, 2)) * 4, rng.uniform(0, 6, 3), strict=True))
    power = rng.integers(1, 3)
    return lambda p: sum(
        np.outer(np.maximum(np.sin(p @ k + shift), 0) ** power, k[::-1] * [1, -1]) for k, shift in waves
    )


def straining_flow(rng):
    """An affine field with a weak eddy."""
    (a, b, c), eddy, share = rng.normal(size=3), compact_vortex(rng), 10 ** rng.uniform(-2, 0.5)
    return lambda p: p @ np.array([[a, b], [c, -a]]) + share * eddy(p)


PLANE_FLOWS = [
    *zoo.FLOWS.values(),
    *(rankine_vortex, compact_vortex, parallel_flow, cells_with_a_ripple, kinked_waves, straining_flow),
]


def plane_flow(rng):
    return PLANE_FLOWS[rng.integers(len(PLANE_FLOWS))](rng)


def plane_gradient(rng):
    flow = plane_flow(rng)
    return lambda p: flow(p)[:, ::-1] * [1, -1]


def hills_vortex(rng):
    centre, radius = rng.uniform(0.4, 0.6, 3), rng.uniform(0.25, 0.45)

    def flow(p):
        r = (p - centre) / radius
        squares, z, axis = np.sum(r**2, axis=1, keepdims=True), r[:, 2:], np.array([0, 0, 1])
        inside = 1.5 * (axis * (1 - 2 * squares) + r * z)
        outside = (1.5 * r * z / squares - axis / 2) / squares**1.5 - axis
        return np.where(squares < 1, inside, outside)

    return flow


def flow_in_space(rng):
    if (kind := rng.integers(4)) < 3:
        return (zoo.vortex_ring, zoo.abc_flow, hills_vortex)[kind](rng)
    flow = (zoo.cells, parallel_flow, compact_vortex)[rng.integers(3)](rng)
    return lambda p: np.c_[flow(p[:, :2]), np.zeros(len(p))]


def gradient_in_space(rng):
    centres, widths = rng.uniform(0, 1, (3, 3)), rng.uniform(0.2, 0.4, 3)
    blobs = list(zip(centres, widths, rng.normal(size=3), strict=True))
    return lambda p: sum(q * (p - c) * np.exp(-np.sum((p - c) ** 2, 1) / w**2)[:, None] for c, w, q in blobs)


def _outside(rng, dimension):
    """A place beside the unit box."""
    place = rng.uniform(0, 1, dimension)
    place[rng.integers(dimension)] = 0.5 + rng.choice([-1, 1]) * (0.5 + 10 ** rng.uniform(-0.8, 0.2))
    return place


def plane_magnet(rng):
    """Wires beside the box, or a multipole with a weak high harmonic."""
    wires = [(complex(*_outside(rng, 2)), rng.normal()) for _ in range(3)]
    main, high, share = rng.integers(1, 4), rng.integers(5, 10), 10 ** rng.uniform(-3, -1)
    is_multipole = rng.random() < 0.5

    def field(p):
        z = p[:, 0] + 1j * p[:, 1]
        w = 2 * z - 1 - 1j
        b = w**main + share * w**high if is_multipole else sum(current / (z - wire) for wire, current in wires)
        return np.c_[b.imag, b.real]

    return field


def magnet(rng):
    """Dipoles beside the box, or a long magnet without a field along itself."""
    if rng.random() < 0.4:
        across = plane_magnet(rng)
        return lambda p: np.c_[across(p), np.zeros(len(p))]
    dipoles = [(_outside(rng, 3), rng.normal(size=3)) for _ in range(2)]

    def of_dipole(r, moment):
        distance = np.linalg.norm(r, axis=1, keepdims=True)
        return 3 * r * (r @ moment)[:, None] / distance**5 - moment / distance**3

    return lambda p: sum(of_dipole(p - place, moment) for place, moment in dipoles)


def harmonic_function(rng):
    poles = [(_outside(rng, 3), rng.normal()) for _ in range(3)]
    return lambda p: sum(charge / np.linalg.norm(p - place, axis=1, keepdims=True) for place, charge in poles)


def stokes_flow(rng):
    """The flow of a point force beside the box, or a channel flow, whose second component is zero."""
    if rng.random() < 0.3:
        return lambda p: np.c_[p[:, 1] * (1 - p[:, 1]), np.zeros(len(p)), -2 * p[:, 0]]
    place, force = _outside(rng, 2), rng.normal(size=2)

    def flow(p):
        r = p - place
        squares = np.sum(r**2, axis=1, keepdims=True)
        along = (r @ force)[:, None] / squares
        return np.c_[r * along - force * np.log(squares) / 2, 2 * along]

    return flow


def stokes_flow_in_space(rng):
    """The flow of a point force beside the box, or a pipe flow, in which two components are zero."""
    if rng.random() < 0.4:
        return lambda p: np.c_[0 * p[:, :2], 1 - np.sum((p[:, :2] - 0.5) ** 2, axis=1), -4 * p[:, 2]]
    place, force = _outside(rng, 3), rng.normal(size=3)

    def flow(p):
        r = p - place
        distance = np.linalg.norm(r, axis=1, keepdims=True)
        along = (r @ force)[:, None] / distance**3
        return np.c_[force / distance + r * along, 2 * along]

    return flow


def plane_stress(rng):
    """The stress under a line load beside the box, or in a bent beam, where one component is zero."""
    if rng.random() < 0.3:
        return lambda p: np.c_[p[:, 0] * (p[:, 1] - 0.5), 0 * p[:, 0], (0.25 - (p[:, 1] - 0.5) ** 2) / np.sqrt(2)]
    place, force = _outside(rng, 2), rng.normal(size=2)

    def stress(p):
        x, y = (p - place).T
        return np.c_[x * x, y * y, np.sqrt(2) * x * y] * ((p - place) @ force / (x * x + y * y) ** 2)[:, None]

    return stress


def standing_sound(rng):
    """Plane waves and a source beside the box, all with the wave number 9."""
    angles, shifts = rng.uniform(0, 2 * np.pi, (2, rng.integers(1, 5)))
    place, strength, directions = _outside(rng, 2), rng.normal(), np.array([np.cos(angles), np.sin(angles)])
    return lambda p: np.c_[
        np.cos(9 * p @ directions + shifts).sum(axis=1) + strength * y0(9 * np.linalg.norm(p - place, axis=1))
    ]


def seepage(rng):
    """The head round wells beside the box, in ground that conducts four times better along x."""
    wells = [(_outside(rng, 2), rng.normal()) for _ in range(3)]
    return lambda p: np.c_[sum(rate * np.log(np.sum(((p - place) * [1, 2]) ** 2, axis=1)) for place, rate in wells)]


#: Scalar laws in the plane that are not built in.
OWN_LAWS = {"helmholtz": "laplacian(p) + 81*p", "darcy": "4*diff(p,x,x) + diff(p,y,y)"}


@functools.cache
def kernel_of(name):
    if name not in OWN_LAWS:
        return name
    return kernelgen.compile(
        kernelgen.Spec(name=name, coordinates=["x", "y"], components=["p"], constraints=[OWN_LAWS[name]])
    )


#: (the spec, its dimension, a maker of fields). Plane flows are the commonest.
LAWS = [
    *[("div_free_2d", 2, plane_flow)] * 5,
    ("curl_free_2d", 2, plane_gradient),
    ("saint_venant_2d", 2, zoo.dent),
    ("equilibrium_2d", 2, plane_stress),
    *[("div_free_3d", 3, flow_in_space)] * 2,
    ("curl_free_3d", 3, gradient_in_space),
    ("magnetostatic_2d", 2, plane_magnet),
    ("magnetostatic_3d", 3, magnet),
    ("harmonic_3d", 3, harmonic_function),
    ("stokes_2d", 2, stokes_flow),
    ("stokes_3d", 3, stokes_flow_in_space),
    ("helmholtz", 2, standing_sound),
    ("darcy", 2, seepage),
]


def on_a_grid(rng, count, dimension):
    return (np.linspace(0, 1, max(round(count ** (1 / dimension)), 6)),) * dimension


def on_a_stretched_grid(rng, count, dimension):
    first, *others = on_a_grid(rng, count, dimension)
    return first**1.5, *others


def at_random(rng, count, dimension):
    return rng.random((count, dimension))


def in_a_ball(rng, count, dimension):
    points = rng.random((3 * count, dimension))
    return points[np.linalg.norm(points - 0.5, axis=1) < 0.5][:count]


def on_lines(rng, count, dimension):
    lines = max(round((count / 4) ** (1 / dimension)), 5)
    along = np.linspace(0, 1, max(count // lines ** (dimension - 1), 8))
    points = mesh([along, *[np.linspace(0.03, 0.97, lines)] * (dimension - 1)])
    points[..., 1:] += 0.03 * np.sin(3 * points[..., :1] + rng.uniform(0, 6, points.shape[1:])[..., 1:])
    return points.reshape(-1, dimension)


def in_clusters(rng, count, dimension):
    centres = rng.uniform(0.1, 0.9, (12, dimension))
    crowded = centres[rng.integers(12, size=count * 3 // 4)] + 0.06 * rng.normal(size=(count * 3 // 4, dimension))
    return np.vstack([crowded[((crowded > 0) & (crowded < 1)).all(axis=1)], rng.random((count // 4, dimension))])


def in_a_slab(rng, count, dimension):
    """Points in a thin slab that is oblique to the axes."""
    points, normal = rng.random((8 * count, dimension)), rng.normal(size=dimension)
    return points[abs((points - 0.5) @ normal) < 0.1 * np.linalg.norm(normal)][:count]


def round_a_hole(rng, count, dimension):
    points, centre, radius = rng.random((2 * count, dimension)), rng.uniform(0.3, 0.7, dimension), rng.uniform(0.1, 0.3)
    return points[np.linalg.norm(points - centre, axis=1) > radius][:count]


def in_an_ell(rng, count, dimension):
    points = rng.random((2 * count, dimension))
    return points[(points[:, :2] < 0.55).any(axis=1)][:count]


def in_a_strip(rng, count, dimension):
    """Points in a strip along the first axis, up to ten times longer than wide."""
    widths = np.append(1, np.full(dimension - 1, 10 ** rng.uniform(-1, -0.4)))
    return rng.uniform(0, 1 - widths) + widths * rng.random((count, dimension))


LAYOUTS = [on_a_grid, on_a_stretched_grid, at_random, in_a_ball, on_lines, in_clusters, in_a_slab]
LAYOUTS += [round_a_hole, in_an_ell, in_a_strip]
NOISES = [0, 0, 1e-4, 0.001, 0.01, 0.01, 0.05, 0.05, 0.2]
NOISE_KINDS = ["white", "white", "stated", "uneven", "outliers", "heavy-tailed", "rounded", "unequal"]


def measured(rng, points, exact, kind, noise):
    errors = noise * (rng.standard_t(4, exact.shape) if kind == "heavy-tailed" else rng.normal(size=exact.shape))
    if kind == "rounded":
        return np.round(exact / (3 * noise)) * 3 * noise
    if kind == "uneven":
        errors *= 5 ** (points[:, :1] - 0.5)
    if kind == "unequal":
        errors[:, -1] *= 4
    if kind == "outliers":
        errors += (rng.random((len(points), 1)) < 0.03) * rng.uniform(-4, 4, exact.shape)
    return exact + errors


class Trial(NamedTuple):
    """The field has fluctuations of 1. `where` and `values` are as `fit` takes them."""

    label: str
    spec: str
    where: object
    values: np.ndarray
    #: Random points within the samples' convex hull, and the field there.
    probes: np.ndarray
    truth: np.ndarray
    #: The noise that is given to the fit, if any.
    noise: float | None = None

    @property
    def points(self):
        return mesh(self.where).reshape(-1, len(self.where)) if isinstance(self.where, tuple) else self.where


def drawn(seed, most=5000):
    rng = np.random.default_rng([31, seed])
    spec, dimension, maker = LAWS[rng.integers(len(LAWS))]
    field, layout, noise = maker(rng), LAYOUTS[rng.integers(len(LAYOUTS))], NOISES[rng.integers(len(NOISES))]
    where = layout(rng, round(np.exp(rng.uniform(np.log(15 * dimension), np.log(most)))), dimension)
    shaped = mesh(where) if isinstance(where, tuple) else where
    points = shaped.reshape(-1, dimension)
    probes = rng.uniform(points.min(axis=0), points.max(axis=0), (3000, dimension))
    probes = probes[Delaunay(points[:: len(points) // 500 + 1], qhull_options="QJ").find_simplex(probes) >= 0][:400]
    # A field that is all but zero where the samples lie would be scaled up without bound.
    size = max(np.sqrt(field(probes).var(axis=0).mean()), 1e-3 * field(rng.random((1000, dimension))).std())
    kind = NOISE_KINDS[rng.integers(len(NOISE_KINDS))] if noise else "clean"
    values = measured(rng, points, field(points) / size, kind, noise).reshape(*shaped.shape[:-1], -1)
    name = field.__qualname__.split(".")[0]
    label = f"{seed}: {spec}, {name}, {len(points)} {layout.__name__}, {kind} {noise}"
    return Trial(label, spec, where, values, probes, field(probes) / size, noise if kind == "stated" else None)


class Verdict(NamedTuple):
    error: float
    #: The thin plate spline's error, with the best of three smoothings.
    peer_error: float
    #: The share of the errors within 2σ.
    covered: float
    warnings: list

    @property
    def is_bad(self):
        return self.error > 2 * self.peer_error or self.covered < 0.7


def thin_plate_error(trial):
    points = trial.points
    values, neighbours = trial.values.reshape(len(points), -1), None if len(points) < 800 else 40
    peers = (RBFInterpolator(points, values, neighbours, smoothing) for smoothing in (1e-9, 1e-3, 3e-2))
    return min(float(np.sqrt(np.mean((peer(trial.probes) - trial.truth) ** 2))) for peer in peers)


def judged(trial, **options):
    with warnings.catch_warnings(record=True, action="always") as seen:
        f = kernelgen.fit(kernel_of(trial.spec), trial.where, trial.values, noise=trial.noise, **options)
    errors = f(trial.probes) - trial.truth
    covered = float(np.mean(abs(errors) < 2 * f.std(trial.probes)))
    messages = [str(one.message) for one in seen]
    return Verdict(float(np.sqrt(np.mean(errors**2))), thin_plate_error(trial), covered, messages)
