"""The Cholesky factor of a matrix that is positive definite in exact arithmetic, but perhaps not after round-off."""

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
    """The lower factor of the symmetric matrix with this upper triangle, and with `diagonal` times 1 + `shift`.

    The shift is multiplied by `growth` until the factorisation succeeds. The diagonal of `matrix` is overwritten.
    """
    while shift < 1:
        np.fill_diagonal(matrix, diagonal * (1 + shift))
        with threads.parallel_blas() if len(matrix) > _LARGE else nullcontext():
            factor, failed = linalg.lapack.dpotrf(matrix.T, lower=True)
        if not failed and np.isfinite(np.diag(factor)).all():
            return np.asarray(factor)
        shift *= growth
    raise DataError("the fit's equations are beyond the precision of float64", Option("noise"), Option("smoothing"))
