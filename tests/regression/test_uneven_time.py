"""Series with close time stamps, sudden changes, moving masks, or hardly any pattern in space."""

import warnings

import numpy as np
import pytest
from conftest import sweep, swept
from features import smooth_cells
from measured import rms

from kernelgen import DataError, fit
from kernelgen.common.tensors import mesh
from kernelgen.runtime.series import recording, windows
from kernelgen.runtime.series.windows import frame_starts

DRIFT = np.array([0.8, 0.5])


def drifting(points, times):
    """(the velocity, its rate)."""
    x, y = np.moveaxis(points - np.multiply.outer(times, DRIFT), -1, 0)
    slopes = np.cos(x) * np.cos(y), np.sin(x) * np.sin(y)
    rate = np.stack([DRIFT[1] * slopes[1] - DRIFT[0] * slopes[0], DRIFT[1] * slopes[0] - DRIFT[0] * slopes[1]], -1)
    return DRIFT + np.stack([np.sin(x) * np.cos(y), -np.cos(x) * np.sin(y)], -1), rate


def test_runs_of_close_stamps_are_frames():
    frames = np.arange(5) / 10
    assert frame_starts(np.add.outer(frames, [0, 1e-3]).ravel()).tolist() == [0, 2, 4, 6, 8]
    assert len(frame_starts(np.r_[frames, frames + 50])) == 10  # a pause
    assert len(frame_starts(np.r_[frames, 0.4001])) == 6


@pytest.mark.parametrize("stamps", [2, swept(60)])
def test_close_stamps_give_the_rate(stamps, rng):
    times = np.repeat(np.arange(7) / 10, 60) + np.arange(420) % stamps * 2e-3 / stamps
    points, probes = rng.uniform(0, 4, (420, 2)), rng.uniform(0.5, 3.5, (100, 2))
    series = fit("div_free_2d", points, drifting(points, times)[0] + 0.03 * rng.normal(size=(420, 2)), times=times)
    assert rms(series.at(0.35).rate(probes) - drifting(probes, 0.35)[1]) < 0.06


@sweep
def test_bursts_that_are_unrelated_are_fitted_one_by_one(rng):
    times = np.repeat(np.add.outer([0, 50, 100], np.arange(5) / 10).ravel(), 60)
    points, probes = rng.uniform(0, 4, (900, 2)), rng.uniform(0.5, 3.5, (100, 2))
    series = fit("div_free_2d", points, drifting(points, times)[0] + 0.03 * rng.normal(size=(900, 2)), times=times)
    assert rms(series.at(50.2).rate(probes) - drifting(probes, 50.2)[1]) < 0.1
    with pytest.raises(DataError, match="pause"):
        series.at(25)


@pytest.mark.parametrize("seed", [0, swept(2), swept(3)])
def test_a_uniform_flow_that_speeds_up(seed):
    rng, times = np.random.default_rng(seed), np.repeat(np.arange(10) / 10, 40)
    values = np.outer(times, [1, 0]) + 0.03 * rng.normal(size=(400, 2))
    series = fit("div_free_2d", rng.uniform(0, 4, (400, 2)), values, times=times)
    assert series.at(0.4).rate([2, 2]) == pytest.approx([1, 0], abs=0.05)


@sweep
def test_a_sudden_start_is_not_smeared(rng):
    times = np.repeat(np.arange(12) / 10, 100)
    points, probes = rng.random((len(times), 2)), rng.uniform(0.05, 0.95, (300, 2))
    values = smooth_cells(points) * (times > 0.55)[:, None] + 0.05 * rng.normal(size=points.shape)
    with warnings.catch_warnings(action="error"):
        series = fit("div_free_2d", points, values, times=times)
    errors = series.at(0.6)(probes) - smooth_cells(probes)
    assert rms(errors) < 0.015
    assert rms(series.at(0.5)(probes)) < 0.015
    assert np.mean(abs(errors) < 2 * series.at(0.6).std(probes)) > 0.8


def test_the_groups_of_a_grid_may_be_the_same_in_every_frame(rng):
    axes, times, sensors = (np.linspace(0, 4, 8),) * 2, np.arange(8) / 10, rng.integers(4, size=(8, 8))
    truth = drifting(mesh(axes), times[:, None, None])[0]
    values = truth + np.array([0.3, -0.3, 0.1, -0.1])[sensors, None] + 0.02 * rng.normal(size=truth.shape)
    errors = fit("div_free_2d", axes, values, times=times, groups=sensors).at(0.4)(mesh(axes)) - truth[4]
    assert np.std(errors, axis=(0, 1)).max() < 0.02
    with pytest.raises(DataError, match=r"for each sample, \(8, 8, 8\)"):
        fit("div_free_2d", axes, values, times=times, groups=sensors[0])


def test_a_moving_mask_is_filled_from_the_other_frames(rng):
    axes, times = (np.linspace(0, 4, 12),) * 2, np.arange(10) / 10
    truth = drifting(mesh(axes), times[:, None, None])[0]
    is_hidden = abs(mesh(axes)[..., 0] - 4 * times[:, None, None]) < 0.9
    values = np.where(is_hidden[..., None], np.nan, truth + 0.03 * rng.normal(size=truth.shape))
    assert rms((fit("div_free_2d", axes, values, times=times).at(0.5)(mesh(axes)) - truth[5])[is_hidden[5]]) < 0.03


@sweep
@pytest.mark.parametrize("room", [swept(1 << 27), 5000])
def test_a_series_does_not_read_the_callers_arrays_later(room, monkeypatch, rng):
    monkeypatch.setattr(recording, "_BYTES_IN_MEMORY", room)
    monkeypatch.setattr(windows, "_MOST_FRAMES", 12)
    axes, times = (np.linspace(0, 4, 6), np.linspace(0, 4, 6)), np.arange(20) / 10
    values = drifting(mesh(axes), times[:, None, None])[0] + 0.03 * rng.normal(size=(20, 6, 6, 2))
    noise = np.full(values.shape, 0.03)
    series = fit("div_free_2d", axes, values, times=times, noise=noise)
    for array in (values, noise, times, *axes):
        array *= 1000
    assert 0.003 < rms(series.at(0.2).std([[2, 2]])) < 0.03


def test_a_flow_that_pulses_from_frame_to_frame_is_not_noise(rng):
    def flow(points, times):
        return smooth_cells(points) * (1 + 0.2 * (-1.0) ** np.reshape(times, (-1, 1)))

    points, times, probes = rng.random((960, 2)), np.repeat(np.arange(8), 120), rng.uniform(0.1, 0.9, (300, 2))
    series = fit("div_free_2d", points, flow(points, times) + 0.05 * rng.normal(size=points.shape), times=times)
    assert series.report.noise == pytest.approx(0.05, rel=0.15)
    assert rms(series.at(4)(probes) - flow(probes, 4)) < 0.03
