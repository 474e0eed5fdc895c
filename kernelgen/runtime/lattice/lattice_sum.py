"""The paper's sum h₁⋯h_d Σ_j K(x − x_j) c_j over a finite lattice: by FFT, or directly at a few points.

K is the kernel, the h are the spacings, and c_j is the coefficient at the node x_j.
"""

import functools
import math
from collections.abc import Sequence
from typing import Self

import numpy as np
from scipy import fft

from kernelgen.common.messages import Option
from kernelgen.common.multiindex import Orders
from kernelgen.common.progress import progress
from kernelgen.common.tensors import Array, Shape, mesh
from kernelgen.limits import memory_limit, require_memory
from kernelgen.runtime.c_code.program import Program
from kernelgen.runtime.fields.evaluator import Evaluator, Quantity, Setting
from kernelgen.runtime.fields.grid import Grid
from kernelgen.runtime.kernels import fourier
from kernelgen.runtime.kernels.kernel import Kernel, Part
from kernelgen.runtime.kernels.operator import Operator
from kernelgen.runtime.lattice.cell_sum import MARGIN, PADDING, REFINE, CellSum
from kernelgen.runtime.lattice.sums import mirrored, not_exportable, sum_kernel, warn_if_slow
from kernelgen.runtime.numerics import cache, threads
from kernelgen.runtime.storage.archive import Record
from kernelgen.runtime.storage.records import Reader, Writer, finite_numbers

_PAIRS_IN_A_BLOCK = 1 << 15
# The approximate time for one derivative at one (point, node) pair on one core.
_PAIR_SECONDS = 3e-7
# The nodes in a cube of this many a side round the point cost four times as much.
_NEAR_NODES = 24
# `CellSum` is compared with the direct sum at up to this many points, and must agree to this share of its maximum.
_PROBES, _AGREEMENT = 3, 1e-8


