"""Where a job's results are wanted: on a grid made from the samples', or at given points."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from kernelgen.common.messages import Option
from kernelgen.common.multiindex import Orders
from kernelgen.common.regular import is_even
from kernelgen.common.tensors import Array, Shape, mesh, subdivided
from kernelgen.errors import DataError, quoted
from kernelgen.io.meaning.gridding import contiguous
from kernelgen.io.model import Axis, shape_of
from kernelgen.io.times import on_the_clock
from kernelgen.jobs.geometry import spacetime
from kernelgen.jobs.geometry.charts import Chart
from kernelgen.jobs.inputs.facts import Facts
from kernelgen.jobs.settings import Settings
from kernelgen.limits import require_memory
from kernelgen.runtime.fields.field import ConstrainedField
from kernelgen.runtime.fields.grid import refined_shape
from kernelgen.runtime.kernels.kernel import Kernel
from kernelgen.runtime.regression.inputs.mirrors import whole_axis

# An estimate of the memory that each node of an output grid needs.
_BYTES_A_NODE = 200
# The default grid over scattered samples has about two nodes for each sample, within these limits.
_FEWEST_NODES, _MOST_NODES = 1000, 300_000
_FEWEST_ON_AN_AXIS, _MOST_ON_AN_AXIS = 5, 2048


class Targets(ABC):
    """The points at which results are wanted."""

    #: The shape of each result.
    shape: Shape
    #: The axes about whose origin the field is symmetric.
    mirrored: Sequence[int] = ()

    def __init__(self, axes: Sequence[Array], periodic: bool) -> None:
        """`axes` are the samples', in the kernel's coordinates."""
        self._axes, self._periodic = axes, periodic

    @abstractmethod
    def coordinates(self) -> list[Array]:
        """The targets' coordinates, in the data's own units and directions."""

    @abstractmethod
    def values(self, fitted: ConstrainedField, nu: Orders | None = None) -> Array: ...

    @abstractmethod
    def potential(self, fitted: ConstrainedField) -> Array: ...

    @abstractmethod
    def points(self) -> Array:
        """The targets as (*shape, d) points, in the kernel's coordinates."""

    def among_samples(self) -> Array:
        """`points`, or their mirror images where those are on the samples' side."""
        points = self.points().copy() if self.mirrored else self.points()
        for axis in self.mirrored:
            line, x = self._axes[axis], points[..., axis]
            distance = abs(x - x.clip(line.min(), line.max()))
            distance_of_image = abs(x + (-x).clip(line.min(), line.max()))
            x *= np.where(distance > distance_of_image, -1, 1)
        return points

    def _in_cells(self) -> Array:
        """The targets as fractional indices into the samples' grid, with the shape (d, *shape)."""
        pairs = zip(np.moveaxis(self.among_samples(), -1, 0), self._axes, strict=True)
        if not self._periodic:
            return np.array([np.interp(x, np.sort(axis), np.argsort(axis)) for x, axis in pairs])
        return np.array([(x - axis[0]) / (axis[-1] - axis[0]) * (len(axis) - 1) for x, axis in pairs])

    def between_nodes(self, values: Array) -> Array:
        """Values on the samples' grid, interpolated linearly to the targets."""
        mode = "grid-wrap" if self._periodic else "nearest"
        return np.asarray(ndimage.map_coordinates(values, self._in_cells(), order=1, mode=mode))


class RefinedGrid(Targets):
    """The samples' regular grid, with each cell divided into `refine` along each axis."""

    def __init__(self, given: Sequence[Array], chart: Chart, periodic: bool, refine: int, shape: Shape) -> None:
        super().__init__(chart.axes(given), periodic)
        self._given, self._chart, self._refine, self.shape = given, chart, refine, shape

    def coordinates(self) -> list[Array]:
        if self._refine == 1:
            return list(self._given)
        return [
            given[0] + np.arange(count) / self._refine * (axis[-1] - axis[0]) / (len(axis) - 1) / scale
            for given, axis, count, scale in zip(self._given, self._axes, self.shape, self._chart.scale, strict=True)
        ]

    def values(self, fitted: ConstrainedField, nu: Orders | None = None) -> Array:
        return fitted.on_grid(self._refine, nu)[1]

    def potential(self, fitted: ConstrainedField) -> Array:
        return fitted.potential_on_grid(self._refine)[1]

    def _in_cells(self) -> Array:
        return np.indices(self.shape) / self._refine

    def points(self) -> Array:
        return mesh(self._chart.axes(self.coordinates()))


