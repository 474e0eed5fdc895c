"""Samples on a regular grid to solutions, for each boundary and method."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from kernelgen.common import choices
from kernelgen.common.choices import require_choice
from kernelgen.common.tensors import Array, Shape, along, block_index
from kernelgen.limits import require_memory
from kernelgen.runtime.fields.grid import Grid
from kernelgen.runtime.fields.report import MUCH_REMOVED, FitReport, much_removed
from kernelgen.runtime.fields.solution import Fitted, Solution
from kernelgen.runtime.fields.spline import Spline, spline_degree
from kernelgen.runtime.fields.spline_plan import Knots
from kernelgen.runtime.fields.trend import Trend
from kernelgen.runtime.kernels import fourier
from kernelgen.runtime.kernels.kernel import Kernel, Part
from kernelgen.runtime.lattice.boundary.gaps import filled_about_mean
from kernelgen.runtime.lattice.boundary.stage import collars_for, fit_lattice
from kernelgen.runtime.lattice.lattice_sum import LatticeSum
from kernelgen.runtime.lattice.periodic_sum import PeriodicSum
from kernelgen.runtime.numerics import bspline, threads

# With boundary="zero" the spline reaches this many cells past the samples.
_SPLINE_MARGIN = 2


class LatticeProblem:
    """All of a fit but the samples. Whatever can be refused without them is refused here."""

    def __init__(
        self, kernel: Kernel, axes: Sequence[ArrayLike], boundary: str, method: str, workers: int | None
    ) -> None:
        require_choice("boundary", boundary, choices.BOUNDARIES)
        require_choice("method", method, choices.METHODS)
        self.kernel, self.boundary, self.method, self.workers = kernel, boundary, method, workers
        self.grid = Grid.from_axes(axes, kernel.coordinates)
        self._require_memory()

    def solve(self, samples: ArrayLike, split: bool = False) -> list[Fitted]:
        """The constrained part and, if `split`, the complement."""
        values, valid = self.grid.samples(samples, self.kernel.components)
        with threads.limit(self.workers), np.errstate(over="ignore", invalid="ignore"):
            constrained, removed = self._fit(self.kernel.parts.constrained, values, valid)
            if split:
                # On a box, a field may belong to both sides. The complement gets only what the first fit left.
                rest = values if self.boundary == "zero" else removed
                return [constrained, self._fit(self.kernel.parts.complement, rest, valid)[0]]
        if (share := constrained.report.removed_energy) > MUCH_REMOVED:
            return [replace(constrained, warnings=(much_removed(share, self.kernel.name, self.boundary),))]
        return [constrained]

    def _fit(self, part: Part, values: Array, valid: Array) -> tuple[Fitted, Array]:
        """Also returns the samples minus the fit."""
        solution = (self._truncated if self.boundary == "zero" else self._continued)(part, values, valid)
        removed: Array = (values - np.moveaxis(solution.on_grid(1, (0,) * valid.ndim)[1], -1, 0)) * valid
        scale = float(abs(values).max()) or 1.0
        lost, total = (float(np.linalg.norm(array / scale)) for array in (removed, values))
        count = int(valid.sum())
        share, misfit = (lost / total) ** 2 if total else 0.0, scale * lost / math.sqrt(count)
        return Fitted(solution, FitReport(share, misfit, valid.size - count, valid.size, None)), removed

    def _continued(self, part: Part, values: Array, valid: Array) -> Solution:
        kernel, grid = self.kernel, self.grid
        spectrum, shape, trend = fit_lattice(kernel, part, grid, values, valid, periodic=self.boundary == "periodic")
        bounds = grid.bounds() if self.boundary == "open" else None
        if self.method == "sum":
            return Solution(PeriodicSum(kernel, part, grid, bounds, spectrum, shape), trend)
        potential = fourier.PeriodicLattice(kernel, shape, grid.spacing).apply(part.to_potential, spectrum)
        return Solution(self._spline(part, bounds, potential, shape, margin=0), trend)

    def _truncated(self, part: Part, values: Array, valid: Array) -> Solution:
        total = LatticeSum(self.kernel, part, self.grid, filled_about_mean(values, valid))
        trend = Trend(self.grid, np.zeros((len(values), values.ndim)))
        if self.method == "sum":
            return Solution(total, trend)
        degree = spline_degree(self.kernel, part)
        reach = _SPLINE_MARGIN + degree // 2 + bspline.settling_nodes(degree, 1e-9)
        potential, shape = total.potential_spectrum(reach), total.padded_shape(reach)
        spline = self._spline(part, self.grid.bounds(_SPLINE_MARGIN), potential, shape, _SPLINE_MARGIN)
        return Solution(spline, trend, beyond=total)

    def _spline(self, part: Part, bounds: Array | None, potential: Array, shape: Shape, margin: int) -> Spline:
        """Through a potential that is given, and overwritten, as its transform on a period of `shape`."""
        grid, degree, periodic = self.grid, spline_degree(self.kernel, part), bounds is None
        cells = tuple(n if periodic else n - 1 + 2 * margin for n in grid.shape)
        for axis, (k, n) in enumerate(zip(fourier.wave_numbers(shape), shape, strict=True)):
            # The direction of a wave at the Nyquist frequency is unknown, so it is dropped.
            potential *= along((2 * abs(k) < n) / bspline.node_symbol(degree, 2 * np.pi * k / n), axis, len(shape))
        nodes = ((np.arange(own + degree) - margin - degree // 2) % n for own, n in zip(cells, shape, strict=True))
        coefficients = np.moveaxis(fourier.backward(potential, shape)[block_index(nodes)], 0, -1)
        knots = Knots(degree, grid.origin, grid.spacing, cells, periodic, margin)
        return Spline(self.kernel, part, grid, bounds, knots, coefficients)

    def _require_memory(self) -> None:
        """Spectra and symbols on the lattice, and Krylov vectors in the box."""
        grid, count = self.grid, len(self.kernel.components)
        lattice = math.prod(collar.nodes + collar.width for collar in collars_for(grid, self.boundary == "periodic"))
        symbols = len(self.kernel.parts.constrained.numerator.orders)
        needed = 8 * (lattice * (5 * count + 2 * symbols) + 20 * count * grid.size)
        require_memory(needed, f"fitting a grid of shape {grid.shape}", "use a coarser grid or a part of it")
