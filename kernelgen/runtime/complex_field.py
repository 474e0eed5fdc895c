"""The fields that `fit` returns for complex values."""

from __future__ import annotations

import functools
import numbers
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kernelgen.common import choices
from kernelgen.common.choices import require_choice
from kernelgen.common.multiindex import Orders
from kernelgen.common.tensors import Array, mesh
from kernelgen.errors import KernelgenError
from kernelgen.labels import Labels
from kernelgen.runtime.fields.deliverable import Deliverable
from kernelgen.runtime.fields.error_bars import rms_change
from kernelgen.runtime.fields.export import Exported
from kernelgen.runtime.fields.field import ConstrainedField, FieldSum, GivenSamples, require_alike
from kernelgen.runtime.fields.report import RegressionReport, read_report, report_record
from kernelgen.runtime.fields.solution import mixed_potentials
from kernelgen.runtime.fitted import FittedField
from kernelgen.runtime.flow import derived
from kernelgen.runtime.kernels.dates import points_in_seconds
from kernelgen.runtime.kernels.phasors import PhasorKernel
from kernelgen.runtime.numerics.arguments import as_axes, as_orders, require_one_argument
from kernelgen.runtime.storage.archive import Record
from kernelgen.runtime.storage.records import Reader, Writer, json_number


