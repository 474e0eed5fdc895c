"""The gallery's pictures, from the code of the manual's own pages: python examples/gallery.py FOLDER"""

import contextlib
import re
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp

from kernelgen.cli import samples

DOCS = Path(__file__).resolve().parents[1] / "docs"
BLOCK = r"(?ms)^```(python|yaml|sh|c)\n(.*?)^```"


@contextlib.contextmanager
def _importing_from_here():
    """As in an interpreter that is started in the current folder, where a page may have compiled `generated`."""
    sys.path.insert(0, folder := str(Path.cwd()))
    sys.modules.pop("generated", None)
    try:
        yield
    finally:
        sys.path.remove(folder)


def run_page(page, kernelgen=lambda *words: subprocess.run([sys.executable, "-m", "kernelgen", *words], check=True)):
    """Runs its blocks in the current folder, and returns what its Python has defined."""
    namespace = {}
    for language, code in re.findall(BLOCK, page.read_text(encoding="utf-8")):
        if language == "python":
            with _importing_from_here():
                exec(code, namespace)
        elif language == "sh":
            for program, *words in (shlex.split(line, comments=True) for line in code.splitlines()):
                kernelgen(*words) if program == "kernelgen" else subprocess.run([program, *words], check=True)
        else:  # its first line names the file
            Path(code.split()[1]).write_text(code)
    return namespace


def triptych(labels, quantity, titles, measured, axes, result, exact):
    """`measured` is (x, y, values). The others are indexed [ix, iy] on `axes`."""
    figure = Figure(figsize=(11, 3.3), layout="constrained")
    first, second, third = canvases = figure.subplots(1, 3, sharex=True, sharey=True)
    result, errors = np.asarray(result), np.asarray(result) - np.asarray(exact)
    scale = {"vmin": np.nanmin(exact), "vmax": np.nanmax(exact)}
    x, y, values = measured
    size = np.clip(3e4 / np.size(x), 8, 30)
    if np.ndim(values) == 2:
        first.pcolormesh(x, y, np.transpose(values), **scale)
    elif np.iscomplexobj(values):
        first.quiver(x, y, values.real, values.imag)
    else:
        first.scatter(x, y, size, values, linewidths=0, **scale)
    figure.colorbar(second.pcolormesh(*axes, result.T, **scale), label=quantity)
    reach = np.nanmax(abs(errors))
    figure.colorbar(third.pcolormesh(*axes, errors.T, cmap="RdBu_r", vmin=-reach, vmax=reach), label=quantity)
    for canvas, title in zip(canvases, (*titles, "error"), strict=True):
        canvas.set(title=title, xlabel=labels[0])
    first.set_ylabel(labels[1])
    return figure


def nodes(*axes):
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)


def columns(name):
    return np.loadtxt(name, delimiter=",", skiprows=1).T


def piv(page):
    clean = page["clean"].transpose("x", "y")
    axes, (u, v) = (clean.x.values, clean.y.values), np.loadtxt("piv.txt", skiprows=1)[:, 2:].T.reshape(2, 48, 32)
    differences = np.gradient(v, axes[0], axis=0) - np.gradient(u, axes[1], axis=1)
    squares = [np.sum((nodes(*axes) - centre) ** 2, axis=-1) / 300 for centre in ((30, 36), (62, 25))]
    exact = sum(2 * size * (1 - square) * np.exp(-square) for size, square in zip((0.2, -0.16), squares, strict=True))
    labels, titles = ("x [mm]", "y [mm]"), ("differences of the samples", "fit")
    return triptych(labels, "vorticity [m/s per mm]", titles, (*axes, differences), axes, clean.vorticity, exact)


def pressure(page):
    flow, exact = page["flow"].transpose("x", "y"), page["exact"].transpose("x", "y")
    _, x, y, u, v = page["table"][page["table"][:, 0] == 0.5].T
    titles, axes = ("the particles at 0.5 s", "pressure"), (flow.x, flow.y)
    return triptych(("x [m]", "y [m]"), "p [Pa]", titles, (x, y, u + 1j * v), axes, flow.pressure, exact - exact.mean())


