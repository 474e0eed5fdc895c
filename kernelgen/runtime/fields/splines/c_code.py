"""What the template needs to evaluate a spline: the sums over its coefficients, one axis at a time.

A tap is one of the degree + 1 B-splines along an axis that are not zero in a given cell.
"""

import math
from typing import Any

import numpy as np

from kernelgen.common.multiindex import Orders
from kernelgen.common.tensors import Array
from kernelgen.runtime.c_code import text as c_text
from kernelgen.runtime.c_code.text import Output, Table
from kernelgen.runtime.fields.splines.plan import Column, Knots, build_plan
from kernelgen.runtime.kernels.operator import Operator
from kernelgen.runtime.numerics import bspline


def spline_tables(name: str, coefficients: Array, degrees: Array, operator: Operator) -> list[Table]:
    """The coefficients, and for each degree the B-spline's polynomial pieces, indexed [derivative][power][tap]."""
    tables = [c_text.table(f"{name}_coefficients", coefficients)]
    for degree in np.unique(degrees).tolist():
        pieces = [bspline.basis(degree, order) for order in range(operator.degree + 2)]
        tables.append(c_text.table(f"{name}_pieces{degree}", np.append(pieces, np.zeros(bspline.WIDEST_VECTOR))))
    return tables


def spline_function(
    knots: Knots, degrees: Array, origin: Array, operator: Operator, weight: float, output: Output
) -> dict[str, Any]:
    plan = build_plan(operator, knots, degrees, output.derivatives)
    size, *strides = (math.prod(knots.sizes[axis:]) for axis in range(len(knots.cells) + 1))
    axes = [
        {
            "origin": origin[axis],
            "spacing": knots.spacing[axis],
            "margin": knots.margin[axis],
            "cells": knots.cells[axis],
            "periodic": knots.periodic[axis],
            "stride": stride,
            "weights": sorted({(one.degrees[axis], orders[axis]) for one in plan.columns for orders in one.orders}),
        }
        for axis, stride in enumerate(strides)
    ]
    names = [f"d{column.index}{_suffix(orders)}" for column in plan.columns for orders in column.orders]
    return {
        "kind": "spline",
        "axes": axes,
        "columns": [_column(column, column.index * size, strides[:-1]) for column in plan.columns],
        "entries": [
            c_text.linear(zip(row, ([name] for name in names), strict=True))
            for row in output.entries(weight * plan.mixing)
        ],
    }


def _column(column: Column, start: int, strides: list[int]) -> dict[str, Any]:
    """The sums for one component of the potential, whose coefficients begin at the index `start`."""
    *earlier, last = column.degrees
    rows = sorted({orders[:-1] for orders in column.orders})
    derivatives = {
        f"d{column.index}{_suffix(orders)}": " + ".join(
            f"w{len(earlier)}_{last}_{orders[-1]}[{tap}] * row{column.index}{_suffix(orders[:-1])}[{tap}]"
            for tap in range(last + 1)
        )
        for orders in column.orders
    }
    return {
        "index": column.index,
        "row_length": last + 1,
        "row_ends": [
            start + int(np.dot(row, strides)) + end
            for row in np.ndindex(*(n + 1 for n in earlier))
            for end in (0, last)
        ],
        "steps": _steps(rows, earlier, start, strides),
        "rows": list(map(_suffix, rows)),
        "derivatives": derivatives,
    }


def _steps(
    rows: list[Orders], degrees: list[int], start: int, strides: list[int], later: Orders = ()
) -> list[tuple[str, str]]:
    """(name, formula) of each partial sum over the axes before the last. `later` fixes the taps of the unsummed axes.

    The sums come depth first, so that few are needed at once. Derivatives with the same leading orders share them.
    """
    axis = len(strides) - len(later) - 1
    place = f"_at{_suffix(later)}" if later else ""
    if axis < 0:
        return [(f"sum{place}", f"load(block + k + {start + np.dot(later, strides):.0f})")]
    earlier = [(tap, *later) for tap in range(degrees[axis] + 1)]
    steps = [step for previous in earlier for step in _steps(rows, degrees, start, strides, previous)]
    for first in sorted({orders[: axis + 1] for orders in rows}):
        terms = (
            f"w{axis}_{degrees[axis]}_{first[-1]}[{previous[0]}] * sum{_suffix(first[:-1])}_at{_suffix(previous)}"
            for previous in earlier
        )
        steps.append((f"sum{_suffix(first)}{place}", " + ".join(terms)))
    return steps


def _suffix(indices: Orders) -> str:
    return "".join(f"_{n}" for n in indices)
