"""Fields that are symmetric about planes through the origin. The mirror images of samples and walls join the fit."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from kernelgen.common.messages import Option
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError, quoted
from kernelgen.runtime.kernels.kernel import Kernel
from kernelgen.runtime.kernels.operator import Operator
from kernelgen.runtime.numerics.arguments import as_points
from kernelgen.runtime.regression.inputs.options import SIDES, FitOptions, listed_currents
from kernelgen.runtime.regression.inputs.region import read_box
from kernelgen.runtime.regression.inputs.samples import Samples
from kernelgen.runtime.regression.inputs.walls.wall import WallPoints
from kernelgen.runtime.regression.readings.places import Places

# A point is on a mirror plane if its distance from it is below this share of the samples' extent.
_ON_THE_PLANE = 1e-9
# Samples are a map of the plane if all are within this share of their narrower extent from it.
_MAP_TOLERANCE = 0.002
# A map on the plane is continued to each side by this share of its narrower extent.
_CONTINUATION = 1 / 8
# An error suggests other symmetries for up to this many components. It has to try all 2^m choices of signs.
_MOST_COMPONENTS_TRIED = 6


class Mirror(NamedTuple):
    """The symmetry u(x′) = signs · u(x), where x′ is x with the coordinate `axis` reversed."""

    axis: int
    signs: Array

    def points(self, points: Array) -> Array:
        return np.asarray(points * np.where(np.arange(points.shape[-1]) == self.axis, -1, 1))

    def on_potential(self, operator: Operator) -> Array | None:
        """The matrix S for which the mirror image of the field A(D) W is A(D) S W(x′), or None if there is none."""
        return _exact_solution(
            np.vstack(list(operator.coefficients)), np.vstack(self._mirrored_coefficients(operator, -2))
        )

    def preserves(self, constraints: Operator, forcing: Sequence[float]) -> bool:
        """Whether the mirrored equations are combinations of the given ones."""
        constants = np.array(forcing or np.zeros(constraints.shape[0]))
        given, mirrored = (
            np.c_[np.hstack(list(one)), constants].T
            for one in (constraints.coefficients, self._mirrored_coefficients(constraints, -1))
        )
        return _exact_solution(given, mirrored) is not None

    def _mirrored_coefficients(self, operator: Operator, components_axis: int) -> list[Array]:
        """The operator's matrices, with the signs that the mirror gives to each derivative and each component."""
        signs = self.signs if components_axis == -1 else self.signs[:, None]
        terms = zip(operator.orders, operator.coefficients, strict=True)
        return [(-1) ** orders[self.axis] * signs * matrix for orders, matrix in terms]


def _exact_solution(matrix: Array, right: Array) -> Array | None:
    """X with matrix · X = right, or None if there is none. The rows are normalised, since their units differ."""
    scales = np.maximum(np.linalg.norm(matrix, axis=1, keepdims=True), 1e-300)
    solution = np.linalg.lstsq(matrix / scales, right / scales)[0]
    return solution.round(12) if np.all(abs(matrix @ solution - right) <= 1e-9 * scales) else None


def read_mirrors(kernel: Kernel, options: FitOptions) -> tuple[Mirror, ...]:
    given = {} if options.mirror is None else options.mirror
    if not isinstance(given, Mapping):
        raise DataError(f"mirror is {quoted(given)}", 'give each axis with its odd components, as {"y": ["Bx", "Bz"]}')
    mirrors = []
    for name, odd in given.items():
        odd = [odd] if isinstance(odd, str) else list(odd or ())
        for word, known in ((name, kernel.coordinates), *((one, kernel.components) for one in odd)):
            if word not in known:
                raise DataError(f"the mirror names {quoted(word)}", f"use one of {', '.join(known)} there")
        mirror = Mirror(list(kernel.coordinates).index(name), np.where(np.isin(kernel.components, odd), -1.0, 1.0))
        if not _is_symmetry(kernel, mirror):
            raise _no_symmetry(kernel, mirror.axis, odd)
        period = options.period[mirror.axis] if np.iterable(options.period) else options.period
        is_across_a_survey = options.is_survey and mirror.axis == kernel.dimension - 1
        if period is not None or is_across_a_survey:
            what = f"sources {' or '.join(SIDES)}" if is_across_a_survey else "a period"
            raise DataError(f"{name} has a mirror, so it cannot have {what} too", "leave one of them out")
        mirrors.append(mirror)
    return tuple(mirrors)


