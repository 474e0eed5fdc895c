"""The weight of each sample, the scale of each component, and the readings that impose the walls."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg

from kernelgen.common.tensors import Array
from kernelgen.runtime.diagnosis.sizes import component_sizes, implied_sizes
from kernelgen.runtime.kernels.kernel import Kernel
from kernelgen.runtime.regression.inputs.region import Region
from kernelgen.runtime.regression.inputs.samples import Samples
from kernelgen.runtime.regression.inputs.walls.wall import WallPoints
from kernelgen.runtime.regression.readings.places import Places
from kernelgen.runtime.regression.readings.readings import Readings
from kernelgen.runtime.regression.tuning import TUNING

# A sample's stated noise counts as at most this many times smaller than the typical one.
_WIDEST_RATIO = 100.0
# A component's scale is at least this share of the size at which it would balance the others in a constraint.
_IMPLIED_SHARE = 1 / 3


def relative_weights(samples: Samples) -> Array:
    """(rows, n): the readings' inverse variances, scaled to 1 for a typical sample of each row."""
    weights = samples.present.astype(float)
    if samples.noise is None:
        return weights
    for row, levels, present in zip(weights, samples.noise, samples.present, strict=True):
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
        sizes = component_sizes(kernel, region.scales, means, sizes)
    return np.where(sizes > 0, sizes, sizes.max() or 1.0)


def model_sizes(kernel: Kernel, samples: Samples, region: Region, used: Array, metric: Array) -> Array:
    """(m,): the components' scales in the model. A small component gets the scale that the constraints imply."""
    sizes = np.resize(row_sizes(kernel, samples, region, used), len(kernel.components))
    if samples.directions is not None or kernel.is_of_exponentials:
        return sizes
    lengths = metric * np.min((region.domain.lengths / metric)[region.domain.lengths > 0])
    return np.asarray(np.maximum(sizes, _IMPLIED_SHARE * implied_sizes(kernel, lengths, sizes)))


def wall_readings(walls: Sequence[WallPoints], variances: Array) -> list[Readings]:
    """Each wall as precise readings of the field, or of its normal part. `variances` (m,) are those of the noise."""
    found = []
    for points, normals, field, slack in walls:
        if normals is None:
            wall_variances = np.repeat(variances[:, None], len(points), 1)
        else:
            wall_variances = (variances @ normals**2)[None]
        weights = 1 / (wall_variances / TUNING.wall_weight + slack**2)
        wall = Readings(Places(scattered=points), np.zeros(weights.shape), weights, normals)
        found.append(replace(wall, values=wall.of(field + np.zeros((len(variances), len(points))))))
    return found


def given_noise(samples: Samples) -> Array | None:
    """(rows,): the median of each row's positive stated noise levels, or None if no noise was stated."""
    if samples.noise is None:
        return None
    return np.array([np.median(row[row > 0]) if row.any() else 0.0 for row in samples.noise])
