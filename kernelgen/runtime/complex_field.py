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
from kernelgen.runtime.fitted import FittedField
from kernelgen.runtime.flow import derived
from kernelgen.runtime.kernels.dates import points_in_seconds
from kernelgen.runtime.kernels.phasors import PhasorKernel
from kernelgen.runtime.numerics.arguments import as_axes, as_orders, require_one_argument
from kernelgen.runtime.storage.archive import Record
from kernelgen.runtime.storage.records import (
    Reader,
    Writer,
    json_number,
)


class ComplexField(Deliverable):
    """A complex field that obeys a kernel's constraints exactly: a fit, its complement, a draw, or a sum of such.

    It is called like a real one, and takes complex factors. `convention` is the factor in time that its values lack.
    A sum answers where all of its terms do, and has the first one's grid and report.
    """

    method = "fit"
    _samples: GivenSamples | None = None

    def __init__(self, terms: Sequence[tuple[complex, ConstrainedField]], report: RegressionReport) -> None:
        """The terms are factors, each with a real field of a `PhasorKernel`."""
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
        """The field at (..., d) points, as (..., m) complex components, or its derivative `nu`."""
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
                "fit the complex conjugate of one's values, with the other's convention",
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
        """J[..., i, j] = ∂uᵢ/∂xⱼ at (..., d) points."""
        return self._sum(lambda field: field.jacobian(points).swapaxes(-1, -2), points).swapaxes(-1, -2)

    def potential(self, points: ArrayLike, nu: Sequence[int] | None = None) -> Array:
        """What the field is a derivative of, or its derivative `nu`, at (..., d) points, as (..., p)."""
        self._require_one_potential()
        return self._sum(lambda field: field.potential(points, nu), points)

    def residual(self, points: ArrayLike) -> Array:
        """By how much each of the n constraints is broken at (..., d) points, as (..., n), from exact derivatives."""
        constraints = self._first.kernel.parts.constrained.constraints
        forcing = np.array(self.kernel.forcing or 0.0)
        return self._sum(lambda field: field._at(points, constraints.orders) @ constraints.stacked.T, points, -forcing)

    def on_grid(self, refine: int = 1, nu: Sequence[int] | None = None) -> tuple[tuple[Array, ...], Array]:
        """(axes, values) on the sample grid made `refine` times finer."""
        axes = self._first._refined_axes(refine)
        return axes, self.on_axes(axes, nu)

    def on_axes(self, axes: Sequence[ArrayLike], nu: Sequence[int] | None = None) -> Array:
        """The field, or its derivative `nu`, on any tensor grid: (nx, ny, ..., m)."""
        return self._on_axes(axes, as_orders(nu, self.kernel.dimension))

    def potential_on_grid(self, refine: int = 1) -> tuple[tuple[Array, ...], Array]:
        """As `on_grid`, for the potential."""
        axes = self._first._refined_axes(refine)
        return axes, self.potential_on_axes(axes)

    def potential_on_axes(self, axes: Sequence[ArrayLike]) -> Array:
        """As `on_axes`, for the potential."""
        self._require_one_potential()
        return self._on_axes(axes, None)

    def draws(self, count: int, seed: int = 0) -> list[ComplexField]:
        """Random fields from the posterior. With one count and seed, a fit's and its complement's belong together."""
        factors, fields = zip(*self.terms, strict=True)
        drawn = FieldSum([(1.0, field) for field in fields]).draws(count, seed)
        return [
            self._with_terms([(factor, field) for factor, (_, field) in zip(factors, one.terms, strict=True)])
            for one in drawn
        ]

    def std(self, points: ArrayLike, nu: Sequence[int] | None = None) -> Array:
        """The rms of the modulus of each component's error, or of its derivative's, at (..., d) points, as (..., m)."""
        return self._spread(lambda field: field(points, nu), points)

    def derived(self, name: str, points: ArrayLike) -> Array:
        """The "vorticity", "divergence", "jacobian", "streamfunction" or "velocity_potential", as for a real field."""
        require_choice("the quantity", name, [one for one in choices.DERIVED if one not in choices.OF_A_FLOW])
        if name in choices.POTENTIALS:
            factor = derived.potential_factor(self.kernel.parts[self._is_complement].from_potential, name)
            if not factor:
                raise derived.no_potential(self.kernel, name)
            return np.asarray(factor * self.potential(points)[..., 0])
        if name == "jacobian":
            return self.jacobian(points)
        return derived.from_jacobian(self.kernel, name, self.jacobian(points))

    def derived_std(self, name: str, points: ArrayLike) -> Array:
        """The rms of the modulus of the error of `derived`."""
        return self._spread(lambda field: field.derived(name, points), points)

    @property
    def _is_complement(self) -> bool:
        return self._first._solution.evaluator.part is self._first.kernel.parts.complement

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
        """Of the terms, each of which gives real and imaginary parts that alternate along the last axis."""
        with np.errstate(invalid="ignore"):  # the fill value may be infinite
            terms = (weight * np.ascontiguousarray(parts_of(field)).view(complex) for weight, field in self.terms)
            total = np.asarray(sum(terms, constant))
        if self.fill_value is not None:
            total[self._is_filled(points)] = (
                self.fill_value * (1 + 1j) if np.isnan(self.fill_value) else self.fill_value
            )
        return total

    def _is_filled(self, points: ArrayLike) -> Array:
        """Outside any of the terms. A point that is NaN stays so."""
        flat, shape = self._first._points(points)
        answers = np.all([field._answers(flat) for _, field in self.terms], axis=0)
        return np.asarray(~answers & ~np.isnan(flat).any(axis=1)).reshape(shape)

    def _require_one_potential(self) -> None:
        first, *others = (field._solution.evaluator.part.from_potential for _, field in self.terms)
        if not all(map(first.equals, others)):
            raise KernelgenError("the terms of this sum have different kinds of potential", "ask each for its own")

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
    """What `fit` makes of complex values.

    `noise=` and `report.noise` are the standard deviation of the real part, and of the imaginary part. `std` is the rms
    of the error's modulus, √E|error|², and `parts.std` has the standard error of each part.
    """

    _can_save_error_bars = True

    def __init__(self, parts: FittedField, report: RegressionReport) -> None:
        super().__init__([(1.0, parts)], report)
        #: The same field with 2m real components: each one's real part, and then its imaginary part.
        self.parts = parts

    @functools.cached_property
    def complement(self) -> ComplexField:
        """The part that breaks the constraints. The two add up to the denoised data."""
        return self._with_terms([(1.0, self.parts.complement)])

    def std(self, points: ArrayLike, nu: Sequence[int] | None = None) -> Array:
        """The standard error of each complex component, or of its derivative `nu`, at (..., d) points, as (..., m).

        It is real: the rms of the error's modulus. About 98% of the errors are within twice that.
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
        raise ValueError("a complex field has a real one's kernel")
    return field
