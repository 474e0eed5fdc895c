"""The commands, xarray and a saved field give the same answer."""

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from conftest import FAULTS, sweep, sweep_but, swept
from measured import rms, table
from routes import KAPPA, cells, flow, like_a_file, opened, random_case, random_record, through_xarray
from systems import dipole

import kernelgen
from kernelgen.cli.main import main


def assert_alike(result, expected, names, tolerance):
    for name in expected[names[0]].dims:
        if expected[name].dtype.kind == "f":
            np.testing.assert_allclose(result[name], expected[name], rtol=1e-14, atol=1e-14)
        elif name == "t":  # an even grid's dates are rounded
            assert (abs(result.t.values - expected.t.values).astype("m8[us]") <= np.timedelta64(1, "us")).all()
        else:
            np.testing.assert_array_equal(result[name], expected[name])
        assert result[name].attrs.get("units") == expected[name].attrs.get("units"), name
    for name in names:
        values = result[name].transpose(*expected[name].dims).values.astype(float)
        size = np.nanmax(abs(expected[name].values))
        np.testing.assert_allclose(values, expected[name], rtol=0, atol=tolerance * size, err_msg=name)
        assert result[name].attrs.get("units") == expected[name].attrs.get("units"), name


@sweep_but("0", "4", "9")
@pytest.mark.parametrize("seed", [*range(10), *map(swept, range(10, 60))])
def test_three_routes_agree(run, seed):
    case = random_case(seed)
    case.dataset.to_netcdf("in.nc")
    words = ["apply", "div_free_2d", "in.nc", "-o", "applied.nc", "--save", "f.kgf", *case.flags()]
    done = CliRunner().invoke(main, words, catch_exceptions=False)
    if done.exit_code:
        with pytest.raises(kernelgen.KernelgenError) as refusal:
            through_xarray("div_free_2d", opened("in.nc"), **case.keywords)
        assert refusal.value.message.cause in done.stderr
        return
    applied = opened("applied.nc")
    names = [name for name in applied.data_vars if name not in ("crs", "potential")]
    run("evaluate", "f.kgf", "-o", "evaluated.nc", *case.flags(("grid", "derive")))
    assert_alike(opened("evaluated.nc"), applied, names, 1e-12)
    result = through_xarray("div_free_2d", opened("in.nc"), **case.keywords)
    assert_alike(like_a_file(result), applied, names, 1e-6)


@pytest.mark.parametrize("seed", [*range(4), *map(swept, range(4, 24))])
def test_three_routes_agree_on_a_law_in_time(run, seed):
    case, kernel = random_record(seed), kernelgen.compile("heat_1d", parameters={"kappa": KAPPA})
    case.dataset.to_netcdf("in.nc")
    words = ["apply", "heat_1d", "in.nc", "--set", f"kappa={KAPPA}", "-o", "applied.nc", "--save", "f.kgf"]
    if "units" in case.keywords and not case.dataset.time.attrs:
        assert "no unit" in run(*words, *case.flags(), status=2)
        return
    run(*words, *case.flags())
    applied = opened("applied.nc")
    run("evaluate", "f.kgf", "-o", "evaluated.nc", *case.flags(("grid", "derive")))
    assert_alike(opened("evaluated.nc"), applied, list(applied.data_vars), 1e-12)
    result = through_xarray(kernel, opened("in.nc"), **case.keywords).rename(depth="x", time="t")
    assert_alike(result, applied, list(applied.data_vars), 1e-6)


def stations(rng):
    x, y = rng.uniform(0, 1, (2, 80))
    values = cells(x, y) + 0.01 * rng.normal(size=(80, 2))
    return xr.Dataset({name: ("station", one) for name, one in zip("xyuv", (x, y, *values.T), strict=True)})


def c_grid(rng):
    faces, centres = np.arange(13) / 4, np.arange(12) / 4 + 1 / 8
    u, v = np.outer(np.cos(centres), np.sin(faces)), -np.outer(np.sin(faces), np.cos(centres))
    variables = {"uo": (("y", "x_u"), u), "vo": (("y_v", "x"), v)}
    variables |= {name: (("y", "x"), rng.random((12, 12))) for name in ("temp", "salt")}
    return xr.Dataset(variables, {"x": centres, "y": centres, "x_u": faces, "y_v": faces})


def bearings(rng):
    given = flow(rng)
    direction = np.degrees(np.arctan2(-given.u, -given.v)).assign_attrs(units="degree")
    return xr.Dataset({"wind_speed": np.hypot(given.u, given.v), "wind_dir": direction})


