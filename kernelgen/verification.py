"""The checks of `kernelgen verify`, which test a kernel on fields whose answer is known.

The constraints are L(D) u = c. An exponential solution is a e^(ζ·x), with L(ζ) a = 0.
"""

import copy
import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import hermite_e

from kernelgen.common.multiindex import Orders
from kernelgen.common.tensors import Array, along, mesh
from kernelgen.errors import KernelgenWarning
from kernelgen.runtime.fields.field import ConstrainedField
from kernelgen.runtime.fields.particular import particular_solution
from kernelgen.runtime.fitting import fit
from kernelgen.runtime.kernels.kernel import Kernel, null_space
from kernelgen.runtime.kernels.operator import Operator
from kernelgen.runtime.lattice.interpolant import QuasiInterpolant

# The box on which convergence is measured reaches this far, so that a Gaussian of unit width vanishes at its edge.
_HALF_WIDTH = 8.0
# The measured order of convergence must reach this fraction of 2k, which holds only in the limit of a fine grid.
_ORDER_FRACTION = 0.88
# Nine points inside one cell differentiate the spline's piece there almost exactly.
_OFFSETS = np.linspace(-0.45, 0.45, 9)
# A singular value below this fraction of the largest term counts as zero, since the roots are known to round-off.
_ROUND_OFF = 1e-12
# The number of samples for each coordinate in a fit by exponentials. It is enough for one wave on each branch.
_SAMPLES_AN_AXIS = 40


@dataclass(frozen=True)
class Check:
    name: str
    measured: float
    wanted: str
    passed: bool


def verify(kernel: Kernel) -> list[Check]:
    """Run every check that applies to this kernel."""
    with warnings.catch_warnings(action="ignore", category=KernelgenWarning):
        free = copy.copy(kernel)
        free.forcing = ()
        checks = _lattice_checks(free) if kernel.boundaries else []
        if not kernel.dispersion:
            return checks + _open_box_checks(kernel)
        formulas = dispersion_checks(kernel)
        # If a dispersion relation is wrong, there is no known solution to fit.
        fitted = _exponential_fit_checks(kernel) if all(check.passed for check in formulas) else []
        return checks + formulas + fitted


def _lattice_checks(kernel: Kernel) -> list[Check]:
    counts = (41, 81) if kernel.dimension == 3 else (65, 129)
    coarse, fine = (convergence_error(kernel, count) for count in counts)
    order = math.log2(coarse / fine)
    least = 2 * kernel.k * _ORDER_FRACTION
    shape = (12,) * kernel.dimension
    noise = np.random.default_rng(0).normal(size=(*shape, len(kernel.components)))
    field = QuasiInterpolant(kernel, [np.arange(n) for n in shape], noise, "periodic")
    analytic = field.report.residual or 0.0
    differenced = differenced_residual(field, np.full(kernel.dimension, 5.5), np.ones(kernel.dimension))
    limit = 1e-11 * 30.0**kernel.parts.constrained.constraints.degree  # differencing amplifies round-off
    return [
        Check(f"error on {counts[0]} nodes an axis", coarse, "", True),
        Check(f"error on {counts[1]} nodes an axis", fine, "", True),
        Check("order of convergence", order, f"2k = {2 * kernel.k}, at least {least:.1f}", order >= least),
        Check("residual on noise, analytic", analytic, "at most 1e-11", analytic <= 1e-11),
        Check("residual on noise, by differences", differenced, f"at most {limit:.0e}", differenced <= limit),
    ]


