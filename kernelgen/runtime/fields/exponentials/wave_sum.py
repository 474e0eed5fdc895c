"""A field that is a sum of exponential solutions, perhaps plus a spline or a sum over sources."""

from collections.abc import Sequence
from typing import Self

import numpy as np

from kernelgen.common.tensors import Array
from kernelgen.errors import KernelgenError
from kernelgen.runtime.c_code.program import Program
from kernelgen.runtime.fields.evaluator import Evaluator, Quantity, Setting
from kernelgen.runtime.fields.exponentials.c_code import wave_function, wave_table
from kernelgen.runtime.fields.exponentials.waves import Waves
from kernelgen.runtime.fields.grid import Grid
from kernelgen.runtime.kernels.kernel import Kernel
from kernelgen.runtime.storage.archive import Record
from kernelgen.runtime.storage.records import Reader, Writer, complex_numbers, finite_numbers, real_and_imaginary


class WaveSum(Evaluator):
    kind = "waves"
    residual_points = 8

    def __init__(self, kernel: Kernel, grid: Grid, bounds: Array, waves: Waves, rest: Evaluator | None = None) -> None:
        """The field is the real part of the sum of the `waves`, plus the `rest`."""
        self.waves, self.rest = waves, rest
        self.fills_its_box = rest is None or rest.fills_its_box
        super().__init__(kernel, kernel.parts.constrained, grid, bounds)

    def covers(self, points: Array) -> Array:
        return super().covers(points) if self.rest is None else self.rest.covers(points)

    def evaluate(self, offsets: Array, quantities: Sequence[Quantity]) -> Array:
        if None in quantities:
            raise self._no_potential()
        points, ones = offsets + self.grid.origin, np.ones((len(self.waves), 1))
        values = np.hstack([self.waves.derivative(nu).total(points, ones)[..., 0] for nu in quantities])
        return np.asarray(values + self.rest.evaluate(offsets, quantities) if self.rest else values)

    def of_potential(self) -> Evaluator:
        raise self._no_potential()

    def _no_potential(self) -> KernelgenError:
        return KernelgenError(
            f"this field of {self.kernel.name} is a sum of exponential solutions, so it has no potential",
            "use its values",
        )

    def require_derivative(self, order: int) -> None:
        if self.rest:
            self.rest.require_derivative(order)

    def record(self, writer: Writer) -> Record:
        writer.needs(3)
        return super().record(writer) | {
            "waves": _waves_record(self.waves),
            "rest": self.rest and self.rest.record(writer),
        }

    @classmethod
    def from_record(cls, record: Record, reader: Reader) -> Self:
        kernel, _, grid, bounds = Setting.from_record(record, reader)
        return cls(kernel, grid, bounds, _read_waves(record["waves"], kernel), reader.evaluator(record["rest"]))

    def add_to_c(self, program: Program, weight: float) -> None:
        if weight and len(self.waves):
            name = program.new_name("waves")
            program.tables.append(wave_table(name, self.waves))
            program.add_term(name, lambda output: wave_function(self.waves, weight, output))
        if self.rest:
            self.rest.add_to_c(program, weight)


def _waves_record(waves: Waves) -> Record:
    complex_arrays = {
        "vectors": real_and_imaginary(waves.vectors),
        "polarisations": real_and_imaginary(waves.polarisations),
    }
    return complex_arrays | {name: getattr(waves, name) for name in ("axes", "box", "time_axis", "period")}


def _read_waves(record: Record, kernel: Kernel) -> Waves:
    dimension = kernel.dimension
    vectors = complex_numbers(record["vectors"], None, dimension)
    polarisations = complex_numbers(record["polarisations"], len(vectors), None, len(kernel.components))
    axes = finite_numbers(record["axes"], len(vectors)).astype(int)
    time_axis, period = int(record["time_axis"]), float(record["period"])
    if not (np.isin([*axes, time_axis], range(dimension)).all() and polarisations.shape[1] and period > 0):
        raise ValueError("the waves do not fit their coordinates")
    return Waves(vectors, polarisations, axes, finite_numbers(record["box"], 2, dimension), time_axis, period)