class ComplexField(Deliverable):
    """A complex field that obeys the constraints exactly: a fit, its complement, a posterior draw, or a sum of these.

    It is called like a real field and returns complex values. Fields can be added, subtracted and multiplied by complex
    numbers. A sum is defined where all its terms are, and has the grid and the report of its first term.

    `convention` is the time factor: with "exp(-iwt)" the physical field is Re[u exp(−iωt)], and with "exp(+iwt)" it is
    Re[u exp(+iωt)]. In shapes, d is the number of coordinates and m the number of complex components.
    """

    method = "fit"
    _samples: GivenSamples | None = None

    def __init__(self, terms: Sequence[tuple[complex, ConstrainedField]], report: RegressionReport) -> None:
        """Each term is a complex factor and a real field whose components are real and imaginary parts in turn."""
        self.terms, self.report, self._first = list(terms), report, terms[0][1]
        kernel = self._first.kernel
        assert isinstance(kernel, PhasorKernel)
        self.kernel, self.convention = kernel.original, kernel.convention
        self.fill_value, self.labels = self._first.fill_value, self._first.labels

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.kernel.name} of {self.report.nodes} samples, with {self.convention}>"

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_samples": None}

    def __call__(self, points: ArrayLike, nu: Sequence[int] | None = None, *surplus: object) -> Array:
        """The field at (..., d) points, as (..., m) complex components, or its derivative `nu`: (1, 0) is ∂/∂x."""
        if nu is not None:
            require_one_argument(points, nu, surplus, self.kernel.coordinates)
        return self._sum(lambda field: field(points, nu), points)

    def __add__(self, other: ComplexField) -> ComplexField:
        if not isinstance(other, ComplexField):
            return NotImplemented
        require_alike(self._first, other._first)
        if self.convention != other.convention:
            raise KernelgenError(
                f"one field has the convention {self.convention}, and the other {other.convention}",
                "fit the complex conjugate of one field's values, with the other field's convention",
            )
        return self._with_terms(self.terms + other.terms)

    def __sub__(self, other: ComplexField) -> ComplexField:
        return self + -1 * other if isinstance(other, ComplexField) else NotImplemented

    def __mul__(self, factor: complex) -> ComplexField:
        if not isinstance(factor, numbers.Complex):
            return NotImplemented
        return self._with_terms([(complex(factor) * weight, field) for weight, field in self.terms])

    __rmul__ = __mul__

    def jacobian(self, points: ArrayLike) -> Array:
        """The exact first derivatives J[..., i, j] = ∂uᵢ/∂xⱼ at (..., d) points, as (..., m, d)."""
        return self._sum(lambda field: field.jacobian(points).swapaxes(-1, -2), points).swapaxes(-1, -2)

    def potential(self, points: ArrayLike, nu: Sequence[int] | None = None) -> Array:
        """The potential, such as a stream function, or its derivative `nu`, at (..., d) points, as (..., p).

        The potential is the function with p components of which the field is a derivative, as for a real field.
        """
        self._require_one_potential()
        return self._sum(lambda field: field.potential(points, nu), points)

    def residual(self, points: ArrayLike) -> Array:
        """The left side minus the right side of each of the n constraints at (..., d) points, as (..., n).

        It is computed from exact derivatives, so it is round-off for a field that obeys the constraints.
        """
        constraints = self._first.kernel.parts.constrained.constraints
        forcing = np.array(self.kernel.forcing or 0.0)
        return self._sum(lambda field: field._at(points, constraints.orders) @ constraints.stacked.T, points, -forcing)

    def on_grid(self, refine: int = 1, nu: Sequence[int] | None = None) -> tuple[tuple[Array, ...], Array]:
        """(axes, values): the field, or its derivative `nu`, on the samples' grid made `refine` times finer."""
        axes = self._first._refined_axes(refine)
        return axes, self.on_axes(axes, nu)

    def on_axes(self, axes: Sequence[ArrayLike], nu: Sequence[int] | None = None) -> Array:
        """The field, or its derivative `nu`, on the grid that has these d axes, as (nx, ny, ..., m)."""
        return self._on_axes(axes, as_orders(nu, self.kernel.dimension))

    def potential_on_grid(self, refine: int = 1) -> tuple[tuple[Array, ...], Array]:
        """(axes, values): the potential on the samples' grid made `refine` times finer."""
        axes = self._first._refined_axes(refine)
        return axes, self.potential_on_axes(axes)

    def potential_on_axes(self, axes: Sequence[ArrayLike]) -> Array:
        """The potential on the grid that has these d axes, as (nx, ny, ..., p)."""
        self._require_one_potential()
        return self._on_axes(axes, None)

    def draws(self, count: int, seed: int = 0) -> list[ComplexField]:
        """`count` random fields from the posterior. The spread of any quantity over them is its standard error.

        With the same count and seed, the k-th draws of a fit and of its complement form one joint draw.
        """
        factors, fields = zip(*self.terms, strict=True)
        drawn = FieldSum([(1.0, field) for field in fields]).draws(count, seed)
        return [
            self._with_terms([(factor, field) for factor, (_, field) in zip(factors, one.terms, strict=True)])
            for one in drawn
        ]

    def std(self, points: ArrayLike, nu: Sequence[int] | None = None) -> Array:
        """The standard error √E|error|² of each component, or of its derivative `nu`, at (..., d) points, as (..., m).

        It is real, and is estimated from 32 posterior draws.
        """
        return self._spread(lambda field: field(points, nu), points)

    def derived(self, name: str, points: ArrayLike) -> Array:
        """A quantity that is linear in the field, at (..., d) points, defined as for a real field.

        `name` is "vorticity", "divergence", "jacobian", "streamfunction" or "velocity_potential".
        """
        require_choice("the quantity", name, [one for one in choices.DERIVED if one not in choices.FLOW_QUANTITIES])
        return derived.linear_quantity(self, name, points, ComplexField._named_potential)

    def derived_std(self, name: str, points: ArrayLike) -> Array:
        """The standard error √E|error|² of `derived`, estimated from 32 posterior draws."""
        if name in choices.POTENTIALS:  # its constant is arbitrary, so errors are counted from its mean
            nodes = derived.gauge_nodes(self._first)
            return self._spread(lambda field: field.derived(name, points) - field.derived(name, nodes).mean(), points)
        return self._spread(lambda field: field.derived(name, points), points)

    def _named_potential(self, name: str, points: ArrayLike) -> Array:
        is_complement = self._first._solution.evaluator.part is self._first.kernel.parts.complement
        part = self.kernel.parts.complement if is_complement else self.kernel.parts.constrained
        factor = derived.potential_factor(part.from_potential, name)
        if self.kernel.forcing or not factor:
            raise derived.no_potential(self.kernel, name)
        return np.asarray(factor * self.potential(points)[..., 0])

    def _spread(self, quantity: Callable[[ComplexField], Array], points: ArrayLike) -> Array:
        errors = rms_change(quantity, self, self.draws)
        if self.fill_value is not None:
            errors[self._is_filled(points)] = self.fill_value
        return errors

    def _on_axes(self, given: Sequence[ArrayLike], quantity: Orders | None) -> Array:
        given = points_in_seconds(given, self.kernel, self.labels.epoch)
        nodes = None if self.fill_value is None else mesh(as_axes(given, self.kernel.coordinates))
        return self._sum(lambda field: field._on_axes(given, quantity), nodes)

    def _sum(self, parts_of: Callable[[ConstrainedField], Array], points: Any, constant: Array | float = 0.0) -> Array:
        """constant + Σ factor · parts_of(term). `parts_of` gives real and imaginary parts in turn on its last axis."""
        with np.errstate(invalid="ignore"):  # the fill value may be infinite
            terms = (weight * np.ascontiguousarray(parts_of(field)).view(complex) for weight, field in self.terms)
            total = np.asarray(sum(terms, constant))
        if self.fill_value is not None:
            total[self._is_filled(points)] = complex(np.nan, np.nan) if np.isnan(self.fill_value) else self.fill_value
        return total

    def _has_value(self, points: ArrayLike) -> Array:
        """Whether each point lies in the region of every term."""
        return np.asarray(np.all([field._has_value(points) for _, field in self.terms], axis=0))

    def _is_filled(self, points: ArrayLike) -> Array:
        """Whether each point gets the fill value. A point with a NaN coordinate gives NaN instead."""
        flat, shape = self._first._points(points)
        return np.asarray(~self._has_value(flat) & ~np.isnan(flat).any(axis=1)).reshape(shape)

    def _require_one_potential(self) -> None:
        first, *others = (field._solution.evaluator.part.from_potential for _, field in self.terms)
        if not all(map(first.equals, others)):
            raise mixed_potentials()

    def _with_terms(self, terms: Sequence[tuple[complex, ConstrainedField]]) -> ComplexField:
        other = ComplexField(terms, self.report)
        other.labels = self.labels
        return other

    def _exported(self) -> Exported:
        layout = f"u has the layout of an array of double complex. The field in time is Re[u {self.convention}]."
        units = tuple(unit for unit in self.labels.component_units for _ in ("real", "imaginary"))
        return replace(
            self._first._exported(),
            labels=replace(self.labels, component_units=units),
            terms=[(factor, field._solution) for factor, field in self.terms],
            remarks=[layout],
        )

    def _record(self, writer: Writer) -> Record:
        shared = {"fill_value": json_number(self.fill_value)}
        terms = [[[factor.real, factor.imag], one._record(writer) | shared] for factor, one in self.terms]
        return {"kind": "complex", "terms": terms, "report": report_record(self.report, writer)}

    @classmethod
    def _from_record(cls, record: Record, reader: Reader) -> ComplexField:
        terms = [(complex(*map(float, factor)), _read_parts(one, reader)) for factor, one in record["terms"]]
        return cls(terms, read_report(record["report"]))

    def _set_labels(self, labels: Labels) -> None:
        self.labels = labels
        for _, field in self.terms:  # the terms convert dates, for which they need the labels' epoch
            field._set_labels(labels)


