"""A compiled kernel: what `compile` and `load` return."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kernelgen import limits
from kernelgen.common.messages import Option
from kernelgen.common.multiindex import Orders
from kernelgen.common.smoothness import continuous_derivatives, least_ell
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError, KernelgenError, quoted
from kernelgen.runtime.kernels.differences import Differences
from kernelgen.runtime.kernels.formulas import Formula
from kernelgen.runtime.kernels.green import Green
from kernelgen.runtime.kernels.operator import Operator
from kernelgen.runtime.numerics import cache, threads
from kernelgen.runtime.numerics.arguments import as_orders, as_points, in_range, real_array, require_finite


@dataclass(frozen=True)
class Part:
    """One side of the Helmholtz–Hodge decomposition."""

    constraints: Operator  # L
    numerator: Operator  # M, with L M = 0
    from_potential: Operator  # A
    to_potential: Operator  # C, with M = A C

    def free_constants(self) -> Array:
        """The orthogonal projector onto the constant fields that obey the constraints."""
        rows = self.constraints.coefficients[0] * (not any(self.constraints.orders[0]))
        basis = null_space(rows)
        projector: Array = basis @ basis.T
        return projector


class Parts(NamedTuple):
    constrained: Part
    complement: Part


class Kernel:
    """The matrix-valued kernel of one constraint system, for any spacing.

    Get one from `kernelgen.compile` or `kernelgen.load`. It is plain data, so it pickles.
    """

    def __init__(
        self,
        *,
        name: str,
        coordinates: Sequence[str],
        components: Sequence[str],
        ell: int,
        k: int,
        green: Green,
        derivatives: Mapping[str, Formula],
        parts: tuple[Part, Part],
        description: str = "",
        shear: Sequence[str] = (),
    ) -> None:
        self.name, self.description = name, description
        self.coordinates, self.components, self.shear = tuple(coordinates), tuple(components), tuple(shear)
        self.ell, self.k = ell, k
        self.dimension = len(coordinates)
        #: The number of continuous derivatives.
        self.smoothness = continuous_derivatives(ell, self.dimension)
        self.green, self.parts, self._formulas = green, Parts(*parts), dict(derivatives)
        self._digest = hashlib.sha256(repr((ell, k, vars(green), derivatives)).encode()).hexdigest()

    def __repr__(self) -> str:
        return f"<Kernel {self.name}: {self.components} over {self.coordinates}, ell={self.ell}, k={self.k}>"

    def kernel(
        self,
        points: ArrayLike,
        spacing: ArrayLike,
        nu: Sequence[int] | None = None,
        *,
        workers: int | None = None,
    ) -> Array:
        """K, or its derivative `nu`: (..., d) -> (..., m, m). `spacing` is one number or one for each axis."""
        return self._values(self.parts.constrained.numerator, points, spacing, nu, workers)

    def complement(
        self,
        points: ArrayLike,
        spacing: ArrayLike,
        nu: Sequence[int] | None = None,
        *,
        workers: int | None = None,
    ) -> Array:
        """J = ψ I − K, called like `kernel`."""
        return self._values(self.parts.complement.numerator, points, spacing, nu, workers)

    def projector(self, omega: ArrayLike) -> Array:
        """𝒫(ω): (..., d) -> (..., m, m), real where it can be. 𝒫(0) keeps the constants that obey the constraints."""
        omega, shape = as_points(omega, self.dimension, "frequencies")
        require_finite(omega, "frequencies")
        part = self.parts.constrained
        with threads.limit(None), np.errstate(all="ignore"):
            waves = np.array([np.prod((1j * omega) ** orders, axis=1) for orders in np.array(part.numerator.orders)])
            if all(sum(orders) % 2 == 0 for orders in part.numerator.orders):
                waves = waves.real
            denominator = np.polyval(self.green.denominator[::-1], -np.sum(omega**2, axis=1))
            result = part.numerator.matrices(waves / denominator)
        result[~omega.any(axis=1)] = part.free_constants()
        return in_range(result).reshape(shape + part.numerator.shape)

    def key(self, operator: Operator, spacing: Array) -> tuple[object, ...]:
        """What a table of `operator` depends on, for the cache."""
        return self._digest, tuple(operator.entries.items()), tuple(spacing)

    def differences(self, operator: Operator, spacing: Array, nu: Orders) -> Differences:
        """An evaluator of the derivatives of q Θ that `operator`, differentiated by `nu`, combines."""
        self.require_smoothness(sum(nu))
        return cache.remembered(
            ("differences", self.key(operator, spacing), nu),
            lambda: Differences(self.green, self._formulas, self.ell, self.k, spacing, operator.differentiated(nu)),
        )

    def require_smoothness(self, order: int) -> None:
        if order > self.smoothness:
            enough = least_ell(order, self.dimension)
            remedy = (
                Option("ell", enough, "compile it with {}")
                if enough <= limits.ELL
                else f"ell={enough} is over the limit"
            )
            raise KernelgenError(
                f"{self.name} with ell={self.ell} has {self.smoothness} continuous derivatives, "
                f"but order {order} is needed",
                remedy,
            )

    def _values(
        self,
        operator: Operator,
        points: ArrayLike,
        spacing: ArrayLike,
        nu: Sequence[int] | None,
        workers: int | None,
    ) -> Array:
        points, shape = as_points(points, self.dimension)
        require_finite(points)
        steps = real_array(spacing, "the spacings")
        if steps.shape not in ((), (1,), (self.dimension,)) or not np.all(np.isfinite(steps) & (steps > 0)):
            raise DataError(f"spacing is {quoted(spacing)}", f"give one positive number, or {self.dimension} of them")
        differences = self.differences(operator, steps * np.ones(self.dimension), as_orders(nu, self.dimension))
        with threads.limit(workers):
            return operator.matrices(differences(points, "kernel")).reshape(shape + operator.shape)


def null_space(rows: Array) -> Array:
    """Orthonormal columns. Each row is scaled first, since equations come in any units."""
    sizes = abs(rows).max(axis=1, keepdims=True)
    _, singular, right = np.linalg.svd(rows / np.where(sizes > 0, sizes, 1))
    basis: Array = right[np.sum(singular > 1e-14) :].T
    return basis
