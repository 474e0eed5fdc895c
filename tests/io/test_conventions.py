"""CF, NetCDF and VTK metadata, on the way in and on the way out."""

import json
import warnings
from pathlib import Path
from xml.etree import ElementTree

import netCDF4
import numpy as np
import pint
import pytest
import xarray as xr
from conftest import expects_much_removed
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonDataModel import vtkImageData
from vtkmodules.vtkIOXML import vtkXMLImageDataWriter

import kernelgen
from kernelgen import DataError, ReadingWarning, Spec
from kernelgen.io import files

x, y = np.arange(9) / 4, np.arange(7) / 4
X, Y = np.meshgrid(x, y)
U, V = 1 + 0.3 * X, 0.5 - 0.3 * Y + 0.2 * X
YX = ("y", "x")


def plane(u=None, v=None, **others):
    return xr.Dataset({"u": (YX, U, u), "v": (YX, V, v), **others}, {"x": x, "y": y})


@pytest.fixture(params=["command", "dataset"])
def applied(request, run):
    """A function that applies a spec to in.nc, by the command or as a Dataset, and returns the result."""

    def applied(dataset=None, spec="div_free_2d"):
        if dataset is not None:
            dataset.to_netcdf("in.nc")
        if request.param == "command":
            output = run("apply", spec, "in.nc", "-o", "out.nc")
            assert "warning" not in output
            return xr.load_dataset("out.nc")
        with warnings.catch_warnings(action="error", category=kernelgen.KernelgenWarning):
            return kernelgen.apply_dataset(spec, xr.load_dataset("in.nc"))

    return applied


def assert_exact(values, expected, tolerance=2e-14):
    np.testing.assert_allclose(values, expected, rtol=0, atol=tolerance)


@pytest.mark.parametrize(
    ("kind", "attributes", "stored"),
    [
        ("f8", {"valid_range": [-3.0, 3.0]}, -4),
        ("f8", {"valid_max": 3.0}, 4),
        ("f8", {}, netCDF4.default_fillvals["f8"]),
        ("i2", {"scale_factor": 1 / 400, "valid_range": np.int16([-900, 900])}, 901),
        ("i2", {"scale_factor": 1 / 400, "valid_range": [-3.0, 3.0]}, 1300),
        ("i2", {"scale_factor": 1 / 400}, -32767),
    ],
    ids=str,
)
def test_valid_ranges_and_default_fills(applied, kind, attributes, stored):
    plane().drop_vars("u").to_netcdf("in.nc")
    with netCDF4.Dataset("in.nc", "a") as file:
        u = file.createVariable("u", kind, YX)
        u.setncatts(attributes)
        u[:] = U
        u.set_auto_maskandscale(False)
        u[3, 4] = stored
    result = applied()
    assert_exact(result.u, U)
    assert np.argwhere(result.filled.values).tolist() == [[3, 4]]
    assert not {"valid_range", "valid_max"} & set(result.u.attrs)


@pytest.mark.parametrize(
    ("attributes", "good", "bad"),
    [
        ({"flag_values": [0, 1], "flag_meanings": "bad good"}, 1, 0),
        ({"flag_values": [1, 2, 3], "flag_meanings": "good_data not_evaluated outside_range"}, 2, 3),
        ({"flag_masks": [1, 2], "flag_meanings": "daytime sensor_fault"}, 1, 3),
    ],
)
def test_flag_meanings(applied, attributes, good, bad):
    outliers = X + Y == 1
    dataset = plane(
        {"ancillary_variables": "q u_error"}, q=(YX, np.where(outliers, bad, good), attributes), u_error=(YX, U)
    )
    result = applied(dataset.assign(v=dataset.v + 5 * outliers))
    assert_exact(result.v, V)
    assert np.array_equal(result.filled, outliers)


def test_standard_names_say_which_component_is_which(applied):
    dataset = plane({"standard_name": "sea_water_x_velocity"}, {"standard_name": "sea_water_y_velocity"})
    result = applied(dataset.rename(u="zonal", v="meridian")[["meridian", "zonal"]])
    (u,) = result.filter_by_attrs(standard_name="sea_water_x_velocity").data_vars.values()
    assert_exact(u, U)


@pytest.mark.parametrize("dimensions", [("south_north", "west_east"), ("rows", "columns"), ("j", "i")])
def test_x_is_the_last_dimension(applied, dimensions):
    assert_exact(applied(xr.Dataset({"u": (dimensions, U), "v": (dimensions, V)})).u, U)


@pytest.mark.parametrize(
    ("positive", "pointing", "sign"), [("down", "upward", 1), ("down", "downward", -1), ("up", "downward", 1)]
)
@pytest.mark.parametrize("name", ["z", "level"])
def test_vertical_axes(applied, name, positive, pointing, sign):
    z, dimensions = np.arange(5.0), (name, "y", "x")
    w = sign * 0.3 * z[:, None, None] + 0 * X
    variables = {"u": U + 0 * w, "v": 0 * w, "w": w}
    dataset = xr.Dataset({key: (dimensions, array) for key, array in variables.items()}, {"x": x, "y": y, name: z})
    dataset[name].attrs = {"positive": positive, "axis": "Z"}
    dataset.w.attrs = {"standard_name": f"{pointing}_sea_water_velocity"}
    result = applied(dataset, "div_free_3d")
    assert_exact(result.w, w)
    assert result["z" if "z" in result.dims else name].positive == positive


