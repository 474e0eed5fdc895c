"""Recovering an axis from coordinates that are repeated, rounded, shuffled or partly absent."""

import math
from collections.abc import Sequence

import numpy as np

from kernelgen.common.regular import COARSEST_STORAGE, JITTER, is_even
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError
from kernelgen.io.model import Variable
from kernelgen.io.names import geographic_axis

# If a smaller fraction of its lines is present, a grid is more likely stretched than regular with gaps.
_LEAST_LINES_PRESENT = 0.7
# In steps: how far the rounding of printed digits may move a coordinate from its node.
_COARSEST_ROUNDING = 0.06


class StrayError(DataError):
    """The rows are on a regular grid but for a few."""


class _UnevenError(DataError):
    pass


def grid_axis(coordinates: Array, variable: Variable, lines: Sequence[int] = ()) -> tuple[Array, Array]:
    """As `regular_axis`, but an unevenly spaced axis is accepted too."""
    try:
        return regular_axis(coordinates, variable, lines)
    except _UnevenError:
        return stretched_axis(coordinates, variable)


def stretched_axis(coordinates: Array, variable: Variable) -> tuple[Array, Array]:
    """(the distinct coordinates in ascending order, each coordinate's index among them)."""
    distinct, index = np.unique(contiguous(coordinates, variable), return_inverse=True)
    starts = np.append(True, np.diff(distinct) > 1e-9 * np.ptp(distinct))
    return distinct[starts], (np.cumsum(starts) - 1)[index]


def contiguous(coordinates: Array, variable: Variable) -> Array:
    """The coordinates as floats. Longitudes are unwrapped, so that they do not jump at 0° or 180°."""
    return _unwrapped(coordinates.astype(float)) if geographic_axis(variable) == 0 else coordinates.astype(float)


def tangents(places: Array) -> Array:
    """Derivatives with respect to the last index, of second order where the neighbours allow. NaN is skipped."""
    steps = np.diff(places, axis=-1)
    padded = np.pad(steps, [(0, 0)] * (places.ndim - 1) + [(2, 2)], constant_values=np.nan)
    earlier, before, after, later = (padded[..., start : start + places.shape[-1]] for start in range(4))
    found = (before + after) / 2
    for one_sided in ((3 * after - later) / 2, (3 * before - earlier) / 2, after, before):
        found = np.where(np.isnan(found), one_sided, found)
    return np.asarray(found)


def grid_angles(longitudes: Array, latitudes: Array) -> Array:
    """The angle of a curved grid's x axis at each node, in radians anticlockwise from east. x is the last index."""
    lon, lat = np.radians(longitudes.astype(float)), np.radians(latitudes.astype(float))
    # Differences of 3D positions have no jump at the date line and no singularity at the poles.
    places = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    x, y, z = tangents(places)
    outward = x * np.cos(lon) + y * np.sin(lon)
    return np.asarray(np.arctan2(z * np.cos(lat) - outward * np.sin(lat), y * np.cos(lon) - x * np.sin(lon)))


def skew(points: Array, on_the_globe: bool) -> float:
    """The median angle, in degrees, by which the lines of a grid of (ny, nx, 2) points are not orthogonal."""
    x, y = points[..., 0], points[..., 1]
    if on_the_globe:
        crossing = grid_angles(x.T, y.T).T - grid_angles(x, y)
    else:
        crossing = np.angle(tangents((x + 1j * y).T).T) - np.angle(tangents(x + 1j * y))
    return float(np.degrees(np.arcsin(np.nanmedian(abs(np.cos(crossing))))))


def grid_lines(points: Array) -> list[Array] | None:
    """The axes of a grid of (..., ny, nx, d) points, or None if it is not rectilinear. Some points may be NaN."""
    lines = []
    for axis, coordinate in enumerate(points.T):
        rows = np.moveaxis(coordinate, axis, 0).reshape(coordinate.shape[axis], -1)
        low, high = np.fmin.reduce(rows, axis=1), np.fmax.reduce(rows, axis=1)
        if np.nanmax(high - low) > JITTER * (np.nanmax(high) - np.nanmin(low)) / len(rows):
            return None
        lines.append(rows[np.arange(len(rows)), np.isfinite(rows).argmax(axis=1)])
    return lines


def are_scattered(axes: Sequence[tuple[Array, Array]]) -> bool:
    """Whether samples are scattered, given `grid_axis` of each coordinate.

    On a grid, many samples have a neighbour along every axis.
    """
    shape = [len(values) for values, _ in axes]
    count = len(axes[0][1])
    if len(axes) < 2 or math.prod(shape) > 1000 * count:
        return len(axes) > 1
    present = np.zeros(shape, bool)
    present[*(index for _, index in axes)] = True
    if 3 * present.sum() < present.size and not all(is_even(values) for values, _ in axes):
        return True
    lines = (np.moveaxis(present, axis, 0) for axis, length in enumerate(shape) if length > 1)
    return any(np.sum(one[1:] & one[:-1]) < 0.25 * present.sum() for one in lines)


