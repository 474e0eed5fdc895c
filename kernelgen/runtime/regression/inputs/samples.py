"""The samples that a user hands to `fit`, checked and sorted, so that the result does not depend on their order."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kernelgen.common.tensors import Array, Shape, mesh
from kernelgen.errors import DataError, KernelgenWarning, ReadingWarning
from kernelgen.runtime.kernels.kernel import Kernel
from kernelgen.runtime.numerics.arguments import as_axes, as_points, real_array, require_no_infinity
from kernelgen.runtime.regression.inputs.copies import without_copies
from kernelgen.runtime.regression.readings.places import Places

# Longer axes are handled as scattered points, since a grid's matrices are dense.
_LONGEST_AXIS = 4096
# Directions look like unit vectors with a component left out if their median length is below this, and none is clearly
# longer than 1.
_LEAST_UNIT_LENGTH = 0.98


@dataclass(frozen=True, eq=False)
class Samples:
    places: Places
    #: (rows, n) for n samples, and 0 where not `present`. There is a row for each component, or a single row of
    #: readings along `directions`.
    values: Array
    present: Array
    directions: Array | None
    #: (rows, n): the standard deviation of each reading, if it was given.
    noise: Array | None
    #: For each sample as the user gave it, its index here, or -1 if it was dropped.
    index: Array
    #: A grid's axes, in the direction in which the user gave them.
    axes: list[Array] | None
    #: (2, n), if they were given: each sample's track, and how many of that track's samples come before it.
    tracks: Array | None = None
    #: (n,), if they were given: the number of each sample's group.
    groups: Array | None = None

    @functools.cached_property
    def measured(self) -> Array:
        """Which rows have any samples."""
        return np.asarray(self.present.any(axis=1))


def read_samples(
    kernel: Kernel,
    where: Any,
    values: ArrayLike,
    directions: ArrayLike | None,
    noise: ArrayLike | None,
    tracks: Any,
    groups: Any,
) -> Samples:
    values = real_array(values, "the values")
    count = len(kernel.components)
    lacks_component_axis = directions is not None or (count == 1 and values.shape[-1:] != (1,))
    shape = values.shape if lacks_component_axis else values.shape[:-1]
    axes = _grid_axes(kernel, where, shape)
    points, expected = (None, tuple(map(len, axes))) if axes else as_points(where, kernel.dimension)
    if shape != expected or (directions is None and values.size != math.prod(shape) * count):
        wanted = expected if directions is not None else (*expected, count)
        raise DataError(
            f"the values have shape {values.shape}, but the {'axes' if axes else 'points'} and the components "
            f"{', '.join(kernel.components)} need {wanted}",
            "put components last, or give directions for single readings",
        )
    require_no_infinity(values)
    largest = np.nanmax(abs(values), initial=0)
    if largest and not 1e-100 < largest < 1e100:  # weighted squares of the values must not overflow or underflow
        raise DataError(
            f"the largest value is {largest:.3g}, which is too near the range of float64", "rescale the values"
        )
    rows = values.reshape(math.prod(shape), 1 if directions is not None else count)
    columns = [rows, _noise(noise, values.shape, rows, count)]
    columns.append(np.zeros((len(rows), 0)) if directions is None else _directions(directions, (*shape, count), rows))
    if axes and max(shape) <= _LONGEST_AXIS and min(shape) > 1:
        flipped = [axis for axis, line in enumerate(axes) if line[0] > line[-1]]
        index = np.flip(np.arange(len(rows)).reshape(shape), tuple(flipped))
        places = Places([np.sort(line) for line in axes])
        order = index.ravel()
    else:
        points = mesh(axes).reshape(len(rows), -1) if points is None else points
        order, index = without_copies(points, np.hstack(columns), np.asarray(np.isnan(rows).all(axis=1)))
        places = Places(scattered=points[order])
    rows, levels, unit_directions = (np.ascontiguousarray(column[order].T) for column in columns)
    present = ~np.isnan(rows)
    along_tracks = None
    if tracks is not None and tracks is not False:
        given_labels = np.zeros(shape, int) if tracks is True else tracks
        labels = _numbered(given_labels, shape, "tracks", ", or True for one track")
        along_tracks = np.array([labels, steps_along(labels, np.arange(len(labels)))])[:, order]
    return Samples(
        places=places,
        values=np.nan_to_num(rows),
        present=present,
        directions=None if directions is None else np.nan_to_num(unit_directions),
        noise=None if noise is None else levels,
        index=index.reshape(shape),
        axes=axes,
        tracks=along_tracks,
        groups=None if groups is None else _numbered(groups, shape, "groups")[order],
    )


def _numbered(given: Any, shape: Shape, what: str, alternative: str = "") -> Array:
    """(n,): the labels as numbers from 0 on."""
    labels = np.asarray(given)
    if labels.shape != shape:
        raise DataError(f"the {what} have shape {labels.shape}", f"give a label for each sample, {shape}{alternative}")
    try:
        return np.asarray(np.unique(labels.ravel(), return_inverse=True)[1])
    except TypeError:
        raise DataError(f"the {what}' labels are of mixed kinds", "give only numbers, or only names") from None


def steps_along(labels: Array, positions: Array) -> Array:
    """(n,): each sample's rank by position among the samples that have the same label."""
    counts = np.bincount(labels)
    steps = np.empty(len(labels), int)
    steps[np.lexsort([positions, labels])] = np.arange(len(labels)) - np.repeat(np.cumsum(counts) - counts, counts)
    return steps