class TensorGrid(Targets):
    """A grid with any coordinates along each axis."""

    def __init__(self, given: Sequence[Array], chart: Chart, periodic: bool, coordinates: Sequence[Array]) -> None:
        super().__init__(chart.axes(given), periodic)
        self._given = coordinates
        self._on_chart = chart.axes(coordinates)
        self.shape = tuple(map(len, coordinates))

    def coordinates(self) -> list[Array]:
        return list(self._given)

    def values(self, fitted: ConstrainedField, nu: Orders | None = None) -> Array:
        return fitted.on_axes(self._on_chart, nu)

    def potential(self, fitted: ConstrainedField) -> Array:
        return fitted.potential_on_axes(self._on_chart)

    def points(self) -> Array:
        return mesh(self._on_chart)


class Points(Targets):
    def __init__(self, given: Sequence[Array], chart: Chart, periodic: bool, points: Array) -> None:
        super().__init__(chart.axes(given), periodic)
        self._given = points
        self._points = chart.points(points)
        self.shape = (len(points),)

    def coordinates(self) -> list[Array]:
        return list(self._given.T)

    def values(self, fitted: ConstrainedField, nu: Orders | None = None) -> Array:
        return fitted(self._points, nu)

    def potential(self, fitted: ConstrainedField) -> Array:
        return fitted.potential(self._points)

    def points(self) -> Array:
        return self._points


def targets_for(kernel: Kernel, facts: Facts, chart: Chart, settings: Settings, variables: int) -> Targets:
    """The targets that the settings ask for. With a mirror plane, a grid covers both sides."""
    if not settings.fit.mirror:
        return _targets_for(kernel, facts, chart, settings, variables)
    mirrored = [axis for axis, name in enumerate(kernel.coordinates) if name in settings.fit.mirror]
    whole, count = list(facts.axes), facts.scattered_count
    for axis in mirrored:
        whole[axis] = replace(whole[axis], values=whole_axis([one.values for one in facts.axes], axis))
    whole_facts = replace(facts, axes=whole, scattered_count=count and count * 2 ** len(mirrored))
    targets = _targets_for(kernel, whole_facts, chart, settings, variables)
    targets.mirrored = mirrored
    targets._axes = chart.axes([axis.values for axis in facts.axes])
    return targets


def _targets_for(kernel: Kernel, facts: Facts, chart: Chart, settings: Settings, variables: int) -> Targets:
    axes, scattered = facts.axes, facts.scattered_count
    given = [axis.values for axis in axes]
    periodic = settings.boundary == "periodic"
    if kernel.time_axis is not None and settings.times is not None and settings.points is not None:
        raise DataError("the points have their own times", Option("times", phrase="leave out {}"))
    if settings.points is not None:
        return Points(given, chart, periodic, settings.points)
    is_lattice = settings.method != "fit" and settings.times is None
    if kernel.time_axis is not None and not is_lattice:
        lines = _lines_in_time(kernel.time_axis, facts, settings)
        shape = tuple(map(len, lines))
        require_memory(
            _BYTES_A_NODE * math.prod(shape), f"an output grid of shape {shape}", Option("grid"), Option("times")
        )
        return TensorGrid(given, chart, periodic, lines)
    if settings.height is not None:
        across = given[:-1]
        counts = settings.grid or refined_shape(
            _even_shape(across, scattered or math.prod(map(len, across))), settings.refine, False, variables
        )
        if len(counts) != len(across) or min(counts) < 2:
            raise DataError(f"the map's grid is {counts}", f"give {len(across)} counts of at least 2")
        require_memory(_BYTES_A_NODE * math.prod(counts), f"a map of shape {counts}", "use fewer nodes")
        return TensorGrid(given, chart, periodic, [*_even_lines(axes[:-1], counts), np.array([settings.height])])
    regular = scattered is None and not (chart.mercator or facts.directed) and all(map(is_even, chart.axes(given)))
    shape = shape_of(axes) if scattered is None else _even_shape(given, scattered)
    shape = settings.grid or refined_shape(shape, settings.refine, periodic and regular, variables)
    if len(shape) != len(given) or min(shape) < 2:
        raise DataError(f"the output grid is {shape}", f"give {len(given)} counts of at least 2")
    if regular and not (settings.grid or settings.fit.mirror):
        return RefinedGrid(given, chart, periodic, settings.refine, shape)
    require_memory(_BYTES_A_NODE * math.prod(shape), f"an output grid of shape {shape}", "use fewer nodes")
    if settings.grid or scattered is not None:
        return TensorGrid(given, chart, periodic, _even_lines(axes, shape))
    if chart.geographic and settings.refine > 1:
        given[0] = np.unwrap(given[0], period=360)
    fine = [subdivided(axis, settings.refine, n) for axis, n in zip(given, shape, strict=True)]
    return TensorGrid(given, chart, periodic, fine if settings.refine > 1 else given)


