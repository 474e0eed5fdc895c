"""Samples that do not fill a box, and noise that is not white. The benchmarks sweep other seeds and sizes."""

import re

import irregular
import numpy as np
import pytest
import xarray as xr
import zoo
from conftest import sweep, sweep_but, swept
from measured import rms, table

import kernelgen
from kernelgen import KernelgenError, MisfitWarning
from kernelgen.common.tensors import mesh

pytestmark = pytest.mark.filterwarnings("error::kernelgen.KernelgenWarning")


def error(f, case):
    return rms(f(case.probes) - case.truth)


def covered(f, case):
    return np.mean(abs(f(case.probes[::3]) - case.truth[::3]) < 2 * f.std(case.probes[::3]))


@sweep_but("boundary_layer-sparse-0.05-0.04", "tip_vortex-sparse-0.003-0.04")
@pytest.mark.parametrize(
    ("flow", "layout", "noise", "bound"),
    [
        ("tip_vortex", "sparse", 0.003, 0.04),
        ("jet", "in_clusters", 0.05, 0.03),
        ("boundary_layer", "sparse", 0.05, 0.04),
        ("shear_layer", "on_lines", 0.003, 0.005),
    ],
)
def test_thin_features_are_kept_and_their_error_bars_hold(flow, layout, noise, bound):
    case = zoo.case(flow, layout, noise, 0)
    f = kernelgen.fit("div_free_2d", case.where, case.values)
    assert error(f, case) < bound
    assert not f.report.outliers.any()
    assert covered(f, case) > 0.8
    assert (f.report.stretch[0] > 2 * f.report.stretch[1]) == (flow in ("jet", "boundary_layer"))


@sweep_but("dent-0.1")
@pytest.mark.parametrize(("flow", "bound"), [(zoo.vortex_ring, 0.4), (zoo.dent, 0.1)])
def test_space_and_strain_on_sparse_samples(flow, bound, rng):
    spec, dimension = zoo.OTHERS[flow]
    case = zoo.sampled(flow(rng), "sparse", 0.003, rng, dimension)
    f = kernelgen.fit(spec, case.where, case.values)
    assert error(f, case) < bound
    assert covered(f, case) > 0.8


@sweep_but("1-True-0.6")
@pytest.mark.parametrize(("size", "obeying", "bound"), [(1, True, 0.6), (1, False, 1.5), swept(10, False, 1.5)])
def test_stations_in_a_strip(size, obeying, bound, rng):
    case = irregular.fault_stations(rng, size, obeying)
    f = kernelgen.fit("div_free_2d", case.where, case.values)
    assert error(f, case) < bound
    assert rms(f(case.probes) + f.complement(case.probes) - case.truth) < 0.6 / size**0.25
    axes, everywhere = f.on_grid()
    assert (f.report.complement_share == 0) == obeying
    assert np.all(abs(everywhere[::4, ::4]) < abs(case.values).max() + 5 * f.std(mesh(axes)[::4, ::4]))


def test_a_station_that_is_listed_again_counts_once(rng):
    points = rng.uniform(0, 4, (80, 2))
    values, again = irregular.cells(points) + 0.05 * rng.normal(size=points.shape), rng.integers(80, size=160)
    moved = np.vstack([points, points[again] + 1e-8 * rng.normal(size=(160, 2))])
    f, g = kernelgen.fit("div_free_2d", points, values), kernelgen.fit("div_free_2d", moved, [*values, *values[again]])
    assert abs(g(points.clip(0.5, 3.5)) - f(points.clip(0.5, 3.5))).max() < 1e-6
    assert g.report.outliers.shape == (240,)


def test_a_masked_pipe(rng):
    case = irregular.masked_pipe(rng)
    assert error(kernelgen.fit("div_free_3d", case.where, case.values), case) < 0.011


@sweep
def test_a_sea_beside_land(run, rng):
    case = irregular.basin(rng)
    np.savez("in.npz", x=case.where[0], y=case.where[1], u=case.values[..., 0], v=case.values[..., 1])
    assert "warning" not in run("apply", "div_free_2d", "in.npz", "--method", "fit", "-o", "out.npz")
    with np.load("out.npz") as out:
        result = np.dstack([out["u"], out["v"]])
    assert rms(result[~np.isnan(case.values[..., 0])] - case.truth) < 0.015
    assert abs(result).max() < 6


@sweep_but("4-None")
@pytest.mark.parametrize(("width", "given"), [(2, None), (4, None), (3, 2 / 3)])
def test_windows_that_overlap(width, given, rng):
    case = irregular.piv_windows(rng, width)
    f = kernelgen.fit("div_free_2d", case.where, case.values, overlap=given)
    independent = kernelgen.fit("div_free_2d", [axis[::width] for axis in case.where], case.values[::width, ::width])
    assert error(f, case) < 1.1 * error(independent, case)
    assert covered(f, case) > 0.85
    assert f.report.overlap == pytest.approx(1 - 1 / width)
    assert f.report.noise == pytest.approx(0.05, rel=0.15)
    assert independent.report.overlap == 0


