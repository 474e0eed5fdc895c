"""Channels and pipes: only one component is not zero, and nothing varies along the flow."""

import numpy as np
import pytest
from conftest import sweep, swept
from measured import between, rms, with_outliers

import kernelgen
from kernelgen.common.tensors import mesh

pytestmark = pytest.mark.filterwarnings("error::kernelgen.KernelgenWarning")
AXES = np.linspace(0, 4, 40), np.linspace(-1, 1, 30)


def channel(points):
    return (1 - points[..., 1:] ** 2) * [1, 0]


@sweep
@pytest.mark.parametrize("scattered", [swept(False), True])
@pytest.mark.parametrize(("noise", "bound"), [([0.02, 0], 3e-3), swept([0.02, 4e-4], 3e-3), swept([8e-4, 8e-4], 3e-4)])
def test_a_channel_whatever_the_noise_across_it(noise, bound, scattered, rng):
    points = between(AXES, rng, 700) if scattered else mesh(AXES)
    f = kernelgen.fit(
        "div_free_2d", points if scattered else AXES, channel(points) + noise * rng.normal(size=points.shape)
    )
    assert rms(f(points) - channel(points)) < bound


@sweep
@pytest.mark.parametrize("noise", [[0, 0.03], swept([0.03, 0])])
def test_a_stratified_gradient(noise, rng):
    exact = np.sin(4 * mesh(AXES)[..., 1:]) * [0, 1]
    f = kernelgen.fit("curl_free_2d", AXES, exact + noise * rng.normal(size=exact.shape))
    assert rms(f.on_grid()[1] - exact) < 5e-3


@sweep
def test_a_clean_pipe():
    axes = np.linspace(-1, 1, 12), np.linspace(-1, 1, 12), np.linspace(0, 2, 9)
    exact = (1 - np.sum(mesh(axes)[..., :2] ** 2, axis=-1, keepdims=True)) * [0, 0, 1]
    inside = exact[..., 2] > 0
    f = kernelgen.fit("div_free_3d", axes, np.where(inside[..., None], exact, np.nan))
    assert abs(f.on_grid()[1] - exact)[inside].max() < 1e-3
    assert not f.report.outliers.any()


@sweep
def test_a_quiet_component_hides_no_violation(rng):
    values = np.sin(2 * mesh(AXES)[..., :1]) * [1, 0] + [0.01, 0] * rng.normal(size=(40, 30, 2))
    with pytest.warns(kernelgen.MisfitWarning, match="of the fluctuations"):
        f = kernelgen.fit("div_free_2d", AXES, values)
    assert rms(f.on_grid()[1] + f.complement.on_grid()[1] - values) < 0.02


@sweep
@pytest.mark.parametrize(("options", "bound"), [({}, 4e-3), swept({"smoothing": 0.6}, 0.02)])
def test_outliers_in_a_channel_draw_no_warning(options, bound, rng):
    values, is_outlier = with_outliers(channel(mesh(AXES)) + [0.02, 0.005] * rng.normal(size=(40, 30, 2)), 0.05, rng)
    f = kernelgen.fit("div_free_2d", AXES, values, **options)
    assert f.report.outliers[is_outlier].all()
    assert rms(f.on_grid()[1] - channel(mesh(AXES))) < bound
