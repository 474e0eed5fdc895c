"""The fields that `fit` returns."""

import functools
import numbers
from collections.abc import Sequence
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from kernelgen.common.multiindex import Orders
from kernelgen.common.tensors import Array, subdivided
from kernelgen.errors import KernelgenError, quoted
from kernelgen.runtime.fields.evaluator import Quantity
from kernelgen.runtime.fields.field import ConstrainedField
from kernelgen.runtime.fields.grid import SampleGrid, refined_shape
from kernelgen.runtime.fields.report import FitReport, RegressionReport
from kernelgen.runtime.fields.solution import State
from kernelgen.runtime.numerics import threads
from kernelgen.runtime.numerics.arguments import as_orders, positive_integer


class NotStoredError(KernelgenError):
    """A loaded field is asked for more than its file holds."""


class Inference(Protocol):
    """What a fit can tell beside its field."""

    nodes: SampleGrid

    def complement(self) -> State: ...

    def std(self, points: Array, nu: Orders) -> Array:
        """(n, m): the standard errors of the derivative `nu`."""

    def draws(self, count: int, seed: int) -> list[State]: ...

    def reach(self, points: Array) -> Array:
        """(n,): whether they lie among the samples."""


class FittedPart(ConstrainedField):
    """A field from `fit`, its complement or one of its draws."""

    method = "fit"

    def __init__(
        self, state: State, nodes: SampleGrid, report: FitReport, fill_value: float | None, workers: int | None
    ) -> None:
        super().__init__(state.solution, report, fill_value, workers)
        self._rate, self._nodes = state.rate, nodes
        self.boundary = "periodic" if nodes.periods.all() else "open"

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.kernel.name} of {self._report.nodes} samples>"

    def _as_given(self, refine: int, quantity: Quantity) -> tuple[tuple[Array, ...], Array]:
        axes = self._refined_axes(refine)
        return axes, self._on_axes(axes, quantity)

    def _refined_axes(self, refine: int) -> tuple[Array, ...]:
        refine = positive_integer(refine, "refine")
        refined_shape(tuple(map(len, self._nodes.axes)), refine, False, len(self.kernel.components))
        axes = []
        for axis, period, (low, high) in zip(*self._nodes, self._solution.evaluator.bounds.T, strict=True):
            count = len(axis) * refine if np.ptp(axis) < period * (1 - 1e-9) else (len(axis) - 1) * refine + 1
            fine = subdivided(np.append(axis, axis[0] + np.copysign(period, axis[1] - axis[0])), refine, count)
            axes.append(fine[(fine >= low) & (fine <= high)])
        return tuple(axes)


class FittedField(FittedPart):
    """A field that obeys a kernel's constraints exactly, fitted to noisy or scattered samples by `fit`.

    `on_grid` uses the samples' axes, or for scattered samples an even grid with about as many nodes. The report adds
    `noise` (m,), `smoothing` (a length; the geometric mean if the axes got different ones) and `outliers` (a boolean
    for each sample), and its other figures leave the outliers out.
    """

    report: RegressionReport

    def __init__(
        self,
        problem: Inference,
        solution: State,
        report: RegressionReport,
        fill_value: float | None,
        workers: int | None,
    ) -> None:
        super().__init__(solution, problem.nodes, report, fill_value, workers)
        self._inference = problem

    @functools.cached_property
    def complement(self) -> FittedPart:
        """The part that breaks the constraints. The two add up to the denoised data."""
        with threads.limit(self.workers):
            return self._sibling(self._inference.complement())

    def std(self, points: ArrayLike, nu: Sequence[int] | None = None) -> Array:
        """The standard error of each component, or of its derivative `nu`, at (..., d) points, as (..., m).

        It is the posterior's standard deviation. The first call costs up to a few fits.
        """
        values = self(points, nu)  # refuses or fills as the field does
        flat = self._points(points)[0]
        result = values.reshape(-1, values.shape[-1])
        inside = self._solution.evaluator.covers(flat)
        if inside.any():
            with threads.limit(self.workers):
                result[inside] = self._inference.std(flat[inside], as_orders(nu, self.kernel.dimension))
        return result.reshape(values.shape)

    def draws(self, count: int, seed: int = 0) -> list[FittedPart]:
        """Random fields from the posterior, each of which obeys the constraints.

        The spread of anything that is computed from them, such as a flux or a path, is its error.
        """
        count = positive_integer(count, "count")
        if not isinstance(seed, numbers.Integral) or seed < 0:
            raise KernelgenError(f"the seed is {quoted(seed)}", "give a whole number from 0 on")
        with threads.limit(self.workers):
            return list(map(self._sibling, self._inference.draws(count, int(seed))))

    def _reach(self, points: Array) -> Array:
        return self._inference.reach(points)

    def _sibling(self, state: State) -> FittedPart:
        sibling = FittedPart(state, self._nodes, self._report, self.fill_value, self.workers)
        sibling.labels = self.labels
        return sibling
