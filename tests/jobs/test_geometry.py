"""The sphere, cylinders, stretched grids, particle tracks and strain from displacements."""

import ducc0
import numpy as np
import pytest
import xarray as xr
from conftest import FAULTS, SHARED, expects_much_removed, needs_shared, sweep, sweep_but
from fields import rossby_haurwitz
from measured import rms, table
from systems import dipole

from kernelgen import apply_dataset, decompose_dataset
from kernelgen.common.tensors import mesh


@sweep_but("longitudes0-latitudes0-65-bounds0")
@pytest.mark.parametrize(
    ("longitudes", "latitudes", "highest", "bounds"),
    [
        (np.linspace(-30, 40, 57), np.linspace(70, 25, 37), 65, (1e-7, 2e-8, 2e-5)),
        (
            np.arange(96) * 3.75,
            np.degrees(np.arcsin(np.polynomial.legendre.leggauss(48)[0])),
            90,
            (5e-13, 1e-12, 5e-12),
        ),
    ],
)
def test_a_harmonic_wind_comes_back(longitudes, latitudes, highest, bounds):
    wind, stream, vorticity = rossby_haurwitz(longitudes, latitudes)
    result, inner = apply_dataset("div_free_2d", wind, derive="vorticity"), abs(latitudes) <= highest
    assert not result.filled.any()
    assert abs(result.v - wind.v).max() < bounds[0] * abs(wind.v).max()
    assert np.ptp((result.potential.values - stream)[inner]) < bounds[1] * np.ptp(stream)
    assert abs(result.vorticity - vorticity)[inner].max() < bounds[2] * abs(vorticity).max()


@sweep
@needs_shared
def test_the_global_winds_split_as_spherical_harmonics_do():
    wind = xr.merge([xr.open_dataset(SHARED / f"wind_global_{name}.nc") for name in "uv"], compat="override").isel(
        time=0
    )
    result = decompose_dataset("div_free_2d", wind)
    shared = {"spin": 1, "lmax": 71, "geometry": "CC"}
    modes = ducc0.sht.analysis_2d(map=np.array([-wind.vwnd, wind.uwnd], float), **shared)
    modes[0] = 0
    southward, eastward = ducc0.sht.synthesis_2d(alm=modes, ntheta=73, nphi=144, **shared)
    peer, band = np.array([eastward, -southward]), abs(wind.latitude.values) <= 70
    assert rms((np.array([result.uwnd, result.vwnd]) - peer)[:, band]) < 0.015 * rms(peer[:, band])


def test_solid_rotation_on_a_coarse_globe(run):
    run("apply", "div_free_2d", FAULTS / "05a_global_wind.csv", "-o", "out.npz")
    out = np.load("out.npz")
    assert abs(out["u"] - 10 * np.cos(np.radians(out["y"])))[:, 1:-1].max() < 4e-6
    assert not out["filled"].any()


@sweep
def test_an_axisymmetric_dipole_on_the_axis_too(run):
    r, z = np.meshgrid(np.linspace(0, 0.8, 13), np.linspace(-1, 1, 25))
    values = dipole(np.stack([r, 0 * r, z], -1), (0, 0, 2.2), (0, 0, 1))
    points = np.random.default_rng(0).uniform(-1, 1, (200, 3)) * [0.55, 0.55, 1]
    points[:20, :2] = 0
    np.save("at.npy", points)
    run(
        "apply",
        "magnetostatic_3d",
        table("b.csv", "r,z,Br,Bz", r, z, values[..., 0], values[..., 2]),
        "-o",
        "out.npz",
        "--at",
        "at.npy",
    )
    found = np.stack([np.load("out.npz")[name] for name in ("Bx", "By", "Bz")], -1)
    assert abs(found - dipole(points, (0, 0, 2.2), (0, 0, 1))).max() < 5e-7 * abs(values).max()


@sweep_but("options0")
@pytest.mark.parametrize("options", [[], ["--columns", "r,phi,z,Br,Bphi,Bz"]])
def test_a_cylindrical_map_is_turned(run, options):
    assert "are cylindrical" in run("apply", "div_free_3d", FAULTS / "01c_cylindrical.csv", "-o", "out.npz", *options)
    out = np.load("out.npz")
    assert abs(out["u"] + out["x"][:, None, None] / 2).max() + abs(out["w"] - 1 - out["z"]).max() < 1e-12


