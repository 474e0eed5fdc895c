"""Paths of dx/dt = f(x). All take their steps together, each of its own length, so that f is called on many points."""

from collections.abc import Callable

import numpy as np
from scipy.integrate import RK45

from kernelgen.common.tensors import Array
from kernelgen.runtime.numerics import threads

_PATHS_IN_A_BLOCK = 4096
# A path has left where a step of this share of the whole time still takes it outside.
_SHORTEST_STEP = 1e-10


def traced(velocity: Callable[[Array], tuple[Array, Array]], seeds: Array, times: Array, tolerance: Array) -> Array:
    """(times, seeds, d). `velocity` also gives the indices of the points that have none. `tolerance` is a step's."""
    blocks = threads.blocks(len(seeds), _PATHS_IN_A_BLOCK) or [slice(0)]
    return np.concatenate(
        threads.each(lambda block: _dormand_prince(velocity, seeds[block], times, tolerance), blocks, "tracing"), axis=1
    )


def _dormand_prince(
    velocity: Callable[[Array], tuple[Array, Array]], seeds: Array, times: Array, tolerance: Array
) -> Array:
    paths = np.full((len(times), *seeds.shape), np.nan)
    slope, outside = velocity(seeds)
    alive = np.delete(np.arange(len(seeds)), outside)
    paths[0, alive] = seeds[alive]
    x, slope = seeds[alive], slope[alive]
    shortest = _SHORTEST_STEP * abs(times[-1] - times[0])
    sign = np.sign(times[-1] - times[0])
    ends = abs(times - times[0])
    now = np.zeros(len(x))
    following = np.ones(len(x), int)
    step = np.full(len(x), ends[-1] / 1000)
    weights = [*(row[:stage] for stage, row in enumerate(RK45.A) if stage), RK45.B]
    while len(alive) and len(times) > 1:
        arrives = now + step >= ends[following]
        taken = np.where(arrives, ends[following] - now, step)
        slopes, left = np.empty((7, x.size)), np.zeros(len(x), bool)
        slopes[0], signed = slope.ravel(), sign * taken[:, None]
        for stage, row in enumerate(weights, 1):
            there = x + signed * (row @ slopes[:stage]).reshape(x.shape)
            values, outside = velocity(there)
            slopes[stage], left[outside] = values.ravel(), True
        error = np.linalg.norm(signed * (RK45.E @ slopes).reshape(x.shape) / tolerance, axis=1)
        good = (error <= 1) & ~left
        proposed = taken * np.where(left, 0.3, np.clip(0.9 * (error + 1e-30) ** -0.2, 0.2, 5))
        step = np.where(good & arrives, np.maximum(proposed, step), proposed)
        x, slope = np.where(good[:, None], there, x), np.where(good[:, None], values, slope)
        now += good * taken
        stored = np.flatnonzero(good & arrives)
        paths[following[stored], alive[stored]] = x[stored]
        following[stored] += 1
        if not (going := (following < len(times)) & (good | (step > shortest))).all():
            alive, x, slope, now, following, step = (one[going] for one in (alive, x, slope, now, following, step))
    return paths
