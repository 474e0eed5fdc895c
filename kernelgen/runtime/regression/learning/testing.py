"""Predicts every sample from the others in its tile, and applies the outlier test to the residuals."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kernelgen.common.tensors import Array
from kernelgen.runtime.numerics import threads
from kernelgen.runtime.regression.learning.evidence import PatchEvidence, Tabulated
from kernelgen.runtime.regression.learning.outliers import LeaveOneOut, leave_one_out, tested
from kernelgen.runtime.regression.learning.parameters import Model
from kernelgen.runtime.regression.learning.tiling import Tiling, batches, holds_any
from kernelgen.runtime.regression.readings.patches import gathered
from kernelgen.runtime.regression.readings.readings import Readings


class TestResult(NamedTuple):
    #: (n,): whether each sample is an outlier.
    outliers: Array
    loo: LeaveOneOut
    #: (2, n): the χ² of the fitted field under the prior in each sample's tile, and its degrees of freedom. Both are
    #: divided by the tile's number of samples. Where the first is larger, the field is rougher than the prior expects.
    roughness: Array


@dataclass(frozen=True, eq=False)
class OutlierTest:
    model: Model
    readings: Readings
    tiling: Tiling
    #: The rows' fluctuations, or None if no outliers are sought.
    sizes: Array | None
    #: (n,): the samples at which the local factors apply, if there are any.
    rough: Array | None
    #: (n,): the samples that stay inliers, however badly they are predicted.
    trusted: Array

    def __call__(self, known: TestResult, wanted: Array | None) -> TestResult:
        """Tests the tiles that hold a `wanted` sample, starting from the `known` outliers.

        Others keep their results.
        """
        first = self._tested(self.tiling.tiles_with(wanted, slanted=False), known)
        if self.sizes is None or not self.tiling.thorough or self.tiling.is_complete:
            return first
        # A detailed field is poorly predicted at a tile's rim. So a suspect sample is tested in a second tiling too,
        # and the prediction with the smaller variance counts.
        second = self._tested(self.tiling.tiles_with(first.outliers | first.loo.suspect(), slanted=True), first)
        spreads = [np.nan_to_num(one.loo.variances, posinf=0).sum(axis=0) for one in (first, second)]
        better = spreads[1] < spreads[0]
        loo = LeaveOneOut(*np.where(better, second.loo, first.loo))
        return TestResult(np.where(better, second.outliers, first.outliers), loo, first.roughness)

    def _tested(self, tiles: Array, known: TestResult) -> TestResult:
        model, levels, suspects = self.model, self.model.prior.levels, known.outliers
        outliers, values, variances, roughness = map(np.copy, (suspects, *known.loo, known.roughness))
        is_rough = np.zeros(len(tiles), bool) if self.rough is None else holds_any(tiles, self.rough)

        def test(batch: tuple[Array, bool]) -> None:
            members, with_factors = batch
            patches = gathered(self.readings, members[..., None], model.prior.metric)
            factors = None
            if with_factors and levels and levels.local:
                factors = levels.local.at(patches.points.reshape(members.size, -1), levels.orders)
            evidence = PatchEvidence(model, Tabulated.of(patches, model, is_held=True), factors)
            if not np.isfinite(evidence.score):
                return
            real = members >= 0
            flagged = suspects[members] & real
            noise = model.noise.deviations(patches.weights) ** 2
            if self.sizes is None:
                loo = leave_one_out(evidence.inverse, patches.values, flagged)
            else:
                flagged, loo = tested(
                    evidence.inverse,
                    patches,
                    model.prior.metric,
                    flagged,
                    self.trusted[members],
                    self.sizes,
                    noise,
                    1 - model.noise.shares[0],
                )
            of_tiles = _roughness(loo, patches.values, noise * model.noise.shares[0], flagged) / real.sum(axis=1)
            roughness[:, members[real]] = np.repeat(of_tiles, real.sum(axis=1), axis=1)
            outliers[members[real]] = flagged[real]
            values[:, members[real]] = loo.values.swapaxes(0, 1)[:, real]
            variances[:, members[real]] = loo.variances.swapaxes(0, 1)[:, real]

        kinds = (tiles[is_rough], True), (tiles[~is_rough], False)
        threads.each(
            test, [(some[batch], kind) for some, kind in kinds for batch in batches(some)], "testing the samples"
        )
        return TestResult(outliers, LeaveOneOut(values, variances), roughness)


def _roughness(loo: LeaveOneOut, values: Array, noise: Array, flagged: Array) -> Array:
    """(2, batch): αᵀ K α and its expectation tr(C⁻¹ K).

    C = K + white noise is the covariance of the readings y, and α = C⁻¹ y.
    """
    precisions = ~flagged[:, None] / loo.variances
    weights = loo.values * precisions
    squares = np.sum(weights * (values - noise * weights), axis=(1, 2))
    return np.maximum([squares, np.sum((precisions > 0) - noise * precisions, axis=(1, 2))], 1e-9)