def test_each_variable_names_its_own_coordinates(applied):
    east, north = {"units": "degrees_east"}, {"units": "degrees_north"}
    grids = {
        "a": (("j", "i"), X + 40, east),
        "b": (("j", "i"), Y, north),
        "c": (("j", "i"), 3 * X, east),
        "d": (("j", "i"), Y + 9, north),
    }
    dataset = xr.Dataset(
        {"u": (("j", "i"), U, {"coordinates": "a b"}), "v": (("j", "i"), V, {"coordinates": "a b"}), **grids}
    )
    assert_exact(applied(dataset).u, U, 5e-5)
    dataset.v.attrs["coordinates"] = "c d"
    with pytest.raises((DataError, AssertionError), match="do not share one grid"):
        applied(dataset)


@pytest.mark.parametrize(
    ("unit", "same"),
    [("m s-1", True), ("m.s**-1", True), ("meter/second", True), ("cm/s", False), ("9**9**9**9", False)],
)
def test_spellings_of_one_unit(unit, same):
    dataset = plane({"units": "m/s"}, {"units": unit})
    if same:
        assert_exact(kernelgen.apply_dataset("div_free_2d", dataset).v, V)
    else:
        with pytest.raises(DataError, match="differ in units"):
            kernelgen.apply_dataset("div_free_2d", dataset)


def test_pint_quantities_keep_their_unit():
    units = pint.UnitRegistry()
    dataset = xr.Dataset({"u": (YX, U * units.knot), "v": (YX, V * units.knot)}, {"x": x, "y": y})
    assert_exact(kernelgen.apply_dataset("div_free_2d", dataset).v.data.m_as("knot"), V)
    with pytest.raises(DataError, match="differ in units"):
        kernelgen.apply_dataset("div_free_2d", dataset.assign(u=(YX, U * units("m/s"))))


def test_space_and_time():
    kernel = kernelgen.compile(Spec(["x", "t"], ["j", "rho"], constraints=["diff(j, x) + diff(rho, t)"]))
    dataset = plane({"units": "kg/s"}, {"units": "kg/m"}).rename(u="j", v="rho", y="t")
    dataset.x.attrs["units"], dataset.t.attrs["units"] = "m", "s"
    assert_exact(kernelgen.apply_dataset(kernel, dataset).j, U)
    with pytest.raises(DataError, match="off by a factor"):
        kernelgen.apply_dataset(kernel, dataset.assign_coords(t=("t", y, {"units": "hours"})))
    dated = dataset.assign_coords(t=np.datetime64("2021-03-01", "ns") + (1e9 * y).astype("m8[ns]"))
    assert_exact(kernelgen.apply_dataset(kernel, dated).j.transpose(*dataset.j.dims), U)
    with pytest.raises(DataError, match="y holds dates"):
        kernelgen.apply_dataset("div_free_2d", dated.rename(t="y", j="u", rho="v"))
    with pytest.raises(DataError, match=r"coordinates .* differ in units"):
        kernelgen.apply_dataset("div_free_2d", dataset.rename(t="y", j="u", rho="v"))


def test_float32_longitudes():
    dataset = xr.ones_like(plane()).assign_coords(x=np.float32(280 + x / 25), y=np.float32(40 + y / 25))
    assert_exact(kernelgen.apply_dataset("div_free_2d", dataset.rename(x="lon", y="lat"), method="spline").u, 1 + 0 * U)


@expects_much_removed
def test_datasets_get_the_notes_and_warnings_of_reading():
    with pytest.warns(ReadingWarning, match="mask is not applied"):
        result = kernelgen.apply_dataset("div_free_2d", plane(mask=(YX, X > 1), p=(YX, U)).drop_vars("x"))
    assert "not used: p (override: dims= and components=)" in result.kernelgen_notes
    assert "no coordinates for x: spacing 1 assumed\n" in result.kernelgen_notes


@pytest.mark.parametrize("records", [False, True])
@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"])
def test_classic_files_whole_and_cut(run, form, records):
    dataset = plane().expand_dims(time=[1.0, 2.0]).assign_attrs(mode="a", variables="b")
    dataset.to_netcdf("in.nc", format=form, engine="netcdf4", unlimited_dims=["time"] if records else [])
    assert json.loads(run("info", "in.nc", "--json"))["frames"] == {"time": 2}
    Path("cut.nc").write_bytes(Path("in.nc").read_bytes()[:-1])
    assert "cut short" in run("info", "cut.nc", status=2)


