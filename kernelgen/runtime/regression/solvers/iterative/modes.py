"""A potential as a tensor product of modes, with nearly independent amplitudes.

Along each axis the modes are the eigenvectors of the prior's covariance on the interval. For one level, the amplitudes
of their products are exactly independent. For a sum of levels, each product gets its own variance, and the small
correlations between them are neglected.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, special

from kernelgen.common.tensors import Array, row_products
from kernelgen.runtime.fields.splines.plan import Knots
from kernelgen.runtime.regression.priors.levels.levels import LevelPrior, spectral_margin
from kernelgen.runtime.regression.priors.levels.waves import Waves
from kernelgen.runtime.regression.solvers.knots import Interpolation
from kernelgen.runtime.regression.solvers.spaces import Space
from kernelgen.runtime.regression.tuning import TUNING

#: The most half waves along one axis. The basis is dense, so its cost grows with the cube of this number.
MOST_MODES = 2048


class Bands(NamedTuple):
    """The range of wave numbers in which each level of a part is above the noise."""

    #: (levels,): the end of that range, in standard deviations of the level's Gaussian spectrum, or 0 if it is empty.
    reaches: Array
    #: (d,): the highest wave number that is above the noise in any level, and that the samples resolve.
    highest: Array
    #: (m,): the field's variance in waves too short for the samples.
    unresolved: Array


def bands(prior: LevelPrior, part: int, densities: Array, spacing: Array) -> Bands:
    """`densities` (m,) are the sums of each component's inverse noise variances over a unit of volume."""
    lengths = prior.level_lengths
    variances = prior.component_variances(part)
    frame_steps = np.array([prior.domain.frame_step(axis) for axis in range(len(spacing))])
    volumes = np.prod(np.clip(np.sqrt(2 * np.pi) * lengths, frame_steps, prior.domain.lengths), axis=1)
    ratios = variances @ densities * volumes / TUNING.numerical_error**2
    degree = prior.operators[part].degree
    reaches = np.where(
        ratios > 1, np.sqrt(2 * np.log(np.maximum(ratios, 1)) + spectral_margin(prior.operators[part])), 0
    )
    limits = np.pi / np.maximum(spacing, prior.domain.lengths / MOST_MODES)
    # A derivative shifts a Gaussian's spectrum to higher wave numbers, as more degrees of freedom do for χ².
    beyond = special.chdtrc(1 + 2 * degree / len(limits), (limits * lengths) ** 2) * (frame_steps == 0)
    highest = np.minimum(np.max(reaches[:, None] / prior.wave_scales, axis=0), limits)
    return Bands(reaches, highest, np.minimum(beyond.sum(axis=1), 1) @ variances)


def modes(prior: LevelPrior, part: int, knots: Knots, band: Bands, even_cutoff: bool) -> tuple[Space, Array]:
    """Returns the space of modes, and the variances (P, *shape) of their amplitudes.

    Under a steep spectrum the modes resemble polynomials, and pass shorter waves at the ends than in the middle. For an
    `even_cutoff` they are therefore taken from a flatter spectrum.
    """
    chosen = np.flatnonzero(band.reaches) if band.reaches.any() else prior.variances[part].argmax(keepdims=True)
    lengths, variances = prior.level_lengths[chosen], prior.variances[part][chosen]
    frame_steps = [prior.domain.frame_step(axis) for axis in range(len(band.highest))]
    widths = np.minimum(np.maximum(np.sqrt(2 * np.pi) * lengths, frame_steps) / prior.domain.lengths, 1)
    vectors, shares = [], []
    for axis, highest in enumerate(band.highest):
        interpolation = Interpolation(knots, axis)
        tables = [
            Waves.of_gaussian(prior.domain, axis, length, max(reach, 4), highest).at(interpolation.coordinates)
            for length, reach in zip(lengths[:, axis], band.reaches[chosen], strict=True)
        ]
        # The weight of each level in the covariance along this axis, after averaging over the other axes.
        scales = np.sqrt(variances * np.prod(np.delete(widths, axis, 1), axis=1))
        scales = (scales / scales.max()) ** (1 / 4 if even_cutoff else 1)
        roots = np.hstack([scale * table for scale, table in zip(scales, tables, strict=True)])
        basis, singular, _ = linalg.svd(roots, full_matrices=False, lapack_driver="gesdd")
        basis = basis[:, singular > 1e-14 * singular[0]]
        vectors.append(interpolation @ basis)
        shares.append(np.array([np.sum((basis.T @ table) ** 2, axis=1) for table in tables]))
    space = Space(knots, vectors)
    products: Any = (variances[:, None] * shares[0]).T @ row_products([np.ones((len(chosen), 1)), *shares[1:]])
    return space, np.multiply.outer(prior.columns[part], products.reshape(space.shape))
