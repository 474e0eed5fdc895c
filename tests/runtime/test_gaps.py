"""Filled values stay of the data's size. `make bench ONLY=masks` runs many more seeds."""

import numpy as np
import pytest
from conftest import expects_much_removed, sweep_but
from masks import masked_case, overshoot

import kernelgen

pytestmark = expects_much_removed


@sweep_but("13", "18", "20", "28", "32", "41")
@pytest.mark.parametrize("seed", [0, 8, 12, 13, 14, 18, 20, 24, 28, 32, 36, 41])
def test_no_filled_value_is_twice_the_largest_sample(seed):
    kernel, axes, values = masked_case(seed, kernelgen.load)
    assert overshoot(kernelgen.QuasiInterpolant(kernel, axes, values), values) < 2


@pytest.mark.parametrize("boundary", ["zero", "periodic"])
def test_fills_stay_small_with_other_boundaries_and_in_the_complement(boundary):
    kernel, axes, values = masked_case(18, kernelgen.load)
    assert max(overshoot(part, values) for part in kernelgen.decompose(kernel, axes, values, boundary)) < 2


def test_a_large_mean_flow_does_not_allow_large_fluctuations_in_gaps():
    kernel, axes, values = masked_case(18, kernelgen.load)
    filled = kernelgen.QuasiInterpolant(kernel, axes, values + 1000).on_grid()[1] - 1000
    assert abs(filled).max() < 4 * np.nanmax(abs(values))
