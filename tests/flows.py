"""Flows whose derivatives, flow rates and potentials are known."""

import numpy as np

from kernelgen.common.tensors import mesh

EARTH_RADIUS = 6.371e6


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def plane_flow(rng, divergent=0.4, highest=14):
    """A function from points to (the solenoidal part, the whole flow, the vorticity, the divergence)."""
    numbers, angles = np.geomspace(3, highest, 24), rng.uniform(0, 7, 24)
    vectors, phases = numbers[:, None] * np.c_[np.cos(angles), np.sin(angles)], rng.uniform(0, 7, 24)
    swirls, sources = rng.normal(size=(2, 24)) / numbers**2 * [[1], [divergent]]

    def at(points):
        cosines, sines = (wave(points @ vectors.T + phases) for wave in (np.cos, np.sin))
        solenoidal = cosines * swirls @ (vectors[:, ::-1] * [1, -1])
        return (
            solenoidal,
            solenoidal + cosines * sources @ vectors,
            sines @ (swirls * numbers**2),
            -sines @ (sources * numbers**2),
        )

    return at


def pipe(rng, along=(0, 0, 1), radius=6.0, length=18.0, peak=1.0, noise=0.05):
    """(the axes, the noisy voxels, the centre, the unit vector along it, the flow rate). It ends inside the volume."""
    along, centre = np.array(along) / np.linalg.norm(along), rng.uniform(-0.5, 0.5, 3)
    reach = np.ceil(abs(along) * length / 2 + radius * np.sqrt(1 - along**2) + 3)
    axes = tuple(np.arange(-half, half + 1) for half in reach)
    offsets = mesh(axes) - centre
    profile = 1 - (np.sum(offsets**2, axis=-1) - (offsets @ along) ** 2) / radius**2
    values = peak * (profile[..., None] * along + noise * rng.normal(size=offsets.shape))
    values[(profile <= 0) | (abs(offsets @ along) > length / 2)] = np.nan
    return axes, values, centre, along, peak * np.pi * radius**2 / 2


def global_winds(rng, latitudes, longitudes, highest=25):
    """A Dataset with u and v, and what is true of them. The potentials are sums of plane waves in space."""
    import xarray as xr

    lat, lon = np.moveaxis(np.radians(mesh([latitudes, longitudes])), -1, 0)
    up = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)
    east = np.stack([-np.sin(lon), np.cos(lon), 0 * lon], axis=-1)
    truth, gradients = {}, []
    for potential, laplacian, size in ("streamfunction", "vorticity", 20), ("velocity_potential", "divergence", 4):
        k, normals = np.geomspace(2, highest, 24), rng.normal(size=(24, 3))
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        s, sizes = up @ normals.T, size / k**2
        truth[potential] = EARTH_RADIUS * np.sin(k * s) @ sizes
        truth[laplacian] = -(k**2 * (1 - s**2) * np.sin(k * s) + 2 * k * s * np.cos(k * s)) @ sizes / EARTH_RADIUS
        gradients.append(np.cos(k * s) * k * sizes @ normals)
    wind = np.cross(up, gradients[0]) + gradients[1]
    components = {"u": np.vecdot(wind, east), "v": np.vecdot(wind, np.cross(up, east))}
    coordinates = {
        "lat": ("lat", latitudes, {"units": "degrees_north"}),
        "lon": ("lon", longitudes, {"units": "degrees_east"}),
    }
    return xr.Dataset(
        {name: (("lat", "lon"), one, {"units": "m s-1"}) for name, one in components.items()}, coordinates
    ), truth


def magnet(points):
    """Of poles above and below y = 0, with its mirror planes at x, y and z = 0. By is even in all three."""
    poles = mesh([[-0.5, 0.5], [-1.5, 1.5], [-0.7, 0.7]]).reshape(-1, 3)
    offsets = points[..., None, :] - poles
    return np.sum(-np.sign(poles[:, 1:2]) * offsets / np.linalg.norm(offsets, axis=-1, keepdims=True) ** 3, axis=-2)