def _is_symmetry(kernel: Kernel, mirror: Mirror) -> bool:
    """Whether the mirror preserves the constraints, and the potentials, sources and waves that solve them."""
    operators = [part.from_potential for part in kernel.parts] + [family.operator for family in kernel.sources]
    metrics = [np.array(family.metric) for family in kernel.sources]
    return (
        mirror.preserves(kernel.parts.constrained.constraints, kernel.forcing)
        and all(mirror.on_potential(operator) is not None for operator in operators if operator.shape[1])
        and all(np.allclose(mirror.points(mirror.points(metric).T), metric, 1e-12, 0) for metric in metrics)
        and all(branch.multiplicity == 1 for branch in kernel.dispersion)
    )


def _no_symmetry(kernel: Kernel, axis: int, odd: Sequence[str]) -> DataError:
    names, remedies = np.array(kernel.components), []
    if len(names) <= _MOST_COMPONENTS_TRIED:
        for signs in map(np.array, itertools.product((1.0, -1.0), repeat=len(names))):
            if _is_symmetry(kernel, Mirror(axis, signs)):
                remedies.append(f"make {', '.join(names[signs < 0]) or 'nothing'} odd")
    plane = f"{kernel.coordinates[axis]} = 0"
    cause = f"the fit of {kernel.name} has no symmetry about {plane} with {', '.join(odd) or 'nothing'} odd"
    return DataError(cause, *remedies[:4], Option("mirror", phrase="leave out {}"))


def with_images(samples: Samples, mirror: Mirror) -> Samples:
    """The samples together with their mirror images. A sample on the plane is its own image.

    A grid that lies on one side of the plane stays a grid. `index` still points to the samples that were given.
    """
    points, axes, axis = samples.places.points, samples.places.axes, mirror.axis
    count, is_off = len(points), _is_off_the_plane(points, axis)
    given_axes = None
    if axes is not None and np.ptp(np.sign(points[is_off, axis])) == 0:
        by_slice = np.moveaxis(is_off.reshape(samples.places.shape), axis, 0)
        off_slices = np.flatnonzero(by_slice.reshape(len(by_slice), -1).any(axis=1))
        line = np.r_[axes[axis], -axes[axis][off_slices]]
        nodes = np.r_[np.arange(len(axes[axis])), off_slices]
        order = np.argsort(line)
        originals = np.take(np.arange(count).reshape(samples.places.shape), nodes[order], axis).ravel()
        places = Places([*axes[:axis], line[order], *axes[axis + 1 :]])
        is_image = places.points[:, axis] != points[originals, axis]
        if samples.axes is not None:
            given_axes = [*samples.axes[:axis], line[order], *samples.axes[axis + 1 :]]
    else:
        originals = np.r_[np.arange(count), np.flatnonzero(is_off)]
        places = Places(scattered=np.vstack([points, mirror.points(points[is_off])]))
        is_image = np.arange(len(originals)) >= count
    signs = np.where(is_image, mirror.signs[:, None], 1)
    positions = np.empty(count, int)
    positions[originals[~is_image]] = np.flatnonzero(~is_image)
    values, tracks, groups = samples.values[:, originals], samples.tracks, samples.groups
    return Samples(
        places,
        values * signs if samples.directions is None else values,
        samples.present[:, originals],
        None if samples.directions is None else samples.directions[:, originals] * signs,
        None if samples.noise is None else samples.noise[:, originals],
        np.where(samples.index < 0, -1, positions[samples.index]),
        given_axes,
        None if tracks is None else tracks[:, originals] + np.outer([tracks[0].max() + 1, 0], is_image),
        None if groups is None else groups[originals] + (groups.max() + 1) * is_image,
    )


