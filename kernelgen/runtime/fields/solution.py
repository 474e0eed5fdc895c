"""The result of every method of fitting: an evaluator of its coefficients, plus the trend that was taken out first."""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from kernelgen.common.messages import Message
from kernelgen.common.tensors import Array, along, mesh
from kernelgen.errors import KernelgenError, KernelgenWarning
from kernelgen.runtime.c_code.program import Program
from kernelgen.runtime.fields.evaluator import Evaluator, Quantity
from kernelgen.runtime.fields.grid import Grid, refined_shape
from kernelgen.runtime.fields.particular import Polynomial
from kernelgen.runtime.fields.report import FitReport
from kernelgen.runtime.fields.trend import Trend, centred_frame
from kernelgen.runtime.numerics.arguments import in_range
from kernelgen.runtime.storage.archive import Record
from kernelgen.runtime.storage.records import Reader, Writer, finite_numbers


class Solution:
    """A field as the sum of an evaluator and an affine trend. Unlike a field, it does not check its arguments."""

    #: For a grid with gaps, the mask of the nodes that had a sample.
    sampled: Array | None = None
    #: The polynomial that gives the constraints' constant terms, if they have any.
    particular: Polynomial | None = None

    def __init__(self, evaluator: Evaluator, trend: Trend, beyond: Evaluator | None = None) -> None:
        """`beyond`, if it is given, is used at points outside the evaluator's bounds."""
        self.evaluator, self.trend, self.beyond = evaluator, trend, beyond
        self._affine_parts: dict[tuple[Quantity, ...], Array] = {}
        self._cached: dict[str, Array] = {}

    def covers(self, points: Array) -> Array:
        """Whether each of the (n, d) points has a value."""
        inside = self.evaluator.covers(points)
        return inside if self.beyond is None else inside | self.beyond.covers(points)

    def at_one(self, point: list[float], derivatives: tuple[Quantity, ...]) -> Array | None:
        """A fast path of `at` for a single point. It returns None if the caller has to use `at`."""
        return self.evaluator.at_one(point, derivatives, self._affine(derivatives))

    def at(self, points: Array, quantities: tuple[Quantity, ...]) -> tuple[Array, Array]:
        """(the quantities side by side, the indices of the points that have no value)."""
        affine = self._affine(quantities)
        values, outside = self.evaluator.at(points, quantities, affine)
        if len(outside) and self.beyond:
            values[outside], unanswered = self.beyond.at(points[outside], quantities, affine)
            outside = outside[unanswered]
        values[outside] = 0
        if quantities == (None,):
            answered = np.delete(np.arange(len(points)), outside)
            values[answered] += self.trend_potential(points[answered])
        return values, outside

    def for_many_calls(self) -> Callable[[Array], tuple[Array, Array]]:
        """`at` for the field's values, as a function of the points alone, with all set-up done in advance."""
        values: tuple[Quantity, ...] = ((0,) * self.evaluator.kernel.dimension,)
        if self.beyond:
            return functools.partial(self.at, quantities=values)
        return self.evaluator.for_many_calls(values, self._affine(values))

    def relative_residual(self, forcing: Sequence[float] = ()) -> float | None:
        """The constraints' residual at a few random points, divided by the size of their terms.

        It is None if the field lacks the derivatives. `forcing` holds the constant terms of the constrained part.
        """
        evaluator, grid, constraints = self.evaluator, self.evaluator.grid, self.evaluator.part.constraints
        try:
            evaluator.require_derivative(constraints.degree)
        except KernelgenError:
            return None
        if not constraints.orders:
            return 0.0
        shares = np.random.default_rng(0).random((evaluator.residual_points, len(grid.shape)))
        derivatives, outside = self.at(grid.origin + shares * (grid.end - grid.origin), constraints.orders)
        derivatives = np.delete(derivatives, outside, axis=0)
        if not len(derivatives):
            return None
        is_constrained = constraints is evaluator.kernel.parts.constrained.constraints
        return constraints.relative_size(derivatives, forcing if is_constrained else ())

    def on_nodes(self) -> Array:
        """The field at the samples' nodes, for a fit's report. The array is kept for the next call of `on_grid`."""
        self._cached["nodes"] = values = self.on_grid(1, (0,) * self.evaluator.kernel.dimension)[1]
        return values

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_cached": {}}

    def on_grid(self, refine: int, quantity: Quantity) -> tuple[list[Array], Array]:
        """(ascending axes, values) on the refined grid. For a potential, the caller adds `trend_potential`."""
        grid, affine = self.evaluator.grid, self._affine((quantity,))
        is_field_at_samples = refine == 1 and quantity is not None and not any(quantity)
        cached = self._cached.pop("nodes", None) if is_field_at_samples else None
        if cached is not None:
            return grid.axes(grid.shape, 1), cached
        counts = refined_shape(grid.shape, refine, self.evaluator.periodic, len(affine))
        axes = grid.axes(counts, refine)
        return axes, self._with_affine(self.evaluator.on_grid(counts, int(refine), quantity), axes, quantity)

    def on_axes(self, axes: Sequence[Array], quantity: Quantity) -> Array | None:
        """The values on a grid, or None if it may leave the region. For a potential, add `trend_potential`."""
        origin, (low, high) = self.evaluator.grid.origin, self.evaluator.bounds
        if not self.evaluator.fills_its_box or not all(
            len(axis) and low[a] <= axis.min() and axis.max() <= high[a] for a, axis in enumerate(axes)
        ):
            return None
        self._affine((quantity,))  # raises an error if the field lacks this derivative
        offsets = [axis - start for axis, start in zip(axes, origin, strict=True)]
        return self._with_affine(self.evaluator.on_axes(offsets, quantity), axes, quantity)

    def _with_affine(self, values: Array, axes: Sequence[Array], quantity: Quantity) -> Array:
        affine = self._affine((quantity,))
        origin = self.evaluator.grid.origin
        offsets = (along(axis - origin[index], index, len(axes))[..., None] for index, axis in enumerate(axes))
        first, *others = (offset * slopes for offset, slopes in zip(offsets, affine.T[1:], strict=True))
        values += sum(others, affine[:, 0])
        if first.any():  # repeated along the last grid axis, as numpy is slow when its inner loop is short
            values += first.repeat(len(axes[-1]), axis=-2) if others else first
        return in_range(values)

    def trend_potential(self, points: Array) -> Array:
        return self.trend.potential(self.evaluator.part.from_potential, points)

    def of_potential(self) -> "Solution":
        """A solution whose field is the potential of this one."""
        evaluator, grid = self.evaluator.of_potential(), self.trend.grid
        powers, weights = self.trend.potential_terms(self.evaluator.part.from_potential)
        half, size = centred_frame(grid)
        zero = Trend(grid, np.zeros((len(weights), 1 + len(half))))
        free = Solution(evaluator, zero, self.beyond and self.beyond.of_potential())
        return ForcedSolution(free, Polynomial(grid.origin + half, size, np.array(powers), weights.T))

    def weighted_terms(self) -> Iterator[tuple[float, "Solution"]]:
        """The (weight, solution) pairs of which this is the sum, with nested sums flattened."""
        yield 1.0, self

    def record(self, writer: Writer) -> Record:
        return {
            "evaluator": self.evaluator.record(writer),
            "beyond": self.beyond and self.beyond.record(writer),
            "trend": {"grid": self.trend.grid.record(), "matrix": self.trend.matrix},
            "polynomial": self.particular and vars(self.particular),
            "sampled": self.sampled,
        }

    def add_to_c(self, program: Program, weight: float) -> None:
        self.evaluator.add_to_c(program, weight)
        self.evaluator.require_derivative(1)
        program.restrict_to(self.evaluator.bounds)
        half, size = centred_frame(self.trend.grid)
        powers = np.eye(1 + len(half), len(half), -1, int)
        Polynomial(self.trend.grid.origin + half, size, powers, self.trend.matrix.T).add_to_c(program, weight)
        if self.particular:
            self.particular.add_to_c(program, weight)

    def _affine(self, quantities: tuple[Quantity, ...]) -> Array:
        """The trend's part of the quantities, as a matrix on (1, x − origin).

        It is zero for a potential, because the trend's potential is not affine and is added separately.
        """
        if quantities not in self._affine_parts:
            evaluator = self.evaluator
            evaluator.require_derivative(max(sum(quantity or ()) for quantity in quantities))
            zero = np.zeros((evaluator.part.from_potential.shape[1], evaluator.kernel.dimension + 1))
            rows = [zero if nu is None else self.trend.about_origin(nu) for nu in quantities]
            self._affine_parts[quantities] = np.vstack(rows)
        return self._affine_parts[quantities]


