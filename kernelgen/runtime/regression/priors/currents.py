"""Closed currents of unknown strength. A sum of sources is a gradient, so it cannot give the circulation round them."""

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
from kernelgen.runtime.regression.inputs.options import listed_currents
from kernelgen.runtime.regression.priors.terms import Contribution, Term

# Gauss quadrature with this many nodes, on panels no longer than this share of their distance from the samples, gives
# the Biot–Savart integral to round-off.
_NODES, _PANEL = 8, 0.5
# The size of a current's field is measured at about this many points.
_PROBES = 100
# By dimension, the curl that gives the field of a current element from its vector potential.
_CURLS = {
    2: {(0, 0): "-Dy", (1, 0): "Dx"},
    3: {(0, 1): "-Dz", (0, 2): "Dy", (1, 0): "Dz", (1, 2): "-Dx", (2, 0): "-Dy", (2, 1): "Dx"},
}


class Currents(Term):
    """One amplitude for each current. Its variance is at least the data's, since the user has said that it is there."""

    def __init__(self, kernel: Kernel, given: Any, points: Array, sizes: Array) -> None:
        self._kernel = kernel
        if isinstance(kernel, PhasorKernel):
            real_conductors = _conductors(kernel.original, given, points)
            self._conductors = [part for one in real_conductors for part in _real_and_imaginary(*one)]
        else:
            self._conductors = _conductors(kernel, given, points)
        self._scales = np.ones(len(self._conductors))
        of_unit_currents = self(points[:: len(points) // _PROBES + 1])
        self._scales = np.mean((of_unit_currents / sizes[:, None]) ** 2, axis=(1, 2)) ** -0.5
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
    """Whether the constraints are div = curl = 0: they allow exactly the symmetric Jacobians with zero trace."""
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
    """For each current, its line elements as a layer of sources, and their strengths for a unit of current."""
    if not is_magnetostatic(kernel):
        raise DataError(f"{kernel.name} is not div = curl = 0, so it has no currents", "leave them out")
    dimension, tree = kernel.dimension, KDTree(samples)
    family = kernel.sources[0].with_operator(
        Operator(dimension, (dimension, 1 if dimension == 2 else 3), _CURLS[dimension])
    )
    found = []
    for one in listed_currents(given, dimension):
        corners = as_points(one, dimension, "current's points")[0]
        require_finite(corners, "current's points")
        if dimension == 3 and len(np.unique(corners, axis=0)) < 3:
            raise DataError(
                "a current has fewer than three corners", "give a closed polyline, which may return far away"
            )
        if dimension == 3:
            conductors = [_elements(corners, tree)]
        else:  # each point is a straight wire across the plane
            conductors = [(corner[None], np.ones((1, 1))) for corner in corners]
        for places, elements in conductors:
            distance = float(tree.query(places)[0].min())
            if distance < 1e-6 * np.ptp(samples):
                raise DataError("a current passes through a sample", "move it into the hole that it threads")
            found.append((Layer(family, places, distance), elements.T.ravel()))
    return found


def _real_and_imaginary(layer: Layer, strengths: Array) -> list[tuple[Layer, Array]]:
    """The two terms of an alternating current: one with a real unit amplitude, and one with an imaginary one."""
    both = replace(layer, family=layer.family.with_operator(for_both_parts(layer.family.operator)))
    return [(both, np.kron(strengths.reshape(layer.shape), part[:, None]).ravel()) for part in np.eye(2)]


def _elements(corners: Array, samples: KDTree) -> tuple[Array, Array]:
    """The quadrature nodes (n, 3) of a path, and their line elements (n, 3). The last corner is joined to the first."""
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
    """(a point, a direction) of a line round which the residuals (n, 3) circulate, or None.

    A straight wire is tried along each principal axis of the points. It must explain a quarter of the sum of squares.
    """
    centre = points.mean(axis=0)
    for direction in np.linalg.eigh(np.cov(points.T))[1].T:
        around = np.cross(direction, points - centre)
        squares = np.sum(around**2, axis=1, keepdims=True)
        field = around / (squares + 1e-6 * squares.mean())
        if np.vdot(field, residuals) ** 2 > np.vdot(field, field) * np.vdot(residuals, residuals) / 4:
            return centre, direction
    return None
