"""What counts as an evenly spaced axis, for arrays and for files alike."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from kernelgen.errors import DataError

#: How far from its place a coordinate may be, in steps. Printed coordinates are off by about 1e-3.
JITTER = 3e-3


def require_even(axis: NDArray[Any], name: str) -> None:
    values = axis.astype(np.float64)
    if not np.isfinite(values).all():
        raise DataError(f"axis {name} has a coordinate that is not finite", "give evenly spaced numbers")
    step = abs(values[-1] - values[0]) / (len(values) - 1)
    if step == 0:
        raise DataError(f"axis {name} starts and ends at {values[0]:g}", "give evenly spaced, distinct coordinates")
    offsets = abs(values - np.linspace(values[0], values[-1], len(values))) / step
    stored = float(np.spacing(abs(axis).max())) / step if axis.dtype.kind == "f" else 0
    if offsets.max() > JITTER + min(stored, 0.05):
        raise DataError(
            f"axis {name} is unevenly spaced: {values[offsets.argmax()]:.9g} is {offsets.max():.2g} steps from its "
            "place on a regular grid",
            "resample the data onto a regular grid, or print more digits",
        )
