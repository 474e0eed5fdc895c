"""The unknowns of the levels: modes and bumps, with the terms that have no fast design before them."""

import math
from collections.abc import Sequence

import numpy as np

from kernelgen.common.multiindex import Orders
from kernelgen.common.tensors import Array
from kernelgen.limits import require_memory
from kernelgen.runtime.regression.priors.terms import Term
from kernelgen.runtime.regression.readings.places import Places
from kernelgen.runtime.regression.solvers.interface import Coefficients, Regression
from kernelgen.runtime.regression.solvers.iterative import normal_matrix
from kernelgen.runtime.regression.solvers.iterative.bases import Basis, bump_basis, mode_basis
from kernelgen.runtime.regression.solvers.iterative.conjugate_gradients import LinearMap
from kernelgen.runtime.regression.solvers.iterative.modes import modes
from kernelgen.runtime.regression.solvers.iterative.preconditioner import NormalEquations, Preconditioner
from kernelgen.runtime.regression.solvers.iterative.resolution import Resolution
from kernelgen.runtime.regression.solvers.samplers import sampler_for
from kernelgen.runtime.regression.tuning import TUNING

# Ever dearer preconditioners: (the share of the most modes that is exact, whether lines are, the steps that it gets).
_STAGES = (0.0, False, 50), (0.2, True, 100), (1.0, True, 200)
# A solve goes on this much further than it must. Slopes at the edge of the samples are the last to settle.
_EDGES = 20.0
# From so many products of a scattered point and a coefficient in a step, the dearest preconditioner costs less than
# the steps that it saves, and going on further is no longer cheap.
_DEAR_STEP = 1.5e7


class LevelBlock:
    """A `Block`. Walls read the first part alone."""

    def __init__(
        self, resolution: Resolution, regression: Regression, terms: Term, variances: Array, weights: Array
    ) -> None:
        """`variances` are the terms' amplitudes'. `weights` (rows, n) are the samples' inverse variances."""
        even, sets = resolution.even, [regression.samples, *regression.walls]
        all_weights = [weights, *(wall.weights for wall in regression.walls)]
        gridded = [
            normal_matrix.gridded(*one, even.domain, resolution.grid) for one in zip(sets, all_weights, strict=True)
        ]
        self._bases: list[Basis] = []
        for part, (operator, knots) in enumerate(zip(even.operators, resolution.knots, strict=True)):
            seen = gridded[: 1 if part else None]
            space, of_modes = modes(even, part, knots, resolution.bands[part], regression.even_cutoff)
            self._bases.append(mode_basis(part, space, operator, of_modes, seen).above(TUNING.numerical_error**2))
            if resolution.local[part]:
                self._bases.append(bump_basis(even, part, knots, resolution.local[part], seen))
        self._terms, self._deviations = terms, np.sqrt(variances)
        self._equations = NormalEquations(terms, self._deviations, self._bases, sets, all_weights, gridded, self.sample)
        require_memory(
            24 * terms.size * regression.components * weights.shape[1], "the sources' fields", "thin the samples"
        )
        self._designs = [terms.design(one.places.points) for one in sets]
        #: For each set of readings, a sampler for each basis that it reads.
        self._samplers = [
            [
                sampler_for(basis.sampled_space, basis.operator, one.places)
                for basis in self._bases
                if not (number and basis.part)
            ]
            for number, one in enumerate(sets)
        ]
        self._ends = np.cumsum([terms.size, *(basis.deviations.size for basis in self._bases)])
        self.size = int(self._ends[-1])
        self.room = sum(len(basis.deviations) * math.prod(basis.sampled_space.shape) for basis in self._bases)
        self.freedom = float(sum(np.sum(basis.strengths / (1 + basis.strengths)) for basis in self._bases))
        self.stage_steps: Sequence[int] = [steps for _, _, steps in _STAGES]
        signal = sum(resolution.peaks.component_variances(part).sum(axis=0) for part in range(len(even.operators)))
        ratio = np.max(signal / (regression.component_noise**2 + resolution.unresolved)) / TUNING.iterated_signal**2
        # From a cold start an iteration would fill the directions that the samples cannot see with values of the
        # field's own size, and not live to take them out.
        self.inflation = max(float(ratio), 1.0) if self.size > TUNING.dense_modes + terms.size else 1.0
        places, dimension = regression.samples.places, len(even.lengths[even.domain.space])
        is_dear = places.axes is None and len(places.points) * (max(regression.degrees) + 1) ** dimension > _DEAR_STEP
        has_bumps = any(resolution.local)
        self.perseverance = 1.0 if is_dear or (has_bumps and len(even.lengths) > 2) else _EDGES
        if is_dear or has_bumps:  # levels of bumps overlap each other and the modes
            self.first_stage = 2
        elif self.size - terms.size <= _STAGES[1][0] * TUNING.dense_modes or self.inflation > 1:
            self.first_stage = 1
        else:
            self.first_stage = 0 if ratio <= 1 else 2

    def sample(self, unknowns: Array) -> list[Array]:
        of_terms, amplitudes = self._amplitudes(unknowns)
        fields = [design.sample(of_terms) for design in self._designs]
        for total, samplers in zip(fields, self._samplers, strict=True):
            for sampler, own in zip(samplers, amplitudes, strict=False):
                total += sampler.sample(own)
        return fields

    def spread(self, fields: Sequence[Array]) -> Array:
        totals = [np.zeros((len(fields[0]), count)) for count in np.diff(self._ends, prepend=0)]
        for field, design, samplers in zip(fields, self._designs, self._samplers, strict=True):
            totals[0] += design.spread(field) * self._deviations
            for total, basis, sampler in zip(totals[1:], self._bases, samplers, strict=False):
                total += basis.unknowns(sampler.spread(field))
        return np.hstack(totals)

    def preconditioner(self, stage: int, damping: float) -> tuple[LinearMap, bool]:
        share, lines, _ = _STAGES[stage]
        found = Preconditioner(self._equations, damping, int(share * TUNING.dense_modes), lines)
        return found, found.is_exact

    def at(self, points: Array, nu: Orders, batches: Sequence[Array]) -> list[Array]:
        places, fields, found = Places(scattered=points), self._terms(points, nu), []
        samplers = [
            sampler_for(one.sampled_space, one.operator.derivative(nu), places) for one in self._bases if not one.part
        ]
        for of_terms, amplitudes in map(self._amplitudes, batches):
            of_levels = (sampler.sample(own) for sampler, own in zip(samplers, amplitudes, strict=False))
            found.append(sum(of_levels, np.tensordot(of_terms, fields, 1)))
        return found

    def coefficients(self, unknowns: Array) -> Coefficients:
        of_terms, amplitudes = self._amplitudes(unknowns[None])
        potentials: dict[int, Array] = {}
        for basis, own in zip(self._bases, amplitudes, strict=True):
            potentials[basis.part] = potentials.get(basis.part, 0) + basis.sampled_space.coefficients(own[0])
        return Coefficients(list(potentials.values()), of_terms[0])

    def _amplitudes(self, unknowns: Array) -> tuple[Array, list[Array]]:
        """(the terms', each basis's)."""
        of_terms, *others = np.split(unknowns, self._ends[:-1], axis=1)
        return of_terms * self._deviations, [
            basis.amplitudes(own) for basis, own in zip(self._bases, others, strict=True)
        ]