@sweep
def test_the_overlap_through_xarray_and_the_command(run, rng):
    case = irregular.piv_windows(rng, 2)
    dataset = xr.Dataset(
        {name: (("x", "y"), case.values[..., n]) for n, name in enumerate("uv")},
        dict(zip("xy", case.where, strict=True)),
    )
    assert kernelgen.apply_dataset("div_free_2d", dataset, method="fit", overlap=0.5).u_noise > 0.044
    dataset.to_netcdf("in.nc")
    assert " overlap 0." not in run("apply", "div_free_2d", "in.nc", "-o", "out.nc", "--method", "fit", "--overlap", 0)


@pytest.mark.parametrize("size", [swept(1), 4])
def test_drift_along_a_track(size, rng):
    case = irregular.drifting_sensor(rng, size)
    f = kernelgen.fit("curl_free_2d", case.where, case.values, tracks=True)
    some = kernelgen.fit("curl_free_2d", case.where[:: 10 * size], case.values[:: 10 * size])
    assert error(f, case) < 1.3 * error(some, case)
    assert f.report.noise == pytest.approx(0.1, rel=0.25)


@sweep
def test_tracks_through_the_command(run, rng):
    """Each line has an offset of its own, and the rows of the lines are interleaved."""
    line, along = np.meshgrid(np.arange(12), np.linspace(0, 4, 30))
    across = 0.2 + line % 6 * 0.7 + 0.05 * np.sin(3 * along + line)
    points = np.where((line < 6)[..., None], np.dstack([along, across]), np.dstack([across, along]))
    values = irregular.cells(points) + 0.1 * rng.normal(size=(12, 2)) + 0.005 * rng.normal(size=points.shape)
    path = table("in.csv", "x,y,line,u,v", *points.transpose(2, 0, 1), line, *values.transpose(2, 0, 1))
    errors = []
    for options in ((), ("--tracks", "line", "--crop", "0.1:,:")):
        run("apply", "div_free_2d", path, "-o", "out.npz", *options)
        with np.load("out.npz") as out:
            errors.append(rms(np.dstack([out["u"], out["v"]]) - irregular.cells(mesh([out["x"], out["y"]]))))
    assert errors[1] < min(0.05, 0.75 * errors[0])
    assert "the columns are x, y, line" in run("apply", "div_free_2d", path, "-o", "o.npz", "--tracks", "t", status=2)


@sweep
def test_drift_without_tracks_draws_a_warning(rng):
    case = irregular.drifting_sensor(rng)
    with pytest.warns(MisfitWarning, match="drifts along the samples' order.*tracks="):
        kernelgen.fit("curl_free_2d", case.where[::2], case.values[::2])


@sweep
@pytest.mark.parametrize(("smooth", "seed"), [(True, 104), (True, 101), (False, 20)])
def test_a_strip_of_wrong_vectors_is_located(smooth, seed):
    """In the three cases, the fit takes the strip for a violation, for correlated noise and for white noise."""
    case = irregular.outlier_strip(np.random.default_rng(seed), smooth=smooth)
    with pytest.warns(MisfitWarning) as seen:
        kernelgen.fit("div_free_2d", case.where, case.values)
    assert any(re.search(r"x from \d+ to 4\d, y from [01] to [3-7]\b", str(one.message)) for one in seen)


@sweep
@pytest.mark.parametrize("count", [swept(24), 60])
def test_an_unresolved_jump_is_located(count, rng):
    axes = (np.linspace(0, 1, count),) * 2
    values = np.sign(mesh(axes) @ [0.2, -1] + 0.4)[..., None] * [1, 0.2] + 0.02 * rng.normal(size=(count, count, 2))
    with (
        pytest.warns(MisfitWarning, match="wrapped"),  # a jump from +1 to −1 could also be a phase wrap
        pytest.warns(MisfitWarning, match=r"y from 0\.[345]\d* to 0\.[456]\d* .*unresolved jump"),
    ):
        kernelgen.fit("div_free_2d", axes, values)


def test_the_warning_and_the_report_give_the_same_shares(rng):
    nodes = mesh(axes := (np.linspace(0, 4, 15),) * 2)
    values = irregular.cells(nodes) + np.sin(nodes) + 0.02 * rng.normal(size=nodes.shape)
    values[7, 7] = 9
    with pytest.warns(MisfitWarning) as seen:
        report = kernelgen.fit("div_free_2d", axes, values).report
    assert report.outlier_share == pytest.approx(162 / np.sum(values**2))
    assert report.outliers.sum() == 1
    assert report.complement_share == pytest.approx(report.removed_energy, rel=0.02)
    message = str(seen[0].message)
    assert f"{report.removed_energy:.0%} of the data's" in message
    assert f"outliers with {report.outlier_share:.0%}" in message


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"overlap": 50}, "overlap is 50"),
        ({"overlap": 0.5}, "only samples on a regular grid"),
        ({"tracks": [1, 2]}, "tracks have shape"),
        ({"tracks": [None, 1] * 10}, "mixed kinds"),
    ],
)
def test_bad_options(options, words, rng):
    with pytest.raises(KernelgenError, match=words):
        kernelgen.fit("div_free_2d", *rng.random((2, 20, 2)), **options)
