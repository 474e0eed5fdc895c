"""A field that is symmetric about planes through the origin. Its samples and walls are given their images."""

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
from kernelgen.runtime.regression.inputs.options import SIDES, FitOptions
from kernelgen.runtime.regression.inputs.region import read_box
from kernelgen.runtime.regression.inputs.samples import Samples
from kernelgen.runtime.regression.inputs.walls.wall import WallPoints
from kernelgen.runtime.regression.readings.places import Places

# A point is on a plane within this share of the samples' extent.
_ON_THE_PLANE = 1e-9
# A map is of the plane if it keeps within this share of its narrower extent from it.
_PLAY = 0.002
# A map on the plane is continued to each side by this share of its narrower extent.
_CONTINUED = 1 / 8


class Mirror(NamedTuple):
    """u(x with this axis reversed) = signs · u(x)."""

    axis: int
    signs: Array

    def points(self, points: Array) -> Array:
        return np.asarray(points * np.where(np.arange(points.shape[-1]) == self.axis, -1, 1))

    def on_potential(self, operator: Operator) -> Array | None:
        """S, such that A(D) W has the image A(D) S W(mirrored x), or None if there is none."""
        return _exact_solution(np.vstack(list(operator.coefficients)), np.vstack(self._turned(operator, -2)))

    def keeps(self, constraints: Operator, forcing: Sequence[float]) -> bool:
        """Whether the mirrored equations are combinations of the given ones."""
        constants = np.array(forcing or np.zeros(constraints.shape[0]))
        given, mirrored = (
            np.c_[np.hstack(list(one)), constants].T
            for one in (constraints.coefficients, self._turned(constraints, -1))
        )
        return _exact_solution(given, mirrored) is not None

    def _turned(self, operator: Operator, components_axis: int) -> list[Array]:
        signs = self.signs if components_axis == -1 else self.signs[:, None]
        terms = zip(operator.orders, operator.coefficients, strict=True)
        return [(-1) ** orders[self.axis] * signs * matrix for orders, matrix in terms]


def _exact_solution(matrix: Array, right: Array) -> Array | None:
    """Each row comes in its own units."""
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
    """Of the constraints, and of each kind of term that the fit has for them."""
    operators = [part.from_potential for part in kernel.parts] + [family.operator for family in kernel.sources]
    metrics = [np.array(family.metric) for family in kernel.sources]
    return (
        mirror.keeps(kernel.parts.constrained.constraints, kernel.forcing)
        and all(mirror.on_potential(operator) is not None for operator in operators if operator.shape[1])
        and all(np.allclose(mirror.points(mirror.points(metric).T), metric, 1e-12, 0) for metric in metrics)
        and all(branch.multiplicity == 1 for branch in kernel.dispersion)
    )


def _no_symmetry(kernel: Kernel, axis: int, odd: Sequence[str]) -> DataError:
    names, remedies = np.array(kernel.components), []
    for signs in itertools.product((1.0, -1.0), repeat=len(names)) if len(names) <= 6 else ():
        if _is_symmetry(kernel, Mirror(axis, np.array(signs))):
            remedies.append(f"make {', '.join(names[np.array(signs) < 0]) or 'nothing'} odd")
    plane = f"{kernel.coordinates[axis]} = 0"
    cause = f"the fit of {kernel.name} has no symmetry about {plane} with {', '.join(odd) or 'nothing'} odd"
    return DataError(cause, *remedies[:4], Option("mirror", phrase="leave out {}"))


def with_images(samples: Samples, mirror: Mirror) -> Samples:
    """`index` still says where the given samples are. One on the plane is its own image."""
    points, axes, axis = samples.places.points, samples.places.axes, mirror.axis
    count, is_off = len(points), _is_off_the_plane(points, axis)
    given_axes = None
    if axes is not None and np.ptp(np.sign(points[is_off, axis])) == 0:
        beside = np.flatnonzero(
            np.moveaxis(is_off.reshape(samples.places.shape), axis, 0).any(axis=tuple(range(1, len(axes))))
        )
        line, nodes = np.r_[axes[axis], -axes[axis][beside]], np.r_[np.arange(len(axes[axis])), beside]
        order = np.argsort(line)
        originals = np.take(np.arange(count).reshape(samples.places.shape), nodes[order], axis).ravel()
        places = Places([*axes[:axis], line[order], *axes[axis + 1 :]])
        is_image = places.points[:, axis] != points[originals, axis]
        given_axes = samples.axes and [*samples.axes[:axis], line[order], *samples.axes[axis + 1 :]]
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
    """An odd component is also zero where a sample on the plane does not measure it."""
    found = []
    for wall in walls:
        is_off = _is_off_the_plane(np.vstack([wall.points, samples.places.points]), mirror.axis)[: len(wall.points)]
        normals = wall.normals
        normals = None if normals is None else np.hstack([normals, normals[:, is_off] * mirror.signs[:, None]])
        found.append(
            wall._replace(points=np.vstack([wall.points, mirror.points(wall.points[is_off])]), normals=normals)
        )
    points = samples.places.points
    if not _is_off_the_plane(points, mirror.axis).any():
        for row in np.flatnonzero(mirror.signs < 0):
            is_lacking = samples.present.any(axis=0) & (samples.directions is not None or ~samples.present[row])
            normals = np.outer(np.arange(len(mirror.signs)) == row, np.ones(is_lacking.sum()))
            found += [WallPoints(points[is_lacking], normals)] * bool(is_lacking.any())
    return found


def with_known_zeros(samples: Samples, mirrors: Sequence[Mirror]) -> Samples:
    """On a mirror's plane the odd components are as good as measured."""
    present = samples.present
    for axis, signs in mirrors if samples.directions is None else ():
        if not _is_off_the_plane(samples.places.points, axis).any():
            present = present | (signs < 0)[:, None]
    return replace(samples, present=present)


def options_with_images(options: FitOptions, samples: Samples, mirror: Mirror) -> FitOptions:
    """The box, the sources and the currents. Samples that are all on the plane get a box on both sides."""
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
        currents = [as_points(one, dimension, "current's corners")[0] for one in currents]
        currents += [
            mirror.points(one)
            for one in currents
            if np.ptp(np.sign(one[:, mirror.axis])) == 0 and one[:, mirror.axis].any()
        ]
    return replace(options, box=box, sources=sources, currents=currents)


def is_on_the_plane(lines: Sequence[Array], axis: int) -> bool:
    """Whether samples with these coordinates are a map of the plane, but for the play of the probe."""
    others = np.delete([np.ptp(line) for line in lines], axis)
    return bool(len(others) and abs(lines[axis]).max() <= _PLAY * others.min())


def whole_axis(lines: Sequence[Array], axis: int) -> Array:
    """The samples' coordinates along it with their images, rising. For a map on the plane, the ends of its box."""
    extents = np.array([np.ptp(line) for line in lines])
    is_off = abs(lines[axis]) > _ON_THE_PLANE * extents.max()
    if is_on_the_plane(lines, axis):
        return np.asarray(np.array([-1, 0, 1]) * _CONTINUED * np.delete(extents, axis).min(initial=extents.max()))
    distances = np.unique(abs(lines[axis]) * is_off)
    distances = distances[np.diff(distances, prepend=-np.inf) > _ON_THE_PLANE * extents.max()]
    return np.append(-distances[distances > 0][::-1], distances)


def _is_off_the_plane(points: Array, axis: int) -> Array:
    return np.asarray(abs(points[:, axis]) > _ON_THE_PLANE * np.ptp(points, axis=0).max())
