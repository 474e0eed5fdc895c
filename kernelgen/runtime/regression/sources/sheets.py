"""Flat sheets of sources below a survey, on nested lattices, and their field at the samples by Fourier transforms."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import fft, sparse, spatial
from scipy.interpolate import BarycentricInterpolator

from kernelgen.common.tensors import Array, mesh, row_products
from kernelgen.limits import require_memory
from kernelgen.runtime.fields.source_sum import Layer
from kernelgen.runtime.kernels.kernel import Kernel
from kernelgen.runtime.numerics import threads
from kernelgen.runtime.regression.inputs.readings import Readings
from kernelgen.runtime.regression.solvers.modal.conjugate_gradients import LinearMap
from kernelgen.runtime.regression.sources.basis import Basis

# A sheet is this many times as deep as its sources are apart, so that they do not show one by one.
DEPTH = 1.3
# Each reaches so many of its own steps beyond the samples.
_MARGIN = 4
# Beyond so many, the top sheet has no more sources than there are samples.
_MANY_SOURCES = 60_000
# The field is interpolated from so many nodes along each axis, of a lattice so many times finer than the top sheet.
_TAPS, _FINER = 4, 2
# Waves across lines are partly unseen, so the stiffness under even samples is trusted only to this power.
_TRUST = 0.6


class Sheets:
    """Each is twice as deep and as coarse as the one above, and is one level of the model."""

    def __init__(self, kernel: Kernel, points: Array, step: float) -> None:
        self.kernel, self.step = kernel, step
        self.origin = points[:, :-1].min(axis=0)
        self.floor = float(points[:, -1].min())
        self._extent = np.ptp(points[:, :-1], axis=0)
        self.count = max(math.ceil(math.log2(self._extent.max() / step / 6)), 1) + 1

    def lattice(self, level: int, low: Array, high: Array) -> list[Array]:
        """The indices along each axis of the sources that reach between these corners."""
        step = self.step * 2**level
        ends = zip(np.floor((low - self.origin) / step), np.ceil((high - self.origin) / step), strict=True)
        margin = _MARGIN if level < self.count - 2 else _MARGIN // 2
        return [np.arange(int(first) - margin, int(last) + margin + 1) for first, last in ends]

    def drop_top(self) -> None:
        self.step, self.count = 2 * self.step, self.count - 1

    def depth(self, level: int) -> float:
        return float(DEPTH * self.step * 2**level)

    def layers(self, points: Array) -> list[Layer]:
        """Below these points. Each level has one for each family."""
        found = []
        for level in range(self.count):
            nodes = mesh(self.lattice(level, points[:, :-1].min(axis=0), points[:, :-1].max(axis=0)))
            across = self.origin + self.step * 2**level * nodes.reshape(-1, len(self.origin))
            positions = np.c_[across, np.full(len(across), self.floor - self.depth(level))]
            found += [Layer(family, positions, self.depth(level)) for family in self.kernel.sources]
        return found


def survey_step(points: Array) -> float:
    """Of the top sheet: less than the usual way to the nearest sample, such as a fifth of the lines' spacing."""
    across, rng = points[:, :-1], np.random.default_rng(0)
    probes = rng.uniform(across.min(axis=0), across.max(axis=0), (20_000, across.shape[1]))
    gaps = spatial.KDTree(across).query(probes)[0]
    even = (np.prod(np.ptp(across, axis=0)) / len(points)) ** (1 / across.shape[1])
    finest = even * np.clip(math.sqrt(len(points) / _MANY_SOURCES), 0.6, 1)
    return float(np.clip(0.8 * np.median(gaps[gaps < 6 * even]), finest, 3 * even))


class SheetSampler:
    """The readings of a basis of sheets, and the transpose of that map, for a batch of unknowns.

    A sheet's field at one height is a convolution. It is found at a few heights, and interpolated to the samples.
    """

    def __init__(self, sheets: Sheets, basis: Basis, readings: Readings, members: Array) -> None:
        self._basis, points, kernel = basis, readings.places.points[members], sheets.kernel
        self._directions = None if readings.directions is None else readings.directions[:, members]
        self._others = basis.others(points, (0,) * kernel.dimension)
        low = points[:, :-1].min(axis=0)
        high = points[:, :-1].max(axis=0)
        self._grids = []
        for layer, level in zip(basis.layers, np.repeat(np.arange(sheets.count), len(kernel.sources)), strict=True):
            self._grids.append(_Convolution(sheets, layer, int(level), sheets.lattice(int(level), low, high), points))

    def read(self, unknowns: Array) -> Array:
        """(batch, unknowns) -> (batch, rows, n)."""
        *strengths, rest = self._basis.split(unknowns.T)
        sums = [grid.field(strength.T) for grid, strength in zip(self._grids, strengths, strict=True)]
        fields = np.sum(sums, axis=0) + np.moveaxis(self._others @ rest, -1, 0)
        return np.asarray(
            fields if self._directions is None else np.sum(fields * self._directions, axis=1, keepdims=True)
        )

    def spread(self, values: Array) -> Array:
        fields = values if self._directions is None else values * self._directions
        strengths = [grid.transposed(fields) for grid in self._grids]
        return np.asarray(np.hstack([*strengths, np.einsum("lmn,mnk->lk", fields, self._others)]) * self._basis.scales)

    def preconditioner(self, weights: Array, deviations: Array) -> LinearMap:
        """About (1 + DᵀWD)⁻¹ for the design D times `deviations`, sheet by sheet and wave by wave."""
        weights = weights if self._directions is None else weights * self._directions**2
        *strengths, rest = self._basis.split(deviations)
        stiffnesses = [
            grid.stiffness(weights.sum(axis=1), strength) for grid, strength in zip(self._grids, strengths, strict=True)
        ]
        others = 1 + rest**2 * np.einsum("mn,mnk->k", weights, self._others**2)
        ends = np.cumsum([stiffness.size for stiffness in stiffnesses])

        def inverse(gradient: Array) -> Array:
            *sheets, last = np.split(gradient, ends, axis=1)
            return np.hstack([*map(_divided_by_wave, sheets, stiffnesses), last / others])

        return inverse


