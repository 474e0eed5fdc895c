"""Where a job's results are wanted: on a grid made from the samples', or at given points."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from kernelgen.common.tensors import Array, Shape
from kernelgen.io.meaning.geography import Chart
from kernelgen.runtime.fields.field import ConstrainedField


class Targets(ABC):
    #: The shape of each result.
    shape: Shape

    def __init__(self, axes: Sequence[Array], periodic: bool) -> None:
        """`axes` are the samples', in the kernel's coordinates."""
        self._axes, self._periodic = axes, periodic

    @abstractmethod
    def coordinates(self) -> list[Array]:
        """In the data's own units and directions."""

    @abstractmethod
    def values(self, fitted: ConstrainedField) -> Array: ...

    @abstractmethod
    def potential(self, fitted: ConstrainedField) -> Array: ...

    @abstractmethod
    def _in_cells(self) -> Array:
        """(d, *shape): the targets' places among the samples' nodes."""

    def between_nodes(self, values: Array) -> Array:
        """Linear interpolation, which leaves the values at nodes as they are."""
        mode = "grid-wrap" if self._periodic else "nearest"
        return np.asarray(ndimage.map_coordinates(values, self._in_cells(), order=1, mode=mode))


class RefinedGrid(Targets):
    def __init__(self, given: Sequence[Array], chart: Chart, periodic: bool, refine: int, shape: Shape) -> None:
        super().__init__(chart.axes(given), periodic)
        self._given, self._scale, self._refine, self.shape = given, chart.scale, refine, shape

    def coordinates(self) -> list[Array]:
        if self._refine == 1:
            return list(self._given)
        return [
            given[0] + np.arange(count) / self._refine * (axis[-1] - axis[0]) / (len(axis) - 1) / scale
            for given, axis, count, scale in zip(self._given, self._axes, self.shape, self._scale, strict=True)
        ]

    def values(self, fitted: ConstrainedField) -> Array:
        return fitted.on_grid(self._refine)[1]

    def potential(self, fitted: ConstrainedField) -> Array:
        return fitted.potential_on_grid(self._refine)[1]

    def _in_cells(self) -> Array:
        return np.indices(self.shape) / self._refine


class Points(Targets):
    def __init__(self, given: Sequence[Array], chart: Chart, periodic: bool, points: Array) -> None:
        super().__init__(chart.axes(given), periodic)
        self._given, self._points, self.shape = points, chart.points(points), (len(points),)

    def coordinates(self) -> list[Array]:
        return list(self._given.T)

    def values(self, fitted: ConstrainedField) -> Array:
        return fitted(self._points)

    def potential(self, fitted: ConstrainedField) -> Array:
        return fitted.potential(self._points)

    def _in_cells(self) -> Array:
        pairs = zip(self._points.T, self._axes, strict=True)
        return np.array([(x - axis[0]) / (axis[-1] - axis[0]) * (len(axis) - 1) for x, axis in pairs])
