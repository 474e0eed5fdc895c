"""Warnings for a fit by sources. Its model has no complement, so whatever the sources lack stays in the residuals."""

import numpy as np
from scipy import spatial

from kernelgen.common.messages import Option
from kernelgen.common.tensors import Array
from kernelgen.errors import KernelgenWarning, MisfitWarning
from kernelgen.runtime.regression.checking.diagnostics import Warnings, extent
from kernelgen.runtime.regression.inputs.request import Request
from kernelgen.runtime.regression.priors import currents

#: A smooth misfit of this fraction of the fluctuations means that sources are missing.
LARGEST_MISFIT = 0.05
#: So does a drift along a survey's lines that exceeds this fraction of the fluctuations.
LARGEST_DRIFT = 0.15
# The sum of the neighbours' products is significant if it is this many standard deviations above zero.
_SIGNIFICANT = 4.0
# Samples lie on a surface if their cloud is thinner than their spacing, or than this fraction of its width.
_THIN = 1 / 30


class Neighbours:
    """Pairs each reading with the nearest one in its row. White noise averages out of the products of a pair."""

    def __init__(self, points: Array, present: Array) -> None:
        self._points, self._counts = points, np.maximum(present.sum(axis=1), 1)
        scaled = ((points - points.min(axis=0)) / np.ptp(points, axis=0).max()).round(9)
        found: dict[bytes, Array] = {}
        for row in present:
            if (key := row.tobytes()) not in found:  # the rows mostly share their samples
                own = np.flatnonzero(row) if row.sum() > 1 else np.zeros(0, int)
                found[key] = np.array([own, own[spatial.KDTree(scaled[own]).query(scaled[own], [2])[1][:, 0]]])
        self._pairs = [found[row.tobytes()] for row in present]

    def shared_misfit(self, residuals: Array) -> float:
        """What the residuals (rows, n) of neighbours have in common beyond chance, as an rms in the worst row."""
        products = self._products(residuals)
        beyond_chance = products.sum(axis=1) - _SIGNIFICANT * np.linalg.norm(products, axis=1)
        return float(np.sqrt(max(np.max(beyond_chance / self._counts), 0)))

    def worst_place(self, residuals: Array) -> Array:
        return np.asarray(self._points[self._products(residuals).sum(axis=0).argmax()])

    def _products(self, residuals: Array) -> Array:
        products = np.zeros(residuals.shape)
        for row, (first, second) in enumerate(self._pairs):
            products[row, first] = residuals[row, first] * residuals[row, second]
        return products


def samples_in_a_source(request: Request, outliers: Array, energy_share: float) -> Warnings:
    """Warns of outliers that lie together and hold much of the energy, since they may be inside a source."""
    points = request.region.places.points[outliers]
    if energy_share <= LARGEST_MISFIT or len(points) <= 3:
        return ()
    if np.prod(np.ptp(points, axis=0) / request.region.domain.lengths) >= 1 / 4:  # they do not lie together
        return ()
    cause = (
        f"{len(points)} samples with {extent(request, points)} hold {energy_share:.0%} of the energy and fit no "
        f"field of {request.kernel.name}: they may lie in a yoke, a coil or a body, and were left out"
    )
    return (MisfitWarning(cause, "mark all that lie in it as missing, so that sources can be put there"),)


def missing_sources(request: Request, misfit: float, place: Array, residuals: Array) -> KernelgenWarning:
    """The warning for a smooth misfit. `residuals` (n, m) are at the sampled places, and are worst near `place`."""
    kernel, points = request.kernel, request.region.places.points[request.region.sampled]
    where = f"({', '.join(f'{x:.4g}' for x in place)})"
    if request.side:
        cause = (
            f"the fit leaves {misfit:.0%} of the data's fluctuations, most near {where}: anomalies too narrow for the "
            "samples' spacing, errors of level and height, or sources on the other side"
        )
        other_side = Option("sources", "above" if request.side < 0 else "below", "try {}")
        return MisfitWarning(
            cause,
            Option("tracks", phrase="name the lines with {}"),
            Option("smoothing", phrase="give a shorter {}"),
            other_side,
        )
    cause = f"no field of {kernel.name} comes within {misfit:.0%} of the data's fluctuations"
    is_magnetostatic = currents.is_magnetostatic(kernel)
    if kernel.dimension == 3 and is_magnetostatic and (line := currents.circulation(points, residuals)):
        through, direction = (", ".join(f"{x:.3g}" for x in point.round(12)) for point in line)
        cause += f", as they circulate round the line through ({through}) along ({direction})"
        return MisfitWarning(cause, Option("currents", phrase="give a closed path through that hole with {}"))
    cause += (
        f", least of all near {where}: they may enclose a source, such as a coil or a body, or have a mirrored axis"
    )
    remedies = [Option("sources", phrase="give positions within it as {}")]
    if is_magnetostatic:
        remedies.append(Option("currents", phrase="give {} if one threads them"))
    return MisfitWarning(cause, "mark the samples in and beside it as missing", *remedies)


def samples_on_a_surface(request: Request) -> Warnings:
    points = request.region.places.points[request.region.sampled]
    thin, *others = np.sqrt(12 * np.linalg.eigvalsh(np.atleast_2d(np.cov(points.T))).clip(0))
    if not others or request.region.places.axes is not None or not request.is_surrounded:
        return ()
    spacing = (np.prod(others) / len(points)) ** (1 / len(others))
    cause = (
        "the samples lie on about one surface, which does not say on which side the sources are, so the field "
        "between and beside them and its error bars may be far off"
    )
    remedies = Option("sources", "below", "for a survey give {}"), "give above for sources overhead, or their positions"
    return (KernelgenWarning(cause, *remedies),) if thin < max(spacing, _THIN * others[0]) else ()
