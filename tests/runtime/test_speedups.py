"""The fast algorithms give the same results as the plain ones."""

import threading

import numpy as np
import pytest
import xarray as xr
from conftest import expects_much_removed, sweep, sweep_but
from dask.callbacks import Callback

import kernelgen
from kernelgen import DataError, QuasiInterpolant, decompose_dataset
from kernelgen.common import machine
from kernelgen.common.tensors import mesh
from kernelgen.jobs.datasets import mapping
from kernelgen.jobs.series import running
from kernelgen.runtime.kernels import fourier
from kernelgen.runtime.lattice.lattice_sum import LatticeSum
from kernelgen.runtime.numerics import threads

pytestmark = expects_much_removed


@sweep_but("div_free_2d-steps0-None-2e-09", "tension_1d-steps2-None-5e-11")
@pytest.mark.parametrize(
    ("name", "steps", "nu", "bound"),
    [
        ("div_free_2d", (1, 1), None, 2e-9),
        ("source_sink_2d", (0.2, 0.3), (1, 0), 1e-9),
        ("tension_1d", (0.3,), None, 5e-11),
    ],
)
def test_the_sum_at_many_points_equals_the_direct_sum(name, steps, nu, bound, rng, monkeypatch):
    axes = [step * np.arange(n) for step, n in zip(steps, (40, 31), strict=False)]
    field = QuasiInterpolant(name, axes, rng.normal(size=(*map(len, axes), 2)), "zero", "sum")
    points = rng.uniform(-1, 31, (600, len(steps))) * steps
    direct = field(points[:20], nu)
    sizes, direct_sum = [], LatticeSum._direct

    def counted_direct_sum(self, offsets, quantity):
        sizes.append(len(offsets))
        return direct_sum(self, offsets, quantity)

    monkeypatch.setattr(LatticeSum, "_direct", counted_direct_sum)
    assert abs(field(points, nu)[:20] - direct).max() < bound * abs(direct).max()
    assert sum(sizes) < 4
    assert np.array_equal(field(points, nu), field(points, nu))


def test_paths_are_circles_and_end_at_the_box():
    axes = [np.linspace(-1, 1, 17)] * 2
    field, times = QuasiInterpolant("div_free_2d", axes, mesh(axes)[..., ::-1] * [-1, 1]), np.linspace(0, -7, 15)
    paths = field.trace([[0.5, 0], [0.9, -0.9]], times)
    assert abs(paths[:, 0] - 0.5 * np.c_[np.cos(times), np.sin(times)]).max() < 1e-7
    assert np.isnan(paths[1:, 1]).all()
    assert paths[0, 1].tolist() == [0.9, -0.9]
    with pytest.raises(DataError, match="outside"):
        field.trace([[2, 0]], times)
    with pytest.raises(DataError, match="rises or falls"):
        field.trace([[0, 0]], [0, 2, 1])


def test_a_path_keeps_its_stream_function(rng):
    axes = (np.linspace(0, np.pi, 33),) * 2
    x, y = np.moveaxis(mesh(axes), -1, 0)
    values = np.stack([np.sin(x) * np.cos(y), -np.cos(x) * np.sin(y)], -1) + 0.03 * rng.normal(size=(33, 33, 2))
    field = kernelgen.fit("div_free_2d", axes, values)
    paths = field.trace(rng.uniform(1.1, 2, (30, 2)), np.linspace(0, 70, 8))
    assert np.ptp(field.potential(paths), axis=0).max() < 2e-6


@pytest.fixture
def volume(rng):
    coordinates = {"x": 0.3 * np.arange(20), "y": -0.2 * np.arange(15), "z": 1 + 0.25 * np.arange(16)}
    return xr.Dataset(
        {name: (("time", "z", "y", "x"), 1 + rng.normal(size=(2, 16, 15, 20))) for name in "uvw"}, coordinates
    )


@sweep_but("True")
@pytest.mark.parametrize("large", [False, True])
def test_a_volume_in_chunks_is_never_gathered(volume, large, monkeypatch):
    expected, sizes = decompose_dataset("div_free_3d", volume, boundary="periodic"), []
    monkeypatch.setattr(mapping, "memory_limit", lambda: 0 if large else 1e12)
    lazy = decompose_dataset("div_free_3d", volume.chunk(time=1, x=10, y=8, z=8), boundary="periodic")

    def record_size(key, result, *_):
        if "finalize" not in str(key):
            sizes.append(getattr(result, "size", 0))

    with Callback(posttask=record_size):
        xr.testing.assert_allclose(lazy.compute(scheduler="sync"), expected, rtol=0, atol=1e-13)
    assert max(sizes) < 2 * 16 * 15 * 20  # a frame has three components


def test_a_chunked_volume_with_a_gap_is_filled(volume):
    volume["u"][1, 3, 4, 5] = np.nan
    lazy, expected = (
        decompose_dataset("div_free_3d", one, boundary="periodic") for one in (volume.chunk(x=10), volume)
    )
    xr.testing.assert_allclose(lazy.compute(), expected, rtol=0, atol=1e-13)


@sweep
def test_very_many_samples_are_fitted_through_their_means(rng):
    points = rng.uniform(0, 3, (70_000, 2))
    x, y = points.T
    clean = np.c_[np.sin(x) * np.cos(y), -np.cos(x) * np.sin(y)]
    is_outlier = rng.random(len(x)) < 0.03
    noise = rng.normal(size=clean.shape) * np.where(is_outlier, 2, 0.05)[:, None]
    field = kernelgen.fit("div_free_2d", points, clean + noise)
    errors = (field(points) - clean)[:2000]
    assert np.std(errors) < 2e-3
    assert np.mean(field.report.outliers != is_outlier) < 2e-3
    assert field.report.noise == pytest.approx(0.05, rel=0.02)
    assert 0.5 < np.std(errors / field.std(points[:2000])) < 1.5


@sweep
def test_frames_are_identical_on_one_core_and_on_all(rng, monkeypatch):
    monkeypatch.setattr(running, "_START_SECONDS", 0)
    frames = xr.Dataset({name: (("time", "y", "x"), rng.normal(size=(9, 8, 8))) for name in "uv"})
    xr.testing.assert_identical(*(decompose_dataset("div_free_2d", frames, workers=n) for n in (1, None)))


def test_a_large_symbol_is_made_in_slabs(rng, monkeypatch):
    axes, values = [np.arange(40.0)] * 2, rng.normal(size=(40, 40, 2))
    whole = QuasiInterpolant("div_free_2d", axes, values, "periodic").on_grid()[1]
    monkeypatch.setattr(fourier, "_MOST_CACHED", 0)
    monkeypatch.setattr(fourier, "_slabs", lambda shape: threads.blocks(shape[0], 7))
    assert np.array_equal(QuasiInterpolant("div_free_2d", axes, values, "periodic").on_grid()[1], whole)


def test_a_job_shares_its_threads_and_leaves_none(monkeypatch):
    monkeypatch.setattr(machine, "cores", lambda: 2)
    before = set(threading.enumerate())
    with pytest.raises(ZeroDivisionError), threads.limit(None):
        used = {one for _ in range(20) for one in threads.each(lambda _: threading.current_thread(), range(4))}
        threads.each(lambda n: 1 / n, range(4))
    assert 1 <= len(used - before) <= 2
    assert not any(one.is_alive() for one in used)
