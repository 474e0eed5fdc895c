"""Paths of dx/dt = f(x), by the Dormand–Prince method.

All paths step together, each with its own step length, so that f is called on many points at once.
"""

from collections.abc import Callable

import numpy as np
from scipy.integrate import RK45

from kernelgen.common.tensors import Array
from kernelgen.runtime.numerics import threads

_PATHS_IN_A_BLOCK = 4096
# A path has left the domain if a step of this fraction of the whole time is still rejected.
_SHORTEST_STEP = 1e-10
# A step that leaves the domain is tried again at this fraction of its length.
_RETREAT = 0.3


def traced(velocity: Callable[[Array], tuple[Array, Array]], seeds: Array, times: Array, tolerance: Array) -> Array:
    """The positions (times, seeds, d) on the paths from `seeds`. They are NaN once a path has left the domain.

    `velocity` returns f, and the indices of the points outside the domain. `tolerance` is the error allowed in a step.
    """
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
        slopes = np.empty((7, x.size))
        slopes[0] = slope.ravel()
        left = np.zeros(len(x), bool)
        signed = sign * taken[:, None]
        for stage, row in enumerate(weights, 1):
            there = x + signed * (row @ slopes[:stage]).reshape(x.shape)
            values, outside = velocity(there)
            slopes[stage] = values.ravel()
            left[outside] = True
        error = np.linalg.norm(signed * (RK45.E @ slopes).reshape(x.shape) / tolerance, axis=1)
        accepted = (error <= 1) & ~left
        # The usual control for a fifth-order step: aim at 0.9 of the allowed length, and change it at most fivefold.
        proposed = taken * np.where(left, _RETREAT, np.clip(0.9 * (error + 1e-30) ** -0.2, 0.2, 5))
        step = np.where(accepted & arrives, np.maximum(proposed, step), proposed)
        x = np.where(accepted[:, None], there, x)
        slope = np.where(accepted[:, None], values, slope)
        now += np.where(accepted, taken, 0)
        stored = np.flatnonzero(accepted & arrives)
        paths[following[stored], alive[stored]] = x[stored]
        following[stored] += 1
        going = (following < len(times)) & (accepted | (step > shortest))
        if not going.all():
            alive, x, slope, now, following, step = (one[going] for one in (alive, x, slope, now, following, step))
    return paths
