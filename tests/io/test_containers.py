"""One field in every container, on a grid and at scattered points."""

import bz2
import gzip
import json
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
import scipy.io
import xarray as xr
from conftest import FAULTS, SHARED, needs_shared, sweep_but
from vtkmodules import vtkCommonCore, vtkCommonDataModel, vtkIOLegacy, vtkIOXML
from vtkmodules.util.numpy_support import numpy_to_vtk

from kernelgen.io import files

AXES = np.linspace(0, 2.2, 12), np.linspace(0, 1.4, 8)
X, Y = np.meshgrid(*AXES, indexing="ij")
POINTS = np.random.default_rng(0).uniform(0, 2, (200, 2))


def flow(x, y):
    return 1 + np.sin(x) * np.cos(y), -np.cos(x) * np.sin(y)


U, V = flow(X, Y)


def matlab_73(**arrays):
    with h5py.File("f.mat", "w", userblock_size=512) as file:
        for name, values in arrays.items():
            file[name] = np.atleast_2d(values).T
    with open("f.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    return "f.mat"


def matlab_73_cells(**frames):
    """A cell is an array of references to arrays that are kept apart."""
    with h5py.File(matlab_73(x=X.T, y=Y.T), "r+") as file:
        for name, arrays in frames.items():
            cells = [file.create_dataset(f"#refs#/{name}{n}", data=one.T).ref for n, one in enumerate(arrays)]
            file.create_dataset(name, data=np.array([cells], h5py.ref_dtype))
        file.create_dataset("note", data=[[104, 105]]).attrs["MATLAB_class"] = np.bytes_("char")
    return "f.mat"


def matlab_5(**arrays):
    scipy.io.savemat("f.mat", arrays)
    return "f.mat"


def vtk_file(name, kind, x, y):
    data, points = getattr(vtkCommonDataModel, kind)(), vtkCommonCore.vtkPoints()
    columns = [one.ravel("F") for one in (x, y, 0 * x)]
    if "Structured" in kind or "Rectilinear" in kind:
        data.SetDimensions(*x.shape, 1)
    if "Rectilinear" in kind:
        for letter, axis in zip("XYZ", (x[:, 0], y[0], np.zeros(1)), strict=True):
            getattr(data, f"Set{letter}Coordinates")(numpy_to_vtk(axis.copy(), deep=True))
    else:
        points.SetData(numpy_to_vtk(np.stack(columns, 1), deep=True))
        data.SetPoints(points)
    vectors = numpy_to_vtk(np.stack([*flow(*columns[:2]), columns[2]], 1), deep=True)
    vectors.SetName("velocity")
    data.GetPointData().SetVectors(vectors)
    writer = vtkIOLegacy.vtkDataSetWriter() if name.endswith(".vtk") else vtkIOXML.vtkXMLDataSetWriter()
    writer.SetFileName(name)
    writer.SetInputData(data)
    writer.Write()
    return name


def vtk_cells():
    data, points = vtkCommonDataModel.vtkStructuredGrid(), vtkCommonCore.vtkPoints()
    data.SetDimensions(13, 9, 1)
    points.SetData(numpy_to_vtk(np.stack([one.ravel("F") for one in (*NODES, 0 * NODES[0])], 1), deep=True))
    data.SetPoints(points)
    vectors = numpy_to_vtk(np.stack([one.ravel("F") for one in (U, V, 0 * U)], 1), deep=True)
    vectors.SetName("velocity")
    data.GetCellData().SetVectors(vectors)
    writer = vtkIOXML.vtkXMLDataSetWriter()
    writer.SetFileName("f.vts")
    writer.SetInputData(data)
    writer.Write()
    return "f.vts"


def text(name, content, opener=open):
    with opener(name, "wt") as file:
        file.write(content)
    return name


def rows(*columns):
    return "\n".join(" ".join(map(str, row)) for row in zip(*(one.ravel("F") for one in columns), strict=True)) + "\n"


def tecplot(*zones):
    return text("f.dat", 'TITLE = "t"\nVARIABLES = "X", "Y", "U", "V"\n' + "".join(zones))


def block(*columns):
    return "".join(map(rows, columns))


def tecplot_elements():
    numbers = 1 + np.arange(13 * 9).reshape(13, 9, order="F")
    corners = rows(numbers[:-1, :-1], numbers[1:, :-1], numbers[1:, 1:], numbers[:-1, 1:])
    zone = "ZONE N=117 E=96 ZONETYPE=FEQUADRILATERAL DATAPACKING=BLOCK VARLOCATION=([3-4]=CELLCENTERED)\n"
    return tecplot(zone, block(*NODES, U, V), corners)


def nifti(affine):
    nibabel.save(nibabel.Nifti1Image(np.stack([U, V], -1)[:, :, None, None], affine), "f.nii.gz")
    return "f.nii.gz"


def hdf5(**arrays):
    with h5py.File("f.h5", "w") as file:
        file.update(arrays)
    return "f.h5"


def npz(**arrays):
    np.savez("f.npz", **arrays)
    return "f.npz"


def netcdf(name, variables):
    xr.Dataset(variables).to_netcdf(name)
    return name


def openpmd():
    with h5py.File("f.h5", "w") as file:
        for step in (5, 100):
            record = file.create_group(f"data/{step}/meshes/B")
            record.attrs.update(axisLabels=["y", "x"], gridSpacing=[2, 2], gridGlobalOffset=[0, 0], gridUnitSI=0.1)
            for name, values in zip("xy", (U, V), strict=True):
                record.create_dataset(name, data=values.T * step).attrs["unitSI"] = 0.2
    return "f.h5"


NODES = np.meshgrid(np.linspace(-0.1, 2.3, 13), np.linspace(-0.1, 1.5, 9), indexing="ij")
GRIDS = {
    "matlab vectors": lambda: matlab_5(x=AXES[0], y=AXES[1], u=U.T, v=V.T),
    "matlab series": lambda: matlab_5(x=X.T, y=Y.T, u=np.dstack([U.T, 2 * U.T] * 2), v=np.dstack([V.T] * 4)),
    "matlab structure": lambda: matlab_5(result={"x": X, "y": Y, "u": U, "v": V}, note="text"),
    "matlab 7.3": lambda: matlab_73(x=X.T, y=Y.T, u=U.T, v=V.T),
    "matlab cells": lambda: matlab_5(frames=[{"x": X.T, "y": Y.T, "u": n * U.T, "v": n * V.T} for n in (1, 2, 3)]),
    "matlab 7.3 cells": lambda: matlab_73_cells(u=[U.T, 2 * U.T], v=[V.T, 2 * V.T]),
    "vtk cells": vtk_cells,
    "vtr": lambda: vtk_file("f.vtr", "vtkRectilinearGrid", X, Y),
    "vts": lambda: vtk_file("f.vts", "vtkStructuredGrid", X, Y),
    "vtu": lambda: vtk_file("f.vtu", "vtkUnstructuredGrid", X, Y),
    "legacy poly data": lambda: vtk_file("f.vtk", "vtkPolyData", X, Y),
    "tecplot block": lambda: tecplot("ZONE I=12, J=8, F=BLOCK\n", block(X, Y, U, V)),
    "tecplot parts": lambda: tecplot(
        *(f"ZONE I=6 J=8 F=POINT\n{rows(X[s], Y[s], U[s], V[s])}" for s in (np.s_[:6], np.s_[6:]))
    ),
    "tecplot series": lambda: tecplot(
        f"ZONE I=12 J=8 DATAPACKING=BLOCK SOLUTIONTIME=1\n{block(X, Y, U, V)}",
        f"ZONE I=12 J=8 DATAPACKING=BLOCK SOLUTIONTIME=2 VARSHARELIST=([1-2]=1)\n{block(V, U)}",
    ),
    "tecplot cells": lambda: tecplot(
        "ZONE I=13 J=9 DATAPACKING=BLOCK VARLOCATION=([3,4]=CELLCENTERED)\n", block(*NODES, U, V)
    ),
    "tecplot element cells": tecplot_elements,
    "nifti": lambda: nifti(np.diag([0.2, 0.2, 1, 1])),
    "openpmd": openpmd,
    "numbered groups": lambda: hdf5(
        x=AXES[0],
        y=AXES[1],
        **{f"frame_{n}/{c}": w * n for n in (1, 2, 10, 11) for c, w in zip("uv", (U, V), strict=True)},
    ),
    "gzip": lambda: text("f.txt.gz", "x y u v\n" + rows(X, Y, U, V), gzip.open),
    "bzip2": lambda: text("f.bz2", "x y u v\n" + rows(X, Y, U, V), bz2.open),
    "list of nodes": lambda: npz(x=X.ravel(), y=Y.ravel(), u=U.ravel(), v=V.ravel()),
    "wind direction": lambda: text(
        "f.txt", "x y wind_speed wind_dir\n" + rows(X, Y, np.hypot(U, V), np.degrees(np.arctan2(-U, -V)))
    ),
    "complex": lambda: npz(x=AXES[0], y=AXES[1], u=U + 2j * U, v=V + 2j * V),
}
x, y = POINTS.T
u, v = flow(x, y)
SCATTERED = {
    "no header": lambda: text("f.txt", rows(x, y, u, v)),
    "stacked": lambda: npz(points=POINTS, velocity=np.c_[u, v]),
    "matlab": lambda: matlab_5(x=x, y=y, u=u, v=v),
    "matlab stacked": lambda: matlab_5(pos=POINTS, vel=np.c_[u, v]),
    "vtp": lambda: vtk_file("f.vtp", "vtkPolyData", x, y),
    "legacy unstructured": lambda: vtk_file("f.vtk", "vtkUnstructuredGrid", x, y),
    "finite elements": lambda: tecplot(f"ZONE N=200, E=2, F=FEPOINT, ET=TRIANGLE\n{rows(x, y, u, v)}1 2 3\n2 3 4\n"),
    "records": lambda: hdf5(table=np.rec.fromarrays([x, y, u, v], names="x,y,u,v")),
    "stations": lambda: netcdf(
        "f.nc", {"x": ("n", x), "y": ("n", y), "u": (("time", "n"), [u, 2 * u]), "v": (("time", "n"), [v, 2 * v])}
    ),
    "curved grid": lambda: npz(**{name: one.reshape(20, 10) for name, one in zip("xyuv", (x, y, u, v), strict=True)}),
}


@pytest.mark.parametrize("name", GRIDS)
def test_a_grid_is_recognised(run, name):
    source = files.read(Path(GRIDS[name]()))
    assert source.layout == "regular"
    assert np.allclose(source.axes[1].values, AXES[1], atol=1e-7)
    np.testing.assert_allclose(source.load(next(source.indices())), np.stack([U, V], -1), rtol=0, atol=3e-10)


@sweep_but("matlab", "vtp")
@pytest.mark.parametrize("name", SCATTERED)
def test_scattered_samples_go_to_the_fit(run, name):
    path = SCATTERED[name]()
    facts = json.loads(run("info", path, "--json"))
    assert facts["layout"] == "scattered"
    assert facts["spacing"] is None
    assert facts["shape"][0] % 200 == 0
    assert "the fit is used for scattered" in run("apply", "div_free_2d", path, "-o", "out.npz", "--grid", "9,7")
    out = np.load("out.npz")
    assert abs(out["u"].reshape(-1, 9, 7)[0] - flow(out["x"][:, None], out["y"])[0]).max() < 1e-4


def test_a_complex_field_is_two_fits(run):
    run("apply", "div_free_2d", GRIDS["complex"](), "-o", "out.npz")
    np.testing.assert_allclose(np.load("out.npz")["u"][1], 2 * np.load("out.npz")["u"][0])


def test_a_turned_volume_is_placed_by_its_affine(run):
    turn = np.eye(4)
    turn[:2, :2] = 0.2 * np.array([[0.8, -0.6], [0.6, 0.8]])
    source = files.read(Path(nifti(turn)))
    found = source.load(())
    np.testing.assert_allclose(flow(*(found[:, :2] @ turn[:2, :2] / 0.2).T)[0], found[:, 2], rtol=0, atol=2e-7)


def test_components_in_separate_files_in_any_order(run):
    facts = json.loads(run("info", FAULTS / "05b_only_v.nc", FAULTS / "05b_only_u.nc", "--json"))
    assert facts["rms"] == pytest.approx([1.50848, 0.431332], rel=1e-5)


@pytest.mark.parametrize(
    ("name", "shape", "rms"),
    [
        ("01a_scattered.csv", [150], [1.33119, 1.34677, 1.30462]),
        ("01b_stretched.csv", [12, 8], [1.56048, 0.378359]),
        *(
            (name, [12, 8], [1.50848, 0.431332])
            for name in ("02a_matlab_v5.mat", "02b_uniform_rectilinear.vtk", "02d_tecplot_block.dat")
        ),
        *((name, [4, 5, 6], [1.29035, 1.04163, 0.62849]) for name in ("02f_openpmd_mesh.h5", "02g_complex_vector.fld")),
    ],
)
def test_the_fault_files(run, name, shape, rms):
    facts = json.loads(run("info", FAULTS / name, "--json"))
    assert facts["shape"] == shape
    assert facts["missing"] == 0
    assert facts["rms"] == pytest.approx(rms, rel=1e-5)


@needs_shared
@pytest.mark.parametrize(
    ("arguments", "shape", "rms"),
    [
        (["mag_solenoid_probes_cylindrical.dat"], [9234], [0.018889, 0.0017863, 0.28740]),
        (["ptv_tracks_headerless.txt", "--columns=track,x,y,z,u,v,w,_,_,_,frame"], [222], [7.6651, 6.7568, 9.9606]),
        (["sim_cylinder_mesh_nodes.mat"], [19340], [0.738, 0.111]),
        (["sim_office_stretched.vtk"], [21, 20, 20], [0.051, 0.029, 0.051]),
        (["wind_global_u.nc", "wind_global_v.nc"], [144, 73], [20.09, 4.14]),
    ],
)
def test_the_public_files(run, arguments, shape, rms):
    output = run("info", *(one if one.startswith("-") else SHARED / one for one in arguments), "--json")
    facts = json.JSONDecoder().raw_decode(output)[0]
    assert facts["shape"] == shape
    assert facts["rms"] == pytest.approx(rms, rel=0.02)


@pytest.mark.parametrize(
    ("content", "words"), [(b"GRIB\0\1", "GRIB"), (b"#!TDV112", "binary Tecplot"), (bytes(range(256)), "binary format")]
)
def test_a_format_that_is_not_read_is_named(run, content, words):
    Path("f.dat").write_bytes(content)
    output = run("info", "f.dat", status=2)
    assert words in output
    assert "--" not in output


@pytest.mark.parametrize("name", ["matlab series", "nifti", "gzip", "tecplot block", "vtu", "openpmd"])
def test_a_file_that_is_cut_short(run, name):
    path = Path(GRIDS[name]())
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    assert "complete?" in run("info", path, status=2)


def test_crop_and_an_unclear_direction(run):
    assert json.loads(run("info", GRIDS["gzip"](), "--json", "--crop", "0.4:1.2,:0.6"))["shape"] == [5, 4]
    assert json.loads(run("info", FAULTS / "05a_global_wind.csv", "--json", "--crop", "lon=-30:30"))["origin"][0] == -30
    assert "--direction" in run("info", text("f.txt", "x y speed direction\n" + rows(X, Y, U, 90 * V)), status=2)
