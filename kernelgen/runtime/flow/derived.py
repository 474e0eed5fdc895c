"""What follows from a field: its vorticity, divergence, potentials and so on, and their standard errors."""

import warnings
from collections.abc import Iterator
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
# A potential's constant is fixed by its mean over about so many nodes.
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
    if name == "jacobian":
        return f.jacobian(points)
    with np.errstate(invalid="ignore"):  # the fill value may be infinite
        if name == "q":
            require_flow(f)
            values = q_criterion(f.jacobian(points))
        elif name in choices.POTENTIALS:
            values = np.asarray(
                sum(factor * term.potential(points)[..., 0] for factor, term in potential_terms(f, name))
            )
        else:
            values = from_jacobian(f.kernel, name, f.jacobian(points))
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

    quantity(f)  # whatever it warns of is said once
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", KernelgenWarning)
        if name in choices.POTENTIALS:
            nodes = gauge_nodes(f)
            return spread(f, lambda field: quantity(field) - value(field, name, nodes).mean(), points)
        return spread(f, quantity, points)


def _require_known(name: str, options: dict[str, Any]) -> None:
    require_choice("the quantity", name, choices.DERIVED)
    for option in set(options) - set(_OPTIONS.get(name, ())):
        raise KernelgenError(f"the {name} has no option {quoted(option)}", "leave it out")


def _pressure(f: ConstrainedField, options: dict[str, Any]) -> Any:
    from kernelgen.runtime.flow.pressure import pressure  # its solver is slow to import

    return pressure(f, **options)


def q_criterion(gradients: Array) -> Array:
    """Half the square of the rotation less that of the strain rate, from (..., d, d) Jacobians."""
    return np.asarray(-np.einsum("...ij,...ji->...", gradients, gradients) / 2)


def from_jacobian(kernel: Kernel, name: str, jacobian: Array) -> Array:
    weights = list(jacobian_weights(kernel, name).values())
    return np.tensordot(jacobian, np.stack(weights, axis=-1) if weights[1:] else weights[0], 2)


def jacobian_weights(kernel: Kernel, name: str) -> dict[str, Array]:
    """Of the divergence, or of each component of the vorticity: its name -> its (m, d) weights on ∂f_i/∂x_j."""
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
    """The components along so many axes of space. Of a law in time they must be all, or be called u, v and w."""
    if kernel.time_axis is None or len(kernel.components) == dimension:
        return list(range(len(kernel.components)))[:dimension]
    return [kernel.components.index(name) for name in "uvw"[:dimension] if name in kernel.components]


def potential_factor(operator: Operator, name: str) -> float:
    """What turns the W of A(D) W into that potential, or 0 if it is another. u = ∇φ, or u = ∂ψ/∂y and v = −∂ψ/∂x."""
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


def potential_terms(f: ConstrainedField, name: str) -> list[tuple[float, ConstrainedField]]:
    """The terms of a sum that have this potential, with their factors. The others must have the other potential."""
    found = []
    for weight, term in _terms(f, 1.0):
        factors = {
            one: potential_factor(term._solution.evaluator.part.from_potential, one) for one in choices.POTENTIALS
        }
        if f.kernel.forcing or not any(factors.values()):
            raise no_potential(f.kernel, name)
        found += [(weight * factors[name], term)] * bool(factors[name])
    if not found:
        raise KernelgenError(f"this part of the field has no {name}", "ask the other part, or f + f.complement")
    return found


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
    """Among the samples. A potential's error is counted from its mean over them, since its constant is free."""
    nodes = f._grid.nodes()
    nodes = nodes[np.random.default_rng(0).permutation(len(nodes))[:_GAUGE_NODES]]
    nodes = nodes[f._answers(nodes)]
    return nodes[among] if (among := f._reach(nodes)).any() else nodes


def _nearest_wall(f: ConstrainedField, given: ArrayLike) -> NearestWall:
    if not f._walls:
        raise KernelgenError(
            "the wall's normals are not known", "give normals=", "fit with Wall.from_mask or from_file, and slip=False"
        )
    points, shape = f._points(given)
    return NearestWall(f, f._walls, points.reshape(*shape, -1))
