"""The size against which each component is judged."""

import numpy as np

from kernelgen.common.tensors import Array
from kernelgen.runtime.kernels.kernel import Kernel
from kernelgen.runtime.kernels.phasors import PhasorKernel

# A component counts as at least this share of the size that the constraints imply from the others.
_LEAST_SHARE = 0.02
# Below this share of that, it is round-off.
_ZERO = 1e-13


def component_sizes(kernel: Kernel, lengths: Array, means: Array, fluctuations: Array) -> Array:
    """Their fluctuations, unless those are round-off, or nothing beside the other terms of a constraint."""
    sizes = np.maximum(fluctuations, 1e-6 * abs(means))
    # A wave is uniform on a plane that it meets head-on.
    if kernel.is_of_exponentials or any(family.wave_number for family in kernel.sources):
        sizes = np.hypot(sizes, means - kernel.parts.constrained.free_constants() @ means)
    if isinstance(kernel, PhasorKernel):  # how a size divides between the two parts depends on an arbitrary phase
        sizes = np.repeat(np.hypot(sizes[::2], sizes[1::2]) / np.sqrt(2), 2)
    if kernel.is_of_exponentials:
        return _with_zeros_filled(kernel, lengths, sizes)
    return np.asarray(np.maximum(sizes, _LEAST_SHARE * implied_sizes(kernel, lengths, sizes)))


def implied_sizes(kernel: Kernel, lengths: Array, sizes: Array) -> Array:
    """What each component needs to balance the largest term beside it in a constraint, varying over `lengths`."""
    if wave_number := max((family.wave_number for family in kernel.sources), default=0.0):
        lengths = np.minimum(lengths, 1 / wave_number)  # a wave varies that fast in a box of any size
    return np.asarray(_balancing(kernel, lengths, sizes).max(axis=0, initial=0))


def _with_zeros_filled(kernel: Kernel, lengths: Array, sizes: Array) -> Array:
    """A law's branches may differ by any factor, as a static E does from c B, so only a zero says nothing.

    It gets the least size at which it matters in some constraint.
    """
    for _ in sizes:
        balancing = _balancing(kernel, lengths, sizes)
        least = np.min(balancing, axis=0, initial=np.inf, where=balancing > 0)
        sizes = np.where(np.isfinite(least) & (sizes < _ZERO * least), least, sizes)
    return sizes


def _balancing(kernel: Kernel, lengths: Array, sizes: Array) -> Array:
    """(constraints, m), with 0 where a component does not occur."""
    constraints = kernel.parts.constrained.constraints
    terms = np.tensordot(np.prod(lengths ** -np.array(constraints.orders), axis=1), abs(constraints.coefficients), 1)
    largest = (terms * sizes).max(axis=1, keepdims=True)
    return np.asarray(np.divide(largest, terms, out=np.zeros_like(terms), where=terms > 0))
