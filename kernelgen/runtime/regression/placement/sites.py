"""The positions of a fit's sources, and the region in which their sum is a valid field."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import spatial

from kernelgen.common.tensors import Array, mesh
from kernelgen.errors import DataError
from kernelgen.runtime.fields.sources.layers import Clearance, Layer
from kernelgen.runtime.kernels.kernel import Kernel
from kernelgen.runtime.regression.placement.holes import InnerSources
from kernelgen.runtime.regression.placement.sheets import SheetLattices
from kernelgen.runtime.regression.placement.shell import Hull
from kernelgen.runtime.regression.readings.places import Domain

#: The number of unknown strengths of a shell, or of the sources in one hole.
UNKNOWNS = 900
# A shell round a long region may have up to this many.
_MOST_UNKNOWNS = 2400
# A shell gains nothing from more unknowns than the number of readings plus this.
_SPARE_UNKNOWNS = 60
#: The first distance that is tried between shell and samples, as a share of the samples' width.
FIRST_DISTANCE = 0.55
# A shell that is added to a potential needs fewer unknowns, since the potential holds the fine detail.
_UNKNOWNS_BESIDE_A_POTENTIAL = 600
# A shell's unknowns for each independent wave that passes through the region, for noisy and for clean data.
_UNKNOWNS_PER_WAVE, _CLEAN_UNKNOWNS_PER_WAVE = 1.3, 2.0
#: The most unknowns that a shell gets for the sake of waves. A fit with this many takes minutes.
MOST_WAVES = 6000


@dataclass(frozen=True, eq=False)
class Sites:
    #: The sources round the region, and test points that fill it.
    shell: Sequence[Layer] = ()
    probes: Array = field(default_factory=lambda: np.zeros((0, 0)))
    #: The sources in holes, or at the positions that the user gave.
    layers: Sequence[Layer] = ()
    sheets: SheetLattices | None = None
    clearance: Clearance | None = None


def round_a_hull(
    kernel: Kernel,
    hull: Hull,
    distance: float,
    readings: int,
    inner_sources: Sequence[InnerSources] = (),
    fineness: int = 0,
) -> Sites:
    """A shell at this distance from the hull, and the sources in any holes.

    With a `fineness` of 1 the sources are as dense as clean data need, and with 2 there may be twice as many.
    """
    share = 2 if inner_sources else 1  # the sources in holes take the other half of the work
    unknowns = min(UNKNOWNS * max(fineness, 1) // share, readings + _SPARE_UNKNOWNS)
    most = min(_MOST_UNKNOWNS // share, 2 * readings + _SPARE_UNKNOWNS)
    is_clean = fineness > 0
    least = _unknowns_for_waves(kernel, hull, readings, is_clean)
    shell = hull.shell(kernel, distance, unknowns, most, is_clean, least)
    layers = [layer for hole in inner_sources for layer in hole.layers]
    clearance = hull.clearance(distance, [hole.outline for hole in inner_sources])
    return Sites(shell, _probes(kernel, hull, shell), layers, clearance=clearance)


def round_a_box(kernel: Kernel, domain: Domain) -> Sites:
    """A shell that is added to a potential. The potential's spline fills the box, so the sources lie outside it."""
    axes = np.linspace(domain.low, domain.high, 40 if kernel.dimension < 3 else 11).T
    hull = Hull(mesh(axes).reshape(-1, kernel.dimension))
    distance = FIRST_DISTANCE * hull.width
    shell = hull.shell(kernel, distance, _UNKNOWNS_BESIDE_A_POTENTIAL, 2 * _UNKNOWNS_BESIDE_A_POTENTIAL)
    return Sites(shell, _probes(kernel, hull, shell), clearance=hull.clearance(distance))


def at_positions(kernel: Kernel, positions: Array, points: Array) -> Sites:
    distances = spatial.KDTree(points).query(positions)[0]
    if distances.min() < 1e-6 * np.ptp(points, axis=0).max():
        raise DataError(f"the source at {positions[distances.argmin()].tolist()} lies on a sample", "move it away")
    layers = [Layer(family, positions, float(np.median(distances))) for family in kernel.sources]
    return Sites(layers=layers, clearance=half_spaces(np.zeros((0, kernel.dimension)), np.zeros(0)))


def half_spaces(normals: Array, heights: Array) -> Clearance:
    nothing = np.zeros((0, normals.shape[1]))
    return Clearance(normals, heights, nothing, nothing)


def _unknowns_for_waves(kernel: Kernel, hull: Hull, readings: int, clean: bool) -> int:
    """The number of unknowns that oscillating fields need, or 0 if the waves are too many for any shell to help."""
    waves = hull.waves(kernel)
    if waves > min(2 * readings, MOST_WAVES):
        return 0
    # Of three dipoles at a site, the one that points at the region adds little.
    surplus = max(1.0, *(family.operator.shape[1] / family.boundary_conditions for family in kernel.sources))
    per_wave = _CLEAN_UNKNOWNS_PER_WAVE if clean else _UNKNOWNS_PER_WAVE
    return min(round(per_wave * surplus * waves), MOST_WAVES)


def _probes(kernel: Kernel, hull: Hull, shell: Sequence[Layer]) -> Array:
    """Test points in the hull, enough to give twice as many readings as the shell has unknowns."""
    unknowns = sum(int(np.prod(layer.shape)) for layer in shell)
    return hull.probes(2 * unknowns // len(kernel.components) + _SPARE_UNKNOWNS)
