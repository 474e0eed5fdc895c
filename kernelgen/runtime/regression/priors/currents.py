"""Closed currents of unknown strength. No sum of gradients circulates round them."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from scipy.spatial import KDTree

from kernelgen.common.multiindex import Orders
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError
from kernelgen.runtime.fields.sources.layers import Layer
from kernelgen.runtime.kernels.kernel import Kernel, null_space
from kernelgen.runtime.kernels.operator import Operator
from kernelgen.runtime.kernels.phasors import PhasorKernel, for_both_parts
from kernelgen.runtime.numerics.arguments import as_points, require_finite
from kernelgen.runtime.regression.beliefs import Beliefs
from kernelgen.runtime.regression.priors.terms import Contribution, Term

# Gauss's rule on panels of half their distance from the samples gives Biot and Savart's integral to round-off.
_NODES, _PANEL = 8, 0.5
# So many points measure the size of a current's field.
_PROBES = 100
# The field of a current element, from its potential.
_CURLS = {
    2: {(0, 0): "-Dy", (1, 0): "Dx"},
    3: {(0, 1): "-Dz", (0, 2): "Dy", (1, 0): "Dz", (1, 2): "-Dx", (2, 0): "-Dy", (2, 1): "Dx"},
}


class Currents(Term):
    """One amplitude for each current. None is ever ruled out, since the user has said that it is there."""

    def __init__(self, kernel: Kernel, given: Any, points: Array, sizes: Array) -> None:
        self._kernel = kernel
        if isinstance(kernel, PhasorKernel):
            self._conductors = [part for one in _conductors(kernel.original, given, points) for part in _parts(*one)]
        else:
            self._conductors = _conductors(kernel, given, points)
        self._scales = np.ones(len(self._conductors))
        self._scales = np.mean((self(points[:: len(points) // _PROBES + 1]) / sizes[:, None]) ** 2, axis=(1, 2)) ** -0.5
        self.profiles = np.eye(len(self._conductors))
        self.beliefs = Beliefs.of_variances(np.zeros(len(self._conductors)))
        self.beliefs.lowest[:] = 0

    def __call__(self, points: Array, nu: Orders | None = None) -> Array:
        units, nu = self.contribution(np.ones(len(self._scales))).sources, nu or (0,) * self._kernel.dimension
        return np.array([layer.total(self._kernel, points, nu, strengths) for layer, strengths in units])

    def contribution(self, amplitudes: Array) -> Contribution:
        pairs = zip(self._conductors, amplitudes * self._scales, strict=True)
        return Contribution([(layer, current * elements) for (layer, elements), current in pairs])


def is_magnetostatic(kernel: Kernel) -> bool:
    """Whether its constraints leave just the Jacobians that are symmetric and without trace."""
    constraints, dimension = kernel.parts.constrained.constraints, kernel.dimension
    if (
        dimension < 2
        or len(kernel.components) != dimension
        or any(sum(derivative) != 1 for derivative in constraints.orders)
    ):
        return False
    if len(constraints.orders) != dimension or kernel.forcing:
        return False
    free = null_space(constraints.stacked).T.reshape(-1, dimension, dimension)[:, ::-1]  # the orders end with x
    symmetric = np.allclose(free, free.swapaxes(1, 2)) and np.allclose(np.trace(free, axis1=1, axis2=2), 0)
    return bool(symmetric) and len(free) == dimension * (dimension + 1) // 2 - 1


def _conductors(kernel: Kernel, given: Any, samples: Array) -> list[tuple[Layer, Array]]:
    """For each, its elements and their strengths for a unit of current."""
    if not is_magnetostatic(kernel):
        raise DataError(f"{kernel.name} is not div = curl = 0, so it has no currents", "leave them out")
    dimension, tree = kernel.dimension, KDTree(samples)
    family = kernel.sources[0].with_operator(
        Operator(dimension, (dimension, 1 if dimension == 2 else 3), _CURLS[dimension])
    )
    listed = list(given) if np.iterable(given) else []
    single = not np.iterable(given) or (bool(listed) and np.ndim(listed[0]) == dimension - 2)
    found = []
    for one in [given] if single else listed:
        corners = as_points(one, dimension, "current's points")[0]
        require_finite(corners, "current's points")
        if dimension == 3 and len(np.unique(corners, axis=0)) < 3:
            raise DataError(
                "a current has fewer than three corners", "give a closed polyline, which may return far away"
            )
        for places, elements in (
            [_elements(corners, tree)] if dimension == 3 else [(corner[None], np.ones((1, 1))) for corner in corners]
        ):
            if (distance := float(tree.query(places)[0].min())) < 1e-6 * np.ptp(samples):
                raise DataError("a current passes through a sample", "move it into the hole that it threads")
            found.append((Layer(family, places, distance), elements.T.ravel()))
    return found


def _parts(layer: Layer, strengths: Array) -> list[tuple[Layer, Array]]:
    """Of an alternating current: a real unit of it, and an imaginary one."""
    both = replace(layer, family=layer.family.with_operator(for_both_parts(layer.family.operator)))
    return [(both, np.kron(strengths.reshape(layer.shape), part[:, None]).ravel()) for part in np.eye(2)]


def _elements(corners: Array, samples: KDTree) -> tuple[Array, Array]:
    """(n, 3): the nodes and their line elements. The last corner is joined to the first."""
    panels = list(itertools.pairwise([*corners, corners[0]]))
    done = []
    shortest = 1e-4 * np.ptp(samples.data)
    while panels:
        start, end = panels.pop()
        middle = (start + end) / 2
        length = np.linalg.norm(end - start)
        if length > max(_PANEL * samples.query(middle)[0], shortest):
            panels += [(start, middle), (middle, end)]
        elif length:
            done.append((middle, (end - start) / 2))
    middles, halves = np.swapaxes(done, 0, 1)
    nodes, weights = legendre.leggauss(_NODES)
    places = middles[:, None] + nodes[:, None] * halves[:, None]
    return places.reshape(-1, 3), (weights[:, None] * halves[:, None]).reshape(-1, 3)


def circulation(points: Array, residuals: Array) -> tuple[Array, Array] | None:
    """(a point, a direction) of a line round which these (n, 3) vectors mostly circulate, if one is found."""
    centre = points.mean(axis=0)
    for direction in np.linalg.eigh(np.cov(points.T))[1].T:
        around = np.cross(direction, points - centre)
        squares = np.sum(around**2, axis=1, keepdims=True)
        field = around / (squares + 1e-6 * squares.mean())
        if np.vdot(field, residuals) ** 2 > np.vdot(field, field) * np.vdot(residuals, residuals) / 4:
            return centre, direction
    return None
