"""Complex values, and sources that radiate."""

import functools
import pickle

import numpy as np
import pandas as pd
import pytest
from conftest import sweep, sweep_but
from scipy import special

import kernelgen
from kernelgen import DataError, KernelgenError, KernelgenWarning, MisfitWarning, ReadingWarning, Wall, fit
from kernelgen.runtime.kernels.phasors import PhasorKernel

pytestmark = pytest.mark.filterwarnings("error::kernelgen.KernelgenWarning")


@functools.cache
def law(axes, components, *constraints, k=1):
    spec = kernelgen.Spec(
        coordinates=list(axes), components=components.split(), constraints=list(constraints), parameters={"k": k}
    )
    return kernelgen.compile(spec)


def helmholtz(dimension, k):
    return law("xyz"[:dimension], "p", "laplacian(p) + k**2*p = 0", k=k)


def monopole(k, place):
    def field(points):
        r = np.linalg.norm(points - place, axis=-1, keepdims=True)
        return np.exp(1j * k * r) / r if len(place) == 3 else special.hankel1(0, k * r)

    return field


def dipole(k, place, moment=(1, 0.5j, 0.3)):
    """The electric field of an oscillating dipole, from Jackson's Classical Electrodynamics, equation (9.18)."""

    def field(points):
        r = np.linalg.norm(points - place, axis=1, keepdims=True)
        n = (points - place) / r
        near = (3 * n * (n @ moment)[:, None] - moment) * (1 / r**3 - 1j * k / r**2)
        return np.exp(1j * k * r) * (k**2 * np.cross(np.cross(n, moment), n) / r + near)

    return field


def diffuse(k, dimension):
    rng = np.random.default_rng(1)
    directions = rng.normal(size=(dimension, 200))
    amplitudes = rng.normal(size=(200, 2)).view(complex)
    return lambda points: np.exp(1j * k * points @ (directions / np.linalg.norm(directions, axis=0))) @ amplitudes


def flow(points):
    x, y = np.moveaxis(3 * points, -1, 0)
    return np.stack([np.sin(x) * np.cos(y) + 0.1j * np.cos(y), 0.1j * np.sin(x) - np.cos(x) * np.sin(y)], axis=-1)


def rms(values):
    return np.sqrt(np.mean(abs(values) ** 2))


def noisy(values, rng, share=0.02):
    return values + share * rms(values) * (rng.normal(size=values.shape) + 1j * rng.normal(size=values.shape)) / 2**0.5


def level(rng, count, dimension, height=0.0, margin=0.0):
    return np.c_[rng.uniform(margin, 1 - margin, (count, dimension - 1)), np.full(count, height)]


def error(f, exact, probes):
    return rms(f(probes) - exact(probes)) / rms(exact(probes))


def assert_close(f, exact, probes, bound):
    assert error(f, exact, probes) < bound
    assert 0.15 < rms((f(probes) - exact(probes)) / f.std(probes)) < 1.4


@pytest.fixture(scope="module")
def line_array():
    rng = np.random.default_rng(0)
    points, exact = level(rng, 80, 2), monopole(20, [0.5, -0.15])
    return points, noisy(exact(points), rng), exact


@pytest.fixture(scope="module")
def swirl():
    rng, axes = np.random.default_rng(0), (np.linspace(0, 1, 13), np.linspace(1, 0, 11))
    nodes = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    return fit("div_free_2d", axes, noisy(flow(nodes), rng), fill_value=-1.0), nodes


@pytest.mark.parametrize("convention", ["exp(-iwt)", "exp(+iwt)"])
@pytest.mark.parametrize(("dimension", "height"), [(2, -0.25j), (3, -1 / (4 * np.pi))])
def test_a_source_is_the_outgoing_green_function(dimension, height, convention):
    kernel, offsets = PhasorKernel(helmholtz(dimension, 20), convention), np.geomspace([1e-3] * dimension, 3, 40)
    fields = kernel.sources[0].fields(kernel.formulas, offsets, (0,) * dimension, 1.0)
    green = height * monopole(20, np.zeros(dimension))(offsets)[:, 0]
    green = green if convention == "exp(-iwt)" else green.conj()
    np.testing.assert_allclose(fields[0] + 1j * fields[1], [green, 1j * green], rtol=1e-12)