def test_a_polar_stress_is_turned_as_a_tensor(run):
    r, angle = np.meshgrid(np.linspace(1, 2, 6), np.arange(12) * np.pi / 6)
    path = table("s.csv", "r,theta,srr,stt,srt", r, angle, np.cos(angle) ** 2, np.sin(angle) ** 2, -np.sin(2 * angle))
    run("apply", "equilibrium_2d", path, "-o", "out.npz", "--shear", "engineering")
    for name, value in {"sxx": 1, "syy": 0, "sxy": 0}.items():
        assert abs(np.load("out.npz")[name] - value).max() < 2e-14, name


@sweep_but("out.vti")
@pytest.mark.parametrize("output", ["out.npz", "out.vti"])
def test_a_stretched_grid(run, output):
    run("apply", "div_free_2d", FAULTS / "01b_stretched.csv", "-o", output, "--plot", "out.png")
    run("apply", "div_free_2d", output, "-o", "again.npz", "--derive", "vorticity,jacobian")
    out = np.load("again.npz")
    x, y = out["x"][:, None], out["y"]
    assert abs(out["u"] - 1 - np.sin(x) * np.cos(y)).max() < 1e-3
    assert abs(out["vorticity"] - 2 * np.sin(x) * np.sin(y)).max() < 0.1
    assert np.allclose(out["du_dx"], -out["dv_dy"])


@sweep
def test_particle_tracks_become_a_series(run, rng):
    x, y = rng.uniform(0, 1, (2, 3, 40))
    frame = np.arange(3)[:, None] + 0 * x
    path = table("p.csv", "track,frame,x,y,u,v", np.indices(x.shape)[1], frame, x, y, (frame + 1) * y, x)
    run("apply", "div_free_2d", path, "-o", "out.npz", "--plot", "out.png")
    out = np.load("out.npz")
    assert abs(out["u"] - np.arange(1, 4)[:, None, None] * out["y"]).max() < 5e-12


@pytest.mark.parametrize(
    ("name", "bound"), [("09a_displacement_and_strain.csv", 1e-16), ("09b_displacement_only.csv", 3e-4)]
)
def test_strain_beside_or_from_displacements(run, name, bound):
    run("apply", "saint_venant_2d", FAULTS / name, "-o", "out.npz", "--shear", "tensor")
    out = np.load("out.npz")
    assert abs(out["eyy"] - 0.04 * out["y"]).max() + abs(out["exy"] - 0.005 * out["x"][:, None]).max() < bound


def test_strain_from_noisy_displacements_beats_differences(rng):
    axis = np.linspace(0, 1, 65)
    x, y = np.moveaxis(mesh([axis, axis]), -1, 0)
    u, v = np.array([np.sin(4 * x) * np.cos(3 * y), np.exp(x * y)]) + 0.003 * rng.normal(size=(2, 65, 65))
    exact = np.array(
        [
            4 * np.cos(4 * x) * np.cos(3 * y),
            x * np.exp(x * y),
            (y * np.exp(x * y) - 3 * np.sin(4 * x) * np.sin(3 * y)) / 2,
        ]
    )
    found = apply_dataset(
        "saint_venant_2d",
        xr.Dataset({"u": (("x", "y"), u), "v": (("x", "y"), v)}, {"x": axis, "y": axis}),
        shear="tensor",
    )
    (ux, uy), (vx, vy) = np.gradient(u, axis, axis), np.gradient(v, axis, axis)
    assert rms([found.exx, found.eyy, found.exy] - exact) < 0.1 * rms([ux, vy, (uy + vx) / 2] - exact)


@expects_much_removed
def test_a_complex_dataset(rng):
    parts = [xr.Dataset({name: (("y", "x"), rng.normal(size=(8, 8))) for name in "uv"}) for _ in range(2)]
    whole, real, imaginary = (
        apply_dataset("div_free_2d", one, boundary="periodic") for one in (parts[0] + 1j * parts[1], *parts)
    )
    np.testing.assert_allclose(whole.potential, real.potential + 1j * imaginary.potential)


def test_a_frame_with_too_few_particles_is_skipped(run, rng):
    x, y = rng.uniform(0, 1, (2, 62))
    frame = np.minimum(np.arange(62) // 30, 2)
    printed = run("apply", "div_free_2d", table("p.csv", "track,frame,x,y,u,v", x, frame, x, y, y, x), "-o", "out.npz")
    assert "so the frame is NaN" in printed
    assert np.isnan(np.load("out.npz")["u"]).all(axis=(1, 2)).tolist() == [0, 0, 1]