def _grid_axes(kernel: Kernel, where: Any, shape: Shape) -> list[Array] | None:
    """The axes if `where` describes a grid, or None. The values' `shape` tells axes from columns of coordinates."""
    listed = isinstance(where, tuple | list) and len(where) == kernel.dimension
    if not (listed and len(shape) == kernel.dimension and all(np.ndim(axis) == 1 for axis in where)):
        return None
    axes = [axis.copy() for axis in as_axes(where, kernel.coordinates)]
    for axis, name in zip(axes, kernel.coordinates, strict=True):
        steps = np.diff(axis)
        if not (np.isfinite(axis).all() and ((steps > 0).all() or (steps < 0).all())):
            if kernel.dimension == 1:
                return None
            raise DataError(f"axis {name} does not rise or fall throughout", "sort it, or give the points as (n, d)")
    return axes


def _noise(noise: ArrayLike | None, shape: Shape, rows: Array, count: int) -> Array:
    if noise is None:
        return np.zeros((len(rows), 0))
    levels = real_array(noise, "the noise levels")
    if levels.shape not in ((), (1,), (rows.shape[1],), shape, (*shape[:-1], 1)):
        raise DataError(
            f"the noise has shape {levels.shape}",
            f"give one number, one for each of the {count} components, or one for each value",
        )
    levels = np.where(np.isnan(rows), 0, np.broadcast_to(levels, shape).reshape(rows.shape))
    if not np.all(np.isfinite(levels) & (levels >= 0)):
        raise DataError("a noise level is negative or not finite", "give standard deviations, or 0 for clean data")
    return levels


def _directions(directions: ArrayLike, shape: Shape, rows: Array) -> Array:
    given = real_array(directions, "the directions")
    if given.shape not in (shape, shape[-1:]):
        raise DataError(f"the directions have shape {given.shape}", f"give shape {shape}")
    given = np.broadcast_to(given, shape).reshape(len(rows), -1)
    return unit_vectors(np.where(np.isnan(rows), 1, given), "direction")


def short_directions(directions: ArrayLike | None) -> tuple[KernelgenWarning, ...]:
    """Warns of directions that look like unit vectors with a component left out.

    The fit normalises each direction, so it would misread a value that is the dot product with the shorter vector.
    """
    if directions is None:
        return ()
    lengths = np.linalg.norm(np.atleast_2d(real_array(directions, "the directions")), axis=-1)
    lengths = lengths[np.isfinite(lengths) & (lengths > 0)]
    if not len(lengths) or lengths.max() > 1 / _LEAST_UNIT_LENGTH or np.median(lengths) > _LEAST_UNIT_LENGTH:
        return ()
    cause = (
        f"the directions have a length of {np.median(lengths):.3g}, not 1, and each value was taken for the field's "
        "whole part along its direction"
    )
    remedy = "if the values are dot products with these vectors, divide both by the vectors' lengths"
    return (ReadingWarning(cause, remedy, "otherwise give unit vectors"),)


def unit_vectors(vectors: Array, what: str) -> Array:
    """The rows, normalised. A zero or infinite one raises an error that calls it a `what`."""
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    if not np.all(np.isfinite(lengths) & (lengths > 0)):
        raise DataError(f"a {what} is zero or not finite", "remove it")
    return np.asarray(vectors / lengths)