def _open_box_checks(kernel: Kernel) -> list[Check]:
    """Reconstruct a known solution that does not vanish at the box's edge, by the method that suits the kernel."""
    dimension = kernel.dimension
    rates = [abs(zeta).max() for family in kernel.sources for zeta in family.exponents()]
    half = min([1.0, *(2 / rate for rate in rates)])
    axes = [np.linspace(-half, half, 17 if dimension == 3 else 33)] * dimension
    values = open_box_field(kernel, axes)
    between = [(axis[1:] + axis[:-1]) / 2 for axis in axes]
    fitted = bool(kernel.sources) or not kernel.boundaries
    field = fit(kernel, tuple(axes), values, outliers=False) if fitted else QuasiInterpolant(kernel, axes, values)
    error = float(abs(field.on_axes(between) - open_box_field(kernel, between)).max() / abs(values).max())
    most = 1e-3 if fitted else max(1e-2, 0.2**kernel.k)
    checks = [Check(f"error on an open box, by {field.method}", error, f"at most {most:.0e}", error <= most)]
    if fitted or kernel.forcing:
        residual = differenced_residual(field, np.full(dimension, 0.03 * half), np.full(dimension, 0.05 * half))
        checks.append(Check("residual there, by differences", residual, "at most 1e-04", residual <= 1e-4))
    return checks


def dispersion_checks(kernel: Kernel) -> list[Check]:
    """Compare the polarisations with the null space of L, computed independently, at zeros of each relation."""
    part = kernel.parts.constrained
    residual, missing = 0.0, 0
    for branch in kernel.dispersion:
        # Uncoupled components may share a relation.
        sharing = [other for other in kernel.dispersion if other.relation.equals(branch.relation)]
        terms = max(other.multiplicity for other in sharing)
        for zeta, axis in _zeros(branch.relation):
            law, law_sizes = _series(part.constraints, zeta, axis, terms)
            # A series that solves the law to a lower order does so to this order too, times a power of the step in ζ.
            pieces = [_series(one.polarisations, zeta, axis, terms, terms - one.multiplicity) for one in sharing]
            pieces.append(_series(part.from_potential, zeta, axis, terms))
            fields, field_sizes = map(np.hstack, zip(*pieces, strict=True))
            sizes = law_sizes @ field_sizes
            residual = max(residual, float(np.max(abs(law @ fields) / np.where(sizes > 0, sizes, 1))))
            missing = max(missing, len(fields) - _rank(law, law_sizes) - _rank(fields, field_sizes))
    return [
        Check("residual of the exponentials", residual, "at most 1e-11", residual <= 1e-11),
        Check("polarisations that are missing", missing, "none", missing == 0),
    ]


def _exponential_fit_checks(kernel: Kernel) -> list[Check]:
    """Fit a known solution at random points, in a box across which its phase changes by a radian or two."""
    rng = np.random.default_rng(3)
    vectors, amplitudes = _known_exponentials(kernel, rng)
    rates = abs(vectors).max(axis=0)
    half = 1 / np.where(rates > 0, rates, 1)
    particular = particular_solution(kernel, np.zeros(kernel.dimension), 1.0)

    def solution(points: Array) -> Array:
        return np.asarray((np.exp(points @ vectors.T) @ amplitudes).real + (particular(points) if particular else 0))

    points = half * rng.uniform(-1, 1, (_SAMPLES_AN_AXIS * kernel.dimension, kernel.dimension))
    field = fit(kernel, points, solution(points), outliers=False)
    between = half * rng.uniform(-0.7, 0.7, points.shape)
    error = float(abs(field(between) - solution(between)).max() / abs(solution(points)).max())
    constraints = kernel.parts.constrained.constraints
    derivatives = _differenced(field, 0.03 * half, 0.7 * half)
    residuals = constraints.stacked @ derivatives.ravel() - (kernel.forcing or 0)
    # Each term has its own units. Its scale is its component's size, over the box's half-width for each derivative.
    terms = np.outer(np.prod(half ** -np.array(constraints.orders), axis=1), _component_sizes(solution(between)))
    sizes = abs(constraints.stacked) @ terms.ravel()
    residual = float(np.max(abs(residuals) / np.where(sizes > 0, sizes, 1)))
    return [
        Check(f"error between {len(points)} samples, by fit", error, "at most 1e-02", error <= 1e-2),
        Check("residual there, by differences", residual, "at most 3e-04", residual <= 3e-4),
    ]


