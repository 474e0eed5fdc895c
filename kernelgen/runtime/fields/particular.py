"""Constraints with constant terms c. A field with L(D) u = c is a polynomial solution plus a field with L(D) u = 0."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from kernelgen import limits
from kernelgen.common.multiindex import Orders, up_to
from kernelgen.common.tensors import Array
from kernelgen.errors import KernelgenError, SpecError
from kernelgen.runtime.c_code import text as c_text
from kernelgen.runtime.c_code.program import Function, Program
from kernelgen.runtime.c_code.text import Output
from kernelgen.runtime.fields.trend import on_polynomials
from kernelgen.runtime.kernels.kernel import Kernel

# A polynomial solves the equations if their residuals are below this fraction of its largest coefficient.
_ROUND_OFF = 1e-11


@dataclass(frozen=True, eq=False)
class Polynomial:
    """The vector polynomial Σₖ weights[k] Πₐ ξₐ^powers[k, a], with ξ = (x − centre) / size."""

    centre: Array
    size: float
    #: (terms, d) and (terms, m).
    powers: Array
    weights: Array

    def __call__(self, points: Array, nu: Orders | None = None) -> Array:
        """The polynomial, or its derivative `nu`, at (..., d) points, as (..., m)."""
        orders = np.array(nu or 0)
        factors = np.prod(special.perm(self.powers, orders), axis=1) / self.size ** orders.sum()
        scaled = (points[..., None, :] - self.centre) / self.size
        return np.asarray(np.prod(scaled ** np.maximum(self.powers - orders, 0), axis=-1) * factors @ self.weights)

    def add_to_c(self, program: Program, weight: float) -> None:
        def function_for(output: Output) -> Function:
            entries = []
            for component in self.weights.T:
                for nu in output.derivatives:
                    factors = np.prod(special.perm(self.powers, nu), axis=1) / self.size ** sum(nu)
                    monomials = [c_text.powers("s", exponents) for exponents in self.powers - nu]
                    entries.append(c_text.linear(zip(weight * factors * component, monomials, strict=True)))
            return {"kind": "polynomial", "entries": entries, "centre": self.centre, "size": self.size}

        program.add_term(program.new_name("polynomial"), function_for)


def particular_solution(kernel: Kernel, centre: Array, size: float, periodic: Sequence[bool] = ()) -> Polynomial | None:
    """The polynomial solution of L(D) u = c of the lowest degree and the least norm, or None if c is zero.

    It is constant along the periodic axes.
    """
    if not kernel.forcing:
        return None
    constraints = kernel.parts.constrained.constraints
    for degree in range(limits.OPERATOR_ORDER + 1):
        powers = [
            exponents for exponents in up_to(len(centre), degree) if not any(itertools.compress(exponents, periodic))
        ]
        system = on_polynomials(constraints, powers, size)
        wanted = np.outer(kernel.forcing, np.arange(len(powers)) == 0).ravel()
        # The equations may differ in their units, so each is scaled by its largest coefficient.
        scales = np.maximum(abs(system).max(axis=1), 1e-300)
        scales = np.where(system.any(axis=1), scales, 1)
        weights = np.linalg.lstsq(system / scales[:, None], wanted / scales)[0]
        residuals = abs(system @ weights - wanted) / scales
        if np.all(residuals <= _ROUND_OFF * abs(weights).max()) and not wanted[~system.any(axis=1)].any():
            return Polynomial(centre, size, np.array(powers), weights.reshape(-1, len(powers)).T)
    if any(periodic):
        raise KernelgenError(f"no periodic field has the constant terms of {kernel.name}", "leave the period out")
    raise SpecError("the constant terms contradict each other, so no field obeys them", "check the equations")
