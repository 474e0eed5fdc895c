"""The sites of a fit's sources, and the region that they leave to the field."""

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

#: A shell or a lining has so many unknowns, and up to the second number round a long region.
UNKNOWNS, _MOST_UNKNOWNS = 900, 2400
# More unknowns than the readings and these would add nothing.
_SPARE_UNKNOWNS = 60
#: A shell first stands off the samples by this share of their width.
FIRST_DISTANCE = 0.55
# Beside a potential, which holds all that is intricate, fewer will do.
_UNKNOWNS_BESIDE_A_POTENTIAL = 600
# A shell has so many unknowns for each wave that passes through the region, and for clean data the second number.
_FOR_EACH_WAVE = 1.3, 2.0
#: It has no more than these for their sake. They take minutes.
MOST_WAVES = 6000


@dataclass(frozen=True, eq=False)
class Sites:
    #: Round the region, and points that fill it.
    shell: Sequence[Layer] = ()
    probes: Array = field(default_factory=lambda: np.zeros((0, 0)))
    #: In holes, or where the user has put them.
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
    """With a `fineness` of 1 the sources are as dense as clean data need, and with 2 there may be twice as many."""
    share = 2 if inner_sources else 1  # the linings take the other half of the work
    unknowns = min(UNKNOWNS * max(fineness, 1) // share, readings + _SPARE_UNKNOWNS)
    most = min(_MOST_UNKNOWNS // share, 2 * readings + _SPARE_UNKNOWNS)
    shell = hull.shell(kernel, distance, unknowns, most, fineness > 0, _for_waves(kernel, hull, readings, fineness > 0))
    layers = [layer for lining in inner_sources for layer in lining.layers]
    clearance = hull.clearance(distance, [lining.outline for lining in inner_sources])
    return Sites(shell, _probes(kernel, hull, shell), layers, clearance=clearance)


def round_a_box(kernel: Kernel, domain: Domain) -> Sites:
    """Beside a potential. Its spline fills the box, so the sources lie outside all of it."""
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


def _for_waves(kernel: Kernel, hull: Hull, readings: int, clean: bool) -> int:
    """The unknowns that oscillating fields need. Where the readings are far too few for them, none would help."""
    waves = hull.waves(kernel)
    # Of three dipoles at a site, the one that points at the region adds little.
    surplus = max(1.0, *(family.operator.shape[1] / family.boundary_conditions for family in kernel.sources))
    return (
        0 if waves > min(2 * readings, MOST_WAVES) else min(round(_FOR_EACH_WAVE[clean] * surplus * waves), MOST_WAVES)
    )


def _probes(kernel: Kernel, hull: Hull, shell: Sequence[Layer]) -> Array:
    """They give twice as many readings as the shell has unknowns."""
    unknowns = sum(int(np.prod(layer.shape)) for layer in shell)
    return hull.probes(2 * unknowns // len(kernel.components) + _SPARE_UNKNOWNS)
