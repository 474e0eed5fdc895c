"""The solver for many readings: conjugate gradients on the amplitudes of the prior's modes."""

import functools
import math
from collections.abc import Iterator

import numpy as np

from kernelgen.common.messages import Option
from kernelgen.common.multiindex import Orders
from kernelgen.common.progress import progress
from kernelgen.common.tensors import Array
from kernelgen.limits import require_memory
from kernelgen.runtime.numerics import threads
from kernelgen.runtime.regression.inputs.places import Places
from kernelgen.runtime.regression.solvers.interface import Coefficients, Regression, Solver
from kernelgen.runtime.regression.solvers.knots import affordable, knots_over, needed_cells
from kernelgen.runtime.regression.solvers.modal.mode_system import ModeSystem
from kernelgen.runtime.regression.solvers.modes import bands, modes
from kernelgen.runtime.regression.solvers.samplers import sampler_for

# Their spread gives a standard error within an eighth.
_DRAWS = 32
_NUMBERS_AT_ONCE = 1 << 22


class ByModes(Solver):
    def __init__(self, regression: Regression) -> None:
        self._regression, prior = regression, regression.prior
        samples, noise = regression.samples, regression.component_noise
        # Where the samples are densest.
        densities = np.resize(samples.weights.max(axis=1) > 0, len(noise)) / noise**2 / np.prod(regression.spacing)
        self._bands = [bands(prior, part, densities, regression.spacing) for part in range(len(prior.operators))]
        half_waves = np.max([band.highest for band in self._bands], axis=0) * prior.domain.lengths / np.pi
        cells = np.minimum(needed_cells(prior, regression.degrees, noise), 6 * half_waves + 100)
        if prior.domain.clock:  # each knot in time multiplies all those in space
            cells[-1] = 0
        shape = affordable(cells, np.maximum(1.25 * half_waves, 2 * max(regression.degrees)))
        self.knots = [knots_over(prior.domain, shape, degree) for degree in regression.degrees]
        require_memory(
            160 * math.prod(shape) * sum(one.shape[1] for one in prior.operators) + 80 * samples.values.size,
            "the fit",
            Option("smoothing", phrase="give a longer {}"),
            "crop the data",
        )
        self._grid_shape = tuple(int(n) + 12 for n in half_waves * (3 if len(shape) < 3 else 1.5))
        values = np.concatenate([one.values.ravel() for one in (samples, *regression.walls)])
        self._stage = 0
        solved = self._system.solve(values[None])
        self._stage = self._system.stage  # so that a pickled copy draws the same fields
        self.mean = self._system.coefficients(solved.unknowns[0])
        self.remaining = solved.remaining
        self.name = "coefficients" if self._system.is_direct else "iterative"

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_system"}

    def variances(self, points: Array, nu: Orders) -> Array:
        system, prior = self._system, self._regression.prior
        part = system.parts[0]
        result = np.zeros((len(points), prior.operators[0].shape[0]))
        fields = len(system.field_deviations)
        for block in threads.blocks(len(points), 1 << 15):
            sampler = sampler_for(part.space, part.operator.derivative(nu), Places(scattered=points[block]))
            fixed = prior.fields(points[block], nu)
            for batch in np.split(self._drawn, _DRAWS // 4):
                values = sampler.sample(system.amplitudes(batch)[0])
                values += np.tensordot(batch[:, :fields] * system.field_deviations, fixed, 1)
                result[block] += np.sum(values**2, axis=0).T / _DRAWS
        shortest = np.prod((np.pi / self._regression.spacing) ** (2 * np.array(nu)))
        return np.asarray(result + self._bands[0].unresolved * shortest)

    def deviations(self, count: int, rng: np.random.Generator) -> Iterator[Coefficients]:
        return map(self._system.coefficients, self._errors(count, rng))

    @functools.cached_property
    def _system(self) -> ModeSystem:
        unresolved = np.sum([band.unresolved for band in self._bands], axis=0)
        found = [
            modes(self._regression.prior, part, *resolution, self._regression.even_cutoff)
            for part, resolution in enumerate(zip(self.knots, self._bands, strict=True))
        ]
        system = ModeSystem(self._regression, found, unresolved, self._grid_shape)
        system.stage = max(system.stage, self._stage)
        return system

    @functools.cached_property
    def _drawn(self) -> Array:
        return np.array(list(self._errors(_DRAWS, np.random.default_rng(0))))

    def _errors(self, count: int, rng: np.random.Generator) -> Iterator[Array]:
        system = self._system
        batch_size = 2 ** int(
            np.clip(np.log2(_NUMBERS_AT_ONCE / (system.size + self._regression.samples.values.size)), 0, 5)
        )
        for block in progress(blocks := threads.blocks(count, batch_size), "error bars", len(blocks)):
            yield from system.errors(block.stop - block.start, rng)
