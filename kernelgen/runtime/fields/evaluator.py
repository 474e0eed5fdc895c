"""The base class of splines, sums over sources and all other representations of a field."""

import copy
import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from kernelgen.common.multiindex import Orders
from kernelgen.common.tensors import Array, Shape, mesh
from kernelgen.runtime.c_code.program import Program
from kernelgen.runtime.fields.grid import Grid
from kernelgen.runtime.kernels.kernel import Kernel, Part
from kernelgen.runtime.kernels.operator import identity_operator
from kernelgen.runtime.storage.archive import Record
from kernelgen.runtime.storage.records import Reader, Writer, finite_numbers

# The orders of a derivative of the field, all zero for the field itself, or None for its potential.
Quantity = Orders | None


class Setting(NamedTuple):
    """The entries that the saved record of every evaluator has."""

    kernel: Kernel
    part: Part
    grid: Grid
    bounds: Array

    @classmethod
    def from_record(cls, record: Record, reader: Reader) -> Self:
        kernel = reader.kernels[record["kernel"]]
        bounds = finite_numbers(record["bounds"], 2, kernel.dimension)
        return cls(kernel, kernel.parts[record["part"]], Grid.from_record(record["grid"]), bounds)


class Evaluator(ABC):
    """A function that obeys the constraints, defined in the box whose low and high corner are `bounds` (2, d)."""

    #: Its name in a saved file. `delivery/loading.py` lists the subclasses by it.
    kind: ClassVar[str]
    periodic = False
    #: False if it is defined in only a part of that box.
    fills_its_box = True
    #: The number of points at which a report measures the residual. Slow evaluators use few.
    residual_points = 4

    def __init__(self, kernel: Kernel, part: Part, grid: Grid, bounds: Array | None) -> None:
        self.kernel, self.part, self.grid = kernel, part, grid
        self.bounds = np.outer([-1e300, 1e300], np.ones(kernel.dimension)) if bounds is None else bounds

    def covers(self, points: Array) -> Array:
        return np.asarray(((points >= self.bounds[0]) & (points <= self.bounds[1])).all(axis=1))

    def at(self, points: Array, quantities: tuple[Quantity, ...], trend: Array) -> tuple[Array, Array]:
        """(values, the indices of the points outside).

        The values are the quantities side by side, plus the affine function trend @ (1, x − origin).
        """
        inside = self.covers(points)
        values = np.zeros((len(points), len(trend)))
        if inside.any():
            offsets = points[inside] - self.grid.origin
            values[inside] = self.evaluate(offsets, quantities) + trend[:, 0] + offsets @ trend[:, 1:].T
        return values, np.flatnonzero(~inside)

    def for_many_calls(self, quantities: tuple[Quantity, ...], trend: Array) -> Callable[[Array], tuple[Array, Array]]:
        """`at` as a function of the points alone, with all set-up done in advance."""
        return functools.partial(self.at, quantities=quantities, trend=trend)

    def at_one(self, point: list[float], quantities: tuple[Quantity, ...], trend: Array) -> Array | None:
        """A fast path of `at` for a single point. It returns None if the caller has to use `at`."""
        return None

    @abstractmethod
    def evaluate(self, offsets: Array, quantities: Sequence[Quantity]) -> Array:
        """The quantities side by side, (n, all their components), at (n, d) offsets from the grid's origin."""

    def on_grid(self, counts: Shape, refine: int, quantity: Quantity) -> Array:
        """The quantity, (*counts, components), on the grid that is `refine` times finer than the samples."""
        steps = self.grid.spacing / refine
        return self.on_axes([step * np.arange(count) for step, count in zip(steps, counts, strict=True)], quantity)

    def on_axes(self, offsets: Sequence[Array], quantity: Quantity) -> Array:
        """The quantity, (*counts, components), on the grid whose axes are these offsets, all within the bounds."""
        nodes = mesh(offsets)
        return self.evaluate(nodes.reshape(-1, len(offsets)), (quantity,)).reshape(*nodes.shape[:-1], -1)

    def of_potential(self) -> "Evaluator":
        """An evaluator whose field is the potential of this one."""
        other, part = copy.copy(self), self.part
        identity = identity_operator(self.kernel.dimension, part.from_potential.shape[1])
        other.part = replace(part, numerator=part.to_potential, from_potential=identity)
        return other

    def require_derivative(self, order: int) -> None:
        self.kernel.require_smoothness(order)

    def record(self, writer: Writer) -> Record:
        """The evaluator's entry in a saved file. A subclass adds its coefficients."""
        side = int(self.part.numerator is not self.kernel.parts.constrained.numerator)
        kernel, grid = writer.kernel(self.kernel), self.grid.record()
        return {"kind": self.kind, "kernel": kernel, "part": side, "grid": grid, "bounds": self.bounds}

    @classmethod
    @abstractmethod
    def from_record(cls, record: Record, reader: Reader) -> Self:
        """The inverse of `record`. It raises a ValueError if the record is inconsistent."""

    @abstractmethod
    def add_to_c(self, program: Program, weight: float) -> None:
        """Adds the tables and functions that compute `weight` times this field."""
