"""`fit`, and the field that it returns."""

import functools
import numbers
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kernelgen.common.tensors import Array, subdivided
from kernelgen.errors import KernelgenError, KernelgenWarning, quoted
from kernelgen.runtime.fields.evaluator import Quantity
from kernelgen.runtime.fields.field import ConstrainedField, check_fill_value
from kernelgen.runtime.fields.grid import refined_shape
from kernelgen.runtime.fields.report import FitReport, RegressionReport
from kernelgen.runtime.fields.solution import Solution, forced
from kernelgen.runtime.kernels.kernel import Kernel
from kernelgen.runtime.kernels.loader import KernelLike, as_kernel
from kernelgen.runtime.numerics import threads
from kernelgen.runtime.numerics.arguments import as_orders, positive_integer
from kernelgen.runtime.regression.inputs.options import FitOptions
from kernelgen.runtime.regression.inputs.request import read_request
from kernelgen.runtime.regression.inputs.samples import Wall
from kernelgen.runtime.regression.potential_problem import PotentialProblem
from kernelgen.runtime.regression.problem import Problem
from kernelgen.runtime.regression.source_problem import SourceProblem


class FittedPart(ConstrainedField):
    """A field from `fit`, or its complement."""

    method = "fit"

    def __init__(
        self,
        problem: Problem,
        solution: Solution,
        report: FitReport,
        fill_value: float | None,
        workers: int | None,
    ) -> None:
        super().__init__(solution, report, fill_value, workers)
        self._problem = problem
        self.boundary = "periodic" if all(problem.region.domain.periodic) else "open"

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.kernel.name} of {self._report.nodes} samples>"

    def _as_given(self, refine: int, quantity: Quantity) -> tuple[tuple[Array, ...], Array]:
        """The samples' own grid within the box, or an even one with about as many nodes."""
        region, refine = self._problem.region, positive_integer(refine, "refine")
        refined_shape(self._grid.shape, refine, False, len(self.kernel.components))
        axes = []
        for index, (low, high) in enumerate(region.bounds.T):
            periodic, length = region.domain.periodic[index], region.domain.lengths[index]
            if self._problem.samples.axes is None:
                axis = np.linspace(
                    self._grid.origin[index], self._grid.end[index], self._grid.shape[index], endpoint=not periodic
                )
            else:
                axis = self._problem.samples.axes[index]
            count = (
                len(axis) * refine if periodic and np.ptp(axis) < length * (1 - 1e-9) else (len(axis) - 1) * refine + 1
            )
            closed = np.append(axis, axis[0] + np.copysign(length, axis[1] - axis[0]))
            fine = subdivided(closed, refine, count)
            axes.append(fine[(fine >= low) & (fine <= high)])
        return tuple(axes), self._on_axes(axes, quantity)


class FittedField(FittedPart):
    """A field that obeys a kernel's constraints exactly, fitted to noisy or scattered samples by `fit`.

    `on_grid` uses the samples' axes, or for scattered samples an even grid with about as many nodes. The report adds
    `noise` (m,), `smoothing` (a length; the geometric mean if the axes got different ones) and `outliers` (a boolean
    for each sample), and its other figures leave the outliers out.
    """

    report: RegressionReport

    @functools.cached_property
    def complement(self) -> FittedPart:
        """The part that breaks the constraints. The two add up to the denoised data."""
        with threads.limit(self.workers):
            solution = self._problem.complement()
        return FittedPart(self._problem, solution, self._report, self.fill_value, self.workers)

    def std(self, points: ArrayLike, nu: Sequence[int] | None = None) -> Array:
        """(..., d) -> (..., m): the standard error of each component, or of its derivative `nu`.

        It is the posterior's standard deviation. The first call costs up to a few fits.
        """
        values = self(points, nu)  # refuses or fills as the field does
        flat, result = self._points(points)[0], values.reshape(-1, values.shape[-1])
        inside = self._solution.evaluator.covers(flat)
        if inside.any():
            with threads.limit(self.workers):
                result[inside] = self._problem.std(flat[inside], as_orders(nu, self.kernel.dimension))
        return result.reshape(values.shape)

    def draws(self, count: int, seed: int = 0) -> list[FittedPart]:
        """Random fields from the posterior, each of which obeys the constraints.

        The spread of anything that is computed from them, such as a flux or a path, is its error.
        """
        count = positive_integer(count, "count")
        if not isinstance(seed, numbers.Integral) or seed < 0:
            raise KernelgenError(f"the seed is {quoted(seed)}", "give a whole number from 0 on")
        with threads.limit(self.workers):
            solutions = list(self._problem.draws(count, np.random.default_rng(seed)))
        fields = (forced(one, self._problem.request.particular) for one in solutions)
        return [FittedPart(self._problem, one, self._report, self.fill_value, self.workers) for one in fields]


