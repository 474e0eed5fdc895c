"""Checks of the precision on an open box: round-off in high derivatives on fine grids, and thin layers in a split."""

from collections.abc import Callable

import numpy as np

from kernelgen.common.messages import Option
from kernelgen.common.tensors import Array
from kernelgen.errors import ConvergenceWarning, KernelgenWarning, MisfitWarning
from kernelgen.runtime.fields.grid import Grid
from kernelgen.runtime.kernels.kernel import Part

# Up to this condition number of the normal equations, round-off is far below the spline's own error.
_WELL_CONDITIONED = 1e12
#: An algorithm that reproduces the test wave within this relative error is accepted, and no other is tried.
PRECISE = 1e-5
# A relative error above this draws a warning.
_IMPRECISE = 2e-3
# The test wave's phase changes by at most this many radians across the box, and from node to node.
_PHASE_ACROSS_BOX, _PHASE_PER_CELL = 2.0, 0.1
# A split draws a warning if its residual near an edge exceeds both this share of the largest sample, and this many
# times the largest residual in the interior.
_EDGE_RESIDUAL_SHARE, _EDGE_TO_INTERIOR_RATIO = 0.05, 10.0
# This many layers of nodes count as near an edge.
_EDGE_NODES = 4


def is_well_conditioned(part: Part, grid: Grid) -> bool:
    """A derivative of order n along an axis of N cells gives the normal equations a condition number of about N²ⁿ."""
    orders = np.max(np.reshape(part.from_potential.orders, (-1, len(grid.shape))), axis=0, initial=0)
    return bool(np.max((np.array(grid.shape) - 1.0) ** (2 * orders)) <= _WELL_CONDITIONED)


def long_wave_error(part: Part, grid: Grid, fitted: Callable[[Array], Array]) -> float:
    """The largest error with which `fitted` reproduces a long wave A(D) W, relative to each component's amplitude.

    `fitted` takes and returns values of shape (m, *nodes).
    """
    lengths = grid.end - grid.origin
    omega = np.minimum(_PHASE_ACROSS_BOX / lengths, _PHASE_PER_CELL / grid.spacing)
    symbol = part.from_potential.symbol(omega[None])[0]
    amplitudes = symbol @ (np.exp(1j * np.arange(1, symbol.shape[1] + 1)) / abs(symbol).max(axis=0))
    wave = np.exp(1j * (grid.nodes() - grid.origin) @ omega).reshape(grid.shape)
    field = np.multiply.outer(amplitudes, wave).real
    errors = abs(fitted(field.copy()) - field).reshape(len(field), -1).max(axis=1)
    # A component that is tiny beside the others counts for little in a least-squares fit.
    return float(np.max(errors / np.maximum(abs(amplitudes), _IMPRECISE * abs(amplitudes).max())))


def imprecision_warning(name: str, error: float) -> tuple[KernelgenWarning, ...]:
    cause = (
        f"this grid is too fine for the high derivatives of {name}: round-off changes a smooth field that obeys it by "
        f"{error:.0e} of a component"
    )
    warning = ConvergenceWarning(cause, "use a coarser grid", Option("method", "fit", "use {}"))
    return (warning,) if error > _IMPRECISE else ()


def edge_layer_warning(values: Array, residual: Array) -> tuple[KernelgenWarning, ...]:
    """Warns if a split fails only near the edge. `residual`, of shape (m, *nodes), is the samples minus both parts."""
    inner = residual[(slice(None), *(slice(_EDGE_NODES, -_EDGE_NODES),) * (values.ndim - 1))]
    error, size = (max(array.max(), -array.min()) for array in (residual, values))
    if not inner.size or error <= max(_EDGE_RESIDUAL_SHARE * size, _EDGE_TO_INTERIOR_RATIO * abs(inner).max()):
        return ()
    cause = (
        f"near the box's edge the sum of the two parts differs from the samples by up to {error / size:.0%} of the "
        "largest sample, since the split has a layer there that is thinner than a cell"
    )
    return (MisfitWarning(cause, f"leave out {_EDGE_NODES} nodes along each edge of the result", "use a finer grid"),)
