"""Finds the minimum of a score and its curvature there. The score is costly, slightly rough, and has no gradient.

Its arguments are logarithms, so a distance of 0.7 is a factor of 2.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kernelgen.common.tensors import Array

# The step and the range of a scan. For a wave speed that is off by more than a step, the score may show no slope.
_SCAN_STEP, _SCAN_REACH = 0.14, 0.7
# This many of a scan's local minima are examined more closely.
_DIPS = 3
# A scan whose best place is at its end goes on in growing steps while each lowers the score by 1, up to this distance.
_FARTHEST = 9.0
# The steps of the wide scan. They reach a factor of a hundred in each direction.
_WIDE_DISTANCES = np.linspace(-4.6, 4.6, 9)
# Finite differences use steps over which the score rises by about this much, which is three standard errors.
_RISE = 9.0
# A limit on the iterations. Newton's method usually ends after three.
_MOST_STEPS = 16

Score = Callable[[tuple[float, ...]], float]


class Minimum(NamedTuple):
    place: Array
    #: The covariance of the place, if the score is −2 log of a probability.
    covariance: Array


def scanned(score: Score, start: Array) -> Array:
    """The best place that a scan along each axis in turn finds."""
    best, count = start, round(_SCAN_REACH / _SCAN_STEP)
    for unit in np.eye(len(start)):

        def along(distance: float, origin: Array = best, unit: Array = unit) -> float:
            return score(tuple(origin + distance * unit))

        distances = _SCAN_STEP * np.arange(-count, count + 1)
        scores = np.array([np.inf, *map(along, distances), np.inf])
        dips = sorted(distances[(scores[1:-1] <= scores[:-2]) & (scores[1:-1] <= scores[2:])], key=abs)
        if len(dips) > 1:  # the deepest minimum may be narrower than a step, and show only as a shallow dip
            dips = sorted(dips, key=along)[:_DIPS]
            dips[1:] = [_bisected(along, dip, along(dips[0])) for dip in dips[1:]]
        distance = min(dips, key=along)
        step = np.sign(distance) * _SCAN_STEP * 2
        if abs(distance) >= count * _SCAN_STEP:
            while abs(distance + step) < _FARTHEST and along(distance + step) < along(distance) - 1:
                distance, step = distance + step, step * 1.5
        best = best + distance * unit
    return best


def _bisected(along: Callable[[float], float], distance: float, rival: float) -> float:
    """Narrows a dip down by bisection, while its sides are steep enough for it to reach below the `rival` score."""
    for step in _SCAN_STEP / 2 ** np.arange(1, _MOST_STEPS):
        distance, _, highest = sorted([distance, distance - step, distance + step], key=along)
        if not 0 < along(distance) - rival < 2 * (along(highest) - along(distance)):
            break
    return distance


def widely_scanned(score: Score, start: Array) -> Array:
    """The best place within a factor of a hundred, from a coarse scan along each axis in turn."""
    best = start
    for unit in np.eye(len(start)):
        places = [best + distance * unit for distance in sorted(_WIDE_DISTANCES, key=abs)]
        best = min(places, key=lambda place: score(tuple(place)))
    return best


def refined(score: Score, start: Array) -> Minimum:
    """Newton's method with finite differences, whose steps follow the minimum's principal axes and widths.

    Steps along the coordinates would miss a narrow valley, as when only the ratio of two parameters is determined.
    """
    place, steps = start, np.eye(len(start)) * _SCAN_STEP / 2
    for _ in range(_MOST_STEPS):
        gradient, curvature, lowest = _differences(score, place, steps)
        values, vectors = np.linalg.eigh(curvature)
        steps, slopes = vectors.T @ steps, vectors.T @ gradient
        lengths, rises = np.linalg.norm(steps, axis=1), np.maximum(abs(values) / 2, 1 / _FARTHEST**2)
        covariance = (steps.T / rises) @ steps
        factors = np.minimum(np.sqrt(_RISE / rises.clip(_RISE / 9, 100 * _RISE)), _SCAN_REACH / lengths)
        is_flat = (lengths > _SCAN_REACH / 2) & (rises < 1) & (abs(slopes) < 1)
        move = np.where(is_flat, 0, -slopes / (2 * rises))
        if np.all(abs(np.log(factors)) < np.log(2)) and abs(move).max() < 1:
            return Minimum(place + move @ steps, covariance)
        trial = place + move / max(abs(move).max() / 4, 1) @ steps
        place = min(trial, lowest, key=lambda one: score(tuple(one)))
        steps = steps * factors[:, None]
    return Minimum(place, covariance)


def _differences(score: Score, place: Array, steps: Array) -> tuple[Array, Array, Array]:
    """Returns the gradient and the curvature in units of the steps, and the lowest place that was tried.

    Each row of `steps` is one step.
    """
    tried: dict[tuple[float, ...], float] = {}

    def at(offset: Array) -> float:
        key = tuple(place + offset @ steps)
        tried[key] = score(key)
        return tried[key]

    units = np.eye(len(place))
    middle = at(0 * place)
    ahead = np.array([at(unit) for unit in units])
    behind = np.array([at(-unit) for unit in units])
    curvature = np.diag(ahead + behind - 2 * middle)
    for i, j in itertools.combinations(range(len(place)), 2):
        along_diagonal = at(units[i] + units[j]) + at(-units[i] - units[j]) - 2 * middle
        curvature[i, j] = curvature[j, i] = (along_diagonal - curvature[i, i] - curvature[j, j]) / 2
    return (ahead - behind) / 2, curvature, np.array(min(tried, key=tried.__getitem__))
