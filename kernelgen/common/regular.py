"""What counts as an evenly spaced axis, for arrays and for files alike."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from kernelgen.errors import DataError

#: How far a coordinate may be from its node, in steps. Printed coordinates are off by about 1e-3.
JITTER = 3e-3
#: The rounding of its data type may add up to this many steps. For example, float32 holds a northing to half a metre.
COARSEST_STORAGE = 0.25


def even_ends(axis: NDArray[Any], name: str) -> tuple[float, float]:
    """The first and last node of an axis that must be evenly spaced."""
    values = axis.astype(np.float64)
    if not np.isfinite(values).all():
        raise DataError(f"axis {name} has a coordinate that is not finite", "give evenly spaced numbers")
    step = abs(values[-1] - values[0]) / (len(values) - 1)
    if step == 0:
        raise DataError(f"axis {name} starts and ends at {values[0]:g}", "give evenly spaced, distinct coordinates")
    offsets = values - np.linspace(values[0], values[-1], len(values))
    errors = abs(offsets) / step
    rounding = float(np.spacing(abs(axis).max())) / step if axis.dtype.kind == "f" else 0
    if errors.max() > JITTER + min(rounding, COARSEST_STORAGE):
        raise DataError(
            f"axis {name} is unevenly spaced: {values[errors.argmax()]:.9g} is {errors.max():.2g} steps from its "
            "place on a regular grid",
            "resample the data onto a regular grid",
            "print more digits",
        )
    if errors.max() <= JITTER:
        return values[0], values[-1]
    # The ends are as coarsely rounded as the rest, so a straight line through all nodes locates them better.
    shifts = np.polyval(np.polyfit(np.linspace(0, 1, len(values)), offsets, 1), [0, 1])
    return values[0] + shifts[0], values[-1] + shifts[1]


def is_even(axis: NDArray[Any]) -> bool:
    if len(axis) < 3:
        return True
    try:
        even_ends(axis, "")
    except DataError:
        return False
    return True
