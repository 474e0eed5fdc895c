"""The public class for samples on a regular grid."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

from numpy.typing import ArrayLike

from kernelgen.runtime.fields.field import ConstrainedField, GivenSamples
from kernelgen.runtime.fields.report import FitReport
from kernelgen.runtime.fields.requirements import check_fill_value
from kernelgen.runtime.fields.solution import LatticeFit, Solution, State
from kernelgen.runtime.given_kernel import KernelLike, as_kernel
from kernelgen.runtime.lattice.problem import LatticeProblem
from kernelgen.runtime.storage.archive import Record
from kernelgen.runtime.storage.records import Reader, Writer


class QuasiInterpolant(ConstrainedField):
    """A field that follows gridded samples and obeys a kernel's constraints exactly.

    Args:
        kernel: A built-in name, a Spec or its YAML path, a Kernel, or a generated module.
        axes: One evenly spaced 1-D array for each coordinate, rising or falling, of at least 3 nodes.
        values: Shape (nx, ny, ..., m). A NaN or a masked entry makes its whole node missing.
        boundary: "open" if the box is a window on a larger field. "periodic" if the samples are one period, without
            its repeated end. "zero" if the field vanishes outside the box: this is the paper's truncated sum, which
            can be evaluated anywhere.
        method: "spline" is a piecewise polynomial field, whose cost per point does not depend on the grid's size. On
            an open box it is the least-squares fit to the samples. With other boundaries, or with wide gaps, it
            approximates the paper's sum. "sum" is that sum itself.
        fill_value: The value at points outside an open box. If it is given, a point with a NaN coordinate gives NaN.
            Without it, both kinds of point raise an error.
        workers: The most threads to use. By default, every core.

    Examples:
        >>> import numpy as np, kernelgen
        >>> axes = (np.linspace(0, 1, 9),) * 2
        >>> x, y = np.meshgrid(*axes, indexing="ij")
        >>> f = kernelgen.QuasiInterpolant("div_free_2d", axes, np.dstack([x, -y]))
        >>> f([0.3, 0.4]).round(9)
        array([ 0.3, -0.4])
    """

    def __init__(
        self,
        kernel: KernelLike,
        axes: Sequence[ArrayLike],
        values: ArrayLike,
        boundary: str = "open",
        method: str = "spline",
        *,
        fill_value: float | None = None,
        workers: int | None = None,
    ) -> None:
        check_fill_value(fill_value)
        problem = LatticeProblem(as_kernel(kernel), axes, boundary, method, workers)
        (fitted,) = problem.solve(values)
        super().__init__(fitted.solution, fitted.report, fill_value, workers)
        self.boundary, self.method = boundary, method
        self._samples = GivenSamples(axes, values, scattered=False)
        for warning in fitted.warnings:
            warnings.warn(warning, stacklevel=2)

    def __repr__(self) -> str:
        return f"<QuasiInterpolant {self.kernel.name} on {self._grid.shape}, {self.boundary}, {self.method}>"

    def _record(self, writer: Writer) -> Record:
        return super()._record(writer) | {"kind": "lattice", "boundary": self.boundary, "method": self.method}

    @classmethod
    def _from_state(cls, state: State, report: Any, record: Record, reader: Reader) -> ConstrainedField:
        boundary, method = record["boundary"], record["method"]
        return InterpolatedPart(state.solution, report, boundary, method, reader.fill_value(record), reader.workers)


class InterpolatedPart(QuasiInterpolant):
    """A QuasiInterpolant made from a finished solution, such as one part of a decomposition or a loaded field."""

    def __init__(
        self,
        solution: Solution,
        report: FitReport,
        boundary: str,
        method: str,
        fill_value: float | None,
        workers: int | None,
    ) -> None:
        ConstrainedField.__init__(self, solution, report, fill_value, workers)
        self.boundary, self.method = boundary, method

    @classmethod
    def of(cls, problem: LatticeProblem, fitted: LatticeFit, fill_value: float | None) -> InterpolatedPart:
        return cls(fitted.solution, fitted.report, problem.boundary, problem.method, fill_value, problem.workers)
