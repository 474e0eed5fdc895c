"""The sum over a periodic lattice, as its Fourier series. Every term obeys the constraints."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np
from scipy import fft

from kernelgen.common.messages import Option
from kernelgen.common.progress import progress
from kernelgen.common.tensors import Array, Shape, along, block_index
from kernelgen.limits import require_memory
from kernelgen.runtime.c_code.program import Program
from kernelgen.runtime.fields.evaluator import Evaluator, Quantity, Setting
from kernelgen.runtime.fields.grid import Grid
from kernelgen.runtime.kernels import fourier
from kernelgen.runtime.kernels.kernel import Kernel, Part
from kernelgen.runtime.lattice.sums import not_exportable, sum_kernel, warn_if_slow
from kernelgen.runtime.numerics import threads
from kernelgen.runtime.storage.archive import Record
from kernelgen.runtime.storage.records import Reader, Writer, complex_numbers, real_and_imaginary

# The number of aliases kept on each side, by dimension. For a wave of frequency ω on a grid of spacing h, the j-th
# alias has the relative size (ωh / 2πj)^(2ℓ).
_ALIASES = {1: 64, 2: 4, 3: 1}
_NUMBERS_IN_A_BLOCK, _MOST_POINTS_IN_A_BLOCK = 1 << 20, 1024
# The approximate time for one Fourier term at one point on one core.
_TERM_SECONDS = 4e-10


class PeriodicSum(Evaluator):
    kind = "periodic sum"

    def __init__(
        self, kernel: Kernel, part: Part, grid: Grid, bounds: Array | None, spectrum: Array, shape: Shape
    ) -> None:
        super().__init__(kernel, part, grid, bounds)
        self.spectrum, self.shape = spectrum, shape
        self.periodic = bounds is None

    @property
    def _amplitudes(self) -> Array:
        """The Fourier coefficients, doubled where the real transform leaves out the conjugate frequency."""
        last = fourier.wave_numbers(self.shape)[-1]
        return np.asarray(
            self.spectrum * np.where((last > 0) & (2 * last < self.shape[-1]), 2, 1) / math.prod(self.shape)
        )

    def evaluate(self, offsets: Array, quantities: Sequence[Quantity]) -> Array:
        terms = self.spectrum.size * (2 * _ALIASES[len(self.shape)] + 1) ** len(self.shape) * len(quantities)
        warn_if_slow(len(offsets) * terms * _TERM_SECONDS / threads.count(), len(offsets))
        phases = 2 * np.pi * (offsets / (self.grid.spacing * self.shape) % 1)

        def series(quantity: Quantity) -> Array:
            return np.asarray(sum(_fourier_series(phases, *band) for band in self._bands(quantity)))

        return np.hstack([series(quantity) for quantity in quantities])

    def on_grid(self, counts: Shape, refine: int, quantity: Quantity) -> Array:
        shape = (sum_kernel(self.part, quantity)[0].shape[0], *(n * refine for n in self.shape))
        require_memory(
            32 * math.prod(shape),
            f"a grid {refine} times finer",
            Option("refine", phrase="lower {}"),
            Option("method", "spline", "use {}"),
        )
        folded = np.zeros(shape, complex)
        for cycles, amplitudes in self._bands(quantity):
            folded[block_index(k.astype(int) % n for k, n in zip(cycles, shape[1:], strict=True))] += amplitudes
        values = fft.ifftn(folded, axes=range(1, len(shape)), norm="forward", workers=threads.count(), overwrite_x=True)
        return np.array(np.moveaxis(values.real, 0, -1)[*map(slice, counts)])

    def record(self, writer: Writer) -> Record:
        spectrum = real_and_imaginary(self.spectrum)
        return super().record(writer) | {"periodic": self.periodic, "shape": self.shape, "spectrum": spectrum}

    @classmethod
    def from_record(cls, record: Record, reader: Reader) -> Self:
        kernel, part, grid, bounds = Setting.from_record(record, reader)
        shape = tuple(map(int, record["shape"]))
        spectrum = complex_numbers(record["spectrum"], len(kernel.components), *shape[:-1], shape[-1] // 2 + 1)
        return cls(kernel, part, grid, None if record["periodic"] else bounds, spectrum, shape)

    def add_to_c(self, program: Program, weight: float) -> None:
        raise not_exportable()

    def _bands(self, quantity: Quantity) -> Iterator[tuple[list[Array], Array]]:
        """Yields (cycles per period along each axis, amplitudes) for the lattice's own band and for each alias."""
        operator, nu = sum_kernel(self.part, quantity)
        reach, spacing, dimension = _ALIASES[len(self.shape)], self.grid.spacing, len(self.shape)
        aliases = list(itertools.product(range(-reach, reach + 1), repeat=dimension))
        amplitudes = self._amplitudes
        for alias in progress(aliases, "Fourier sum", len(aliases)):
            cycles = [k + j * n for k, j, n in zip(fourier.wave_numbers(self.shape), alias, self.shape, strict=True)]
            omega = fourier.frequencies(cycles, self.shape, spacing)
            symbol = fourier.matrix_symbol(self.kernel, operator, spacing, omega)
            derivative = math.prod(along((1j * omega[axis]) ** order, axis, dimension) for axis, order in enumerate(nu))
            yield cycles, derivative * fourier.multiply(symbol, amplitudes, operator.shape[0])


def _fourier_series(phases: Array, cycles: list[Array], amplitudes: Array) -> Array:
    """Re Σ_k amplitudes[:, k] exp(i k·phase), one axis at a time."""
    amplitudes = np.ascontiguousarray(np.moveaxis(amplitudes, 0, -1))

    def block_sum(block: slice) -> Array:
        first, *others = (np.exp(1j * np.outer(phases[block, axis], k)) for axis, k in enumerate(cycles))
        partial = first @ amplitudes.reshape(len(amplitudes), -1)
        for waves in others:
            partial = (waves[:, None] @ partial.reshape(*waves.shape, -1))[:, 0]
        return np.asarray(partial.real)

    size = _NUMBERS_IN_A_BLOCK // max(amplitudes[0].size, len(amplitudes))
    return np.vstack(threads.each(block_sum, threads.blocks(len(phases), min(size, _MOST_POINTS_IN_A_BLOCK))))
