"""How much each sample counts, and the readings that stand for walls and for wide gaps."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from kernelgen.common.tensors import Array
from kernelgen.runtime.diagnosis.sizes import component_sizes, implied_sizes
from kernelgen.runtime.kernels.kernel import Kernel, Part
from kernelgen.runtime.regression.inputs.neighbourhood import WIDE_GAP, Neighbourhood
from kernelgen.runtime.regression.inputs.precision import CLEAN, LEAST_NOISE
from kernelgen.runtime.regression.inputs.region import Region
from kernelgen.runtime.regression.inputs.samples import Samples, WallPoints
from kernelgen.runtime.regression.linear.modes import Domain
from kernelgen.runtime.regression.linear.penalty import Smoothing
from kernelgen.runtime.regression.linear.places import Places
from kernelgen.runtime.regression.linear.readings import Readings

# No sample counts for more than the typical one with this many times less noise.
_WIDEST_RATIO = 100.0
# A wall's point counts as so many samples.
_WALL_WEIGHT = 100.0


def relative_weights(samples: Samples) -> Array:
    """(rows, n): 1 for a typical sample of each row."""
    weights = samples.present.astype(float)
    for row, levels, present in zip(
        weights, samples.noise if samples.noise is not None else (), samples.present, strict=False
    ):
        if levels.any():
            typical = np.median(levels[levels > 0])
            row[present] = np.maximum(levels[present] / typical, 1 / _WIDEST_RATIO) ** -2.0
    return weights


def row_sizes(kernel: Kernel, samples: Samples, region: Region, used: Array) -> Array:
    """The size of each row's fluctuations. It is never 0."""
    counts = np.maximum(used.sum(axis=1), 1)
    means = np.sum(samples.values * used, axis=1) / counts
    sizes = np.array([linalg.norm(row) for row in (samples.values - means[:, None]) * used]) / np.sqrt(counts)
    if samples.directions is None:
        sizes = component_sizes(kernel, region.domain.lengths, means, sizes)
    return np.where(sizes > 0, sizes, sizes.max() or 1.0)


def precision_of(kernel: Kernel, samples: Samples, region: Region, noise: Array, sizes: Array) -> float:
    """The noise over the signal. Across a parallel flow there is only noise, so a row is also judged by the others."""
    if samples.directions is None:
        sizes = np.maximum(sizes, implied_sizes(kernel, np.full(kernel.dimension, region.domain.lengths.min()), sizes))
    return float(np.max(noise / sizes))


def balanced_noise(noise: Array, sizes: Array) -> Array:
    """The noise that each row is weighted by. What is left of clean data is no noise, and tells nothing of rows."""
    shares = noise / sizes
    worst = max(float(shares.max()), LEAST_NOISE)
    if worst < CLEAN:
        return np.asarray(worst * np.maximum(sizes, np.where(sizes > sizes.max() / 5, sizes.max(), 0)))
    return np.asarray(sizes * np.maximum(shares, worst / _WIDEST_RATIO))


def wall_readings(walls: Sequence[WallPoints], variances: Array) -> list[Readings]:
    """`variances` are the components'."""
    found = []
    for points, normals in walls:
        own = np.repeat(variances[:, None], len(points), 1) if normals is None else (variances @ normals**2)[None]
        found.append(Readings(Places(scattered=points), np.zeros((1, *own.shape)), _WALL_WEIGHT / own[None], normals))
    return found


def gap_readings(neighbourhood: Neighbourhood, sizes: Array, smoothing: Smoothing, strength: float) -> list[Readings]:
    """Zeros in the wide gaps, where a penalty alone would extrapolate like a polynomial.

    With a strength of 1, each patch of half a wavelength gets one, as uncertain as the field's fluctuations.
    """
    ramp = np.clip((neighbourhood.depths - WIDE_GAP) / (2 * WIDE_GAP), 0, 1) ** 2
    if not ramp.any():
        return []
    lengths = neighbourhood.region.domain.lengths
    patches = np.prod(np.maximum(lengths * np.minimum(smoothing.cutoffs, np.pi / neighbourhood.finest) / np.pi, 1))
    weights = strength * patches / len(ramp) * np.outer(sizes**-2.0, ramp)
    return [Readings(neighbourhood.survey, np.zeros((1, *weights.shape)), weights[None])]


def needs_trends(part: Part, domain: Domain) -> bool:
    """Whether some constant or affine fields have no potential in the space, and so are unknowns of their own."""
    return any(domain.periodic) or not part.from_potential.coefficients.any(axis=(0, 2)).all()


def given_noise(samples: Samples) -> Array | None:
    """Each row's typical level."""
    if samples.noise is None:
        return None
    return np.array([np.median(row[row > 0]) if row.any() else 0.0 for row in samples.noise])


def weighting_noise(given: Array | None, found: Array, sizes: Array) -> Array:
    """The given noise where there is any to speak of."""
    if given is not None and given.all() and np.max(given / sizes) >= CLEAN:
        return given
    return balanced_noise(given if given is not None and given.any() else found, sizes)
