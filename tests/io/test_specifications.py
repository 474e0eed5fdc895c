"""Keys of Tecplot, openPMD, NIfTI, CF and VTK that change what the numbers mean are applied, or refused by name."""

import gzip
import io
import json
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
import SimpleITK
import xarray as xr
from conftest import FAULTS, sweep

import kernelgen
from kernelgen.io import files
from kernelgen.io.units import same_unit

X, Y = np.meshgrid(np.arange(6) / 4, np.arange(5) / 4)
U, V = 1 + X**2, 2 - X * Y
NUMBERS = 1 + np.arange(30).reshape(5, 6)
CELLS = np.stack([NUMBERS[:-1, :-1], NUMBERS[:-1, 1:], NUMBERS[1:, 1:], NUMBERS[1:, :-1]], -1).reshape(-1, 4)


def rows(values):
    np.savetxt(text := io.StringIO(), values, "%.10g")
    return text.getvalue()


def block(*arrays):
    return "".join(rows(np.ravel(one)[None]) for one in arrays)


def frames(path):
    source = files.read(Path(path))
    return source, np.array([source.load(index) for index in source.indices()])


HEAD, POINTS = 'VARIABLES = "X" "Y" "U" "V"\n', rows(np.stack([X, Y, U, V], -1).reshape(-1, 4))
FIVE, MESH = 'VARIABLES = "X" "Y" "P" "U" "V"\n', "ZONE N=30, E=20, ZONETYPE=FEQUADRILATERAL, DATAPACKING=BLOCK"
DECORATIONS = 'TEXT X=20, Y=85, T="Run 2"\nGEOMETRY X=0, Y=0, T=LINE, F=BLOCK\n1\n2\n0.1 0.2 0.3 0.4\n'
TECPLOT = {
    "passive": f"{FIVE}{MESH}, PASSIVEVARLIST=[3]\n{block(X, Y, U, V)}{rows(CELLS)}",
    "nodal beside cell data": f"{FIVE}{MESH}, VARLOCATION=([3]=CELLCENTERED)\n"
    f"{block(X, Y, np.ones(20), U, V)}{rows(CELLS)}",
    "D": f"{HEAD}ZONE I=6, J=5, F=POINT\n{POINTS}ZONE I=6, J=5, F=POINT, D=(1,2)\n{rows(np.c_[U.ravel(), V.ravel()])}",
    "repeated header": "".join(f"{HEAD}ZONE I=6, J=5, F=POINT, SOLUTIONTIME={t}\n{POINTS}" for t in (0, 1)),
    "repeats": f"{HEAD}ZONE I=6, J=5, F=POINT\n" + POINTS.replace("0 0 1 2", "2*0 1 2"),
    "block by default": f"{HEAD}ZONE I=6, J=5\n{block(X, Y, U, V)}",
    "auxiliary data": f'{HEAD}ZONE I=6, J=5, F=BLOCK\nAUXDATA Common.Gamma="1.4"\n{block(X, Y, U, V)}',
    "two nodes to a line": f"{HEAD}ZONE I=6, J=5, F=POINT\n{rows(np.stack([X, Y, U, V], -1).reshape(-1, 8))}",
    "three values to a line": f"{HEAD}ZONE I=6, J=5, F=POINT\n{rows(np.stack([X, Y, U, V], -1).reshape(-1, 3))}",
    "points by default": f"{HEAD}ZONE I=6, J=5\n{rows(np.stack([X, Y, U, V], -1).reshape(-1, 8))}",
    "one line broken": f"{HEAD}ZONE I=6, J=5, F=POINT\n" + POINTS.replace("1.25 1 ", "1.25 1\n"),
    "decorations after": f"{HEAD}ZONE I=6, J=5, F=POINT\n{POINTS}{DECORATIONS}",
    "decorations before": f"{HEAD}{DECORATIONS}ZONE I=6, J=5, F=POINT\n{POINTS}",
    "polygons": f"{HEAD}ZONE NODES=30, ELEMENTS=1, FACES=3, ZONETYPE=FEPOLYGON\n{block(X, Y, U, V)}1 2 2 3 3 1\n",
}


@pytest.mark.parametrize("name", TECPLOT)
def test_tecplot(run, name):
    Path("f.dat").write_text(TECPLOT[name])
    np.testing.assert_allclose(frames("f.dat")[1][-1], np.stack([U.T, V.T], -1), rtol=0, atol=1e-12)


def test_tecplot_cells_with_shared_corners(run):
    zone, values = f"{MESH}, VARLOCATION=([3-4]=CELLCENTERED), SOLUTIONTIME=", np.arange(40.0)
    later = f"{zone}1, VARSHARELIST=([1-2]=1), CONNECTIVITYSHAREZONE=1\n{block(2 * values)}"
    Path("f.dat").write_text(f"{HEAD}{zone}0\n{block(X, Y, values)}{rows(CELLS)}{later}")
    source, found = frames("f.dat")
    assert source.axes[0].values[0] == 0.125
    assert np.array_equal(found[1], 2 * values.reshape(2, 4, 5).T)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (f"{HEAD}ZONE I=6, J=5, F=BLOCK, NV=1\n{block(X, Y, U, V)}", "the key NV"),
        (f"FILETYPE=SOLUTION\n{HEAD}ZONE I=6, J=5, F=POINT\n{POINTS}", "FILETYPE"),
    ],
)
def test_tecplot_keys_that_are_refused(run, text, words):
    Path("f.dat").write_text(text)
    assert words in run("info", "f.dat", status=2)