@sweep
def test_microphones_on_a_plane_give_the_sound_above_it(rng):
    points, exact = level(rng, 400, 3), monopole(20, [0.5, 0.5, -0.15])
    f = fit(helmholtz(3, 20), points, noisy(exact(points), rng), sources="below")
    assert_close(f, exact, level(rng, 200, 3, 0.1, margin=0.1), 0.03)
    np.testing.assert_allclose(f.report.noise, [0.02 * rms(exact(points)) / 2**0.5], rtol=0.15)


@pytest.mark.parametrize(("sources", "side"), [("below", -1), ("above", 1)])
def test_a_line_of_ten_wavelengths_is_continued(sources, side, rng):
    points, exact = level(rng, 120, 2), monopole(63, [0.4, 0.2 * side])
    f = fit(helmholtz(2, 63), points, noisy(exact(points), rng), sources=sources)
    assert_close(f, exact, level(rng, 200, 2, -0.1 * side, margin=0.1), 0.04)


def test_samples_at_many_heights_are_continued(rng):
    points, exact = rng.random((200, 2)), monopole(63, [0.4, -0.2])
    f = fit(helmholtz(2, 63), points, noisy(exact(points), rng), sources="below")
    assert_close(f, exact, level(rng, 200, 2, 1.2, margin=0.2), 0.03)


def test_a_wave_that_meets_the_line_head_on(rng):
    points, exact = level(rng, 80, 2), lambda points: np.exp(20j * points[:, 1:])
    f = fit(helmholtz(2, 20), points, noisy(exact(points), rng), sources="below")
    assert_close(f, exact, level(rng, 50, 2, 0.1, margin=0.3), 0.04)


def test_sources_at_positions_give_the_far_field(rng):
    points, exact = level(rng, 50, 3), monopole(20, [0.5, 0.5, -0.15])
    f = fit(helmholtz(3, 20), points, noisy(exact(points), rng), sources=[[0.5, 0.5, -0.15], [0.2, 0.2, -0.3]])
    assert error(f, exact, level(rng, 50, 3, 0.8, margin=0.2)) < 0.03


@sweep_but("2-63-200")
@pytest.mark.parametrize(("dimension", "k", "count"), [(2, 63, 200), (3, 12, 300)])
def test_a_diffuse_field_has_calibrated_error_bars(dimension, k, count, rng):
    points, probes, exact = (
        rng.random((count, dimension)),
        rng.uniform(0.1, 0.9, (400, dimension)),
        diffuse(k, dimension),
    )
    f = fit(helmholtz(dimension, k), points, noisy(exact(points), rng))
    assert error(f, exact, probes) < 0.03
    assert 0.6 < rms((f(probes) - exact(probes)) / f.std(probes)) < 1.2


@sweep
def test_clean_values_keep_their_digits(rng):
    points, exact = rng.random((400, 2)), diffuse(63, 2)
    assert error(fit(helmholtz(2, 63), points, exact(points)), exact, rng.uniform(0.1, 0.9, (100, 2))) < 1e-10


@sweep
@pytest.mark.parametrize("sources", ["around", "below"])
def test_maxwell_at_one_frequency(sources, rng):
    kernel = law("xyz", "Ex Ey Ez", "curl(curl(Ex, Ey, Ez)) = k**2*(Ex, Ey, Ez)", k=10)
    points, exact = rng.random((200, 3)) * [1, 1, sources == "around"], dipole(10, [0.5, 0.5, -0.3])
    f = fit(kernel, points, noisy(exact(points), rng), sources=sources)
    heights = (0.1, 0.9) if sources == "around" else (0.05, 0.2)
    assert_close(f, exact, level(rng, 100, 3, rng.uniform(*heights, 100), margin=0.25), 0.03)


