"""A complex field is fitted as one, and written as two frames: its real part and its imaginary part."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from kernelgen.common.multiindex import Orders
from kernelgen.common.tensors import Array
from kernelgen.io.model import Axis, Meaning, Role, Variable
from kernelgen.runtime.complex_field import ComplexField, FittedComplexField

#: The dimension of those frames.
PARTS = Axis(Variable("imaginary", meaning=Meaning(Role.LEVEL)), np.arange(2))


def place_of_parts(frames: Sequence[Axis]) -> int | None:
    """Among the dimensions of the frames, if the field is complex."""
    are_parts = (axis.variable == PARTS.variable and np.array_equal(axis.values, PARTS.values) for axis in frames)
    return next((place for place, found in enumerate(are_parts) if found), None)


class ComplexPart:
    """The real part (0) or the imaginary part (1), with as much of a real field's interface as an `Output` uses."""

    def __init__(self, whole: ComplexField, part: int) -> None:
        self.whole, self._part, self._report = whole, part, whole.report

    @property
    def fill_value(self) -> float | None:
        return self.whole.fill_value

    @fill_value.setter
    def fill_value(self, value: float | None) -> None:
        whole = self.whole = copy.copy(self.whole)
        whole.terms = [(factor, copy.copy(term)) for factor, term in whole.terms]
        whole._first = whole.terms[0][1]
        whole.fill_value = value
        for _, term in whole.terms:
            term.fill_value = value
        if isinstance(whole, FittedComplexField):
            whole.parts = whole._first  # type: ignore[assignment]

    def __call__(self, points: Array, nu: Orders | None = None) -> Array:
        return self._of(self.whole(points, nu))

    def on_axes(self, axes: Sequence[Array], nu: Orders | None = None) -> Array:
        return self._of(self.whole.on_axes(axes, nu))

    def on_grid(self, refine: int = 1, nu: Orders | None = None) -> tuple[Any, Array]:
        axes, values = self.whole.on_grid(refine, nu)
        return axes, self._of(values)

    def potential(self, points: Array) -> Array:
        return self._of(self.whole.potential(points))

    def potential_on_axes(self, axes: Sequence[Array]) -> Array:
        return self._of(self.whole.potential_on_axes(axes))

    def potential_on_grid(self, refine: int = 1) -> tuple[Any, Array]:
        axes, values = self.whole.potential_on_grid(refine)
        return axes, self._of(values)

    def std(self, points: Array) -> Array:
        assert isinstance(self.whole, FittedComplexField)
        return self.whole.parts.std(points)[..., self._part :: 2]

    def draws(self, count: int) -> list["ComplexPart"]:
        return [ComplexPart(draw, self._part) for draw in self.whole.draws(count)]

    def _of(self, values: Array) -> Array:
        return np.array(values.imag if self._part else values.real)
