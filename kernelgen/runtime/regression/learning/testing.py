"""Every sample predicted from the others in its tile, and the outliers that this shows."""

from dataclasses import dataclass

import numpy as np

from kernelgen.common.tensors import Array
from kernelgen.runtime.numerics import threads
from kernelgen.runtime.regression.learning.evidence import PatchEvidence, Tabulated
from kernelgen.runtime.regression.learning.outliers import HeldOut, leave_one_out, tested
from kernelgen.runtime.regression.learning.parameters import Model
from kernelgen.runtime.regression.learning.tiling import Tiling, batches, holds_any
from kernelgen.runtime.regression.readings.patches import gathered
from kernelgen.runtime.regression.readings.readings import Readings


@dataclass(frozen=True, eq=False)
class Tester:
    model: Model
    readings: Readings
    tiling: Tiling
    #: The rows' fluctuations, or None if no outliers are sought.
    sizes: Array | None
    #: (n,): the samples at which the local factors count, if there are any.
    rough: Array | None

    def __call__(self, suspects: Array, known: HeldOut, wanted: Array | None) -> tuple[Array, HeldOut]:
        """(the outliers, the residuals). Tiles without a `wanted` sample keep what was known."""
        outliers, first = self._tested(self.tiling.tiles_with(wanted, slanted=False), suspects, known)
        if self.sizes is None or not self.tiling.thorough or self.tiling.is_complete:
            return outliers, first
        # An intricate field is poorly predicted at a tile's rim, so a doubtful sample is judged by the better of two.
        others, second = self._tested(
            self.tiling.tiles_with(outliers | first.doubtful(), slanted=True), outliers, first
        )
        spreads = [np.nan_to_num(one.variances, posinf=0).sum(axis=0) for one in (first, second)]
        better = spreads[1] < spreads[0]
        return np.where(better, others, outliers), HeldOut(*np.where(better, second, first))

    def _tested(self, tiles: Array, suspects: Array, known: HeldOut) -> tuple[Array, HeldOut]:
        model, levels = self.model, self.model.prior.levels
        outliers, values, variances = suspects.copy(), known.values.copy(), known.variances.copy()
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
            if self.sizes is None:
                held_out = leave_one_out(evidence.inverse, patches.values, wild)
            else:
                noise = model.noise.deviations(patches.weights) ** 2
                wild, held_out = tested(evidence.inverse, patches, model.prior.metric, wild, self.sizes, noise)
            outliers[members[real]] = wild[real]
            values[:, members[real]] = held_out.values.swapaxes(0, 1)[:, real]
            variances[:, members[real]] = held_out.variances.swapaxes(0, 1)[:, real]

        kinds = (tiles[is_rough], True), (tiles[~is_rough], False)
        threads.each(
            test, [(some[batch], kind) for some, kind in kinds for batch in batches(some)], "testing the samples"
        )
        return outliers, HeldOut(values, variances)
