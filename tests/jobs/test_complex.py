"""Complex fields from the commands and xarray."""

import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from conftest import sweep
from measured import rms, table
from routes import flow, opened, through_xarray

import kernelgen

HELMHOLTZ = "coordinates: [x, y, z]\ncomponents: [p]\nconstraints: ['laplacian(p) + 25*p']"
ABOVE = "--sources", "below", "--height", "0.4", "--grid", "5,5"


def radiated(x, y, z):
    """The field of a point source below the plane z = 0, with the time dependence exp(−iωt)."""
    distance = np.sqrt(x**2 + y**2 + (z + 0.5) ** 2)
    return np.exp(5j * distance) / distance


def whole(out, name):
    return out[name].sel(imaginary=0) + 1j * out[name].sel(imaginary=1)


@sweep
@pytest.mark.parametrize(("suffix", "convention"), [("csv", "exp(-iwt)"), ("npz", "exp(+iwt)")])
def test_sound_is_continued_upward_by_its_convention(run, suffix, convention):
    Path("sound.yaml").write_text(HELMHOLTZ)
    line = np.linspace(-1, 1, 11)
    x, y = np.meshgrid(line, line, indexing="ij")
    as_given = np.conj if "+" in convention else np.asarray
    p = as_given(radiated(x, y, 0))
    table("in.csv", "x,y,p_re,p_im", x, y, p.real, p.imag)
    np.savez("in.npz", x=line, y=line, p=p)
    options = "--convention", convention, "--save", "f.kgf", "--plot", "out.png", *ABOVE
    run("apply", "sound.yaml", f"in.{suffix}", "-o", "a.nc", *options)
    applied = whole(opened("a.nc"), "p")
    exact = as_given(radiated(*xr.broadcast(applied.z, applied.y, applied.x)[::-1]))
    assert rms(abs(applied.values - exact)) < 0.1 * rms(abs(exact))
    run("evaluate", "f.kgf", "--grid", "5,5", "-o", "b.nc")
    np.testing.assert_allclose(whole(opened("b.nc"), "p"), applied, rtol=1e-9)
    assert json.loads(run("info", "f.kgf", "--json"))["convention"] == convention
    given = xr.Dataset({"p": (("x", "y"), p)}, {"x": line, "y": line})
    result = through_xarray("sound.yaml", given, sources="below", height=0.4, grid=(5, 5), convention=convention)
    np.testing.assert_allclose(result.p, applied, rtol=1e-6)


@sweep
@pytest.mark.parametrize("chunks", [None, {"time": 1}])
def test_a_complex_dataset_keeps_its_grid_and_has_one_fit(rng, chunks):
    given = flow(rng, clock="ms").isel(time=[0, 4]) * (1 - 2j)
    given["other"] = given.x**2
    result = through_xarray("div_free_2d", given.chunk(chunks) if chunks else given, method="fit").compute()
    values = np.stack([given.u[1], given.v[1]], axis=-1)
    f = kernelgen.fit("div_free_2d", (given.x.values, given.y.values), values)
    np.testing.assert_allclose(result.v[1], f.on_grid()[1][..., 1], atol=1e-9)
    assert result.other.equals(given.other)
    assert result.filled.dtype == bool


@sweep
def test_only_the_fit_saves_a_complex_field(run, rng):
    given = flow(rng)
    np.savez("in.npz", x=given.x, y=given.y, u=given.u * (1 + 2j), v=given.v * (1 + 2j))
    assert "--method fit" in run("apply", "div_free_2d", "in.npz", "-o", "a.nc", "--save", "f.kgf", status=2)
    options = "--error-bars", "--derive", "vorticity"
    run("decompose", "div_free_2d", "in.npz", "-o", "a.nc", "--save", "f.kgf", "--method", "fit", *options)
    run("evaluate", "f.kgf", "-o", "b.nc", *options)
    run("evaluate", "f_complement.kgf", "-o", "c.nc")
    applied, evaluated = opened("a.nc"), opened("b.nc")
    np.testing.assert_allclose(evaluated.vorticity, applied.vorticity, atol=1e-12)
    np.testing.assert_allclose(opened("c.nc").u, applied.u_complement, atol=1e-12)
    assert 0.8 < float((evaluated.u_std / applied.u_std).median()) < 1.2
