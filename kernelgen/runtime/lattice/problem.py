"""Turns samples on a regular grid into a field, by the algorithm that the boundary and the method call for."""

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
# Its coefficients come from a still wider region, beyond which a node has less than this influence on them.
_NEGLIGIBLE_INFLUENCE = 1e-9
# Arrays of the samples' size that are needed besides the projection's own. One holds the samples less their trend, and
# later the field at the nodes. The warnings need two for the residuals.
_SAMPLE_COPIES = 3

#: Candidate solutions, each with its warnings. Each fills any gaps more cautiously than the one before.
_Solutions = Iterator[tuple[Solution, tuple[KernelgenWarning, ...]]]
#: Takes the samples and the mask of valid nodes.
_Algorithm = Callable[[Array, Array], _Solutions]


class LatticeProblem:
    """The kernel, grid and options, for any number of frames. Errors that do not depend on the samples arise here."""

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
        self._value_count = len(kernel.components) * self.grid.size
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
        """Returns the constrained part and, if `split`, the complement. The first carries the warnings of both."""
        values, valid = self.grid.samples(samples, self.kernel.components)
        if self._particular:
            values = values - np.moveaxis(self._particular(mesh(self.grid.axes(self.grid.shape, 1))), -1, 0) * valid
        with threads.limit(self.workers), np.errstate(over="ignore", invalid="ignore"):
            solution, misfit, solver_warnings = self._fit(self.kernel.parts.constrained, values, valid)
            solution, report = forced(solution, self._particular), misfit.report()
            warnings = self._lost_solutions_warning() + solver_warnings + misfit.warnings(self.boundary, split)
            parts = [LatticeFit(solution, report, warnings, misfit.hints())]
            if split:
                # On a box, a field may belong to both sides. The complement gets only what the first fit left.
                rest = values if self.boundary == "zero" else misfit.removed
                solution, misfit, solver_warnings = self._fit(self.kernel.parts.complement, rest, valid)
                parts.append(LatticeFit(solution, misfit.report()))
                if self.boundary == "open":
                    solver_warnings += precision.edge_layer_warning(values, misfit.removed)
                parts[0] = replace(parts[0], warnings=parts[0].warnings + solver_warnings)
        for part in parts:
            part.solution.sampled = None if valid.all() else valid
        return parts

    def _lost_solutions_warning(self) -> tuple[KernelgenWarning, ...]:
        """Only an open box warns. A localized field has no such solutions, and a periodic one only standing waves."""
        if self.boundary != "open" or not (self.kernel.sources or self.kernel.dispersion):
            return ()
        cause = f"{self.kernel.name} also has solutions that no potential gives, and this method removes them"
        return (MisfitWarning(cause, Option("method", "fit", "use {}")),)

    def _fit(self, part: Part, values: Array, valid: Array) -> tuple[Solution, Misfit, tuple[KernelgenWarning, ...]]:
        """Takes the first candidate whose values in the gaps stay within the `SampleRange`, or else the last one."""
        for solution, solver_warnings in self._solutions(part, values, valid):  # noqa: B007
            on_nodes = np.moveaxis(solution.on_nodes(), -1, 0)
            if valid.all() or SampleRange(values[:, valid]).holds(on_nodes[:, ~valid]):
                break
        return solution, Misfit(self.kernel, self.grid, values, valid, on_nodes), solver_warnings

    def _solutions(self, part: Part, values: Array, valid: Array) -> _Solutions:
        box = self._open_box(part)
        if not box or _has_wide_gaps(valid):
            return self._through_the_sum(part, values, valid)
        if precision.is_well_conditioned(part, self.grid):
            return box.solutions(values, valid)
        # Round-off may spoil either algorithm on this grid, so a test wave chooses between them.
        algorithms: list[_Algorithm] = [box.solutions, functools.partial(self._through_the_sum, part)]
        key = "long wave", self.kernel.key(part.from_potential, self.grid.spacing), self.grid.shape
        errors = cache.cached(key, lambda: self._long_wave_errors(part, algorithms))
        imprecision = precision.imprecision_warning(self.kernel.name, errors.min())
        best = algorithms[errors.argmin()]
        return ((solution, warnings or imprecision) for solution, warnings in best(values, valid))

    def _long_wave_errors(self, part: Part, algorithms: Sequence[_Algorithm]) -> Array:
        """The error of each algorithm on a long test wave. The list ends at the first that is precise enough."""
        errors: list[float] = []
        for algorithm in algorithms:

            def fitted(field: Array, algorithm: _Algorithm = algorithm) -> Array:
                solution, _ = next(algorithm(field, np.ones(self.grid.shape, bool)))
                return np.moveaxis(solution.on_nodes(), -1, 0)

            errors.append(precision.long_wave_error(part, self.grid, fitted))
            if errors[-1] < precision.PRECISE:
                break
        return np.array(errors)

    def _through_the_sum(self, part: Part, values: Array, valid: Array) -> _Solutions:
        sums = self._truncated if self.boundary == "zero" else self._continued
        return zip(sums(part, values, valid), itertools.repeat(()))

    def _open_box(self, part: Part) -> OpenBox | None:
        """The projection on an open box, or None if the options or the spec call for the paper's sum."""
        if (self.boundary, self.method) != ("open", "spline"):
            return None
        box = OpenBox(self.kernel, part, self.grid)
        if not box.projection.converges:
            return None
        self._require_memory(box.projection.bytes_needed() + 8 * _SAMPLE_COPIES * self._value_count)
        return box

    def _continued(self, part: Part, values: Array, valid: Array) -> Iterator[Solution]:
        """Candidates for an open box or a period, from the sum over the boundary stage's periodic lattice."""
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
        """Candidates for boundary="zero", from the sum over the grid's own nodes."""
        trend = Trend(self.grid, np.zeros((len(values), values.ndim)))
        degree = spline_degree(self.kernel, part)
        reach = _SPLINE_MARGIN + degree // 2 + bspline.settling_nodes(degree, _NEGLIGIBLE_INFLUENCE)
        for filled in fills_about_mean(np.array(values, order="C"), valid):
            total = LatticeSum(self.kernel, part, self.grid, filled)
            # Round a thin grid the spline's margin may not fit in memory. The sum, which it approximates, is then used.
            if self.method == "sum" or table_bytes(part.to_potential, self.grid.shape, 1, reach) > memory_limit():
                yield Solution(total, trend)
            else:
                potential = total.potential_spectrum(reach)
                shape = padded_shape(self.grid.shape, reach)
                spline = self._spline(part, self.grid.bounds(_SPLINE_MARGIN), potential, shape, _SPLINE_MARGIN)
                yield Solution(spline, trend, beyond=total)

    def _spline(self, part: Part, bounds: Array | None, potential: Array, shape: Shape, margin: int) -> Spline:
        """The spline that interpolates a potential at the nodes.

        `potential` is the Fourier transform on a period of `shape` nodes, and is overwritten.
        """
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
            collars = collars_for(grid, self.boundary == "periodic")
            lattice = math.prod(collar.nodes + collar.width for collar in collars)
            needed = 8 * (lattice * (5 * count + 2 * len(numerator.orders)) + 20 * self._value_count)
        self._require_memory(needed)

    def _require_memory(self, needed: float) -> None:
        require_memory(needed, f"fitting a grid of shape {self.grid.shape}", "use a coarser grid or a part of it")


def _has_wide_gaps(valid: Array) -> bool:
    return not valid.all() and not outside_wide_gaps(valid, periodic=False).all()


def _runs(index: Array) -> list[tuple[slice, slice]]:
    """(positions in `index`, values there) as slices, for each run of consecutive numbers. Slices copy faster."""
    ends = [0, *np.flatnonzero(np.diff(index) != 1) + 1, len(index)]
    return [(slice(a, b), slice(index[a], index[a] + b - a)) for a, b in itertools.pairwise(ends)]
