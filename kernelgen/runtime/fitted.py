"""The fields that `fit` returns."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any, Protocol, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from kernelgen.common.multiindex import Orders
from kernelgen.common.tensors import Array, subdivided
from kernelgen.errors import KernelgenError
from kernelgen.runtime.fields.error_bars import ErrorBars, Seeds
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

    @property
    def origin(self) -> object:
        """The same object for all that come from one fit."""

    def complement(self) -> State: ...

    def std(self, points: Array, nu: Orders) -> Array:
        """(n, m): the standard errors of the derivative `nu`."""

    def draws(self, count: int, seed: int, part: int = 0) -> list[State]:
        """Of the constrained part (0) or the complement (1). With one count and seed, they belong together."""

    def reach(self, points: Array) -> Array:
        """(n,): whether they lie among the samples."""

    def within(self, points: Array) -> Array:
        """(n,): whether they lie in the sampled region, which ends half a spacing beyond the outermost samples."""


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


_Part = TypeVar("_Part", bound=FittedPart)


class FittedField(FittedPart, ErrorBars):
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
    def complement(self) -> FittedComplement:
        """The part that breaks the constraints. The two add up to the denoised data."""
        with threads.limit(self.workers):
            return self._like_this(FittedComplement(self))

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

    def _draws(self, count: int, seeds: Seeds, part: int = 0) -> list[Any]:
        with threads.limit(self.workers):
            states = self._inference.draws(count, seeds.of(self._inference.origin), part)
        return [self._like_this(FittedPart(state, *self._shared)) for state in states]

    def _reach(self, points: Array) -> Array:
        return self._inference.reach(points)

    def _within(self, points: Array) -> Array:
        return self._inference.within(points)

    @property
    def _shared(self) -> tuple[SampleGrid, FitReport, float | None, int | None]:
        return self._nodes, self._report, self.fill_value, self.workers

    def _like_this(self, other: _Part) -> _Part:
        other.labels, other._walls = self.labels, self._walls
        return other


class FittedComplement(FittedPart, ErrorBars):
    """The part of the samples that breaks the constraints. It is zero, without an error, if the fit found none."""

    def __init__(self, fitted: FittedField) -> None:
        super().__init__(fitted._inference.complement(), *fitted._shared)
        self._fitted = fitted

    def _draws(self, count: int, seeds: Seeds) -> list[Any]:
        draws = self._fitted._draws(count, seeds, part=1)
        for draw in draws:
            draw.fill_value = self.fill_value
        return draws

    def _reach(self, points: Array) -> Array:
        return self._fitted._reach(points)

    def _within(self, points: Array) -> Array:
        return self._fitted._within(points)
