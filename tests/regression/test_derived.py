"""Derived quantities, and the error bars of both parts and of their sum."""

import functools
import pydoc
import warnings

import moving
import numpy as np
import pytest
import xarray as xr
from conftest import expects_much_removed, sweep, sweep_but, swept
from flows import plane_flow, rms

import kernelgen
from kernelgen import KernelgenError, fit
from kernelgen.common.tensors import mesh

pytestmark = expects_much_removed
PROBES = np.random.default_rng(0).uniform(0.03, 0.97, (600, 2))


@functools.cache
def measured(nodes):
    rng, axes = np.random.default_rng(200), (np.linspace(0, 1, nodes),) * 2
    flow = plane_flow(rng)
    values = flow(mesh(axes))[1] + 0.03 * rng.normal(size=(nodes, nodes, 2))
    return axes, values, flow, fit("div_free_2d", axes, values)


def share_within_two_sigma(field, name, truth):
    return np.mean(abs(field.derived(name, PROBES) - truth) < 2 * field.derived_std(name, PROBES))


@sweep_but("50")
@pytest.mark.parametrize("nodes", [24, 50])
def test_the_bands_of_vorticity_and_divergence_hold(nodes):
    *_, flow, f = measured(nodes)
    _, whole, vorticity, divergence = flow(PROBES)
    total = f + f.complement
    for field, name, truth in (f, "vorticity", vorticity), (total, "divergence", divergence):
        assert share_within_two_sigma(field, name, truth) > 0.85
        assert rms(field.derived_std(name, PROBES)) < 2 * rms(field.derived(name, PROBES) - truth)
    assert 0.5 < rms(total(PROBES) - whole) / rms(total.std(PROBES)) < 1.2
    assert rms(total.std(PROBES)) < rms(f.std(PROBES)) / 2  # the parts' errors are anticorrelated
    assert rms(f.complement.std(PROBES)) == pytest.approx(rms(f.std(PROBES)), rel=0.3)


def test_each_quantity_is_what_its_definition_gives():
    f = measured(24)[-1]
    (ux, uy), (vx, vy) = np.moveaxis(f.jacobian(PROBES), 0, -1)
    np.testing.assert_allclose(f.derived("vorticity", PROBES), vx - uy)
    np.testing.assert_allclose(f.derived("q", PROBES), ux * vy - uy * vx)
    step = np.array([0, 1e-5])
    for name, part, component in ("streamfunction", f, 0), ("velocity_potential", f.complement, 1):
        above, below = ((f + f.complement).derived(name, PROBES + sign * step) for sign in (1, -1))
        np.testing.assert_allclose((above - below) / 2e-5, part(PROBES)[:, component], atol=1e-7)
    with pytest.raises(KernelgenError, match="ask the other part"):
        f.derived("velocity_potential", PROBES)
    with pytest.raises(KernelgenError, match="no option"):
        f.derived("vorticity", PROBES, density=2)


@sweep
def test_the_errors_of_two_fits_add_in_quadrature_and_those_of_one_cancel():
    axes, values, _, f = measured(24)
    again = fit("div_free_2d", axes, values)
    assert rms((f - again).std(PROBES)) == pytest.approx(2**0.5 * rms(f.std(PROBES)), rel=0.3)
    assert not (f - f).std(PROBES).any()
    with pytest.raises(KernelgenError, match="has no error bars"):
        (f + kernelgen.QuasiInterpolant("div_free_2d", axes, values)).std(PROBES)


@sweep
def test_derived_quantities_get_the_fill_value():
    axes, values, *_ = measured(24)
    f = fit("div_free_2d", axes, values, fill_value=-7)
    for found in f.derived("q", [[2, 2], [0.5, 0.5]]), f.derived_std("vorticity", [[2, 2], [0.5, 0.5]]):
        assert (found == -7).tolist() == [True, False]


