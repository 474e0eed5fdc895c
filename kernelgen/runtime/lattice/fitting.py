"""Samples to a field, for each boundary and method."""

import math
from dataclasses import dataclass

import numpy as np

from kernelgen.common.tensors import Array
from kernelgen.errors import KernelgenError, quoted
from kernelgen.limits import require_memory
from kernelgen.runtime.fields.evaluator import Field
from kernelgen.runtime.fields.grid import Grid
from kernelgen.runtime.fields.spline import Spline, spline_degree
from kernelgen.runtime.fields.trend import Trend
from kernelgen.runtime.kernels import fourier
from kernelgen.runtime.kernels.kernel import Kernel, Part
from kernelgen.runtime.lattice.boundary.gaps import filled_about_mean
from kernelgen.runtime.lattice.boundary.stage import collars, fit_lattice
from kernelgen.runtime.lattice.lattice_sum import LatticeSum
from kernelgen.runtime.lattice.periodic_sum import PeriodicSum
from kernelgen.runtime.numerics import bspline

BOUNDARIES = ("open", "zero", "periodic")
METHODS = ("spline", "sum")
# With boundary="zero" the spline reaches this many cells past the samples.
_SPLINE_MARGIN = 2


@dataclass(frozen=True)
class Fit:
    field: Field
    trend: Trend
    #: What answers beyond the field's bounds, if anything does.
    beyond: Field | None = None


def check_options(boundary: object, method: object) -> None:
    for name, value, known in (("boundary", boundary, BOUNDARIES), ("method", method, METHODS)):
        if value not in known:
            raise KernelgenError(f"{name} is {quoted(value)}; use one of {', '.join(known)}")


def check_memory(kernel: Kernel, grid: Grid, boundary: str) -> None:
    """Spectra and symbols on the lattice, and Krylov vectors in the box."""
    lattice = math.prod(collar.nodes + collar.width for collar in collars(grid, boundary == "periodic"))
    count = len(kernel.components)
    needed = 8 * (lattice * (5 * count + 2 * len(kernel.parts[0].numerator.orders)) + 20 * count * grid.size)
    require_memory(needed, f"fitting a grid of shape {grid.shape}", "use a coarser grid or a part of it")


def fit(kernel: Kernel, part: Part, grid: Grid, values: Array, valid: Array, boundary: str, method: str) -> Fit:
    if boundary == "zero":
        return _truncated(kernel, part, grid, values, valid, method)
    spectrum, shape, trend = fit_lattice(kernel, part, grid, values, valid, periodic=boundary == "periodic")
    bounds = grid.bounds() if boundary == "open" else None
    if method == "sum":
        return Fit(PeriodicSum(kernel, part, grid, bounds, spectrum, shape), trend)
    potential = fourier.PeriodicLattice(kernel, shape, grid.spacing).apply(part.to_potential, spectrum)
    return Fit(Spline(kernel, part, grid, bounds, potential, shape, margin=0), trend)


def _truncated(kernel: Kernel, part: Part, grid: Grid, values: Array, valid: Array, method: str) -> Fit:
    total = LatticeSum(kernel, part, grid, filled_about_mean(values, valid))
    trend = Trend(grid, np.zeros((len(values), values.ndim)))
    if method == "sum":
        return Fit(total, trend)
    degree = spline_degree(kernel, part)
    reach = _SPLINE_MARGIN + degree // 2 + bspline.settling_nodes(degree, 1e-9)
    potential, shape = total.potential_spectrum(reach), total.padded_shape(reach)
    return Fit(
        Spline(kernel, part, grid, grid.bounds(_SPLINE_MARGIN), potential, shape, _SPLINE_MARGIN),
        trend,
        total,
    )
