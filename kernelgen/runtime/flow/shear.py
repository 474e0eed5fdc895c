"""The stress of a Newtonian fluid on a wall."""

from __future__ import annotations

import math
import numbers
import warnings

import numpy as np
from numpy.typing import ArrayLike

from kernelgen.common.tensors import Array
from kernelgen.errors import DataError, KernelgenError, KernelgenWarning, quoted
from kernelgen.runtime.fields.field import ConstrainedField
from kernelgen.runtime.fields.report import RegressionReport
from kernelgen.runtime.fields.requirements import require_velocity
from kernelgen.runtime.kernels.kernel import Kernel
from kernelgen.runtime.numerics.arguments import as_points
from kernelgen.runtime.regression.inputs.samples import unit_vectors

# A fit that removes less than this fraction of the energy has smoothed too little to flatten the slope at a wall.
_SMOOTHED = 1e-6


def wall_shear(f: ConstrainedField, points: ArrayLike, normals: ArrayLike, viscosity: float = 1.0) -> Array:
    """The wall shear stress: the tangential part of the traction μ (∇u + ∇uᵀ) n that the fluid exerts on a wall.

    It is a derivative at the very edge of the samples, where smoothing flattens the slope. So give `fit` the wall too,
    as `walls=[Wall(points)]`. A fit of noisy samples without a wall draws a warning.

    Args:
        f: The velocity: a fitted field, `series.at(t)` or a `QuasiInterpolant`.
        points: (..., d) points on the wall.
        normals: The wall's normal n at each point, (..., d), or one for all, (d,). Normals point into the fluid, and
            may have any length.
        viscosity: The dynamic viscosity μ.

    Returns:
        The stress vector at each point, (..., d).

    Examples:
        >>> import numpy as np, kernelgen
        >>> axes = (np.linspace(0, 1, 9),) * 2
        >>> x, y = np.meshgrid(*axes, indexing="ij")
        >>> couette = kernelgen.QuasiInterpolant("div_free_2d", axes, np.dstack([3 * y, 0 * x]))
        >>> kernelgen.wall_shear(couette, [0.5, 0], normals=[0, 1], viscosity=2)[0].round(9).item()
        6.0
    """
    require_flow(f)
    gradients = f.jacobian(points)
    flat, shape = as_points(normals, f.kernel.dimension, "normals")
    if shape not in ((), gradients.shape[:-2]):
        raise DataError(f"the normals have shape {np.shape(normals)}", "give one for each point, or one for all")
    inward = unit_vectors(flat, "normal").reshape(*shape, -1)
    stress = coefficient(viscosity, "viscosity") * (gradients + gradients.swapaxes(-1, -2))
    traction = np.einsum("...ij,...j->...i", stress, inward)
    shear = traction - np.sum(traction * inward, axis=-1, keepdims=True) * inward
    report = f._report
    if isinstance(report, RegressionReport) and not report.has_walls and report.removed_energy > _SMOOTHED:
        cause = "the fit was given no wall, so its smoothing flattens the slope there, beyond what its error bars show"
        warnings.warn(KernelgenWarning(cause, "fit again with walls=[Wall(points)]"), stacklevel=2)
    return np.where(f._has_value(points)[..., None], shear, f(points))


def require_flow(f: object) -> None:
    if not isinstance(f, ConstrainedField):
        raise KernelgenError(f"{quoted(f)} is not a real field", "give what fit returns, or series.at(t) of a series")
    require_flow_kernel(f.kernel)


def require_flow_kernel(kernel: Kernel) -> None:
    require_velocity(kernel)
    if all(name[0] in "BHE" for name in kernel.components):  # a magnetic or electric field
        raise KernelgenError(
            f"{kernel.name} has the components {', '.join(kernel.components)}, so it is not a velocity",
            "fit a flow, as with div_free_2d or div_free_3d",
        )


def coefficient(value: object, name: str) -> float:
    """A density or a viscosity, checked. A viscosity may be zero."""
    if not (isinstance(value, numbers.Real) and 0 <= float(value) < math.inf) or (name == "density" and not value):
        raise DataError(f"the {name} is {quoted(value)}", "give a positive number, in the data's units")
    return float(value)
