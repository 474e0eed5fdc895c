"""Acceleration, pressure, the Q criterion and the wall shear as a job's variables."""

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
from kernelgen.runtime.flow.derived import q_criterion
from kernelgen.runtime.flow.nearest_wall import NearestWall
from kernelgen.runtime.flow.shear import coefficient, require_flow_kernel
from kernelgen.runtime.kernels.kernel import Kernel
from kernelgen.runtime.regression.inputs.walls.wall import surfaces_among

_KINEMATIC = "acceleration", "q"


class FlowQuantities:
    def __init__(self, kernel: Kernel, length: str, velocity: str, chart: Chart, settings: Settings) -> None:
        """`length` and `velocity` are the data's units."""
        self._wanted = [one for one in choices.FLOW_QUANTITIES if one in settings.derive]
        self._settings = settings
        self.variables: list[Variable] = []
        self.kinematic: list[Variable] = []
        has_shear = "wall_shear" in self._wanted
        if "pressure" not in self._wanted and (settings.density is not None or (settings.viscosity and not has_shear)):
            raise KernelgenError(
                "a density or viscosity was given, but no pressure is derived", Option("derive", "pressure")
            )
        if has_shear and not settings.viscosity:
            raise KernelgenError("the wall shear needs the dynamic viscosity", Option("viscosity"))
        if has_shear and not (settings.solid_gaps or surfaces_among(settings.fit.walls)):
            raise KernelgenError("the wall shear needs a wall from a mask or a surface file", Option("walls"))
        if not self._wanted:
            return
        require_flow_kernel(kernel)
        if chart.geographic or chart.projection:
            raise KernelgenError(
                f"the {self._wanted[0]} is not derived on the globe, as it would lack curvature and Coriolis terms",
                "leave it out",
            )
        self._density = coefficient(1.0 if settings.density is None else settings.density, "density")
        coefficient(settings.viscosity, "viscosity")
        if self._wanted != ["q"]:
            _require_one_length(length, velocity)
        known = bool(length and velocity)
        is_si = known and same_unit(length, "m") and same_unit(velocity, "m/s")
        acceleration_unit = simplified(f"({velocity})^2/{length}") if known else ""
        stress_unit = "Pa" if is_si else ""
        variables = {
            "acceleration": [Variable(f"acceleration_{axis}", acceleration_unit) for axis in kernel.coordinates],
            "pressure": [Variable("pressure", "" if settings.density is None else stress_unit)],
            "wall_shear": [Variable(f"wall_shear_{axis}", stress_unit) for axis in kernel.coordinates],
            "q": [Variable("q", simplified(f"({velocity})^2/{length}^2") if known else "")],
        }
        self._names = {name: [one.name for one in variables[name]] for name in self._wanted}
        #: The variables that a complement has too. It has no pressure and no wall shear of its own.
        self.kinematic = [one for name in self._wanted if name in _KINEMATIC for one in variables[name]]
        self.variables = [one for name in self._wanted for one in variables[name]]

    def of_motion(self, f: ConstrainedField, points: Array) -> dict[str, Array]:
        """The acceleration and the Q criterion, as far as they are wanted."""
        arrays = {"q": q_criterion(f.jacobian(points))} if "q" in self._wanted else {}
        if "acceleration" in self._wanted:
            arrays |= zip(self._names["acceleration"], np.moveaxis(f._acceleration(points), -1, 0), strict=True)
        return arrays

    def on_walls(self, f: ConstrainedField, nearest: NearestWall) -> dict[str, Array]:
        shear = nearest.shear(f, self._settings.viscosity)
        return dict(zip(self._names["wall_shear"], np.moveaxis(shear, -1, 0), strict=True))

    def pressure(self, f: ConstrainedField, points: Array) -> tuple[dict[str, Array], tuple[KernelgenWarning, ...]]:
        """The pressure and its standard error if they are wanted, and the warnings of the acceleration and pressure."""
        found = tuple(filter(None, [f._rate_warning])) if "acceleration" in self._wanted else ()
        if "pressure" not in self._wanted:
            return {}, found
        from kernelgen.runtime.flow.pressure import pressure_quietly  # its solver is slow to import

        pressure, of_pressure = pressure_quietly(f, self._density, self._settings.viscosity)
        errors = {"pressure_std": pressure.std(points)} if self._settings.error_bars else {}
        return {"pressure": pressure(points), **errors}, found + of_pressure


def lengths_differ(length: str, velocity: str) -> bool:
    """Whether both units are given, and the length in the velocity's unit is not known to be `length`."""
    if not (length and velocity):
        return False
    if parts := length_and_time(velocity):
        return not same_unit(length, parts[0])
    return scale_ratio({velocity: 1, "s": 1}, {length: 1}) != 1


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
