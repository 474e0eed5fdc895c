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

# Each place is read along a single direction if, in tiles of `_TILE_SAMPLES` neighbours, the directions deviate from a
# smooth function of position by less than `_ALIGNED`.
_TILE_SAMPLES, _ALIGNED = 96, 0.05
# At most about this many tiles are tested.
_MOST_TILES = 200


def require_determined(kernel: Kernel, samples: Samples, walls: bool) -> None:
    """Raises unless the measured components or directions determine the whole field through the constraints."""
    if samples.directions is None:
        seen = np.eye(len(kernel.components))[samples.measured]
        is_rank_deficient = False
    else:
        seen = samples.directions @ samples.directions.T
        # Readings that are all along one oblique direction cannot see the waves that are polarised across it.
        is_rank_deficient = balanced_rank(seen) < int(np.count_nonzero(np.diag(seen)))
    if is_rank_deficient or not _determines(kernel, seen, walls):
        absent = [name for name, coverage in zip(kernel.components, abs(seen).sum(axis=0), strict=True) if not coverage]
        what = f"{', '.join(absent)} has no samples" if absent else "all readings are along too few directions"
        raise DataError(f"{what}, and {kernel.name} does not determine the field from the rest", "measure more of it")


def determinacy_warnings(
    kernel: Kernel, samples: Samples, neighbourhood: Neighbourhood, half_waves: float
) -> tuple[KernelgenWarning, ...]:
    """Warns if the readings determine the field in principle, but hardly in practice.

    That is so if a needed component has very few samples, or if each place is read along one direction only. The test
    is for a system with a potential and no walls. `half_waves` is how many of the fit's shortest half wavelengths span
    the box.
    """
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
    """Whether the combinations of components in the rows of `seen` determine the rest through the constraints.

    The test uses an oblique wave. Without walls it also uses waves along the axes and the coordinate planes.
    """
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
    """Whether the direction of the readings is a smooth function of position in most of the region."""
    members = neighbourhood.members
    if _meet_in_one_point(neighbourhood.region.places.points[members], directions[:, members].T):
        return True
    tiles = members[neighbourhood.tiles(_TILE_SAMPLES)]
    tiles = tiles[:: len(tiles) // _MOST_TILES + 1]
    points = neighbourhood.region.places.points[tiles]
    offsets = (points - points.mean(axis=1, keepdims=True)) / neighbourhood.region.domain.lengths
    quadratics = np.stack([np.prod(offsets**powers, axis=-1) for powers in up_to(points.shape[-1], 2)], -1)
    basis = np.linalg.qr(quadratics)[0]
    if basis.shape[1] < 2 * basis.shape[2]:
        return False
    # A direction d and its opposite give the same information, so the products d dᵀ are fitted.
    products = np.einsum("atn,btn->tnab", directions[:, tiles], directions[:, tiles]).reshape(*tiles.shape, -1)
    residuals = products - basis @ (basis.swapaxes(1, 2) @ products)
    rms_by_tile = np.sqrt(np.mean(np.sum(residuals**2, axis=-1), axis=1))
    return bool(np.quantile(rms_by_tile, 0.75) < _ALIGNED)


def _meet_in_one_point(points: Array, directions: Array) -> bool:
    """Whether all lines of sight pass through one point. Near a radar they turn too fast for the test of smoothness."""
    points, directions = points - points.mean(axis=0), directions[:, : points.shape[1]]
    across = np.eye(points.shape[1]) - directions[:, :, None] * directions[:, None]
    offsets = points - np.linalg.lstsq(across.sum(axis=0), np.einsum("nab,nb->a", across, points))[0]
    residuals = np.einsum("nab,nb->na", across, offsets)
    return points.shape[1] > 1 and bool(np.linalg.norm(residuals) < _ALIGNED * np.linalg.norm(points))


def balanced_rank(matrix: Array) -> int:
    """The rank of a matrix whose rows and columns may be in any units. They are scaled to a like size first."""
    for axis in (0, 1, 0, 1):
        sizes = abs(matrix).max(axis=axis, keepdims=True, initial=0)
        matrix = matrix / np.where(sizes > 0, sizes, 1)
    return int(np.linalg.matrix_rank(matrix, 1e-9)) if matrix.size else 0
