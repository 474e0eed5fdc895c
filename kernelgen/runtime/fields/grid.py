"""A regular grid, the checks of samples on it, and the masks of its sampled nodes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kernelgen.common.messages import Option
from kernelgen.common.regular import COARSEST_STORAGE, even_ends
from kernelgen.common.tensors import Array, Shape, mesh
from kernelgen.errors import DataError, quoted
from kernelgen.limits import require_memory
from kernelgen.runtime.numerics.arguments import (
    as_axes,
    positive_integer,
    real_array,
    require_no_infinity,
    rounding_of,
    unit_of,
)
from kernelgen.runtime.storage.archive import Record
from kernelgen.runtime.storage.records import finite_numbers

#: A point up to this many cells outside a face counts as on it, because printed coordinates are rounded.
FACE_TOLERANCE = 1e-6
_LEAST_NODES = 3


@dataclass(frozen=True)
class Grid:
    """An evenly spaced grid whose axes all ascend. `descending` lists the axes that the user gave in falling order."""

    origin: Array
    end: Array
    shape: Shape
    descending: tuple[int, ...] = ()
    #: The relative precision of the given coordinates, or 0 if they had double precision.
    rounding: float = 0.0
    #: The axes' units, if they were given as quantities.
    units: tuple[Any, ...] = ()

    @classmethod
    def from_axes(cls, given: Any, names: Sequence[str]) -> "Grid":
        given = tuple(given) if np.iterable(given) and not hasattr(given, "shape") else given
        axes = as_axes(given, names)
        rounding = rounding_of(given)
        ends = []
        for name, axis in zip(names, axes, strict=True):
            if len(axis) < _LEAST_NODES:
                raise DataError(f"axis {name} is too short, with {len(axis)} nodes", f"give at least {_LEAST_NODES}")
            is_float32 = rounding and np.array_equal(axis.astype(np.float32), axis)
            ends.append(even_ends(axis.astype(np.float32) if is_float32 else axis, name))
        descending = tuple(axis for axis, (first, last) in enumerate(ends) if first > last)
        units = tuple(map(unit_of, given)) if len(given) == len(names) else ()
        return cls(np.min(ends, axis=1), np.max(ends, axis=1), tuple(map(len, axes)), descending, rounding, units)

    @property
    def spacing(self) -> Array:
        spacing: Array = (self.end - self.origin) / (np.array(self.shape) - 1)
        return spacing

    def record(self) -> Record:
        return vars(self) | {"units": [None if unit is None else str(unit) for unit in self.units]}

    @classmethod
    def from_record(cls, record: Record) -> "Grid":
        shape = tuple(map(int, record["shape"]))
        origin, end = (finite_numbers(record[name], len(shape)) for name in ("origin", "end"))
        if min(shape) < 2 or not (origin < end).all():
            raise ValueError("a grid is empty")
        descending = tuple(map(int, record["descending"]))
        units = tuple(one and str(one) for one in record["units"])
        return cls(origin, end, shape, descending, float(record["rounding"]), units)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def bounds(self, cells: float = FACE_TOLERANCE) -> Array:
        """The box's low and high corner, (2, d), widened by this many cells and by the coordinates' rounding error."""
        largest = np.maximum(abs(self.origin), abs(self.end))
        slack = cells * self.spacing + 4 * np.spacing(largest) + self._rounded(self.rounding)
        return np.array([self.origin - slack, self.end + slack])

    def snapped(self, points: Array, rounding: float) -> Array:
        """The points, with those moved onto a face that lie outside it by no more than their relative `rounding`."""
        inside = np.clip(points, self.origin, self.end)
        return np.where(abs(points - inside) <= self._rounded(rounding), inside, points)

    def nodes(self) -> Array:
        """The coordinates of all nodes, (size, d), in C order."""
        return mesh(self.axes(self.shape, 1)).reshape(-1, len(self.shape))

    def nearest(self, on_nodes: Array, points: Array) -> Array:
        """The entry of `on_nodes` at the node nearest to each point. Points beyond the grid wrap round periodically."""
        nodes = np.rint((points - self.origin) / self.spacing).astype(int) % self.shape
        return np.asarray(on_nodes[*nodes.T])

    def _rounded(self, rounding: float) -> Array:
        largest = np.maximum(abs(self.origin), abs(self.end))
        return np.asarray(np.minimum(rounding * largest, COARSEST_STORAGE * self.spacing))

    def axes(self, counts: Shape, refine: int) -> list[Array]:
        """Ascending axes with `counts` nodes, spaced `refine` times more finely than the samples."""
        return [
            np.interp(np.arange(count), [0, (n - 1) * refine, n * refine], [low, high, high + step])
            for low, high, step, n, count in zip(self.origin, self.end, self.spacing, self.shape, counts, strict=True)
        ]

    def samples(self, values: ArrayLike, components: Sequence[str]) -> tuple[Array, Array]:
        """(values, valid): the checked samples with components first and ascending axes, and the mask of valid nodes.

        Nodes that are not valid hold zero. If all are valid, the values are a read-only view, which saves a copy.
        """
        values = real_array(values, "the values")
        expected = (*self.shape, len(components))
        if values.shape != expected:
            raise DataError(
                f"the values have shape {values.shape}, but the axes and the components {', '.join(components)} "
                f"need {expected}",
                "put components last, and use meshgrid(..., indexing='ij')",
            )
        ordered = np.moveaxis(np.flip(values, self.descending), -1, 0)
        if np.isfinite(values).all():
            ordered.flags.writeable = False
            return ordered, np.ones(self.shape, bool)
        require_no_infinity(values)
        values = np.array(ordered, order="C")
        valid = ~np.isnan(values).any(axis=0)
        if not valid.any():
            raise DataError("there is no valid sample: every node has a NaN or is masked", "check the mask")
        values[:, ~valid] = 0
        return values, valid


def with_small_gaps_filled(sampled: Array) -> Array:
    """The mask of the sampled region: the nodes with a sample, and the gaps among them under three cells wide."""
    from scipy import ndimage

    missing = ~bridged(sampled)
    cores = ndimage.binary_erosion(missing, np.ones((3,) * sampled.ndim, bool), border_value=1)
    return np.asarray(~ndimage.binary_propagation(cores, mask=missing))


def bridged(shares: Array) -> Array:
    """The mask with those gaps filled that are one node thick along some axis, such as a lost slice."""
    result = shares.copy()
    for axis in range(shares.ndim):
        lines, inner = np.moveaxis(shares, axis, 0), np.moveaxis(result, axis, 0)[1:-1]
        np.maximum(inner, np.minimum(lines[:-2], lines[2:]), out=inner)
    return result


class SampleGrid(NamedTuple):
    """The axes of a fit's `on_grid`: the samples' own, or evenly spaced ones with about one node for each sample."""

    axes: Sequence[Array]
    #: The period of each axis, or 0 if it is not periodic.
    periods: Array


def refined_shape(shape: Shape, refine: int, periodic: bool, components: int) -> Shape:
    """The shape of the grid that is `refine` times finer. It raises an error if the values would not fit in memory."""
    refine = positive_integer(refine, "refine")
    counts = tuple(n * refine if periodic else (n - 1) * refine + 1 for n in shape)
    require_memory(
        32 * components * math.prod(counts), f"a grid {quoted(refine)} times finer", Option("refine", phrase="lower {}")
    )
    return counts
