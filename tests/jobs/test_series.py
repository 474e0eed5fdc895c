"""Whole series: xarray, dask, and a local cluster that loses a worker."""

import functools
import os
import signal
import weakref
from types import SimpleNamespace

import dask
import distributed
import numpy as np
import pytest
import xarray as xr
from conftest import expects_much_removed, python, sweep
from fields import FLOWS, box, mesh

import kernelgen
from kernelgen.common import machine
from kernelgen.jobs.series import running

pytestmark = expects_much_removed
AXES = box(14, 12)


def flow_series(frames, axes=AXES):
    values = FLOWS["cells"](mesh(axes)) + 0.1 * np.random.default_rng(0).normal(size=(frames, 2, *map(len, axes), 2))
    dims = ("time", "level", "x", "y")
    variables = {
        "east": (dims, values[..., 0], {"units": "m/s"}),
        "north": (dims, values[..., 1]),
        "tide": ("time", np.ones(frames)),
    }
    times = np.datetime64("2020-01-01", "ns") + np.arange(frames) * np.timedelta64(1, "h")
    return xr.Dataset(variables, {"x": ("x", axes[0], {"units": "m"}), "y": axes[1], "time": times}).transpose(
        "time", "y", "level", "x"
    )


@pytest.mark.parametrize("refine", [1, 2])
def test_datasets_map_over_other_dimensions(refine):
    given = flow_series(2).isel(y=slice(None, None, -1))
    result = kernelgen.decompose_dataset("div_free_2d", given, refine=refine)
    frame = given.isel(time=1, level=0).transpose("x", "y")
    parts = kernelgen.decompose("div_free_2d", (frame.x, frame.y), np.stack([frame.east, frame.north], axis=-1))
    ours = result.isel(time=1, level=0).transpose("x", "y")
    for name, part in (("north", parts.constrained), ("north_complement", parts.complement)):
        np.testing.assert_allclose(ours[name], part(mesh([ours.x, ours.y]))[..., 1], rtol=0, atol=4e-15)
    assert result.east.dims == given.east.dims
    assert result.east.units == "m/s"
    assert result.x.units == "m"
    assert result.tide.identical(given.tide)
    assert ours.removed_energy == parts.constrained.report.removed_energy


def test_names_can_be_given():
    renamed = flow_series(1).rename(x="along", y="across", east="a", north="b").assign(c=lambda d: d.a)
    with pytest.raises(kernelgen.KernelgenError, match="dims="):
        kernelgen.apply_dataset("div_free_2d", renamed)
    result = kernelgen.apply_dataset("div_free_2d", renamed, dims=["along", "across"], components=["a", "b"])
    np.testing.assert_array_equal(result.a, kernelgen.apply_dataset("div_free_2d", flow_series(1)).east)


def test_dask_data_stay_lazy_with_a_frame_a_task():
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed too early")):
        lazy = kernelgen.apply_dataset("div_free_2d", flow_series(3).chunk(x=5))
    assert lazy.east.chunks == ((1, 1, 1), (12,), (1, 1), (14,))
    xr.testing.assert_identical(lazy.compute(), kernelgen.apply_dataset("div_free_2d", flow_series(3)))


def test_a_chunked_periodic_volume_is_gathered_for_another_grid(rng):
    coordinates = dict.fromkeys("xyz", np.arange(7.0))
    given = xr.Dataset({name: (("x", "y", "z"), rng.normal(size=(7, 7, 7))) for name in "uvw"}, coordinates)
    result = kernelgen.apply_dataset("div_free_3d", given.chunk(x=4), boundary="periodic", grid=(4, 5, 6))
    expected = kernelgen.apply_dataset("div_free_3d", given, boundary="periodic", grid=(4, 5, 6))
    xr.testing.assert_allclose(result.compute(), expected)


@pytest.fixture
def client():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
        "silence_logs": 50,
    }
    with (
        distributed.LocalCluster(**options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def kill_a_worker(client):
    os.kill(next(iter(client.run(os.getpid).values())), signal.SIGKILL)


@sweep
def test_a_dataset_on_a_cluster_that_loses_a_worker(client):
    kernel = kernelgen.compile(kernelgen.Spec(["x", "y"], ["u", "v"], [["Dx + 1/8", "Dy"]]))
    lazy = kernelgen.apply_dataset(kernel, flow_series(12).chunk(time=1)).east.data
    futures = client.compute(list(lazy.to_delayed().ravel()))
    next(distributed.as_completed(futures, loop=client.loop))
    assert not all(future.done() for future in futures)
    kill_a_worker(client)
    np.testing.assert_array_equal(
        client.compute(lazy).result(timeout=120), kernelgen.apply_dataset(kernel, flow_series(12)).east
    )


@sweep
def test_the_command_on_a_cluster_that_loses_a_worker(client, run, monkeypatch):
    flow_series(8).to_netcdf("in.nc")
    run("apply", "div_free_2d", "in.nc", "-o", "serial.nc")
    results, killed = running.results, []

    def interrupted(*arguments):
        for number, result in enumerate(results(*arguments)):
            if number == 3:
                killed.append(kill_a_worker(client))
            yield result

    monkeypatch.setattr(running, "results", interrupted)
    run("apply", "div_free_2d", "in.nc", "-o", "cluster.nc", "--scheduler", client.scheduler.address)
    assert killed
    xr.testing.assert_identical(xr.load_dataset("cluster.nc"), xr.load_dataset("serial.nc"))
    assert xr.load_dataset("cluster.nc").time.equals(flow_series(8).time)


@pytest.mark.parametrize("suffix", ["nc", "npz"])
def test_frames_are_written_as_they_come(run, monkeypatch, suffix):
    """It counts the results that are in memory, so it needs no measurement of time or memory."""
    flow_series(6).to_netcdf("in.nc")
    results, alive, most = running.results, weakref.WeakSet(), []

    def watched(*arguments):
        for result in results(*arguments):
            alive.add(result)
            most.append(len(alive))
            yield result

    monkeypatch.setattr(running, "results", watched)
    run("apply", "div_free_2d", "in.nc", "-o", f"out.{suffix}")
    assert len(most) == 12
    assert max(most) <= 3


@sweep
@pytest.mark.skipif(machine.cores() < 2, reason="one core has no workers")
def test_a_killed_worker_gives_one_error(monkeypatch):
    monkeypatch.setattr(running, "_START_SECONDS", -1)
    job = SimpleNamespace(settings=SimpleNamespace(workers=2), samples_in_a_frame=1)
    tasks = [int, int, *[functools.partial(os._exit, 9)] * 8]
    with pytest.raises(kernelgen.KernelgenError, match="worker process was killed"):
        list(running.on_all_cores(tasks, job, len(tasks)))


ORPHANING = """
import os, types
from kernelgen.jobs.series import running as series
series._START_SECONDS = -1
job = types.SimpleNamespace(settings=types.SimpleNamespace(workers=2), samples_in_a_frame=1)
for pid in series.on_all_cores([os.getpid] * 20, job, 20):
    if pid != os.getpid():
        print(pid, flush=True)
        os._exit(0)
"""


@sweep
@pytest.mark.skipif(machine.cores() < 2, reason="one core has no workers")
def test_workers_end_with_their_parent():
    """The script's output is closed only once its workers have ended too."""
    assert int(python("-c", ORPHANING)) > 0