def _component_sizes(values: Array) -> Array:
    """The largest magnitude of each component. It is 0 for one that is only round-off, which must not set a scale."""
    sizes = abs(values).max(axis=0)
    return np.where(sizes > 1e-13 * sizes.max(), sizes, 0.0)


def _known_exponentials(kernel: Kernel, rng: np.random.Generator) -> tuple[Array, Array]:
    """The vectors ζ and amplitudes a of one solution on each branch. If it can, each is a wave in space."""
    vectors, amplitudes = [], []
    for branch in kernel.dispersion:
        zeta, axis = max(_zeros(branch.relation), key=lambda zero: zero[1] == kernel.time_axis)
        law, sizes = _series(kernel.parts.constrained.constraints, zeta, axis, 1)
        # A measured source is zero in the free solutions.
        used = np.flatnonzero(branch.polarisations.coefficients.any(axis=(0, 2)))
        law, sizes = law[:, used], sizes[:, used]
        by_row, by_column = _balance(sizes)
        basis = np.linalg.svd(by_row * law * by_column)[2][_rank(law, sizes) :].conj().T
        amplitude = np.zeros(len(kernel.components), np.complex128)
        amplitude[used] = by_column * (basis @ (rng.normal(size=(basis.shape[1], 2)) @ [1, 1j]))
        vectors.append(zeta)
        amplitudes.append(amplitude / (abs(amplitude).max() or 1))
    return np.array(vectors), np.array(amplitudes)


def _zeros(relation: Operator) -> Iterator[tuple[Array, int]]:
    """Zeros of a dispersion relation, as pairs (ζ, axis).

    ζ is solved for along that axis. Its other entries are those of a wave that runs in no special direction.
    """
    orders, weights = np.array(relation.orders), relation.coefficients[:, 0, 0]
    wave = 1j / np.sqrt(np.e + np.arange(orders.shape[1]))
    for axis in np.flatnonzero(orders.any(axis=0)).tolist():
        is_solved = np.arange(len(wave)) == axis
        polynomial = np.zeros(orders[:, axis].max() + 1, complex)
        np.add.at(polynomial, orders[:, axis], weights * np.prod(np.where(is_solved, 1, wave) ** orders, axis=1))
        for root in np.roots(polynomial[::-1]):
            yield np.where(is_solved, root, wave), axis


def _series(operator: Operator, zeta: Array, axis: int, terms: int, delay: int = 0) -> tuple[Array, Array]:
    """The matrix that multiplies a power series in s by s^delay · operator(ζ + s e), with e the unit vector of `axis`.

    The second result holds the sizes that its entries would have if no terms cancelled.
    """
    orders = np.array(operator.orders)
    values = np.zeros((terms * operator.shape[0], terms * operator.shape[1]), complex)
    sizes = np.zeros(values.shape)
    for power in range(terms - delay):
        lowered = np.maximum(orders - power * (np.arange(len(zeta)) == axis), 0)
        monomials = np.prod(zeta**lowered, axis=1) * [math.comb(order, power) for order in orders[:, axis]]
        shift = np.eye(terms, k=-power - delay)
        values += np.kron(shift, np.tensordot(monomials, operator.coefficients, 1))
        sizes += np.kron(shift, np.tensordot(abs(monomials), abs(operator.coefficients), 1))
    return values, sizes


def _balance(sizes: Array) -> tuple[Array, Array]:
    """Factors for the rows and the columns that bring the sizes nearest to 1, since both come in any units."""
    rows, columns = np.nonzero(sizes)
    incidence = np.hstack([np.eye(sizes.shape[0])[rows], np.eye(sizes.shape[1])[columns]])
    factors = np.exp(np.linalg.lstsq(incidence, -np.log(sizes[rows, columns]), rcond=None)[0])
    return factors[: len(sizes), None], factors[len(sizes) :]


