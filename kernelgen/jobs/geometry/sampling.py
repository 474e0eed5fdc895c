"""One frame's samples in the kernel's coordinates, and the transfer of values and marks from them to the targets.

The targets are the points at which results are wanted. Both kinds of samples have these methods, each of which returns
an array over the targets:

    carried(values): values that are not fitted, such as an out-of-plane component.
    marked(marks): the targets that correspond to marked samples, such as outliers.
    filled(missing): the targets whose value is continued into a gap.
    far(missing): the targets that lie deep in a gap.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from kernelgen.common.tensors import Array, mesh
from kernelgen.jobs.geometry.charts import Chart
from kernelgen.jobs.geometry.targets import Targets
from kernelgen.runtime.lattice.boundary.gaps import fills_about_mean, gap_depth
from kernelgen.runtime.lattice.boundary.tuning import TUNING

# A target is in a gap if its nearest sample is farther away than this many local spacings. A sample's spacing is the
# distance to its (d + 2)th neighbour, and at least the median of those distances.
_FAR = 1.5


class GridSamples:
    box = None
    given_points = None

    def __init__(self, axes: Sequence[Array], values: Array, chart: Chart, targets: Targets, periodic: bool) -> None:
        self.values, self._axes, self._targets, self._periodic = values, axes, targets, periodic
        self.as_given = values
        #: An index of the samples that lie on the chart, and their positions as `fit` takes them.
        self.kept: Any = (slice(None), ~chart.is_polar(axes[1])) if chart.mercator else ...
        self.places: Any = (axes[0], axes[1][~chart.is_polar(axes[1])]) if chart.mercator else tuple(axes)

    @property
    def points(self) -> Array:
        return mesh(self._axes)

    def carried(self, values: Array) -> Array:
        valid = ~np.isnan(values)
        if valid.any():
            values = np.where(valid, values, next(fills_about_mean(np.nan_to_num(values[None]), valid))[0])
        return self._targets.between_nodes(values)

    def marked(self, marks: Array) -> Array:
        if not marks.any():
            return np.zeros(self._targets.shape, bool)
        return self._targets.between_nodes(marks.astype(float)) > 0.5

    def filled(self, missing: Array) -> Array:
        if not missing.any():
            return np.zeros(self._targets.shape, bool)
        # Any missing corner of a target's cell counts, unless its weight is only round-off.
        return self._targets.between_nodes(missing.astype(float)) > 1e-6

    def far(self, missing: Array) -> Array:
        if missing.all():
            return np.ones(self._targets.shape, bool)
        depths = gap_depth(~missing, 2 if self._periodic else 0)
        return self._targets.between_nodes(depths) > TUNING.wide_gap_depth


class ScatteredSamples:
    def __init__(self, axes: Sequence[Array], frame: Array, chart: Chart, targets: Targets, metric: Array) -> None:
        """`axes` list the samples of every frame. Coordinates are multiplied by `metric` to measure distances."""
        self.as_given, self.given_points = frame, frame[:, : len(axes)]
        self.points = chart.points(self.given_points)
        self._metric, self._measured = metric, self.points * metric
        self.values = frame[:, len(axes) :]
        self._axes, self._chart, self._targets = axes, chart, targets
        self.kept: Any = ~chart.is_polar(self.points[:, -1])
        self.places: Any = self.points[self.kept]

    @property
    def box(self) -> list[tuple[float, float]]:
        """The box round the samples of all frames, which each frame's fit must span."""
        *leading, last = self._axes
        return [(line.min(), line.max()) for line in (*leading, last[~self._chart.is_polar(last)])]

    def carried(self, values: Array) -> Array:
        """Each target gets the value of the nearest sample that has one."""
        valid = ~np.isnan(values)
        if not valid.any():
            return np.full(self._targets.shape, np.nan)
        return np.asarray(values[valid][KDTree(self._measured[valid]).query(self._wanted)[1]])

    def marked(self, marks: Array) -> Array:
        """The target nearest to each marked sample."""
        result = np.zeros(self._targets.shape, bool)
        result.flat[KDTree(self._wanted.reshape(result.size, -1)).query(self._measured[marks])[1]] = True
        return result

    def filled(self, missing: Array) -> Array:
        if missing.all():
            return np.ones(self._targets.shape, bool)
        # For a map at one height, only horizontal distances count.
        shape = self._targets.shape
        is_at_one_height = len(shape) > 1 and shape[-1] == 1 and self._metric[-1] == 1
        axes = slice(-1) if is_at_one_height else slice(None)
        points = np.unique(self._measured[~missing, axes], axis=0)
        tree = KDTree(points)
        distances, nearest = tree.query(self._wanted[..., axes])
        spacing = tree.query(points, [points.shape[1] + 3])[0][:, 0]
        return np.asarray(distances > _FAR * np.maximum(spacing[nearest], np.median(spacing)))

    far = filled

    @functools.cached_property
    def _wanted(self) -> Array:
        return np.asarray(self._targets.among_samples() * self._metric)


Sampling = GridSamples | ScatteredSamples


class DirectedReadings(NamedTuple):
    """Readings along directions, as from a radar or a staggered grid, in the kernel's coordinates.

    They are fitted in place of the samples.
    """

    points: Array
    values: Array
    directions: Array
    #: The factors by which the data's readings were multiplied to give `values`, and the sample nearest to each.
    factors: Array
    samples: Array

    @classmethod
    def on_chart(cls, readings: Array, chart: Chart, samples: Sampling) -> "DirectedReadings":
        dimension = readings.shape[1] // 2
        points = chart.points(readings[:, :dimension])
        kept = ~chart.is_polar(points[:, -1])
        points, values = points[kept], readings[kept, dimension]
        directions = readings[kept, dimension + 1 :]
        factors = chart.inverse_scale(points)[:, 0] if chart.conformal else np.ones(len(points))
        nearest = KDTree(samples.points.reshape(-1, dimension)).query(points)[1]
        return cls(points, values * factors, chart.to_map_axes(directions, points), factors, nearest)