def fit(
    kernel: KernelLike,
    points: Any,
    values: ArrayLike,
    *,
    noise: ArrayLike | None = None,
    smoothing: float | None = None,
    outliers: bool = True,
    directions: ArrayLike | None = None,
    walls: Sequence[Wall] = (),
    box: ArrayLike | None = None,
    period: Sequence[float | None] | None = None,
    overlap: float | None = None,
    tracks: ArrayLike | bool | None = None,
    fill_value: float | None = None,
    workers: int | None = None,
) -> FittedField:
    """Fit a field that obeys the constraints to measurements, which may be noisy, gappy, scattered or wild.

    Args:
        kernel: A Kernel, a generated module or a built-in name.
        points: (n, d), or a tuple of rising or falling axes of any spacing. Copies of a sample count once.
        values: (n, m), or (nx, ny, ..., m) on axes. NaN marks only that entry as missing.
        noise: The standard deviation: one number, one for each component, or one for each value. 0 means clean. By
            default it is estimated for each component.
        smoothing: The wavelength whose amplitude is halved, in the coordinates' units. By default the data choose it.
            A component that is noisier than the others is smoothed somewhat more.
        outliers: Whether to find wild samples and leave them out.
        directions: (n, m). `values` is then (n,): the field's part along each, as a radar reads it.
        walls: Places where the field, or its normal part, is zero.
        box: (low, high) for each axis: where the field answers. By default the extent of samples and walls.
        period: For each axis, its period or None.
        overlap: On a regular grid, the share by which PIV windows overlap, such as 0.5, so that neighbours share their
            noise. 0 means white noise. By default it is found from the data.
        tracks: A label for each sample, or True for one track. A track's samples are in the order in which they were
            taken, and their noise may drift along it. Without tracks, the samples' order does not matter.
        fill_value: What points outside the box give. Without it they raise.
        workers: The most threads to use. By default, every core.
    """
    fitted, found = fit_quietly(
        as_kernel(kernel),
        points,
        values,
        FitOptions(noise, smoothing, outliers, directions, walls, box, period, overlap, tracks),
        fill_value,
        workers,
    )
    for warning in found:
        warnings.warn(warning, stacklevel=2)
    return fitted


def fit_quietly(
    kernel: Kernel,
    points: Any,
    values: ArrayLike,
    options: FitOptions,
    fill_value: float | None,
    workers: int | None,
    split: bool = False,
) -> tuple[FittedField, tuple[KernelgenWarning, ...]]:
    """The warnings are returned, not raised. A decomposition is not told that it removes much."""
    check_fill_value(fill_value)
    with threads.limit(workers):
        request = read_request(kernel, points, values, options)
        problem = PotentialProblem(request) if kernel.has_potential else SourceProblem(request)
        found = problem.warnings + (() if split else problem.violations())
        return FittedField(
            problem, forced(problem.solution, request.particular), problem.report, fill_value, workers
        ), found
