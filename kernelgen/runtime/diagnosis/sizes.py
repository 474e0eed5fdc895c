"""The size against which each component is judged."""

import numpy as np

from kernelgen.common.tensors import Array
from kernelgen.runtime.kernels.kernel import Kernel

# A component counts as at least this share of the size that the constraints imply from the others.
_LEAST_SHARE = 0.02


def component_sizes(kernel: Kernel, lengths: Array, means: Array, fluctuations: Array) -> Array:
    """Their fluctuations, unless those are round-off, or nothing beside the other terms of a constraint."""
    sizes, constraints = np.maximum(fluctuations, 1e-6 * abs(means)), kernel.parts.constrained.constraints
    terms = np.tensordot(np.prod(lengths ** -np.array(constraints.orders), axis=1), abs(constraints.coefficients), 1)
    largest = (terms * sizes).max(axis=1, keepdims=True)
    implied = np.divide(largest, terms, out=np.zeros_like(terms), where=terms > 0).max(axis=0, initial=0)
    return np.asarray(np.maximum(sizes, _LEAST_SHARE * implied))