def _rank(values: Array, sizes: Array) -> int:
    by_row, by_column = _balance(sizes)
    return int(np.linalg.matrix_rank(by_row * values * by_column, _ROUND_OFF * np.max(by_row * sizes * by_column)))


def open_box_field(kernel: Kernel, axes: list[Array]) -> Array:
    """A known solution: the field of Gaussian potentials, plus exponentials found without the sources' formulas."""
    field = gaussian_field(kernel, axes)
    rng = np.random.default_rng(2)
    for zeta in (zeta for family in kernel.sources for zeta in family.exponents()):
        basis = null_space(kernel.parts.constrained.constraints.symbol(zeta / 1j), 1e-9)
        amplitude = basis @ (rng.normal(size=(basis.shape[1], 2)) @ [1, 1j])
        field += np.multiply.outer(np.exp(mesh(axes) @ zeta), amplitude).real
    particular = particular_solution(kernel, np.ones(len(axes)), 1.0)
    return field + particular(mesh(axes)) if particular else field


def gaussian_field(kernel: Kernel, axes: list[Array], nu: Orders | None = None) -> Array:
    """The field A(D) W of Gaussian potentials W, which obeys the constraints, or its derivative `nu`."""
    operator = kernel.parts.constrained.from_potential
    centres = np.random.default_rng(1).uniform(-0.4, 0.4, (operator.shape[1], len(axes)))
    field = np.zeros((*map(len, axes), operator.shape[0]))
    for orders, matrix in zip(operator.differentiated(nu or (0,) * len(axes)), operator.coefficients, strict=True):
        for centre, column in zip(centres, matrix.T, strict=True):
            factors = (
                along(_gaussian_derivative(x - c, n), axis, len(axes))
                for axis, (x, c, n) in enumerate(zip(axes, centre, orders, strict=True))
            )
            if column.any():
                field += np.multiply.outer(math.prod(factors), column)
    return field


def _gaussian_derivative(x: Array, n: int) -> Array:
    """The n-th derivative of exp(−x²/2)."""
    return np.asarray((-1) ** n * hermite_e.hermeval(x, np.eye(n + 1)[n]) * np.exp(-(x**2) / 2))


def convergence_error(kernel: Kernel, count: int, nu: Orders | None = None, refine: int = 1) -> float:
    """The lattice sum's largest error on a grid, relative to the field's maximum."""
    axes = [np.linspace(-_HALF_WIDTH, _HALF_WIDTH, count)] * kernel.dimension
    boundary = "zero" if "zero" in kernel.boundaries else "periodic"
    fine, values = QuasiInterpolant(kernel, axes, gaussian_field(kernel, axes), boundary, "sum").on_grid(refine, nu)
    exact = gaussian_field(kernel, list(fine), nu)
    return float(abs(values - exact).max() / abs(exact).max())


def differenced_residual(field: ConstrainedField, centre: Array, width: Array) -> float:
    """The constraints' residual over the size of their terms, by finite differences within ±width/2 of `centre`."""
    derivatives = _differenced(field, centre, width)
    return field.kernel.parts.constrained.constraints.relative_size(derivatives.reshape(1, -1), field.kernel.forcing)


def _differenced(field: ConstrainedField, centre: Array, width: Array) -> Array:
    """The derivatives that occur in the constraints, by finite differences, as an array (orders, components)."""
    constraints = field.kernel.parts.constrained.constraints
    values = field(mesh([c + w * _OFFSETS for c, w in zip(centre, width, strict=True)]))
    weights = np.linalg.inv(np.vander(_OFFSETS, increasing=True))
    derivatives = []
    for orders in constraints.orders:
        derivative = values
        for order, step in zip(orders, width, strict=True):
            derivative = np.tensordot(weights[order] * math.factorial(order) / step**order, derivative, 1)
        derivatives.append(derivative)
    return np.array(derivatives)
