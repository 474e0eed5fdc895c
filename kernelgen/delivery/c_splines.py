"""What the template needs to evaluate a spline: the sums over its coefficients, one axis at a time."""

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


def spline_tables(name: str, spline: Spline, operator: Operator) -> list[Table]:
    """With the B-spline's pieces as [derivative][power][tap], up to what a Jacobian needs."""
    pieces = [bspline.basis(spline.knots.degree, order) for order in range(operator.degree + 2)]
    return [c_text.table(f"{name}_coefficients", spline.coefficients), c_text.table(f"{name}_pieces", np.array(pieces))]


def spline_function(spline: Spline, operator: Operator, weight: float, output: Output) -> dict[str, Any]:
    knots, plan = spline.knots, build_plan(operator, spline.knots, output.derivatives)
    taps, columns, dimension = knots.degree + 1, spline.coefficients.shape[-1], len(knots.cells)
    axes = [
        {
            "origin": spline.grid.origin[axis],
            "spacing": knots.spacing[axis],
            "margin": knots.margin[axis],
            "cells": knots.cells[axis],
            "periodic": knots.periodic[axis],
            "stride": math.prod(spline.coefficients.shape[axis + 1 :]),
            "orders": sorted({orders[axis] for orders in plan.orders}),
            # Each sum leaves the taps of the later axes, and is shared by the derivatives that start alike.
            "length": taps ** (dimension - 1 - axis) * columns,
            "sums": [
                {"name": _sum(start), "over": _sum(start[:-1]), "order": start[-1]}
                for start in sorted({orders[: axis + 1] for orders in plan.orders})
            ],
        }
        for axis in range(dimension)
    ]
    entries = [
        c_text.linear(
            (row[n, column], [f"{_sum(plan.orders[n])}[{column}]"]) for n, column in np.argwhere(row).tolist()
        )
        for row in output.entries(weight * plan.mixing)
    ]
    # The first sum runs over rows that lie in one piece in memory.
    row = min(axes[0]["length"], taps * columns)
    return {"kind": "spline", "taps": taps, "axes": axes, "row": row, "entries": entries}


def _sum(orders: Orders) -> str:
    return "d" + "_".join(map(str, orders))