class FittedComplexField(ComplexField):
    """The field that `fit` returns for complex values. It is a `ComplexField` with a complement.

    The argument `noise` and `report.noise` are the standard deviation of the real part, which is also that of the
    imaginary part. `std` is the rms modulus of the error, √E|error|². `parts` is the same field as a real `FittedField`
    with 2m components, so `parts.std` gives the standard errors of the real and the imaginary parts separately.
    """

    _can_save_error_bars = True

    def __init__(self, parts: FittedField, report: RegressionReport) -> None:
        super().__init__([(1.0, parts)], report)
        #: The same field with 2m real components: Re u₁, Im u₁, Re u₂, Im u₂ and so on.
        self.parts = parts

    @functools.cached_property
    def complement(self) -> ComplexField:
        """The part of the data that breaks the constraints. `f + f.complement` is the measurement without its noise."""
        return self._with_terms([(1.0, self.parts.complement)])

    def std(self, points: ArrayLike, nu: Sequence[int] | None = None) -> Array:
        """The standard error of each complex component, or of its derivative `nu`, at (..., d) points, as (..., m).

        It is the real number √E|error|². About 98% of the errors have a modulus below twice this value.
        """
        of_parts = self.parts.std(points, nu)
        errors = np.hypot(of_parts[..., ::2], of_parts[..., 1::2])
        if self.fill_value is not None:
            errors[self._is_filled(points)] = self.fill_value
        return np.asarray(errors)

    def _record(self, writer: Writer) -> Record:
        return super()._record(writer) | {"kind": "complex fit"}

    @classmethod
    def _from_record(cls, record: Record, reader: Reader) -> ComplexField:
        ((_, parts),) = record["terms"]
        return cls(_read_parts(parts, reader), read_report(record["report"]))


def _read_parts(record: Record, reader: Reader) -> Any:
    """The real field whose components are a complex field's real and imaginary parts."""
    field = reader.field(record)
    if not isinstance(field.kernel, PhasorKernel):
        raise ValueError("a complex field has the kernel of a real field")
    return field
