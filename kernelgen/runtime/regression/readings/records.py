"""Long records from fixed sensors: how often they were read, and up to which frequency they hold a signal."""

from dataclasses import dataclass

import numpy as np

from kernelgen.common.tensors import Array
from kernelgen.runtime.fields.exponentials.waves import distinct_rows
from kernelgen.runtime.regression.readings.readings import Readings

# Samples count as records if the sensors have this many each on average. Fewer give no useful spectrum.
_LEAST_TIMES = 48
# The power spectrum is averaged into this many bins, and over at most this many sensors.
_BINS, _SENSORS = 16, 64
# A bin holds a signal if its power is this many times the noise floor, beyond chance.
_ABOVE_THE_FLOOR = 1.5
# A floor above this share of the mean power may itself be a signal, such as the flat spectrum of an impulse.
_LOUDEST_NOISE = 0.05


@dataclass(frozen=True, eq=False)
class Records:
    #: (sensors, d): the position of each sensor, with the time of one of its samples.
    places: Array
    #: (n,): each sample's sensor.
    sensors: Array
    #: The usual time between two readings of a sensor.
    step: float
    #: The angular frequency above which only noise is seen, or else Nyquist's.
    highest: float


def records_of(readings: Readings, time_axis: int) -> Records | None:
    """The records that the readings form, or None if they do not come from fixed sensors with many readings each."""
    sampled = np.flatnonzero(readings.weights.any(axis=0))
    points = readings.places.points[sampled]
    if points.shape[1] == 1:
        return None
    directions = np.zeros((len(points), 0)) if readings.directions is None else readings.directions.T[sampled]
    first, sensors = distinct_rows(np.hstack([np.delete(points, time_axis, axis=1), directions]))
    order = np.lexsort([points[:, time_axis], sensors])
    steps = np.diff(points[order, time_axis])[np.diff(sensors[order]) == 0]
    if np.count_nonzero(steps) < (_LEAST_TIMES - 1) * len(first):
        return None
    step = float(np.median(steps[steps > 0]))
    by_sensor = np.split(sampled[order], np.flatnonzero(np.diff(sensors[order])) + 1)
    by_sensor = by_sensor[:: len(by_sensor) // _SENSORS + 1]
    share = max(
        _share_with_signal([values[own][weights[own] > 0] for own in by_sensor])
        for values, weights in zip(readings.values, readings.weights, strict=True)
    )
    sensor_of_sample = np.zeros(readings.weights.shape[1], int)
    sensor_of_sample[sampled] = sensors
    return Records(points[first], sensor_of_sample, step, share * np.pi / step)


def _share_with_signal(series: list[Array]) -> float:
    """The highest frequency that holds a signal, over Nyquist's. The readings are taken to be evenly spaced."""
    series = [one for one in series if len(one) >= 2 * _BINS and np.ptp(one)]
    if not series:
        return 0.0
    from scipy import signal  # imported late, since it loads scipy.stats, which takes 20 MB

    frequencies, powers = np.hstack([signal.periodogram(one, window="hann") for one in series])
    longest = max(map(len, series))
    edges = np.append(0, np.geomspace(min(4 / longest, 1 / _BINS), 0.5, _BINS))
    bins = np.clip(np.searchsorted(edges, frequencies) - 1, 0, _BINS - 1)
    counts = np.bincount(bins, minlength=_BINS)
    means = np.bincount(bins, powers, _BINS) / np.maximum(counts, 1)
    floor = means[counts >= counts.max() / 8].min()
    if floor > _LOUDEST_NOISE * powers.mean():
        return 1.0
    is_signal = means > floor * (_ABOVE_THE_FLOOR + 4 / np.sqrt(np.maximum(counts, 1)))
    return float(2 * edges[1:][is_signal].max(initial=edges[1]))
