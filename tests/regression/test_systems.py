"""Maxwell, Stokes, elasticity and anisotropy, against closed-form solutions."""

import pickle

import numpy as np
import pytest
from conftest import ROOT, SHARED, needs_shared, sweep, sweep_but, swept
from measured import rms
from scipy.interpolate import RegularGridInterpolator
from systems import SYSTEMS, dipole

import kernelgen
from kernelgen import KernelgenError, KernelgenWarning, MisfitWarning, QuasiInterpolant, fit
from kernelgen.common.tensors import mesh
from kernelgen.verification import verify

INSIDE = np.random.default_rng(1).uniform(-1, 1, (1500, 3))
CUBE = (np.linspace(-1, 1, 15),) * 3
SQUARE = (np.linspace(-1, 1, 33),) * 2


def kernel_of(name):
    spec = SYSTEMS[name][0]
    return kernelgen.load(spec) if isinstance(spec, str) else kernelgen.compile(spec)


def error(field, solution, components=slice(None)):
    points = INSIDE[:, : field.kernel.dimension]
    return abs(field(points) - solution(points))[:, components].max() / abs(solution(points))[:, components].max()


@sweep_but("helmholtz-2e-07")
@pytest.mark.parametrize(
    ("name", "bound"),
    [
        ("stokes_2d", 5e-11),
        swept("stokes_3d", 2e-5),
        swept("navier", 2e-5),
        ("cauchy_riemann", 1e-9),
        ("helmholtz", 2e-7),
        ("force_free", 2e-7),
        swept("screened", 1e-4),
        swept("darcy", 3e-7),
        ("darcy_without_sources", 5e-11),
        swept("stress", 5e-6),
        ("horizontal", 2e-6),
        swept("momentum", 6e-6),
        ("harmonic_beside_others", 3e-6),
    ],
)
def test_exact_solutions_come_back(name, bound):
    kernel, solution = kernel_of(name), SYSTEMS[name][1]
    cube = CUBE if kernel.has_potential else (np.linspace(-1, 1, 11),) * 3
    axes = SQUARE if kernel.dimension == 2 else cube
    assert error(fit(kernel, axes, solution(mesh(axes))), solution) < bound


@sweep
def test_a_dipole_from_the_faces_alone():
    points = mesh(CUBE)
    faces = points[abs(points).max(axis=-1) == 1]
    assert error(fit("magnetostatic_3d", faces, dipole(faces)), dipole) < 1e-6


def test_a_noisy_dipole_with_outliers(rng):
    noisy = dipole(mesh(CUBE)) + 0.01 * rng.normal(size=(15, 15, 15, 3))
    peer = rms(RegularGridInterpolator(CUBE, noisy, "cubic")(INSIDE) - dipole(INSIDE))
    is_outlier = rng.random((15, 15, 15)) < 0.03
    noisy[is_outlier] += rng.normal(size=(is_outlier.sum(), 3))
    field = pickle.loads(pickle.dumps(fit("magnetostatic_3d", CUBE, noisy)))
    errors = field(INSIDE) - dipole(INSIDE)
    assert rms(errors) < 0.2 * peer
    assert np.sum(field.report.outliers != is_outlier) <= 2
    assert 0.6 < rms(errors / field.std(INSIDE)) < 1.6
    steps = 1e-3 * np.eye(3)
    slopes = np.stack([(field(0.9 * INSIDE + h) - field(0.9 * INSIDE - h)) / 2e-3 for h in steps], -1)
    assert abs(slopes - field.jacobian(0.9 * INSIDE)).max() < 2e-5
    divergence, curl = np.trace(slopes, axis1=1, axis2=2), slopes - slopes.swapaxes(1, 2)
    assert abs(divergence).max() < 5e-5
    assert abs(curl).max() < 5e-5


@sweep
def test_stokes_flow_gives_the_pressure_up_to_a_constant():
    solution = SYSTEMS["stokes_2d"][1]
    field = fit("stokes_2d", SQUARE, solution(mesh(SQUARE)) * [1, 1, np.nan])
    assert error(field, solution, slice(2)) < 6e-11
    assert np.ptp((field(INSIDE[:, :2]) - solution(INSIDE[:, :2]))[:, 2]) < 1e-8


@sweep
def test_an_enclosed_source_draws_a_warning():
    offsets = mesh(SQUARE) - [0.03, 0.02]
    with pytest.warns(MisfitWarning, match="enclose a source"):
        fit("magnetostatic_2d", SQUARE, offsets[..., ::-1] * [-1, 1] / np.sum(offsets**2, -1, keepdims=True))


@sweep
@needs_shared
def test_the_outer_probes_of_a_solenoid_predict_the_inner_ones():
    z, r, phi, radial, azimuthal, axial = np.loadtxt(SHARED / "mag_solenoid_probes_cylindrical.dat", usecols=range(6)).T
    turn = np.exp(1j * np.radians(phi))
    across = (radial + 1j * azimuthal) * turn
    points, values, outer = np.c_[r * turn.real, r * turn.imag, z], np.c_[across.real, across.imag, axial], r > 0.1
    field = fit("magnetostatic_3d", points[outer], values[outer])
    assert np.sqrt(np.mean((field(points[~outer]) - values[~outer]) ** 2, axis=0)).max() < 1e-3


@pytest.mark.parametrize(("name", "bound"), [("darcy", 3e-6), ("stress", 2e-5)])
def test_the_spline_handles_a_denominator_that_is_not_radial(name, bound):
    kernel, solution = kernel_of(name), SYSTEMS[name][1]
    assert error(QuasiInterpolant(kernel, SQUARE, solution(mesh(SQUARE))), solution) < bound
    with pytest.raises(KernelgenError, match="no closed-form kernel"):
        kernel.kernel([0.0, 0.0], 1.0)