def regular_axis(coordinates: Array, variable: Variable, lines: Sequence[int] = ()) -> tuple[Array, Array]:
    """(the ascending, evenly spaced axis, each coordinate's index on it).

    `lines` are the rows' line numbers in a table. If they are given, a stray row is reported by its line.
    """
    stored = coordinates.dtype
    coordinates = coordinates.astype(float)
    if not np.all(abs(coordinates) < 1e150):
        entry = np.argmin(abs(coordinates) < 1e150) + 1
        raise DataError(f"entry {entry} of the coordinate {variable.name} is empty or not finite", "mend or remove it")
    coordinates = contiguous(coordinates, variable)
    distinct, counts = np.unique(coordinates, return_counts=True)
    if len(lines) and (stray := _stray(distinct, counts, variable)) is not None:
        raise StrayError(
            f"line {lines[int(np.argmax(coordinates == stray))]} has {variable.name} = {stray:.9g}, which is off the "
            "regular grid of the other rows",
            "mend or remove it",
        )
    if np.ptp(distinct) <= 1e-13 * abs(distinct).max():
        return distinct[:1], np.zeros(len(coordinates), int)
    gaps = np.diff(distinct)
    ordered = np.sort(gaps)
    # One line's coordinate may differ a little from row to row. Such gaps are far smaller than steps.
    for least in (ordered[0], *ordered[1:][ordered[1:] > 10 * ordered[:-1]][-3:]):
        step = np.median(gaps[(gaps >= least) & (gaps < 1.5 * least)])
        index = np.concatenate([[0], np.cumsum(np.where(gaps < least, 0, np.rint(np.minimum(gaps / step, 1e9))))])
        if len(np.unique(index)) >= _LEAST_LINES_PRESENT * (index[-1] + 1) and (ends := _ends(distinct, index, stored)):
            positions = np.rint((coordinates - ends[0]) * (index[-1] / (ends[1] - ends[0])))
            return np.linspace(*ends, int(index[-1]) + 1), positions.astype(int)
    raise _UnevenError(f"{variable.name} is unevenly spaced", "resample the data")


def _stray(distinct: Array, counts: Array, variable: Variable) -> float | None:
    """A value that hardly any row has, and that lies off the regular axis of the others. None if there is none."""
    rare = counts <= max(1, counts.max() // 10)
    if counts.max() < 3 or not rare.any() or (~rare).sum() < 2 or counts[rare].sum() > 2 + 0.01 * counts.sum():
        return None
    try:
        axis, _ = regular_axis(distinct[~rare], variable)
    except DataError:
        return None
    steps = (distinct[rare] - axis[0]) / (axis[1] - axis[0]) if len(axis) > 1 else np.zeros(rare.sum())
    beyond = np.maximum(-steps, steps - len(axis)) > rare.sum() + (1 - _LEAST_LINES_PRESENT) * len(axis)
    off = beyond | (abs(steps - np.rint(steps)) > 2 * _COARSEST_ROUNDING)
    return float(distinct[rare][off][0]) if off.any() else None


def _ends(values: Array, index: Array, stored: np.dtype) -> tuple[float, float] | None:
    """The first and last node of a regular axis that fits all values within their rounding. None if none fits."""
    step = (values[-1] - values[0]) / index[-1]
    offsets = values - values[0] - index * step
    if abs(offsets).max() <= JITTER * step:
        return values[0], values[-1]
    line = np.polyfit(index, offsets, 1)
    binary = float(np.spacing(abs(values).max().astype(stored))) if stored.kind == "f" else 0
    printed = np.minimum(1.3 * _printed_rounding(values), _COARSEST_ROUNDING * step)
    rounding = printed + min(binary, COARSEST_STORAGE * step)
    if np.all(abs(offsets - np.polyval(line, index)) <= np.maximum(rounding, JITTER * step)):
        return values[0] + line[1], values[-1] + np.polyval(line, index[-1])
    return None


def _printed_rounding(values: Array) -> Array:
    """Half a unit in the last place, whether the file has fixed decimals or fixed significant digits."""
    leading = 10 ** np.floor(np.log10(np.where(values == 0, abs(values).max(), abs(values))))
    rounding = np.zeros(len(values))
    for scale in (leading, leading.max()):
        for digits in range(1, 10):
            units = values / scale * 10.0**digits
            if np.allclose(units, np.rint(units), rtol=0, atol=1e-4):
                rounding = np.maximum(rounding, scale / 10.0**digits / 2)
                break
    return rounding


def _unwrapped(longitudes: Array) -> Array:
    """Longitudes that cross 0° or 180°, made contiguous."""
    distinct = np.unique(longitudes)
    gaps = np.diff(distinct)
    if len(gaps) and gaps.max() > 180:
        western = longitudes > distinct[gaps.argmax()]
        if distinct[0] < 0:  # across 180°, count on eastward
            return np.where(western, longitudes, longitudes + 360)
        return np.where(western, longitudes - 360, longitudes)  # across 0°, go negative
    return longitudes
