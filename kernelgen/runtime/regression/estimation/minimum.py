"""The minimum of a score that is costly and slightly rough, and the curvature there. It has no gradient."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kernelgen.common.tensors import Array

# A scan takes steps of this size to this distance. A wave speed that is off by more than a step may show no slope.
_SCAN_STEP, _SCAN_REACH = 0.14, 0.7
# While it gains a standard error's worth at its end, it goes on in growing steps, up to this distance.
_FARTHEST = 9.0
# Differences are taken where the score has risen by about this much, which is three standard errors.
_RISE = 9.0
# Newton's method mostly ends after three.
_MOST_STEPS = 16

Score = Callable[[tuple[float, ...]], float]


class Minimum(NamedTuple):
    place: Array
    #: If the score is −2 log of a probability.
    covariance: Array


def scanned(score: Score, start: Array) -> Array:
    """The best place that is found along each axis in turn."""
    best = start
    for unit in np.eye(len(start)):

        def along(distance: float, origin: Array = best, unit: Array = unit) -> float:
            return score(tuple(origin + distance * unit))

        count = round(_SCAN_REACH / _SCAN_STEP)
        distance = min(sorted(_SCAN_STEP * np.arange(-count, count + 1), key=abs), key=along)
        step = np.sign(distance) * _SCAN_STEP * 2
        if abs(distance) >= count * _SCAN_STEP:
            while abs(distance + step) < _FARTHEST and along(distance + step) < along(distance) - 1:
                distance, step = distance + step, step * 1.5
        best = best + distance * unit
    return best


def refined(score: Score, start: Array) -> Minimum:
    """By Newton's method on differences, whose steps follow the width of the minimum."""
    place, steps = start, np.full(len(start), _SCAN_STEP / 2)
    for _ in range(_MOST_STEPS):
        gradient, curvature, lowest = _differences(score, place, steps)
        values, vectors = np.linalg.eigh(curvature)
        inverse = (vectors / np.maximum(abs(values), 2 / _FARTHEST**2)) @ vectors.T
        move, covariance = -inverse @ gradient, 2 * inverse * np.outer(steps, steps)
        rises = np.diag(curvature) / 2
        wanted = np.minimum(steps * np.sqrt(_RISE / rises.clip(_RISE / 9, 100 * _RISE)), _SCAN_REACH)
        if np.all(abs(np.log(wanted / steps)) < np.log(2)) and abs(move).max() < 1:
            return Minimum(place + move * steps, covariance)
        if np.any((steps == _SCAN_REACH) & (rises < 1) & (abs(gradient) < 1)):  # the score is flat along that axis
            break
        trial = place + move / max(abs(move).max() / 4, 1) * steps
        place = min(trial, lowest, key=lambda one: score(tuple(one)))
        steps = wanted
    return Minimum(place, covariance)


def _differences(score: Score, place: Array, steps: Array) -> tuple[Array, Array, Array]:
    """(the gradient and the curvature, in units of the steps; the lowest of the places that were tried)."""
    tried: dict[tuple[float, ...], float] = {}

    def at(offset: Array) -> float:
        key = tuple(place + offset * steps)
        tried[key] = score(key)
        return tried[key]

    units = np.eye(len(place))
    middle, ahead, behind = at(0 * place), np.array(list(map(at, units))), np.array(list(map(at, -units)))
    curvature = np.diag(ahead + behind - 2 * middle)
    for i, j in itertools.combinations(range(len(place)), 2):
        along_diagonal = at(units[i] + units[j]) + at(-units[i] - units[j]) - 2 * middle
        curvature[i, j] = curvature[j, i] = (along_diagonal - curvature[i, i] - curvature[j, j]) / 2
    return (ahead - behind) / 2, curvature, np.array(min(tried, key=tried.__getitem__))
