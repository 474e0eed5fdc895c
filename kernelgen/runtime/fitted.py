"""The fields that `fit` returns."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from kernelgen.common.tensors import Array, subdivided
from kernelgen.runtime.fields.error_bars import ErrorBars, Seeds
from kernelgen.runtime.fields.evaluator import Quantity
from kernelgen.runtime.fields.field import ConstrainedField
from kernelgen.runtime.fields.grid import SampleGrid, refined_shape
from kernelgen.runtime.fields.report import FitReport, RegressionReport
from kernelgen.runtime.fields.solution import State
from kernelgen.runtime.inference import Inference, inference_record, read_inference
from kernelgen.runtime.numerics import threads
from kernelgen.runtime.numerics.arguments import as_orders, positive_integer
from kernelgen.runtime.storage.archive import Record
from kernelgen.runtime.storage.records import Reader, Writer, finite_numbers


class FittedPart(ConstrainedField):
    """The base of a fitted field, its complement and its posterior draws. Its `on_grid` uses the samples' own axes."""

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
            # A periodic axis has one more cell, from its last sample to the next period's first.
            has_closing_cell = np.ptp(axis) < period * (1 - 1e-9)
            count = len(axis) * refine if has_closing_cell else (len(axis) - 1) * refine + 1
            next_period = axis[0] + np.copysign(period, axis[1] - axis[0])
            fine = subdivided(np.append(axis, next_period), refine, count)
            axes.append(fine[(fine >= low) & (fine <= high)])
        return tuple(axes)

    def _record(self, writer: Writer) -> Record:
        return super()._record(writer) | {"kind": "part", "nodes": self._nodes._asdict()}

    @classmethod
    def _from_state(cls, state: State, report: Any, record: Record, reader: Reader) -> ConstrainedField:
        return cls(state, SampleGrid(**record["nodes"]), report, reader.fill_value(record), reader.workers)


_Part = TypeVar("_Part", bound=FittedPart)


class FittedField(FittedPart, ErrorBars):
    """A field that obeys the constraints exactly, fitted to noisy or scattered samples by `fit`.

    Call it at any points of its region for its values or derivatives. It is the posterior mean, and `std`,
    `derived_std` and `draws` give its uncertainty. Fields can be added, subtracted and multiplied by numbers.

    `report` is a `RegressionReport`, with the noise, the smoothing and the outliers that the fit found. `on_grid` uses
    the samples' axes or, for scattered samples, an evenly spaced grid with about as many nodes as there are samples.

    In shapes, d is the number of coordinates and m the number of components.
    """

    report: RegressionReport
    _can_save_error_bars = True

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
        """The part of the data that breaks the constraints. `f + f.complement` is the measurement without its noise.

        For div u = 0 it is the curl-free part. It is a field too, with error bars of its own.
        """
        with threads.limit(self.workers):
            return self._like_this(FittedComplement(self))

    def std(self, points: ArrayLike, nu: Sequence[int] | None = None) -> Array:
        """The standard error of each component, or of its derivative `nu`, at (..., d) points, as (..., m).

        It is the standard deviation of the posterior, so about 95% of the errors should lie within twice this value.
        The first call can take as long as a few fits.
        """
        values = self(points, nu)  # points outside raise an error or get the fill value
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

    def _record(self, writer: Writer) -> Record:
        grid = self._grid
        sampled, within = (find(grid.nodes()).reshape(grid.shape) for find in (self._reach, self._within))
        # The complement of a sum of sources or waves would cost another fit, so it is not stored by default.
        has_complement = self.kernel.has_potential and not self.kernel.dispersion
        record = super()._record(writer) | {"kind": "fit", "sampled": sampled, "within": within}
        return record | inference_record(self._inference, writer, has_complement)

    @classmethod
    def _from_state(cls, state: State, report: Any, record: Record, reader: Reader) -> ConstrainedField:
        sampled = finite_numbers(record["sampled"], *state.solution.evaluator.grid.shape) > 0
        inference = read_inference(record, reader, state.solution, sampled)
        return cls(inference, state, report, reader.fill_value(record), reader.workers)


class FittedComplement(FittedPart, ErrorBars):
    """The part of the samples that breaks the constraints. If the fit found none, it and its error bars are zero."""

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
