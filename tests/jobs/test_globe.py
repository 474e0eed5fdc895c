"""Winds on the whole sphere."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from conftest import expects_much_removed, sweep, swept
from flows import global_winds, rms
from scipy import special
from test_cf import violations

from kernelgen import KernelgenError, KernelgenWarning, apply_dataset, decompose_dataset, load
from kernelgen.common.choices import DEFAULT_METHOD
from kernelgen.io import files
from kernelgen.jobs.inputs.facts import Facts, frame_of
from kernelgen.jobs.job import Job
from kernelgen.jobs.settings import Settings
from kernelgen.runtime.fields.sphere import legendre

DERIVED = ["vorticity", "divergence", "streamfunction", "velocity_potential"]
GRIDS = {
    "with poles": (np.linspace(90, -90, 37), np.arange(72) * 5.0),
    "cell centres": (np.arange(-87.5, 90, 5), np.arange(-177.5, 180, 5)),
    "Gaussian": (np.degrees(np.arcsin(special.roots_legendre(32)[0])), np.arange(64) * 5.625),
    "without poles": (np.linspace(-85, 85, 35), np.arange(75) * 4.8),
    "a repeated meridian": (np.linspace(-90, 90, 37), np.linspace(0, 360, 73)),
}
pytestmark = pytest.mark.filterwarnings("ignore:The ioos_sos checker:DeprecationWarning")


def errors_by_row(found, truth, latitudes):
    errors = found.values - truth
    mean = np.average(errors.mean(axis=1), weights=np.cos(np.radians(latitudes)))
    return np.sqrt(np.mean((errors - mean) ** 2, axis=1)) / truth.std()


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("spec", ["div_free_2d", "curl_free_2d"])
def test_every_row_is_right(spec, grid, rng):
    winds, truth = global_winds(rng, *GRIDS[grid], highest=15)
    parts = decompose_dataset(spec, winds, derive=DERIVED)
    assert not parts.filled.any()
    for name in DERIVED:
        found = parts[name] + (parts[f"{name}_complement"] if name in DERIVED[:2] else 0)
        assert errors_by_row(found, truth[name], winds.lat).max() < 3e-4
    assert abs(parts.u + parts.u_complement - winds.u).max() < 5e-3


def test_the_rotational_wind_has_no_divergence_by_differences(run, rng):
    winds = global_winds(rng, *GRIDS["with poles"], highest=15)[0]
    winds.to_netcdf("in.nc")
    run("decompose", "div_free_2d", "in.nc", "--derive", ",".join(DERIVED), "-o", "out.nc", "--save", "f.kgf")
    assert violations("out.nc") == []
    parts = xr.load_dataset("out.nc")
    assert parts.velocity_potential.standard_name == "atmosphere_horizontal_velocity_potential"
    assert parts.streamfunction.units == "m^2/s"
    steps = 1e-3 * np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])
    np.save("at.npy", points := (np.array([[17, 88.0], [200, -31]])[:, None] + steps).reshape(-1, 2))
    run("evaluate", "f.kgf", "--at", "at.npy", "-o", "near.npz")
    u, v = np.load("near.npz")["u"], np.load("near.npz")["v"] * np.cos(np.radians(points[:, 1]))
    along_x, along_y = u[::4] - u[1::4], v[2::4] - v[3::4]
    assert abs(along_x + along_y).max() < 1e-7 * abs(along_x).max()
    run("evaluate", "f_complement.kgf", "--derive", "velocity_potential", "-o", "chi.nc")
    np.testing.assert_allclose(xr.load_dataset("chi.nc").velocity_potential, parts.velocity_potential, atol=1e-3)
    assert "other part" in run("evaluate", "f_complement.kgf", "--derive", "streamfunction", "-o", "no.nc", status=2)
    run("evaluate", "f.kgf", "--derive", "vorticity", "-o", "again.nc")
    np.testing.assert_allclose(xr.load_dataset("again.nc").vorticity, parts.vorticity, atol=1e-12)


@sweep
@pytest.mark.parametrize("spec", ["curl_free_2d", swept("div_free_2d")])
def test_with_gaps_the_fit_marks_the_polar_rows_and_has_no_ramp(spec, rng):
    winds, truth = global_winds(rng, np.linspace(90, -90, 25), np.arange(48) * 7.5, highest=6)
    winds["u"] = winds.u + 15 * np.cos(np.radians(winds.lat))
    winds.u[12, 5] = winds.v[12, 5] = np.nan
    with pytest.warns(KernelgenWarning, match="beyond 70°"):
        parts = decompose_dataset(spec, winds, derive=DERIVED)
    rows = abs(winds.lat.values) <= 70
    assert parts.filled[~rows].all()
    name = "velocity_potential"
    assert errors_by_row(parts[name][rows], truth[name][rows], winds.lat[rows]).max() < 0.1
    divergence = parts.divergence + parts.divergence_complement
    assert errors_by_row(divergence[rows], truth["divergence"][rows], winds.lat[rows]).max() < 0.1


def test_projected_winds_refuse_error_bars(run, rng):
    global_winds(rng, *GRIDS["Gaussian"])[0].to_netcdf("in.nc")
    run("decompose", "div_free_2d", "in.nc", "-o", "out.nc", "--save", "f.kgf")
    assert "saved without error bars" in run("evaluate", "f.kgf", "--error-bars", "-o", "no.nc", status=2)
    source = files.read(Path("in.nc"))
    job = Job(load("div_free_2d"), Facts.of(source), Settings(method=DEFAULT_METHOD))
    parts = job.method(job.prepared(frame_of(source, ())))
    assert parts.is_projected_on_harmonics
    with pytest.raises(KernelgenError, match="no error bars; ask for them with the fit"):
        parts.std(np.zeros((1, 2)))


@expects_much_removed
def test_apply_says_which_potential_needs_decompose(rng):
    with pytest.raises(KernelgenError, match="use decompose"):
        apply_dataset("div_free_2d", global_winds(rng, *GRIDS["Gaussian"])[0], derive=["velocity_potential"])


@sweep
def test_a_fine_grid_takes_its_tables_in_blocks(rng):
    winds, truth = global_winds(rng, np.linspace(-90, 90, 361), np.arange(720) / 2, highest=200)
    parts = decompose_dataset("div_free_2d", winds, derive=["vorticity"])
    assert rms(parts.vorticity - truth["vorticity"]) < 1e-3 * rms(truth["vorticity"])


def test_legendres_functions_are_scipys_and_keep_their_norm_at_high_orders():
    y = np.array([-1.3, 0.0, 0.4, 1.3])
    series = np.zeros((4, 9, 1), complex)
    series[3, 4] = 1
    norm = np.sqrt(7.5 * special.factorial(4) / special.factorial(10))
    np.testing.assert_allclose(
        legendre.Table(y, 4, 8).synthesis(series)[3, :, 0], -norm * special.lpmv(3, 7, np.tanh(y))
    )
    nodes, weights = special.roots_legendre(2402)
    table = legendre.Table(np.arctanh(nodes[1201:]), 901, 2400)._by_recurrence(slice(900, 901))
    assert 2 * table[0, -1] ** 2 @ weights[1201:] == pytest.approx(1, abs=1e-9)
