"""The field that users call, and sums of such fields."""

from __future__ import annotations

import functools
import math
import numbers
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kernelgen.common.messages import Option
from kernelgen.common.multiindex import unit
from kernelgen.common.tensors import Array, Shape, mesh
from kernelgen.errors import DataError, KernelgenError, KernelgenWarning
from kernelgen.labels import Labels
from kernelgen.limits import require_memory
from kernelgen.runtime.fields.deliverable import Deliverable
from kernelgen.runtime.fields.error_bars import ErrorBars, NoErrorBarsError, Seeds, quantities
from kernelgen.runtime.fields.evaluator import Quantity
from kernelgen.runtime.fields.export import Exported
from kernelgen.runtime.fields.grid import with_small_gaps_filled
from kernelgen.runtime.fields.report import FitReport, read_report, report_record
from kernelgen.runtime.fields.requirements import path_times, require_velocity
from kernelgen.runtime.fields.solution import Solution, SolutionSum, State
from kernelgen.runtime.kernels.dates import points_in_seconds
from kernelgen.runtime.numerics import threads
from kernelgen.runtime.numerics.arguments import (
    as_axes,
    as_orders,
    as_points,
    by_name,
    require_finite,
    require_one_argument,
    require_same_scale,
    rounding_of,
    unit_of,
    warn_if_ambiguous,
)
from kernelgen.runtime.numerics.paths import traced
from kernelgen.runtime.storage.archive import Record
from kernelgen.runtime.storage.records import Reader, Writer, json_number

UNRELATED_FRAMES = KernelgenWarning(
    "the frames were fitted alone, because they are too far apart in time to be correlated or the spec is fitted by "
    "sources, so neither the rate nor the field between them is known",
    "evaluate the field only at the frames' times",
    "measure more often",
)


class GivenSamples(NamedTuple):
    """The samples as the caller gave them, which `plot` draws."""

    places: Any
    values: Any
    scattered: bool
    from_above: bool = False
    wrap: Any = None


