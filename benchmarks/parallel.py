import tempfile
import time

import dask.array as da
import numpy as np
import xarray as xr
from distributed import Client, LocalCluster

import kernelgen
from benchmarks.common import best_time, flow, in_new_process
from benchmarks.speed import noisy

FIT = """
import time, numpy as np, kernelgen
from benchmarks.common import flow, peak_bytes
rng = np.random.default_rng(0)
def fitted(count):
    points = rng.random((count, 2))
    return kernelgen.fit("div_free_2d", points, flow(points) + 0.05 * rng.normal(size=points.shape))
fitted(500)
start = time.perf_counter()
fitted({})
print(time.perf_counter() - start, peak_bytes())
"""


def series():
    """400 noisy frames of 128², or 40 for the fit, on one core and on all"""
    axes, _, values = noisy(128, 2)
    frames = {name: (("time", "x", "y"), np.repeat(values[None, ..., n], 400, 0)) for n, name in enumerate("uv")}
    dataset = xr.Dataset(frames, dict(zip("xy", axes, strict=True)))
    for method, count in (("spline", 400), ("fit", 40)):
        some = dataset.isel(time=slice(count))
        one, every = (
            best_time(
                lambda m=method, frames=some, n=workers: kernelgen.apply_dataset(
                    "div_free_2d", frames, method=m, workers=n
                ),
                1,
            )
            for workers in (1, None)
        )
        print(f"  {method}: {one / count:.3f} s a frame, and {one / every:.2f} times faster on all cores")


def fit_scaling():
    """fit of 50,000 and of 500,000 noisy 2D points"""
    few, many = (in_new_process(FIT.format(count)) for count in (50_000, 500_000))
    print(f"  time {many[0] / few[0]:.1f} x, peak memory {many[1] / few[1]:.1f} x")


def _slab(x, count):
    axis = np.arange(count) * 2 * np.pi / count
    return flow(np.stack(np.meshgrid(x, axis, axis, indexing="ij"), -1))


def large_volume(count=416, limit=430e6):
    """a periodic volume on two workers that can each hold a quarter of it"""
    axis = np.arange(count) * 2 * np.pi / count
    values = da.from_array(axis, 2).map_blocks(
        _slab, count, new_axis=(1, 2, 3), chunks=(2, count, count, 3), dtype=float
    )
    dataset = xr.Dataset(
        {name: (("x", "y", "z"), values[..., n]) for n, name in enumerate("uvw")}, dict.fromkeys("xyz", axis)
    )
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            memory_limit=limit,
            local_directory=folder,
            dashboard_address=None,
            host="127.0.0.1",
        ) as cluster,
        Client(cluster),
    ):
        start = time.perf_counter()
        result = kernelgen.apply_dataset("div_free_3d", dataset, boundary="periodic")
        error = float(abs(result.u - dataset.u).max())
    print(
        f"  {values.nbytes / 1e9:.2f} GB, {values.nbytes / limit:.1f} times a worker's limit: "
        f"{time.perf_counter() - start:.0f} s, error {error:.0e}"
    )
