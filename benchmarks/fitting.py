import tempfile
import time
from pathlib import Path

import numpy as np
import xarray
from scipy import fft

from benchmarks.common import best_time, in_new_process, mesh, samples
from kernelgen import QuasiInterpolant
from kernelgen.runtime.numerics import cache

FIT = """
import time
from benchmarks.common import peak_bytes, samples
from kernelgen import QuasiInterpolant
QuasiInterpolant("div_free_2d", *samples(9, 2))
before, start = peak_bytes(), time.perf_counter()
QuasiInterpolant("div_free_{1}d", *samples({0}, {1}))
print(time.perf_counter() - start, peak_bytes() - before, peak_bytes())
"""
SERIES = """
from benchmarks.common import peak_bytes
from kernelgen.cli.main import main
main(["apply", "div_free_2d", "{0}/in.nc", "-o", "{0}/out.nc", "--boundary", "periodic"], standalone_mode=False)
print(peak_bytes())
"""


def fft_and_direct():
    """the paper's sum at all nodes of 256^2, tables included; the direct time is scaled from 64 nodes"""
    axes, values = samples(256, 2)
    cache.clear()
    start = time.perf_counter()
    field = QuasiInterpolant("div_free_2d", axes, values, "zero", "sum")
    gridded = field.on_grid()[1][::36, ::36]
    middle = time.perf_counter()
    direct = field(mesh(axes)[::36, ::36])
    scaled = (time.perf_counter() - middle) * 256**2 / 64
    print(
        f"  FFT {middle - start:.2f} s, direct {scaled:.0f} s: {scaled / (middle - start):.0f} x, "
        f"difference {abs(direct - gridded).max():.0e}"
    )


def fit_cost():
    """an open box from cold, against one real FFT of 192^3 on one thread"""
    cube = np.random.default_rng(0).random((192,) * 3)
    unit = best_time(lambda: fft.rfftn(cube))
    for count in (64, 128):
        seconds, _, peak = in_new_process(FIT.format(count, 3))
        print(f"  {count}^3  {seconds:.1f} s = {seconds / unit:.0f} FFTs of {unit:.3f} s, peak {peak / 1e9:.2f} GB")


def scaling():
    """ten times the samples, and ten times the points"""
    for small, large, dimension in ((316, 1000, 2), (46, 100, 3)):
        few, many = (in_new_process(FIT.format(count, dimension)) for count in (small, large))
        print(
            f"  {small}^{dimension} to {large}^{dimension}  time {many[0] / few[0]:.1f} x, "
            f"memory {many[1] / few[1]:.1f} x"
        )
    for count, dimension in ((512, 2), (64, 3)):
        field = QuasiInterpolant(f"div_free_{dimension}d", *samples(count, dimension))
        points = np.random.default_rng(0).random((10_000_000, dimension))
        few, many = (best_time(lambda field=field, part=part: field(part)) for part in (points[:1_000_000], points))
        print(f"  {count}^{dimension}, 1e6 to 1e7 points  time {many / few:.1f} x")


def series_memory():
    """the peak memory of `apply` on a NetCDF series of 256^2 frames"""
    axes, values = samples(256, 2)
    for frames in (30, 300):
        with tempfile.TemporaryDirectory() as folder:
            variables = {
                name: (("time", "x", "y"), np.broadcast_to(values[..., n], (frames, 256, 256)))
                for n, name in enumerate("uv")
            }
            xarray.Dataset(variables, dict(zip("xy", axes, strict=True))).to_netcdf(Path(folder) / "in.nc")
            print(f"  {frames} frames  {in_new_process(SERIES.format(folder))[0] / 1e6:.0f} MB")