class ConstrainedField(Deliverable):
    """A vector field that obeys the constraints exactly, whichever method made it.

    In shapes, d is the number of coordinates and m the number of components.
    """

    method = "spline"
    #: ∂u/∂t, if the field is one moment of a series.
    _rate: Solution | None = None
    _rate_warning: KernelgenWarning | None = None
    _samples: GivenSamples | None = None
    #: Those of the fit's walls that came from a mask or a file, with their mirror images.
    _walls: Sequence[Any] = ()

    def __init__(self, solution: Solution, report: FitReport, fill_value: float | None, workers: int | None) -> None:
        """The report's residual is measured when the report is first read."""
        self.kernel, self.fill_value, self.workers = solution.evaluator.kernel, fill_value, workers
        self._solution, self._grid, self._report = solution, solution.evaluator.grid, report

    def __call__(self, points: ArrayLike, nu: Sequence[int] | None = None, *surplus: object) -> Array:
        """The field at (..., d) points, as (..., m) components, or its exact derivative `nu`.

        Args:
            points: An array whose last axis holds the coordinates, a tuple of d coordinate arrays, or a DataFrame,
                whose columns are matched by name. Points outside the field's region raise a `DataError`, unless the
                field has a `fill_value`.
            nu: The order of the derivative along each axis: (1, 0) is ∂/∂x, and (1, 1) is ∂²/∂x∂y.
        """
        if nu is not None:
            require_one_argument(points, nu, surplus, self.kernel.coordinates)
        return self._at(points, (as_orders(nu, self.kernel.dimension),))

    def __add__(self, other: ConstrainedField) -> ConstrainedField:
        """The field that is the sum of two. `f + f.complement` is the measurement without its noise."""
        return FieldSum([(1.0, self), (1.0, other)]) if isinstance(other, ConstrainedField) else NotImplemented

    def __sub__(self, other: ConstrainedField) -> ConstrainedField:
        """The field that is the difference of two."""
        return FieldSum([(1.0, self), (-1.0, other)]) if isinstance(other, ConstrainedField) else NotImplemented

    def __mul__(self, factor: float) -> ConstrainedField:
        if not isinstance(factor, numbers.Real):
            return NotImplemented
        return FieldSum([(float(factor), self)])

    __rmul__ = __mul__

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_samples": None}

    def jacobian(self, points: ArrayLike) -> Array:
        """The exact first derivatives J[..., i, j] = ∂uᵢ/∂xⱼ at (..., d) points, as (..., m, d)."""
        dimension = self.kernel.dimension
        values = self._at(points, tuple(unit(dimension, axis) for axis in range(dimension)))
        return values.reshape(*values.shape[:-1], dimension, len(self.kernel.components)).swapaxes(-1, -2)

    def potential(self, points: ArrayLike, nu: Sequence[int] | None = None) -> Array:
        """The potential, such as a stream function, or its derivative `nu`, at (..., d) points, as (..., p).

        The potential is the function W with p components for which u = A(D) W, where A(D) is the differential operator
        that `kernelgen explain` shows. For div = curl = 0 it is the φ of u = ∇φ. If the constraints have constant
        terms, it is the potential of the field minus the polynomial that accounts for them.
        """
        orders = as_orders(nu, self.kernel.dimension)
        return self._potential_field(points, orders) if any(orders) else self._at(points, (None,))

    @functools.cached_property
    def _potential_field(self) -> ConstrainedField:
        field = ConstrainedField(self._solution.of_potential(), self._report, self.fill_value, self.workers)
        field.labels = self.labels
        return field

    def derived(self, name: str, points: ArrayLike, **options: Any) -> Array:
        """A quantity that follows from the field, at (..., d) points.

        Args:
            name: One of the following.

                - "jacobian": ∂uᵢ/∂xⱼ.
                - "divergence": ∇·u.
                - "vorticity": ∇×u, which is a scalar in a plane and a vector in space.
                - "q": the Q criterion (|Ω|² − |S|²) / 2, where Ω and S are the antisymmetric and the symmetric part of
                  the Jacobian. It is positive inside vortices.
                - "acceleration": ∂u/∂t + u·∇u.
                - "pressure": as from `kernelgen.pressure`.
                - "wall_shear": as from `kernelgen.wall_shear`.
                - "streamfunction": the ψ of u = (∂ψ/∂y, −∂ψ/∂x).
                - "velocity_potential": the φ of u = ∇φ.
            points: As for the field itself.
            **options: The pressure takes `density` (1 by default) and `viscosity` (0 by default). The wall shear takes
                `viscosity` (1 by default) and `normals`. Without `normals` it is the shear at the nearest point of the
                fit's own wall, which must come from a mask or a file. It is then NaN at the wall's open ends, and at
                points more than one cell from the wall.
        """
        return np.asarray(quantities().value(self, name, points, **options))

    def residual(self, points: ArrayLike) -> Array:
        """The left side minus the right side of each of the n constraints at (..., d) points, as (..., n).

        It is computed from exact derivatives, so it is round-off for a field that obeys the constraints.
        """
        constraints = self.kernel.parts.constrained.constraints
        return self._at(points, constraints.orders, constraints.stacked)

    def rate(self, points: ArrayLike) -> Array:
        """The time derivative ∂u/∂t at fixed (..., d) points, as (..., m).

        It is zero unless the field is one moment of a series, or its spec has a time coordinate.
        """
        self._warn_of_the_rate()
        return self._rate_at(points)

    def acceleration(self, points: ArrayLike) -> Array:
        """The acceleration ∂u/∂t + u·∇u of a particle that moves with the flow, at (..., d) points, as (..., d)."""
        require_velocity(self.kernel)
        self._warn_of_the_rate()
        if warning := self.labels.momentum_warning():
            warnings.warn(warning, stacklevel=2)
        return self._acceleration(points)

    def _warn_of_the_rate(self) -> None:
        if self._rate_warning:
            warnings.warn(self._rate_warning, stacklevel=3)

    def _rate_at(self, points: ArrayLike) -> Array:
        if self.kernel.time_axis is not None:
            return self(points, unit(self.kernel.dimension, self.kernel.time_axis))
        if self._rate is None:
            return np.where(self._has_value(points)[..., None], 0.0, self(points))
        return ConstrainedField(self._rate, self._report, self.fill_value, self.workers)(points)

    def _acceleration(self, points: ArrayLike) -> Array:
        values = self(points)
        advection = np.einsum("...ij,...j->...i", self.jacobian(points), values)
        return np.where(self._has_value(points)[..., None], self._rate_at(points) + advection, values)

    def _reach(self, points: Array) -> Array:
        """Whether each of n points is near a sample."""
        sampled = self._solution.sampled
        return np.ones(len(points), bool) if sampled is None else self._grid.nearest(sampled, points)

    def _within(self, points: Array) -> Array:
        """Whether each of n points lies in the sampled region, which ends half a spacing beyond the last samples."""
        sampled = self._solution.sampled
        return (
            np.ones(len(points), bool)
            if sampled is None
            else self._grid.nearest(with_small_gaps_filled(sampled), points)
        )

    def _has_value(self, points: ArrayLike) -> Array:
        """Whether the field has a value at each point, as opposed to an error or the fill value."""
        flat, shape = self._points(points)
        return self._solution.covers(flat).reshape(shape)

    def trace(self, seeds: ArrayLike, times: ArrayLike, rtol: float = 1e-8) -> Array:
        """Field lines, or streamlines: the solutions x(t) of dx/dt = f(x), as (len(times), ..., d).

        A line is NaN once it has left the field's region.

        Args:
            seeds: The (..., d) points at which the lines are at times[0].
            times: The values of t at which positions are returned. They must rise or fall strictly.
            rtol: The error allowed in each step, as a fraction of the box's half width.
        """
        times = path_times(self.kernel, times, rtol)
        self(seeds)  # raises the usual error for seeds outside the region
        points, shape = self._points(seeds)
        tolerance = rtol * (self._grid.end - self._grid.origin) / 2
        with threads.limit(self.workers):
            paths = traced(self._solution.for_many_calls(), points, times, tolerance)
        return paths.reshape(len(times), *shape, self.kernel.dimension)

    def on_grid(self, refine: int = 1, nu: Sequence[int] | None = None) -> tuple[tuple[Array, ...], Array]:
        """(axes, values): the field, or its derivative `nu`, on the samples' grid made `refine` times finer.

        An axis of n samples gets (n − 1)·refine + 1 nodes, or n·refine if it is periodic. It rises or falls as the
        samples' axis did. The values are (nx, ny, ..., m).
        """
        return self._as_given(refine, as_orders(nu, self.kernel.dimension))

    def on_axes(self, axes: Sequence[ArrayLike], nu: Sequence[int] | None = None) -> Array:
        """The field, or its derivative `nu`, on the grid that has these d axes, as (nx, ny, ..., m)."""
        return self._on_axes(axes, as_orders(nu, self.kernel.dimension))

    def potential_on_axes(self, axes: Sequence[ArrayLike]) -> Array:
        """The potential on the grid that has these d axes, as (nx, ny, ..., p)."""
        return self._on_axes(axes, None)

    def potential_on_grid(self, refine: int = 1) -> tuple[tuple[Array, ...], Array]:
        """(axes, values): the potential on the samples' grid made `refine` times finer."""
        return self._as_given(refine, None)

    @functools.cached_property
    def report(self) -> FitReport:
        """How much of the data the fit explains, and how well it obeys the constraints."""
        with threads.limit(self.workers):
            return replace(self._report, residual=self._solution.relative_residual(self.kernel.forcing))

    def _at(self, points: ArrayLike, quantities: tuple[Quantity, ...], combination: Array | None = None) -> Array:
        """The quantities side by side, or with the constraints' matrix as `combination`, the constraints' residuals."""
        points, shape = self._points(points)
        if len(points) == 1 and combination is None and quantities[0] is not None:
            one = self._solution.at_one(points[0].tolist(), quantities)
            if one is not None:
                return one.reshape(*shape, -1)
        with threads.limit(self.workers):
            values, outside = self._solution.at(points, quantities)
            if len(outside) and self.fill_value is None:
                require_finite(points[outside])
                raise self._outside_error(points[outside], len(points))
            if combination is not None:
                values = values @ combination.T - (self.kernel.forcing or 0)
        is_nan = np.isnan(points[outside]).any(axis=1, keepdims=True)
        values[outside] = np.where(is_nan, np.nan, self.fill_value or 0)
        return values.reshape(*shape, values.shape[1])

    def _points(self, given: ArrayLike) -> tuple[Array, Shape]:
        """The caller's points as a checked (n, d) array, and the shape in which they came."""
        if type(given) is np.ndarray and given.dtype == np.float64:  # a fast path, for calls with one point
            return as_points(given, self.kernel.dimension)
        given = points_in_seconds(given, self.kernel, self.labels.epoch)
        warn_if_ambiguous(given, self.kernel.dimension)
        given = by_name(given, self.kernel.coordinates)
        points, shape = as_points(given, self.kernel.dimension)
        columns = given if isinstance(given, tuple) else (given,) * len(self._grid.units)
        for axis_unit, column in zip(self._grid.units, columns, strict=False):
            require_same_scale(axis_unit, unit_of(column), "the axes and the points")
        rounding = 0 if self._solution.evaluator.periodic else rounding_of(given)
        return self._grid.snapped(points, rounding) if rounding else points, shape

    def _outside_error(self, outside: Array, total: int) -> DataError:
        box = " × ".join(
            f"[{low:.9g}, {high:.9g}]" for low, high in zip(self._grid.origin, self._grid.end, strict=True)
        )
        if ((outside[0] >= self._grid.origin) & (outside[0] <= self._grid.end)).all():
            return DataError(
                f"{len(outside)} of {total} points lie beyond the samples, where the fit puts its sources, the first "
                f"at {outside[0].tolist()}",
                "leave them out",
                Option("fill_value"),
                Option("box", phrase="give a {} that is free of sources"),
                Option("sources"),
            )
        return DataError(
            f"{len(outside)} of {total} points lie outside the box {box}, the first at {outside[0].tolist()}",
            "leave them out",
            Option("fill_value"),
        )

    def _on_axes(self, given: Sequence[ArrayLike], quantity: Quantity) -> Array:
        given = points_in_seconds(given, self.kernel, self.labels.epoch)
        axes = as_axes(given, self.kernel.coordinates)
        size = math.prod(map(len, axes))
        require_memory(32 * size * len(self.kernel.components), f"a grid of {size} nodes", "use fewer")
        with threads.limit(self.workers):
            values = self._solution.on_axes(axes, quantity)
        if values is None:
            return self._at(self._grid.snapped(mesh(axes), rounding_of(tuple(given))), (quantity,))
        return values if quantity is not None else self._with_trend_potential(values, axes)

    def _with_trend_potential(self, values: Array, axes: Sequence[Array]) -> Array:
        return values + self._solution.trend_potential(mesh(axes).reshape(-1, len(axes))).reshape(values.shape)

    def _refined_axes(self, refine: int) -> tuple[Array, ...]:
        return self._as_given(refine, (0,) * self.kernel.dimension)[0]

    def _as_given(self, refine: int, quantity: Quantity) -> tuple[tuple[Array, ...], Array]:
        """(axes, values) on the refined grid, with each axis in the direction in which the caller gave it."""
        with threads.limit(self.workers):
            axes, values = self._solution.on_grid(refine, quantity)
        for index in self._grid.descending:
            # A descending period starts at the last sample, so the nodes past it wrap round to the other end.
            wrapped = refine - 1 if self._solution.evaluator.periodic else 0
            axes[index] = (axes[index] - wrapped * self._grid.spacing[index] / refine)[::-1]
            values = np.flip(np.roll(values, wrapped, index), index)
        return tuple(axes), values if quantity is not None else self._with_trend_potential(values, axes)

    def _exported(self) -> Exported:
        return Exported(self.kernel, self.labels, [(1.0, self._solution)], getattr(self._report, "parameters", {}))

    def _record(self, writer: Writer) -> Record:
        return {
            "kind": "plain",
            "fill_value": json_number(self.fill_value),
            "report": report_record(self.report, writer),
            "rate_is_unknown": self._rate_warning is not None,
            **State(self._solution, self._rate).record(writer),
        }

    @classmethod
    def _from_record(cls, record: Record, reader: Reader) -> ConstrainedField:
        state, report = State.from_record(record, reader), read_report(record["report"])
        field = cls._from_state(state, report, record, reader)
        field._rate_warning = UNRELATED_FRAMES if record["rate_is_unknown"] else None
        field._check_loaded()
        return field

    @classmethod
    def _from_state(cls, state: State, report: Any, record: Record, reader: Reader) -> ConstrainedField:
        """Builds the field from the parts that `_from_record` has read. Subclasses override it."""
        return cls(state.solution, report, reader.fill_value(record), reader.workers)

    def _check_loaded(self) -> None:
        """Evaluates the field once, so that an inconsistent file fails on loading and not in the user's first call."""
        self._solution.at(self._grid.origin[None], ((0,) * self.kernel.dimension,))
        str(self._report)


