"""Exponential solutions of the law, with a variance for each band of wave numbers and each kind of wave."""

import copy
import threading
from typing import Any

import numpy as np
from scipy import special

from kernelgen.common.multiindex import Orders
from kernelgen.common.tensors import Array
from kernelgen.runtime.fields.exponentials.waves import Waves, distinct_rows
from kernelgen.runtime.numerics import threads
from kernelgen.runtime.regression.beliefs import Beliefs
from kernelgen.runtime.regression.priors.terms import Contribution, Term, weighted_products
from kernelgen.runtime.regression.priors.waves.cross_spectra import CrossSpectra
from kernelgen.runtime.regression.priors.waves.sensor_fields import SensorFields
from kernelgen.runtime.regression.readings.patches import Patches
from kernelgen.runtime.regression.readings.records import Records
from kernelgen.runtime.regression.tuning import TUNING

# A wave counts as decaying if it does so by this many e-folds across the box.
_DECAYING = 1.0
# A band whose variance is below this share of the floor is dropped. It adds nothing even to the error bars.
_NEGLIGIBLE = 1e-2
_PAIRS_IN_A_BLOCK = 1 << 21


class Exponentials(Term):
    """The amplitudes are the real parts of the waves' complex amplitudes, followed by the imaginary parts.

    The waves of one branch, kind and band form a cell, and each cell has one variance.
    """

    is_overcomplete = True

    def __init__(
        self, waves: Waves, weights: Array, branches: Array, bands: Array, records: Records | None = None
    ) -> None:
        """Each wave has a weight in the quadrature, and the indices of its dispersion branch and of its band."""
        self.waves, self.bands, self.branches, self.records = waves, bands, branches, records
        self.sensors = SensorFields(waves, records.places) if records else None
        decays = abs(waves.vectors.real) * np.ptp(waves.box, axis=0) > _DECAYING
        #: 0 for waves that travel, 1 for those that decay in time, and 2 for those that decay from a side.
        self.kinds = np.where(decays.any(axis=1), np.where(waves.axes == waves.time_axis, 1, 2), 0)
        labels = np.c_[branches, self.kinds, bands]
        first, self._cells = distinct_rows(labels)
        self._labels = labels[first]
        self._weights = weights * waves.polarisations.shape[2] / np.bincount(self._cells, weights)[self._cells]
        self.beliefs = Beliefs.of_variances(np.full(len(first), -np.log(len(first))))
        self.beliefs.precision[...] = _smoothness(self._labels)
        self._clear_caches()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_spectra", "_tabulated", "_lock")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._clear_caches()

    def _clear_caches(self) -> None:
        self._spectra: dict[bytes, CrossSpectra] = {}
        self._tabulated: dict[tuple[bytes, ...], Array] = {}
        self._lock = threading.Lock()

    @property
    def profiles(self) -> Array:  # type: ignore[override]
        return np.tile(np.equal.outer(np.arange(len(self._labels)), self._cells) * self._weights, 2)

    @property
    def size(self) -> int:
        return 2 * len(self.waves)

    def amplitude_variances(self, variances: Array) -> Array:
        return np.tile(variances[self._cells] * self._weights, 2)

    def __call__(self, points: Array, nu: Orders | None = None) -> Array:
        fields = self.waves.derivative(nu).fields(points)
        return np.concatenate([fields.real, -fields.imag])

    def contribution(self, amplitudes: Array) -> Contribution:
        return Contribution(waves=[self.waves.scaled(as_complex(amplitudes))])

    def times(self, points: Array, amplitudes: Array, nu: Orders | None = None) -> Array:
        totals = self.waves.derivative(nu).total(points, as_complex(amplitudes).reshape(len(self.waves), -1))
        return totals.swapaxes(0, 1).reshape(-1, len(points), *amplitudes.shape[1:])

    def covariances(self, patches: Patches, variances: Array) -> Array:
        """Results for several sets of variances are cached, as each round of the search mostly repeats its patches."""
        if len(variances) == 1:
            return self._covariances(patches, variances)
        arrays = patches.points.shape, patches.points, variances, patches.directions
        key = tuple(np.asarray(array, float).tobytes() for array in arrays)
        if key not in self._tabulated:
            self._tabulated[key] = self._covariances(patches, variances)
        return self._tabulated[key]

    def _covariances(self, patches: Patches, variances: Array) -> Array:
        batch, count, dimension = patches.points.shape
        points, readings = patches.points.reshape(-1, dimension), patches.values[0].size
        result = np.zeros((batch, len(variances), readings, readings))
        is_direct = self.waves.harmonics < 0 if self.records else np.ones(len(self.waves), bool)
        for number, own in enumerate(variances):
            of_waves = own[self._cells] * self._weights
            members = np.flatnonzero(is_direct & (of_waves > 0))
            for block in threads.blocks(len(members), _PAIRS_IN_A_BLOCK // len(points)):
                fields = self.waves.fields(points, members[block]).reshape(block.stop - block.start, -1, batch, count)
                read = patches.read(fields.transpose(2, 0, 1, 3))
                parts = np.concatenate([read.real, read.imag], axis=1)
                result[:, number] += weighted_products(parts, np.tile(of_waves[members[block]], 2)[None])[:, 0]
            if self.records:
                spectra = self._cross_spectra(own, len(variances))
                by_components = np.array([spectra.covariance(patch) for patch in patches.points])
                half_read = patches.read(by_components).reshape(batch, -1, count, readings)
                result[:, number] += patches.read(np.moveaxis(half_read, -1, 1)).reshape(batch, readings, readings)
        return result

    def _cross_spectra(self, variances: Array, sets: int) -> CrossSpectra:
        """The cross spectra for these variances. They are cached, since the next patches ask for the same ones."""
        assert self.sensors
        with self._lock:
            if (key := variances.tobytes()) not in self._spectra:
                if len(self._spectra) > len(self._labels) + sets:
                    self._spectra.clear()
                of_waves = variances[self._cells] * self._weights
                self._spectra[key] = CrossSpectra(self.sensors, of_waves)
            return self._spectra[key]

    def reweighted(self, factors: Array) -> "Exponentials":
        """The term with a factor on each wave's variance. The weights within each cell are normalised again."""
        other = Exponentials(self.waves, self._weights * factors, self.branches, self.bands, self.records)
        other.sensors = self.sensors
        self._clear_caches()
        return other

    def by_band(self, variances: Array) -> Array:
        """The variance of each band's field, averaged over the box."""
        decays = 2 * abs(self.waves.vectors.real) * np.ptp(self.waves.box, axis=0)
        means = np.prod(special.exprel(-decays), axis=1) / self.waves.polarisations.shape[2]
        return np.bincount(self.bands, variances[self._cells] * self._weights * means)

    def above(self, variances: Array, floor: float) -> "Exponentials":
        kept = variances[self._cells] >= min(_NEGLIGIBLE * floor, variances.max())
        self._clear_caches()  # the learning is over
        if kept.all():
            return self
        fewer = copy.copy(self)
        fewer.waves = self.waves[kept]
        if self.sensors:
            self.sensors.forget()
            fewer.sensors = SensorFields(fewer.waves, self.sensors.places)
        for name in ("bands", "branches", "kinds", "_cells", "_weights"):
            setattr(fewer, name, getattr(self, name)[kept])
        return fewer

    def wavelength(self, variances: Array, floor: float) -> float:
        """The shortest wavelength in space among the cells whose variance per wave is above the floor."""
        is_seen = (variances / np.bincount(self._cells, minlength=len(variances)).clip(1))[self._cells] > floor
        vectors = self.waves.vectors
        in_space = vectors if vectors.shape[1] == 1 else np.delete(vectors, self.waves.time_axis, axis=1)
        highest = np.linalg.norm(in_space[is_seen], axis=1).max(initial=0)
        return float(2 * np.pi / max(highest, 1 / np.ptp(self.waves.box, axis=0).max()))


def as_complex(amplitudes: Array) -> Array:
    real, imaginary = np.split(amplitudes, 2)
    return np.asarray(real + 1j * imaginary)


def _smoothness(labels: Array) -> Array:
    """The precision matrix of the log variances. It ties each cell to the next band, and to the others in its own band.

    So a band that the samples hardly see keeps a variance, which the error bars then include.
    """
    differences = abs(labels[:, None] - labels)
    is_next = (differences[..., :2] == 0).all(axis=-1) & (differences[..., 2] == 1)
    is_sibling = (differences[..., 2] == 0) & differences.any(axis=-1)
    links = is_next / TUNING.band_spread**2 + is_sibling / TUNING.kind_spread**2
    return np.asarray(np.diag(links.sum(axis=1)) - links)
