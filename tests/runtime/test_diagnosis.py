"""A fit that has gone wrong warns and names the cause. A sound fit gives no warning."""

import warnings

import numpy as np
import pytest
from fields import FLOWS, SOLIDS, box, mesh
from masks import masked_case

import kernelgen
from kernelgen import MisfitWarning, QuasiInterpolant, Spec

AXES = box(41, 33)
FLOW = FLOWS["cells"](mesh(AXES))
SQUARE = [np.linspace(0, 1.5, 33)] * 2


def warning_text(values, axes=AXES, kernel="div_free_2d", boundary="open"):
    with warnings.catch_warnings(record=True, action="always") as seen:
        QuasiInterpolant(kernel, axes, values, boundary)
    assert {one.category for one in seen} <= {MisfitWarning}
    return " ".join(str(one.message) for one in seen)


@pytest.mark.parametrize("noise", [0, 0.03])
@pytest.mark.parametrize("mean", [0, 30])
@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda values: values * [1, -1], "the y axis mirrored"),
        (lambda values: values[::-1], "the x axis mirrored"),
        (lambda values: values[..., ::-1], "the components u and v swapped"),
        (lambda values: values * [1, 10], "v multiplied by 0.1"),
    ],
)
def test_mislabelled_data_under_any_mean_flow(mistake, words, mean, noise, rng):
    message = warning_text(mistake(FLOW + noise * rng.normal(size=FLOW.shape)) + mean)
    assert words in message or words.replace("0.1", "0.09") in message


def test_transposed_axes():
    assert "the axes x and y transposed" in warning_text(FLOW.swapaxes(0, 1), AXES[::-1])
    assert "transposed" in warning_text(FLOWS["cells"](mesh(SQUARE)).swapaxes(0, 1), SQUARE)


def test_one_axis_of_three_is_named():
    axes = box(12, 11, 10)
    message = warning_text(SOLIDS["div_free_3d"](mesh(axes))[:, :, ::-1], axes, "div_free_3d")
    assert "the z axis mirrored" in message
    assert "x axis" not in message
    assert "swapped" not in message


def test_true_violation_is_not_blamed_on_labels():
    x, y = np.moveaxis(mesh(AXES), -1, 0)
    message = warning_text(np.dstack([np.sin(3 * x) * y, np.cos(4 * y + x)]) + 20)
    assert "may not obey div_free_2d" in message
    assert "mirrored" not in message


def test_the_report_gives_each_components_share():
    values = FLOW * [1, -1] + 10
    with pytest.warns(MisfitWarning):
        f = QuasiInterpolant("div_free_2d", AXES, values)
    shares = np.mean((values - f.on_grid()[1]) ** 2, axis=(0, 1)) / values.var(axis=(0, 1))
    assert f.report.removed_fluctuation == pytest.approx(shares, rel=1e-12)
    assert f.report.removed_energy < 0.01


@pytest.mark.parametrize("node", [(0, 16), (20, 7), (40, 32)])
@pytest.mark.parametrize("noise", [0, 0.05])
def test_one_outlier(node, noise, rng):
    values = FLOW + noise * rng.normal(size=FLOW.shape)
    values[node] += [3, 0]
    assert f"1 of the samples look like outliers, the first at ({AXES[0][node[0]]:.6g}, " in warning_text(values)


@pytest.mark.parametrize("level", [0, 1])
def test_an_inverted_mask(level, rng):
    values = level * rng.normal(size=FLOW.shape)
    values[:, 10:20] = np.nan
    assert "the mask may be inverted" in warning_text(values)


@pytest.mark.parametrize("wave", [np.sin, np.cos])
@pytest.mark.parametrize(("start", "count", "repeated"), [(0, 33, True), (0, 32, False), (0.5, 32, False)])
def test_a_repeated_periodic_end(wave, start, count, repeated):
    axis = (start + np.arange(count)) * np.pi / 16
    message = warning_text(wave(mesh([axis, axis])[..., ::-1]), [axis, axis], boundary="periodic")
    if repeated:
        assert "along x and y repeats the first" in message
    else:
        assert not message


def test_components_of_unequal_scale(rng):
    flat = FLOW * [100, 1]
    noisy = flat + 0.02 * flat.std(axis=(0, 1)) * rng.normal(size=FLOW.shape)
    axes = [100 * AXES[0], AXES[1]]
    with pytest.warns(MisfitWarning, match="the noise of u leaks into the far smaller v"):
        QuasiInterpolant("div_free_2d", axes, noisy, method="sum")
    # The projection smooths each component first, so less than its own noise is left in v.
    error = QuasiInterpolant("div_free_2d", axes, noisy).on_grid()[1] - flat
    assert error[..., 1].std() < 0.02 * flat[..., 1].std()
    assert not warning_text(noisy, axes)
    assert not warning_text(flat, axes)
    darcy = kernelgen.compile(Spec(["x", "y"], ["a", "b", "p"], constraints=["(a, b) = -1e-9*grad(p)"]))
    x, y = np.moveaxis(mesh(AXES), -1, 0)
    exact = np.dstack([-1e-4 * np.cos(x) * y, -1e-4 * np.sin(x), 1e5 * np.sin(x) * y])
    assert "unequal scale" in warning_text(exact * (1 + 0.02 * rng.normal(size=exact.shape)), kernel=darcy)


@pytest.mark.parametrize("noise", [0, 0.02, 0.1])
@pytest.mark.parametrize("name", [*FLOWS, "uniform", "channel"])
def test_clean_and_noisy_data_are_silent(name, noise, rng):
    y = mesh(AXES)[..., 1]
    plain = {"uniform": np.dstack([2 + 0 * y, 0 * y]), "channel": np.dstack([4 * y * (1.5 - y), 0 * y])}
    values = FLOWS[name](mesh(AXES)) if name in FLOWS else plain[name]
    values = values + noise * rng.normal(size=values.shape)
    assert not warning_text(values)
    values[rng.random(y.shape) < 0.05] = np.nan
    values[10:18, 8:15] = np.nan
    assert not warning_text(values)


@pytest.mark.parametrize("seed", range(101, 110))
def test_masked_data_are_silent(seed):
    kernel, axes, values = masked_case(seed, kernelgen.load)
    assert not warning_text(values, axes, kernel)
