"""What a fitted field leaves of its samples."""

from typing import NamedTuple

import numpy as np

from kernelgen.common.tensors import Array


class Residuals(NamedTuple):
    """Each array is (rows, n)."""

    #: Which readings the fit used: those that are present and belong to no outlier.
    used: Array
    #: The samples minus the constrained part.
    removed: Array
    #: The fitted complement at the samples.
    complement: Array
    #: What neither part nor the correlated noise explains.
    white: Array

    def mean_squares(self, rows: Array) -> Array:
        """(rows,): the mean square of each of these rows, over the readings that were used."""
        return np.asarray(np.sum(rows**2 * self.used, axis=1) / np.maximum(self.used.sum(axis=1), 1))
