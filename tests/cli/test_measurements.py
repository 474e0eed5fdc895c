"""Public measurement files. They are not part of the project, so these tests skip without them."""

import csv
import json
import re
from pathlib import Path

import numpy as np
import pytest
from conftest import ROOT, sweep_but, swept

import kernelgen
from kernelgen.io import files

DATA = ROOT.parent / "shared/data"
pytestmark = pytest.mark.skipif(not DATA.is_dir(), reason="the public data files are absent")
FACTS = (
    list(csv.DictReader((DATA / "FACTS.tsv").read_text().splitlines(), delimiter="\t", quoting=csv.QUOTE_NONE))
    if DATA.is_dir()
    else []
)


# The allowed change of the mean over the nodes, as a share of the largest rms. A projection keeps only the mean over
# the box.
MEAN_SHIFT = {
    "piv_openpiv_headerless": 8e-3,
    "mag_opera_3d": 2e-3,
    "vtk_carotid_structured_points": 1e-3,
    "wind_ecmwf_packed_int16": 3e-4,
    "sim_isotropic_turbulence_slice": 2e-3,
}


def numbers(text):
    return [float(word) for word in re.split("[x,]", text)]


@sweep_but("piv_davis8_decimal_comma.txt", "piv_openpiv_flags_mask.txt", "piv_tsi_insight_soapfilm.vec")
@pytest.mark.parametrize(
    "facts",
    [swept(facts) if facts["file"].startswith(("wind_ecmwf", "vtk_carotid")) else facts for facts in FACTS],
    ids=lambda facts: facts["file"],
)
def test_info_apply_and_decompose(run, facts):
    path = DATA / facts["file"]
    info = json.loads(run("info", path, "--json"))
    assert info["shape"] == numbers(facts["shape"])
    assert info["missing"] == int(re.search(r"(\d+) of \d+ invalid", facts["invalid"])[1])
    assert info["rms"] == pytest.approx(numbers(facts["rms_valid"]), rel=1e-5)
    assert info["spacing"] == pytest.approx(numbers(facts["spacing"].replace("not given", "1,1")), rel=1e-5)
    source, dimension = files.read(path), len(info["shape"])
    samples = source.load(next(source.indices()))[..., :dimension]
    valid = ~np.isnan(samples[..., 0])
    for command in ("apply", "decompose"):
        run(command, f"div_free_{dimension}d", path, "-o", "out.npz")
        output = files.read(Path("out.npz"))
        result = output.load(next(output.indices()))[..., :dimension]
        assert abs(result).max() < 1.5 * np.nanmax(abs(samples))
        np.testing.assert_allclose(
            result[valid].mean(axis=0),
            samples[valid].mean(axis=0),
            atol=MEAN_SHIFT.get(path.stem, 2e-3) * max(info["rms"]),
        )


@pytest.mark.parametrize("name", ["div_free_3d", "curl_free_3d"])
def test_the_source_free_core_of_the_magnet(name):
    source = files.read(DATA / "mag_opera_3d.table")
    core = (slice(8, 13), slice(None), slice(16, 25))
    axes = [axis.values[part] for axis, part in zip(source.axes, core, strict=True)]
    assert kernelgen.QuasiInterpolant(name, axes, source.load(())[core]).report.removed_energy < 8e-6


def test_the_papers_sum_on_a_piv_file(run):
    options = ("--boundary", "zero", "--method", "sum", "--refine", 4, "-o", "out.npz")
    assert "use --boundary open" in run("apply", "div_free_2d", DATA / "piv_openpiv_headerless.vec", *options)
    assert np.load("out.npz")["u"].shape == (117, 85)
