"""How smooth a kernel is. The spec, the compiler and the runtime must agree on it."""

import itertools

from kernelgen import limits


def continuous_derivatives(ell: int, dimension: int) -> int:
    """The kernel is as smooth as r^(2ℓ − d), times log r in the plane."""
    return 2 * ell - dimension - 1


def least_ell(derivatives: int, dimension: int) -> int:
    """The lowest ℓ that gives this many continuous derivatives."""
    return next(ell for ell in itertools.count(1) if continuous_derivatives(ell, dimension) >= derivatives)


def kernel_smoothness(ell: int, dimension: int, shape: float) -> int:
    """The highest order of derivative that a module offers.

    A smooth thin plate spline, which has a `shape`, has derivatives of every order. Its module holds those up to the
    highest order that a spec may use.
    """
    return limits.OPERATOR_ORDER if shape else continuous_derivatives(ell, dimension)