def test_pressure_alone_gives_the_displacement_of_the_air(rng):
    kernel = law("xy", "p a b", "grad(p) = 12000*(a, b)", "12000*div(a, b) = -k**2*p", k=30)

    def exact(points):
        r = np.linalg.norm(offsets := points - [0.5, -0.2], axis=1, keepdims=True)
        return np.c_[special.hankel1(0, 30 * r), -30 * special.hankel1(1, 30 * r) * offsets / r / 12000]

    points, probes = rng.random((200, 2)), rng.uniform(0.1, 0.9, (100, 2))
    f = fit(kernel, points, np.c_[noisy(exact(points)[:, 0], rng), np.full((200, 2), np.nan)])
    assert rms((f(probes) - exact(probes))[:, 1:]) < 0.02 * rms(exact(probes)[:, 1:])
    assert 0.3 < rms((f(probes) - exact(probes)) / f.std(probes)) < 1.4


@sweep
def test_differences_confirm_the_law_on_data_that_break_it(rng):
    points = rng.random((200, 2))
    with pytest.warns(KernelgenWarning):
        f = fit(helmholtz(2, 20), points, noisy(diffuse(14, 2)(points), rng))
    probes, step = rng.uniform(0.2, 0.8, (20, 2)), 1e-3
    laplacian = sum(f(probes + shift) + f(probes - shift) - 2 * f(probes) for shift in step * np.eye(2)) / step**2
    assert rms(laplacian + 400 * f(probes)) < (20 * step) ** 2 / 12 * rms(400 * f(probes))


@sweep
def test_an_unknown_wave_number_is_learnt(rng):
    points = rng.random((100, 2))
    f = fit(helmholtz(2, 16), points, noisy(diffuse(20, 2)(points), rng), estimate="k")
    value, standard_error = f.report.parameters["k"]
    assert abs(value - 20) < 3 * standard_error
    assert 3 * standard_error < 0.05


def test_a_volume_of_many_wavelengths_is_announced_as_slow(rng):
    points = rng.random((3000, 3))
    with pytest.raises(kernelgen.SlowWarning, match="minutes"):  # the filter makes it an error
        fit(helmholtz(3, 60), points, diffuse(60, 3)(points))


def test_the_other_convention_gives_the_conjugate(line_array, rng):
    points, values, exact = line_array
    f = fit(helmholtz(2, 20), points, values.conj(), sources="below", convention="exp(+iwt)")
    assert error(f, lambda probes: exact(probes).conj(), level(rng, 50, 2, 0.1, margin=0.2)) < 0.03
    with pytest.raises(KernelgenError, match="one field has the convention"):
        f + fit(helmholtz(2, 20), points, values, sources="below")


def test_converging_waves_suggest_the_other_convention(line_array):
    points, values, _ = line_array
    with pytest.warns(ReadingWarning, match=r"converge.*exp\(\+iwt\)"):
        fit(helmholtz(2, 20), points, values.conj(), sources="below")


def test_samples_at_two_heights_tell_the_convention(rng):
    points = np.vstack([level(rng, 40, 2), level(rng, 40, 2, 0.05)])
    values = noisy(np.exp(20j * points @ [[0.6], [0.8]]), rng)
    with pytest.warns(KernelgenWarning) as caught:
        fit(helmholtz(2, 20), points, values, sources="below", convention="exp(+iwt)")
    assert caught[0].category is MisfitWarning
    assert 'give the convention "exp(-iwt)"' in str(caught[0].message)


@pytest.mark.parametrize("kind", [float, complex])
def test_real_values_cannot_be_continued(line_array, kind):
    points, values, _ = line_array
    with pytest.warns(KernelgenWarning, match="give complex values"):
        fit(helmholtz(2, 20), points, values.real.astype(kind), sources="below")


@pytest.mark.parametrize(("sources", "count"), [("around", 40), ("below", 15)])
def test_too_few_samples_for_the_waves(sources, count, rng):
    points = rng.random((count, 2)) * [1, sources == "around"]
    with pytest.warns(KernelgenWarning) as caught:
        fit(helmholtz(2, 63), points, noisy(monopole(63, [0.4, -0.2])(points), rng), sources=sources)
    assert f"only {count} values" in str(caught[0].message)


