"""The block of unknowns for the levels: first the terms without a fast design, then the modes and Gaussian bumps."""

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

# Preconditioners in order of cost. Each has the size of its exact block as a fraction of `dense_modes`, whether it uses
# blocks along lines of modes, and its most steps.
_STAGES = (0.0, False, 50), (0.2, True, 100), (1.0, True, 200)
# The last solve tightens its tolerance by this factor, since slopes at the edge of the samples converge last.
_EXTRA_PRECISION = 20.0
# A step is costly beyond this many products of a scattered point and a coefficient. The best preconditioner then costs
# less than the steps that it saves, and a tighter tolerance is no longer cheap.
_COSTLY_STEP = 1.5e7


class LevelBlock:
    """A `Block` for the levels. Walls measure the first part alone."""

    def __init__(
        self, resolution: Resolution, regression: Regression, terms: Term, variances: Array, weights: Array
    ) -> None:
        """`variances` are those of the terms' amplitudes. `weights` (rows, n) are the samples' inverse variances."""
        even, sets = resolution.even, [regression.samples, *regression.walls]
        all_weights = [weights, *(wall.weights for wall in regression.walls)]
        gridded = [
            normal_matrix.gridded(*one, even.domain, resolution.grid) for one in zip(sets, all_weights, strict=True)
        ]
        self._bases: list[Basis] = []
        for part, (operator, knots) in enumerate(zip(even.operators, resolution.knots, strict=True)):
            weights_of_part = gridded[:1] if part else gridded
            space, of_modes = modes(even, part, knots, resolution.bands[part], regression.even_cutoff)
            self._bases.append(
                mode_basis(part, space, operator, of_modes, weights_of_part).above(TUNING.numerical_error**2)
            )
            if resolution.local[part]:
                self._bases.append(bump_basis(even, part, knots, resolution.local[part], weights_of_part))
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
        self.numbers_for_each_field = sum(
            len(basis.deviations) * math.prod(basis.sampled_space.shape) for basis in self._bases
        )
        self.freedom = float(sum(np.sum(basis.strengths / (1 + basis.strengths)) for basis in self._bases))
        self.stage_steps: Sequence[int] = [steps for _, _, steps in _STAGES]
        signal = sum(resolution.peaks.component_variances(part).sum(axis=0) for part in range(len(even.operators)))
        ratio = np.max(signal / (regression.component_noise**2 + resolution.unresolved)) / TUNING.iterated_signal**2
        # Started from zero on very clean data, the iteration would put errors as large as the field into directions
        # that the samples do not determine, and would run out of steps before it removed them.
        self.inflation = max(float(ratio), 1.0) if self.size > TUNING.dense_modes + terms.size else 1.0
        places, dimension = regression.samples.places, len(even.lengths[even.domain.space])
        is_costly = (
            places.axes is None and len(places.points) * (max(regression.degrees) + 1) ** dimension > _COSTLY_STEP
        )
        has_bumps = any(resolution.local)
        self.extra_precision = 1.0 if is_costly or (has_bumps and len(even.lengths) > 2) else _EXTRA_PRECISION
        if is_costly or has_bumps:  # levels of bumps overlap each other and the modes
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
        """Returns the amplitudes of the terms, and those of each basis."""
        of_terms, *others = np.split(unknowns, self._ends[:-1], axis=1)
        return of_terms * self._deviations, [
            basis.amplitudes(own) for basis, own in zip(self._bases, others, strict=True)
        ]
