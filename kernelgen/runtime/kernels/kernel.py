"""A compiled kernel: what `compile` and `load` return."""

import functools
import hashlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kernelgen import limits
from kernelgen.common import choices
from kernelgen.common.messages import Option
from kernelgen.common.multiindex import Orders
from kernelgen.common.smoothness import kernel_smoothness, least_ell
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError, KernelgenError, quoted
from kernelgen.runtime.kernels.dispersion import Dispersion
from kernelgen.runtime.kernels.formulas import Formula
from kernelgen.runtime.kernels.operator import Operator, has_real_zero
from kernelgen.runtime.kernels.sources import Sources
from kernelgen.runtime.kernels.values.differences import Differences
from kernelgen.runtime.kernels.values.green import Green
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
        # Only the term without derivatives, which comes first if there is one, acts on a constant.
        rows = self.constraints.coefficients[0]
        if any(self.constraints.orders[0]):
            rows = np.zeros_like(rows)
        basis = null_space(rows)
        projector: Array = basis @ basis.T
        return projector


class Parts(NamedTuple):
    constrained: Part
    complement: Part


class Kernel:
    """The matrix-valued kernel of one constraint system, for any spacing.

    Get one from `kernelgen.compile` or `kernelgen.load`. It is plain data, so it pickles.

    `name`, `description`, `coordinates`, `components`, `shear`, `ell` and `k` are the spec's. `dimension` is the number
    d of coordinates, and `smoothness` the number of continuous derivatives.
    """

    def __init__(
        self,
        *,
        name: str,
        coordinates: Sequence[str],
        components: Sequence[str],
        ell: int,
        k: int,
        green: Green | None,
        derivatives: Mapping[str, Formula],
        parts: tuple[Part, Part],
        description: str = "",
        shear: Sequence[str] = (),
        denominator: Operator | None = None,
        shape: float = 0.0,
        sources: Sequence[Sources] = (),
        forcing: Sequence[float] = (),
        dispersion: Sequence[Dispersion] = (),
    ) -> None:
        #: The spec in a form that the compiler can read again: a built-in name, or its arguments as plain text.
        self.definition: str | Mapping[str, Any] | None = None
        #: The branches of the solutions that are fitted by exponentials.
        self.dispersion = tuple(dispersion)
        #: The constants c in L(D) u = c, or none if all are zero.
        self.forcing = tuple(forcing)
        self.name, self.description = name, description
        self.coordinates, self.components, self.shear = tuple(coordinates), tuple(components), tuple(shear)
        self.ell, self.k = ell, k
        self.dimension = len(coordinates)
        #: The number of continuous derivatives.
        self.smoothness = kernel_smoothness(ell, self.dimension, shape)
        #: The projector's denominator, for a kernel that has no Green function to give it.
        self._denominator = denominator
        self.shape = shape
        self.sources = tuple(sources)
        self.green = green
        self.parts = Parts(*parts)
        self.formulas = dict(derivatives)
        self._digest = hashlib.sha256(
            repr((ell, k, shape, vars(green) if green else vars(denominator), derivatives)).encode()
        ).hexdigest()

    def __repr__(self) -> str:
        return f"<Kernel {self.name}: {self.components} over {self.coordinates}, ell={self.ell}, k={self.k}>"

    def _repr_latex_(self) -> str | None:
        """The equations, typeset in a notebook, if the spec is at hand."""
        if self.definition is None:
            return None
        return str(self._spec()._repr_latex_())

    @functools.cached_property
    def symbolic(self) -> Any:
        """The derivation as sympy objects: `constraints`, `projector`, `potential` and `dispersion` in the symbols
        `omega`, and `green` in `r`. A kernel has it if it came from a spec or a built-in name.
        """
        from kernelgen.symbolic.derivation import derive
        from kernelgen.symbolic.results import symbolic_results

        return symbolic_results(derive(self._spec(), self.ell, self.k))

    def __getstate__(self) -> dict[str, object]:
        """Leave the derivation out of a pickle, so that a worker process need not import sympy."""
        return {name: value for name, value in vars(self).items() if name != "symbolic"}

    def _spec(self) -> Any:
        """The `Spec` that the kernel was compiled from. This imports sympy."""
        if self.definition is None:
            raise KernelgenError(
                f"{self.name} comes from a generated module or a saved field, which holds numbers in place of its spec",
                "give the spec instead: a YAML path, a kernelgen.Spec or a built-in name",
            )
        from kernelgen.spec.model import restored
        from kernelgen.spec.reader import read_spec

        return read_spec(self.definition) if isinstance(self.definition, str) else restored(self.definition)

    def kernel(
        self,
        points: ArrayLike,
        spacing: ArrayLike,
        nu: Sequence[int] | None = None,
        *,
        workers: int | None = None,
    ) -> Array:
        """The kernel K[..., i, j], or its derivative `nu`: component i at (..., d) offsets from a unit sample of j.

        `spacing` is the grid's, as one number or one for each axis.
        """
        return self._values(self.parts.constrained.numerator, points, spacing, nu, workers)

    def complement(
        self,
        points: ArrayLike,
        spacing: ArrayLike,
        nu: Sequence[int] | None = None,
        *,
        workers: int | None = None,
    ) -> Array:
        """The kernel of the part that breaks the constraints, called like `kernel`.

        It is J = ψ I − K, where ψ is the scalar kernel, which smooths the samples without constraining them.
        """
        return self._values(self.parts.complement.numerator, points, spacing, nu, workers)

    def projector(self, omega: ArrayLike) -> Array:
        """The projector 𝒫(ω) at (..., d) frequencies, as (..., m, m) matrices, which are real where they can be.

        It keeps the part of a wave that obeys the constraints. 𝒫(0) keeps the constants that obey them.
        """
        omega, shape = as_points(omega, self.dimension, "frequencies")
        require_finite(omega, "frequencies")
        part = self.parts.constrained
        with threads.limit(None), np.errstate(all="ignore"):
            waves = np.array([np.prod((1j * omega) ** orders, axis=1) for orders in np.array(part.numerator.orders)])
            if all(sum(orders) % 2 == 0 for orders in part.numerator.orders):
                waves = waves.real
            denominator = self.denominator(list(omega.T))
            result = part.numerator.matrices(waves / denominator)
        for index in np.flatnonzero((denominator == 0) & omega.any(axis=1)):  # more fields obey the constraints there
            basis = null_space(part.constraints.symbol(omega[index]))
            result[index] = np.real_if_close(basis @ basis.conj().T)
        result[~omega.any(axis=1)] = part.free_constants()
        return in_range(result).reshape(shape + part.numerator.shape)

    def denominator(self, omega: Sequence[Array]) -> Array:
        """The projector's denominator. `omega` has one array of frequencies for each axis, and they broadcast."""
        squared = sum(frequencies**2 for frequencies in omega)
        if self._denominator is None:
            return np.asarray(np.polyval(self.green.denominator[::-1] if self.green else [1], -squared))
        terms = zip(self._denominator.orders, self._denominator.coefficients[:, 0, 0], strict=True)
        values = (
            weight
            * (-1) ** (sum(orders) // 2)
            * math.prod(frequencies**n for frequencies, n in zip(omega, orders, strict=True))
            for orders, weight in terms
        )
        return np.asarray(sum(values, np.zeros_like(squared)))

    @property
    def has_potential(self) -> bool:
        """Whether its fields are derivatives of a potential. Otherwise they are fitted by sources or exponentials."""
        return self.parts.constrained.from_potential.shape[1] > 0

    @property
    def is_of_exponentials(self) -> bool:
        """Whether its fields are fitted by exponential solutions alone."""
        return bool(self.dispersion) and not (self.has_potential or self.sources)

    @property
    def time_axis(self) -> int | None:
        """The index of the coordinate that is time, or None."""
        return next((axis for axis, name in enumerate(self.coordinates) if name in choices.TIME_NAMES), None)

    @functools.cached_property
    def boundaries(self) -> tuple[str, ...]:
        """The boundaries with which the spline and the sum work for this kernel. Empty if only the fit works."""
        if self.green is not None:
            return choices.BOUNDARIES
        if self.dimension > limits.SPACE_AXES:
            return ()
        singular = not self.has_potential or self._denominator is None or has_real_zero(self._denominator)
        return () if singular else ("open", "periodic")

    @property
    def methods(self) -> str:
        """The methods that work for this kernel, in words."""
        if not self.boundaries:
            return "fit"
        if self.dispersion:
            return "fit, spline and sum (these two without the exponentials)"
        if self.sources:
            return "fit, spline and sum (without the sources)"
        return "fit, spline and sum" if self.green else "fit, spline and sum (open or periodic)"

    def require_boundary(self, boundary: str) -> None:
        """Raises unless the spline and the sum work for this kernel with that boundary."""
        if boundary in self.boundaries:
            return
        if not self.has_potential:
            cause = "has no localized solution, so the paper's kernel is zero"
        elif self.dimension > limits.SPACE_AXES:
            cause = f"has {self.dimension} coordinates, and lattice sums allow at most {limits.SPACE_AXES}"
        elif not self.boundaries:
            cause = "has a projector that is singular at some real frequencies, so it has no lattice sum"
        else:
            cause = "has no closed-form kernel, as its projector's denominator is not a polynomial in |ω|²"
        others = [Option("boundary", self.boundaries[0], "fit a grid with {}")] if self.boundaries else []
        raise KernelgenError(f"{self.name} {cause}", Option("method", "fit", "use {}"), *others)

    def key(self, operator: Operator, spacing: Array) -> tuple[object, ...]:
        """A cache key that holds everything on which a table of `operator` depends."""
        return self._digest, tuple(operator.entries.items()), tuple(spacing)

    def differences(self, operator: Operator, spacing: Array, nu: Orders) -> Differences:
        """An evaluator of the derivatives of q Θ that `operator`, differentiated by `nu`, combines."""
        self.require_boundary("zero")
        self.require_smoothness(sum(nu))
        green: Any = self.green
        return cache.cached(
            ("differences", self.key(operator, spacing), nu),
            lambda: Differences(
                green, self.formulas, self.ell, self.k, spacing, operator.differentiated(nu), self.shape
            ),
        )

    def require_smoothness(self, order: int) -> None:
        """Raises unless the kernel has continuous derivatives of that order."""
        if order > self.smoothness and self.shape:
            raise KernelgenError(f"a derivative of order {order} is over the limit of {self.smoothness}", "lower it")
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


def null_space(rows: Array, tolerance: float = 1e-14) -> Array:
    """An orthonormal basis of the null space, as columns. Each row is scaled first, as equations come in any units."""
    if not rows.size:
        return np.eye(rows.shape[1])
    sizes = abs(rows).max(axis=1, keepdims=True)
    _, singular, right = np.linalg.svd(rows / np.where(sizes > 0, sizes, 1))
    basis: Array = right[np.sum(singular > tolerance) :].conj().T
    return basis
