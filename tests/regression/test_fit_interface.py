"""What `fit` takes, what it refuses, and what must not matter."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from conftest import FAULTS, sweep, sweep_but, swept
from fields import CYLINDER, FLOWS, box, mesh, radius
from matplotlib.image import imread
from measured import rms, with_outliers

import kernelgen
from kernelgen import ConvergenceWarning, KernelgenError, MisfitWarning, Wall
from kernelgen.io import files
from kernelgen.runtime.regression.solvers import samplers
from kernelgen.runtime.regression.solvers.iterative import level_block
from kernelgen.runtime.regression.tuning import TUNING

CELLS = FLOWS["cells"]
RNG = np.random.default_rng(3)
POINTS = RNG.random((500, 2))
VALUES = with_outliers(CELLS(POINTS) + 0.05 * RNG.normal(size=(500, 2)), 0.05, RNG)[0]
AXES = box(25, 21)
GRIDDED = with_outliers(CELLS(mesh(AXES)) + 0.05 * RNG.normal(size=(25, 21, 2)), 0.02, RNG)[0]


def fit(points=POINTS, values=VALUES, **options):
    return kernelgen.fit("div_free_2d", points, values, **options)


@sweep
@pytest.mark.parametrize("count", [100, swept(500)])
def test_units_offsets_order_and_copies_change_nothing(count):
    points, values = POINTS[:count], VALUES[:count]
    f, order = fit(points, values), np.random.default_rng(0).permutation(count)
    shuffled = fit(points[order], values[order])
    for other, tolerance in (
        (shuffled(points), 0),
        (fit(np.tile(points, (2, 1)), np.tile(values, (2, 1)))(points), 0),
        (fit(tuple(points.T), values)(points), 0),
        (fit(points, 1e-9 * values)(points) * 1e9, 4e-10),
        (fit(1e6 * points - 3e5, values)(1e6 * points - 3e5), 4e-10),
        (fit(points, values + np.array([1e3, -2e3]))(points) - [1e3, -2e3], 4e-10),
    ):
        assert abs(other - f(points)).max() <= tolerance
    assert np.array_equal(shuffled.report.outliers, f.report.outliers[order])


@sweep
def test_a_falling_axis_changes_no_outlier():
    flipped = fit((AXES[0], AXES[1][::-1]), GRIDDED[:, ::-1])
    assert np.array_equal(flipped.report.outliers[:, ::-1], fit(AXES, GRIDDED).report.outliers)


def test_members_and_pickling():
    f = fit(fill_value=np.nan, box=[(0, 1), (0.2, 0.9)])
    copy, inner = pickle.loads(pickle.dumps(f)), [np.linspace(0, 1, 5), np.array([0.8, 0.3])]
    for function in ("__call__", "std", "jacobian", "potential", "residual", "complement"):
        result = getattr(f, function)([[0.5, 0.5], [0.5, 0.1]])
        np.testing.assert_array_equal(getattr(copy, function)([[0.5, 0.5], [0.5, 0.1]]), result)
        assert np.isfinite(result[0]).all()
        assert np.isnan(result[1]).all()
    np.testing.assert_allclose(f.on_axes(inner, (1, 0)), f(mesh(inner), (1, 0)), rtol=0, atol=4e-14)
    axes, potential = f.potential_on_grid(2)
    np.testing.assert_allclose(potential, f.potential(mesh(axes)), rtol=0, atol=1e-15)
    assert (axes[1][0], axes[1][-1]) == (0.2, 0.9)
    assert np.array_equal(pickle.loads(pickle.dumps(f)).std(POINTS), f.std(POINTS), True)


@pytest.mark.parametrize(("boundary", "method"), [("open", "spline"), ("zero", "spline"), ("periodic", "sum")])
def test_a_quasi_interpolant_on_any_axes(boundary, method):
    f = kernelgen.decompose("div_free_2d", AXES, CELLS(mesh(AXES)), boundary, method, fill_value=7).constrained
    for axes in ([[0.3, 0.1, 2], [1.5]], [[0.3, 9], [1]]):
        np.testing.assert_allclose(f.on_axes(axes), f(mesh(axes)), rtol=0, atol=1e-14)


def test_given_values_override_the_estimates():
    f = fit(noise=[0.1, 0.2], smoothing=0.7, outliers=False)
    assert f.report.noise.tolist() == [0.1, 0.2]
    assert f.report.smoothing == pytest.approx(0.7)
    assert not f.report.outliers.any()


@sweep
def test_a_noise_for_each_value_or_none():
    levels = np.where(POINTS[:, :1] > 0.5, 0.2, 0.005) * np.ones(2)
    noisy = CELLS(POINTS) + levels * np.random.default_rng(0).normal(size=(500, 2))
    weighted, plain = (
        rms((fit(values=noisy, **options)(POINTS) - CELLS(POINTS))[POINTS[:, 0] < 0.5])
        for options in ({"noise": levels}, {})
    )
    assert weighted < 0.3 * 0.005
    assert plain < 0.3 * 0.005  # the fit finds the uneven noise by itself
    clean = fit(AXES, GRIDDED, noise=0).report
    assert clean.smoothing < 0.1
    assert not clean.noise.any()


@sweep
@pytest.mark.parametrize(("ratio", "gain"), [(0.5, 0), (1, 0.5), (2, 1)])
def test_the_smoothing_is_the_wavelength_that_is_halved(ratio, gain):
    axes = [np.arange(64.0)] * 2
    wave = np.sin(mesh(axes) @ [0.6, 0.8] * 2 * np.pi / (12 * ratio))[..., None] * [0.8, -0.6]
    fitted = fit(axes, wave, smoothing=12).on_grid()[1]
    inner = np.s_[12:-12, 12:-12]
    assert np.vdot(fitted[inner], wave[inner]) / np.sum(wave[inner] ** 2) == pytest.approx(gain, abs=0.06)


def test_the_compiled_loops_match_the_sparse_matrix(monkeypatch):
    monkeypatch.setattr(TUNING, "dense_readings", 0)
    expected = fit()(POINTS)
    monkeypatch.setattr(samplers, "_COMPILED_PRODUCTS", 0)
    np.testing.assert_allclose(fit()(POINTS), expected, rtol=0, atol=3e-13)


def test_a_solve_that_does_not_converge_says_so(monkeypatch):
    monkeypatch.setattr(level_block, "_STAGES", ((0.0, False, 1),) * 3)
    monkeypatch.setattr(TUNING, "dense_readings", 0)
    with pytest.warns(ConvergenceWarning):
        fit(values=CELLS(POINTS), smoothing=0.3, outliers=False)


@pytest.mark.parametrize(
    ("points", "values", "options", "words"),
    [
        (POINTS[:4], VALUES[:4], {}, "only 4 points"),
        (np.ones((500, 2)), VALUES, {}, "only 1 points"),
        (POINTS, VALUES * np.nan, {}, "only 0 points"),
        (POINTS[:, :1] * [1, 2], VALUES, {}, "on one line"),
        (POINTS, VALUES * [1, np.nan], {}, "v has no samples"),
        (POINTS, VALUES[:, 0], {"directions": np.ones((500, 2))}, "too few directions"),
        (POINTS, VALUES[:, 0], {"directions": 0 * POINTS}, "direction is zero"),
        (POINTS, VALUES.T, {}, r"need \(500, 2\)"),
        (POINTS * np.nan, VALUES, {}, "not finite"),
        (POINTS, VALUES * 1e-150, {}, "rescale the values"),
        (POINTS, VALUES * np.inf, {}, "infinite"),
        ((AXES[0] ** 2 - AXES[0], AXES[1]), GRIDDED, {}, "does not rise or fall"),
        (POINTS, VALUES, {"noise": -1}, "negative"),
        (POINTS, VALUES, {"noise": [1, 2, 3]}, "noise has shape"),
        (POINTS, VALUES, {"smoothing": -1}, "smoothing is -1"),
        (POINTS, VALUES, {"box": [(1, 0), (0, 1)]}, "low < high"),
        (POINTS, VALUES, {"period": [0, None]}, "positive number or None"),
        (POINTS, VALUES, {"walls": [POINTS]}, "is no wall"),
        (POINTS, VALUES, {"walls": [Wall(POINTS, POINTS[:3])]}, "normals have shape"),
    ],
)
def test_bad_input(points, values, options, words):
    with pytest.raises(KernelgenError, match=words):
        fit(points, values, **options)


@sweep_but("0")
@pytest.mark.parametrize("value", [0, 3])
def test_all_values_equal(value):
    f = fit(values=np.full((500, 2), value))
    assert abs(f(POINTS) - value).max() < 5e-15
    assert f.std(POINTS).max() < (1e-12 if value else 5e-7)
    assert not f.report.outliers.any()


@sweep
@pytest.mark.parametrize("size", [swept(1), 1000])
def test_half_of_them_outliers(size, rng):
    with pytest.warns(MisfitWarning, match="outliers"):
        fit(values=CELLS(POINTS) + size * rng.uniform(-3, 3, (500, 2)) * (np.arange(500) % 2)[:, None])


def test_the_fits_keywords_go_with_its_method():
    with pytest.raises(KernelgenError, match="noise has no meaning"):
        kernelgen.decompose("div_free_2d", AXES, GRIDDED, noise=0.1)


@sweep
def test_lazy_datasets():
    frames = np.stack([GRIDDED, 2 * GRIDDED])
    dataset = xr.Dataset(
        {name: (("time", "x", "y"), frames[..., n]) for n, name in enumerate("ab")}, {"x": AXES[0], "y": AXES[1]}
    )
    result = kernelgen.decompose_dataset("div_free_2d", dataset.chunk(time=1), method="fit", error_bars=True).compute()
    f, first = fit(AXES, GRIDDED), result.isel(time=0)
    for name, function in (("b", f), ("b_complement", f.complement), ("b_std", f.std)):
        np.testing.assert_allclose(first[name], function(mesh(AXES))[..., 1], rtol=0, atol=8e-15)
    assert np.array_equal(first.outlier, f.report.outliers)
    assert result.b_noise.values == pytest.approx(f.report.noise[1] * np.array([1, 2]))


@sweep_but("csv")
@pytest.mark.parametrize("suffix", [swept("npz"), "csv", "nc", swept("vti")])
def test_spurious_vectors_through_the_command(run, suffix):
    arguments = "apply", "div_free_2d", FAULTS / "04_spurious_vectors.csv", "-o", f"out.{suffix}"
    assert "use --method fit" in run(*arguments)
    assert "outliers 12," in run(*arguments, "--method", "fit", "--error-bars", "--plot", "out.png")
    source = files.read(Path(f"out.{suffix}"))
    x, y = np.moveaxis(mesh([axis.values for axis in source.axes]), -1, 0)
    np.testing.assert_allclose(source.load(()), np.dstack([1 + np.sin(x) * np.cos(y), -np.cos(x) * np.sin(y)]), 0, 1e-4)
    assert imread("out.png").std() > 0.1


@sweep
def test_the_commands_options(run, rng):
    axes = box(49, 37)
    values = CYLINDER(mesh(axes)) + 0.03 * rng.normal(size=(49, 37, 2))
    values[radius(mesh(axes)) < 0.2] = np.nan
    np.savez("in.npz", x=axes[0], y=axes[1], u=values[..., 0], v=values[..., 1])
    arguments = "decompose", "div_free_2d", "in.npz", "-o", "out.npz"
    assert "hint: the data have noise" in run(*arguments)
    assert "--method fit" in run(*arguments, "--noise", 1, status=2)
    options = "--noise", "0.03,0.04", "--smoothing", 0.25, "--keep-outliers", "--walls", "missing", "--grid", "21,16"
    printed = " ".join(run(*arguments, "--method", "fit", *options).split())
    assert "outliers 0, with 0% of the energy noise 0.03, 0.04 smoothing 0.25" in printed
    with np.load("out.npz") as out:
        nodes, result = mesh([out["x"], out["y"]]), np.dstack([out["u"], out["v"]])
    assert not result[radius(nodes) < 0.15].any()
    assert rms((result - CYLINDER(nodes))[radius(nodes) > 0.25]) < 0.02


@sweep_but("options0")
@pytest.mark.parametrize("options", [("--boundary", "periodic"), ("--period", f"{2 * np.pi},_")])
def test_a_period_through_the_command(run, rng, options):
    axis = np.arange(24) * np.pi / 12
    x, y = np.meshgrid(axis, axis, indexing="ij")
    u, v = np.array([np.sin(x) * np.cos(y), -np.cos(x) * np.sin(y)]) + 0.02 * rng.normal(size=(2, 24, 24))
    np.savez("in.npz", x=axis, y=axis, u=u, v=v)
    np.save("at.npy", [[1 + 6 * np.pi, 2]])
    run("apply", "div_free_2d", "in.npz", "-o", "out.npz", "--at", "at.npy", "--method", "fit", *options)
    assert abs(np.load("out.npz")["u"][0] - np.sin(1) * np.cos(2)) < 0.01


def test_boundaries_that_the_fit_lacks():
    for places, values, boundary in ((AXES, GRIDDED, "zero"), (POINTS, VALUES, "periodic")):
        with pytest.raises(KernelgenError, match=f"no boundary '{boundary}'"):
            kernelgen.decompose("div_free_2d", places, values, boundary, "fit")


@sweep
def test_one_radar_cannot_see_the_flow_round_it():
    beams = POINTS - [0.5, -0.3]
    along = np.sum(VALUES * beams, axis=1) / np.linalg.norm(beams, axis=1)
    with pytest.warns(kernelgen.KernelgenWarning, match="single radar"):
        fit(values=along, directions=beams * np.where(np.arange(500) % 2, 1, -1)[:, None])


def test_a_few_samples_do_not_determine_a_component():
    with pytest.warns(kernelgen.KernelgenWarning, match="v has only 2 samples"):
        fit(
            values=np.where((np.arange(500) < 2)[:, None] | [True, False], VALUES, np.nan),
            outliers=False,
            smoothing=0.4,
        )