def test_a_field_that_vanishes_outside_has_derived_quantities_far_from_its_samples():
    axes, values, *_ = measured(24)
    with warnings.catch_warnings(action="ignore", category=kernelgen.KernelgenWarning):
        f = kernelgen.QuasiInterpolant("div_free_2d", axes, values, "zero")
    point = [1.4, 0.7]
    jacobian = f.jacobian(point)
    assert f.derived("vorticity", point) == pytest.approx(jacobian[1, 0] - jacobian[0, 1])
    np.testing.assert_allclose(f.acceleration(point), jacobian @ f(point))
    assert not f.rate(point).any()


@sweep
def test_every_interface_gives_the_same_error_bars(run):
    axes, values, _, f = measured(24)
    given = xr.Dataset(
        {"U": (("x", "y"), values[..., 0]), "V": (("x", "y"), values[..., 1])}, dict(zip("xy", axes, strict=True))
    )
    given.to_netcdf("in.nc")
    names = ["vorticity", "divergence", "q", "streamfunction"]
    options = "--method", "fit", "--error-bars", "--derive", ",".join(names)
    run("decompose", "div_free_2d", "in.nc", "-o", "out.nc", *options, "--save", "f.kgf", "--plot", "out.png")
    run("evaluate", "f.kgf", "-o", "again.nc", *options[2:])
    written, again = (xr.load_dataset(name).transpose("x", "y") for name in ("out.nc", "again.nc"))
    parts = kernelgen.decompose_dataset("div_free_2d", given, method="fit", error_bars=True, derive=names)
    nodes, loaded = mesh(axes), kernelgen.load_field("f.kgf")
    expected = {
        "vorticity_std": f.derived_std("vorticity", nodes),
        "q_std": f.derived_std("q", nodes),
        "divergence_complement": f.complement.derived("divergence", nodes),
        "divergence_sum_std": (f + f.complement).derived_std("divergence", nodes),
    }
    for name, array in expected.items():
        results = [written, parts, again] if name in ("vorticity_std", "q_std") else [written, parts]
        for result in results:
            np.testing.assert_allclose(result[name], array, atol=1e-6)
    np.testing.assert_allclose(parts.U_sum_std, (loaded + loaded.complement).std(nodes)[..., 0], atol=1e-6)
    assert rms(written.streamfunction_std) == pytest.approx(rms(f.derived_std("streamfunction", nodes)), rel=0.1)


@sweep
@pytest.mark.parametrize("time", [0.5, swept(0.33)])
def test_the_sum_of_a_series_and_its_complement_has_error_bars(time, rng):
    points, values, times = moving.particles(moving.drifting_cells, 2, 80, np.linspace(0, 1, 6), rng)
    series = fit("div_free_2d", points, values + 0.1 * np.sin(points), times=times)
    f, probes = series.at(time), rng.uniform(points.min(axis=0) + 0.3, points.max(axis=0) - 0.3, (200, 2))
    total = f + series.at(time).complement
    errors = total(probes) - moving.drifting_cells(probes, time)[0] - 0.1 * np.sin(probes)
    assert 0.4 < rms(errors) / rms(total.std(probes)) < 1.5


@sweep
def test_the_vorticity_of_a_complex_field_has_error_bars(rng):
    axes, values, flow, _ = measured(24)
    other = flow(mesh(axes))[0] + 0.03 * rng.normal(size=values.shape)
    f = fit("div_free_2d", axes, values + 1j * other)
    errors = f.derived("vorticity", PROBES) - (1 + 1j) * flow(PROBES)[2]
    assert 0.4 < rms(abs(errors)) / rms(f.derived_std("vorticity", PROBES)) < 1.2


@sweep
def test_a_series_gets_one_short_summary(run):
    run("sample")
    output = run("apply", "div_free_2d", "piv.txt", "piv2.txt", "-o", "out.npz", "--method", "fit")
    assert output.count("held out") == 1
    assert "frames 2\n" in output
    assert max(map(len, str(measured(24)[-1].report).splitlines())) < 80


def test_the_signature_of_fit_fits_on_a_screen():
    assert len(pydoc.render_doc(fit).split("Fit a field")[0]) < 12 * 80
