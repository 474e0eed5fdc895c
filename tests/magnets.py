"""Fields whose sources lie among the samples or below them, in closed form."""

import lzma

import numpy as np

from kernelgen import Spec

NAVIER = Spec(["x", "y"], ["u", "v"], constraints=["laplacian(u, v) + 2*grad(div(u, v))"], name="plate")
WIRE = [[0, 0, -30], [0, 0, 30], [60, 0, 30], [60, 0, -30]]


def loop(points, centre, first, second):
    """Biot and Savart's field of the circle centre + first cos + second sin."""
    angles = 2 * np.pi * np.arange(200)[:, None] / 200
    offsets = points[:, None] - (centre + np.cos(angles) * first + np.sin(angles) * second)
    elements = -np.sin(angles) * first + np.cos(angles) * second
    return np.mean(np.cross(elements, offsets) / np.linalg.norm(offsets, axis=-1, keepdims=True) ** 3, axis=1)


def outside(rng, count, half, radius, dimension=3):
    points = rng.uniform(-half, half, (3 * count, dimension))
    return points[np.linalg.norm(points, axis=1) > radius][:count]


def round_a_coil(rng, count):
    """(points, the field)."""
    points = outside(rng, count, 1, 0.45)
    return points, loop(points, np.zeros(3), np.array([0.2, 0, 0]), np.array([0, 0.19, 0.06]))


def in_a_torus(rng, count):
    around, within, radii = *rng.uniform(0, 2 * np.pi, (2, count)), 0.25 * np.sqrt(rng.random(count))
    spokes = 1 + radii * np.cos(within)
    points = np.c_[spokes * np.cos(around), spokes * np.sin(around), radii * np.sin(within)]
    outward = [np.array([np.cos(angle), np.sin(angle), 0]) for angle in np.arange(8) * np.pi / 4]
    return points, sum(loop(points, normal, 0.55 * normal, np.array([0, 0, 0.55])) for normal in outward)


def round_a_sphere(rng, count):
    """Stokes' flow, with its pressure."""
    points = outside(rng, count, 2.5, 1)
    r, x = np.linalg.norm(points, axis=1, keepdims=True), points[:, :1]
    velocity = (1 - 3 / (4 * r) - 1 / (4 * r**3)) * [1, 0, 0] + 3 / 4 * x * points * (r**-5 - r**-3)
    return points, np.c_[velocity, -1.5 * x / r**3]


def round_a_hole(rng, count):
    """Kirsch's displacements of a plate in tension, for κ = 2."""
    points = outside(rng, count, 4, 1, 2)
    r, angle = np.hypot(*points.T), np.arctan2(*points.T[::-1])
    u = 3 * r * np.cos(angle) + 2 / r * (3 * np.cos(angle) + np.cos(3 * angle)) - 2 / r**3 * np.cos(3 * angle)
    v = -r * np.sin(angle) + 2 / r * (np.sin(3 * angle) - np.sin(angle)) - 2 / r**3 * np.sin(3 * angle)
    return points, np.c_[u, v]


#: name -> (spec, samples, options)
ENCLOSING = {
    "coil": ("magnetostatic_3d", round_a_coil, {}),
    "torus": ("magnetostatic_3d", in_a_torus, {"currents": [WIRE]}),
    "sphere": ("stokes_3d", round_a_sphere, {}),
    "plate": (NAVIER, round_a_hole, {}),
}


def with_noise(values, rng, share=0.01):
    return values + share * np.sqrt(np.mean(values**2)) * rng.normal(size=values.shape)


def flight_lines(rng):
    """21 draped lines of 50 samples."""
    x, y = np.meshgrid(np.linspace(0, 10, 21), np.linspace(0, 10, 50), indexing="ij")
    return np.c_[x.ravel(), y.ravel(), 0.2 + 0.08 * np.sin(1.3 * y + rng.uniform(0, 6, (21, 1))).ravel()]


def buried_poles(points, poles=((3, 4, -1.5), (6, 6, -1), (5, 3, -1.2), (4, 7, -2))):
    """Of alternating signs."""
    offsets = points[:, None] - np.array(poles)
    return np.einsum(
        "npd,p->nd", offsets / np.linalg.norm(offsets, axis=-1, keepdims=True) ** 3, (-1.0) ** np.arange(len(poles))
    )


def rio(path, whole=False, offset=0):
    """(points in m, the anomaly in nT, which are held out): every fourth line, of all or of the central part."""
    with lzma.open(path) as file:
        longitude, latitude, anomaly, height, line = np.loadtxt(
            file, delimiter=",", skiprows=1, usecols=(0, 1, 2, 3, 5)
        ).T
    kept = np.flatnonzero(whole | (abs(longitude + 42.25) < 0.1) & (abs(latitude + 22.23) < 0.1))[:: 1 if whole else 3]
    points = np.c_[111_195 * np.cos(np.radians(22.23)) * (longitude + 42.25), 111_195 * (latitude + 22.23), height]
    flown = np.unique(line[kept][line[kept] < 9000])  # the others are tie lines
    return points[kept], anomaly[kept], np.isin(line[kept], flown[offset::4])
