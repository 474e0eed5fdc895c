"""Made-up measurements, with which the manual's commands can be tried."""

from pathlib import Path

import click
import numpy as np

from kernelgen.common.atomic import replacing
from kernelgen.common.messages import Option
from kernelgen.common.tensors import Array, mesh
from kernelgen.errors import KernelgenError


def piv_frame(seed: int) -> str:
    """Two vortices in a stream, with noise, a few outliers and a few missing ones."""
    rng = np.random.default_rng(seed)
    x, y = np.meshgrid(np.arange(48) * 2.0, np.arange(32) * 2.0, indexing="ij")
    flow = np.full(x.shape, 0.3 + 0j)  # u + i v
    for centre, strength in ((30 + 2 * seed + 36j, 0.2), (62 + 2 * seed + 25j, -0.16)):
        offset = x + 1j * y - centre
        flow += 1j * strength * offset * np.exp(-(abs(offset) ** 2) / 300)
    chance = rng.random(x.shape)
    flow += (rng.normal(size=(*x.shape, 2)) @ [1, 1j]) * np.where(chance < 0.03, 1.2, 0.08)
    flow[chance > 0.98] = complex(np.nan, np.nan)
    rows = np.dstack([x, y, flow.real, flow.imag]).reshape(-1, 4)
    return "".join(["x[mm] y[mm] u[m/s] v[m/s]\n", *(" ".join(f"{value:.5g}" for value in row) + "\n" for row in rows)])


def drifting_cells(points: Array, times: Array) -> Array:
    """Taylor–Green vortices, carried along by a uniform flow."""
    x, y = (points - np.outer(times, [0.8, 0.5])).T
    return np.stack([0.8 + np.sin(x) * np.cos(y), 0.5 - np.cos(x) * np.sin(y)], axis=-1)


def pipe_flow(points: Array) -> Array:
    """Poiseuille flow along x, in a pipe with a radius of 6 mm. It is NaN outside."""
    speed = 0.5 * (1 - np.sum(points[..., 1:] ** 2, axis=-1, keepdims=True) / 0.006**2)
    return np.asarray(np.where(speed > 0, speed, np.nan) * [1, 0, 0])


def magnetic_bottle(points: Array) -> Array:
    """A uniform field of 0.3 T along z, plus two dipoles at z = ±0.25 m."""
    return np.asarray(
        [0, 0, 0.3] + 6.75e-4 * (_dipole(points - [0, 0, 0.25]) + _dipole(points + np.array([0, 0, 0.25])))
    )


def buried_bodies(points: Array) -> Array:
    """The vertical part of three dipoles' field, in nT."""
    bodies = np.array([[3000, 4000, -900], [6500, 6000, -1200], [5500, 2500, -1500]])
    return np.asarray(_dipole(points[..., None, :] - bodies)[..., 2] @ [1e11, -2e11, 3e11])


def wind_parts(degrees: Array) -> tuple[Array, Array]:
    """A rotational wind and a divergent wind, at (..., 2) longitudes and latitudes."""
    longitude, latitude = np.radians(np.moveaxis(degrees, -1, 0))
    c, s = np.cos(latitude), np.sin(latitude)
    rotational = 15 * c + 8 * c**3 * (c**2 - 4 * s**2) * np.cos(4 * longitude), 32 * c**3 * s * np.sin(4 * longitude)
    divergent = 6 * c**5 * np.cos(6 * longitude), -6 * c**5 * s * np.sin(6 * longitude)
    return np.stack(rotational, axis=-1), np.stack(divergent, axis=-1)


def _dipole(offsets: Array) -> Array:
    distances = np.linalg.norm(offsets, axis=-1, keepdims=True)
    return np.asarray(3 * offsets * offsets[..., 2:] / distances**5 - [0, 0, 1] / distances**3)


def _nodes(*axes: Array) -> Array:
    return mesh(axes).reshape(-1, len(axes))


