"""A solve that fails is refused."""

import numpy as np
import pytest

from kernelgen import DataError
from kernelgen.runtime.flow import integration
from kernelgen.runtime.numerics.cholesky import shifted_cholesky


def test_a_shift_mends_round_off_and_nothing_worse():
    factor = shifted_cholesky(np.full((3, 3), 1 + 1e-11), 1.0, 1e-13, growth=10)
    assert abs(factor @ factor.T - 1).max() < 5e-10
    for entry in (1e3, np.nan):
        with pytest.raises(DataError, match="precision"):
            shifted_cholesky(np.full((3, 3), entry), 1.0, 1e-13, growth=10)


def test_an_unfinished_pressure(rng, monkeypatch):
    integrate = integration.Integration([np.arange(12.0)] * 3, np.exp(3 * rng.normal(size=(12, 12, 12))))
    exact = rng.normal(size=12**3)
    assert np.ptp(integrate([integrate.gradient @ exact]).ravel() - exact) < 1e-7
    monkeypatch.setattr(integration, "_STEPS", 1)
    with pytest.raises(DataError, match="not converged"):
        integrate([integrate.gradient @ exact])
