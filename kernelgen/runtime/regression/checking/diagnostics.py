"""Tests of the residuals that show where the model does not hold. Each returns its warning with a remedy."""

import numpy as np
from scipy import sparse, spatial
from scipy.sparse.csgraph import connected_components

from kernelgen.common.messages import Option
from kernelgen.common.tensors import Array
from kernelgen.errors import ConvergenceWarning, KernelgenWarning, MisfitWarning
from kernelgen.runtime.regression.checking.check import Check
from kernelgen.runtime.regression.inputs.neighbourhood import Neighbourhood
from kernelgen.runtime.regression.inputs.request import Request
from kernelgen.runtime.regression.learning.outliers import NEIGHBOURS
from kernelgen.runtime.regression.tuning import TUNING

# Chance gives this many standard deviations about once in a million times.
_SIGNIFICANT = 5.0
# With more than this fraction of outliers, the test cannot be sure which samples are the inliers.
_MOST_OUTLIERS = 1 / 4
# A chain spans at least this fraction of the box. A shorter one is a vortex or a cluster of outliers.
_SHORTEST_CHAIN = 1 / 3
# A violation is confined if the box round most of it holds less than this fraction of the samples.
_CONFINED = 1 / 4
# About this many samples at most are tested for drift, which bounds the time.
_DRIFT_SAMPLES = 20_000

MOSTLY_NOISE = "the samples are mostly noise, or so many are outliers that they pass for it"

Warnings = tuple[KernelgenWarning, ...]


def too_many_outliers(outliers: Array, sampled: Array) -> Warnings:
    share = outliers.sum() / sampled.sum()
    cause = f"{share:.0%} of the samples were left out as outliers, which is too many to be sure of the rest"
    return (MisfitWarning(cause, "check the data and their mask", Option("noise")),) if share > _MOST_OUTLIERS else ()


def mostly_noise(noise: Array, sizes: Array) -> Warnings:
    """Warns if the noise is over half of the variance of every row."""
    warning = MisfitWarning(MOSTLY_NOISE, "check the data and their mask", Option("noise"))
    return (warning,) if np.all(2 * noise**2 > sizes**2) else ()


def failed_check(request: Request, check: Check, is_explained: bool) -> Warnings:
    """The warnings for a failed check. `is_explained` means that another warning has named the cause of any misfit."""
    found: list[KernelgenWarning] = []
    if check.breaks_constraints:
        cause = (
            f"the field obeys {request.kernel.name} only to {check.residual:.0e} of the constraints' terms, since "
            "large parts of it cancel"
        )
        found.append(ConvergenceWarning(cause, Option("noise", phrase="give a larger {}"), Option("smoothing")))
    if is_explained or not (check.is_overconfident or check.has_structure):
        return tuple(found)
    if check.is_overconfident:
        finding = f"the samples differ from their predictions {check.loo_ratio:.2g} times as much as the fit expects"
    else:
        finding = f"neighbouring samples share a misfit of {check.structure.max():.0%} of their fluctuations"
    remedies: tuple[Option | str, ...]
    if check.is_overconfident and request.samples.noise is not None:
        cause, remedies = "the given noise may be too low", (Option("noise", phrase="leave out {}"),)
    elif request.smoothing is not None:
        return tuple(found)  # a given smoothing leaves a misfit on purpose
    else:
        cause = "the field may have detail that the samples hardly resolve, or their noise may be correlated"
        unused = [name for name in ("noise", "tracks", "groups") if getattr(request.samples, name) is None]
        remedies = *map(Option, unused), "measure more densely"
    return (*found, MisfitWarning(f"{finding}, so the error bars were widened: {cause}", *remedies))


def unconverged(remaining: float, noise: Array, sizes: Array) -> Warnings:
    """Warns of an unfinished solve. `remaining` is `Solver.remaining` divided by the number of readings."""
    if remaining < TUNING.numerical_error or np.sqrt(remaining) * np.max(noise / sizes) < TUNING.numerical_error**2:
        return ()
    cause = "the fit was still improving at its last step, so it may be less accurate than the data allow"
    remedies = Option("smoothing", phrase="give a longer {}"), "crop the data to where they are dense"
    return (ConvergenceWarning(cause, *remedies),)