class ForcedSolution(Solution):
    """A solution plus the polynomial that accounts for the constraints' constant terms. Its potential omits that."""

    particular: Polynomial

    def __init__(self, free: Solution, particular: Polynomial) -> None:
        super().__init__(free.evaluator, free.trend, free.beyond)
        self.particular = particular

    def at_one(self, point: list[float], derivatives: tuple[Quantity, ...]) -> None:
        return None

    def at(self, points: Array, quantities: tuple[Quantity, ...]) -> tuple[Array, Array]:
        values, outside = super().at(points, quantities)
        if quantities != (None,):
            answered = np.delete(np.arange(len(points)), outside)
            values[answered] += np.hstack([self.particular(points[answered], nu) for nu in quantities])
        return values, outside

    def for_many_calls(self) -> Callable[[Array], tuple[Array, Array]]:
        return functools.partial(self.at, quantities=((0,) * self.evaluator.kernel.dimension,))

    def _with_affine(self, values: Array, axes: Sequence[Array], quantity: Quantity) -> Array:
        values = super()._with_affine(values, axes, quantity)
        return values if quantity is None else values + self.particular(mesh(axes), quantity)


class SolutionSum(Solution):
    """A linear combination of solutions. It has a value where all of them do."""

    def __init__(self, terms: Sequence[tuple[float, Solution]]) -> None:
        super().__init__(terms[0][1].evaluator, terms[0][1].trend)
        self.terms = terms

    def at_one(self, point: list[float], derivatives: tuple[Quantity, ...]) -> None:
        return None

    def at(self, points: Array, quantities: tuple[Quantity, ...]) -> tuple[Array, Array]:
        self._require_one_potential(quantities)
        values, outside = zip(*(one.at(points, quantities) for _, one in self.terms), strict=True)
        return self._weighted(values), np.unique(np.concatenate(outside))

    def for_many_calls(self) -> Callable[[Array], tuple[Array, Array]]:
        return functools.partial(self.at, quantities=((0,) * self.evaluator.kernel.dimension,))

    def on_axes(self, axes: Sequence[Array], quantity: Quantity) -> Array | None:
        self._require_one_potential((quantity,))
        values = [one.on_axes(axes, quantity) for _, one in self.terms]
        return None if any(value is None for value in values) else self._weighted(values)

    def on_grid(self, refine: int, quantity: Quantity) -> tuple[list[Array], Array]:
        axes, values = zip(*(one.on_grid(refine, quantity) for _, one in self.terms), strict=True)
        return axes[0], self._weighted(values)

    def trend_potential(self, points: Array) -> Array:
        return self._weighted([one.trend_potential(points) for _, one in self.terms])

    def of_potential(self) -> Solution:
        self._require_one_potential((None,))
        return SolutionSum([(weight, one.of_potential()) for weight, one in self.terms])

    def weighted_terms(self) -> Iterator[tuple[float, Solution]]:
        return ((weight * factor, plain) for weight, term in self.terms for factor, plain in term.weighted_terms())

    def record(self, writer: Writer) -> Record:
        return {"terms": [[weight, one.record(writer)] for weight, one in self.terms]}

    def _require_one_potential(self, quantities: tuple[Quantity, ...]) -> None:
        operators = (one.evaluator.part.from_potential for _, one in self.terms)
        if None in quantities and not all(map(self.evaluator.part.from_potential.equals, operators)):
            raise mixed_potentials()

    def _weighted(self, values: Sequence[Any]) -> Array:
        return np.asarray(sum(weight * value for (weight, _), value in zip(self.terms, values, strict=True)))


