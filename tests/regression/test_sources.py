"""Sources in holes, below surveys and at given places, and currents."""

import warnings

import numpy as np
import pytest
import xarray as xr
from conftest import SHARED, expects_much_removed, needs_shared, sweep, sweep_but, swept
from magnets import ENCLOSING, WIRE, buried_poles, flight_lines, in_a_torus, loop, rio, with_noise
from measured import rms, table

import kernelgen
from kernelgen import DataError, KernelgenError, KernelgenWarning, MisfitWarning, fit


@sweep_but("plate-1500-0.005")
@pytest.mark.parametrize(
    ("name", "count", "bound"), [("coil", 1500, 0.02), swept("sphere", 500, 0.02), ("plate", 1500, 5e-3)]
)
def test_samples_round_a_source(name, count, bound, rng):
    spec, draw, _ = ENCLOSING[name]
    (points, values), (probes, exact) = draw(rng, count), draw(rng, 500)
    kernel = spec if isinstance(spec, str) else kernelgen.compile(spec)
    with warnings.catch_warnings(action="error"):
        f = fit(kernel, points, with_noise(values, rng), fill_value=np.nan)
    errors = f(probes) - exact
    answered = np.isfinite(errors).all(axis=1)
    assert answered.mean() > 0.97
    assert rms(errors[answered]) < bound * rms(exact)
    assert np.mean(abs(errors[answered]) < 2 * f.std(probes[answered])) > 0.7
    assert np.isnan(f(np.zeros(points.shape[1]))).all()


@sweep
def test_a_torus_needs_its_current(rng):
    points, values = in_a_torus(rng, 130)
    with pytest.warns(MisfitWarning, match=r"circulate.*currents="):
        fit("magnetostatic_3d", points, with_noise(values, rng))
    f = fit("magnetostatic_3d", points, with_noise(values, rng), currents=[WIRE])
    assert rms(f(points) - values) < 0.03 * rms(values)
    with pytest.raises(KernelgenError, match="no potential"):
        f.potential(points)


def test_a_wire_through_a_plane_ring(run, rng):
    ring = rng.uniform(0.6, 1, 300) * np.exp(2j * np.pi * rng.random(300))
    field = 1j * ring / abs(ring) ** 2 + np.conj(ring)
    np.save("wire.npy", [[0.0, 0.0]])
    np.save("at.npy", [[0.0, 0.8]])
    data = table("b.csv", "x,y,Bx,By", ring.real, ring.imag, field.real, field.imag)
    run("apply", "magnetostatic_2d", data, "--currents", "wire.npy", "--at", "at.npy", "-o", "out.npz")
    assert np.allclose([np.load("out.npz")[name][0] for name in ("Bx", "By")], [-1.25, -0.8], atol=1e-7)


@sweep
def test_a_yoke_among_the_samples_is_located(rng):
    points = rng.uniform(-1, 1, (500, 3))
    values = loop(points, np.array([0, 0, 2.5]), np.array([1.0, 0, 0]), np.array([0, 1.0, 0]))
    values[np.linalg.norm(points - [0.5, -0.5, 0], axis=1) < 0.35] *= 20
    with pytest.warns(MisfitWarning, match=r"x from 0\.[12].*y from -0\.[78].*yoke"):
        fit("magnetostatic_3d", points, with_noise(values, rng))


@sweep
def test_the_potential_of_a_magnet_map(rng):
    points, pole = rng.uniform(-1, 1, (200, 3)), np.array([0, 0, 4])
    distances = np.linalg.norm(points - pole, axis=1, keepdims=True)
    f = fit("magnetostatic_3d", points, (points - pole) / distances**3 + [0.1, 0, 0])
    assert np.ptp(f.potential(points) + 1 / distances - 0.1 * points[:, :1]) < 1e-8


@sweep
def test_a_total_field_gives_all_components_and_continues_upward(rng):
    points, along = flight_lines(rng), np.array([0.3, 0.5, -0.81])
    readings = with_noise(buried_poles(points) @ along, rng)
    f = fit("magnetostatic_3d", points, readings, directions=np.tile(along, (len(points), 1)), sources="below")
    for height, bound in ((0.2, 0.1), (1.0, 0.2)):
        probes = np.c_[rng.uniform(2, 8, (200, 2)), np.full(200, height)]
        errors = f(probes) - buried_poles(probes)
        assert rms(errors) < bound * rms(buried_poles(probes))
    assert np.mean(abs(errors) < 2 * f.std(probes)) > 0.8
    with pytest.raises(DataError, match="outside"):
        f([5, 5, -1])


