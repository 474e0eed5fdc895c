"""A field u = A(D) W whose potential W is a sum of spherical harmonics.

The coordinates are those of Mercator's map, on which the divergence and the curl have their Cartesian forms.
"""

from collections.abc import Sequence
from typing import Self

import numpy as np

from kernelgen.common.tensors import Array
from kernelgen.runtime.c_code.program import Function, Program
from kernelgen.runtime.c_code.text import Output
from kernelgen.runtime.fields.evaluator import Evaluator, Quantity, Setting
from kernelgen.runtime.fields.grid import Grid
from kernelgen.runtime.fields.sphere import legendre
from kernelgen.runtime.fields.sphere.c_code import harmonic_code
from kernelgen.runtime.kernels.kernel import Kernel, Part
from kernelgen.runtime.kernels.operator import identity_operator
from kernelgen.runtime.numerics import cache, threads
from kernelgen.runtime.storage.archive import Record
from kernelgen.runtime.storage.records import Reader, Writer, complex_numbers, real_and_imaginary

_POINTS_AT_ONCE = 256


class HarmonicSum(Evaluator):
    """W = Re Σ coefficients[m, l − m] P_l^m(tanh(y / radius)) exp(i m x / radius), for l < coefficients.shape[1]."""

    kind = "harmonics"

    def __init__(self, kernel: Kernel, part: Part, grid: Grid, radius: float, coefficients: Array) -> None:
        super().__init__(kernel, part, grid, None)
        self.radius, self.coefficients = radius, coefficients

    def series(self, quantities: Sequence[Quantity]) -> Array:
        """The quantities' own coefficients in spherical harmonics, indexed [m, l − m, component]."""
        terms = []
        for nu in quantities:
            operator = identity_operator(2) if nu is None else self.part.from_potential
            terms.append(list(zip(operator.differentiated(nu or (0, 0)), operator.coefficients[..., 0], strict=True)))
        along_y = [self.coefficients[..., None]]
        while len(along_y) <= max(orders[1] for own in terms for orders, _ in own):
            along_y.append(legendre.along_y(along_y[-1]) / self.radius)
        wave_numbers = 1j * np.arange(len(self.coefficients))[:, None, None] / self.radius
        blocks = []
        for own in terms:
            blocks.append(np.zeros((*along_y[-1].shape[:2], len(own[0][1])), complex))
            for (in_x, in_y), weights in own:
                blocks[-1][:, : along_y[in_y].shape[1]] += along_y[in_y] * (wave_numbers**in_x * weights)
        return np.concatenate(blocks, axis=2)

    def evaluate(self, offsets: Array, quantities: Sequence[Quantity]) -> Array:
        series = self.series(quantities)
        x, y = ((offsets + self.grid.origin) / self.radius).T

        def of_block(block: slice) -> Array:
            by_order = self._table(y[block], series, is_cached=False).synthesis(series)
            return np.asarray(np.einsum("nm,mnc->nc", _waves(x[block], len(series)), by_order).real)

        return np.vstack(threads.each(of_block, threads.blocks(len(x), _POINTS_AT_ONCE), "harmonics"))

    def on_axes(self, offsets: Sequence[Array], quantity: Quantity) -> Array:
        x, y = ((line + start) / self.radius for line, start in zip(offsets, self.grid.origin, strict=True))
        series = self.series([quantity])
        by_order = self._table(y.round(13), series, is_cached=True).synthesis(series).reshape(len(series), -1)
        waves = cache.cached(
            ("longitudes", x.tobytes(), len(series)), lambda: _waves(x, len(series)).conj().view(float)
        )
        parts = np.stack([by_order.real, by_order.imag], axis=1).reshape(2 * len(series), -1)
        return np.asarray(waves @ parts).reshape(len(x), len(y), -1)

    def require_derivative(self, order: int) -> None:
        """A finite sum of harmonics has derivatives of every order."""

    def record(self, writer: Writer) -> Record:
        writer.needs(3)
        return super().record(writer) | {"radius": self.radius, "coefficients": real_and_imaginary(self.coefficients)}

    @classmethod
    def from_record(cls, record: Record, reader: Reader) -> Self:
        kernel, part, grid, _ = Setting.from_record(record, reader)
        radius, series = float(record["radius"]), complex_numbers(record["coefficients"], None, None)
        if not (0 < radius < np.inf and 0 < len(series) <= series.shape[1] and part.from_potential.shape == (2, 1)):
            raise ValueError("the spherical harmonics have a wrong radius or shape")
        return cls(kernel, part, grid, radius, series)

    def add_to_c(self, program: Program, weight: float) -> None:
        program.periods = np.array([2 * np.pi * self.radius, 0])
        name = program.new_name("harmonics")

        def function_for(output: Output) -> Function:
            table, function = harmonic_code(name, self.series(output.derivatives), self.radius, weight, output)
            program.tables.append(table)
            return function

        if weight:
            program.add_term(name, function_for)

    def _table(self, y: Array, series: Array, is_cached: bool) -> legendre.Table:
        """The table has two spare degrees, so that the potential, the field and its Jacobian share one in the cache."""
        return legendre.Table(y, len(series), max(series.shape[1], self.coefficients.shape[1] + 2) - 1, is_cached)


def _waves(longitudes: Array, count: int) -> Array:
    return np.asarray(np.exp(1j * np.outer(longitudes, np.arange(count))))
