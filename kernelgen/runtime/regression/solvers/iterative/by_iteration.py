"""The solver for many readings: conjugate gradients on the amplitudes of the prior's modes and terms."""

import functools
from collections.abc import Iterator

import numpy as np

from kernelgen.common.multiindex import Orders
from kernelgen.common.progress import progress
from kernelgen.common.tensors import Array
from kernelgen.runtime.fields.error_bars import DRAWS
from kernelgen.runtime.numerics import threads
from kernelgen.runtime.regression.priors.terms import TermSum
from kernelgen.runtime.regression.solvers.interface import Coefficients, Regression, Solver
from kernelgen.runtime.regression.solvers.iterative.blocks import Block, TermBlock
from kernelgen.runtime.regression.solvers.iterative.level_block import LevelBlock
from kernelgen.runtime.regression.solvers.iterative.resolution import resolution_for
from kernelgen.runtime.regression.solvers.iterative.system import System

_NUMBERS_AT_ONCE = 1 << 22
_POINTS_AT_ONCE = 1 << 13


class ByIteration(Solver):
    def __init__(self, regression: Regression) -> None:
        self._regression, levels = regression, regression.prior.levels
        self._resolution = resolution_for(levels, regression) if levels else None
        self.knots = self._resolution.knots if self._resolution else []
        self._stage = 0
        solved = self._system.solve()
        self._stage = self._system.stage  # so that a pickled copy draws the same fields
        self.mean = self._system.coefficients(solved.unknowns[0])
        self.remaining = solved.remaining
        self.name = "coefficients" if self._system.is_direct else "iterative"

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_system"}

    def variances(self, points: Array, nu: Orders) -> Array:
        system = self._system
        result = np.zeros((len(points), self._regression.components))
        for some in threads.blocks(len(points), _POINTS_AT_ONCE):
            pairs = zip(system.blocks, system.by_block(self._drawn), strict=True)
            fields = sum(np.vstack(block.at(points[some], nu, np.split(own, DRAWS // 4))) for block, own in pairs)
            result[some] = np.mean(np.square(fields), axis=0).T
        if self._resolution:  # waves that the modes lack add their prior variance, as if at the Nyquist limit
            shortest = np.prod((np.pi / self._regression.spacing) ** (2 * np.array(nu)))
            result += self._resolution.bands[0].unresolved * shortest
        return result

    def deviations(self, count: int, seed: int) -> Iterator[Coefficients]:
        errors = self._drawn if (count, seed) == (DRAWS, 0) else self._errors(count, np.random.default_rng(seed))
        return map(self._system.coefficients, errors)

    @functools.cached_property
    def _system(self) -> System:
        regression, prior, samples = self._regression, self._regression.prior, self._regression.samples
        sets = [samples, *regression.walls]
        unresolved = self._resolution.unresolved if self._resolution else np.zeros(regression.components)
        noise = regression.noise_covariance(unresolved if samples.directions is None else unresolved.mean())
        # Terms without a fast design share the levels' preconditioner, as their fields are much alike.
        plain = TermSum([term for term in prior.terms.terms if not term.has_fast_design])
        variances, weights = prior.amplitude_variances[: plain.size], noise.long_wave_weights
        blocks: list[Block] = [
            LevelBlock(self._resolution, regression, plain, variances, weights)
            if self._resolution
            else TermBlock(plain, variances, sets, weights)
        ]
        by_term = prior.terms.by_term(prior.amplitude_variances)
        blocks += [TermBlock(term, own, sets, weights) for term, own in by_term if term.has_fast_design]
        system = System(sets, noise, blocks, plain.terms[0].size)
        system.stage = max(system.stage, self._stage)
        return system

    @functools.cached_property
    def _drawn(self) -> Array:
        return np.array(list(self._errors(DRAWS, np.random.default_rng(0))))

    def _errors(self, count: int, rng: np.random.Generator) -> Iterator[Array]:
        system = self._system
        numbers_for_each_field = (
            sum(block.numbers_for_each_field for block in system.blocks) + self._regression.samples.values.size
        )
        batch_size = 2 ** int(np.clip(np.log2(_NUMBERS_AT_ONCE / numbers_for_each_field), 0, np.log2(DRAWS)))
        blocks = threads.blocks(count, batch_size)
        for block in progress(blocks, "error bars", len(blocks)):
            yield from system.errors(block.stop - block.start, rng)
