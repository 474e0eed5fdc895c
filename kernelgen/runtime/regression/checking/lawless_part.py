"""Whether the samples hold a smooth field that no solution of the law gives, by the score test for one more term.

With the readings' covariance C, α = C⁻¹ readings and a smooth field's covariance K, αᵀ K α has the mean tr(C⁻¹ K) and
the variance 2 tr((C⁻¹ K)²) if there is no such field.
"""

import numpy as np

from kernelgen.common.tensors import Array
from kernelgen.runtime.numerics import threads
from kernelgen.runtime.regression.learning.evidence import PatchEvidence, Tabulated
from kernelgen.runtime.regression.learning.learner import Learnt
from kernelgen.runtime.regression.learning.tiling import Selection, Tiling, patches_of
from kernelgen.runtime.regression.readings.patches import Patches, spread_indices

# Of the smooth field's Gaussian covariance, in sample spacings.
_WIDTHS = 1.0, 2.0
# In standard deviations. The statistic is a sum of few squares, so its tail is long.
_SIGNIFICANT = 6.0
# Of many samples, so many tiles stand for all.
_TILES = 48


def lawless_part(learnt: Learnt) -> float:
    """The rms of what the law cannot follow of such a field, in the rows' fluctuations, or 0 if it may be chance."""
    model, metric, sizes = learnt.model, learnt.layout.metric, learnt.layout.sizes
    tiles = Tiling(learnt.readings, metric, timed=True).tiles
    tiles = tiles[spread_indices(len(tiles), _TILES)]

    def sums(patches: Patches) -> Array:
        """(widths, 4): the statistic less its mean, half its variance, what is not followed of K, the readings."""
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
