"""`derived` and `derived_std`: a field's vorticity, divergence, potentials and so on, and their standard errors."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kernelgen.common import choices
from kernelgen.common.choices import require_choice
from kernelgen.common.multiindex import unit
from kernelgen.common.tensors import Array
from kernelgen.errors import KernelgenError, KernelgenWarning, quoted
from kernelgen.runtime.fields.error_bars import spread, where_answered
from kernelgen.runtime.fields.field import ConstrainedField, FieldSum
from kernelgen.runtime.flow.nearest_wall import NearestWall
from kernelgen.runtime.flow.shear import require_flow, wall_shear
from kernelgen.runtime.kernels.kernel import Kernel
from kernelgen.runtime.kernels.operator import Operator

_OPTIONS = {"pressure": ("density", "viscosity"), "wall_shear": ("normals", "viscosity")}
# A potential's constant is fixed by its mean over at most this many nodes.
_GAUGE_NODES = 500


def value(f: ConstrainedField, name: str, points: ArrayLike, **options: Any) -> Array:
    _require_known(name, options)
    if name == "pressure":
        return np.asarray(_pressure(f, options)(points))
    if name == "wall_shear":
        normals = options.pop("normals", None)
        if normals is None:
            return _nearest_wall(f, points).shear(f, **options)
        return wall_shear(f, points, normals, **options)
    if name == "acceleration":
        return f.acceleration(points)
    if name == "q":
        require_flow(f)
        with np.errstate(invalid="ignore"):  # the fill value may be infinite
            values = q_criterion(f.jacobian(points))
        return where_answered(f, points, values)
    return linear_quantity(f, name, points, _named_potential)


def linear_quantity(f: Any, name: str, points: ArrayLike, potential: Callable[[Any, str, ArrayLike], Array]) -> Array:
    """The Jacobian, the divergence, the vorticity or a potential of a real or complex field.

    `potential(f, name, points)` gives the stream function or the velocity potential.
    """
    if name == "jacobian":
        return np.asarray(f.jacobian(points))
    with np.errstate(invalid="ignore"):  # the fill value may be infinite
        if name in choices.POTENTIALS:
            values = potential(f, name, points)
        else:
            values = _from_jacobian(f.kernel, name, f.jacobian(points))
    return where_answered(f, points, values)


def standard_error(f: ConstrainedField, name: str, points: ArrayLike, **options: Any) -> Array:
    _require_known(name, options)
    if name == "pressure":
        return np.asarray(_pressure(f, options).std(points))
    if name == "wall_shear" and options.get("normals") is None:
        shear = _nearest_wall(f, points).shear
        return spread(f, lambda field: shear(field, options.get("viscosity", 1.0)), points)

    def quantity(field: ConstrainedField) -> Array:
        return value(field, name, points, **options)

    quantity(f)  # issues any warnings once, and not again for each draw
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", KernelgenWarning)
        if name in choices.POTENTIALS:
            nodes = gauge_nodes(f)
            return spread(f, lambda field: quantity(field) - value(field, name, nodes).mean(), points)
        return spread(f, quantity, points)


def _require_known(name: str, options: dict[str, Any]) -> None:
    require_choice("the quantity", name, choices.DERIVED)
    for option in options:
        if option not in _OPTIONS.get(name, ()):
            raise KernelgenError(f"the {name} has no option {quoted(option)}", "leave it out")


def _pressure(f: ConstrainedField, options: dict[str, Any]) -> Any:
    from kernelgen.runtime.flow.pressure import pressure  # its solver is slow to import

    return pressure(f, **options)


def q_criterion(gradients: Array) -> Array:
    """Q = (|Ω|² − |S|²) / 2 = −tr(J²) / 2, for (..., d, d) Jacobians J with antisymmetric part Ω and symmetric S."""
    return np.asarray(-np.einsum("...ij,...ji->...", gradients, gradients) / 2)


def _from_jacobian(kernel: Kernel, name: str, jacobian: Array) -> Array:
    weights = list(jacobian_weights(kernel, name).values())
    return np.tensordot(jacobian, np.stack(weights, axis=-1) if len(weights) > 1 else weights[0], 2)


def jacobian_weights(kernel: Kernel, name: str) -> dict[str, Array]:
    """For the divergence, or for each component of the vorticity: its name -> its (m, d) weights on ∂f_i/∂x_j."""
    dimension, count = kernel.dimension, len(kernel.components)
    entries = np.eye(count * dimension).reshape(count, dimension, count, dimension)
    space = [axis for axis in range(dimension) if axis != kernel.time_axis]
    vector = _vector_of(kernel, len(space))
    if kernel.shear or len(vector) < len(space) or len(space) < 2:
        raise KernelgenError(f"the field of {kernel.name} is no vector, and has no {name}", "derive the jacobian")
    if name == "divergence":
        return {name: entries[vector, space].sum(axis=0)}
    pairs = {"": (1, 0)} if len(space) == 2 else {"_x": (2, 1), "_y": (0, 2), "_z": (1, 0)}
    return {
        name + suffix: entries[vector[i], space[j]] - entries[vector[j], space[i]] for suffix, (i, j) in pairs.items()
    }


def _vector_of(kernel: Kernel, dimension: int) -> list[int]:
    """The indices of the components along the `dimension` axes of space.

    A law in time may have further components, such as a pressure. Its vector's must then be called u, v and w.
    """
    if kernel.time_axis is None or len(kernel.components) == dimension:
        return list(range(len(kernel.components)))[:dimension]
    return [kernel.components.index(name) for name in "uvw"[:dimension] if name in kernel.components]


def potential_factor(operator: Operator, name: str) -> float:
    """The factor that turns the W of u = A(D) W into the named potential, or 0 if W is a different kind of potential.

    The velocity potential φ has u = ∇φ, and the stream function ψ has u = (∂ψ/∂y, −∂ψ/∂x).
    """
    dimension = len(operator.orders[0])
    derivatives = [unit(dimension, axis) for axis in range(dimension)]
    if operator.shape != (dimension, 1) or set(operator.orders) != set(derivatives):
        return 0.0
    matrix = np.hstack([operator.coefficients[operator.orders.index(nu)] for nu in derivatives])
    if name == "streamfunction" and dimension != 2:
        return 0.0
    wanted = np.array([[0, 1], [-1, 0]]) if name == "streamfunction" else np.eye(dimension)
    factor = float(np.sum(matrix * wanted) / dimension)
    return factor if np.allclose(matrix, factor * wanted, 0, 1e-12 * abs(factor)) else 0.0


def _named_potential(f: ConstrainedField, name: str, points: ArrayLike) -> Array:
    """The stream function or the velocity potential. In a sum, the terms that have the other one are left out."""
    found = []
    for weight, term in _terms(f, 1.0):
        factors = {
            one: potential_factor(term._solution.evaluator.part.from_potential, one) for one in choices.POTENTIALS
        }
        if f.kernel.forcing or not any(factors.values()):
            raise no_potential(f.kernel, name)
        if factors[name]:
            found.append((weight * factors[name], term))
    if not found:
        raise KernelgenError(f"this part of the field has no {name}", "ask the other part, or f + f.complement")
    return np.asarray(sum(factor * term.potential(points)[..., 0] for factor, term in found))


def no_potential(kernel: Kernel, name: str) -> KernelgenError:
    specs = "div_free_2d" if name == "streamfunction" else "curl_free_2d or curl_free_3d"
    return KernelgenError(f"a field of {kernel.name} has no {name}", f"use {specs}")


def _terms(f: ConstrainedField, weight: float) -> Iterator[tuple[float, ConstrainedField]]:
    if isinstance(f, FieldSum):
        for factor, term in f.terms:
            yield from _terms(term, weight * factor)
    else:
        yield weight, f


def gauge_nodes(f: ConstrainedField) -> Array:
    """Nodes near the samples. A potential's constant is arbitrary, so its error is measured from its mean over them."""
    nodes = f._grid.nodes()
    nodes = nodes[np.random.default_rng(0).permutation(len(nodes))[:_GAUGE_NODES]]
    nodes = nodes[f._has_value(nodes)]
    is_near_a_sample = f._reach(nodes)
    return nodes[is_near_a_sample] if is_near_a_sample.any() else nodes


def _nearest_wall(f: ConstrainedField, given: ArrayLike) -> NearestWall:
    if not f._walls:
        raise KernelgenError(
            "the wall's normals are not known", "give normals=", "fit with Wall.from_mask or from_file, and slip=False"
        )
    points, shape = f._points(given)
    return NearestWall(f, f._walls, points.reshape(*shape, -1))
