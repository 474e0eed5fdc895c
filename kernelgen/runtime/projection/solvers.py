"""Solves the normal equations: directly where they are diagonal in the modes, and otherwise by conjugate gradients."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from kernelgen.common.progress import progress
from kernelgen.common.tensors import Array
from kernelgen.runtime.projection.axis_bases import AxisBasis
from kernelgen.runtime.projection.axis_maps import slabs
from kernelgen.runtime.projection.normal_equations import NormalEquations, Term, column_levels, summand_of
from kernelgen.runtime.projection.preconditioners import ModeByMode, SmoothFields, banded_axis

# Below this share of the field, the preconditioned residual is only round-off in the gauge (the null space of A).
_ATTAINABLE = 3e-10
# Convergence is very slow if A has fields that decay steeply from the faces. So the iteration stops at step n if the
# latest quarter of the steps changed the field by less than this share times n³: 1e-6 at 100 steps, 1e-3 at 1,000.
_STALL_THRESHOLD = 1e-12


class Solved(NamedTuple):
    amplitudes: Array
    #: The relative change of the field in the last steps if the iteration stalled, and otherwise 0.
    last_change: float = 0.0


class Direct:
    """Solves by one division at each mode.

    That works for operators such as the gradient and the curl, whose AᵀA is a multiple of a projector at each mode.
    """

    def __init__(self, equations: NormalEquations) -> None:
        rank = np.count_nonzero(_singular_values(equations.terms))
        self._squares = [np.broadcast_to(one / rank, equations.shape[1:]) for one in equations.squared_terms()]

    def solve(self, right: Array, tolerance: Callable[[], float]) -> Solved:
        for slab in slabs(right.shape[1:]):
            eigenvalues = np.asarray(sum(one[slab] for one in self._squares))
            eigenvalues[eigenvalues == 0] = np.inf
            right[:, slab] /= eigenvalues
        return Solved(right)


class ConjugateGradients:
    def __init__(self, equations: NormalEquations, lengths: Array) -> None:
        self._equations, self._by_mode = equations, ModeByMode(equations)
        modal = set(range(len(lengths))) - {banded_axis(equations.axes)}
        self._smooth = SmoothFields(equations, lengths) if equations.couples_modes(modal) else None
        self.nbytes = self._by_mode.nbytes + (self._smooth.nbytes if self._smooth else 0)

    def solve(self, right: Array, tolerance: Callable[[], float]) -> Solved:
        """Overwrites `right`. `tolerance()` is the norm of the field's error at which the iteration may stop."""
        # `gains` are the amounts by which each step lowers ‖A W − u‖². Their sum tends to the field's squared norm.
        gains = [0.0]
        amplitudes, residual = np.zeros_like(right), right
        squared_tolerance = tolerance() ** 2
        if self._smooth:
            self._smooth.add(right, amplitudes)
            gains = [float(np.vdot(amplitudes, right))]
            residual -= self._equations(amplitudes)
        direction = self._preconditioned(residual)
        size = float(np.vdot(residual, direction))
        for step in progress(itertools.count(1), "projecting", None):
            if not size > max(squared_tolerance, _ATTAINABLE**2 * sum(gains)):
                break
            image = self._equations(direction)
            length = size / float(np.vdot(direction, image))
            blas.daxpy(direction.ravel(), amplitudes.ravel(), a=length)
            blas.daxpy(image.ravel(), residual.ravel(), a=-length)
            gains.append(length * size)
            change = math.sqrt(abs(sum(gains[-1 - step // 4 :]) / sum(gains)))
            if change < _STALL_THRESHOLD * step**3:
                return Solved(amplitudes, change)
            guess = self._preconditioned(residual)
            previous, size = size, float(np.vdot(residual, guess))
            blas.daxpy(direction.ravel(), guess.ravel(), a=size / previous)
            direction = guess
        return Solved(amplitudes)

    def _preconditioned(self, residual: Array) -> Array:
        guess = self._by_mode(residual)
        if self._smooth:
            self._smooth.add(residual, guess)
        return guess


def solver_for(equations: NormalEquations, lengths: Array) -> Direct | ConjugateGradients:
    if is_direct(equations.terms, equations.axes) and not equations.couples_modes(range(len(lengths))):
        return Direct(equations)
    return ConjugateGradients(equations, lengths)


def is_direct(terms: Sequence[Term], axes: Sequence[AxisBasis]) -> bool:
    """Whether `Direct` applies.

    Each row of the field must lie in one set of orthogonal modes, and at each mode all nonzero singular values of A
    must be equal.
    """
    levels = column_levels(terms)
    summands = {summand_of(term, levels) for term in terms}
    orthogonal = all(n in (0, axis.top) for one in summands for n, axis in zip(one.levels, axes, strict=True))
    if banded_axis(axes) is not None or not orthogonal or len(summands) > len({one.row for one in summands}):
        return False
    return bool(np.isin(_singular_values(terms), (0, 1)).all())


def _singular_values(terms: Sequence[Term]) -> Array:
    """The singular values of A at a generic wave vector, divided by the largest and rounded."""
    dimension = len(terms[0].orders)
    # The wave vector makes all terms similar in size. Otherwise, with unequal spacings, one would hide the others.
    logarithms = np.linalg.lstsq([(*one.orders, 1) for one in terms], [-math.log(abs(one.weight)) for one in terms])[0]
    wave = np.exp(logarithms[:-1]) * np.sqrt(1.0 + np.arange(dimension))
    symbol = np.zeros((1 + max(one.row for one in terms), 1 + max(one.column for one in terms)))
    for row, column, orders, weight in terms:
        symbol[row, column] += weight * np.prod(wave**orders)
    singular = np.linalg.svd(symbol, compute_uv=False)
    return np.asarray((singular / singular[0]).round(11))
