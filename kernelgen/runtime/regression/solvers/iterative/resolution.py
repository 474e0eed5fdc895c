"""How fine the modes, the Gaussian bumps and the knots must be to represent the levels."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kernelgen.common.messages import Option
from kernelgen.common.tensors import Array, Shape
from kernelgen.limits import require_memory
from kernelgen.runtime.fields.splines.plan import Knots
from kernelgen.runtime.regression.priors.levels.levels import LevelPrior
from kernelgen.runtime.regression.priors.levels.local_levels import LocalLevel, even_and_local
from kernelgen.runtime.regression.solvers.interface import Regression
from kernelgen.runtime.regression.solvers.iterative.modes import Bands, bands
from kernelgen.runtime.regression.solvers.knots import affordable, knots_over, needed_cells

# For h half waves, an axis has at least _FEWEST_CELLS · h cells, and at most _MOST_CELLS · h + _FURTHER_CELLS.
_FEWEST_CELLS, _MOST_CELLS, _FURTHER_CELLS = 1.25, 6, 100
# The weights of scattered readings are binned on a grid. It has this many nodes for each half wave in up to two
# dimensions, this many in more, and this many extra nodes along each axis.
_NODES_IN_A_PLANE, _NODES_BEYOND, _FURTHER_NODES = 3, 1.5, 12


class Resolution(NamedTuple):
    #: The levels without their local factors, and each part's local levels.
    even: LevelPrior
    local: list[list[LocalLevel]]
    #: The levels at their largest variances.
    peaks: LevelPrior
    #: The bands and the knots of each part.
    bands: list[Bands]
    knots: list[Knots]
    #: The shape of the grid on which the weights of scattered readings are binned.
    grid: Shape

    @property
    def unresolved(self) -> Array:
        """(m,): the variance that the modes lack."""
        return np.asarray(np.sum([band.unresolved for band in self.bands], axis=0))


def resolution_for(levels: LevelPrior, regression: Regression) -> Resolution:
    samples, noise, domain = regression.samples, regression.component_noise, levels.domain
    # The inverse noise variance in a unit of volume, where the samples are densest.
    densities = np.resize(samples.weights.max(axis=1) > 0, len(noise)) / noise**2 / np.prod(regression.spacing)
    even, local = even_and_local(levels, densities)
    found = [bands(even, part, densities, regression.spacing) for part in range(len(levels.operators))]
    half_waves = np.max([band.highest for band in found], axis=0) * domain.lengths / np.pi
    peaks = even.variances.copy()
    for part, its_levels in enumerate(local):
        for level in its_levels:
            half_waves = np.maximum(half_waves, domain.lengths / level.pitches)
            number = np.argmin(abs(levels.level_lengths[:, 0] - level.lengths[0]))
            peaks[part, number] += level.variances.max()
    at_peaks = replace(even, variances=peaks)
    cells = needed_cells(at_peaks, regression.degrees, noise)
    cells = np.minimum(cells, _MOST_CELLS * half_waves + _FURTHER_CELLS)
    if domain.clock:  # time gets the fewest knots, since each costs a whole spline in space
        cells[-1] = 0
    shape = affordable(cells, np.maximum(_FEWEST_CELLS * half_waves, 2 * max(regression.degrees)))
    require_memory(
        160 * math.prod(shape) * sum(one.shape[1] for one in levels.operators) + 80 * samples.values.size,
        "the fit",
        Option("smoothing", phrase="give a longer {}"),
        "crop the data",
    )
    nodes = half_waves * (_NODES_IN_A_PLANE if len(shape) < 3 else _NODES_BEYOND)
    knots = [knots_over(domain, shape, degree) for degree in regression.degrees]
    return Resolution(even, local, at_peaks, found, knots, tuple(int(count) + _FURTHER_NODES for count in nodes))
