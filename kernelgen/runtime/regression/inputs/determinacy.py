"""Whether the readings are enough to fix the field."""

import itertools

import numpy as np

from kernelgen.common.messages import Option
from kernelgen.common.multiindex import up_to
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError, KernelgenWarning
from kernelgen.runtime.kernels.kernel import Kernel, null_space
from kernelgen.runtime.regression.inputs.neighbourhood import Neighbourhood
from kernelgen.runtime.regression.inputs.samples import Samples

# Readings are along one direction if, among so many neighbours, their directions leave a smooth trend by this little.
_TILE, _ALIGNED = 96, 0.05


def require_determined(kernel: Kernel, samples: Samples, walls: bool) -> None:
    if samples.directions is None:
        seen = np.eye(len(kernel.components))[samples.measured]
        slanted = False
    else:
        seen = samples.directions @ samples.directions.T
        # Readings along one slanted direction miss the waves that swing across it.
        slanted = balanced_rank(seen) < int(np.count_nonzero(np.diag(seen)))
    if slanted or not _determines(kernel, seen, walls):
        absent = [name for name, coverage in zip(kernel.components, abs(seen).sum(axis=0), strict=True) if not coverage]
        what = f"{', '.join(absent)} has no samples" if absent else "all readings are along too few directions"
        raise DataError(f"{what}, and {kernel.name} does not determine the field from the rest", "measure more of it")


def determinacy_warnings(
    kernel: Kernel, samples: Samples, neighbourhood: Neighbourhood, half_waves: float
) -> tuple[KernelgenWarning, ...]:
    """For a potential without walls, whose readings are enough only on paper. `half_waves` fit along the box."""
    identity = np.eye(len(kernel.components))
    if samples.directions is None:
        counts = samples.present.sum(axis=1)
        scarce = (counts > 0) & (counts < min(half_waves, counts.max() / 10))
        if not scarce.any() or _determines(kernel, identity[(counts > 0) & ~scarce], False):
            return ()
        cause = f"{kernel.components[scarce.argmax()]} has only {counts[scarce.argmax()]} samples"
    elif _single_beams(samples.directions, neighbourhood) and not any(
        _determines(kernel, row[None], False) for row in identity
    ):
        cause = "each place is read along one direction only, as by a single radar"
    else:
        return ()
    cause += f", so {kernel.name} leaves a part of the field undetermined, and the result may be far off"
    return (KernelgenWarning(cause, "measure more of it", Option("walls")),)


def _determines(kernel: Kernel, seen: Array, walls: bool) -> bool:
    """Whether the rows of `seen` fix the rest through the constraints, for waves along the axes too."""
    part, dimension = kernel.parts.constrained, kernel.dimension
    waves = [
        np.sqrt(1 + np.arange(dimension)) * np.array(on)
        for on in itertools.product((1, 0), repeat=dimension)
        if any(on)
    ]
    fields = [part.from_potential.symbol(omega) for omega in (waves[:1] if walls else waves)]
    fields += [
        null_space(part.constraints.symbol(zeta / 1j), 1e-9).round(9)
        for family in kernel.sources
        for zeta in family.exponents()
    ]
    return all(balanced_rank(seen @ symbol) == balanced_rank(symbol) for symbol in fields)


def _single_beams(directions: Array, neighbourhood: Neighbourhood) -> bool:
    """Whether the direction is a smooth function of the place, in most of the region."""
    if _meet_in_one_point(
        neighbourhood.region.places.points[neighbourhood.members], directions[:, neighbourhood.members].T
    ):
        return True
    tiles = neighbourhood.members[neighbourhood.tiles(_TILE)]
    tiles = tiles[:: len(tiles) // 200 + 1]
    points = neighbourhood.region.places.points[tiles]
    offsets = (points - points.mean(axis=1, keepdims=True)) / neighbourhood.region.domain.lengths
    basis = np.linalg.qr(np.stack([np.prod(offsets**powers, axis=-1) for powers in up_to(points.shape[-1], 2)], -1))[0]
    if basis.shape[1] < 2 * basis.shape[2]:
        return False
    # A direction and its opposite read the same.
    products = np.einsum("atn,btn->tnab", directions[:, tiles], directions[:, tiles]).reshape(*tiles.shape, -1)
    misses = products - basis @ (basis.swapaxes(1, 2) @ products)
    return bool(np.quantile(np.sqrt(np.mean(np.sum(misses**2, axis=-1), axis=1)), 0.75) < _ALIGNED)


def _meet_in_one_point(points: Array, directions: Array) -> bool:
    """Close to a radar, its beams turn too fast to pass for smooth."""
    points, directions = points - points.mean(axis=0), directions[:, : points.shape[1]]
    across = np.eye(points.shape[1]) - directions[:, :, None] * directions[:, None]
    offsets = points - np.linalg.lstsq(across.sum(axis=0), np.einsum("nab,nb->a", across, points))[0]
    misses = np.einsum("nab,nb->na", across, offsets)
    return points.shape[1] > 1 and bool(np.linalg.norm(misses) < _ALIGNED * np.linalg.norm(points))


def balanced_rank(matrix: Array) -> int:
    """Of a matrix whose rows and columns come in any units."""
    for axis in (0, 1, 0, 1):
        sizes = abs(matrix).max(axis=axis, keepdims=True, initial=0)
        matrix = matrix / np.where(sizes > 0, sizes, 1)
    return int(np.linalg.matrix_rank(matrix, 1e-9)) if matrix.size else 0