def test_outputs_keep_what_places_and_names_the_data(run):
    dataset = plane({"standard_name": "x_wind", "grid_mapping": "crs"}).expand_dims(time=[6.0], depth=[5.0, 10])
    dataset["crs"] = ((), 0, {"grid_mapping_name": "mercator", "standard_parallel": 45.0})
    dataset.time.attrs["units"], dataset.depth.attrs["positive"] = "hours since 2020-01-01", "down"
    dataset.to_netcdf("in.nc")
    np.save("at.npy", [[1.0, 1.0]])
    for options in ((), ("--at", "at.npy")):
        run("decompose", "div_free_2d", "in.nc", "-o", "out.nc", *options)
        out = xr.load_dataset("out.nc", decode_coords="all")
        assert {"x", "y", "time", "depth", "crs"} == set(out.v_complement.coords)
        assert out.crs.standard_parallel == 45
        assert out.depth.positive == "down"
        assert out.u.standard_name == "x_wind"
        assert str(out.time.values)[:13] == "2020-01-01T06"


def test_a_series_of_files_keeps_its_times_and_levels(run):
    for day in (1, 2):
        dataset = plane().expand_dims(time=[6.0], level=[850.0, 500.0])
        dataset.time.attrs["units"] = f"hours since 2020-01-0{day}"
        dataset.to_netcdf(f"in{day}.nc")
    for suffix in ("nc", "npz", "csv", "vti"):
        run("apply", "div_free_2d", "in1.nc", "in2.nc", "-o", f"out.{suffix}")
        source = files.read(Path(f"out.{suffix}"))
        assert sorted(source.frames[1].values) == [500, 850]
        if suffix != "vti":
            assert np.unique(source.auxiliaries[0].values).tolist() == [6, 30]
    steps = [(entry.get("timestep"), entry.get("part")) for entry in ElementTree.parse("out.pvd").iter("DataSet")]
    assert steps == [("6.0", "0"), ("6.0", "1"), ("30.0", "0"), ("30.0", "1")]


@pytest.mark.parametrize("suffix", ["nc", "npz", "csv", "vti"])
@pytest.mark.parametrize("kind", [">f8", ">i2", "f2", "u8", "g", "M8[s]"])
def test_any_type_and_byte_order_survives(run, kind, suffix):
    plain = ">i4" if kind[0] == "M" else kind
    arrays = {"x": 4 * x, "y": 4 * y, "u": [4 * Y.T] * 2, "v": [4 * X.T] * 2}
    np.savez(
        "in.npz", time=np.array([3, 7]).astype(kind), **{name: np.array(array, plain) for name, array in arrays.items()}
    )
    run("apply", "div_free_2d", "in.npz", "-o", f"out.{suffix}")
    source = files.read(Path(f"out.{suffix}"))
    assert source.frames[0].values.astype(float).tolist() == [3, 7]
    assert_exact(source.load((1,)), 4 * np.dstack([Y.T, X.T]))


def image(points=(), cells=(), shape=(9, 7, 1)):
    data = vtkImageData()
    data.SetDimensions(*shape)
    for where, arrays in ((data.GetPointData(), points), (data.GetCellData(), cells)):
        for name, values, *labels in arrays:
            array = numpy_to_vtk(np.ascontiguousarray(values), deep=True)
            array.SetName(name)
            for index, label in enumerate(labels):
                array.SetComponentName(index, label)
            where.AddArray(array)
    writer = vtkXMLImageDataWriter()
    writer.SetFileName("in.vti")
    writer.SetInputData(data)
    writer.Write()
    return files.read(Path("in.vti"))


VECTORS = np.c_[U.ravel(), V.ravel(), 0 * U.ravel()]


@pytest.mark.usefixtures("run")
def test_vtk_cell_vectors_and_component_names():
    scalars = [(name, np.arange(80.0)) for name in "pT"]
    for source in (image(scalars, [("flow", VECTORS)], (10, 8, 1)), image([("flow", VECTORS[:, 1::-1], "Y", "X")])):
        np.testing.assert_array_equal(source.load(()), np.dstack([U.T, V.T]))


@pytest.mark.usefixtures("run")
@pytest.mark.parametrize(
    ("on_cells", "ghost", "hidden"), [(0, 1, False), (0, 2, True), (0, 3, True), (1, 2, False), (1, 32, True)]
)
def test_vtk_ghosts(on_cells, ghost, hidden):
    arrays = [("flow", VECTORS), ("vtkGhostType", np.uint8(ghost * (X.ravel() > 0.3)))]
    source = image(cells=arrays, shape=(10, 8, 1)) if on_cells else image(arrays)
    assert np.array_equal(np.isnan(source.load(())[..., 0]), (X.T > 0.3) & hidden)


@pytest.mark.usefixtures("run")
def test_vtk_tensors_of_nine_components():
    source = image([("strain", np.tile([1.0, 6, 5, 6, 2, 4, 5, 4, 3], (27, 1)))], shape=(3, 3, 3))
    assert source.load(())[1, 1, 1].tolist() == [1, 2, 3, 4, 5, 6]
