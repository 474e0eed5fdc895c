"""The normal matrix of the modes. The readings' weights are binned on a grid, where its sums separate by axis."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kernelgen.common.tensors import Array, Shape, mesh, multiply_axis
from kernelgen.runtime.kernels.operator import Operator
from kernelgen.runtime.regression.priors.terms import Term
from kernelgen.runtime.regression.readings.places import Domain, Places
from kernelgen.runtime.regression.readings.readings import Readings
from kernelgen.runtime.regression.solvers.samplers import sampler_for
from kernelgen.runtime.regression.solvers.spaces import Space


class GriddedWeights(NamedTuple):
    axes: Sequence[Array]
    #: For each pair of components that are read together, the weight at each node.
    entries: dict[tuple[int, int], Array]


def gridded(readings: Readings, weights: Array, domain: Domain, shape: Shape) -> GriddedWeights:
    """The readings' weights on a grid. Scattered ones are shared linearly among the nodes of a grid of this shape."""
    directions, places = readings.directions, readings.places
    if directions is None:
        entries = {(row, row): row_weights for row, row_weights in enumerate(weights)}
    else:
        pairs = itertools.product(range(len(directions)), repeat=2)
        entries = {(a, b): weights[0] * directions[a] * directions[b] for a, b in pairs}
    if places.axes is not None:
        return GriddedWeights(places.axes, {pair: entry.reshape(places.shape) for pair, entry in entries.items()})
    offsets = (places.points - domain.low) / domain.lengths
    positions = np.where(domain.periodic, offsets % 1, offsets).clip(0, 1 - 1e-12) * (np.array(shape) - 1)
    cells = positions.astype(int)
    totals = {pair: np.zeros(math.prod(shape)) for pair in entries}
    for corner in itertools.product((0, 1), repeat=len(shape)):
        nodes = np.ravel_multi_index(tuple((cells + corner).T), shape)
        shares = np.prod(1 - abs(positions - cells - corner), axis=1)
        for pair, at_samples in entries.items():
            totals[pair] += np.bincount(nodes, at_samples * shares, math.prod(shape))
    axes = [np.linspace(*ends) for ends in zip(domain.low, domain.high, shape, strict=True)]
    return GriddedWeights(axes, {pair: total.reshape(shape) for pair, total in totals.items()})


def diagonal(weights: GriddedWeights, space: Space, operator: Operator) -> Array:
    """(P, *modes): the normal matrix's diagonal.

    Cross products of the operator's terms nearly cancel, and are left out.
    """
    result = np.zeros((operator.shape[1], *space.shape))
    squares = functools.cache(lambda axis, order: space.on_axis(axis, order, weights.axes[axis]).T ** 2)
    for orders, matrix in zip(operator.orders, operator.coefficients, strict=True):
        for row in np.flatnonzero(matrix.any(axis=1)).tolist():
            total = weights.entries[row, row]
            for axis, order in enumerate(orders):
                total = multiply_axis(squares(axis, order), total, axis)
            result += np.multiply.outer(matrix[row] ** 2, total)
    return result


def along_lines(weights: GriddedWeights, space: Space, operator: Operator, axis: int) -> Array:
    """The blocks of the normal matrix between modes that differ only along one axis, approximated as in `diagonal`.

    The shape is (P, *the other axes' modes, modes, modes).
    """
    others = [other for other in range(len(space.shape)) if other != axis]
    count = space.shape[axis]
    tables = functools.cache(lambda axis, order: space.on_axis(axis, order, weights.axes[axis]))
    by_order: dict[int, Array] = {}
    for orders, matrix in zip(operator.orders, operator.coefficients, strict=True):
        for row in np.flatnonzero(matrix.any(axis=1)).tolist():
            total = weights.entries[row, row]
            for other in others:
                total = multiply_axis(tables(other, orders[other]).T ** 2, total, other)
            line_weights = np.multiply.outer(matrix[row] ** 2, np.moveaxis(total, axis, -1))
            by_order[orders[axis]] = by_order.get(orders[axis], 0) + line_weights
    result = np.zeros((operator.shape[1], *(space.shape[other] for other in others), count, count))
    for order, line_weights in by_order.items():
        result += _tensor_gram(line_weights, {line_weights.ndim - 1: (tables(axis, order),) * 2}).reshape(result.shape)
    return result


def between_modes(weights: GriddedWeights, left: tuple[Space, Operator], right: tuple[Space, Operator]) -> Array:
    """The block of the normal matrix between the modes of two parts, or of one part with itself."""
    (first, first_operator), (second, second_operator), dimension = left, right, len(weights.axes)
    result = np.zeros((first_operator.shape[1], *first.shape, second_operator.shape[1], *second.shape))
    tables = functools.cache(lambda space, axis, order: space.on_axis(axis, order, weights.axes[axis]))
    shape = [count for pair in zip(first.shape, second.shape, strict=True) for count in pair]
    for (orders, a), (others, b) in itertools.product(
        *(zip(one.orders, one.coefficients, strict=True) for one in (first_operator, second_operator))
    ):
        for p, q in itertools.product(range(a.shape[1]), range(b.shape[1])):
            terms = [a[i, p] * b[j, q] * entry for (i, j), entry in weights.entries.items() if a[i, p] and b[j, q]]
            if terms:
                factors = {n: (tables(first, n, orders[n]), tables(second, n, others[n])) for n in range(dimension)}
                gram = _tensor_gram(np.sum(terms, axis=0), factors).reshape(shape)
                target = result[p][(slice(None),) * dimension + (q,)]
                target += gram.transpose(*range(0, 2 * dimension, 2), *range(1, 2 * dimension, 2))
    return result.reshape(first_operator.shape[1] * math.prod(first.shape), -1)


def with_fields(
    weights: GriddedWeights, fields: Term, parts: Sequence[tuple[Space, Operator]]
) -> tuple[Array, list[Array]]:
    """Returns the normal matrix's block of the terms with themselves, and their block with each part's modes."""
    values = fields(mesh(weights.axes).reshape(-1, len(weights.axes)))
    weighted = np.zeros_like(values)
    for (a, b), entry in weights.entries.items():
        weighted[:, a] += entry.ravel() * values[:, b]
    blocks = [sampler_for(*part, Places(weights.axes)).spread(weighted) for part in parts]
    flat = [block.reshape(len(block), math.prod(block.shape[1:])) for block in blocks]
    return np.tensordot(weighted, values, ((1, 2), (1, 2))), flat


def _tensor_gram(weights: Array, factors: dict[int, tuple[Array, Array]]) -> Array:
    """Σ over the nodes along these axes of weight · Π left_i · right_j, with the axes (i₁ j₁, i₂ j₂, …)."""
    for axis, (left, right) in sorted(factors.items(), key=lambda item: item[1][0].shape[1] ** 2 / len(item[1][0])):
        if weights.size < right.size:  # a long axis, whose products would not fit in memory
            moved = np.moveaxis(weights, axis, -1)
            products = (left.T * moved[..., None, :]) @ right
            weights = np.moveaxis(products.reshape(*moved.shape[:-1], -1), -1, axis)
        else:
            weights = multiply_axis((left[:, :, None] * right[:, None]).reshape(len(left), -1).T, weights, axis)
    return weights