def unexplained_chain(request: Request, neighbourhood: Neighbourhood, residuals: Array, fitted: Array) -> Warnings:
    """Warns of a long chain of samples that the others do not predict, as along a jump or a strip of wrong vectors.

    Both arrays are (rows, n). A compact group draws no warning: the model allows for a vortex or a cluster of outliers.
    """
    members, domain = neighbourhood.members, request.region.domain
    lengths = np.linalg.norm(residuals[:, members], axis=0)
    span = np.linalg.norm(np.ptp(fitted[:, members], axis=1))
    is_unexplained = lengths > _SIGNIFICANT * max(TUNING.negligible_residual * span, np.median(lengths))
    # Samples beside a jump that follows a grid line are predicted well along that line, so steep steps count too.
    for first, second, _ in neighbourhood.pairs:
        steps = np.linalg.norm(fitted[:, members[first]] - fitted[:, members[second]], axis=0)
        steep = steps > max(span * 3 / 4, _SIGNIFICANT * np.median(steps) if len(steps) else 0)
        is_unexplained[first[steep]] = is_unexplained[second[steep]] = True
    positions = np.flatnonzero(is_unexplained)
    if len(positions) <= NEIGHBOURS:
        return ()
    around = neighbourhood.nearest(positions, 3 * NEIGHBOURS)
    # A chain's samples have many such neighbours. Outliers at random places have no more of them than the average.
    crowded = is_unexplained[around[:, :NEIGHBOURS]].mean(axis=1) > 2 * is_unexplained.mean() + 1 / NEIGHBOURS
    linked = np.isin(around, positions[crowded]) & crowded[:, None]
    rows, columns = np.nonzero(linked)
    graph = sparse.coo_array((np.ones(len(rows)), (positions[rows], around[rows, columns])), (len(members),) * 2)
    groups = connected_components(graph, directed=False)[1]
    points = request.region.places.points[members[groups == np.bincount(groups).argmax()]]
    if (
        len(points) <= 2 * NEIGHBOURS
        or np.max((np.ptp(points, axis=0) / domain.lengths)[domain.space]) < _SHORTEST_CHAIN
    ):
        return ()
    cause = (
        f"{len(points)} samples with {extent(request, points)} do not follow from those round them, as along an "
        "unresolved jump or a strip of wrong vectors, so neither the field nor its error bars hold near there"
    )
    return (MisfitWarning(cause, "mark them as missing if they are wrong", "fit each side of a jump on its own"),)


def confined_violation(request: Request, points: Array, violations: Array) -> Warnings:
    """Warns if most of the constraints' violation lies in a small box. `violations` are its squares at the points."""
    corners = np.array([np.quantile(x, [0.05, 0.95], weights=violations, method="inverted_cdf") for x in points.T]).T
    inside = ((points >= corners.min(axis=0)) & (points <= corners.max(axis=0))).all(axis=1)
    cause = (
        f"most of what breaks {request.kernel.name} lies at {extent(request, corners)}, as in a strip of wrong "
        "vectors or at a source, and removing it changes the field far from there too"
    )
    warning = MisfitWarning(cause, "mark those samples as missing if they are wrong", Option("crop"))
    return (warning,) if inside.mean() < _CONFINED else ()


def extent(request: Request, points: Array) -> str:
    """The bounding box of the points, in words."""
    if clock := request.region.domain.clock:
        points = clock.as_given(points)
    ends = zip(request.kernel.coordinates, points.min(axis=0), points.max(axis=0), strict=True)
    return ", ".join(f"{name} from {low:.4g} to {high:.4g}" for name, low, high in ends)


def drifting_residuals(request: Request, residuals: Array, used: Array) -> Warnings:
    """Warns if residuals are more correlated along the samples' order than between other, equally close samples."""
    samples = request.samples
    if samples.tracks is not None or samples.places.axes is not None:
        return ()
    order = samples.index.ravel()
    order = order[order >= 0]
    order = order[used[:, order].any(axis=0) & (np.diff(order, prepend=-1) != 0)]
    points = request.region.places.points[order]
    ordered = (residuals * used)[:, order]
    ordered /= np.maximum(np.sqrt(np.mean(ordered**2, axis=1, keepdims=True)), 1e-300)
    tried = np.arange(0, len(order) - 1, len(order) // _DRIFT_SAMPLES + 1)
    steps = np.linalg.norm(points[tried + 1] - points[tried], axis=1)
    # Each sample is also compared with its nearest neighbour from another pass, if that is about as close as the next.
    distances, nearest = spatial.KDTree(points).query(points[tried], min(2 * NEIGHBOURS, len(order)))
    is_other_pass = (abs(nearest - tried[:, None]) > 2 * NEIGHBOURS) & (distances <= 2 * steps[:, None])
    crossed = is_other_pass.any(axis=1)
    along = np.mean(ordered[:, tried] * ordered[:, tried + 1])
    others = nearest[crossed, is_other_pass[crossed].argmax(axis=1)]
    across = np.mean(ordered[:, tried[crossed]] * ordered[:, others]) if crossed.any() else 0.0
    if along - max(across, 0) < max(TUNING.drift_correlation, _SIGNIFICANT / np.sqrt(len(ordered) * len(tried))):
        return ()
    cause = (
        f"each sample's residual is correlated with the next one's, by {along:.2f}, so the noise drifts along the "
        "samples' order and passes for a part of the field"
    )
    return (MisfitWarning(cause, Option("tracks", phrase="say which samples were taken in a row with {}")),)
