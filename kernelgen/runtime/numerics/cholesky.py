"""The factor of a matrix that is positive in exact arithmetic, though round-off may leave it just short of that."""

from contextlib import nullcontext

import numpy as np
from scipy import linalg

from kernelgen.common.messages import Option
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError
from kernelgen.runtime.numerics import threads

# From this order on, threads save more than they cost.
_LARGE = 1000


def shifted_cholesky(matrix: Array, diagonal: Array | float, shift: float, growth: float) -> Array:
    """L of the upper triangle, with `diagonal` raised by the share `shift`, which grows until that is enough."""
    while shift < 1:
        np.fill_diagonal(matrix, diagonal * (1 + shift))
        with threads.parallel_blas() if len(matrix) > _LARGE else nullcontext():
            factor, failed = linalg.lapack.dpotrf(matrix.T, lower=True)
        if not failed and np.isfinite(np.diag(factor)).all():
            return np.asarray(factor)
        shift *= growth
    raise DataError("the fit's equations are beyond the precision of float64", Option("noise"), Option("smoothing"))