def mixed_potentials() -> KernelgenError:
    return KernelgenError("the terms of this sum have different kinds of potential", "take each term's potential")


def read_solution(record: Record, reader: Reader) -> Solution:
    if "terms" in record:
        return SolutionSum([(float(weight), read_solution(one, reader)) for weight, one in record["terms"]])
    evaluator = reader.evaluator(record["evaluator"])
    matrix = finite_numbers(record["trend"]["matrix"], len(evaluator.kernel.components), 1 + evaluator.kernel.dimension)
    trend = Trend(Grid.from_record(record["trend"]["grid"]), matrix)
    free = Solution(evaluator, trend, reader.evaluator(record["beyond"]))
    solution = forced(free, record["polynomial"] and Polynomial(**record["polynomial"]))
    if record["sampled"] is not None:
        solution.sampled = finite_numbers(record["sampled"], *evaluator.grid.shape) > 0
    return solution


def summed(terms: Iterable[tuple[float, Solution]]) -> Solution:
    """The linear combination, without the terms of weight zero. If all are zero, the last is kept for its shape."""
    terms = list(terms)
    kept = [term for term in terms if term[0]] or terms[-1:]
    return kept[0][1] if len(kept) == 1 and kept[0][0] == 1 else SolutionSum(kept)


class State(NamedTuple):
    """A field at one time, and its derivative in time unless it is steady."""

    solution: Solution
    rate: Solution | None = None

    def record(self, writer: Writer) -> Record:
        return {"solution": self.solution.record(writer), "rate": self.rate and self.rate.record(writer)}

    @classmethod
    def from_record(cls, record: Record, reader: Reader) -> "State":
        return cls(read_solution(record["solution"], reader), record["rate"] and read_solution(record["rate"], reader))


def forced(free: Solution, particular: Polynomial | None) -> Solution:
    return free if particular is None else ForcedSolution(free, particular)


@dataclass(frozen=True)
class LatticeFit:
    """The solution for a regular grid, with its report and its messages."""

    solution: Solution
    report: FitReport
    warnings: tuple[KernelgenWarning, ...] = ()
    #: Advice that does not warrant a warning.
    hints: tuple[Message, ...] = ()
