"""The two ways to fit a frame, behind one interface."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from kernelgen.common.messages import Message, Option
from kernelgen.common.tensors import Array
from kernelgen.errors import KernelgenError, KernelgenWarning
from kernelgen.jobs.settings import Settings
from kernelgen.jobs.solids import solid_nodes, walls_of
from kernelgen.runtime.fields.field import ConstrainedField
from kernelgen.runtime.fitting import fit_quietly
from kernelgen.runtime.kernels.kernel import Kernel
from kernelgen.runtime.lattice.interpolant import InterpolatedPart
from kernelgen.runtime.lattice.problem import LatticeProblem
from kernelgen.runtime.numerics.arguments import real_array


@dataclass(frozen=True)
class Parts:
    #: The constrained part, then the complement if it was asked for.
    fields: list[ConstrainedField]
    warnings: tuple[KernelgenWarning, ...]
    hints: tuple[Message, ...] = ()


class Interpolating:
    def __init__(self, kernel: Kernel, axes: Sequence[Array], settings: Settings) -> None:
        settings.fit.require_unused(settings.method)
        if settings.solid_gaps or settings.error_bars:
            raise KernelgenError(
                f"the method {settings.method} has no walls and no error bars", Option("method", "fit")
            )
        self._settings = settings
        self._problem = LatticeProblem(kernel, axes, settings.boundary, settings.method, settings.workers)

    def __call__(self, values: Array) -> Parts:
        fitted = self._problem.solve(values, self._settings.split)
        fields: list[ConstrainedField] = [
            InterpolatedPart(self._problem, one, self._settings.fill_value) for one in fitted
        ]
        return Parts(fields, fitted[0].warnings, fitted[0].hints)


class Fitting:
    def __init__(self, kernel: Kernel, axes: Sequence[Array], settings: Settings, shear: Array) -> None:
        self._kernel, self._axes, self._settings = kernel, tuple(axes), settings
        self._options = settings.fit.with_boundary(settings.boundary, axes)
        if self._options.noise is not None and np.shape(self._options.noise)[-1:] in ((), (1,), shear.shape):
            self._options = replace(self._options, noise=real_array(self._options.noise, "the noise levels") * shear)

    def __call__(self, values: Array) -> Parts:
        settings, options = self._settings, self._options
        if settings.solid_gaps:
            options = replace(
                options, walls=walls_of(solid_nodes(np.asarray(np.isnan(values).all(axis=-1))), self._axes)
            )
        fitted, found = fit_quietly(
            self._kernel, self._axes, values, options, settings.fill_value, settings.workers, settings.split
        )
        return Parts([fitted, *([fitted.complement] if settings.split else [])], found)