def polar_map(rng):
    r, phi = np.linspace(1, 2, 7), np.arange(12) * np.pi / 6
    radial, azimuthal = np.outer(1 + 0 * r, np.cos(phi)), np.outer(1 + 0 * r, -np.sin(phi)) + r[:, None]
    return xr.Dataset({"ur": (("r", "phi"), radial), "uphi": (("r", "phi"), azimuthal)}, {"r": r, "phi": phi})


def survey(rng):
    x, y = np.meshgrid(*[np.linspace(-1, 1, 11)] * 2)
    vertical = dipole(np.stack([x, y, 0 * x], axis=-1), (0.1, 0, -0.8), (0, 0, 1))[..., 2]
    return xr.Dataset({"anomaly": (("y", "x"), vertical)}, {"x": x[0], "y": y[:, 0]})


@pytest.mark.parametrize(
    ("made", "spec", "keywords", "flags"),
    [
        (stations, "div_free_2d", {}, ""),
        (c_grid, "div_free_2d", {}, ""),
        (bearings, "div_free_2d", {}, ""),
        (polar_map, "div_free_2d", {}, ""),
        (
            survey,
            "magnetostatic_3d",
            {"sources": "below", "along": (0, 0, 1), "height": 0.2, "grid": (6, 5)},
            "--sources below --along 0,0,1 --height 0.2 --grid 6,5",
        ),
    ],
)
def test_xarray_and_evaluate_handle_every_layout(run, rng, made, spec, keywords, flags):
    made(rng).to_netcdf("in.nc")
    run("apply", spec, "in.nc", "-o", "applied.nc", "--save", "f.kgf", *flags.split())
    run("evaluate", "f.kgf", "-o", "evaluated.nc", *(["--grid", "6,5"] if flags else []))
    applied, evaluated = opened("applied.nc"), opened("evaluated.nc")
    result = through_xarray(spec, opened("in.nc"), **keywords)
    first = next(iter(applied.data_vars))
    np.testing.assert_allclose(
        result[next(name for name in result.data_vars if name[0] in "ua")], applied[first], rtol=0, atol=1e-13
    )
    np.testing.assert_allclose(evaluated[first], applied[first], rtol=0, atol=1e-13)
    np.testing.assert_array_equal(result.filled, applied.filled)
    np.testing.assert_array_equal(evaluated.filled, applied.filled)


def test_a_staggered_dataset_is_fitted_at_its_own_places(rng):
    result = kernelgen.apply_dataset("div_free_2d", c_grid(rng))
    assert abs(result.uo - np.sin(result.x) * np.cos(result.y)).max() < 1e-5


def test_a_solid_body_stays_solid_in_the_saved_field(run, rng):
    given = flow(rng)
    given.where((abs(given.x - 4) > 0.55) | (abs(given.y) > 0.55)).to_netcdf("in.nc")
    np.save("at.npy", [[4.0, 0.0], [3.1, -0.9]])
    run("apply", "div_free_2d", "in.nc", "--method", "fit", "--walls", "missing", "-o", "a.nc", "--save", "f.kgf")
    run("evaluate", "f.kgf", "--at", "at.npy", "--derive", "vorticity", "-o", "b.npz")
    out = np.load("b.npz")
    assert [out[name][0] for name in ("u", "v", "vorticity")] == [0, 0, 0]
    assert out["filled"].tolist() == [1, 0]
    assert out["u"][1] == pytest.approx(cells(0.05, 0.05)[0], abs=0.1)
    with pytest.warns(kernelgen.ReadingWarning, match="solid bodies"):
        kernelgen.load_field("f.kgf")


@pytest.mark.parametrize("chunks", [None, {"time": 1}])
def test_a_datasets_mask_is_applied_where_the_data_show_its_side(rng, chunks):
    given = flow(rng, clock="ms", noise=0)
    body = (abs(given.x - 4) < 0.3) & (abs(given.y) < 0.3)
    masked = given.where(~body, 0).assign(mask=body)
    result = kernelgen.apply_dataset("div_free_2d", masked.chunk(chunks) if chunks else masked)
    assert (result.filled == body).all()
    assert abs(result.u - given.u).max() < 0.01


def test_tracks_keep_each_frames_gaps(run, rng):
    x, y = rng.uniform(0, 1, (2, 5, 70))
    x[3] /= 2
    values = cells(x, y) + 0.01 * rng.normal(size=(5, 70, 2))
    path = table("in.csv", "time [s],x,y,u,v", np.arange(5)[:, None] + 0 * x, x, y, values[..., 0], values[..., 1])
    run("apply", "div_free_2d", path, "--in-time", "--times", "1,2.8", "-o", "a.nc", "--save", "f.kgf")
    run("evaluate", "f.kgf", "--times", "1,2.8", "-o", "b.nc")
    applied, evaluated = opened("a.nc"), opened("b.nc")
    assert_alike(evaluated, applied, ["u", "filled", "outlier"], 1e-12)
    assert evaluated.filled.sel(x=slice(0.8, 1)).mean(["x", "y"]).values.round().tolist() == [0, 1]


