"""Masked regions as solid bodies."""

from collections.abc import Sequence

import numpy as np

from kernelgen.common.tensors import Array
from kernelgen.runtime.fields.grid import with_small_gaps_filled
from kernelgen.runtime.regression.inputs.walls.wall import Surface, Wall


def solid_nodes(missing: Array) -> Array:
    """The missing nodes, without small drop-outs. A frame with no samples at all has no solid nodes."""
    return np.zeros_like(missing) if missing.all() else ~with_small_gaps_filled(~missing)


def wall_of(missing: Array, axes: Sequence[Array], slip: bool = True) -> Surface:
    return Wall.from_mask(axes, ~solid_nodes(missing), slip=slip)
