"""Whether the samples contain a smooth field that no solution of the law gives, by the score test for one more term.

Let y be the readings, C their covariance, α = C⁻¹ y, and K the covariance of a smooth field. If there is no such field,
αᵀ K α has the mean tr(C⁻¹ K) and the variance 2 tr((C⁻¹ K)²).
"""

import numpy as np

from kernelgen.common.tensors import Array
from kernelgen.runtime.numerics import threads
from kernelgen.runtime.regression.learning.evidence import PatchEvidence, Tabulated
from kernelgen.runtime.regression.learning.learner import Learnt
from kernelgen.runtime.regression.learning.tiling import Selection, Tiling, patches_of
from kernelgen.runtime.regression.readings.patches import Patches, spread_indices

# The lengths that are tried for the smooth field's Gaussian covariance, in sample spacings.
_WIDTHS = 1.0, 2.0
# The threshold in standard deviations. It is high because the statistic is a sum of few squares, with a long tail.
_SIGNIFICANT = 6.0
# The test uses at most this many tiles.
_TILES = 48


def unexplained_field(learnt: Learnt) -> float:
    """The rms of the part of that field that the law cannot fit, over the fluctuations. It is 0 if not significant."""
    model, metric, sizes = learnt.model, learnt.layout.metric, learnt.layout.sizes
    tiles = Tiling(learnt.readings, metric, timed=True).tiles
    tiles = tiles[spread_indices(len(tiles), _TILES)]

    def sums(patches: Patches) -> Array:
        """(widths, 4): the statistic minus its mean, half its variance, the unfitted part of K, the readings' count."""
        evidence = PatchEvidence(model, Tabulated.of(patches, model, is_held=True))
        if not np.isfinite(evidence.score):
            return np.zeros((len(_WIDTHS), 4))
        scaled = patches.points / metric
        squares = np.sum((scaled[:, :, None] - scaled[:, None]) ** 2, axis=-1)
        noise = model.noise.deviations(patches.weights).reshape(len(scaled), -1) ** 2 * model.noise.shares[0]
        relative = noise / np.repeat(sizes**2, scaled.shape[1])
        found = []
        for width in _WIDTHS:
            smooth = np.kron(np.diag(sizes**2), np.exp(-squares / (2 * width**2)))
            product = evidence.inverse @ smooth
            excess = np.einsum("bi,bij,bj->", evidence.weights, smooth, evidence.weights) - np.einsum("bii->", product)
            left = np.sum(noise * relative * np.vecdot(product, evidence.inverse))
            found.append([excess, np.sum(product * product.swapaxes(1, 2)), left, np.count_nonzero(noise)])
        return np.array(found)

    batches = patches_of([Selection(tiles[..., None], np.ones(len(tiles)))], learnt.kept, metric)
    excess, information, left, count = np.sum(threads.each(sums, batches), axis=0).T
    is_significant = excess > _SIGNIFICANT * np.sqrt(2 * information)
    return float(np.sqrt(np.max(excess * left / (information * count + 1e-300), initial=0, where=is_significant)))