SIZE, STEP, LOW = (4, 5, 6), (0.1, 0.2, 0.3), (-1, -2, 0)
NODES = np.meshgrid(*((low + np.arange(n)) * step for n, step, low in zip(SIZE, STEP, LOW, strict=True)), indexing="ij")
FIELD = np.stack([NODES[1], NODES[0], 1 + 0 * NODES[2]], -1)


def beam_physics(columns, **more):
    with h5py.File("f.h5", "w") as file:
        mesh = file.create_group("ExternalFieldMesh/1")
        mesh.attrs.update(gridGeometry="rectangular", gridSpacing=STEP, gridLowerBound=LOW, gridSize=SIZE, **more)
        mesh.attrs["axisLabels"] = list("zyx" if columns else "xyz")
        for name, values in zip("xyz", np.moveaxis(FIELD, -1, 0), strict=True):
            mesh[f"magneticField/{name}"] = values.T if columns else values
            mesh[f"magneticField/{name}"].attrs.update(unitSI=2.0, gridDataOrder="F" if columns else "C")
    return "f.h5"


@pytest.mark.parametrize("columns", [False, True])
def test_beam_physics(run, columns):
    source, (found,) = frames(beam_physics(columns, fieldScale=2.5))
    assert np.allclose([axis.values[0] for axis in source.axes], [-0.1, -0.4, 0])
    assert np.allclose(found, 5 * FIELD)
    real, imaginary = frames(beam_physics(columns, harmonic=1, RFphase=0.25))[1]
    assert np.allclose(real, 0)
    assert np.allclose(imaginary, -2 * FIELD)
    assert "gridCurvatureRadius" in run("info", beam_physics(columns, gridCurvatureRadius=2), status=2)


def simulation(offsets=(0,), staggered=False, **more):
    with h5py.File("f.h5", "w") as file:
        for step, offset in enumerate(offsets):
            record = file.create_group(f"data/{step}/meshes/B")
            record.attrs.update(dataOrder="F", axisLabels=list("xyz"), gridSpacing=STEP, **more)
            record.attrs["gridGlobalOffset"] = np.multiply(LOW, STEP) + offset
            record["x"], record["y"] = NODES[1].T, NODES[0].T
            record.create_group("z").attrs.update(value=1.0, shape=SIZE)
            for name, position in zip("xyz", np.eye(3) / 2 * staggered, strict=True):
                record[name].attrs["position"] = position
    return "f.h5"


@sweep
def test_openpmd(run):
    assert np.allclose(frames(simulation())[1][0], FIELD)
    assert "gridGlobalOffset" in run("info", simulation(offsets=(0, 1)), status=2)
    assert "spherical" in run("info", simulation(geometry="spherical"), status=2)
    run("apply", "div_free_3d", simulation(staggered=True), "-o", "out.npz", "--noise", "0")
    out = np.load("out.npz")
    assert abs(out["u"] - out["y"][:, None]).max() < 1e-6
    assert abs(out["w"] - 1).max() < 1e-6


@pytest.mark.parametrize("direction", [np.eye(3), np.diag([-1, -1, 1]), [[0, 1, 0], [1, 0, 0], [0, 0, -1]]])
def test_a_warp_that_itk_wrote(run, direction):
    """ITK's own frame is LPS, and NIfTI's is RAS."""
    gradient, flip = np.array([[1, 2, 3], [4, 5, 6], [7, 8, 9]]) / 1000, np.diag([-1, -1, 1])
    warp = SimpleITK.AffineTransform((np.eye(3) + gradient).ravel(), (0, 0, 0))
    arguments = (5, 6, 7), (3, -2, 1), (1, 1.5, 2), np.ravel(direction).astype(float)
    SimpleITK.WriteImage(SimpleITK.TransformToDisplacementField(warp, SimpleITK.sitkVectorFloat64, *arguments), "w.nii")
    source, (found,) = frames("w.nii")
    points = np.stack(np.meshgrid(*(axis.values for axis in source.axes), indexing="ij"), -1)
    np.testing.assert_allclose(found, points @ (flip @ gradient @ flip).T, rtol=0, atol=1e-12)
    assert "LPS" in run("info", "w.nii").partition("warning:")[2]


@sweep
def test_fsls_warp(run):
    run("apply", "saint_venant_3d", FAULTS / "fnirt_warp_stretch.nii.gz", "-o", "out.npz")
    assert [np.load("out.npz")[name].mean() for name in ("exx", "eyy")] == pytest.approx([0.02, 0.01], rel=1e-5)
    # Stored with x the other way round, the same warp has the same components in FSL's frame.
    image = nibabel.load(FAULTS / "fnirt_warp_stretch.nii.gz")
    nibabel.save(image.as_reoriented([[0, -1], [1, 1], [2, 1]]), "turned.nii")
    assert np.array_equal(frames("turned.nii")[1], frames(FAULTS / "fnirt_warp_stretch.nii.gz")[1])


