"""NumPy, NetCDF, HDF5 and VTK input, written here with each format's own library."""

import h5py
import numpy as np
import pytest
import xarray as xr
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonDataModel import vtkImageData
from vtkmodules.vtkIOLegacy import vtkStructuredPointsWriter
from vtkmodules.vtkIOXML import vtkXMLImageDataWriter

from kernelgen import KernelgenError
from kernelgen.io import files
from kernelgen.io.model import ReadOptions
from kernelgen.jobs.geometry.charts import chart_for

X, Y = 1 + 0.5 * np.arange(5), -1 + 0.25 * np.arange(4)
VALUES = np.random.default_rng(0).normal(size=(5, 4, 2))
U, V = np.moveaxis(VALUES, -1, 0)


def read(path, **options):
    source = files.read(path, ReadOptions(**options))
    return source, source.load(next(source.indices()))


def assert_same(path, tolerance=0):
    source, values = read(path)
    np.testing.assert_array_equal(np.concatenate([axis.values for axis in source.axes]), np.r_[X, Y])
    np.testing.assert_allclose(values, VALUES, rtol=0, atol=tolerance)


@pytest.mark.parametrize(
    "arrays",
    [
        {"x": X, "y": Y, "u": U, "v": V},
        {"x": X, "y": Y[::-1], "vx": U.T[::-1], "vy": V.T[::-1], "dt": 0.1, "p": U.T},
        dict(zip("XYUV", (*np.meshgrid(X, Y), U.T, V.T), strict=True)),
        {"x": X, "y": Y, "velocity": VALUES},
        {"x": X, "y": Y, "z": [3.0], "velocity": np.stack([U, V])[..., None]},
    ],
    ids=lambda arrays: " ".join(arrays),
)
def test_npz_and_hdf5(tmp_path, arrays):
    np.savez(tmp_path / "a.npz", **arrays)
    assert_same(tmp_path / "a.npz")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for name, array in arrays.items():
            file[f"run/{name}"] = array
    assert_same(tmp_path / "a.h5")


def test_bare_arrays_say_what_was_assumed(tmp_path):
    np.save(tmp_path / "a.npy", VALUES)
    source, values = read(tmp_path / "a.npy")
    assert np.array_equal(values, VALUES)
    assert [note.override.name for note in source.notes] == ["axis_order", "spacing"]
    assert np.array_equal(read(tmp_path / "a.npy", axis_order="yx")[1], VALUES.swapaxes(0, 1))


def test_an_npz_series_keeps_its_times(tmp_path):
    np.savez(tmp_path / "a.npz", t=[0.5, 2], x=X, y=Y, u=[U, V], v=[V, U])
    source, _ = read(tmp_path / "a.npz")
    assert source.frames[0].values.tolist() == [0.5, 2]
    assert np.array_equal(source.load((1,)), VALUES[..., ::-1])


def dataset():
    dims = ("time", "z", "y", "x")
    return xr.Dataset({"u": (dims, U.T[None, None]), "v": (dims, V.T[None, None])}, {"x": X, "y": Y})


def test_netcdf_packed_filled_and_stacked(tmp_path):
    packing = {"dtype": "int16", "scale_factor": 1e-3, "add_offset": 1.0, "_FillValue": -32767}
    dataset().to_netcdf(tmp_path / "a.nc", encoding={"u": packing, "v": packing})
    assert_same(tmp_path / "a.nc", 1e-3)
    dataset().where(lambda d: d.x != 2).to_netcdf(tmp_path / "b.nc", encoding={"u": packing})
    assert np.isnan(read(tmp_path / "b.nc")[1]).all(axis=(1, 2)).tolist() == (X == 2).tolist()
    dataset().to_dataarray("component").to_dataset(name="velocity").to_netcdf(tmp_path / "c.nc")
    assert_same(tmp_path / "c.nc")
    dataset().assign(v=lambda d: d.v.transpose("x", "y", ...)).to_netcdf(tmp_path / "d.nc")
    assert_same(tmp_path / "d.nc")


def test_longitudes_across_the_date_line(tmp_path):
    dataset().rename(x="lon", y="lat").assign_coords(lon=[178, 179, -180, -179, -178], lat=Y + 60.625).assign(
        lon_bnds=(("lon", "ends"), U[:, :2])
    ).to_netcdf(tmp_path / "a.nc")
    source, values = read(tmp_path / "a.nc")
    assert np.array_equal(values, VALUES)
    np.testing.assert_allclose(chart_for(source.axes, (), False, False).scale, [111_195 / 2, 111_195], rtol=0, atol=0.3)


@pytest.mark.parametrize("name", ["a.vti", "a.vtk"])
@pytest.mark.parametrize("on_cells", [False, True])
def test_vtk(tmp_path, name, on_cells):
    image, array = vtkImageData(), numpy_to_vtk(np.c_[U.T.ravel(), V.T.ravel(), np.zeros(20)], deep=True)
    image.SetDimensions(5 + on_cells, 4 + on_cells, 1)
    image.SetSpacing(0.5, 0.25, 1)
    image.SetOrigin(1 - 0.25 * on_cells, -1 - 0.125 * on_cells, 0)
    array.SetName("flow")
    (image.GetCellData() if on_cells else image.GetPointData()).SetVectors(array)
    writer = vtkXMLImageDataWriter() if name == "a.vti" else vtkStructuredPointsWriter()
    writer.SetFileName(str(tmp_path / name))
    writer.SetInputData(image)
    writer.Write()
    assert_same(tmp_path / name, 4e-10 if name == "a.vtk" else 0)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-150])
    with pytest.raises(KernelgenError, match="not a readable VTK file"):
        read(tmp_path / name)


@pytest.mark.parametrize(
    ("arrays", "words"),
    [
        ({"x": X[:3], "y": Y, "u": U, "v": V}, "x has 3"),
        ({"x": X, "y": Y, "u": np.array([{}])}, "not a readable NumPy file"),
        ({"x": X, "y": Y}, "no components"),
    ],
)
def test_refusals(tmp_path, arrays, words):
    np.savez(tmp_path / "a.npz", **arrays)
    with pytest.raises(KernelgenError, match=words):
        read(tmp_path / "a.npz")


@pytest.mark.parametrize("lost", [8, 300])
def test_a_netcdf_file_that_is_cut_short(tmp_path, lost):
    dataset().to_netcdf(tmp_path / "a.nc", format="NETCDF3_CLASSIC")
    (tmp_path / "a.nc").write_bytes((tmp_path / "a.nc").read_bytes()[:-lost])
    with pytest.raises(KernelgenError, match="cut short"):
        read(tmp_path / "a.nc")
