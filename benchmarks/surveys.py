"""Samples round their sources, and the public survey beside harmonica."""

import contextlib
import tempfile
import time

import numpy as np
from click.testing import CliRunner

import kernelgen
from benchmarks.common import best_time, in_new_process
from benchmarks.measurements import SHARED
from kernelgen.cli.main import main
from kernelgen.common.tensors import mesh
from tests.magnets import ENCLOSING, rio, with_noise
from tests.measured import rms

SURVEY = SHARED / "mag_airborne_rio.csv.xz"
WHOLE = """
import time
import numpy as np
from benchmarks.common import peak_bytes
from tests.magnets import rio
import {package}
points, anomaly, held = rio({path!r}, whole=True)
start, box = time.perf_counter(), np.c_[points.min(axis=0), points.max(axis=0)]
errors = {prediction} - anomaly[held]
print(time.perf_counter() - start, peak_bytes() / 1e9, np.sqrt(np.mean(errors**2)))
"""
PREDICTIONS = {
    "kernelgen": "kernelgen.fit('harmonic_3d', points[~held], anomaly[~held, None], sources='below', box=box)"
    "(points[held])[:, 0]",
    # The quickest and most accurate of three settings that were tried.
    "harmonica": "harmonica.EquivalentSourcesGB(depth=1000, damping=10, window_size=20e3, block_size=500, "
    "random_state=0).fit(tuple(points[~held].T), anomaly[~held]).predict(tuple(points[held].T))",
}


def enclosed_sources():
    """1,500 samples with 1% noise: the rms error at other points, for three draws"""
    for name, (spec, draw, options) in ENCLOSING.items():
        rows, kernel = [], kernelgen.compile(spec)
        for seed in range(100, 103):
            rng, start = np.random.default_rng(seed), time.perf_counter()
            (points, values), (probes, exact) = draw(rng, 1500), draw(rng, 1000)
            f = kernelgen.fit(kernel, points, with_noise(values, rng), fill_value=np.nan, **options)
            seconds, kept = time.perf_counter() - start, np.isfinite(errors := f(probes) - exact).all(axis=1)
            rows.append([rms(errors[kept]) / rms(exact), np.mean(abs(errors) < 2 * f.std(probes)), seconds])
        (least, band, _), (most, _, seconds) = np.min(rows, axis=0), np.max(rows, axis=0)
        print(f"  {name}: {least:.2%} to {most:.2%}, in 2 sigma at least {band:.0%}, up to {seconds:.0f} s")


def airborne_survey():
    """every fourth flight line held out: the central part for each choice of lines, and then the whole file"""
    if not SURVEY.exists():
        return
    import harmonica

    central = []
    for offset in range(4):
        points, anomaly, held = rio(SURVEY, offset=offset)
        box = np.c_[points.min(axis=0), points.max(axis=0)]
        f = kernelgen.fit("harmonic_3d", points[~held], anomaly[~held, None], sources="below", box=box)
        errors = f(points[held])[:, 0] - anomaly[held]
        peer = harmonica.EquivalentSources(depth=1000, damping=10).fit(tuple(points[~held].T), anomaly[~held])
        band = f", in 2 sigma {np.mean(abs(errors) < 2 * f.std(points[held])[:, 0]):.0%}" if not offset else ""
        central.append([rms(errors), rms(peer.predict(tuple(points[held].T)) - anomaly[held])])
        print(f"  {central[-1][0]:.1f} nT{band}; harmonica {central[-1][1]:.1f}")
    print("  in the mean {:.1f} nT; harmonica {:.1f}".format(*np.mean(central, axis=0)))
    for package, prediction in PREDICTIONS.items():
        seconds, peak, error = in_new_process(WHOLE.format(package=package, path=str(SURVEY), prediction=prediction))
        print(f"  whole, {package}: {error:.1f} nT, {seconds:.0f} s, {peak:.2f} GB")


def axisymmetric_map():
    """a clean vortex ring on 101 × 201 nodes of (r, z), beside the plane fit of r times the same samples"""
    r, z = axes = np.linspace(0, 1, 101), np.linspace(-1, 1, 201)
    gaussian = np.exp(-8 * (r[:, None] ** 2 + z**2))
    values = np.dstack([16 * np.outer(r, z) * gaussian, (2 - 16 * r[:, None] ** 2) * gaussian])
    plane = best_time(lambda: kernelgen.fit("div_free_2d", axes, values * r[:, None, None]), 1)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        rows = np.dstack([mesh(axes), values]).reshape(-1, 4)
        np.savetxt("map.csv", rows, delimiter=",", header="r,z,ur,uz", comments="")
        np.save("at.npy", np.insert(rows[:, :2], 1, 0, axis=1))
        line = "apply div_free_3d map.csv --at at.npy -o out.npz"
        seconds = best_time(lambda: CliRunner().invoke(main, line.split(), catch_exceptions=False), 1)
        error = rms(np.c_[np.load("out.npz")["u"], np.load("out.npz")["w"]] - rows[:, 2:]) / rms(values)
    print(f"  {seconds:.0f} s, {seconds / plane:.1f} times the plane fit's; error {error:.0e}")
