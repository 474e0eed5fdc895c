"""The fields of sheets of sources at the samples, by Fourier transforms."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import fft, sparse
from scipy.interpolate import BarycentricInterpolator

from kernelgen.common.tensors import Array, mesh, row_products
from kernelgen.limits import require_memory
from kernelgen.runtime.fields.sources.layers import Layer
from kernelgen.runtime.kernels.kernel import Kernel
from kernelgen.runtime.numerics import threads
from kernelgen.runtime.regression.placement.sheets import SheetLattices

# The field is interpolated from `_TAPS` nodes along each axis, on a lattice that is `_FINER` times finer than the
# sheet.
_TAPS, _FINER = 4, 2
# The same for a field that oscillates, with 2.5 steps or more per wavelength. Its error is then under 3e-4.
_TAPS_FOR_WAVES, _FINER_FOR_WAVES = 8, 3
# A field that does not oscillate is interpolated between at most this many heights.
_MOST_HEIGHTS = 12
# The preconditioner assumes evenly spread samples, but waves across a survey's lines are partly unseen. So its
# variation about its mean is weakened by this power.
_DIAGONAL_POWER = 0.6


class SheetDesign:
    """A `Design`. A sheet's field at one height is a convolution. It is computed at a few heights, and interpolated."""

    def __init__(
        self,
        kernel: Kernel,
        lattices: SheetLattices,
        layers: Sequence[tuple[Layer, int]],
        scales: Array,
        points: Array,
        factor: Callable[[int, Array], Array],
    ) -> None:
        """`layers` come with their levels. `scales` turn the amplitudes into strengths.

        The scales include a local factor, which `factor(level, points)` gives.
        """
        points = points.clip(lattices.low, lattices.high)  # a grid's nodes without samples may lie beyond
        self._sheets = [_Convolution(kernel, lattices, layer, level, points) for layer, level in layers]
        self._scales = scales
        self._factors = [(factor(level, points), factor(level, layer.positions)) for layer, level in layers]
        self._ends = np.cumsum([math.prod(layer.shape) for layer, _ in layers])[:-1]

    def sample(self, amplitudes: Array) -> Array:
        pairs = zip(self._sheets, np.split(amplitudes * self._scales, self._ends, axis=1), strict=True)
        return np.asarray(sum(sheet.field(strengths) for sheet, strengths in pairs))

    def spread(self, fields: Array) -> Array:
        return np.asarray(np.hstack([sheet.transposed(fields) for sheet in self._sheets]) * self._scales)

    def preconditioner(self, weights: Array, deviations: Array) -> Callable[[Array], Array]:
        """It treats the sheets as independent, and each sheet's normal matrix as diagonal in a basis of cosines."""
        by_sheet = zip(self._sheets, np.split(deviations * self._scales, self._ends), self._factors, strict=True)
        diagonals = [
            sheet.normal_diagonal(weights @ at_samples**2, strengths.reshape(-1, len(at_sources)) / at_sources)
            for sheet, strengths, (at_samples, at_sources) in by_sheet
        ]

        def precondition(gradient: Array) -> Array:
            pairs = zip(np.split(gradient, self._ends, axis=1), diagonals, strict=True)
            return np.hstack([_divided_in_cosine_basis(own, diagonal) for own, diagonal in pairs])

        return precondition


def _divided_in_cosine_basis(strengths: Array, normal_diagonal: Array) -> Array:
    axes = range(2, 1 + normal_diagonal.ndim)
    waves = fft.dctn(strengths.reshape(-1, *normal_diagonal.shape), axes=axes) / normal_diagonal
    return np.asarray(fft.idctn(waves, axes=axes).reshape(strengths.shape))