def test_given_sources_are_found_exactly(rng):
    points, poles = np.c_[rng.uniform(0, 10, (60, 2)), np.zeros(60)], np.array([[3, 4, -2.0], [7, 6, -1.5]])
    f = fit("magnetostatic_3d", points, buried_poles(points, poles), sources=poles)
    assert np.allclose(f([5, 5, 3]), buried_poles(np.array([[5, 5, 3.0]]), poles), rtol=1e-8)


def test_samples_on_a_surface_need_the_side_of_the_sources(rng):
    points = flight_lines(rng)[::3]
    with warnings.catch_warnings(record=True, action="always", category=KernelgenWarning) as seen:
        fit("harmonic_3d", points, buried_poles(points)[:, 2:])
    assert any("sources=" in str(one.message) for one in seen)
    with pytest.raises(DataError, match=r"plane.*sources="):
        fit("harmonic_3d", points * [1, 1, 0], buried_poles(points)[:, 2:])


@sweep
def test_tracks_name_lines_that_are_too_close_to_be_found(rng):
    points, lines = flight_lines(rng).reshape(21, 50, 3)[:, ::2].reshape(-1, 3), np.repeat(np.arange(21), 25)
    exact = buried_poles(points)[:, 2:]
    values = with_noise(exact, rng) + 0.1 * rms(exact) * rng.normal(size=(21, 1))[lines]
    with warnings.catch_warnings(action="ignore", category=MisfitWarning):
        plain, levelled = (
            fit("harmonic_3d", points, values, sources="below", tracks=labels) for labels in (None, lines)
        )
    assert rms(levelled(points) - exact) < 0.8 * rms(plain(points) - exact)


@pytest.mark.parametrize(
    ("spec", "options", "words"),
    [
        ("div_free_3d", {"sources": "below"}, "fitted by its potential"),
        ("magnetostatic_3d", {"sources": "beside"}, "around, below, above"),
        ("magnetostatic_3d", {"sources": [[0, 0, np.nan]]}, "sources"),
        ("magnetostatic_3d", {"currents": [[[0, 0, 0], [0, 0, 1]]]}, "three corners"),
    ],
)
def test_refusals(spec, options, words, rng):
    with pytest.raises(DataError, match=words):
        fit(spec, rng.random((50, 3)), rng.random((50, 3)), **options)


@sweep
@needs_shared
@expects_much_removed
def test_flight_lines_that_were_left_out_are_predicted():
    errors = []
    for offset in range(4):
        points, anomaly, held = rio(SHARED / "mag_airborne_rio.csv.xz", offset=offset)
        box = np.c_[points.min(axis=0), points.max(axis=0)]
        f = fit("harmonic_3d", points[~held], anomaly[~held, None], sources="below", box=box)
        errors.append(rms(f(points[held])[:, 0] - anomaly[held]))
    assert np.mean(errors) < 63.7  # harmonica's


def test_a_survey_goes_to_a_map_in_one_command(run, rng):
    points, (dip, bearing) = flight_lines(rng), np.radians([-27.5, -19.3])
    along = np.array([np.cos(dip) * np.sin(bearing), np.cos(dip) * np.cos(bearing), -np.sin(dip)])
    columns = *points.T, buried_poles(points) @ along, np.repeat(np.arange(21), 50)
    data = table("survey.csv", "easting,northing,altitude,anomaly,line", *columns)
    options = "--sources", "below", "--along=-27.5,-19.3", "--height", 0.5, "--grid", "11,11"
    run("apply", "magnetostatic_3d", data, "-o", "map.nc", *options)
    found = xr.load_dataset("map.nc").squeeze().transpose("x", "y")
    exact = buried_poles(np.c_[np.stack(np.meshgrid(found.x, found.y, indexing="ij"), -1).reshape(-1, 2), [0.5] * 121])
    assert found.z == 0.5
    assert rms(found.Bz.values.ravel() - exact[:, 2]) < 0.15 * rms(exact[:, 2])


def test_two_counts_map_a_survey_at_its_highest_sample(run, rng):
    points = flight_lines(rng)[::5]
    data = table("survey.csv", "easting,northing,altitude,anomaly", *points.T, buried_poles(points)[:, 2])
    run("apply", "harmonic_3d", data, "-o", "map.npz", "--sources", "below", "--grid", "5,4")
    found = np.load("map.npz")
    assert found["T"].shape == (5, 4, 1)
    assert found["z"] == pytest.approx([points[:, 2].max()])


