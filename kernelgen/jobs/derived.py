"""Quantities that follow from a field's analytic derivatives: vorticity, divergence, the Jacobian and strain."""

from collections.abc import Callable, Sequence

import numpy as np

from kernelgen.common import choices
from kernelgen.common.choices import require_choice
from kernelgen.common.multiindex import Orders
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError, KernelgenError, KernelgenWarning
from kernelgen.io.model import Variable
from kernelgen.io.units import length_and_time, scale_ratio
from kernelgen.jobs.geometry.charts import Chart
from kernelgen.runtime.flow.derived import jacobian_weights
from kernelgen.runtime.kernels.kernel import Kernel, Part
from kernelgen.runtime.kernels.operator import Operator, identity_operator

# A warning is given if linearising leaves out more than this share of the strain, and more than a microstrain.
_OMITTED_SHARE, _LEAST_STRAIN = 0.05, 1e-6


def derived_quantities(kernel: Kernel, wanted: Sequence[str], chart: Chart) -> dict[str, Array]:
    """For each wanted quantity that is linear in the Jacobian, its (m, d) weights on ∂f_i/∂x_j in the chart's axes."""
    dimension, count = kernel.dimension, len(kernel.components)
    entries = np.eye(count * dimension).reshape(count, dimension, count, dimension)
    found: dict[str, Array] = {}
    for name in wanted:
        require_choice("derive", name, choices.DERIVED)
        if name in choices.FLOW_QUANTITIES and kernel.time_axis is not None:
            raise KernelgenError(
                f"the {name} is not derived for a law in time such as {kernel.name}", "derive the jacobian"
            )
        if name in (*choices.FLOW_QUANTITIES, *choices.POTENTIALS):
            continue
        if name == "jacobian":
            if chart.mercator or chart.turned:
                raise KernelgenError(
                    "where east and north turn from place to place, the Jacobian is not that of the components",
                    "derive vorticity or divergence",
                )
            # These are named after the written coordinates, and the chart may have reversed one, such as a depth.
            found |= {
                f"d{component}_d{axis}": entries[i, j] * np.sign(chart.scale[j])
                for i, component in enumerate(kernel.components)
                for j, axis in enumerate(kernel.coordinates)
            }
        else:
            found |= jacobian_weights(kernel, name)
    return found


def takes_displacement(kernel: Kernel, components: int) -> bool:
    """Whether the spec is for a strain, and data with this many components are therefore its displacement."""
    potential = kernel.parts.constrained.from_potential
    is_strain = bool(kernel.shear) and not kernel.forcing and potential.degree == 1
    return is_strain and components == potential.shape[1] == kernel.dimension


def strain_scale(displacement: Variable, length_unit: str) -> tuple[float, str]:
    """The factor from a displacement's derivatives to a strain, and the strain's unit. A velocity gives a rate."""
    if not (displacement.unit and length_unit):
        return 1.0, ""
    length, time = length_and_time(displacement.unit) or (displacement.unit, "")
    if (ratio := scale_ratio({length: 1}, {length_unit: 1})) is None:
        raise DataError(
            f"the coordinates in {length_unit} and the displacement {displacement} differ in units",
            "convert them to one",
        )
    return ratio, f"1/{time}" if time else ""


def unconstrained(kernel: Kernel, components: Sequence[str], coordinates: Sequence[str]) -> Kernel:
    """A kernel without constraints, which only smooths. Displacements need none, as each gives a compatible strain."""
    dimension, count = len(coordinates), len(components)
    identity = identity_operator(dimension, count)
    free = Part(Operator(dimension, (0, count), {}), identity, identity, identity)
    return Kernel(
        name="the measured field",
        coordinates=coordinates,
        components=components,
        ell=kernel.ell,
        k=kernel.k,
        green=None,
        derivatives={},
        parts=(free, free),
        denominator=identity_operator(dimension),
    )


def strain(kernel: Kernel, displacement: Callable[[Orders], Array], nu: Orders | None) -> Array:
    """The strain A(D) w of a displacement w, or its derivative `nu`. `displacement(orders)` gives w's derivatives."""
    operator = kernel.parts.constrained.from_potential
    orders = operator.differentiated(nu or (0,) * kernel.dimension)
    return np.asarray(
        sum(
            displacement(derivative) @ matrix.T
            for derivative, matrix in zip(orders, operator.coefficients, strict=True)
        )
    )


def finite_strain_warnings(gradients: Array) -> tuple[KernelgenWarning, ...]:
    """A warning if the (n, d, d) displacement gradients G are too large for a linearised strain.

    The Green–Lagrange strain is (G + Gᵀ + Gᵀ G) / 2, and the linearised strain lacks the last term.
    """
    transposed = gradients.swapaxes(1, 2)
    linear, omitted, spin = (
        float(np.sqrt(np.nanmean(np.sum(tensor**2, axis=(1, 2))))) / 2
        for tensor in (gradients + transposed, transposed @ gradients, gradients - transposed)
    )
    if omitted <= max(_OMITTED_SHARE * linear, _LEAST_STRAIN):
        return ()
    cause = (
        f"the strain is linearised, but the specimen turns by about {np.degrees(spin / 2**0.5):.2g}° or stretches far, "
        f"so a finite strain would differ from it by {omitted:.2g}, in a strain of {linear:.2g}"
    )
    return (KernelgenWarning(cause, "take the rigid rotation out of the displacements", "use smaller load steps"),)
