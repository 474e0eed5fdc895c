"""Long records from fixed sensors: how often they were read, and up to which frequency they hold a signal."""

from dataclasses import dataclass

import numpy as np

from kernelgen.common.tensors import Array
from kernelgen.runtime.fields.exponentials.waves import distinct_rows
from kernelgen.runtime.regression.readings.readings import Readings

# Samples are records if each sensor has so many in the mean. Fewer have no spectrum to speak of.
_LEAST_TIMES = 48
# The spectrum is averaged into so many bins, over up to so many sensors.
_BINS, _SENSORS = 16, 64
# A bin holds a signal if it is so many times the lowest.
_ABOVE_THE_FLOOR = 1.5
# A flat spectrum with this share of the variance may be a signal too, such as an impulse's.
_LOUDEST_NOISE = 0.05


@dataclass(frozen=True, eq=False)
class Records:
    #: (sensors, d): a sample of each.
    places: Array
    #: (n,): each sample's sensor.
    sensors: Array
    #: The usual time between two readings of a sensor.
    step: float
    #: The angular frequency above which only noise is seen, or else Nyquist's.
    highest: float


def records_of(readings: Readings, time_axis: int) -> Records | None:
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
    of_all = np.zeros(readings.weights.shape[1], int)
    of_all[sampled] = sensors
    return Records(points[first], of_all, step, share * np.pi / step)


def _share_with_signal(series: list[Array]) -> float:
    """Of the frequencies up to Nyquist's, if the readings are taken to be evenly spaced."""
    series = [one for one in series if len(one) >= 2 * _BINS and np.ptp(one)]
    if not series:
        return 0.0
    from scipy import signal  # it brings scipy.stats, which every other fit would pay for with 20 MB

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
