"""The log evidence in the report, by which different laws can be compared on the same samples."""

import math
from dataclasses import replace

import numpy as np

from kernelgen.common.tensors import Array
from kernelgen.runtime.numerics import threads
from kernelgen.runtime.regression.learning.evidence import PatchEvidence, Tabulated
from kernelgen.runtime.regression.learning.learner import Learnt
from kernelgen.runtime.regression.learning.outliers import LeaveOneOut, outlier_log_density
from kernelgen.runtime.regression.learning.tiling import Selection, Tiling, patches_of
from kernelgen.runtime.regression.readings.patches import spread_indices
from kernelgen.runtime.regression.tuning import TUNING

# For many samples, the evidence is scaled up from this many tiles.
_TILES = 48


def log_evidence(learnt: Learnt, metric: Array, violation: Array) -> float:
    """The log evidence of the constrained part alone, on patches that depend only on where the samples lie.

    What breaks the constraints counts as noise, and `violation` (rows,) is its mean square. Outliers count with the
    outliers' density.
    """
    model, kept = learnt.model, learnt.kept
    levels = model.prior.levels and model.prior.levels.of_first_part()
    noise = model.noise.with_variances(model.noise.variances + violation)
    model = replace(model, prior=replace(model.prior, levels=levels), noise=noise)
    tiling = Tiling(learnt.readings, metric, timed=False)
    if tiling.is_complete:
        selections = tiling.selections(np.zeros(len(learnt.outliers)))
    else:
        tiles = tiling.tiles[spread_indices(len(tiling.tiles), _TILES)]
        selections = [Selection(tiles[..., None], np.ones(len(tiles)))]
    patches = patches_of(selections, kept, metric)

    def score(number: int) -> float:
        points = patches[number].points.reshape(-1, len(metric))
        factors = levels.local.at(points, levels.orders) if levels and levels.local else None
        return PatchEvidence(model, Tabulated.of(patches[number], model, is_held=True), factors).score

    counted = sum(batch.importance @ np.count_nonzero(batch.weights, axis=(1, 2)) for batch in patches)
    mean_score = sum(threads.each(score, range(len(patches)))) / max(counted, 1) + math.log(2 * math.pi)
    of_outliers = LeaveOneOut(*(array[:, learnt.outliers] for array in learnt.loo))
    log_densities = outlier_log_density(of_outliers, learnt.layout.sizes) + math.log(TUNING.outlier_share)
    return float(np.sum(log_densities) - mean_score * np.count_nonzero(kept.weights) / 2)