def mri(page):
    voxels, axis = page["voxels"][page["voxels"][:, 0] == 0.006], np.linspace(-6, 6, 97)
    points = nodes([0.006], axis / 1000, axis / 1000)[0]
    exact, across = samples.pipe_flow(points)[..., 0], np.arange(14) - 6.5
    result, measured = page["f"](points)[..., 0] + 0 * exact, (across, across, voxels[:, 3].reshape(14, 14))
    return triptych(("y [mm]", "z [mm]"), "u [m/s]", ("voxels", "fit"), measured, (axis, axis), result, exact)


def magnet(page):
    x, y, z, *_, along = columns("magnet.csv")
    found = page["xr"].load_dataset("map.nc").isel(y=5).transpose("x", "z")
    exact, near = samples.magnetic_bottle(nodes(found.x, [0], found.z)[:, 0])[..., 2], abs(y) < 0.04
    titles, measured = ("probes near y = 0", "fit at y = 0"), (x[near], z[near], along[near])
    return triptych(("x [m]", "z [m]"), "Bz [T]", titles, measured, (found.x, found.z), found.Bz, exact)


def proton(page):
    def motion(_, state):
        return np.r_[state[3:], 9.5788e7 * np.cross(state[3:], samples.magnetic_bottle(state[:3]))]

    path, times = 100 * page["path"], 1e-10 * np.arange(1, 10_001)
    exact = 100 * solve_ivp(motion, (0, times[-1]), [0, 0.018, 0, 8e5, 0, 4e5], t_eval=times, rtol=1e-9, atol=1e-12).y
    figure = Figure(figsize=(11, 3.3), layout="constrained")
    side, error = figure.subplots(1, 2)
    x, _, z, *_ = 100 * columns("magnet.csv")
    side.plot(z, x, ".", color="0.6", markersize=3)
    side.plot(path[:, 2], path[:, 0], linewidth=0.8)
    side.set(title="the probes, and the proton's path", xlabel="z [cm]", ylabel="x [cm]")
    error.plot(1e6 * times, 10 * np.linalg.norm(path - exact[:3].T, axis=1))
    error.set(title="distance from the path in the true field", xlabel="time [µs]", ylabel="mm")
    return figure


def survey(page):
    found, (x, y, _, anomaly) = page["found"].transpose("x", "y"), columns("survey.csv")
    titles, axes, exact = ("flight lines", "map at 400 m"), (found.x / 1000, found.y / 1000), page["exact"]
    labels = "easting [km]", "northing [km]"
    return triptych(labels, "anomaly [nT]", titles, (x / 1000, y / 1000, anomaly), axes, found["T"], exact)


def winds(page):
    parts = page["parts"].transpose("longitude", "latitude")
    axes, titles = (parts.longitude.values, parts.latitude.values), ("samples", "rotational part")
    rotational, divergent = (part[..., 1] for part in samples.wind_parts(nodes(*axes)))
    labels = "longitude [°]", "latitude [°]"
    return triptych(labels, "v [m/s]", titles, (*axes, rotational + divergent), axes, parts.v, rotational)


def strain(page):
    found = page["strain"].transpose("x", "y")
    axes, titles = (found.x.values, found.y.values), ("differences of the samples", "fit")
    differences = np.gradient(columns("displacements.csv")[2].reshape(41, 41), axes[0], axis=0)
    exact = 0.01 * np.outer(*np.cos(axes))
    return triptych(("x [mm]", "y [mm]"), "exx", titles, (*axes, differences), axes, found.exx, exact)


def darcy(page):
    axes, result = (page["axis"],) * 2, page["f"].on_grid()[1][..., 0]
    measured = (*axes, page["measured"][..., 0])
    return triptych("xy", "u", ("samples", "fit"), measured, axes, result, page["flux"][..., 0])


def main(folder, *names):
    folder, pages = Path(folder).resolve(), {"proton": "c_code", "darcy": "constraints"}
    for draw in (piv, pressure, mri, magnet, proton, survey, winds, strain, darcy):
        if (name := draw.__name__) in names or not names:
            with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
                draw(run_page(DOCS / f"{pages.get(name, name)}.md")).savefig(folder / f"{name}.png", dpi=80)


if __name__ == "__main__":
    main(*sys.argv[1:])