class FieldSum(ConstrainedField, ErrorBars):
    """A linear combination of fields. It is defined where all of them are, and has the first one's grid and report.

    It has error bars if every term comes from `fit`. Those of `f + f.complement` allow for the correlation between the
    errors of the two parts.
    """

    def __init__(self, terms: Sequence[tuple[float, ConstrainedField]]) -> None:
        self.terms, first = terms, terms[0][1]
        for _, other in terms[1:]:
            require_alike(first, other)
        super().__init__(
            SolutionSum([(weight, one._solution) for weight, one in terms]),
            first._report,
            first.fill_value,
            first.workers,
        )
        rates = [(weight, one._rate) for weight, one in terms if one._rate]
        self._rate = SolutionSum(rates) if rates else None
        self.method, self.labels, self._walls = first.method, first.labels, first._walls
        self._rate_warning = next(filter(None, (one._rate_warning for _, one in terms)), None)

    def __repr__(self) -> str:
        return f"<FieldSum of {len(self.terms)} fields of {self.kernel.name}>"

    def _reach(self, points: Array) -> Array:
        return self.terms[0][1]._reach(points)

    def _within(self, points: Array) -> Array:
        return self.terms[0][1]._within(points)

    def _draws(self, count: int, seeds: Seeds) -> list[Any]:
        by_term = []
        for weight, field in self.terms:
            if not isinstance(field, ErrorBars):
                raise NoErrorBarsError(f"{field!r} has no error bars, so the sum has none", "use fit for every term")
            by_term.append([(weight, draw) for draw in field._draws(count, seeds)])
        return list(map(FieldSum, zip(*by_term, strict=True)))

    def _has_value(self, points: ArrayLike) -> Array:
        return np.asarray(np.all([one._has_value(points) for _, one in self.terms], axis=0))

    def _as_given(self, refine: int, quantity: Quantity) -> tuple[tuple[Array, ...], Array]:
        axes = self.terms[0][1]._refined_axes(refine)
        return axes, self._on_axes(axes, quantity)

    def _record(self, writer: Writer) -> Record:
        return {"kind": "sum", "terms": [[weight, one._record(writer)] for weight, one in self.terms]}

    @classmethod
    def _from_record(cls, record: Record, reader: Reader) -> ConstrainedField:
        return cls([(float(weight), reader.field(one)) for weight, one in record["terms"]])


def require_alike(first: ConstrainedField, other: ConstrainedField) -> None:
    """Raises an error unless the two fields can be added."""
    layouts = [(one.kernel.dimension, len(one.kernel.components), len(one.kernel.shear)) for one in (first, other)]
    if layouts[0] != layouts[1]:
        raise KernelgenError(
            f"{first.kernel.name} and {other.kernel.name} differ in their coordinates or components",
            "add only fields with the same coordinates and components",
        )
    for pair in zip(first._grid.units, other._grid.units, strict=False):
        require_same_scale(*pair, "the two fields' axes")
    labels = first.labels, other.labels
    units = {(one.coordinate_units, one.component_units, str(one.chart)) for one in labels}
    if Labels() not in labels and len(units) > 1:
        raise KernelgenError("the two fields differ in their units or their map", "add their values at your own points")
