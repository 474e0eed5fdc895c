"""A field that is a sum over sources outside the sampled region, perhaps plus a spline."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from kernelgen.common import multiindex
from kernelgen.common.multiindex import Orders
from kernelgen.common.tensors import Array
from kernelgen.errors import KernelgenError
from kernelgen.runtime.c_code import text as c_text
from kernelgen.runtime.c_code.program import Program
from kernelgen.runtime.fields.evaluator import Evaluator, Quantity, Setting
from kernelgen.runtime.fields.grid import Grid
from kernelgen.runtime.fields.sources.c_code import LayerCode
from kernelgen.runtime.fields.sources.layers import Clearance, Layer
from kernelgen.runtime.fields.splines.spline import Spline
from kernelgen.runtime.kernels.kernel import Kernel
from kernelgen.runtime.kernels.operator import Operator, identity_operator
from kernelgen.runtime.kernels.phasors import PhasorKernel, for_both_parts
from kernelgen.runtime.storage import kernel_records
from kernelgen.runtime.storage.archive import Record
from kernelgen.runtime.storage.records import Reader, Writer, finite_numbers


class SourceSum(Evaluator):
    kind = "sources"
    residual_points = 16
    fills_its_box = False

    def __init__(
        self,
        kernel: Kernel,
        grid: Grid,
        bounds: Array,
        clearance: Clearance,
        terms: Sequence[tuple[Layer, Array]],
        spline: Spline | None = None,
    ) -> None:
        """`terms` are the layers with their flattened strengths."""
        self.clearance, self.spline = clearance, spline
        self.terms = [term for layer, strengths in terms for term in layer.real_terms(strengths)]
        gradient = _for_kernel(kernel, _gradient(kernel.dimension))
        self._has_potential = not spline and all(layer.family.operator.equals(gradient) for layer, _ in terms)
        part = kernel.parts.constrained
        if self._has_potential:
            part = replace(part, from_potential=gradient)
        super().__init__(kernel, part, grid, bounds)

    def covers(self, points: Array) -> Array:
        inside = super().covers(points)
        inside[inside] = self.clearance.covers(points[inside])
        return inside

    def evaluate(self, offsets: Array, quantities: Sequence[Quantity]) -> Array:
        points, zero = offsets + self.grid.origin, (0,) * self.kernel.dimension
        sums = [self._sum(self.terms if nu else self._scalar_terms(), points, nu or zero) for nu in quantities]
        return np.asarray(np.hstack(sums) + (self.spline.evaluate(offsets, quantities) if self.spline else 0))

    def _sum(self, terms: Sequence[tuple[Layer, Array]], points: Array, nu: Orders) -> Array:
        return np.sum([layer.total(self.kernel, points, nu, strengths) for layer, strengths in terms], axis=0).T  # type: ignore[no-any-return]

    def of_potential(self) -> Evaluator:
        other = super().of_potential()
        assert isinstance(other, SourceSum)
        other.terms = self._scalar_terms()
        return other

    def _scalar_terms(self) -> list[tuple[Layer, Array]]:
        """The layers and strengths of the scalar potential whose gradient is the field."""
        if not self._has_potential:
            raise KernelgenError(
                f"this field of {self.kernel.name} is not the gradient of one function, so it has no potential",
                "use its values",
            )
        scalar = _for_kernel(self.kernel, identity_operator(self.kernel.dimension))
        return [
            (replace(layer, family=layer.family.with_operator(scalar)), strengths) for layer, strengths in self.terms
        ]

    def require_derivative(self, order: int) -> None:
        if self.spline:
            self.spline.require_derivative(order)
        highest_formula = max(map(len, self.kernel.formulas)) - 1  # the formulas are named D, Dx, Dxy and so on
        most = highest_formula - max(family.operator.degree for family in self.kernel.sources)
        if order > most:
            raise KernelgenError(f"a derivative of order {order} is over the limit of {most} for sources", "lower it")

    def record(self, writer: Writer) -> Record:
        return super().record(writer) | {
            "layers": [_layer_record(layer, strengths) for layer, strengths in self.terms],
            "clearance": {name: getattr(self.clearance, name) for name in Clearance.__dataclass_fields__},
            "spline": self.spline and self.spline.record(writer),
        }

    @classmethod
    def from_record(cls, record: Record, reader: Reader) -> Self:
        kernel, _, grid, bounds = Setting.from_record(record, reader)
        terms = [_read_layer(one, kernel.dimension) for one in record["layers"]]
        return cls(kernel, grid, bounds, Clearance(**record["clearance"]), terms, reader.evaluator(record["spline"]))

    def add_to_c(self, program: Program, weight: float) -> None:
        if weight:
            for layer, strengths in self.terms:
                name = program.new_name("layer")
                code = LayerCode(name, layer, strengths, self.bounds)
                program.tables += code.tables
                program.add_term(name, functools.partial(code.function, weight))
        if not program.potentials:  # the potential shares the field's region
            self._add_clearance_to_c(program)
        if self.spline:
            self.spline.add_to_c(program, weight)

    def _add_clearance_to_c(self, program: Program) -> None:
        clearance, name = self.clearance, program.new_name("region")
        arrays = {"faces": np.c_[clearance.normals, clearance.heights]}
        arrays |= {"inner": clearance.inner_sources, "rim": clearance.rim_samples}
        program.tables += [c_text.table(f"{name}_{kind}", numbers) for kind, numbers in arrays.items() if len(numbers)]
        program.clearances.append({"name": name, **{kind: len(numbers) for kind, numbers in arrays.items()}})


def _layer_record(layer: Layer, strengths: Array) -> Record:
    family = kernel_records.sources_record(layer.family)
    return {"family": family, "unit": layer.distance, "positions": layer.positions, "strengths": strengths}


def _read_layer(record: Record, dimension: int) -> tuple[Layer, Array]:
    family = kernel_records.read_sources(record["family"], dimension)
    layer = Layer(family, finite_numbers(record["positions"], None, dimension), float(record["unit"]))
    return layer, finite_numbers(record["strengths"], layer.shape[0] * layer.shape[1])


def _for_kernel(kernel: Kernel, operator: Operator) -> Operator:
    return for_both_parts(operator) if isinstance(kernel, PhasorKernel) else operator


def _gradient(dimension: int) -> Operator:
    entries = {(axis, 0): multiindex.operand(multiindex.unit(dimension, axis)) for axis in range(dimension)}
    return Operator(dimension, (dimension, 1), entries)