def _divided_by_wave(strengths: Array, stiffness: Array) -> Array:
    axes = range(2, 1 + stiffness.ndim)
    waves = fft.dctn(strengths.reshape(-1, *stiffness.shape), axes=axes) / stiffness
    return np.asarray(fft.idctn(waves, axes=axes).reshape(strengths.shape))


class _Convolution:
    def __init__(self, sheets: Sheets, layer: Layer, level: int, lattice: Sequence[Array], points: Array) -> None:
        step, across = sheets.step * 2**level / _FINER, len(lattice)
        self._counts = tuple(map(len, lattice))
        self._columns = layer.shape[0]
        self._shape = tuple(fft.next_fast_len(2 * _FINER * count, real=True) for count in self._counts)
        self._axes = tuple(range(-across, 0))
        self._nodes = tuple(_FINER * count for count in self._counts)
        # The field falls off like a power of the height above the sheet, so it is a polynomial in its logarithm.
        logs = np.log(points[:, -1] - layer.positions[0, -1])
        count = 1 if np.ptp(logs) < 1e-9 else min(math.ceil(2.5 + 4 * np.ptp(logs)), 12)
        nodes = logs.min() + np.ptp(logs) * (1 + np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2
        require_memory(
            64 * count * math.prod(self._shape) * math.prod(layer.family.operator.shape), "the survey", "crop it"
        )
        lags = mesh([step * fft.fftfreq(size, 1 / size) for size in self._shape]).reshape(-1, across)
        offsets = (np.c_[lags, np.full(len(lags), math.exp(log_height))] for log_height in nodes)
        zero = (0,) * (across + 1)
        responses = np.array(
            [layer.family.fields(sheets.kernel.formulas, offset, zero, layer.distance) for offset in offsets]
        )
        #: (heights, m, columns, *waves).
        self._spectra = fft.rfftn(responses.reshape(*responses.shape[:-1], *self._shape), axes=self._axes)
        cells = (points[:, :-1] - layer.positions[0, :-1]) / step
        first = np.floor(cells).astype(int) - (_TAPS // 2 - 1)
        weights = row_products([_lagrange(np.arange(_TAPS), fraction) for fraction in (cells - first).T])
        taps = np.array(list(itertools.product(range(_TAPS), repeat=across)))
        columns = np.ravel_multi_index(tuple(np.moveaxis(first[:, None] + taps, -1, 0)), self._nodes).ravel()
        pattern = (columns, len(taps) * np.arange(len(points) + 1))
        shape = (len(points), math.prod(self._nodes))
        self._heights = [
            (spectra, sparse.csr_array(((weights * share[:, None]).ravel(), *pattern), shape))
            for spectra, share in zip(self._spectra, _lagrange(nodes, logs).T, strict=True)
        ]
        self._sources: Any = (..., *[slice(None, None, _FINER)] * across)

    def stiffness(self, weights: Array, deviations: Array) -> Array:
        """(columns, *cosines), for the components' total weights and the strengths' prior standard deviations."""
        waves = [np.arange(n) * size // (2 * _FINER * n) for n, size in zip(self._counts, self._shape, strict=True)]
        power = np.mean(abs(self._spectra[..., *np.ix_(*waves)] / _FINER ** len(waves)) ** 2, axis=0)
        variances = deviations.reshape(self._columns, *self._counts) ** 2
        even = 1 + np.tensordot(weights, power, 1) * variances / math.prod(self._counts)
        return np.asarray(even.mean() * (even / even.mean()) ** _TRUST)

    def field(self, strengths: Array) -> Array:
        """(batch, columns · sources) -> (batch, m, n)."""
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
        """Axis by axis, which spares the padding's transforms."""
        waves = fft.rfft(values, self._shape[-1])
        for axis in self._axes[:-1]:
            waves = fft.fft(waves, self._shape[axis], axis, overwrite_x=True)
        return np.asarray(waves)

    def _values(self, waves: Any) -> Array:
        for axis in self._axes[:-1]:
            waves = fft.ifft(waves, axis=axis, overwrite_x=True)[..., : self._nodes[axis], *[slice(None)] * ~axis]
        return np.asarray(fft.irfft(waves, self._shape[-1])[..., : self._nodes[-1]])


def _lagrange(nodes: Array, places: Array) -> Array:
    """(places, nodes)."""
    return (
        np.ones((len(places), 1))
        if len(nodes) == 1
        else np.asarray(BarycentricInterpolator(nodes, np.eye(len(nodes)))(places))
    )
