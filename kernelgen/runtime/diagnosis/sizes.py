"""The size against which each component is judged."""

import numpy as np

from kernelgen.common.tensors import Array
from kernelgen.runtime.kernels.kernel import Kernel
from kernelgen.runtime.kernels.phasors import PhasorKernel

# A component counts as at least this share of the size that the constraints imply from the others.
_LEAST_SHARE = 0.02
# A component below this share of the implied size is round-off.
_ZERO = 1e-13
# A component's size is at least this share of its mean, so that round-off in a uniform one does not set it.
_LEAST_SHARE_OF_MEAN = 1e-6


def component_sizes(kernel: Kernel, lengths: Array, means: Array, fluctuations: Array) -> Array:
    """Each component's fluctuations, raised where they are negligible beside its mean or a constraint's other terms.

    `lengths` are the side lengths of the sampled region.
    """
    sizes = np.maximum(fluctuations, _LEAST_SHARE_OF_MEAN * abs(means))
    # A wave is uniform on a plane that it meets head-on. So a mean that is not itself a solution counts as signal.
    if kernel.is_of_exponentials or any(family.wave_number for family in kernel.sources):
        sizes = np.hypot(sizes, means - kernel.parts.constrained.free_constants() @ means)
    if isinstance(kernel, PhasorKernel):  # real and imaginary parts share one size, since the phase is arbitrary
        sizes = np.repeat(np.hypot(sizes[::2], sizes[1::2]) / np.sqrt(2), 2)
    if kernel.is_of_exponentials:
        return _with_zeros_filled(kernel, lengths, sizes)
    return np.asarray(np.maximum(sizes, _LEAST_SHARE * implied_sizes(kernel, lengths, sizes)))


def implied_sizes(kernel: Kernel, lengths: Array, sizes: Array) -> Array:
    """The size at which each component would balance the largest term of a constraint in which it occurs.

    Derivatives are estimated as size / length. Of several constraints, the one that needs the largest size counts.
    """
    if wave_number := max((family.wave_number for family in kernel.sources), default=0.0):
        lengths = np.minimum(lengths, 1 / wave_number)  # a wave varies that fast in a box of any size
    return np.asarray(_balancing(kernel, lengths, sizes).max(axis=0, initial=0))


def _with_zeros_filled(kernel: Kernel, lengths: Array, sizes: Array) -> Array:
    """Gives each component that is zero the least size at which it would matter in some constraint.

    Small components are left alone: a law's solutions may differ by any factor, as a static E does from c B.
    """
    for _ in sizes:
        balancing = _balancing(kernel, lengths, sizes)
        least = np.min(balancing, axis=0, initial=np.inf, where=balancing > 0)
        sizes = np.where(np.isfinite(least) & (sizes < _ZERO * least), least, sizes)
    return sizes


def _balancing(kernel: Kernel, lengths: Array, sizes: Array) -> Array:
    """The size at which each component would balance the largest term of each constraint, with shape (constraints, m).

    It is 0 where the component does not occur.
    """
    constraints = kernel.parts.constrained.constraints
    terms = np.tensordot(np.prod(lengths ** -np.array(constraints.orders), axis=1), abs(constraints.coefficients), 1)
    largest = (terms * sizes).max(axis=1, keepdims=True)
    return np.asarray(np.divide(largest, terms, out=np.zeros_like(terms), where=terms > 0))