@pytest.mark.parametrize("case", ["potential", "sources"])
def test_the_overall_phase_hardly_matters(case, line_array, rng):
    if case == "potential":
        points, exact = rng.random((150, 2)), flow
        values, fitted = noisy(flow(points), rng), functools.partial(fit, "div_free_2d")
    else:
        (points, values, exact), fitted = line_array, functools.partial(fit, helmholtz(2, 20), sources="below")
    probes = rng.uniform([0.2, 0.05], [0.8, 0.2], (100, 2))
    f, phase_shifted = fitted(points, values), fitted(points, np.exp(0.8j) * values)
    assert error(np.exp(-0.8j) * phase_shifted, f, probes) < error(f, exact, probes)
    np.testing.assert_allclose(phase_shifted.std(probes), f.std(probes), rtol=0.2)


def test_derivatives_and_grids_agree_with_values(swirl):
    (f, nodes), point = swirl, np.array([0.4, 0.3])
    differences = np.transpose([(f(point + shift) - f(point - shift)) / 2e-5 for shift in 1e-5 * np.eye(2)])
    np.testing.assert_allclose(f.jacobian(point), differences, atol=1e-8)
    np.testing.assert_allclose(f(point, (0, 1)), differences[:, 1], atol=1e-8)
    np.testing.assert_allclose(f.on_grid()[1], f(nodes), atol=1e-13)
    np.testing.assert_allclose(f.potential_on_grid()[1], f.potential(nodes), atol=1e-13)
    assert abs(f.residual(nodes)).max() < 1e-12


def test_sums_and_multiples(swirl):
    f, nodes = swirl
    combined = pickle.loads(pickle.dumps(np.complex128(2 - 1j) * f - f.complement * 1j + f))
    np.testing.assert_allclose(combined(nodes), (3 - 1j) * f(nodes) - 1j * f.complement(nodes), atol=1e-13)
    np.testing.assert_allclose((1j * f).on_axes([[0.5, 2], [0.5]]), [[1j * f([0.5, 0.5])], [[-1, -1]]], atol=1e-13)
    np.testing.assert_array_equal(f.std([2, 0.5]), [-1, -1])


@pytest.mark.parametrize("name", ["vorticity", "divergence", "streamfunction"])
def test_derived_quantities_get_the_fill_value(name, swirl):
    assert swirl[0].derived(name, [2, 0.5]) == -1


def test_a_flow_with_a_constant_divergence_has_no_stream_function(rng):
    points = rng.random((40, 2))
    f = fit(law("xy", "u v", "div(u, v) = k"), points, points * [1, 0] + 1j * points[:, ::-1])
    with pytest.raises(KernelgenError, match="has no streamfunction"):
        f.derived("streamfunction", [0.5, 0.5])


def test_the_draws_scatter_by_the_standard_error(swirl):
    f, nodes = swirl
    assert 0.85 < rms((np.array([drawn(nodes) for drawn in f.draws(20)]) - f(nodes)) / f.std(nodes)) < 1.15


def test_a_decomposition_finds_an_imaginary_divergence(rng):
    points = rng.random((200, 2))
    parts = kernelgen.decompose("div_free_2d", points, noisy(flow(points) + 0.5j * points, rng), method="fit")
    assert abs(parts.complement.residual([0.5, 0.5])[0] - 1j) < 0.1


def test_noise_outliers_gaps_and_groups(rng):
    points, exact, groups = rng.random((200, 2)), diffuse(15, 2), np.arange(200) % 4
    noise = 0.02 * rms(exact(points))
    values = noisy(exact(points), rng)[:, 0] + 10 * noise * 1j**groups
    values[:3] += 100j * noise
    values[3] = complex(1e3, np.nan)
    f = fit(helmholtz(2, 15), points, pd.DataFrame({"other": 0, "p": values}), noise=noise / 2**0.5, groups=groups)
    assert np.flatnonzero(f.report.outliers).tolist() == [0, 1, 2]
    assert f.report.missing_nodes == 1
    np.testing.assert_allclose(f.report.noise, [noise / 2**0.5])
    assert_close(f, exact, rng.uniform(0.1, 0.9, (100, 2)), 0.02)


