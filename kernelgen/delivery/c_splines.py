"""What the template needs to evaluate a spline: the sums over its coefficients, one axis at a time."""

import itertools
import math
from typing import Any

import numpy as np

from kernelgen.common.multiindex import Orders
from kernelgen.delivery import c_text
from kernelgen.delivery.c_text import Output, Table
from kernelgen.runtime.fields.spline import Spline
from kernelgen.runtime.fields.spline_plan import build_plan
from kernelgen.runtime.kernels.operator import Operator
from kernelgen.runtime.numerics import bspline

# The most doubles in a processor's vector. Tables are padded, so that whole vectors can be read.
_WIDEST = 8


def spline_tables(name: str, spline: Spline, operator: Operator) -> list[Table]:
    """With the B-spline's pieces as [derivative][power][tap], up to what a Jacobian needs."""
    pieces = np.array([bspline.basis(spline.knots.degree, order) for order in range(operator.degree + 2)])
    return [
        c_text.table(f"{name}_{kind}", np.append(numbers, np.zeros(_WIDEST)))
        for kind, numbers in (("coefficients", spline.coefficients), ("pieces", pieces))
    ]


def spline_function(spline: Spline, operator: Operator, weight: float, output: Output) -> dict[str, Any]:
    knots = spline.knots
    plan = build_plan(operator, spline.knots, output.derivatives)
    taps = knots.degree + 1
    columns, dimension = spline.coefficients.shape[-1], len(knots.cells)
    strides = [math.prod(spline.coefficients.shape[axis + 1 :]) for axis in range(dimension)]
    axes = [
        {
            "origin": spline.grid.origin[axis],
            "spacing": knots.spacing[axis],
            "margin": knots.margin[axis],
            "cells": knots.cells[axis],
            "periodic": knots.periodic[axis],
            "stride": strides[axis],
            "orders": sorted({orders[axis] for orders in plan.orders}),
        }
        for axis in range(dimension)
    ]
    mixing = output.entries(weight * plan.mixing)
    used = [(int(n), int(column)) for n, column in np.argwhere(mixing.any(axis=0))]
    rows = sorted({plan.orders[n][:-1] for n, _ in used})
    last = [
        " + ".join(
            f"w{dimension - 1}_{orders[-1]}[{tap}] * row{_suffix(orders[:-1])}[{tap * columns + column}]"
            for tap in range(taps)
        )
        for orders, column in ((plan.orders[n], column) for n, column in used)
    ]
    return {
        "kind": "spline",
        "taps": taps,
        "axes": axes,
        "row_length": taps * columns,
        "row_ends": [
            int(np.dot(row, strides[:-1])) + end
            for row in np.ndindex((taps,) * (dimension - 1))
            for end in (0, taps * columns - 1)
        ],
        "steps": _steps(rows, taps, strides[:-1]),
        "rows": list(map(_suffix, rows)),
        "derivatives": last,
        "entries": [c_text.linear((row[column], [f"d{k}"]) for k, column in enumerate(used)) for row in mixing],
    }


def _steps(rows: list[Orders], taps: int, strides: list[int], later: Orders = ()) -> list[tuple[str, str]]:
    """(name, formula) of the sums over all axes but the last, at the taps `later` of the axes that are left.

    They come depth first, so that few are alive at once. Derivatives that start alike share them.
    """
    axis = len(strides) - len(later) - 1
    place = "_at" * bool(later) + _suffix(later)
    if axis < 0:
        return [(f"sum{place}", f"load(block + k + {np.dot(later, strides):.0f})")]
    earlier = [(tap, *later) for tap in range(taps)]
    steps = list(itertools.chain.from_iterable(_steps(rows, taps, strides, previous) for previous in earlier))
    for start in sorted({orders[: axis + 1] for orders in rows}):
        terms = (
            f"w{axis}_{start[-1]}[{previous[0]}] * sum{_suffix(start[:-1])}_at{_suffix(previous)}"
            for previous in earlier
        )
        steps.append((f"sum{_suffix(start)}{place}", " + ".join(terms)))
    return steps


def _suffix(indices: Orders) -> str:
    return "".join(f"_{n}" for n in indices)
