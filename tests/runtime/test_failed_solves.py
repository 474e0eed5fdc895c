"""A solve that fails raises an error."""

import numpy as np
import pytest

from kernelgen import DataError
from kernelgen.runtime.flow import integration
from kernelgen.runtime.numerics.cholesky import shifted_cholesky


def test_a_diagonal_shift_repairs_only_round_off():
    factor = shifted_cholesky(np.full((3, 3), 1 + 1e-11), 1.0, 1e-13, growth=10)
    assert abs(factor @ factor.T - 1).max() < 5e-10
    for entry in (1e3, np.nan):
        with pytest.raises(DataError, match="precision"):
            shifted_cholesky(np.full((3, 3), entry), 1.0, 1e-13, growth=10)


def test_a_pressure_that_has_not_converged_is_refused(rng, monkeypatch):
    integrate = integration.Integration([np.arange(12.0)] * 3, np.exp(3 * rng.normal(size=(12, 12, 12))))
    exact = rng.normal(size=12**3)
    assert np.ptp(integrate([integrate.gradient @ exact]).ravel() - exact) < 1e-7
    monkeypatch.setattr(integration, "_STEPS", 1)
    with pytest.raises(DataError, match="not converged"):
        integrate([integrate.gradient @ exact])
