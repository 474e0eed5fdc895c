"""Whether a way of fitting still has its digits on a grid. Derivatives of high order lose them as it gets finer."""

from collections.abc import Callable

import numpy as np

from kernelgen.common.messages import Option
from kernelgen.common.tensors import Array
from kernelgen.errors import ConvergenceWarning, KernelgenWarning, MisfitWarning
from kernelgen.runtime.fields.grid import Grid
from kernelgen.runtime.kernels.kernel import Part

# Up to this condition number of the normal equations, round-off is far below the spline's own error.
_WELL_CONDITIONED = 1e12
#: A way that gives a long wave back within this share is as good as any.
PRECISE = 1e-5
# One that misses it by more draws a warning.
_IMPRECISE = 2e-3
# The long wave turns by so many radians across the box, and by no more than this from node to node.
_ACROSS_THE_BOX, _FROM_NODE_TO_NODE = 2.0, 0.1
# The parts of a split may miss a sample near an edge by this share of the largest, or so many times their inner miss.
_EDGE_MISS, _OVER_THE_INNER_MISS = 0.05, 10.0
# So many nodes count as near an edge.
_EDGE_NODES = 4


def is_well_conditioned(part: Part, grid: Grid) -> bool:
    """A derivative of order n along an axis of N cells spreads the eigenvalues by N²ⁿ."""
    orders = np.max(np.reshape(part.from_potential.orders, (-1, len(grid.shape))), axis=0, initial=0)
    return bool(np.max((np.array(grid.shape) - 1.0) ** (2 * orders)) <= _WELL_CONDITIONED)


def long_wave_error(part: Part, grid: Grid, fitted: Callable[[Array], Array]) -> float:
    """The largest share of a component by which `fitted` changes a smooth field of this part, (m, *nodes)."""
    lengths = grid.end - grid.origin
    omega = np.minimum(_ACROSS_THE_BOX / lengths, _FROM_NODE_TO_NODE / grid.spacing)
    symbol = part.from_potential.symbol(omega[None])[0]
    amplitudes = symbol @ (np.exp(1j * np.arange(1, symbol.shape[1] + 1)) / abs(symbol).max(axis=0))
    wave = np.exp(1j * (grid.nodes() - grid.origin) @ omega).reshape(grid.shape)
    field = np.multiply.outer(amplitudes, wave).real
    errors = abs(fitted(field.copy()) - field).reshape(len(field), -1).max(axis=1)
    # A component that is tiny beside the others counts for little in a least-squares fit.
    return float(np.max(errors / np.maximum(abs(amplitudes), _IMPRECISE * abs(amplitudes).max())))


def imprecision(name: str, error: float) -> tuple[KernelgenWarning, ...]:
    cause = (
        f"this grid is too fine for the high derivatives of {name}: round-off changes a smooth field that obeys it by "
        f"{error:.0e} of a component"
    )
    warning = ConvergenceWarning(cause, "use a coarser grid", Option("method", "fit", "use {}"))
    return (warning,) if error > _IMPRECISE else ()


def unresolved_edge_layer(values: Array, left_over: Array) -> tuple[KernelgenWarning, ...]:
    """`left_over` (m, *nodes) is what neither part of a split holds."""
    inner = left_over[(slice(None), *(slice(_EDGE_NODES, -_EDGE_NODES),) * (values.ndim - 1))]
    miss, size = (max(array.max(), -array.min()) for array in (left_over, values))
    if not inner.size or miss <= max(_EDGE_MISS * size, _OVER_THE_INNER_MISS * abs(inner).max()):
        return ()
    cause = (
        f"near the box's edge the two parts add up to the samples only within {miss / size:.0%} of the largest, since "
        "the split has a layer there that is thinner than a cell"
    )
    return (MisfitWarning(cause, f"leave out {_EDGE_NODES} nodes along each edge of the result", "use a finer grid"),)