def _lines_in_time(time_axis: int, facts: Facts, settings: Settings) -> list[Array]:
    """The axes of the output grid for a law in time. An axis along which the samples do not vary has one node."""
    if settings.height is not None:
        raise DataError("a law in time has no map at one height", Option("at"))
    lines, counts = [axis.values for axis in facts.axes], settings.grid
    if counts:
        if settings.times is not None and len(counts) == len(lines) - 1:
            counts = (*counts[:time_axis], 2, *counts[time_axis:])  # the wanted times replace this axis below
        flat = [not np.ptp(line) for line in lines]
        fewest = [1 if is_flat else 2 for is_flat in flat]
        if len(counts) != len(lines) or any(n < least for n, least in zip(counts, fewest, strict=True)):
            raise DataError(f"the output grid is {settings.grid}", f"give {len(lines)} counts of at least 2")
        require_memory(8 * max(counts), f"an output grid of shape {counts}", "use fewer nodes")
        lines = _even_lines(facts.axes, tuple(1 if is_flat else n for n, is_flat in zip(counts, flat, strict=True)))
    else:
        lines = spacetime.lines_over(lines, time_axis) if facts.scattered else lines
        counts = refined_shape(tuple(map(len, lines)), settings.refine, False, 1)
        lines = [
            subdivided(line, settings.refine, n) if n > len(line) else line
            for line, n in zip(lines, counts, strict=True)
        ]
    if settings.times is not None:
        times = lines[time_axis] = on_the_clock(facts.axes[time_axis].variable, settings.times)
        if times.ndim != 1 or not (times.size and np.isfinite(times).all() and (np.diff(times) > 0).all()):
            raise DataError(f"the times wanted are {quoted(settings.times.values.tolist())}", "give rising ones")
    return lines


def _even_lines(axes: Sequence[Axis], counts: Shape) -> list[Array]:
    """Evenly spaced axes over the samples' extent. A Dataset's longitudes may jump by 360° within it."""
    lines = [contiguous(axis.values, axis.variable) for axis in axes]
    return [np.linspace(line.min(), line.max(), n) for line, n in zip(lines, counts, strict=True)]


def _even_shape(coordinates: Sequence[Array], samples: int) -> Shape:
    """The shape of a grid with square cells over the coordinates' extent, with about two nodes for each sample."""
    lengths = np.array([np.ptp(line) for line in coordinates])
    cell = (np.prod(lengths) / np.clip(2 * samples, _FEWEST_NODES, _MOST_NODES)) ** (1 / len(lengths))
    return tuple(int(n) for n in np.clip(np.rint(lengths / cell) + 1, _FEWEST_ON_AN_AXIS, _MOST_ON_AN_AXIS))


def with_fill_value(columns: list[Array], values: Array, points: Array | None, fill_value: float | None) -> list[Array]:
    """The columns, with the fill value at the points where the field's `values` (..., m) are NaN.

    It is put in last, because a fill value that was scaled or rotated with the field would look like a result.
    """
    if fill_value is None:
        return columns
    outside = np.isnan(values).any(axis=-1)
    if points is not None:
        outside &= ~np.isnan(points).any(axis=-1)
    return [np.where(outside, fill_value, column) for column in columns]
