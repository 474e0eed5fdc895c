"""A complex field is fitted as one, and written as two frames: its real part and its imaginary part."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from kernelgen.common.multiindex import Orders
from kernelgen.common.tensors import Array
from kernelgen.io.model import Axis, Meaning, Role, Variable
from kernelgen.runtime.complex_field import ComplexField, FittedComplexField

#: The frame dimension of a complex field: 0 is the real part, and 1 the imaginary part.
PARTS = Axis(Variable("imaginary", meaning=Meaning(Role.LEVEL)), np.arange(2))


def parts_dimension(frames: Sequence[Axis]) -> int | None:
    """The position of `PARTS` among the frame dimensions, or None if the field is real."""
    for position, axis in enumerate(frames):
        if axis.variable == PARTS.variable and np.array_equal(axis.values, PARTS.values):
            return position
    return None


class ComplexPart:
    """The real (0) or imaginary (1) part of a complex field, with those methods of a real field that `Output` uses."""

    def __init__(self, whole: ComplexField, part: int) -> None:
        self.whole, self._part, self._report = whole, part, whole.report

    @property
    def fill_value(self) -> float | None:
        return self.whole.fill_value

    @fill_value.setter
    def fill_value(self, value: float | None) -> None:
        # The other part shares the complex field, so the change is made to a copy.
        whole = self.whole = copy.copy(self.whole)
        whole.terms = [(factor, copy.copy(term)) for factor, term in whole.terms]
        whole._first = whole.terms[0][1]
        whole.fill_value = value
        for _, term in whole.terms:
            term.fill_value = value
        if isinstance(whole, FittedComplexField):
            whole.parts = whole._first  # type: ignore[assignment]

    def __call__(self, points: Array, nu: Orders | None = None) -> Array:
        return self._part_of(self.whole(points, nu))

    def on_axes(self, axes: Sequence[Array], nu: Orders | None = None) -> Array:
        return self._part_of(self.whole.on_axes(axes, nu))

    def on_grid(self, refine: int = 1, nu: Orders | None = None) -> tuple[Any, Array]:
        axes, values = self.whole.on_grid(refine, nu)
        return axes, self._part_of(values)

    def potential(self, points: Array) -> Array:
        return self._part_of(self.whole.potential(points))

    def potential_on_axes(self, axes: Sequence[Array]) -> Array:
        return self._part_of(self.whole.potential_on_axes(axes))

    def potential_on_grid(self, refine: int = 1) -> tuple[Any, Array]:
        axes, values = self.whole.potential_on_grid(refine)
        return axes, self._part_of(values)

    def std(self, points: Array) -> Array:
        assert isinstance(self.whole, FittedComplexField)
        return self.whole.parts.std(points)[..., self._part :: 2]

    def draws(self, count: int) -> list["ComplexPart"]:
        return [ComplexPart(draw, self._part) for draw in self.whole.draws(count)]

    def _part_of(self, values: Array) -> Array:
        return np.array(values.imag if self._part else values.real)