@sweep
def test_readings_along_directions_beside_a_wall(rng):
    def exact(points):
        x, y = 3 * points.T
        return (1 + 2j) * np.c_[np.cos(x) * np.cos(y), np.sin(x) * np.sin(y)]

    axes, angles = (np.linspace(0, 1, 14),) * 2, rng.uniform(0, np.pi, (14, 14))
    nodes, directions = np.stack(np.meshgrid(*axes, indexing="ij"), -1), np.dstack([np.cos(angles), np.sin(angles)])
    values = noisy(np.sum(exact(nodes.reshape(-1, 2)).reshape(nodes.shape) * directions, axis=-1), rng)
    values[5, 6] += 3j
    floor = np.c_[np.linspace(0, 1, 30), np.zeros(30)]
    f = fit("div_free_2d", axes, values, directions=directions, walls=[Wall(floor, [0, 1])])
    assert_close(f, exact, rng.random((100, 2)), 0.03)
    assert abs(f(floor)[:, 1]).max() < 3e-3
    assert np.argwhere(f.report.outliers).tolist() == [[5, 6]]
    assert f.on_grid()[1].shape == (14, 14, 2)


def test_an_alternating_current(rng):
    def exact(points):
        return (1 + 2j) * points[:, ::-1] * [-1, 1] / np.sum(points**2, axis=1, keepdims=True) + 1j * points * [1, -1]

    points = (rng.uniform(0.6, 1, (200, 1)) * np.exp(2j * np.pi * rng.random((200, 1)))).view(float)
    f = fit("magnetostatic_2d", points, noisy(exact(points), rng), currents=[[0.0, 0.0]])
    assert error(f, exact, points) < 0.01


def test_a_harmonic_field_has_a_complex_potential(rng):
    points = rng.random((30, 3))
    offsets = points - [0.5, 0.5, -1]
    values = (1 + 2j) * offsets / np.linalg.norm(offsets, axis=1, keepdims=True) ** 3
    f = fit("magnetostatic_3d", points, values, sources=[[0.5, 0.5, -1]])
    np.testing.assert_allclose(f.potential([0.5, 0.5, 1]) - f.potential([0.5, 0.5, 0.25]), [0.3 + 0.6j], rtol=1e-8)


def test_a_constant_term_is_real(rng):
    points = rng.random((100, 2))
    f = fit(law("xy", "u", "laplacian(u) = 4*k"), points, np.sum(points**2, axis=1) + 1j * np.prod(points, axis=1))
    np.testing.assert_allclose(f([0.5, 0.4]), [0.41 + 0.2j], rtol=1e-8)
    np.testing.assert_allclose((1j * f).residual([0.5, 0.4]), [4j - 4], rtol=1e-8)


def test_a_law_in_time(rng):
    def exact(points):
        return np.exp(9j * points @ [[1], [-1]]) + 0.5 * np.exp(5j * points @ [[1], [1]])

    points = rng.random((150, 2))
    f = fit("wave_1d", points[:, 0], noisy(exact(points), rng), times=points[:, 1])
    assert_close(f, exact, rng.uniform(0.1, 0.9, (100, 2)), 0.02)


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ((30, 3), {}, r"shape \(30, 3\).*u, v need \(30, 2\)"),
        ((30, 2), {"noise": [1, 2, 3, 4]}, "each of the 2 components"),
        ((30, 2), {"convention": "iwt"}, r"give 'exp\(-iwt\)' or 'exp\(\+iwt\)'"),
        ((30, 2), {"times": np.arange(30) % 3}, "fit each time on its own"),
    ],
)
def test_bad_input_is_reported_in_terms_of_the_complex_values(shape, options, message, rng):
    with pytest.raises(DataError, match=message):
        fit("div_free_2d", rng.random((30, 2)), np.ones(shape, complex), **options)


def test_the_error_of_a_stream_function_leaves_out_its_constant(swirl):
    f, nodes = swirl
    points = nodes.reshape(-1, 2)
    of_parts = [draw.potential(points) - f.parts.potential(points) for draw in f.parts.draws(32)]
    expected = np.sqrt(np.var(of_parts, axis=1).sum(axis=1).mean())
    assert np.sqrt(np.mean(f.derived_std("streamfunction", nodes) ** 2)) == pytest.approx(expected, rel=0.15)