class LatticeSum(Evaluator):
    kind = "lattice sum"

    def __init__(self, kernel: Kernel, part: Part, grid: Grid, coefficients: Array) -> None:
        super().__init__(kernel, part, grid, None)
        self.coefficients = coefficients

    @functools.cached_property
    def _weights(self) -> Array:
        return np.asarray(self.coefficients * np.prod(self.grid.spacing))

    def evaluate(self, offsets: Array, quantities: Sequence[Quantity]) -> Array:
        return np.hstack([self._at(offsets, quantity) for quantity in quantities])

    def _at(self, offsets: Array, quantity: Quantity) -> Array:
        operator, nu = sum_kernel(self.part, quantity)
        values = np.empty((len(offsets), operator.shape[0]))
        places = offsets / self.grid.spacing
        direct = np.asarray(((places < -MARGIN) | (places >= np.array(self.grid.shape) - 1 + MARGIN)).any(axis=1))
        inside = np.flatnonzero(~direct)
        cells = CellSum(self.kernel, self.grid, operator, nu)
        is_quicker = cells.cost(len(inside)) < len(inside) * self._pairs_per_point
        if is_quicker and table_bytes(operator, self.grid.shape, REFINE, PADDING) < memory_limit() / 4:
            values[inside] = cells(self._weights, self._convolved(quantity, REFINE, PADDING), offsets[inside])
            # A Green function that oscillates within a cell defeats the interpolation.
            probes = inside[:: len(inside) // _PROBES + 1]
            error = abs(values[probes] - self._direct(offsets[probes], quantity)).max()
            if error > _AGREEMENT * abs(values[inside]).max():
                direct[:] = True
        else:
            direct[:] = True
        if direct.any():
            seconds = direct.sum() * self._pairs_per_point * len(operator.orders) * _PAIR_SECONDS / threads.count()
            warn_if_slow(seconds, int(direct.sum()))
            values[direct] = self._direct(offsets[direct], quantity)
        return values

    @property
    def _pairs_per_point(self) -> int:
        """The cost of the direct sum at one point, in units of a distant (point, node) pair."""
        return int(self.grid.size + 3 * min(self.grid.size, _NEAR_NODES**self.kernel.dimension))

    def on_grid(self, counts: Shape, refine: int, quantity: Quantity) -> Array:
        return self._convolved(quantity, refine, 0)

    def _convolved(self, quantity: Quantity, refine: int, margin: int) -> Array:
        """The sum by FFT, on a grid that is `refine` times finer and reaches `margin` cells beyond the box.

        The result has shape (*nodes, components).
        """
        shape = padded_shape(self.grid.shape, margin)
        counts = [(n - 1 + 2 * margin) * refine + 1 for n in self.grid.shape]
        spectrum = fourier.forward(self._weights, shape)
        rows = sum_kernel(self.part, quantity)[0].shape[0]
        result = np.empty((*counts, rows))
        octant = functools.cache(lambda: self._octant(quantity, refine, margin))

        def table(shift: Orders) -> fourier.Symbol:
            key = self._key("table", quantity, refine, margin, shift)
            return cache.cached(key, lambda: self._symbol(octant(), quantity, refine, shift, shape))

        shifts = list(np.ndindex((refine,) * len(counts)))
        for shift in progress(shifts, "convolving", len(shifts)):
            target = result[*(slice(start, None, refine) for start in shift)]
            values = fourier.backward(fourier.multiply(table(shift), spectrum, rows), shape)
            if margin:  # the nodes before the origin lie at the end of the period
                values = np.roll(values, margin, tuple(range(1, values.ndim)))
            target[...] = np.moveaxis(values, 0, -1)[*map(slice, target.shape)]
        return result

    def potential_spectrum(self, margin: int) -> Array:
        """The Fourier transform of the potential at the nodes, on the period `padded_shape(grid.shape, margin)`."""
        shape = padded_shape(self.grid.shape, margin)
        symbol = cache.cached(
            self._key("margin", None, margin),
            lambda: self._symbol(self._octant(None, 1, margin), None, 1, (0,) * len(shape), shape),
        )
        return fourier.multiply(symbol, fourier.forward(self._weights, shape), self.part.to_potential.shape[0])

    def record(self, writer: Writer) -> Record:
        return super().record(writer) | {"coefficients": self.coefficients}

    @classmethod
    def from_record(cls, record: Record, reader: Reader) -> Self:
        kernel, part, grid, _ = Setting.from_record(record, reader)
        return cls(kernel, part, grid, finite_numbers(record["coefficients"], len(kernel.components), *grid.shape))

    def add_to_c(self, program: Program, weight: float) -> None:
        raise not_exportable()

    def _key(self, kind: str, quantity: Quantity, *details: object) -> tuple[object, ...]:
        operator, nu = sum_kernel(self.part, quantity)
        return kind, self.kernel.key(operator, self.grid.spacing), nu, self.grid.shape, details

    def _octant(self, quantity: Quantity, refine: int, margin: int) -> Array:
        """Tabulates the derivatives of q Θ that make up the kernel, at offsets ≥ 0. Parity gives the other offsets."""
        operator, nu = sum_kernel(self.part, quantity)
        counts = [(n + margin - 1) * refine + 1 for n in self.grid.shape]
        needed = table_bytes(operator, self.grid.shape, refine, margin)
        require_memory(needed, "the kernel's table", "use a smaller grid", Option("boundary", "open", "use {}"))
        points = mesh([np.arange(n) * step / refine for n, step in zip(counts, self.grid.spacing, strict=True)])
        differences = self.kernel.differences(operator, self.grid.spacing, nu)
        return differences(points.reshape(-1, len(counts)), "kernel table").reshape(-1, *counts)

    def _symbol(self, octant: Array, quantity: Quantity, refine: int, shift: Orders, shape: Shape) -> fourier.Symbol:
        """The Fourier transform of the kernel, sampled at the nodes shifted by `shift` steps of the finer grid."""
        operator, nu = sum_kernel(self.part, quantity)
        offsets = [fourier.signed_steps(n) * refine + start for n, start in zip(shape, shift, strict=True)]
        # Offsets past the table's end affect no node of the result, so any finite value will do there.
        index = [np.minimum(abs(steps), n - 1) for steps, n in zip(offsets, octant.shape[1:], strict=True)]
        tables = mirrored(octant, operator.differentiated(nu), index, list(map(np.sign, offsets)))
        return operator.combine([fourier.forward(table[None])[0] for table in tables])

    def _direct(self, offsets: Array, quantity: Quantity) -> Array:
        operator, nu = sum_kernel(self.part, quantity)
        differences = self.kernel.differences(operator, self.grid.spacing, nu)
        nodes = np.indices(self.grid.shape).reshape(len(self.grid.shape), -1).T * self.grid.spacing
        weights = self._weights.reshape(len(self._weights), -1).T

        def block_sum(targets: slice) -> Array:
            def partial_sum(sources: slice) -> Array:
                pairs = offsets[targets, None] - nodes[sources]
                table = differences(pairs.reshape(-1, pairs.shape[2])).reshape(-1, *pairs.shape[:2])
                return np.asarray(table @ weights[sources])

            total = sum(threads.each(partial_sum, threads.blocks(len(nodes), _PAIRS_IN_A_BLOCK)))
            return np.asarray(np.einsum("aij,anj->ni", operator.coefficients, total))

        blocks = threads.blocks(len(offsets), _PAIRS_IN_A_BLOCK // len(nodes))
        return np.vstack(threads.each(block_sum, blocks, "direct sum"))


def padded_shape(shape: Shape, margin: int) -> Shape:
    """A period so long that the circular convolution is exact in the box and for `margin` nodes round it."""
    return tuple(fft.next_fast_len(2 * (n + margin) - 1, real=True) for n in shape)


def table_bytes(operator: Operator, shape: Shape, refine: int, margin: int) -> int:
    """The memory for one octant of the kernel's derivatives, and for their spectra."""
    octant = math.prod((n + margin - 1) * refine + 1 for n in shape) * (len(operator.orders) + 2 * len(shape))
    spectra = len(operator.orders) + len(operator.entries) + sum(operator.shape)
    return 8 * (octant + spectra * math.prod(padded_shape(shape, margin)))
