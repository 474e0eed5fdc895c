"""Open boxes, gaps, noise and periods. docs/accuracy.md quotes the same cases."""

import numpy as np
import pytest
from conftest import expects_much_removed, sweep, sweep_but
from fields import (
    CYLINDER,
    FLOWS,
    OUTFLOW,
    SOLIDS,
    box,
    fit,
    inland,
    mesh,
    noise_on_a_grid,
    numeric,
    radius,
    relative_error,
    rotated_gradient,
    x,
    y,
)
from scipy.interpolate import RegularGridInterpolator
from sympy import cos, exp, sin

import kernelgen
from kernelgen import KernelgenWarning, QuasiInterpolant

CELLS = FLOWS["cells"]
WAVES = numeric(rotated_gradient(exp(sin(x)) * cos(2 * y) + y / 2), 2)


def period(count):
    return [np.arange(n) * 2 * np.pi / n for n in (count, count + count // 4)]


@sweep_but("cells-5e-10-5e-07")
@pytest.mark.parametrize(
    ("name", "limit", "limit_of_the_sum"),
    list(zip(FLOWS, (5e-10, 1e-7, 2e-11, 2e-8), (5e-7, 4e-6, 1.5e-6, 5e-6), strict=True)),
)
def test_smooth_flows_up_to_the_edge(name, limit, limit_of_the_sum):
    flow = FLOWS[name]
    errors = [relative_error(fit(flow, box(n, n)), flow) for n in (33, 65, 129)]
    assert errors[0] > errors[1] > errors[2]
    assert errors[1] < limit
    assert relative_error(fit(flow, box(65, 65), method="sum"), flow) < limit_of_the_sum


@sweep_but("div_free_3d")
@pytest.mark.parametrize("name", SOLIDS)
def test_smooth_solids(name):
    assert relative_error(fit(SOLIDS[name], box(24, 24, 24), name), SOLIDS[name]) < 4e-8


@pytest.mark.parametrize(
    ("counts", "lengths", "limit"),
    [((9, 9), (1, 1), 1e-6), ((513, 65), (2, 1.5), 5e-11), ((11, 3601), (0.1, 36), 2e-9)],
)
def test_small_and_long_grids(counts, lengths, limit):
    assert relative_error(fit(CELLS, list(map(np.linspace, (0, 0), lengths, counts))), CELLS) < limit


@pytest.mark.parametrize("level", [0.05, 1e-3, 1e-5])
def test_noise_is_reduced_without_spikes(level, rng):
    axes = box(65, 65)
    clean = CELLS(mesh(axes))
    sigma = level * abs(clean).max()
    values = clean + sigma * rng.normal(size=clean.shape)
    fine, ours = QuasiInterpolant("div_free_2d", axes, values).on_grid(2)
    truth, cubic = CELLS(mesh(fine)), RegularGridInterpolator(axes, values, "cubic")(mesh(fine))
    assert np.std(ours - truth) < 0.4 * np.std(cubic - truth)
    assert abs(ours - truth).max() < 4 * sigma


@expects_much_removed
@pytest.mark.parametrize("counts", [(3, 3), (5, 4), (9, 9)])
def test_tiny_noisy_grids_do_not_overshoot(counts, rng):
    for values in rng.normal(size=(8, *counts, 2)):
        assert abs(QuasiInterpolant("div_free_2d", box(*counts), values).on_grid(3)[1]).max() < 1.5 * abs(values).max()


def test_flow_round_a_masked_cylinder(rng):
    axes = box(65, 65)
    missing = (radius(mesh(axes)) < 0.2) | (rng.random((65, 65)) < 0.03)
    f = fit(CYLINDER, axes, missing=missing)
    assert relative_error(f, CYLINDER, lambda points: radius(points) > 0.2 + 2 / 32) < 1e-3
    assert f.report.missing_nodes == missing.sum()


def test_drop_outs(rng):
    flow = FLOWS["vortex at a corner"]
    assert relative_error(fit(flow, box(65, 65), missing=rng.random((65, 65)) < 0.1), flow) < 4e-5


def test_only_a_disc_is_valid():
    flow, axes = FLOWS["vortex at a corner"], box(65, 65)
    f = fit(flow, axes, missing=radius(mesh(axes)) > 0.7)
    assert relative_error(f, flow, lambda points: radius(points) < 0.64) < 2e-3


@sweep
def test_only_a_ball_is_valid():
    flow, axes = SOLIDS["div_free_3d"], [np.linspace(0, 1.2, 24)] * 3
    f = fit(flow, axes, "div_free_3d", radius(mesh(axes), 0.6) > 0.58)
    assert relative_error(f, flow, lambda points: radius(points, 0.6) < 0.48) < 3e-3


@expects_much_removed
@pytest.mark.parametrize("boundary", ["open", "zero", "periodic"])
def test_a_mask_is_a_nan_and_one_sample_is_enough(boundary, rng):
    axes, values = noise_on_a_grid(kernelgen.load("div_free_2d"), rng)
    masked = np.ma.masked_greater(values, 1.5)
    results = [
        QuasiInterpolant("div_free_2d", axes, one, boundary).on_grid()[1] for one in (masked, masked.filled(np.nan))
    ]
    assert np.array_equal(*results)
    assert np.isfinite(results).all()
    values[:] = np.nan
    values[2, 3] = [1, 2]
    if boundary != "zero":
        np.testing.assert_allclose(
            QuasiInterpolant("div_free_2d", axes, values, boundary)([1, 1]), [1, 2], rtol=0, atol=1e-14
        )


@pytest.mark.parametrize(("noise", "share"), [(0, 0), (0.05, 0), (0, 0.05)])
def test_units_origin_and_constants_change_nothing(noise, share, rng):
    axes = box(41, 37)
    values = CELLS(mesh(axes)) + noise * rng.normal(size=(41, 37, 2))
    values[rng.random((41, 37)) < share] = np.nan

    def result(axes, values):
        return QuasiInterpolant("div_free_2d", axes, values).on_grid(2)[1]

    for other in (
        result(axes, 1e-9 * values) * 1e9,
        result([1e6 * axis - 3e5 for axis in axes], values),
        result([axes[0], axes[1][::-1]], values[:, ::-1])[:, ::-1],
        result(axes, np.add(values, [1e4, -2e4])) - [1e4, -2e4],
    ):
        assert abs(other - result(axes, values)).max() < 8e-11


def test_constants_that_obey_the_constraints_are_kept():
    for boundary in ("open", "periodic"):
        f = QuasiInterpolant("acoustics_2d", box(9, 9), np.ones((9, 9, 1)) * [1, 2, 3], boundary)
        np.testing.assert_allclose(f([0.3, 0.7]), [1, 2, 3], rtol=0, atol=1e-15)
    parts = kernelgen.decompose("source_sink_2d", box(9, 9), np.ones((9, 9, 1)) * [1, 2], "periodic")
    np.testing.assert_allclose([part([0.3, 0.7]) for part in parts], [[0, 2], [1, 0]], rtol=0, atol=1e-15)


@pytest.mark.parametrize(("method", "limit"), [("spline", 1e-5), ("sum", 1e-4)])
def test_an_outflow_splits_off(method, limit):
    axes = box(65, 65)
    parts = kernelgen.decompose("div_free_2d", axes, CELLS(mesh(axes)) + OUTFLOW(mesh(axes)), method=method)
    assert relative_error(parts.constrained, CELLS) < limit
    assert relative_error(parts.complement, OUTFLOW) < 2 * limit


@expects_much_removed
def test_drop_outs_do_not_hide_an_outflow(rng):
    f = fit(lambda points: CELLS(points) + OUTFLOW(points), box(65, 65), missing=rng.random((65, 65)) < 0.05)
    assert relative_error(f, CELLS) < 1e-5


def test_land_that_meets_the_edge():
    f = fit(CELLS, box(65, 65), missing=inland(mesh(box(65, 65))) > 0)
    assert relative_error(f, CELLS, lambda points: inland(points) < -0.05) < 5e-3


def test_a_harmonic_flow_stays_in_the_constrained_part():
    axes, flow = box(41, 41), numeric(rotated_gradient(exp(x) * sin(y)), 2)
    for name in ("div_free_2d", "curl_free_2d"):
        parts = kernelgen.decompose(name, axes, flow(mesh(axes)))
        assert relative_error(parts.constrained, flow) < 4e-10
        assert abs(parts.complement.on_grid()[1]).max() < 3e-9


@pytest.mark.parametrize("method", ["spline", "sum"])
def test_periodic_order_gaps_and_split(method, rng):
    coarse, fine = (relative_error(fit(WAVES, period(n), boundary="periodic", method=method), WAVES) for n in (32, 64))
    assert np.log2(coarse / fine) > 5.5
    f = fit(WAVES, period(64), missing=rng.random((64, 80)) < 0.05, boundary="periodic", method=method)
    assert relative_error(f, WAVES) < 1.5e-6
    np.testing.assert_allclose(f([1 - 20 * np.pi, 2 + 2 * np.pi]), f([1, 2]), rtol=0, atol=3e-14)
    gradient, nodes = numeric([cos(x + y), cos(x + y)], 2), mesh(period(64))
    parts = kernelgen.decompose("div_free_2d", period(64), WAVES(nodes) + gradient(nodes), "periodic", method)
    assert relative_error(parts.constrained, WAVES) < 1.5e-6
    assert relative_error(parts.complement, gradient) < 1e-7


def test_the_report_and_its_warning():
    nodes = mesh(period(32))
    kept, lost = np.sin(nodes[..., ::-1]), 0.5 * np.sin(nodes)
    with pytest.warns(KernelgenWarning, match="20% of the data's energy was removed"):
        report = QuasiInterpolant("div_free_2d", period(32), kept + lost, "periodic").report
    assert report.removed_energy == pytest.approx(0.2, rel=1e-4)
    assert report.misfit == pytest.approx(0.5, rel=1e-4)
    assert report.missing_nodes == 0
    assert report.nodes == 32 * 40
    assert report.residual < 1e-15
