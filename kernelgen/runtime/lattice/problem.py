"""Samples on a regular grid to solutions, for each boundary and method."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from kernelgen.common import choices
from kernelgen.common.choices import require_choice
from kernelgen.common.messages import Option
from kernelgen.common.tensors import Array, Shape, along, mesh
from kernelgen.errors import KernelgenError, KernelgenWarning, MisfitWarning
from kernelgen.limits import memory_limit, require_memory
from kernelgen.runtime.diagnosis.misfit import Misfit
from kernelgen.runtime.diagnosis.roughness import noise_share
from kernelgen.runtime.fields.grid import Grid
from kernelgen.runtime.fields.particular import particular_solution
from kernelgen.runtime.fields.solution import LatticeFit, Solution, forced
from kernelgen.runtime.fields.splines.plan import Knots
from kernelgen.runtime.fields.splines.spline import Spline, spline_degree
from kernelgen.runtime.fields.trend import Trend, centred_frame
from kernelgen.runtime.kernels import fourier
from kernelgen.runtime.kernels.kernel import Kernel, Part
from kernelgen.runtime.lattice import precision
from kernelgen.runtime.lattice.boundary.gaps import fills_about_mean, outside_wide_gaps
from kernelgen.runtime.lattice.boundary.sample_range import SampleRange
from kernelgen.runtime.lattice.boundary.stage import BoundaryStage, collars_for
from kernelgen.runtime.lattice.lattice_sum import LatticeSum, padded_shape, table_bytes
from kernelgen.runtime.lattice.open_box import OpenBox
from kernelgen.runtime.lattice.periodic_sum import PeriodicSum
from kernelgen.runtime.lattice.spectral import interpolating_symbol
from kernelgen.runtime.numerics import bspline, cache, threads

# With boundary="zero" the spline reaches this many cells past the samples.
_SPLINE_MARGIN = 2
# Beside a projection: the samples less their trend, and later the field at the nodes; and twice what that leaves
# of them, for the warnings.
_SAMPLE_COPIES = 3

#: With ever tamer fills of any gaps, and what is doubtful about each.
_Solutions = Iterator[tuple[Solution, tuple[KernelgenWarning, ...]]]
_Way = Callable[[Array, Array], _Solutions]


class LatticeProblem:
    """All of a fit but the samples. Whatever can be refused without them is refused here."""

    def __init__(
        self, kernel: Kernel, axes: Sequence[ArrayLike], boundary: str, method: str, workers: int | None
    ) -> None:
        require_choice("boundary", boundary, choices.BOUNDARIES)
        if method == "fit":
            raise KernelgenError("a QuasiInterpolant has no method 'fit'", "call kernelgen.fit")
        require_choice("method", method, choices.LATTICE_METHODS)
        kernel.require_boundary(boundary)
        self.kernel, self.boundary, self.method, self.workers = kernel, boundary, method, workers
        self.grid = Grid.from_axes(axes, kernel.coordinates)
        self._numbers = len(kernel.components) * self.grid.size
        if not self._open_box(kernel.parts.constrained):
            self._require_lattice_memory()
        if kernel.forcing and boundary == "zero":
            raise KernelgenError(
                f"{kernel.name} has constant terms, so its fields do not vanish outside", Option("boundary", "open")
            )
        half, size = centred_frame(self.grid)
        periodic = [boundary == "periodic"] * kernel.dimension
        self._particular = particular_solution(kernel, self.grid.origin + half, size, periodic)

    def solve(self, samples: ArrayLike, split: bool = False) -> list[LatticeFit]:
        """The constrained part and, if `split`, the complement."""
        values, valid = self.grid.samples(samples, self.kernel.components)
        if self._particular:
            values = values - np.moveaxis(self._particular(mesh(self.grid.axes(self.grid.shape, 1))), -1, 0) * valid
        with threads.limit(self.workers), np.errstate(over="ignore", invalid="ignore"):
            solution, misfit, doubts = self._fit(self.kernel.parts.constrained, values, valid)
            parts = [
                LatticeFit(
                    forced(solution, self._particular),
                    misfit.report(),
                    self._without_sources() + doubts + misfit.warnings(self.boundary, split),
                    misfit.hints(),
                )
            ]
            if split:
                # On a box, a field may belong to both sides. The complement gets only what the first fit left.
                rest = values if self.boundary == "zero" else misfit.removed
                solution, misfit, doubts = self._fit(self.kernel.parts.complement, rest, valid)
                parts.append(LatticeFit(solution, misfit.report()))
                if self.boundary == "open":
                    doubts += precision.unresolved_edge_layer(values, misfit.removed)
                parts[0] = replace(parts[0], warnings=parts[0].warnings + doubts)
        for part in parts:
            part.solution.sampled = None if valid.all() else valid
        return parts

    def _without_sources(self) -> tuple[KernelgenWarning, ...]:
        """Localized and periodic fields have none, or only standing waves."""
        cause = f"{self.kernel.name} also has solutions that no potential gives, and this method removes them"
        return (MisfitWarning(cause, Option("method", "fit", "use {}")),) * (
            self.boundary == "open" and bool(self.kernel.sources or self.kernel.dispersion)
        )

    def _fit(self, part: Part, values: Array, valid: Array) -> tuple[Solution, Misfit, tuple[KernelgenWarning, ...]]:
        """The first solution whose values in the gaps are of the samples' size."""
        for solution, doubts in self._solutions(part, values, valid):  # noqa: B007
            on_nodes = np.moveaxis(solution.on_nodes(), -1, 0)
            if valid.all() or SampleRange(values[:, valid]).holds(on_nodes[:, ~valid]):
                break
        return solution, Misfit(self.kernel, self.grid, values, valid, on_nodes), doubts

    def _solutions(self, part: Part, values: Array, valid: Array) -> _Solutions:
        box = self._open_box(part)
        if not box or not (valid.all() or outside_wide_gaps(valid, periodic=False).all()):
            return self._through_the_sum(part, values, valid)
        if precision.is_well_conditioned(part, self.grid):
            return box.solutions(values, valid)
        ways: list[_Way] = [box.solutions, functools.partial(self._through_the_sum, part)]
        key = "long wave", self.kernel.key(part.from_potential, self.grid.spacing), self.grid.shape
        errors = cache.remembered(key, lambda: self._long_wave_errors(part, ways))
        doubts = precision.imprecision(self.kernel.name, errors.min())
        return ((solution, found or doubts) for solution, found in ways[errors.argmin()](values, valid))

    def _long_wave_errors(self, part: Part, ways: Sequence[_Way]) -> Array:
        """Of each way, up to the first that is precise."""
        errors: list[float] = []
        for way in ways:

            def fitted(field: Array, way: _Way = way) -> Array:
                return np.moveaxis(next(way(field, np.ones(self.grid.shape, bool)))[0].on_nodes(), -1, 0)

            errors.append(precision.long_wave_error(part, self.grid, fitted))
            if errors[-1] < precision.PRECISE:
                break
        return np.array(errors)

    def _through_the_sum(self, part: Part, values: Array, valid: Array) -> _Solutions:
        sums = self._truncated if self.boundary == "zero" else self._continued
        return zip(sums(part, values, valid), itertools.repeat(()))

    def _open_box(self, part: Part) -> OpenBox | None:
        """The projection, where it serves. Otherwise the spline goes through the paper's sum."""
        if (self.boundary, self.method) != ("open", "spline"):
            return None
        box = OpenBox(self.kernel, part, self.grid)
        if not box.projection.converges:
            return None
        self._require_memory(box.projection.bytes_needed() + 8 * _SAMPLE_COPIES * self._numbers)
        return box

    def _continued(self, part: Part, values: Array, valid: Array) -> Iterator[Solution]:
        kernel, grid = self.kernel, self.grid
        bounds = grid.bounds() if self.boundary == "open" else None
        self._require_lattice_memory()
        periodic = self.boundary == "periodic"
        # The noise only steers the continuation past edges and into gaps.
        noise = 0.0 if periodic and valid.all() else noise_share(values, valid)
        for lattice in BoundaryStage(kernel, part, grid, valid, periodic, noise).lattices(values):
            spectrum, shape = lattice.spectrum, lattice.shape
            if self.method == "sum":
                yield Solution(PeriodicSum(kernel, part, grid, bounds, spectrum, shape), lattice.trend)
            else:
                potential = fourier.PeriodicLattice(kernel, shape, grid.spacing).apply(part.to_potential, spectrum)
                yield Solution(self._spline(part, bounds, potential, shape, margin=0), lattice.trend)

    def _truncated(self, part: Part, values: Array, valid: Array) -> Iterator[Solution]:
        trend = Trend(self.grid, np.zeros((len(values), values.ndim)))
        degree = spline_degree(self.kernel, part)
        reach = _SPLINE_MARGIN + degree // 2 + bspline.settling_nodes(degree, 1e-9)
        for filled in fills_about_mean(np.array(values, order="C"), valid):
            total = LatticeSum(self.kernel, part, self.grid, filled)
            # Round a thin grid the spline's margin can outweigh the grid itself. The sum is the same function.
            if self.method == "sum" or table_bytes(part.to_potential, self.grid.shape, 1, reach) > memory_limit():
                yield Solution(total, trend)
            else:
                potential = total.potential_spectrum(reach)
                shape = padded_shape(self.grid.shape, reach)
                spline = self._spline(part, self.grid.bounds(_SPLINE_MARGIN), potential, shape, _SPLINE_MARGIN)
                yield Solution(spline, trend, beyond=total)

    def _spline(self, part: Part, bounds: Array | None, potential: Array, shape: Shape, margin: int) -> Spline:
        """Through a potential that is given, and overwritten, as its transform on a period of `shape`."""
        grid = self.grid
        degree = spline_degree(self.kernel, part)
        periodic = bounds is None
        cells = tuple(n if periodic else n - 1 + 2 * margin for n in grid.shape)
        knots = Knots(degree, grid.origin, grid.spacing, cells, (periodic,) * len(cells), np.full(len(cells), margin))
        symbols = (interpolating_symbol(degree, k, n) for k, n in zip(fourier.wave_numbers(shape), shape, strict=True))
        potential *= math.prod(along(symbol, axis, len(shape)) for axis, symbol in enumerate(symbols))
        nodes = ((np.arange(size) - margin - degree // 2) % n for size, n in zip(knots.sizes, shape, strict=True))
        runs = list(map(_runs, nodes))
        spline = Spline(self.kernel, part, grid, bounds, knots, components=None)
        for coefficients, transform in zip(spline.coefficients, potential, strict=True):
            values = fourier.backward(transform[None], shape)[0]
            for pairs in itertools.product(*runs):
                target, source = zip(*pairs, strict=True)
                coefficients[target] = values[source]
        return spline

    def _require_lattice_memory(self) -> None:
        grid, count, numerator = self.grid, len(self.kernel.components), self.kernel.parts.constrained.numerator
        if self.boundary == "zero":
            needed = table_bytes(numerator, grid.shape, 1, 0)
        else:  # spectra and symbols on the lattice, and Krylov vectors in the box
            lattice = math.prod(
                collar.nodes + collar.width for collar in collars_for(grid, self.boundary == "periodic")
            )
            needed = 8 * (lattice * (5 * count + 2 * len(numerator.orders)) + 20 * self._numbers)
        self._require_memory(needed)

    def _require_memory(self, needed: float) -> None:
        require_memory(needed, f"fitting a grid of shape {self.grid.shape}", "use a coarser grid or a part of it")


def _runs(index: Array) -> list[tuple[slice, slice]]:
    """(where in `index`, what it holds there) for each stretch of consecutive numbers. Slices copy faster."""
    ends = [0, *np.flatnonzero(np.diff(index) != 1) + 1, len(index)]
    return [(slice(a, b), slice(index[a], index[a] + b - a)) for a, b in itertools.pairwise(ends)]
