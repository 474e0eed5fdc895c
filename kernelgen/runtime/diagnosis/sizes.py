"""The size against which each component is judged."""

import numpy as np

from kernelgen.common.tensors import Array
from kernelgen.runtime.kernels.kernel import Kernel

# A component counts as at least this share of the size that the constraints imply from the others.
_LEAST_SHARE = 0.02


def component_sizes(kernel: Kernel, lengths: Array, means: Array, fluctuations: Array) -> Array:
    """Their fluctuations, unless those are round-off, or nothing beside the other terms of a constraint."""
    sizes = np.maximum(fluctuations, 1e-6 * abs(means))
    return np.asarray(np.maximum(sizes, _LEAST_SHARE * implied_sizes(kernel, lengths, sizes)))


def implied_sizes(kernel: Kernel, lengths: Array, sizes: Array) -> Array:
    """What each component needs to balance the largest term beside it in a constraint, varying over `lengths`."""
    constraints = kernel.parts.constrained.constraints
    terms = np.tensordot(np.prod(lengths ** -np.array(constraints.orders), axis=1), abs(constraints.coefficients), 1)
    largest = (terms * sizes).max(axis=1, keepdims=True)
    return np.asarray(np.divide(largest, terms, out=np.zeros_like(terms), where=terms > 0).max(axis=0, initial=0))
