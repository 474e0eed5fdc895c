"""The kernel on a periodic lattice, where a lattice sum is a product with its symbol 𝒫(ω) ψ̂(ω).

𝒫 is the projector, and ψ the scalar kernel, which smooths the samples without constraining them.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from scipy import fft

from kernelgen.common.tensors import Array, Shape, along
from kernelgen.runtime.kernels.kernel import Kernel
from kernelgen.runtime.kernels.operator import Operator
from kernelgen.runtime.kernels.values.smooth import smoothing_factor
from kernelgen.runtime.kernels.values.stencil import Stencil
from kernelgen.runtime.numerics import cache, threads

# The entries of a matrix at each frequency. Those left out are zero.
Symbol = Mapping[tuple[int, int], Array]
# The most nodes for which a symbol is cached. On a larger lattice it is computed one slab at a time.
_MOST_CACHED = 1 << 22
# With fewer numbers than this, threads cost more than they save.
_LEAST_FOR_THREADS = 1 << 17
# A slab of about this many numbers fits the processor's cache.
_SLAB_NUMBERS = 1 << 15


def forward(values: Array, shape: Shape | None = None) -> Array:
    """The real FFT of each component, zero-padded to `shape`."""
    spectrum: Array = fft.rfftn(values, shape, axes=range(1, values.ndim), workers=_workers(values))
    return spectrum


def backward(spectrum: Array, shape: Shape) -> Array:
    """The inverse of `forward`. It overwrites the spectrum, whereas scipy's irfftn would copy it."""
    workers = _workers(spectrum)
    if leading := range(1, spectrum.ndim - 1):
        spectrum = fft.ifftn(spectrum, axes=leading, workers=workers, overwrite_x=True)
    values: Array = fft.irfft(spectrum, shape[-1], workers=workers, overwrite_x=True)
    return values


def _workers(array: Array) -> int:
    return threads.count() if array.size >= _LEAST_FOR_THREADS else 1


def multiply(symbol: Symbol, spectrum: Array, rows: int) -> Array:
    product = np.zeros((rows, *spectrum.shape[1:]), spectrum.dtype)

    def fill(slab: slice) -> None:
        for (row, column), entry in symbol.items():
            product[row, slab] += entry[slab] * spectrum[column, slab]

    threads.each(fill, _slabs(spectrum.shape[1:]))
    return product


def signed_steps(count: int) -> Array:
    """0, 1, 2, …, −2, −1: the signed index of each entry of a period, in the order of an FFT."""
    return (np.arange(count) + count // 2) % count - count // 2


def wave_numbers(shape: Shape) -> list[Array]:
    """The whole cycles per period along each axis of a real FFT."""
    return [*(signed_steps(n).astype(float) for n in shape[:-1]), np.arange(shape[-1] // 2 + 1.0)]


def frequencies(cycles: Sequence[Array], shape: Shape, spacing: Array) -> list[Array]:
    """ω along each axis, from cycles per period."""
    return [2 * np.pi * k / (n * h) for k, n, h in zip(cycles, shape, spacing, strict=True)]


def scalar_symbol(kernel: Kernel, spacing: Array, omega: Sequence[Array]) -> Array:
    """ψ̂ = q / (−|ω|²)^ℓ on a tensor grid of frequencies, times the smooth spline's factor if it has a `shape`."""
    unit = spacing.max()
    scaled = [values * unit for values in omega]
    squared = _squared_length(scaled)
    stencil = Stencil.polyharmonic(kernel.ell, kernel.k, spacing / unit).symbol(scaled)
    symbol: Array = np.divide(stencil, math.prod([-squared] * kernel.ell), out=np.ones_like(stencil), where=squared > 0)
    if kernel.shape and kernel.green:
        width = kernel.shape * np.prod(spacing / unit) ** (1 / len(spacing))
        symbol *= smoothing_factor(kernel.dimension, kernel.ell + kernel.green.degree, width * np.sqrt(squared))
    return symbol


def matrix_symbol(kernel: Kernel, operator: Operator, spacing: Array, omega: Sequence[Array]) -> Symbol:
    """operator(iω) ψ̂ / den(iω), and zero at ω = 0: a periodic field's mean is kept apart."""
    squared = _squared_length(omega)
    denominator = kernel.denominator([along(frequencies, axis, len(omega)) for axis, frequencies in enumerate(omega)])
    factor = np.divide(
        scalar_symbol(kernel, spacing, omega), denominator, out=np.zeros_like(squared), where=squared > 0
    )
    waves = [
        math.prod(along(omega[axis] ** order, axis, len(omega)) for axis, order in enumerate(orders))
        * (1, 1j, -1, -1j)[sum(orders) % 4]
        * factor
        for orders in operator.orders
    ]
    return operator.combine(waves)


class PeriodicLattice:
    """Lattice sums on a periodic grid, at the lattice's own frequencies and without their aliases."""

    def __init__(self, kernel: Kernel, shape: Shape, spacing: Array) -> None:
        self._kernel, self.shape, self._spacing = kernel, shape, spacing
        self._omega = frequencies(wave_numbers(shape), shape, spacing)

    def apply(self, operator: Operator, spectrum: Array) -> Array:
        """The spectrum of the sum whose kernel is q operator(D) Θ."""
        kernel, spacing, rows = self._kernel, self._spacing, operator.shape[0]
        if math.prod(self.shape) <= _MOST_CACHED:
            key = "symbol", kernel.key(operator, spacing), self.shape
            return multiply(
                cache.cached(key, lambda: matrix_symbol(kernel, operator, spacing, self._omega)), spectrum, rows
            )
        product = np.empty((rows, *spectrum.shape[1:]), complex)

        def fill(slab: slice) -> None:
            symbol = matrix_symbol(kernel, operator, spacing, [self._omega[0][slab], *self._omega[1:]])
            product[:, slab] = multiply(symbol, spectrum[:, slab], rows)

        threads.each(fill, _slabs(spectrum.shape[1:]))
        return product

    def removed(self, numerator: Operator, spectrum: Array, box: Shape) -> Array:
        """What the projection removes, on the first `box` nodes: the sum with the kernel ψ, less that with K."""
        smooth = scalar_symbol(self._kernel, self._spacing, self._omega)
        result = np.empty((len(spectrum), *box))
        for target, given, kept in zip(result, spectrum, self.apply(numerator, spectrum), strict=True):
            kept -= smooth * given
            np.negative(backward(kept[None], self.shape)[0][tuple(map(slice, box))], out=target)
        return result


def _squared_length(omega: Sequence[Array]) -> Array:
    return np.asarray(sum(along(values**2, axis, len(omega)) for axis, values in enumerate(omega)))


def _slabs(shape: Shape) -> list[slice]:
    """Slices of the first axis that fit the processor's cache. There is only one if threads would not pay."""
    size = math.prod(shape)
    return threads.blocks(shape[0], shape[0] if size < _LEAST_FOR_THREADS else shape[0] * _SLAB_NUMBERS // size)


def narrowed(symbol: Symbol, kind: np.dtype) -> Symbol:
    """The symbol in the precision of `kind`. Entries that share one array still share one afterwards."""
    entries = {
        id(one): one.astype(np.result_type(kind, np.complex64) if np.iscomplexobj(one) else kind, copy=False)
        for one in symbol.values()
    }
    return {place: entries[id(one)] for place, one in symbol.items()}
