"""The flow through a cross-section of the sampled region."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, ndimage

from kernelgen.common.tensors import Array, mesh
from kernelgen.errors import DataError, KernelgenError
from kernelgen.runtime.fields.error_bars import DRAWS, ErrorBars
from kernelgen.runtime.fields.field import ConstrainedField
from kernelgen.runtime.fields.requirements import require_velocity
from kernelgen.runtime.numerics import threads
from kernelgen.runtime.numerics.arguments import as_points, require_finite
from kernelgen.runtime.regression.inputs.samples import unit_vectors

# The flux is summed on a lattice that is this many times finer than the samples, but has at most about this many nodes.
_FINER, _MOST_NODES = 4, 250_000
# The standard error is summed on at most this many of the nodes.
_NODES_OF_DRAWS = 4000
# A gap counts as fluid if it is at most this many cells wide, and has this fraction of the highest speed near it.
_WIDEST_GAP, _FLOWING = 6, 0.2
# A strip along a face of the box is such a gap if this fraction of it lies near a sample.
_NEAR_SAMPLES = 0.97


def flow_rate(f: ConstrainedField, point: ArrayLike, normal: ArrayLike) -> tuple[float, float]:
    """The volume flow rate ∫ u·n dA through a cross-section of a vessel or channel, and its standard error.

    The section is the plane through `point` with this normal, or in 2D the line. Only its connected piece that lies in
    the sampled region and contains the point is counted, so the plane may cut other vessels too. It need not be at
    right angles to the vessel. The standard error comes from the velocity's, and does not allow for a wrong mask.
    Where scattered samples leave a narrow strip empty at a face of the box, the strip counts as fluid, and half of its
    flow is added to the error. Elsewhere they locate the vessel's edge only to about their spacing. With few samples
    across the vessel, the rate is then too low by a tenth or more, which the error does not show.

    Args:
        f: A velocity from `fit`: a steady field, `series.at(t)`, or `f + f.complement`.
        point: A point of the section, inside the vessel.
        normal: The section's normal, of any length. Flow in this direction counts as positive.

    Returns:
        The pair (flow rate, standard error), in the velocity's unit times an area, or in 2D times a length.

    Examples:
        >>> import numpy as np, kernelgen
        >>> axes = (np.linspace(0, 1, 17),) * 2
        >>> x, y = np.meshgrid(*axes, indexing="ij")
        >>> channel = kernelgen.fit("div_free_2d", axes, np.dstack([6 * y * (1 - y), 0 * x]))
        >>> round(kernelgen.flow_rate(channel, [0.5, 0.5], [1, 0])[0], 2)
        1.0
    """
    if not (isinstance(f, ConstrainedField) and isinstance(f, ErrorBars)):
        raise KernelgenError("a flow rate needs a fitted field", "give what fit returns, or series.at(t) of a series")
    require_velocity(f.kernel)
    centre, shape = f._points(point)
    direction, normal_shape = as_points(normal, f.kernel.dimension, "normal")
    if len(centre) != 1 or len(direction) != 1 or f.kernel.dimension == 1:
        raise DataError(f"there are {shape} points and {normal_shape} normals", "give one of each, in 2D or 3D")
    require_finite(centre)
    direction = unit_vectors(direction, "normal")[0]
    with threads.limit(f.workers):
        nodes, area, is_doubtful = _section(f, centre[0], direction)
        some = nodes[np.random.default_rng(0).permutation(len(nodes))[:_NODES_OF_DRAWS]]
        mean = np.mean(f(some) @ direction)
        changes = [np.mean(draw(some) @ direction) - mean for draw in f.draws(DRAWS)]
        speeds = f(nodes) @ direction
        # The samples cannot tell a chance gap at the box's faces from a wall, so half of its flow counts as an error.
        error = np.hypot(np.sqrt(np.mean(np.square(changes))), np.mean(speeds * is_doubtful) / 2)
        return float(area * np.mean(speeds)), float(area * error)


def _section(f: ConstrainedField, centre: Array, normal: Array) -> tuple[Array, float, Array]:
    """The midpoints of equal cells that fill the section's connected piece round the centre, that piece's area, and
    whether each midpoint lies in a chance gap at a face of the box.
    """
    grid, tangents = f._grid, linalg.null_space(normal[None]).T
    corners = (mesh(list(np.c_[grid.origin, grid.end])).reshape(-1, len(centre)) - centre) @ tangents.T
    low, high = corners.min(axis=0), corners.max(axis=0)
    step = max(grid.spacing.min() / _FINER, (np.prod(high - low) / _MOST_NODES) ** (1 / len(low)))
    counts = np.ceil((high - low) / step).astype(int)
    steps = (high - low) / counts
    offsets = mesh([start + (np.arange(n) + 0.5) * size for start, n, size in zip(low, counts, steps, strict=True)])
    nodes = centre + offsets.reshape(-1, len(low)) @ tangents
    in_box = f._has_value(nodes) & ((nodes >= grid.origin) & (nodes <= grid.end)).all(axis=1)
    inside, is_doubtful = _with_gaps(
        f, nodes.reshape(*counts, -1), in_box.reshape(counts), normal, grid.spacing.max() / steps
    )
    pieces = ndimage.label(inside)[0].ravel()
    distances = np.where(inside.ravel(), np.linalg.norm(nodes - centre, axis=1), np.inf)
    if distances.min() > max(grid.spacing.max(), step):
        raise DataError(f"the point {centre.tolist()} is not among the samples", "give one inside the vessel")
    chosen = pieces == pieces[distances.argmin()]
    return nodes[chosen], float(chosen.sum() * np.prod(steps)), is_doubtful.ravel()[chosen]


def _with_gaps(f: ConstrainedField, nodes: Array, in_box: Array, normal: Array, cell: Array) -> tuple[Array, Array]:
    """Marks the fluid: the nodes near samples, and small gaps among them that carry flow. Other gaps are walls.

    It also marks the chance gaps at the box's faces. `cell` is the samples' spacing along each axis of the
    section, counted in nodes.
    """
    grid, region, has_sample = f._grid, np.zeros_like(in_box), np.zeros_like(in_box)
    region[in_box] = f._within(nodes[in_box])
    has_sample[in_box] = f._reach(grid.origin + np.rint((nodes[in_box] - grid.origin) / grid.spacing) * grid.spacing)
    sampled = region & has_sample
    is_gap = (ndimage.binary_fill_holes(region) & in_box) & ~sampled
    at_faces = _left_by_chance(in_box & ~sampled & ~is_gap, has_sample)
    is_gap |= at_faces
    if not (is_gap.any() and sampled.any()):
        return sampled, at_faces
    gaps, count = ndimage.label(is_gap)
    speeds = np.zeros(in_box.shape)
    speeds[is_gap | sampled] = f(nodes[is_gap | sampled]) @ normal
    near = ndimage.maximum_filter(abs(speeds) * sampled, np.ceil(2 * _WIDEST_GAP * cell))
    numbers, depths = np.arange(1, count + 1), ndimage.distance_transform_edt(is_gap, 1 / cell)
    flows = abs(ndimage.mean(speeds, gaps, numbers)) > _FLOWING * ndimage.mean(near, gaps, numbers)
    is_small = 2 * ndimage.maximum(depths, gaps, numbers) <= _WIDEST_GAP
    return np.asarray(sampled | np.append(False, flows & is_small)[gaps]), at_faces


def _left_by_chance(outside: Array, has_sample: Array) -> Array:
    """The pieces between the sampled region and the box's faces that are no emptier than scattered samples leave it."""
    pieces, count = ndimage.label(outside)
    shares = ndimage.mean(has_sample, pieces, np.arange(1, count + 1))
    return np.asarray(np.append(False, shares > _NEAR_SAMPLES)[pieces])
