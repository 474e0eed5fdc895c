"""Acceleration, pressure and the Q criterion as a job's variables."""

import numpy as np

from kernelgen.common import choices
from kernelgen.common.messages import Option
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError, KernelgenError, KernelgenWarning
from kernelgen.io.model import Variable
from kernelgen.io.units import length_and_time, same_unit, scale_ratio, simplified
from kernelgen.jobs.geometry.charts import Chart
from kernelgen.jobs.settings import Settings
from kernelgen.runtime.fields.field import ConstrainedField
from kernelgen.runtime.flow.shear import coefficient, require_flow_kernel
from kernelgen.runtime.kernels.kernel import Kernel


class FlowQuantities:
    def __init__(self, kernel: Kernel, length: str, velocity: str, chart: Chart, settings: Settings) -> None:
        """`length` and `velocity` are the data's units."""
        self._wanted = [one for one in choices.OF_A_FLOW if one in settings.derive]
        self._settings = settings
        self.variables: list[Variable] = []
        if "pressure" not in self._wanted and (settings.density is not None or settings.viscosity):
            raise KernelgenError("a density or viscosity serves only the pressure", Option("derive", "pressure"))
        if not self._wanted:
            return
        require_flow_kernel(kernel)
        if chart.geographic or chart.projection:
            raise KernelgenError(
                f"the {self._wanted[0]} is not derived on the globe, which curves and turns", "leave it out"
            )
        self._density = coefficient(1.0 if settings.density is None else settings.density, "density")
        coefficient(settings.viscosity, "viscosity")
        if self._wanted != ["q"]:
            _require_one_length(length, velocity)
        known = bool(length and velocity)
        pascal = known and settings.density is not None and same_unit(length, "m") and same_unit(velocity, "m/s")
        variables = {
            "acceleration": [
                Variable(f"acceleration_{axis}", simplified(f"({velocity})^2/{length}" * known))
                for axis in kernel.coordinates
            ],
            "pressure": [
                Variable(name, "Pa" * pascal) for name in ("pressure", "pressure_std")[: 1 + settings.error_bars]
            ],
            "q": [Variable("q", simplified(f"({velocity})^2/{length}^2" * known))],
        }
        self.variables = [one for name in self._wanted for one in variables[name]]

    def __call__(self, f: ConstrainedField, points: Array) -> tuple[list[Array], tuple[KernelgenWarning, ...]]:
        arrays: list[Array] = []
        found: tuple[KernelgenWarning, ...] = ()
        if "acceleration" in self._wanted:
            arrays += list(np.moveaxis(f._acceleration(points), -1, 0))
            found += tuple(filter(None, [f._rate_warning]))
        if "pressure" in self._wanted:
            from kernelgen.runtime.flow.pressure import pressure_quietly  # its solver is slow to import

            pressure, said = pressure_quietly(f, self._density, self._settings.viscosity)
            arrays += [pressure(points), *([pressure.std(points)] if self._settings.error_bars else [])]
            found += said
        if "q" in self._wanted:  # half the rotation's square less the strain rate's
            gradients = f.jacobian(points)
            arrays.append(-np.einsum("...ij,...ji->...", gradients, gradients) / 2)
        return arrays, found


def lengths_differ(length: str, velocity: str) -> bool:
    """Whether a velocity is known to be in another length than that."""
    if not (length and velocity):
        return False
    parts = length_and_time(velocity)
    return not (same_unit(length, parts[0]) if parts else scale_ratio({velocity: 1, "s": 1}, {length: 1}) == 1)


def _require_one_length(length: str, velocity: str) -> None:
    if lengths_differ(length, velocity):
        parts = length_and_time(velocity)
        raise DataError(
            f"the coordinates are in {length} and the velocity in {velocity}, so the terms of the momentum equation "
            "do not add up",
            Option("units", "si"),
            f"convert the coordinates to {parts[0] if parts else 'm'}",
            f"the velocity to {length}/{parts[1] if parts else 's'}",
            Option("spacing", phrase="give a grid's steps in the velocity's length with {}"),
        )