def test_nifti_times_and_intents(run):
    image = nibabel.Nifti1Image(np.ones((4, 5, 6, 3)), np.eye(4))
    image.header.set_zooms((1, 1, 1, 40))
    image.header.set_xyzt_units("mm", "msec")
    nibabel.save(image, "u.nii")
    assert frames("u.nii")[0].frames[0].values.tolist() == [0, 40, 80]
    image.header["intent_code"] = 2007
    nibabel.save(image, "u.nii")
    assert "fnirtfileutils" in run("info", "u.nii", status=2)


def test_declared_sizes_meet_the_memory_limit(run, monkeypatch):
    monkeypatch.setenv("KERNELGEN_MAX_MEMORY_GB", "0.2")
    header = nibabel.Nifti1Header()
    header.set_data_shape((440, 440, 440, 1, 3))
    header["vox_offset"] = 352
    Path("a.nii.gz").write_bytes(gzip.compress(header.binaryblock + bytes(1004)))
    Path("b.vti").write_text('<VTKFile type="ImageData"><ImageData WholeExtent="0 1999 0 1999 0 1999"/></VTKFile>')
    Path("c.vtu").write_text('<VTKFile type="UnstructuredGrid"><Piece NumberOfPoints="4000000000"/></VTKFile>')
    Path("d.vtk").write_text("# vtk DataFile Version 3.0\nt\nASCII\nDATASET POLYDATA\nPOINTS 4000000000 float\n1 2 3\n")
    for name in ("a.nii.gz", "b.vti", "c.vtu", "d.vtk"):
        assert "over the limit of 0.2 GB" in run("info", name, status=2)
    np.savetxt("e.csv", np.random.default_rng(0).random((50, 4)), header="x y u v")
    assert "over the limit" in run("apply", "div_free_2d", "e.csv", "-o", "o.npz", "--period", "1e12,_", status=2)


def plane():
    return xr.Dataset({"u": (("y", "x"), 2 + X), "v": (("y", "x"), -Y)}, {"x": X[0], "y": Y[:, 0]})


@pytest.mark.parametrize("option", ["mask_and_scale", "decode_cf"])
def test_a_dataset_that_is_still_packed(run, option):
    packing = {"dtype": "int16", "scale_factor": 0.01, "add_offset": 1.0, "_FillValue": -32767}
    plane().where(lambda one: (one.x != 0.5) | (one.y != 0.5)).to_netcdf("f.nc", encoding=dict.fromkeys("uv", packing))
    result = kernelgen.apply_dataset("div_free_2d", xr.load_dataset("f.nc", **{option: False}))
    assert abs(xr.decode_cf(result).u - plane().u).max() < 1e-12
    assert result.filled.sum() == 1


def test_cf_keys_that_are_refused(run):
    plane().assign(land=("land", [0, 1], {"compress": "y x"})).to_netcdf("f.nc")
    assert "compress" in run("info", "f.nc", status=2)
    sigma = {"axis": "Z", "formula_terms": "sigma: s eta: zeta depth: h"}
    plane().assign(w=plane().u).expand_dims(s=[-0.9, -0.5, -0.1]).assign_coords(
        s=lambda one: one.s.assign_attrs(sigma)
    ).to_netcdf("f.nc")
    assert "formula_terms" in run("apply", "div_free_3d", "f.nc", "-o", "out.nc", status=2)


@pytest.mark.parametrize("time", ["time", "ocean_time", "MT"])
def test_three_times_are_no_components(run, time):
    series = plane().expand_dims({time: [0.0, 1, 2]})
    series[time].attrs["units"] = "days"
    series[["u"]].to_netcdf("u.nc")
    series.stack(station=("y", "x")).reset_index("station").transpose("station", time).to_netcdf("f.nc")
    for name, components in (("u.nc", ["u"]), ("f.nc", ["u", "v"])):
        facts = json.loads(run("info", name, "--json"))
        assert facts["components"] == components
        assert list(facts["frames"].values()) == [3]


@pytest.mark.parametrize(
    ("first", "second", "same"),
    [("mT", "MT", False), ("Mm", "mm", False), ("mPa", "MPa", False), ("MM", "mm", True), ("M/S", "m/s", True)],
)
def test_the_case_of_units(first, second, same):
    assert same_unit(first, second) == same


@pytest.mark.parametrize(
    ("name", "words"), [("binary_vectors.vc7", "DaVis binary"), ("equilibrium.geqdsk", "G-EQDSK"), ("map.inp", "FLUKA")]
)
def test_formats_that_are_refused_by_name(run, name, words):
    Path("map.inp").write_text("* a map\nMGNCREAT 200. 0. 0. 0. 0. 0. DIPOLE\nMGNDATA 1. 2. 3. 4. 5. 6. DIPOLE\n")
    output = run("info", name if name == "map.inp" else FAULTS / name, status=2)
    assert words in output
    assert "mend" not in output
