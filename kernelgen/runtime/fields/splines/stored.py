"""A saved spline's knots and coefficients, read and checked."""

import numpy as np

from kernelgen.common.tensors import Array
from kernelgen.runtime.fields.grid import Grid
from kernelgen.runtime.fields.splines.plan import Knots
from kernelgen.runtime.kernels.operator import Operator
from kernelgen.runtime.storage.archive import Record
from kernelgen.runtime.storage.records import finite_numbers

_MOST_DEGREE = 31


def read_knots(record: Record, grid: Grid, bounds: Array, time_axis: int | None) -> Knots:
    origin, spacing, margin = (
        finite_numbers(record[name], len(grid.shape)) for name in ("origin", "spacing", "margin")
    )
    cells, periodic = tuple(map(int, record["cells"])), tuple(map(bool, record["periodic"]))
    knots = Knots(int(record["degree"]), origin, spacing, cells, periodic, margin)
    if not (0 < knots.degree <= _MOST_DEGREE and min(cells) > 0 and spacing.min() > 0 and len(cells) == len(origin)):
        raise ValueError("a spline's knots are not valid")
    bounded = ~np.array(periodic)
    if time_axis is not None:  # after the last sample, a law in time continues the last cell's polynomial
        bounds = np.where(np.arange(len(cells)) == time_axis, np.minimum(bounds, grid.end), bounds)
    first, last = (bounds[:, bounded] - origin[bounded]) / spacing[bounded] + margin[bounded]
    if (first <= -1).any() or (last >= np.array(cells)[bounded] + 1).any():
        raise ValueError("a spline does not fill its bounds")
    return knots


def read_components(record: Record, knots: Knots, operator: Operator) -> list[Array]:
    count, dimension = operator.shape[1], len(knots.cells)
    coefficients = finite_numbers(record["coefficients"], *knots.sizes, count)
    given = record.get("degrees", np.full((count, dimension), knots.degree))
    degrees = finite_numbers(given, count, dimension).astype(int)
    if not ((degrees > 0) & (degrees <= knots.degree)).all():
        raise ValueError("a spline's degrees do not fit its knots")
    return [coefficients[..., index][tuple(map(slice, sizes))] for index, sizes in enumerate(degrees + knots.cells)]