def _measured(name: str) -> tuple[str, Array, Array, float]:
    """A sample's header, its columns of time and position, its exact field, and the standard deviation of its noise."""
    rng = np.random.default_rng(0)
    match name:
        case "tracks":
            times = np.repeat(np.arange(11) / 10, 150)
            points = rng.uniform(0, 6, (1650, 2))
            return "time [s],x [m],y [m],u [m/s],v [m/s]", np.c_[times, points], drifting_cells(points, times), 0.05
        case "vessel":
            points = _nodes(np.arange(13.0), *[np.arange(14) - 6.5] * 2) / 1000
            return "x [m],y [m],z [m],u [m/s],v [m/s],w [m/s]", points, pipe_flow(points), 0.025
        case "magnet":
            points = rng.uniform(-0.1, 0.1, (300, 3))
            points[np.arange(300), np.arange(300) % 3] = np.resize([-0.1, 0.1], 300)
            return "x [m],y [m],z [m],Bx [T],By [T],Bz [T]", points, magnetic_bottle(points), 1e-3
        case "survey":
            across = _nodes(np.linspace(0, 10_000, 17), np.linspace(0, 10_000, 51))
            points = np.c_[across, 150 + 60 * np.sin(across @ [1 / 300, 1 / 900])]
            return "easting [m],northing [m],height [m],anomaly [nT]", points, buried_bodies(points)[:, None], 1.0
        case "winds":
            points = _nodes(np.arange(0.0, 360, 5), np.arange(-90.0, 91, 5))
            return "longitude,latitude,u [m/s],v [m/s]", points, np.add(*wind_parts(points)), 0.0
    points = _nodes(*[np.linspace(0, 5, 41)] * 2)
    x, y = points.T
    return "x [mm],y [mm],u [mm],v [mm]", points, 0.01 * np.c_[np.sin(x) * np.cos(y), x * y / 5], 2e-4


def soil_temperature(depths: Array, seconds: Array) -> Array:
    """The temperature in °C under a surface that is warmed once a day. The diffusivity is 5e-7 m²/s."""
    frequency = 2 * np.pi / 86400
    phases = depths * np.sqrt(frequency / (2 * 5e-7))
    return np.asarray(12 + 6 * np.exp(-phases) * np.cos(frequency * seconds - phases))


def _soil_record() -> str:
    """Four thermometers, read every two hours for two days."""
    seconds, depths = _nodes(7200.0 * np.arange(25), np.array([0.02, 0.1, 0.15, 0.3])).T
    readings = soil_temperature(depths, seconds) + 0.05 * np.random.default_rng(1).normal(size=len(depths))
    rows = zip(np.datetime64("2024-06-01T14:00") + seconds.astype("m8[s]"), depths, readings, strict=True)
    return "".join(["time,depth [m],T [degC]\n", *(f"{date},{depth:g},{value:.3f}\n" for date, depth, value in rows)])


def _table(name: str) -> str:
    if name == "soil":
        return _soil_record()
    header, places, field, noise = _measured(name)
    rows = np.c_[places, field + noise * np.random.default_rng(1).normal(size=field.shape)]
    return "".join([f"{header}\n", *(",".join(f"{value:.7g}" for value in row) + "\n" for row in rows)])


def write_samples(name: str, folder: Path) -> None:
    texts = {"piv.txt": piv_frame(0), "piv2.txt": piv_frame(1)} if name == "piv" else {f"{name}.csv": _table(name)}
    files = {folder / file: text.encode() for file, text in texts.items()}
    for path, content in files.items():
        if path.exists() and not (path.is_file() and path.read_bytes() == content):
            raise KernelgenError(
                f"{path} exists, and would be overwritten", Option("output", phrase="name another folder with {}")
            )
    for path, content in files.items():
        with replacing(path) as scratch:
            scratch.write_bytes(content)
        click.echo(f"wrote {path}")
