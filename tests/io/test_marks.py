"""Masks and quality flags, whichever way round they are."""

import json

import numpy as np
import pytest
from conftest import FAULTS, SHARED, needs_shared
from fields import FLOWS, box, mesh, radius

from kernelgen import DataError
from kernelgen.io import files
from kernelgen.io.model import ReadOptions

NODES = mesh(box(30, 24))
FLOW = FLOWS["cells"](NODES)
NOISE = np.random.default_rng(0).normal(size=FLOW.shape)
OUTSIDE = {
    "noise": 2 * NOISE,
    "faint noise": 1e-3 * NOISE,
    "zeros": 0 * FLOW,
    "one value": 0 * FLOW + 7,
    "NaN": FLOW * np.nan,
}


@pytest.fixture(params=["npz", "csv"])
def read(request, tmp_path):
    def read(values, options=None, **flags):
        path = tmp_path / f"a.{request.param}"
        arrays = dict(zip("xyuv", np.moveaxis(np.dstack([NODES, values]), -1, 0), strict=True)) | flags
        if request.param == "npz":
            np.savez(path, **arrays)
        else:
            rows = np.dstack(list(arrays.values())).reshape(-1, len(arrays))
            np.savetxt(path, np.random.default_rng(0).permutation(rows), header=" ".join(arrays))
        source = files.read(path, ReadOptions(**options or {}))
        return ~np.isnan(source.load(())[..., 0]), [note.text for note in source.notes if note.doubtful]

    return read


@pytest.mark.parametrize("outside", OUTSIDE)
@pytest.mark.parametrize("size", [0.4, 0.9])
@pytest.mark.parametrize("style", ["1 is fluid", "0 is fluid", "fraction"])
def test_the_data_decide_a_masks_side(read, outside, size, style):
    fluid = radius(NODES) < size
    mask = {"1 is fluid": fluid, "0 is fluid": ~fluid, "fraction": np.clip(0.5 + 5 * (size - radius(NODES)), 0, 1)}
    valid, warnings = read(np.where(fluid[..., None], FLOW, OUTSIDE[outside]), mask=mask[style])
    assert np.array_equal(valid, fluid)
    assert not warnings


def test_a_mask_that_the_data_do_not_decide_draws_a_warning_or_is_refused(read):
    small = radius(NODES) < 0.4
    valid, warnings = read(FLOW, mask=small)
    assert np.array_equal(valid, ~small)
    assert "do not show which side" in warnings[0]
    for flags in ({"mask": ~small}, {"mask": radius(NODES) / 2}, {"qc": 1 + small}):
        with pytest.raises(DataError, match="--valid"):
            read(FLOW, **flags)
    assert np.array_equal(read(FLOW, {"valid": "mask==1"}, mask=small)[0], small)


def test_names_that_tell_their_side(read):
    inside = radius(NODES) < 0.4
    assert np.array_equal(read(FLOW, vessel=inside)[0], inside)
    assert np.array_equal(read(FLOW, solid=inside)[0], ~inside)
    assert read(FLOW, LANDMASK=inside)[0].all()
    assert read(FLOW, p=NOISE[..., 0], p_qc=1 + inside)[0].all()
    assert np.array_equal(read(np.where(inside[..., None], 0, FLOW), land_mask=inside)[0], ~inside)


@pytest.mark.parametrize("name", ["quality_flag", "u_qc"])
def test_a_quality_code_on_outliers(read, name):
    outliers = NOISE[..., 0] > 1.8
    assert np.array_equal(read(FLOW + 3 * outliers[..., None], **{name: 1 + 3 * outliers})[0], ~outliers)


@pytest.mark.parametrize("name", ["sigma", "correlation"])
def test_a_correlation_measure_of_minus_one(read, name):
    lost = radius(NODES) < 0.3
    assert np.array_equal(read(FLOW, **{name: np.where(lost, -1, 0.004)})[0], ~lost)


def test_a_patch_of_zeros_draws_a_warning_and_walls_do_not(read):
    assert "looks like a mask" in read(FLOW * (radius(NODES) > 0.2)[..., None])[1][0]
    assert not read(np.pad(FLOW[1:-1, 1:-1], ((1, 1), (1, 1), (0, 0))))[1]


@pytest.mark.parametrize(
    ("name", "options", "missing", "rms"),
    [
        ("03a_mask_one_is_fluid.npz", (), 1008, [0.602553, 0, 0]),
        ("03b_qc_flag.nc", (), 12, [1.49109, 0.440807]),
        ("03d_zero_vectors_tecplot.dat", ("--zeros", "missing"), 12, [1.49109, 0.440807]),
    ],
)
def test_marked_files(run, name, options, missing, rms):
    facts = json.loads(run("info", FAULTS / name, "--json", *options))
    assert facts["missing"] == missing
    assert facts["rms"] == pytest.approx(rms, abs=1e-5)
    assert ("warning: 12 zero vectors" in run("info", FAULTS / name)) == bool(options)


@needs_shared
def test_the_vessel_of_a_flow_mri_scan(run):
    facts = json.loads(run("info", SHARED / "mri_4d_flow_mask.h5", "--json"))
    assert facts["shape"] == [42, 38, 36]
    assert facts["spacing"] == [1.1875] * 3
    assert facts["missing"] == 42 * 38 * 36 - 6814
    assert facts["rms"] == pytest.approx([0.34477, 0.19978, 0.25915], abs=1e-5)
