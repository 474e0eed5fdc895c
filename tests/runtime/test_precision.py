"""Where an open box loses precision, the more precise algorithm is used, or a warning says so."""

import numpy as np
import pytest
from conftest import sweep_but

import kernelgen
from kernelgen import ConvergenceWarning, MisfitWarning, QuasiInterpolant, Spec
from kernelgen.common.tensors import mesh


def beam_errors(count, order):
    """Each component's largest error over its maximum, for the constraint u = dⁿv/dxⁿ with n = `order`."""
    x = np.linspace(0, 2, count)
    values = np.c_[
        2**order * np.sin(2 * x + order * np.pi / 2) + np.exp(x / 2) / 2**order, np.sin(2 * x) + np.exp(x / 2)
    ]
    f = QuasiInterpolant(Spec(["x"], ["u", "v"], constraints=[f"u = diff(v, x, {order})"]), (x,), values)
    return abs(f.on_grid()[1] - values).max(axis=0) / abs(values).max(axis=0)


@sweep_but("100-4-6e-06")
@pytest.mark.filterwarnings("error::kernelgen.KernelgenWarning")
@pytest.mark.parametrize(("count", "order", "bound"), [(100, 4, 6e-6), (30_000, 2, 1e-5)])
def test_high_derivatives_use_the_more_precise_algorithm(count, order, bound):
    assert beam_errors(count, order).max() < bound


def test_lost_digits_draw_a_warning():
    with pytest.warns(ConvergenceWarning, match="too fine for the high derivatives"):
        assert beam_errors(800, 4).max() > 2e-3


def test_a_split_with_an_unresolved_edge_layer_says_so():
    axes = np.linspace(0, 100, 33), np.linspace(0, 1, 33)
    with pytest.warns(MisfitWarning, match="thinner than a cell"):
        parts = kernelgen.decompose("div_free_2d", axes, mesh(axes) * [0, 1])
    assert abs((parts.constrained + parts.complement).on_grid()[1] - mesh(axes) * [0, 1])[4:-4, 4:-4].max() < 0.05