def walls_with_images(walls: Sequence[WallPoints], samples: Samples, mirror: Mirror) -> list[WallPoints]:
    """The walls together with their mirror images.

    If all samples lie on the plane, the odd components are zero at them. Further walls impose that wherever a sample
    does not measure such a component.
    """
    found = []
    for wall in walls:
        is_off = _is_off_the_plane(np.vstack([wall.points, samples.places.points]), mirror.axis)[: len(wall.points)]
        normals = wall.normals
        if normals is not None:
            normals = np.hstack([normals, normals[:, is_off] * mirror.signs[:, None]])
        with_image = np.vstack([wall.points, mirror.points(wall.points[is_off])])
        found.append(wall._replace(points=with_image, normals=normals))
    points = samples.places.points
    if not _is_off_the_plane(points, mirror.axis).any():
        for row in np.flatnonzero(mirror.signs < 0):
            is_unmeasured = samples.present.any(axis=0)
            if samples.directions is None:
                is_unmeasured = is_unmeasured & ~samples.present[row]
            if is_unmeasured.any():
                normals = np.outer(np.arange(len(mirror.signs)) == row, np.ones(is_unmeasured.sum()))
                found.append(WallPoints(points[is_unmeasured], normals))
    return found


def with_known_zeros(samples: Samples, mirrors: Sequence[Mirror]) -> Samples:
    """If all samples lie on a mirror plane, the odd components are marked as measured: they are known to be zero."""
    if samples.directions is not None:
        return samples
    present = samples.present
    for axis, signs in mirrors:
        if not _is_off_the_plane(samples.places.points, axis).any():
            present = present | (signs < 0)[:, None]
    return replace(samples, present=present)


def options_with_images(options: FitOptions, samples: Samples, mirror: Mirror) -> FitOptions:
    """The options with a symmetric box, and with the images of the sources and of the currents beside the plane.

    A map on the plane that has no box gets one that extends to both sides.
    """
    points, box = samples.places.points, options.box
    dimension = points.shape[1]
    if box is None and is_on_the_plane(list(points.T), mirror.axis):
        box = np.c_[points.min(axis=0), points.max(axis=0)]
        box[mirror.axis] = whole_axis(list(points.T), mirror.axis)[[0, -1]]
    if box is not None:
        box = read_box(box, dimension).T
        box[mirror.axis] = abs(box[mirror.axis]).max() * np.array([-1, 1])
    sources: Any = options.sources
    if not isinstance(sources, str):
        positions = as_points(sources, dimension, "sources")[0]
        sources = np.unique(np.vstack([positions, mirror.points(positions)]) + 0.0, axis=0)
    currents = options.currents
    if currents is not None:
        currents = [as_points(one, dimension, "current's corners")[0] for one in listed_currents(currents, dimension)]
        currents += [
            mirror.points(one)
            for one in currents
            if np.ptp(np.sign(one[:, mirror.axis])) == 0 and one[:, mirror.axis].any()
        ]
    return replace(options, box=box, sources=sources, currents=currents)


def is_on_the_plane(lines: Sequence[Array], axis: int) -> bool:
    """Whether the samples are a map of the plane, within the positioning error of a probe.

    `lines` holds their coordinates along each axis.
    """
    others = np.delete([np.ptp(line) for line in lines], axis)
    return bool(len(others) and abs(lines[axis]).max() <= _MAP_TOLERANCE * others.min())


def whole_axis(lines: Sequence[Array], axis: int) -> Array:
    """The samples' distinct coordinates along the axis, and their images, in rising order.

    For a map on the plane, the result is 0 and the two ends of the box to which it is continued.
    """
    extents = np.array([np.ptp(line) for line in lines])
    is_off = abs(lines[axis]) > _ON_THE_PLANE * extents.max()
    if is_on_the_plane(lines, axis):
        return np.asarray(np.array([-1, 0, 1]) * _CONTINUATION * np.delete(extents, axis).min(initial=extents.max()))
    distances = np.unique(abs(lines[axis]) * is_off)
    distances = distances[np.diff(distances, prepend=-np.inf) > _ON_THE_PLANE * extents.max()]
    return np.append(-distances[distances > 0][::-1], distances)


def _is_off_the_plane(points: Array, axis: int) -> Array:
    return np.asarray(abs(points[:, axis]) > _ON_THE_PLANE * np.ptp(points, axis=0).max())
