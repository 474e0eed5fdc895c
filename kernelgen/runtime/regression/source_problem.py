"""What the fits of a system without a potential have in common: its field is a sum over sources."""

import functools
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import spatial

from kernelgen.common.messages import Option
from kernelgen.common.multiindex import Orders
from kernelgen.common.tensors import Array
from kernelgen.errors import KernelgenError, KernelgenWarning, MisfitWarning
from kernelgen.runtime.fields.solution import Solution
from kernelgen.runtime.fields.source_sum import Clearance
from kernelgen.runtime.numerics import threads
from kernelgen.runtime.regression import diagnostics
from kernelgen.runtime.regression.inputs.neighbourhood import Neighbourhood
from kernelgen.runtime.regression.inputs.readings import Readings
from kernelgen.runtime.regression.inputs.request import Request
from kernelgen.runtime.regression.inputs.weights import given_noise, relative_weights, row_sizes
from kernelgen.runtime.regression.learning.outliers import islands
from kernelgen.runtime.regression.model.noise import possible_correlations
from kernelgen.runtime.regression.model.trends import Trends
from kernelgen.runtime.regression.posterior import Posterior
from kernelgen.runtime.regression.problem import Problem
from kernelgen.runtime.regression.sources import currents
from kernelgen.runtime.regression.sources.basis import Basis
from kernelgen.runtime.regression.tuning import TUNING

# A smooth misfit of this share of the fluctuations means that sources are missing.
MISFIT_TO_TELL = 0.05