@sweep
def test_a_moment_that_python_saves_again_keeps_its_units(run, rng):
    flow(rng, clock="ms").to_netcdf("in.nc")
    run("apply", "div_free_2d", "in.nc", "--in-time", "-o", "a.nc", "--save", "f.kgf")
    with pytest.warns(kernelgen.ReadingWarning, match="times are 0.001 times"):
        kernelgen.load_field("f.kgf").at(0.004).save("moment.kgf")
    run("evaluate", "moment.kgf", "-o", "b.nc")
    assert_alike(opened("b.nc"), opened("a.nc").sel(time=4), ["u", "filled"], 1e-12)


@pytest.mark.parametrize("name", ["series", "pressure", "sum", "open_strain"])
def test_files_of_format_1_are_evaluated(run, name):
    path = FAULTS.parents[1] / f"release/format_1_{name}.kgf"
    field = kernelgen.load_field(path)
    run("evaluate", path, "--grid", "3,3", "-o", "out.npz")
    out = np.load("out.npz")
    values = out[{"pressure": "pressure", "open_strain": "exx"}.get(name, "u")]
    if name == "series":
        field, values = field.at(field.times[1]), values[1]
    assert values[1, 1] == pytest.approx(np.ravel(field([out["x"][1], out["y"][1]]))[0], rel=1e-12)
    assert "filled" not in out


@sweep_but("0-spline", "3-spline")
@pytest.mark.parametrize("method", ["spline", "fit"])
@pytest.mark.parametrize("empty", [0, 3])
def test_an_empty_frame_is_marked_and_the_others_go_on(run, rng, method, empty):
    given = flow(rng, clock="ms", noise=0.001)
    given.where(given.time != given.time[empty]).to_netcdf("in.nc")
    printed = run("apply", "div_free_2d", "in.nc", "--method", method, "-o", "out.nc")
    assert f"warning: frame {empty + 1} of 5" in printed
    with pytest.warns(kernelgen.KernelgenWarning, match="the frame is NaN"):
        lazy = kernelgen.apply_dataset("div_free_2d", opened("in.nc").chunk(time=1), method=method).compute()
    for out in (opened("out.nc"), lazy):
        assert out.u.isnull().all(["x", "y"]).values.tolist() == [number == empty for number in range(5)]
        assert out.filled.mean(["x", "y"]).values.tolist() == [number == empty for number in range(5)]
        assert abs(out.u - given.u).max() < 0.01


def test_a_series_of_which_no_frame_can_be_fitted_is_refused(run, rng):
    given = flow(rng, clock="ms")
    given.where(given.time < 0).to_netcdf("in.nc")
    assert "frame 1 of 5" in run("apply", "div_free_2d", "in.nc", "-o", "out.nc", status=2)
    with pytest.raises(kernelgen.DataError):
        kernelgen.apply_dataset("div_free_2d", opened("in.nc"))


@pytest.mark.parametrize(("empty", "alike"), [(0, True), (2, True), swept(0, False), swept(2, False)])
def test_in_time_an_empty_frame_takes_the_field_of_its_neighbours(run, rng, empty, alike):
    given = flow(rng, clock="ms") * xr.DataArray([1, 1, 1, 1, 1] if alike else [1, -3, 0.2, 4, -1], dims="time")
    given.where(given.time != given.time[empty]).to_netcdf("in.nc")
    assert (
        "has no samples" in run("apply", "div_free_2d", "in.nc", "--in-time", "-o", "out.nc").partition("warning:")[2]
    )
    out = opened("out.nc")
    assert out.filled.mean(["x", "y"]).values.tolist() == [number == empty for number in range(5)]
    assert rms((out.u - given.u).isel(time=slice(None) if alike else [1, 3, 4]).values) < 0.1


@sweep
def test_in_time_a_frame_without_a_time_is_left_out(run, rng):
    given = flow(rng, clock="ms")
    given.assign_coords(time=given.time.where(given.time != 4)).to_netcdf("in.nc")
    assert "1 of 5 frames have no time" in run("apply", "div_free_2d", "in.nc", "--in-time", "-o", "out.nc")
    for out in (opened("out.nc"), through_xarray("div_free_2d", opened("in.nc"), in_time=True)):
        assert out.time.values.tolist() == [2, 3, 5, 6]
        assert rms((out.u - given.u).values) < 0.02
