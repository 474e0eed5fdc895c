"""What the finite and the periodic lattice sum have in common."""

import warnings
from collections.abc import Iterator, Sequence

import numpy as np

from kernelgen.common.messages import Option
from kernelgen.common.multiindex import Orders
from kernelgen.common.tensors import Array, along
from kernelgen.errors import KernelgenError, SlowWarning
from kernelgen.runtime.fields.evaluator import Quantity
from kernelgen.runtime.kernels.kernel import Part
from kernelgen.runtime.kernels.operator import Operator

_SLOW_SECONDS = 60


def sum_kernel(part: Part, quantity: Quantity) -> tuple[Operator, Orders]:
    """Returns (operator, ν) such that the quantity is the lattice sum with the kernel q D^ν operator(D) Θ.

    Θ is the Green function and q the finite-difference stencil, as in docs/method.md.
    """
    if quantity is None:
        return part.to_potential, (0,) * len(part.to_potential.orders[0])
    return part.numerator, quantity


def warn_if_slow(seconds: float, points: int) -> None:
    if seconds > _SLOW_SECONDS:
        warning = SlowWarning(
            f"the direct sum at {points} points will take about {seconds / 60:.0f} minutes",
            Option("method", "spline", "use {}, which takes under a microsecond a point inside the box"),
            "evaluate on a grid, which uses the FFT",
        )
        warnings.warn(warning, stacklevel=2)


def mirrored(
    octant: Array, orders: Sequence[Orders], index: Sequence[Array], signs: Sequence[Array]
) -> Iterator[Array]:
    """Yields each derivative of a kernel on a whole period, from its table `octant` at offsets ≥ 0.

    For each axis, `index` gives each node's entry in the table, and `signs` the sign of its offset. A derivative is an
    odd function along the axes where its order is odd, and even along the others.
    """
    for values, derivative in zip(octant, orders, strict=True):
        table = values[np.ix_(*index)]
        for axis in np.flatnonzero(np.array(derivative) % 2).tolist():
            table *= along(signs[axis], axis, table.ndim)
        yield table


def not_exportable() -> KernelgenError:
    return KernelgenError("the paper's lattice sum cannot be exported", Option("method", "spline", "use {}"))
