"""The roughness penalty. It is diagonal in the modes, and scaled so that a wave at the cutoff is halved."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import connected_components

from kernelgen.common.multiindex import Orders
from kernelgen.common.tensors import Array, along
from kernelgen.runtime.kernels.operator import Operator
from kernelgen.runtime.regression.linear.modes import Space

# Combinations of modes that live outside the box are held by nothing else.
_LEAST = 1e-12


@dataclass(frozen=True)
class Smoothing:
    """On evenly spread samples, a wave is multiplied by 1 / (1 + |ω / cutoffs|^(2·order))."""

    cutoffs: tuple[float, ...]
    order: float
    #: Whether the modes reach far past the ends, which suits a field that varies little across the box.
    free_ends: bool = False

    def scaled(self, factors: ArrayLike) -> "Smoothing":
        return replace(self, cutoffs=tuple((np.asarray(factors) * self.cutoffs).tolist()))

    @property
    def wavelength(self) -> float:
        return 2 * math.pi / math.prod(self.cutoffs) ** (1 / len(self.cutoffs))


class Penalty:
    def __init__(self, space: Space, operator: Operator, smoothing: Smoothing, densities: Array) -> None:
        """`densities` are each component's weight in a unit of volume."""
        dimension, cutoffs = len(space.shape), np.array(smoothing.cutoffs)
        squares: Any = sum(
            along((axis.wave_numbers / cutoffs[a]) ** 2, a, dimension) for a, axis in enumerate(space.axes)
        )
        # The constant mode is given a wave number too, far below the first.
        squares = np.maximum(squares, 1e-2 * min((np.pi / space.domain.lengths / cutoffs) ** 2))
        #: |ω / cutoffs|² for each mode.
        self.squares: Array = squares
        #: (P, *modes): what the samples weigh a mode by, on average over its directions.
        scales: Any = sum(
            np.multiply.outer(
                densities @ own**2,
                squares ** sum(orders) * _sphere_mean(orders) * np.prod(cutoffs ** (2 * np.array(orders))),
            )
            for orders, own in zip(operator.orders, operator.coefficients, strict=True)
        )
        self.scales: Array = scales
        #: The potentials that are coupled, and how many combinations of them the field depends on.
        self.groups = _coupled(operator, cutoffs)
        for members, rank in self.groups:
            self.scales[members] *= len(members) / rank
        roughness = np.minimum(squares, 1e12 ** (1 / smoothing.order)) ** smoothing.order + _LEAST
        energies = math.prod(along(axis.energies, a, dimension) for a, axis in enumerate(space.axes))
        self.diagonal: Array = self.scales * energies * roughness


def _sphere_mean(orders: Orders) -> float:
    """The mean of Π n^(2·orders) over unit vectors n."""
    above = math.prod(math.prod(range(1, 2 * order, 2)) for order in orders)
    return above / math.prod(range(len(orders), len(orders) + 2 * sum(orders), 2))


def _coupled(operator: Operator, cutoffs: Array) -> list[tuple[Array, int]]:
    used: Any = operator.coefficients.any(axis=0)
    if used.shape[1] == 1:
        return [(np.zeros(1, int), 1)]
    count, labels = connected_components(used.T @ used)
    symbol = operator.symbol(cutoffs * np.sqrt([1, 2, 3])[: len(cutoffs)])
    groups = [np.flatnonzero(labels == label) for label in range(count)]
    return [(members, balanced_rank(symbol[:, members])) for members in groups]


def balanced_rank(matrix: Array) -> int:
    """Of a matrix whose rows and columns come in any units."""
    for axis in (0, 1, 0, 1):
        sizes = abs(matrix).max(axis=axis, keepdims=True, initial=0)
        matrix = matrix / np.where(sizes > 0, sizes, 1)
    return int(np.linalg.matrix_rank(matrix, 1e-9)) if matrix.size else 0
