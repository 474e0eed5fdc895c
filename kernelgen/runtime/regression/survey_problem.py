"""The fit of a survey on a plane or a draped surface, by sheets of sources below it."""

import functools
import math
from dataclasses import replace

import numpy as np

from kernelgen.common.messages import Option
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError, KernelgenWarning, MisfitWarning
from kernelgen.runtime.fields.source_sum import Clearance
from kernelgen.runtime.numerics import threads
from kernelgen.runtime.regression import diagnostics
from kernelgen.runtime.regression.inputs.request import Request
from kernelgen.runtime.regression.learning.outliers import tested
from kernelgen.runtime.regression.learning.patches import gathered, halved
from kernelgen.runtime.regression.model.noise import Noise
from kernelgen.runtime.regression.source_problem import MISFIT_TO_TELL, SourceProblem
from kernelgen.runtime.regression.sources.basis import Basis
from kernelgen.runtime.regression.sources.evidence import ByGrams, maximised
from kernelgen.runtime.regression.sources.noise_terms import noise_grams, with_terms
from kernelgen.runtime.regression.sources.sheets import Sheets, survey_step
from kernelgen.runtime.regression.sources.survey_solvers import solver_for

# The variances are learnt on so many patches of about so many readings. Fewer readings than two of them make one.
_PATCHES, _PATCH_READINGS = 24, 700
# In steps of the top sheet.
_BLOCK = 2
# How much less precise than the field a draw may be.
_SLACK_OF_DRAWS = 100
# The top sheet is left out if that costs the score less than this.
_NEGLIGIBLE = 6.0
# Of the field's size. The sheets' fields are interpolated no better.
_SHEET_ERROR = 1e-3


