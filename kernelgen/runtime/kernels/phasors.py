"""A complex field as a real one, in which each component's real part is followed by its imaginary part.

The law's coefficients are real, so each part obeys it alone. Only sources that radiate tie the two together.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from kernelgen.common.multiindex import Orders
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError, quoted
from kernelgen.runtime.kernels.formulas import Formula
from kernelgen.runtime.kernels.kernel import Kernel, Part
from kernelgen.runtime.kernels.operator import Operator
from kernelgen.runtime.kernels.sources import Sources
from kernelgen.runtime.kernels.values.green import Green

#: For each convention of time dependence, the sign s in the outgoing wave exp(s i k r).
CONVENTIONS = {"exp(-iwt)": 1, "exp(+iwt)": -1}
DEFAULT_CONVENTION = "exp(-iwt)"


class PhasorKernel(Kernel):
    """The kernel of the 2m real components of a complex field that obeys the `original` kernel's law."""

    def __init__(self, original: Kernel, convention: str) -> None:
        require_convention(convention)
        self.original, self.convention = original, convention
        constrained, complement = (
            Part(**{name: for_both_parts(operator) for name, operator in vars(part).items()}) for part in original.parts
        )
        super().__init__(
            name=original.name,
            description=original.description,
            coordinates=original.coordinates,
            components=names_of_parts(original.components),
            shear=names_of_parts(original.shear),
            ell=original.ell,
            k=original.k,
            shape=original.shape,
            green=original.green,
            denominator=original._denominator,
            derivatives=original.formulas,
            parts=(constrained, complement),
            forcing=[part for constant in original.forcing for part in (constant, 0.0)],
            sources=[_complex_sources(family, CONVENTIONS[convention]) for family in original.sources],
            dispersion=[
                replace(branch, polarisations=for_both_parts(branch.polarisations)) for branch in original.dispersion
            ],
        )


class RadiatingSources(Sources):
    """Sources whose Θ is the outgoing wave: the standing wave `green`, plus an imaginary part without a singularity."""

    def __init__(self, standing: Sources, sign: int) -> None:
        green = standing.green
        super().__init__(standing.metric, green, standing.operator, standing.boundary_conditions)
        # A Green function is the real part of its poles' terms, which go as exp(−ikr). And Im z = Re(−iz).
        poles = {square: [1j * sign * weight for weight in green.poles[square]] for square in green.oscillating}
        self._imaginary = Green(green.dimension, green.denominator, {}, poles)

    def fields(self, formulas: Mapping[str, Formula], offsets: Array, nu: Orders, unit: float) -> Array:
        real, imaginary = (part.fields(formulas, offsets, nu, unit) for part in self._parts())
        return real + times_i(imaginary)

    def real_terms(self, strengths: Array) -> list[tuple[Sources, Array]]:
        return list(zip(self._parts(), (strengths, times_i(strengths)), strict=True))

    def _parts(self) -> list[Sources]:
        greens = self.green, self._imaginary
        return [Sources(self.metric, green, self.operator, self.boundary_conditions) for green in greens]


def require_convention(convention: object) -> None:
    if not (isinstance(convention, str) and convention in CONVENTIONS):
        raise DataError(f"the convention is {quoted(convention)}", f"give {' or '.join(map(repr, CONVENTIONS))}")


def for_both_parts(operator: Operator) -> Operator:
    """The operator that acts on the real parts and on the imaginary parts alike."""
    entries = {
        (2 * row + part, 2 * column + part): formula
        for (row, column), formula in operator.entries.items()
        for part in (0, 1)
    }
    return Operator(len(operator.orders[0]), (2 * operator.shape[0], 2 * operator.shape[1]), entries)


def times_i(parts: Array) -> Array:
    """Multiply by i an array whose real and imaginary parts alternate along the first axis."""
    turned = np.empty_like(parts)
    turned[::2], turned[1::2] = -parts[1::2], parts[::2]
    return turned


def _complex_sources(family: Sources, sign: int) -> Sources:
    both = Sources(family.metric, family.green, for_both_parts(family.operator), 2 * family.boundary_conditions)
    return RadiatingSources(both, sign) if family.green.oscillating else both


def names_of_parts(names: Sequence[str]) -> list[str]:
    return [f"{part} {name}" for name in names for part in ("Re", "Im")]
