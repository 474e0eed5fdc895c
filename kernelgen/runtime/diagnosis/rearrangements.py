"""Ways in which the data may have been mislabelled, tested by finite differences of the constraints."""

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

# Samples are averaged over blocks, to about this many an axis, so that noise does not hide the answer.
_BLOCKS = 24
# A reading fits if it leaves this share of the present violation, or less.
_FITS = 0.2


@dataclass(frozen=True)
class Reading:
    """Coordinate a runs along the array's axis `axes[a]` in steps of `steps[a]`, and component c is
    `factors[c]` times the stored `components[c]`."""

    axes: tuple[int, ...]
    steps: tuple[float, ...]
    components: tuple[int, ...]
    factors: tuple[float, ...]
    changes: tuple[str, ...] = ()


def fitting_changes(kernel: Kernel, spacing: Array, values: Array, valid: Array) -> list[str]:
    """The simplest changes after which the data would obey the constraints. Several may be equivalent."""
    violation = _Violation(kernel.parts.constrained.constraints, values, valid)
    count = len(kernel.components)
    given = Reading(tuple(range(kernel.dimension)), tuple(spacing), tuple(range(count)), (1.0,) * count)
    present = violation(given)
    single = list(_changed(kernel, given))
    double = (twice for once in single for twice in _changed(kernel, once)) if count <= 6 else ()
    # In a parallel flow the right reading has no terms at all. A factor near zero must not win that way.
    least = 0.02 * float(np.sum(violation.residual(given) ** 2))
    for readings, floor in ((single, least), (_rescaled(kernel, given, violation), 0), (double, least)):
        scores = {" and ".join(reading.changes): violation(reading, floor) for reading in readings}
        best = min(scores.values(), default=math.inf)
        if best < _FITS * present:
            return [change for change, score in scores.items() if score <= 1.5 * best + 1e-3 * present][:4]
    return []


def transpositions(first: str, second: str) -> tuple[str, str]:
    """In words: with the axes' steps, and without."""
    return f"the axes {first} and {second} transposed", f"the array transposed along {first} and {second}"


def _changed(kernel: Kernel, reading: Reading) -> Iterator[Reading]:
    def changed(text: str, **parts: Any) -> Reading:
        return replace(reading, changes=(*reading.changes, text), **parts)

    for axis, name in enumerate(kernel.coordinates):
        yield changed(f"the {name} axis mirrored", steps=_scaled(reading.steps, axis, -1))
    for (a, first), (b, second) in itertools.combinations(enumerate(kernel.coordinates), 2):
        with_steps, alone = transpositions(first, second)
        axes = _swapped(reading.axes, a, b)
        yield changed(with_steps, axes=axes, steps=_swapped(reading.steps, a, b))
        if reading.steps[a] != reading.steps[b]:
            yield changed(alone, axes=axes)
    for (a, first), (b, second) in itertools.combinations(enumerate(kernel.components), 2):
        yield changed(f"the components {first} and {second} swapped", components=_swapped(reading.components, a, b))
    for index, name in enumerate(kernel.components):
        yield changed(f"the sign of {name} reversed", factors=_scaled(reading.factors, index, -1))


def _rescaled(kernel: Kernel, given: Reading, violation: "_Violation") -> Iterator[Reading]:
    """A component in another unit, which a wrong spacing also looks like."""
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
        shape = [
            length for n, stride in zip(valid.shape, self._strides, strict=True) for length in (n // stride, stride)
        ]
        cropped = np.where(valid, values, np.nan)[:, *map(slice, valid.shape // self._strides * self._strides)]
        blocks = cropped.reshape(len(values), *shape).mean(axis=tuple(range(2, 2 * valid.ndim + 1, 2)))
        wanted = {permuted for orders in constraints.orders for permuted in itertools.permutations(orders)}
        derivatives = {orders: _central(blocks, orders, width) for orders in wanted}
        usable = ~np.isnan(sum(derivatives.values())).any(axis=0)
        self._derivatives = {orders: derivative[:, usable] for orders, derivative in derivatives.items()}

    def __call__(self, reading: Reading, floor: float = 0.0) -> float:
        """The residual's energy over that of its terms."""
        terms = self._terms(reading)
        return float(np.sum(terms.sum(axis=0) ** 2) / (np.sum(terms**2) + floor or math.nan))

    def residual(self, reading: Reading) -> Array:
        return np.asarray(self._terms(reading).sum(axis=0))

    def _terms(self, reading: Reading) -> Array:
        steps = np.array(reading.steps) * self._strides[list(reading.axes)]
        return np.array(
            [
                matrix
                * reading.factors
                / np.prod(steps**orders)
                @ self._derivatives[tuple(orders[axis] for axis in np.argsort(reading.axes))][list(reading.components)]
                for orders, matrix in zip(self._constraints.orders, self._constraints.coefficients, strict=True)
            ]
        )


def _central(blocks: Array, orders: Orders, width: int) -> Array:
    """Differences averaged so that all of them sit at the same nodes."""
    for axis, order in enumerate(orders, 1):
        for step in range(width):
            lines = np.moveaxis(blocks, axis, 0)
            blocks = np.moveaxis(lines[1:] - lines[:-1] if step < order else (lines[1:] + lines[:-1]) / 2, 0, axis)
    return blocks


def _scaled(values: tuple[float, ...], index: int, factor: float) -> tuple[float, ...]:
    return (*values[:index], factor * values[index], *values[index + 1 :])


def _swapped(values: tuple[Any, ...], a: int, b: int) -> tuple[Any, ...]:
    return tuple(values[{a: b, b: a}.get(index, index)] for index in range(len(values)))