class SurveyProblem(SourceProblem):
    def __init__(self, request: Request) -> None:
        super().__init__(request)
        if request.walls or self.kernel.dimension == 1:
            raise DataError("sources below serve a survey in two or three dimensions, without walls", "leave them out")
        points, members = self._points, self.neighbourhood.members
        if not np.ptp(points[:, :-1], axis=0).all():
            raise DataError("the samples lie on an upright plane, so below is not beside it", "put that axis last")
        self._sheets = Sheets(self.kernel, points, request.smoothing / 4 if request.smoothing else survey_step(points))
        self._basis = self._basis_under(points)
        self._block = _BLOCK * self._sheets.step
        up = np.eye(self.kernel.dimension)[-1:]
        nothing = np.zeros((0, self.kernel.dimension))
        self._clearance = Clearance(-up, -np.array([self._sheets.floor - self._sheets.depth(0) / 3]), nothing, nothing)
        readings = np.count_nonzero(self._readings.weights)
        halvings = math.ceil(math.log2(readings / _PATCH_READINGS)) if readings > 2.5 * _PATCH_READINGS else 0
        self._tiles = [members[slots[slots >= 0]] for slots in halved(points[None, :, :-1], halvings)[0]]
        levels = self.sizes if self._given is None else np.maximum(self._given, _SHEET_ERROR * self.sizes)
        self._noise = Noise.white(levels**2)
        self._learn()
        basis = self._basis
        kept = replace(self._readings, weights=self._readings.weights * ~self.outliers)
        self._weights = kept.weights
        self._deviations = np.sqrt(self._variances[basis.groups])
        self._solver = solver_for(self._sheets, basis, self._deviations, kept, members, self._noise)
        unknowns, remaining = self._solver.solve(self.samples.values[None, :, members])
        fitted = np.zeros(kept.weights.shape)
        fitted[:, members] = self._solver.read(unknowns)[0]
        self._take(basis, unknowns[0] * self._deviations, fitted)
        self.noise = np.sqrt(self._noise.variances) * self.samples.measured if self._given is None else self._given
        self.wavelength = request.smoothing or 4 * self._sheets.step
        self._finish()
        self.warnings += diagnostics.unconverged(remaining / readings, self.noise, self.sizes)

    def violations(self) -> tuple[KernelgenWarning, ...]:
        if (smooth := self._smooth_misfit()) < MISFIT_TO_TELL or self._correlations:
            return ()
        cause = (
            f"the fit leaves {smooth:.0%} of the data's fluctuations, most near {self._where_worst()}: anomalies too "
            "narrow for the samples' spacing, or errors of level and height"
        )
        remedies = Option("tracks", phrase="name the lines with {}"), Option("smoothing", phrase="give a shorter {}")
        return (MisfitWarning(cause, *remedies),)

    def _basis_under(self, points: Array) -> Basis:
        sizes = np.resize(self.sizes, len(self._mean))
        return Basis(self.kernel, self._sheets.layers(points), self._conductors, self._trends, points, sizes)

    def _grams(self, tile: Array, weights: Array) -> tuple[Array, Array]:
        """(of the basis's groups and the noise's terms, the readings), with the sources below this tile alone."""
        reference, points = self._basis, self.region.places.points[tile]
        used = weights[:, tile].ravel() > 0
        tile_basis = self._basis_under(points)
        tile_basis.scales = tile_basis.scales_like(reference)
        design = tile_basis.design(self._readings, tile)[used]
        grams = [
            (columns := design[:, tile_basis.groups == group]) @ columns.T
            for group in range(len(tile_basis.layers) + len(tile_basis.conductors) + 2)
        ]
        noise = noise_grams(self._noise.deviations(weights)[:, tile], self._correlations, tile)
        return np.concatenate([grams, noise]), self.samples.values[:, tile].ravel()[used]

    def _block_grams(self, tile: Array) -> tuple[Array, Array]:
        """`_grams` of the means over small blocks.

        White noise shows as well in these. But a line's readings share errors of level and height, and their
        agreement from one to the next must not pass for precision.
        """
        weights = self._readings.weights * ~self.outliers
        grams, values = self._grams(tile, weights)
        rows, samples = np.nonzero(weights[:, tile])
        cells = np.floor((self.region.places.points[tile[samples], :-1] - self._sheets.origin) / self._block)
        blocks = np.unique(np.c_[rows, cells], axis=0, return_inverse=True)[1]
        means = (blocks == np.arange(blocks.max() + 1)[:, None]) * weights[rows, tile[samples]]
        means /= means.sum(axis=1, keepdims=True)
        return means @ grams @ means.T, means @ values

    def _learn(self) -> None:
        """The variances from a spread of tiles, and the outliers of all of them, in turn."""
        numbers = np.unique(np.linspace(0, len(self._tiles) - 1, _PATCHES).round().astype(int))
        some = [self._tiles[number] for number in numbers]
        groups = len(self._basis.layers) + len(self._conductors) + 2
        terms = 1 + len(self._correlations)
        means = abs(self.samples.values).sum(axis=1) / np.maximum(self.samples.present.sum(axis=1), 1)
        offset = float(np.max(means / self.sizes))
        start = np.append(np.full(groups, 0.2), np.full(terms, (0.01 if self._given is None else 1) / terms))
        lowest, highest = np.full(len(start), 1e-9), np.full(len(start), 1e4)
        lowest[groups] = _SHEET_ERROR**2 if self._given is None else 1 / terms
        # A slope would grow without bound above the survey. A base level is allowed for, if it is there.
        start[groups - 2], highest[groups - 2], highest[groups - 1] = offset**2, np.inf, 1e-9
        for again in (self.request.find_outliers, False):
            patches = threads.each(self._block_grams, some)
            found = maximised(functools.partial(ByGrams, patches), start, lowest, highest, 1)
            idle = self._idle_layers(patches, found)
            start, lowest, highest = found.variances[idle:], lowest[idle:], highest[idle:]
            if not again or not self._test(start):
                break
        self._variances = start[:-terms]
        self._noise = with_terms(self._noise, self._correlations, start[-terms:], rescaled=True)

    def _idle_layers(self, patches: list[tuple[Array, Array]], found: ByGrams) -> int:
        """Leaves out the top sheets that a smooth field does not need, as they hold most of the sources."""
        families, idle = len(self.kernel.sources), 0
        while self._sheets.count > 1:
            without = found.variances * (np.arange(len(found.variances)) >= idle + families)
            if ByGrams(patches, without).score > found.score + _NEGLIGIBLE:
                break
            self._sheets.drop_top()
            idle += families
        self._basis = self._basis_under(self._points) if idle else self._basis
        return idle

    def _test(self, variances: Array) -> bool:
        """Each sample against the others of its tile. Returns whether the outliers have changed much."""
        outliers = self.outliers.copy()
        weights = self._readings.weights

        def test(tile: Array) -> None:
            used = weights[:, tile].ravel() > 0
            inverse = np.zeros((1, len(used), len(used)))
            inverse[0][np.ix_(used, used)] = ByGrams([self._grams(tile, weights)], variances).inverses[0]
            patch = gathered(self._readings, tile[None, :, None], self._trends, (), np.ones(self.kernel.dimension))
            wild, _ = tested(inverse, patch, self.region.metrics()[0], self.outliers[None, tile], self.sizes)
            outliers[tile] = wild[0]

        threads.each(test, self._tiles, "testing the samples")
        changed = np.mean(outliers != self.outliers)
        self.outliers = outliers
        return bool(changed > 1e-3)

    @functools.cached_property
    def _spread(self) -> Array:
        """Draws from the prior, less the fit to their own noisy readings."""
        rng = np.random.default_rng(0)
        solver, errors = self._solver, []
        for batch in threads.blocks(solver.draws, solver.batch_size):
            drawn = rng.normal(size=(batch.stop - batch.start, len(self._deviations)))
            noise = np.array([self._noise.draw(self._weights, rng)[:, self.neighbourhood.members] for _ in drawn])
            errors.append(drawn - solver.solve(solver.read(drawn) + noise, _SLACK_OF_DRAWS).unknowns)
        return np.asarray((np.vstack(errors) * self._deviations).T / math.sqrt(solver.draws))