def test_the_spline_reports_solutions_without_a_potential():
    with pytest.raises(KernelgenError, match=r"no localized solution.*fit"):
        QuasiInterpolant("magnetostatic_2d", SQUARE, mesh(SQUARE) * [1, -1])
    with pytest.warns(KernelgenWarning) as caught:
        QuasiInterpolant(kernel_of("momentum"), SQUARE, SYSTEMS["momentum"][1](mesh(SQUARE)))
    assert any("fit" in str(one.message) and "potential" in str(one.message) for one in caught)


@sweep_but("darcy")
@pytest.mark.parametrize("name", [swept("momentum"), "darcy", "helmholtz"])
def test_verify_covers_every_kind(name):
    assert [check for check in verify(kernel_of(name)) if not check.passed] == []


@sweep
def test_the_commands_choose_the_fit_for_a_spec_without_a_potential(run):
    points = mesh(SQUARE).reshape(-1, 2)
    np.savetxt("b.csv", np.hstack([points, points * [1, -1]]), delimiter=",", header="x,y,Bx,By", comments="")
    assert "the fit is used for" in run("apply", "magnetostatic_2d", "b.csv", "-o", "b.npz")
    assert abs(np.load("b.npz")["By"] + SQUARE[1]).max() < 1e-10
    assert "--method fit" in run("apply", "magnetostatic_2d", "b.csv", "-o", "b.npz", "--method", "spline", status=2)


@sweep
def test_a_stored_module_of_format_2_still_fits(tmp_path):
    path, solution = tmp_path / "stored.py", SYSTEMS["stokes_2d"][1]
    path.write_text((ROOT / "tests/release/format_2_module_sources.txt").read_text())
    assert error(fit(kernelgen.load(path), SQUARE, solution(mesh(SQUARE))), solution) < 5e-11


@sweep_but("x,y,Vx,Vy,Vz-options2-Vz lies across the plane")
@pytest.mark.parametrize(
    ("header", "options", "note"),
    [
        ("x,y,u,v", (), "p has no samples"),
        ("x,y,u,v,w", (), "w lies across the plane"),
        ("x,y,Vx,Vy,Vz", (), "Vz lies across the plane"),
        ("x,y,u,v,w", ("--columns", "x,y,u,v,w"), "p = w"),
        ("", (), "p = w"),
    ],
)
def test_a_third_velocity_is_no_pressure(run, header, options, note):
    points = mesh(SQUARE)
    pressure = 2 * points.sum(axis=-1)
    third = pressure if note == "p = w" else np.cos(3 * pressure)
    table = np.dstack([points, points[..., ::-1] ** 2, third]).reshape(-1, 5)[:, : 4 if header == "x,y,u,v" else 5]
    np.savetxt("u.csv", table, delimiter=",", header=header, comments="")
    assert note in run("apply", "stokes_2d", "u.csv", "-o", "u.npz", *options)
    assert np.ptp(np.load("u.npz")["p"] - pressure) < 1e-7


@sweep
def test_the_complement_of_sources_holds_the_current():
    nodes = mesh(SQUARE)
    swirl = 0.3 * nodes[..., ::-1] * [-1, 1] * np.exp(-12 * np.sum(nodes**2, axis=-1, keepdims=True))
    parts = kernelgen.decompose("magnetostatic_2d", SQUARE, nodes * [1, -1] + swirl, method="fit", outliers=False)
    assert rms(parts.complement(nodes) - swirl) < 5e-4
    assert rms(parts.constrained(nodes) - nodes * [1, -1]) < 5e-4


def test_sources_on_a_line():
    oscillator = kernelgen.Spec(["t"], ["q"], constraints=["diff(q, t, 2) + diff(q, t)/2 + 9*q"])
    times, between = np.linspace(0, 3, 40), np.linspace(0.01, 2.99, 50)
    given, wanted = (np.exp(-t / 4) * np.cos(np.sqrt(9 - 1 / 16) * t + 1) for t in (times, between))
    assert abs(fit(kernelgen.compile(oscillator), times, given)(between)[:, 0] - wanted).max() < 1e-10


def test_sources_read_along_directions(rng):
    solution, (points, beams) = SYSTEMS["cauchy_riemann"][1], rng.uniform(-1, 1, (2, 400, 2))
    along = np.sum(solution(points) * beams, axis=1) / np.linalg.norm(beams, axis=1)
    field = fit(kernel_of("cauchy_riemann"), points, along, directions=beams, box=[(-1, 1)] * 2)
    assert error(field, solution) < 1e-7


@sweep
def test_what_sources_cannot_give():
    field = fit("magnetostatic_2d", SQUARE, mesh(SQUARE) * [1, -1])
    with pytest.raises(KernelgenError, match="order 9 is over the limit"):
        field([0, 0], (9, 0))
    with pytest.raises(KernelgenError, match="has no period"):
        fit("magnetostatic_2d", SQUARE, mesh(SQUARE), period=(3, None))


@pytest.mark.filterwarnings("error::kernelgen.KernelgenWarning")
@pytest.mark.parametrize("share", [0.03, 0.5])
def test_a_probe_that_reads_one_component_at_a_time(share, rng):
    def solution(points):
        return SYSTEMS["cauchy_riemann"][1](points) * [1, -1]

    second = rng.random((33, 33, 1)) < share
    readings = np.where(second == [False, True], solution(mesh(SQUARE)) + 0.1 * rng.normal(size=(33, 33, 2)), np.nan)
    field = fit("magnetostatic_2d", SQUARE, readings)
    assert error(field, solution) < 0.05
    assert field.report.noise == pytest.approx(0.1, rel=0.3)
