"""Positions that a file gives only indirectly: cells' centres, absolute warps, and the keys of a map."""

from pathlib import Path

import nibabel
import numpy as np
import pyproj
import pytest

from kernelgen import DataError
from kernelgen.io import files
from kernelgen.io.model import Variable
from kernelgen.jobs.geometry.projections import Projection

pytestmark = pytest.mark.usefixtures("run")

NODES = np.random.default_rng(0).uniform(size=(12, 3))
CELLS = {
    "triangles": ("QUADRILATERAL", 9, 3, [0, 1, 2, 2]),
    "prisms": ("BRICK", 12, 6, [0, 1, 2, 2, 3, 4, 5, 5]),
    "tetrahedra": ("BRICK", 12, 4, [0, 1, 2, 2, 3, 3, 3, 3]),
}


def text(values):
    return " ".join(map(str, np.ravel(values))) + "\n"


@pytest.mark.parametrize("suffix", ["dat", "vtk"])
@pytest.mark.parametrize("name", CELLS)
def test_a_node_that_a_cell_repeats_counts_once(name, suffix):
    zone_type, vtk_type, corners, order = CELLS[name]
    cells = np.arange(6)[:, None] + np.arange(corners)
    centres, stored = NODES[cells].mean(axis=1), cells[:, order]
    Path("a.dat").write_text(
        f"VARIABLES = X Y Z U V W\nZONE N=12, E=6, ZONETYPE=FE{zone_type}, VARLOCATION=([4-6]=CELLCENTERED)\n"
        f"{text(NODES.T)}{text(centres.T)}{text(stored + 1)}"
    )
    Path("a.vtk").write_text(
        f"# vtk DataFile Version 3.0\ncells\nASCII\nDATASET UNSTRUCTURED_GRID\nPOINTS 12 double\n{text(NODES)}"
        f"CELLS 6 {stored.size + 6}\n{text(np.insert(stored, 0, len(order), axis=1))}"
        f"CELL_TYPES 6\n{text([vtk_type] * 6)}CELL_DATA 6\nVECTORS velocity double\n{text(centres)}"
    )
    assert abs(files.read(Path(f"a.{suffix}")).first_frame() - np.tile(centres, 2)).max() < 1e-15


MILLIMETRES = 2.0 * np.moveaxis(np.indices((6, 5, 4)), 0, -1)


def warp(values, intent, signs=(-1, 1, 1), codes=(0, 2)):
    affine = np.diag([*(2.0 * np.array(signs)), 1])
    image = nibabel.Nifti1Image(values[:, :, :, None], affine)
    image.header.set_intent(intent)
    image.set_qform(affine, codes[0])
    image.set_sform(affine, codes[1])
    nibabel.save(image, "warp.nii")
    return files.read(Path("warp.nii"))


def stretches(source):
    field = source.first_frame()
    return [np.diff(field[..., axis], axis=axis) / source.axes[axis].step for axis in range(3)]


@pytest.mark.parametrize("absolute", [False, True])
@pytest.mark.parametrize("handedness", [-1, 1])
def test_an_fsl_warp_is_absolute_or_relative_by_its_values(absolute, handedness):
    places = MILLIMETRES[::-handedness]
    source = warp((absolute + 0.01) * places + 3, 2006, (handedness, 1, 1))
    assert max(abs(stretch - 0.01).max() for stretch in stretches(source)) < 2e-15
    assert source.first_frame()[..., 1].min() == 3


@pytest.mark.parametrize("intent", [1006, 1007])
def test_other_absolute_warps_are_refused(intent):
    with pytest.raises(DataError, match="absolute warp"):
        warp(1.05 * MILLIMETRES, intent, (1, 1, 1))


@pytest.mark.parametrize("codes", [(1, 1), (1, 0), (2, 1), (0, 1)])
def test_every_release_of_itk_writes_lps(codes):
    source = warp(0.02 * MILLIMETRES, 1007, (-1, -1, 1), codes)
    assert max(abs(stretch - 0.02).max() for stretch in stretches(source)) < 3e-17


CONE = {"standard_parallel": 25.0, "longitude_of_central_meridian": -95.0, "latitude_of_projection_origin": 50.0}
SPHERE = {"earth_radius": 6371e3}
POLE = {"standard_parallel": 71.0, "straight_vertical_longitude_from_pole": 0.0, "latitude_of_projection_origin": -90.0}
MAPS = {
    "one parallel": ("lambert_conformal_conic", CONE | SPHERE, "+proj=lcc +lat_1=25 +lat_2=25 +lat_0=50 +lon_0=-95"),
    "Albers": ("albers_conical_equal_area", CONE | SPHERE, "+proj=aea +lat_1=25 +lat_2=25 +lat_0=50 +lon_0=-95"),
    "km": ("lambert_conformal_conic", CONE | {"earth_radius": 6371.0}, "+proj=lcc +lat_1=25 +lat_0=50 +lon_0=-95"),
    "south": ("polar_stereographic", POLE | SPHERE, "+proj=stere +lat_0=-90 +lat_ts=-71"),
}
POINTS = np.array([[3e5, 2e5], [-4e5, 1e5]])


@pytest.mark.parametrize("name", MAPS)
def test_no_key_of_a_map_is_lost(name):
    kind, keys, definition = MAPS[name]
    found = Projection(Variable("crs", attributes={"grid_mapping_name": kind, **keys}), Variable("x", "m")).at(POINTS)
    in_full = Variable("crs", attributes={"crs_wkt": pyproj.CRS(f"{definition} +R=6371000").to_wkt()})
    np.testing.assert_array_equal(found, Projection(in_full, Variable("x", "m")).at(POINTS))


def test_a_globe_in_grads():
    mapping = Variable("crs", attributes=pyproj.CRS(27572).to_cf())
    found = Projection(mapping, Variable("x", "m")).at(np.array([[6e5, 2.2e6]]))
    assert abs(found.inverse_scale * 0.99987742 - 1).max() < 2e-10


UNREAD = {
    "OVF": "# OOMMF OVF 2.0\n# Begin: Header\n# meshtype: rectangular\n# Begin: Data Text\n",
    "mumax": "# OOMMF: rectangular mesh v1.0\n# Begin: data text\n",
    "ESRI": "ncols 3\nnrows 9\nxllcorner 0\nyllcorner 0\ncellsize 5\n",
    "Surfer": "DSAA\n3 9\n0 2\n0 8\n0 1\n",
    "OpenDX": "# potential\nobject 1 class gridpositions counts 3 3 3\n",
    "Gaussian cube": "a\nb\n 1 0.0 0.0 0.0\n 3 0.5 0.0 0.0\n 3 0.0 0.5 0.0\n 3 0.0 0.0 0.5\n 1 1.0 0.0 0.0 0.0\n",
    "Git LFS": "version https://git-lfs.github.com/spec/v1\n",
}


@pytest.mark.parametrize("name", UNREAD)
def test_text_whose_rows_have_no_positions_is_refused_by_name(name):
    Path("a.txt").write_text(UNREAD[name] + "".join(map(text, NODES)))
    with pytest.raises(DataError, match=name):
        files.read(Path("a.txt"))