class SourceProblem(Problem):
    solver = "sources"
    _basis: Basis
    _clearance: Clearance
    _unknowns: Array
    #: (rows, n).
    _residuals: Array

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        kernel, samples, region = self.kernel, self.samples, self.region
        if any(region.domain.periodic):
            raise KernelgenError("a sum over sources has no period", "leave the period out")
        self.neighbourhood = Neighbourhood(region, region.metrics()[0])
        self._readings = Readings(region.places, samples.values, relative_weights(samples), samples.directions)
        self.outliers = (
            islands(self.neighbourhood, self._readings) if request.find_outliers else np.zeros_like(region.sampled)
        )
        self.sizes = row_sizes(kernel, samples, region, samples.present & ~self.outliers)
        self._points = region.places.points[self.neighbourhood.members]
        self._mean = np.zeros(len(kernel.components))
        self._trends = Trends(kernel.parts.constrained.constraints, region, np.resize(self.sizes, len(self._mean)))
        self._conductors = (
            [] if request.currents is None else currents.conductors(kernel, request.currents, self._points)
        )
        self._given = given_noise(samples)
        self._correlations = possible_correlations(request) if request.overlap or samples.tracks is not None else ()

    @property
    @abstractmethod
    def _spread(self) -> Array:
        """(unknowns, k): times k standard normal numbers, it gives the unknowns' errors."""

    def _finish(self) -> None:
        self.solution = self._solution(self._unknowns)
        self.warnings = diagnostics.too_many_outliers(self.outliers, self.region.sampled)
        if np.max(self.noise / self.sizes) > TUNING.least_miss and self._smooth_misfit() < MISFIT_TO_TELL:
            self.warnings += diagnostics.drifting_residuals(
                self.request, self._residuals, self.samples.present & ~self.outliers
            )

    def _solution(self, unknowns: Array) -> Solution:
        return self._basis.solution(self.region, self._clearance, unknowns, self._mean)

    def _take(self, basis: Basis, unknowns: Array, fitted: Array) -> None:
        """`fitted` is what they give for the readings."""
        self._basis, self._unknowns = basis, unknowns
        self._residuals = (self.samples.values - fitted) * self.samples.present

    def residuals(self) -> Array:
        return self._residuals

    @functools.cached_property
    def _pairs(self) -> list[Array]:
        """For each row, (2, n): its samples, and the nearest other one to each."""
        found: dict[bytes, Array] = {}
        for present in self.samples.present:
            if (key := present.tobytes()) not in found:  # the rows mostly share their samples
                found[key] = self._nearest_pairs(np.flatnonzero(present))
        return [found[present.tobytes()] for present in self.samples.present]

    def _nearest_pairs(self, measured: Array) -> Array:
        if len(measured) < 2:
            return np.zeros((2, 0), int)
        domain = self.region.domain
        scaled = ((self.region.places.points[measured] - domain.low) / domain.lengths.max()).round(9)
        return np.array([measured, measured[spatial.KDTree(scaled).query(scaled, [2])[1][:, 0]]])

    def _shared_misfits(self, with_outliers: bool = False) -> Array:
        """(rows, n): each residual times its neighbour's, in the row's size. Noise has no share in their mean."""
        scaled = self._residuals * (with_outliers | ~self.outliers) / self.sizes[:, None]
        products = np.zeros(scaled.shape)
        for row, (first, second) in enumerate(self._pairs):
            products[row, first] = scaled[row, first] * scaled[row, second]
        return products

    def _smooth_misfit(self, with_outliers: bool = False) -> float:
        """The share of the fluctuations that the residuals of neighbours have in common, beyond chance."""
        products = self._shared_misfits(with_outliers)
        counts = np.maximum(self.samples.present.sum(axis=1), 1)
        return float(np.sqrt(max(np.max((products.sum(axis=1) - 4 * np.linalg.norm(products, axis=1)) / counts), 0)))

    def _worst_place(self) -> Array:
        return np.asarray(self.region.places.points[self._shared_misfits(with_outliers=True).sum(axis=0).argmax()])

    def _where_worst(self) -> str:
        return f"({', '.join(f'{x:.4g}' for x in self._worst_place())})"

    def violations(self) -> tuple[KernelgenWarning, ...]:
        name = self.kernel.name
        smooth = self._smooth_misfit()
        wild = self.region.places.points[self.outliers]
        if (
            self.report.outlier_share > MISFIT_TO_TELL
            and np.prod(np.ptp(wild, axis=0) / self.region.domain.lengths) < 1 / 4
            and len(wild) > 3
        ):
            cause = (
                f"{len(wild)} samples with {diagnostics.extent(self.request, wild)} hold "
                f"{self.report.outlier_share:.0%} of the energy and fit no field of {name}: they may lie in a yoke, "
                "a coil or a body, and were left out"
            )
            return (MisfitWarning(cause, "mark all that lie in it as missing, so that sources can be put there"),)
        if smooth < MISFIT_TO_TELL or self._correlations:
            return ()
        cause = f"no field of {name} comes within {smooth:.0%} of the data's fluctuations"
        if self.kernel.dimension == 3 and currents.is_magnetostatic(self.kernel):
            residuals = self._readings.as_components(self._residuals)[:, self.neighbourhood.members].T
            if line := currents.circulation(self._points, residuals):
                place, direction = (", ".join(f"{x:.3g}" for x in point.round(12)) for point in line)
                cause += f", as they circulate round the line through ({place}) along ({direction})"
                return (
                    MisfitWarning(cause, Option("currents", phrase="give a closed path through that hole with {}")),
                )
        cause += (
            f", least of all near {self._where_worst()}: they may enclose a source, such as a coil or a body, "
            "or have a mirrored axis"
        )
        threaded = [Option("currents", phrase="give {} if one threads them")] * currents.is_magnetostatic(self.kernel)
        inside = Option("sources", phrase="give positions within it as {}")
        return (MisfitWarning(cause, "mark the samples in and beside it as missing", inside, *threaded),)

    def complement(self) -> Solution:
        """A free field, fitted to what the sources leave."""
        readings = replace(self._readings, values=self._residuals, weights=self._readings.weights * ~self.outliers)
        samples = replace(self.samples, values=readings.values, present=readings.weights > 0)
        request = replace(self.request, samples=samples, walls=(), smoothing=None, find_outliers=False)
        return Posterior(request, [self.kernel.parts.complement], readings).first_part()

    def std(self, points: Array, nu: Orders) -> Array:
        spread = self._spread
        blocks = threads.blocks(len(points), 2000)
        return np.vstack([np.linalg.norm(self._basis.times(points[block], spread, nu), axis=-1).T for block in blocks])

    def draws(self, count: int, rng: np.random.Generator) -> Iterator[Solution]:
        spread = self._spread
        return (
            self._solution(self._unknowns + deviation)
            for deviation in rng.normal(size=(count, spread.shape[1])) @ spread.T
        )