class _Convolution:
    def __init__(self, kernel: Kernel, sheets: SheetLattices, layer: Layer, level: int, points: Array) -> None:
        self._counts = tuple(sheets.counts(level))
        wave_number = layer.family.wave_number
        width, self._finer = (_TAPS_FOR_WAVES, _FINER_FOR_WAVES) if wave_number else (_TAPS, _FINER)
        step, across = sheets.step_of(level) / self._finer, len(self._counts)
        self._columns = layer.shape[0]
        self._shape = tuple(fft.next_fast_len(2 * self._finer * count, real=True) for count in self._counts)
        self._axes = tuple(range(-across, 0))
        self._nodes = tuple(self._finer * count for count in self._counts)
        # The field falls off like a power of the distance from the sheet, so a polynomial in log(distance) fits it
        # well.
        logs = np.log(abs(points[:, -1] - layer.positions[0, -1]))
        count = 1
        if np.ptp(logs) > 1e-9:
            phase = wave_number * math.exp(logs.max()) * np.ptp(logs)  # at the rate of the farthest samples
            count = min(math.ceil(2.5 + 4 * np.ptp(logs)), _MOST_HEIGHTS) + math.ceil(phase / 2)
        nodes = logs.min() + np.ptp(logs) * (1 + np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2
        require_memory(
            64 * count * math.prod(self._shape) * math.prod(layer.family.operator.shape), "the survey", "crop it"
        )
        lags = mesh([step * fft.fftfreq(size, 1 / size) for size in self._shape]).reshape(-1, across)
        offsets = (np.c_[lags, np.full(len(lags), -sheets.side * math.exp(log_height))] for log_height in nodes)
        zero = (0,) * (across + 1)
        responses = np.array([layer.family.fields(kernel.formulas, offset, zero, layer.distance) for offset in offsets])
        #: (heights, m, columns, *waves): the Fourier transform of a single source's field at each height.
        self._spectra = fft.rfftn(responses.reshape(*responses.shape[:-1], *self._shape), axes=self._axes)
        cells = (points[:, :-1] - layer.positions[0, :-1]) / step
        first = np.floor(cells).astype(int) - (width // 2 - 1)
        weights = row_products([_lagrange(np.arange(width), fraction) for fraction in (cells - first).T])
        taps = np.array(list(itertools.product(range(width), repeat=across)))
        columns = np.ravel_multi_index(tuple(np.moveaxis(first[:, None] + taps, -1, 0)), self._nodes).ravel()
        pattern = (columns, len(taps) * np.arange(len(points) + 1))
        shape = (len(points), math.prod(self._nodes))
        self._heights = [
            (spectra, sparse.csr_array(((weights * share[:, None]).ravel(), *pattern), shape))
            for spectra, share in zip(self._spectra, _lagrange(nodes, logs).T, strict=True)
        ]
        self._sources: Any = (..., *[slice(None, None, self._finer)] * across)

    def normal_diagonal(self, weights: Array, deviations: Array) -> Array:
        """(columns, *cosines): about the diagonal of I + Dᵀ W D in the basis of cosines.

        `weights` are the components' total weights, and `deviations` are the strengths' prior standard deviations.
        """
        waves = [
            np.arange(n) * size // (2 * self._finer * n) for n, size in zip(self._counts, self._shape, strict=True)
        ]
        power = np.mean(abs(self._spectra[..., *np.ix_(*waves)] / self._finer ** len(waves)) ** 2, axis=0)
        variances = deviations.reshape(self._columns, *self._counts) ** 2
        even = 1 + np.tensordot(weights, power, 1) * variances / math.prod(self._counts)
        return np.asarray(even.mean() * (even / even.mean()) ** _DIAGONAL_POWER)

    def field(self, strengths: Array) -> Array:
        """The field (batch, m, n) of the strengths (batch, columns · sources)."""
        lattice = np.zeros((len(strengths), self._columns, *self._nodes))
        lattice[self._sources] = strengths.reshape(len(strengths), -1, *self._counts)
        waves = self._waves(lattice)

        def at_height(spectra: Array, interpolation: sparse.csr_array) -> Array:
            values = self._values(sum(spectra[:, column] * waves[:, None, column] for column in range(self._columns)))
            return np.asarray((interpolation @ values.reshape(-1, interpolation.shape[1]).T).T)

        shares = threads.each(lambda height: at_height(*height), self._heights)
        return np.asarray(sum(shares)).reshape(len(strengths), -1, shares[0].shape[-1])

    def transposed(self, fields: Array) -> Array:
        def at_height(spectra: Array, interpolation: sparse.csr_array) -> Array:
            values = (interpolation.T @ fields.reshape(-1, fields.shape[-1]).T).T
            waves = self._waves(values.reshape(*fields.shape[:2], *self._nodes))
            return np.asarray(sum(spectrum.conj() * waves[:, row, None] for row, spectrum in enumerate(spectra)))

        waves = sum(threads.each(lambda height: at_height(*height), self._heights))
        return np.asarray(self._values(waves)[self._sources].reshape(len(fields), -1))

    def _waves(self, values: Array) -> Array:
        """The zero-padded Fourier transform. Going axis by axis avoids transforming lines that hold only padding."""
        waves = fft.rfft(values, self._shape[-1])
        for axis in self._axes[:-1]:
            waves = fft.fft(waves, self._shape[axis], axis, overwrite_x=True)
        return np.asarray(waves)

    def _values(self, waves: Any) -> Array:
        for axis in self._axes[:-1]:
            waves = fft.ifft(waves, axis=axis, overwrite_x=True)[..., : self._nodes[axis], *[slice(None)] * ~axis]
        return np.asarray(fft.irfft(waves, self._shape[-1])[..., : self._nodes[-1]])


def _lagrange(nodes: Array, places: Array) -> Array:
    """(places, nodes): the Lagrange polynomial of each node, at each place."""
    if len(nodes) == 1:
        return np.ones((len(places), 1))
    return np.asarray(BarycentricInterpolator(nodes, np.eye(len(nodes)))(places))