@sweep
@pytest.mark.parametrize("name", ["scan.csv", "scan.nc"])
def test_a_scan_on_one_plane(run, name):
    axis = np.linspace(0, 10, 21)
    nodes = np.c_[np.repeat(axis, 21), np.tile(axis, 21), np.full(441, 0.5)]
    values, height = buried_poles(nodes), 1.0 if name == "scan.csv" else 0.5
    table("scan.csv", "x,y,z,Bx,By,Bz", *nodes.T, *values.T)
    arrays = {
        f"B{letter}": (("x", "y"), column.reshape(21, 21)) for letter, column in zip("xyz", values.T, strict=True)
    }
    xr.Dataset(arrays, {"x": axis, "y": axis}).to_netcdf("scan.nc")
    run("apply", "magnetostatic_3d", name, "--sources", "below", "--height", height, "--grid", "21,21", "-o", "up.npz")
    exact = buried_poles(nodes + np.array([0, 0, 0.5]))[:, 0]
    assert rms(np.load("up.npz")["Bx"].ravel() - exact) < 0.01 * rms(exact)


def test_sources_above_mirror_those_below(rng):
    points, flip = np.c_[rng.uniform(0, 10, (200, 2)), rng.uniform(0.2, 0.3, 200)], np.array([1, 1, -1])
    values, probes = with_noise(buried_poles(points), rng), np.c_[rng.uniform(2, 8, (50, 2)), np.full(50, 0.5)]
    below = fit("magnetostatic_3d", points, values, sources="below")
    above = fit("magnetostatic_3d", points * flip, values * flip, sources="above")
    assert rms(below(probes) - buried_poles(probes)) < 0.1 * rms(buried_poles(probes))
    np.testing.assert_allclose(above(probes * flip) * flip, below(probes), atol=1e-6)


def test_a_survey_answers_a_little_below_its_samples(rng):
    points = np.c_[rng.uniform(0, 10, (500, 2)), rng.uniform(0.2, 0.5, 500)]
    probes = np.c_[rng.uniform(1, 9, (200, 2)), np.full(200, 0.1)]
    f = fit("harmonic_3d", points, with_noise(buried_poles(points)[:, 2:], rng), sources="below")
    errors = f(probes) - buried_poles(probes)[:, 2:]
    assert rms(errors) < 0.15 * rms(buried_poles(probes)[:, 2])
    assert np.mean(abs(errors) < 2 * f.std(probes)) > 0.8


@sweep
def test_sources_on_the_wrong_side_draw_a_warning(rng):
    points = flight_lines(rng)[::2][:300] * [1, 0.3, 1]
    with pytest.warns(MisfitWarning, match='sources="above"'):
        fit(
            "magnetostatic_3d", points * [1, 1, -1], with_noise(buried_poles(points) * [1, 1, -1], rng), sources="below"
        )


def test_a_shell_comes_nearer_for_few_clean_samples_beside_a_wire(rng):
    def field(points):
        return (1 / (points @ [1, 1j] - 1.15 - 0.4j))[:, None].view(float)[:, ::-1]

    points, probes = rng.random((60, 2)), rng.uniform(0.1, 0.9, (300, 2))
    assert rms(fit("magnetostatic_2d", points, field(points))(probes) - field(probes)) < 1e-5


@sweep
def test_a_survey_has_narrow_error_bars_where_it_is_quiet(rng):
    poles = np.c_[rng.uniform(0, 4, 60), rng.uniform(0, 10, 60), rng.uniform(-0.6, -0.2, 60)]
    charges = rng.normal(size=60)

    def anomaly(points):
        offsets = points[:, None] - poles
        return (offsets[..., 2] / np.linalg.norm(offsets, axis=-1) ** 3 @ charges)[:, None]

    places = np.c_[rng.uniform(0, 10, (1800, 2)), rng.uniform(0.2, 0.3, 1800)]
    points, probes = np.split(places, 2)
    f = fit(
        "harmonic_3d",
        points,
        anomaly(points) + 0.003 * rng.normal(size=(900, 1)),
        sources="below",
        box=[(0, 10), (0, 10), (0.2, 0.3)],
    )
    errors, bars, is_quiet = f(probes) - anomaly(probes), f.std(probes), probes[:, 0] > 6
    assert rms(bars[is_quiet]) < 0.7 * rms(bars[probes[:, 0] < 4])
    assert np.mean((abs(errors) < 2 * bars)[probes[:, 0] < 4]) > 0.85
