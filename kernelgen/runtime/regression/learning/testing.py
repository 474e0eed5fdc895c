"""Every sample predicted from the others in its tile, and the outliers that this shows."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kernelgen.common.tensors import Array
from kernelgen.runtime.numerics import threads
from kernelgen.runtime.regression.learning.evidence import PatchEvidence, Tabulated
from kernelgen.runtime.regression.learning.outliers import HeldOut, leave_one_out, tested
from kernelgen.runtime.regression.learning.parameters import Model
from kernelgen.runtime.regression.learning.tiling import Tiling, batches, holds_any
from kernelgen.runtime.regression.readings.patches import gathered
from kernelgen.runtime.regression.readings.readings import Readings


class Tested(NamedTuple):
    #: (n,).
    outliers: Array
    held_out: HeldOut
    #: (2, n): each sample's equal share of its tile's χ² of the fitted field under the prior, and of the degrees of
    #: freedom that this has. Where the first is the larger, the field is rougher than the prior expects.
    roughness: Array


@dataclass(frozen=True, eq=False)
class Tester:
    model: Model
    readings: Readings
    tiling: Tiling
    #: The rows' fluctuations, or None if no outliers are sought.
    sizes: Array | None
    #: (n,): the samples at which the local factors count, if there are any.
    rough: Array | None
    #: (n,): the samples that are no outliers, however badly they are predicted.
    trusted: Array

    def __call__(self, known: Tested, wanted: Array | None) -> Tested:
        """Tiles without a `wanted` sample keep what was known. Its outliers are the first suspects."""
        first = self._tested(self.tiling.tiles_with(wanted, slanted=False), known)
        if self.sizes is None or not self.tiling.thorough or self.tiling.is_complete:
            return first
        # An intricate field is poorly predicted at a tile's rim, so a doubtful sample is judged by the better of two.
        second = self._tested(self.tiling.tiles_with(first.outliers | first.held_out.doubtful(), slanted=True), first)
        spreads = [np.nan_to_num(one.held_out.variances, posinf=0).sum(axis=0) for one in (first, second)]
        better = spreads[1] < spreads[0]
        held_out = HeldOut(*np.where(better, second.held_out, first.held_out))
        return Tested(np.where(better, second.outliers, first.outliers), held_out, first.roughness)

    def _tested(self, tiles: Array, known: Tested) -> Tested:
        model, levels, suspects = self.model, self.model.prior.levels, known.outliers
        outliers, values, variances, roughness = map(np.copy, (suspects, *known.held_out, known.roughness))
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
            wild = suspects[members] & real
            noise = model.noise.deviations(patches.weights) ** 2
            if self.sizes is None:
                held_out = leave_one_out(evidence.inverse, patches.values, wild)
            else:
                wild, held_out = tested(
                    evidence.inverse,
                    patches,
                    model.prior.metric,
                    wild,
                    self.trusted[members],
                    self.sizes,
                    noise,
                    1 - model.noise.shares[0],
                )
            of_tiles = _roughness(held_out, patches.values, noise * model.noise.shares[0], wild) / real.sum(axis=1)
            roughness[:, members[real]] = np.repeat(of_tiles, real.sum(axis=1), axis=1)
            outliers[members[real]] = wild[real]
            values[:, members[real]] = held_out.values.swapaxes(0, 1)[:, real]
            variances[:, members[real]] = held_out.variances.swapaxes(0, 1)[:, real]

        kinds = (tiles[is_rough], True), (tiles[~is_rough], False)
        threads.each(
            test, [(some[batch], kind) for some, kind in kinds for batch in batches(some)], "testing the samples"
        )
        return Tested(outliers, HeldOut(values, variances), roughness)


def _roughness(held_out: HeldOut, values: Array, noise: Array, wild: Array) -> Array:
    """(2, batch): αᵀ K α and its mean tr(C⁻¹ K), where C = K + white noise and α = C⁻¹ readings."""
    precisions = ~wild[:, None] / held_out.variances
    weights = held_out.values * precisions
    squares = np.sum(weights * (values - noise * weights), axis=(1, 2))
    return np.maximum([squares, np.sum((precisions > 0) - noise * precisions, axis=(1, 2))], 1e-9)
