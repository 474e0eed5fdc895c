"""Checks of the arguments that several kinds of field take."""

import numbers

import numpy as np
from numpy.typing import ArrayLike

from kernelgen.common.tensors import Array
from kernelgen.errors import DataError, KernelgenError, quoted
from kernelgen.runtime.kernels.kernel import Kernel
from kernelgen.runtime.numerics.arguments import real_array


def check_fill_value(fill_value: object) -> None:
    if fill_value is not None and not isinstance(fill_value, numbers.Real):
        raise KernelgenError(f"fill_value is {quoted(fill_value)}", "give one number, such as numpy.nan")


def require_velocity(kernel: Kernel) -> None:
    if kernel.time_axis is not None:
        raise KernelgenError(
            f"time is a coordinate of {kernel.name}, so its field is not a steady velocity", "use its jacobian"
        )
    if len(kernel.components) != kernel.dimension or kernel.shear:
        raise KernelgenError(
            f"{kernel.name} has {len(kernel.components)} components in {kernel.dimension}D, so it is not a velocity",
            "use a field with one component for each axis",
        )


def path_times(kernel: Kernel, given: ArrayLike, rtol: float) -> Array:
    """Checks the arguments of `trace`, and returns its times as an array."""
    require_velocity(kernel)
    times = real_array(given, "the times")
    is_list = times.ndim == 1 and times.size and np.isfinite(times).all()
    if not (is_list and (np.all(np.diff(times) > 0) or np.all(np.diff(times) < 0))):
        raise DataError(f"the times are {quoted(times)}", "give a list that rises or falls strictly")
    if not (isinstance(rtol, numbers.Real) and 1e-14 <= rtol < 1):
        raise DataError(f"rtol is {quoted(rtol)}", "give a number from 1e-14 to below 1")
    return times
