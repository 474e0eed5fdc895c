"""The fitted field that users call."""

import copy
import functools
import numbers
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kernelgen.common.multiindex import unit
from kernelgen.common.tensors import Array, along, mesh
from kernelgen.errors import DataError, KernelgenError, KernelgenWarning, quoted
from kernelgen.runtime.fields.evaluator import Quantity
from kernelgen.runtime.fields.grid import Grid
from kernelgen.runtime.fields.report import MUCH_REMOVED, FitReport, much_removed
from kernelgen.runtime.fields.spline import Spline
from kernelgen.runtime.kernels.loader import KernelLike, as_kernel
from kernelgen.runtime.lattice import fitting
from kernelgen.runtime.numerics import threads
from kernelgen.runtime.numerics.arguments import as_orders, as_points, in_range, require_finite


class QuasiInterpolant:
    """A field that follows gridded samples and obeys a kernel's constraints exactly.

    `axes` are evenly spaced 1-D arrays, and `values` has shape (nx, ny, ..., m). NaN or a masked entry is a
    missing sample.

    boundary: "open" if the box is a window on a larger field, "periodic" if the samples are one period
        without its repeated end, "zero" if the field vanishes outside (the paper's truncated sum).
    method: "spline" costs the same at every point on any grid; "sum" is the lattice sum itself.
    fill_value: what points outside an open box give. Without it they raise.
    workers: the most threads to use. The default is every core.
    """

    def __init__(
        self,
        kernel: KernelLike,
        axes: Sequence[ArrayLike],
        values: ArrayLike,
        boundary: str = "open",
        method: str = "spline",
        *,
        fill_value: float | None = None,
        workers: int | None = None,
    ) -> None:
        self._fit_samples(*self._configure(kernel, axes, values, boundary, method, fill_value, workers), side=0)
        if self._removed_energy > MUCH_REMOVED:
            warnings.warn(
                much_removed(self._removed_energy, self.kernel.name, boundary), KernelgenWarning, stacklevel=2
            )

    def __repr__(self) -> str:
        return f"<QuasiInterpolant {self.kernel.name} on {self._grid.shape}, {self.boundary}, {self.method}>"

    def __call__(self, points: ArrayLike, nu: Sequence[int] | None = None) -> Array:
        """The field, or its derivative `nu`: (..., d) -> (..., m). nu=(1, 0) is d/dx."""
        return self._at(points, (as_orders(nu, self.kernel.dimension),))

    def jacobian(self, points: ArrayLike) -> Array:
        """(..., d) -> (..., m, d)."""
        dimension = self.kernel.dimension
        values = self._at(points, tuple(unit(dimension, axis) for axis in range(dimension)))
        return values.reshape(*values.shape[:-1], dimension, len(self.kernel.components)).swapaxes(-1, -2)

    def potential(self, points: ArrayLike) -> Array:
        """(..., d) -> (..., p): W with field = A(D) W, in the convention that `kernelgen explain` shows."""
        return self._at(points, (None,))

    def residual(self, points: ArrayLike) -> Array:
        """(..., d) -> (..., n): the constraints applied to the field's analytic derivatives."""
        constraints = self.kernel.parts[0].constraints
        return self._at(points, constraints.orders, constraints.stacked)

    def on_grid(self, refine: int = 1, nu: Sequence[int] | None = None) -> tuple[tuple[Array, ...], Array]:
        """(axes, values) on the sample grid made `refine` times finer. Axes keep their direction."""
        return self._as_given(refine, as_orders(nu, self.kernel.dimension))

    def potential_on_grid(self, refine: int = 1) -> tuple[tuple[Array, ...], Array]:
        """As `on_grid`, for the potential."""
        return self._as_given(refine, None)

    @functools.cached_property
    def report(self) -> FitReport:
        """How much of the data the fit explains, and how well it obeys the constraints."""
        return FitReport(self._removed_energy, self._misfit, self._missing, self._grid.size, self._relative_residual())

    def _configure(
        self,
        kernel: KernelLike,
        axes: Sequence[ArrayLike],
        values: ArrayLike,
        boundary: str,
        method: str,
        fill_value: float | None,
        workers: int | None,
    ) -> tuple[Array, Array]:
        fitting.check_options(boundary, method)
        if fill_value is not None and not isinstance(fill_value, numbers.Real):
            raise KernelgenError(f"fill_value is {quoted(fill_value)}; give one number, such as numpy.nan")
        self.kernel = as_kernel(kernel)
        self.boundary, self.method, self.fill_value, self.workers = boundary, method, fill_value, workers
        self._grid = Grid.from_axes(axes, self.kernel.coordinates)
        fitting.check_memory(self.kernel, self._grid, boundary)
        return self._grid.samples(values, self.kernel.components)

    def _fit_samples(self, values: Array, valid: Array, side: int) -> Array:
        """Fit the constrained part (side 0) or its complement (1). Returns samples minus fit."""
        with threads.limit(self.workers), np.errstate(over="ignore", invalid="ignore"):
            self._fit = fitting.fit(
                self.kernel, self.kernel.parts[side], self._grid, values, valid, self.boundary, self.method
            )
            self._trends: dict[tuple[Quantity, ...], Array] = {}
            removed: Array = (values - np.moveaxis(self._on_grid(1, (0,) * valid.ndim)[1], -1, 0)) * valid
            scale = float(abs(values).max()) or 1.0
            lost, total = (float(np.linalg.norm(array / scale)) for array in (removed, values))
        self._removed_energy = (lost / total) ** 2 if total else 0.0
        self._misfit = scale * lost / float(np.sqrt(valid.sum()))
        self._missing = valid.size - int(valid.sum())
        return removed

    def _trend(self, quantities: tuple[Quantity, ...]) -> Array:
        """The affine part of the quantities. The trend's potential is not affine, and is added apart."""
        if quantities not in self._trends:
            self._fit.field.require_derivative(max(sum(quantity or ()) for quantity in quantities))
            nothing = np.zeros((self._fit.field.part.from_potential.shape[1], self.kernel.dimension + 1))
            rows = [nothing if nu is None else self._fit.trend.about_origin(nu) for nu in quantities]
            self._trends[quantities] = np.vstack(rows)
        return self._trends[quantities]

    def _at(self, points: ArrayLike, quantities: tuple[Quantity, ...], combination: Array | None = None) -> Array:
        points, shape = as_points(points, self.kernel.dimension)
        field, trend = self._fit.field, self._trend(quantities)
        if len(points) == 1 and isinstance(field, Spline) and combination is None and quantities[0] is not None:
            one = field.at_one(points[0].tolist(), quantities, trend)
            if one is not None:
                return one.reshape(*shape, -1)
        with threads.limit(self.workers):
            values, outside = field.at(points, quantities, trend)
            require_finite(points[outside])
            if len(outside) and self._fit.beyond:
                values[outside], unanswered = self._fit.beyond.at(points[outside], quantities, trend)
                outside = outside[unanswered]
            if len(outside) and self.fill_value is None:
                raise self._outside_error(points[outside], len(points))
            values[outside] = 0
            if quantities == (None,):
                values += self._fit.trend.potential(field.part.from_potential, points)
            if combination is not None:
                values = values @ combination.T
        values[outside] = self.fill_value or 0
        return values.reshape(*shape, values.shape[1])

    def _outside_error(self, strays: Array, total: int) -> DataError:
        box = " × ".join(
            f"[{low:.9g}, {high:.9g}]" for low, high in zip(self._grid.origin, self._grid.end, strict=True)
        )
        return DataError(
            f"{len(strays)} of {total} points lie outside the box {box}, the first at {strays[0].tolist()}; "
            "leave them out, or give a fill_value"
        )

    def _on_grid(self, refine: int, quantity: Quantity) -> tuple[list[Array], Array]:
        field, trend = self._fit.field, self._trend((quantity,))
        counts = self._grid.refined_shape(refine, self.boundary == "periodic", len(trend))
        axes = self._grid.axes(counts, refine)
        with threads.limit(self.workers):
            values = field.on_grid(counts, int(refine), quantity)
        values += trend[:, 0]
        for index, axis in enumerate(axes):
            values += along(axis - self._grid.origin[index], index, len(axes))[..., None] * trend[:, index + 1]
        return axes, in_range(values)

    def _as_given(self, refine: int, quantity: Quantity) -> tuple[tuple[Array, ...], Array]:
        axes, values = self._on_grid(refine, quantity)
        for index in self._grid.descending:
            # A descending period starts at the last sample, so the nodes past it wrap round to the other end.
            wrapped = refine - 1 if self.boundary == "periodic" else 0
            axes[index] = (axes[index] - wrapped * self._grid.spacing[index] / refine)[::-1]
            values = np.flip(np.roll(values, wrapped, index), index)
        if quantity is None:
            nodes = mesh(axes).reshape(-1, len(axes))
            values = values + self._fit.trend.potential(self._fit.field.part.from_potential, nodes).reshape(
                values.shape
            )
        return tuple(axes), values

    def _relative_residual(self) -> float | None:
        """At a few scattered points, or None if the field is not smooth enough."""
        constraints, grid = self._fit.field.part.constraints, self._grid
        try:
            self._fit.field.require_derivative(constraints.degree)
        except KernelgenError:
            return None
        shares = np.random.default_rng(0).random((256 if self.method == "spline" else 4, len(grid.shape)))
        derivatives = self._at(grid.origin + shares * (grid.end - grid.origin), constraints.orders)
        return constraints.relative_size(derivatives)


class Decomposition(NamedTuple):
    """The generalized Helmholtz–Hodge parts of a field."""

    constrained: QuasiInterpolant
    complement: QuasiInterpolant


def decompose(
    kernel: KernelLike,
    axes: Sequence[ArrayLike],
    values: ArrayLike,
    boundary: str = "open",
    method: str = "spline",
    *,
    fill_value: float | None = None,
    workers: int | None = None,
) -> Decomposition:
    """Split samples into the part that obeys the constraints and the rest. Arguments as for QuasiInterpolant.

    A mean or harmonic flow that obeys the constraints stays in the constrained part.
    """
    constrained = QuasiInterpolant.__new__(QuasiInterpolant)
    samples, valid = constrained._configure(kernel, axes, values, boundary, method, fill_value, workers)
    complement = copy.copy(constrained)
    removed = constrained._fit_samples(samples, valid, side=0)
    # On a box, a field may belong to both sides. The complement gets only what the first fit left.
    complement._fit_samples(samples if boundary == "zero" else removed, valid, side=1)
    return Decomposition(constrained, complement)
