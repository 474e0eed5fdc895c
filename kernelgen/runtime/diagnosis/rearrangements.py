"""Tests whether the data are mislabelled, by evaluating the constraints with finite differences after each repair."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kernelgen.common.multiindex import Orders
from kernelgen.common.tensors import Array
from kernelgen.runtime.kernels.kernel import Kernel
from kernelgen.runtime.kernels.operator import Operator

# Samples are averaged in blocks, to about this many along each axis, so that noise does not hide the answer.
_BLOCKS = 24
# An interpretation fits if its violation is below this share of that of the data as given.
_FITS = 0.2
# It is as good as the best if its violation is at most this many times the best's, plus this share of the given one.
_TIE_RATIO, _TIE_SHARE = 1.5, 1e-3
# A warning names at most this many equivalent changes.
_MOST_NAMED = 4
# Pairs of changes are tried up to this many components. Their number grows with the fourth power of that count.
_MOST_COMPONENTS_FOR_PAIRS = 6
# In a parallel flow, every term is zero under the right interpretation. So this share of the given residual's energy is
# added to the terms' energy. A rescaling does not get it, or any factor near zero would seem to fit.
_FLOOR_SHARE = 0.02


@dataclass(frozen=True)
class Interpretation:
    """One guess at what the stored array means.

    Coordinate a runs along the array's axis `axes[a]` in steps of `steps[a]`. Component c is `factors[c]` times the
    stored component `components[c]`. `changes` says in words how this differs from the data as given.
    """

    axes: tuple[int, ...]
    steps: tuple[float, ...]
    components: tuple[int, ...]
    factors: tuple[float, ...]
    changes: tuple[str, ...] = ()


def fitting_changes(kernel: Kernel, spacing: Array, values: Array, valid: Array) -> list[str]:
    """The simplest changes after which the data would obey the constraints. Several may be equivalent."""
    violation = _Violation(kernel.parts.constrained.constraints, values, valid)
    count = len(kernel.components)
    given = Interpretation(tuple(range(kernel.dimension)), tuple(spacing), tuple(range(count)), (1.0,) * count)
    present = violation(given)
    single = list(_changed(kernel, given))
    can_pair = count <= _MOST_COMPONENTS_FOR_PAIRS
    double = (twice for once in single for twice in _changed(kernel, once)) if can_pair else ()
    least = _FLOOR_SHARE * float(np.sum(violation.residual(given) ** 2))
    for candidates, floor in ((single, least), (_rescaled(kernel, given, violation), 0), (double, least)):
        scores = {" and ".join(candidate.changes): violation(candidate, floor) for candidate in candidates}
        best = min(scores.values(), default=math.inf)
        if best < _FITS * present:
            limit = _TIE_RATIO * best + _TIE_SHARE * present
            return [change for change, score in scores.items() if score <= limit][:_MOST_NAMED]
    return []


def transpositions(first: str, second: str) -> tuple[str, str]:
    """The wording of two changes: the axes are swapped together with their steps, or only the array is transposed."""
    return f"the axes {first} and {second} transposed", f"the array transposed along {first} and {second}"


def _changed(kernel: Kernel, interpretation: Interpretation) -> Iterator[Interpretation]:
    """Yields every interpretation that differs by one mirrored axis, transposition, swap or sign."""

    def changed(text: str, **parts: Any) -> Interpretation:
        return replace(interpretation, changes=(*interpretation.changes, text), **parts)

    for axis, name in enumerate(kernel.coordinates):
        yield changed(f"the {name} axis mirrored", steps=_scaled(interpretation.steps, axis, -1))
    for (a, first), (b, second) in itertools.combinations(enumerate(kernel.coordinates), 2):
        with_steps, alone = transpositions(first, second)
        axes = _swapped(interpretation.axes, a, b)
        yield changed(with_steps, axes=axes, steps=_swapped(interpretation.steps, a, b))
        if interpretation.steps[a] != interpretation.steps[b]:
            yield changed(alone, axes=axes)
    for (a, first), (b, second) in itertools.combinations(enumerate(kernel.components), 2):
        yield changed(
            f"the components {first} and {second} swapped", components=_swapped(interpretation.components, a, b)
        )
    for index, name in enumerate(kernel.components):
        yield changed(f"the sign of {name} reversed", factors=_scaled(interpretation.factors, index, -1))


def _rescaled(kernel: Kernel, given: Interpretation, violation: "_Violation") -> Iterator[Interpretation]:
    """Yields each component rescaled by its least-squares factor, if positive. That undoes a wrong unit or spacing."""
    for index, name in enumerate(kernel.components):
        rest = violation.residual(replace(given, factors=_scaled(given.factors, index, 0)))
        contribution = violation.residual(given) - rest
        factor = -float(np.vdot(contribution, rest)) / (float(np.vdot(contribution, contribution)) or 1)
        if factor > 0:
            text = f"{name} multiplied by {factor:.3g} (a wrong unit or spacing)"
            yield replace(given, factors=_scaled(given.factors, index, factor), changes=(text,))


class _Violation:
    def __init__(self, constraints: Operator, values: Array, valid: Array) -> None:
        self._constraints = constraints
        width = constraints.degree + constraints.degree % 2
        # Blocks must fit into the valid region, which may be narrow.
        self._strides = np.maximum((np.array(valid.shape) * valid.mean() / _BLOCKS).astype(int), 1)
        counts = valid.shape // self._strides
        shape = [length for pair in zip(counts, self._strides, strict=True) for length in pair]
        cropped = np.where(valid, values, np.nan)[:, *map(slice, counts * self._strides)]
        blocks = cropped.reshape(len(values), *shape).mean(axis=tuple(range(2, 2 * valid.ndim + 1, 2)))
        wanted = {permuted for orders in constraints.orders for permuted in itertools.permutations(orders)}
        derivatives = {orders: _central(blocks, orders, width) for orders in wanted}
        usable = ~np.isnan(sum(derivatives.values())).any(axis=0)
        self._derivatives = {orders: derivative[:, usable] for orders, derivative in derivatives.items()}

    def __call__(self, interpretation: Interpretation, floor: float = 0.0) -> float:
        """The sum of squares of the constraints' residual, over (that of their separate terms + `floor`)."""
        terms = self._terms(interpretation)
        return float(np.sum(terms.sum(axis=0) ** 2) / (np.sum(terms**2) + floor or math.nan))

    def residual(self, interpretation: Interpretation) -> Array:
        return np.asarray(self._terms(interpretation).sum(axis=0))

    def _terms(self, interpretation: Interpretation) -> Array:
        steps = np.array(interpretation.steps) * self._strides[list(interpretation.axes)]
        terms = []
        for orders, matrix in zip(self._constraints.orders, self._constraints.coefficients, strict=True):
            stored_orders = tuple(orders[axis] for axis in np.argsort(interpretation.axes))
            weights = matrix * interpretation.factors / np.prod(steps**orders)
            terms.append(weights @ self._derivatives[stored_orders][list(interpretation.components)])
        return np.array(terms)


def _central(blocks: Array, orders: Orders, width: int) -> Array:
    """Finite differences of the given orders, averaged so that every order up to `width` lies at the same points."""
    for axis, order in enumerate(orders, 1):
        for step in range(width):
            lines = np.moveaxis(blocks, axis, 0)
            blocks = np.moveaxis(lines[1:] - lines[:-1] if step < order else (lines[1:] + lines[:-1]) / 2, 0, axis)
    return blocks


def _scaled(values: tuple[float, ...], index: int, factor: float) -> tuple[float, ...]:
    return (*values[:index], factor * values[index], *values[index + 1 :])


def _swapped(values: tuple[Any, ...], a: int, b: int) -> tuple[Any, ...]:
    return tuple(values[{a: b, b: a}.get(index, index)] for index in range(len(values)))
