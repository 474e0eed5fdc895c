"""Very many scattered samples, fitted through the means of small groups of neighbours."""

from collections.abc import Callable

import numpy as np

from kernelgen.common.tensors import Array
from kernelgen.errors import KernelgenWarning
from kernelgen.runtime.fields.solution import Solution
from kernelgen.runtime.numerics import threads
from kernelgen.runtime.regression.inputs.neighbourhood import Neighbourhood
from kernelgen.runtime.regression.inputs.region import Region
from kernelgen.runtime.regression.inputs.request import Request
from kernelgen.runtime.regression.inputs.samples import read_samples
from kernelgen.runtime.regression.inputs.weights import row_sizes
from kernelgen.runtime.regression.outliers import OutlierTest, outlier_warnings
from kernelgen.runtime.regression.potential_problem import PotentialProblem
from kernelgen.runtime.regression.problem import Problem

_LEAST_SAMPLES = 60_000
# The samples are halved so many times: for the medians that find the outliers, then for the means, in turn.
_ROUGH_LEVELS, _LEVELS = 10, (12, 14)
# Groups hide signal if residuals vary this much more within them than between nearest neighbours.
_HIDDEN = 1.1
_THREADED = 10_000


def suits_binning(request: Request) -> bool:
    """Whether the samples are many, scattered and alike, and fill an open box."""
    samples, region = request.samples, request.region
    whole = samples.directions is None and samples.present.all()
    alike = samples.noise is None or not np.ptp(samples.noise, axis=1).any()
    boxed = np.array_equal([region.box.origin, region.box.end], [region.domain.low, region.domain.high])
    scattered = region.places.axes is None and len(region.sampled) >= _LEAST_SAMPLES
    return bool(whole and alike and boxed and scattered and not any(region.domain.periodic))


class BinnedProblem(Problem):
    def __init__(self, request: Request) -> None:
        super().__init__(request)
        kernel, samples, region = self.kernel, self.samples, self.region
        neighbourhood, points = Neighbourhood(region, region.metrics()[0]), region.places.points
        self.sizes, self.outliers = row_sizes(kernel, samples, region, samples.present), np.zeros(len(points), bool)
        groups = neighbourhood.halves(_ROUGH_LEVELS)
        spacing = float(np.prod(region.domain.lengths) / len(groups)) ** (1 / kernel.dimension)
        smallest = min(map(len, groups))
        members = np.array([own[:smallest] for own in groups])
        self._fit(
            np.median(points[members], axis=1), np.median(samples.values.T[members], axis=1), None, 4 * spacing, True
        )
        if request.find_outliers:
            test = OutlierTest(neighbourhood, samples.values, samples.present)
            self.outliers = test(self.residuals(), self.sizes, self.outliers, False)
        #: False if even the smallest groups hide detail, so that the samples must be fitted one by one.
        self.resolved = any(self._fit_means(neighbourhood, levels) for levels in _LEVELS)
        self.warnings = self._inner.warnings + outlier_warnings(self.outliers, region)
        self.wavelength = self._inner.wavelength

    def _fit_means(self, neighbourhood: Neighbourhood, levels: int) -> bool:
        """Returns whether the groups are small enough for the field."""
        samples, points = self.samples, self.region.places.points
        groups = [own[~self.outliers[own]] for own in neighbourhood.halves(levels)]
        groups = [own for own in groups if len(own)]
        counts, order = np.array(list(map(len, groups))), np.concatenate(groups)

        def means(rows: Array) -> Array:
            return np.asarray(np.add.reduceat(rows[order], np.cumsum(counts) - counts) / counts[:, None])

        # Averaging only the residuals keeps the field's curvature out of the means.
        centres = means(points)
        values = self._at(centres) + means(self.residuals().T)
        noise = None if samples.noise is None else samples.noise[:, 0] / np.sqrt(counts)[:, None]
        self._fit(centres, values, noise, self.request.smoothing, False)
        residuals = self.residuals().T
        within = np.sum((residuals[order] - np.repeat(means(residuals), counts, axis=0)) ** 2, axis=0) / (
            len(order) - len(counts)
        )
        some = order[:: len(order) // 30_000 + 1]
        nearest = neighbourhood.nearest(some, 1)[:, 0]
        local = np.mean((residuals[some] - residuals[nearest])[~self.outliers[nearest]] ** 2, axis=0) / 2
        self.noise = np.sqrt(within) if samples.noise is None else samples.noise[:, 0]
        return bool(np.all(within <= _HIDDEN * local))

    def violations(self) -> tuple[KernelgenWarning, ...]:
        return self._inner.violations()

    def complement(self) -> Solution:
        return self._inner.complement()

    def uncertainty(self) -> Callable[[Array], Array]:
        return self._inner.uncertainty()

    def residuals(self) -> Array:
        return np.asarray(self.samples.values - self._at(self.region.places.points).T)

    def _at(self, points: Array) -> Array:
        return self.solution.at(points, ((0,) * self.kernel.dimension,))[0]

    def _fit(
        self, points: Array, values: Array, noise: Array | None, smoothing: float | None, find_outliers: bool
    ) -> None:
        samples, domain = read_samples(self.kernel, points, values, None, noise), self.region.domain
        region = Region(self.kernel, samples, [], np.stack([domain.low, domain.high], axis=1), None)
        with threads.limit(1 if len(points) < _THREADED else None):
            self._inner = PotentialProblem(
                Request(self.kernel, samples, self.request.walls, region, smoothing, find_outliers)
            )
        self.solution = self._inner.solution
