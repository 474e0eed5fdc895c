"""Programs and files made for a release keep working. Add to these assertions; never change one.

Only public names are used, so each case also runs against the release that it comes from.
"""

import json
import re
from pathlib import Path

import numpy as np
import pytest
import survey
import xarray as xr
from click.testing import CliRunner

import kernelgen

COMMITS = "1392c9f", "b24a0e6", "016817f", "version_0.3"
RELEASES = {commit: json.loads((survey.HERE / f"{commit}.json").read_text()) for commit in COMMITS}
SWEEP = pytest.mark.sweep
BUILT_IN = """acoustics_2d curl_free_2d curl_free_3d div_curl_3d div_free_2d div_free_3d hodge_second_order_3d mhd_3d
saint_venant_2d saint_venant_3d source_sink_2d source_sink_3d tension_1d"""
X, Y = np.meshgrid(np.arange(6.0), np.arange(5.0) / 2, indexing="ij")
pytestmark = pytest.mark.filterwarnings("ignore::kernelgen.KernelgenWarning")


def each(section, slow="(?!)", only=""):
    """A case for each release's entries in this section whose ids match `only`. Those that match `slow` are sweeps."""
    cases = [
        pytest.param(name, entry, id=(label := f"{commit} {name}"), marks=[SWEEP] if re.search(slow, label) else [])
        for commit, release in RELEASES.items()
        for name, entry in release.get(section, {}).items()
        if re.search(only, f"{commit} {name}")
    ]
    return pytest.mark.parametrize(("name", "released"), cases)


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = np.dstack([X, Y, 1 + Y, 2 - X]).reshape(-1, 4)
    np.savetxt("in.csv", rows[1:], delimiter=",", header="x [mm],y [mm],u [m/s],v [m/s]", comments="")
    return lambda line: CliRunner().invoke(survey.COMMANDS, line.split(), catch_exceptions=False)


@each("signatures")
def test_parameters_keep_their_names_order_and_defaults(name, released):
    present = survey.signatures()[name]
    positional = [one for one in released if one[1] != "KEYWORD_ONLY"]
    assert present[: len(positional)] == positional
    assert all(one in present for one in released)
    assert all(one in released for one in present if one[2] == "required" and not one[1].startswith("VAR_"))


def test_every_public_name_and_flag_is_held():
    """If this fails, record the new names as survey.py describes, and add their file to COMMITS."""
    held = {name for release in RELEASES.values() for name in release["signatures"]}
    assert set(survey.signatures()) <= held
    for command, flags in survey.flags().items():
        assert set(flags) <= {flag for release in RELEASES.values() for flag in release["flags"].get(command, ())}


@each("bases")
def test_classes_keep_their_bases(name, released):
    assert set(released) <= set(survey.bases()[name])


def test_members():
    kernel = kernelgen.load("saint_venant_2d")
    facts = "name coordinates components shear ell k dimension smoothness"
    expected = ["saint_venant_2d", ("x", "y"), ("exx", "eyy", "exy"), ("exy",), 3, 3, 2, 3]
    assert [getattr(kernel, name) for name in facts.split()] == expected
    assert kernel.description
    spec = kernelgen.Spec(["x", "y"], ["u", "v"], [["Dx", "Dy"]])
    assert (spec.name, spec.coordinates, spec.components, spec.ell, spec.k) == ("custom", ("x", "y"), ("u", "v"), 3, 3)
    arguments = kernel, (X[:, 0], Y[0]), np.dstack([X, Y, X])
    parts = kernelgen.decompose(*arguments)
    assert parts._fields == ("constrained", "complement")
    assert isinstance(parts, kernelgen.Decomposition)
    for field in (*parts, kernelgen.QuasiInterpolant(*arguments)):
        assert isinstance(field, kernelgen.QuasiInterpolant)
        assert isinstance(field.report, kernelgen.FitReport)
        assert (field.kernel, field.boundary, field.method) == (kernel, "open", "spline")
        assert (field.fill_value, field.workers, field.report.missing_nodes, field.report.nodes) == (None, None, 0, 30)


@each("flags")
def test_flags_keep_their_spellings_defaults_and_choices(name, released):
    present = survey.flags()[name]
    for flag, facts in released.items():
        assert all(set(facts[key]) <= set(present[flag][key]) for key in ("spellings", "choices"))
        assert all(facts[key] == present[flag][key] for key in ("nargs", "switch", "default"))
    assert all(released[flag]["required"] for flag, facts in present.items() if facts["required"])


@pytest.mark.parametrize(
    ("line", "status"),
    [
        ("--version", 0),
        ("list", 0),
        ("explain tension_1d --latex", 0),
        ("verify tension_1d", 0),
        ("compile tension_1d", 0),
        ("compile tension_1d --check", 1),
        ("compile nothing.yaml", 2),
        ("info nothing.csv", 2),
        ("apply div_free_2d in.csv -o out.csv", 0),
        ("apply div_free_3d in.csv -o out.csv", 2),
        ("apply div_free_2d in.csv", 2),
    ],
)
def test_exit_statuses(command, line, status):
    assert command(line).exit_code == status


def test_built_in_names(command):
    assert set(BUILT_IN.split()) <= {line.split()[0] for line in command("list").stdout.splitlines()}


@pytest.mark.parametrize(
    ("name", "components"),
    {
        "equilibrium_2d": "sxx syy sxy",
        "equilibrium_3d": "sxx syy szz syz sxz sxy",
        "magnetostatic_2d": "Bx By",
        "magnetostatic_3d": "Bx By Bz",
        "stokes_2d": "u v p",
        "stokes_3d": "u v w p",
    }.items(),
)
def test_components_of_built_in_specs(name, components):
    assert list(kernelgen.load(name).components) == components.split()


def test_members_of_a_fit(command):
    f = kernelgen.fit("div_free_2d", (X[:, 0], Y[0]), np.dstack([1 + Y, 2 - X]))
    assert isinstance(f, kernelgen.FittedField)
    assert (f.method, f.boundary, f.complement.method) == ("fit", "open", "fit")
    assert (f.report.noise.shape, f.report.outliers.shape, f.report.outliers.dtype) == ((2,), (6, 5), bool)
    assert f.report.smoothing > 0
    assert isinstance(f.report, kernelgen.FitReport)
    assert command("apply div_free_2d in.csv -o out.npz --method fit --error-bars").exit_code == 0
    with np.load("out.npz") as archive:
        assert {"u", "v", "u_std", "v_std", "potential", "outlier", "filled"} <= set(archive)


def test_keys_of_info(command):
    facts = json.loads(command("info in.csv --json").stdout)
    expected = {
        "shape": [6, 5],
        "spacing": [1, 0.5],
        "components": ["u", "v"],
        "missing": 1,
        "origin": [0, 0],
        "coordinates": ["x", "y"],
        "units": {"x": "mm", "y": "mm", "u": "m/s", "v": "m/s"},
        "frames": {},
    }
    assert {key: facts[key] for key in expected} == expected
    assert facts["rms"] == pytest.approx(np.sqrt([134 / 29, 91 / 29]))
    assert {*map(type, facts["notes"])} == {str}


def test_variables_of_an_output_file(command):
    for suffix in ("npz", "nc", "csv"):
        command(f"decompose div_free_2d in.csv -o out.{suffix}")
    names = ["x", "y", "u", "v", "u_complement", "v_complement", "potential", "filled"]
    assert [cell.split()[0] for cell in Path("out.csv").read_text().splitlines()[0].split(",")] == names
    with np.load("out.npz") as archive:
        assert set(names) <= set(archive)
        assert np.allclose(archive["v"], 2 - X)
        assert archive["filled"].sum() == 1
        assert {"kernelgen", "coordinates", "components", "frames", "units", "notes"} <= set(
            json.loads(archive.zip.comment)
        )
    dataset = xr.load_dataset("out.nc")
    assert set(names) <= set(dataset.variables)
    assert (dataset.u.dims, dataset.u.units) == (("y", "x"), "m/s")


def test_variables_of_a_dataset():
    given = xr.Dataset({"east": (("x", "y"), 1 + Y), "north": (("x", "y"), 2 - X)}, {"x": X[:, 0], "y": Y[0]})
    result = kernelgen.decompose_dataset("div_free_2d", given)
    names = "east north east_complement north_complement potential filled removed_energy misfit"
    assert set(names.split()) <= set(result)
    assert np.allclose(result.north, 2 - X)
    assert result.kernelgen_notes


def assert_close(present, released, iterated=False):
    """An open box is solved by iteration, so its numbers may move by the error that they have against the truth."""
    for name, values in released.items():
        tolerance = (2e-4 if name == "jacobian" else 3e-6) if iterated else 1e-10
        np.testing.assert_allclose(present[name], values, rtol=0, atol=tolerance * max(np.abs(values).max(), 1))


@each("fits", slow="(_[13]d|source_sink_2d|(1392c9f|b24a0e6) .*) .* sum")
def test_stored_numbers(name, released):
    spec, boundary, method = name.split()
    present = survey.results(kernelgen.load(spec), boundary, method)
    if (boundary, method) == ("open", "spline"):  # the next test holds the others by their error
        released = {key: released[key] for key in ("potential", "ends", "report")}
    if name == "source_sink_2d open spline":  # A(D) exp(x) = 0, so the potential is free by a multiple of that
        free = np.diff(np.exp(survey.samples(kernelgen.load(spec), boundary)[2][:, :1]), axis=0)
        change = np.subtract(released["potential"], present["potential"])
        present["potential"] += free @ np.linalg.lstsq(free, change)[0]
    assert_close(present, released, boundary == "open")


@each("fits", only="open spline")
def test_the_default_on_an_open_box_moves_only_toward_the_truth(name, released):
    kernel = kernelgen.load(name.split()[0])
    present = survey.results(kernel, "open", "spline")
    for quantity, exact in survey.truth(kernel).items():
        now, then = (abs(np.subtract(one[quantity], exact)).max() for one in (present, released))
        assert now <= then, quantity


@each("fits", only="016817f (tension_1d|div_free_2d) open sum")
def test_the_sum_on_an_open_box_keeps_its_digits(name, released):
    present = survey.results(kernelgen.load(name.split()[0]), "open", "sum")
    np.testing.assert_allclose(present["values"], released["values"], rtol=0, atol=1e-8)


@each("regressions", slow="_2d|b24a0e6")
def test_stored_fits_of_clean_samples(name, released):
    spec, scattered = name.split()
    assert_close(survey.fitted(spec, int(scattered)), released, iterated=True)


@each("modules")
def test_stored_modules_give_the_same_numbers(name, released):
    kernel = kernelgen.load(survey.HERE / name)
    present = survey.kernel_values(kernel) | survey.results(kernel, "periodic", "spline")
    assert_close(present, released)


@pytest.mark.parametrize("suffix", ["csv", "npz", "nc", "vti"])
def test_stored_outputs_open_whole(command, suffix):
    Path(f"old.{suffix}").write_bytes((survey.HERE / f"format_1_output.{suffix}").read_bytes())
    assert json.loads(command(f"info old.{suffix} --json").stdout)["units"]["v"] == "m/s"
    assert command(f"apply div_free_2d old.{suffix} -o out.npz").exit_code == 0
    with np.load("out.npz") as out:
        x, y = np.meshgrid(out["x"], out["y"], indexing="ij")
        assert x.shape == (4, 3)
        assert np.allclose([out["u"], out["v"]], [1 + y, 2 - x], rtol=0, atol=1e-12)


def test_a_module_with_a_constant_term():
    axes = [np.linspace(0, 1, 8)] * 2
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    f = kernelgen.QuasiInterpolant(
        kernelgen.load(survey.HERE / "format_3_module_constant.txt"), axes, points * [0.3, 0]
    )
    np.testing.assert_allclose(f([0.5, 0.25]), [0.15, 0], rtol=0, atol=1e-15)


SAVED = [row for path in sorted(survey.HERE.glob("format_*_fields.json")) for row in json.loads(path.read_text())]


@pytest.mark.parametrize(("name", "point", "values"), SAVED)
def test_saved_fields(name, point, values):
    field = kernelgen.load_field(survey.HERE / name)
    field = field.at(0.35) if isinstance(field, kernelgen.FittedSeries) else field
    np.testing.assert_allclose(field(point), values, rtol=1e-10)


def test_a_saved_law_in_time_keeps_its_dates_and_its_estimate(command):
    Path("old.kgf").write_bytes((survey.HERE / "format_3_heat.kgf").read_bytes())
    assert json.loads(command("info old.kgf --json").stdout)["parameters"]["kappa"][0] == 4.978965e-07
    Path("at.csv").write_text("time,x\n2024-06-02T09:30,0.12\n")
    assert command("evaluate old.kgf --at at.csv -o out.npz").exit_code == 0
    np.testing.assert_allclose(np.load("out.npz")["T"], [10.7147568137174], rtol=1e-10)


def test_a_saved_complex_field():
    field = kernelgen.load_field(survey.HERE / "format_3_complex.kgf")
    assert field.convention == "exp(+iwt)"
    np.testing.assert_allclose(field([0.7, 1.1]), [-0.7292475055383967 - 0.6877662863841795j], rtol=1e-10)


def test_saved_winds_on_the_globe(command):
    Path("old.kgf").write_bytes((survey.HERE / "format_3_globe.kgf").read_bytes())
    Path("at.csv").write_text("lon,lat\n40,25\n")
    assert command("evaluate old.kgf --at at.csv -o out.npz").exit_code == 0
    with np.load("out.npz") as out:
        np.testing.assert_allclose([out["u"], out["v"]], [[4.220813450585919], [18.507816393889485]], rtol=1e-10)


def test_a_saved_fit_keeps_its_error_bars_and_its_report():
    f = kernelgen.load_field(survey.HERE / "format_2_error_bars.kgf")
    np.testing.assert_allclose(f([0.4, 0.6]), [1.4815709943896391, -0.08162920624263031], rtol=1e-10)
    np.testing.assert_allclose(f.std([0.4, 0.6]), [0.41803507690066477, 0.15626349172934634], rtol=1e-10)
    np.testing.assert_allclose(f.complement.std([0.4, 0.6]), [0.41254254702080756, 0.17669136207918726], rtol=1e-10)
    assert f.report.held_out == 1.0020610651938417
    assert f.report.log_evidence == -59.83180747753079


def test_a_module_with_a_dispersion_relation_fits_a_wave():
    def plane_wave(points):
        """At the module's speed of sound, which is 2."""
        return np.cos(points[:, :1] - 2 * points[:, 3:]) * [2, 1, 0, 0]

    points = np.random.default_rng(0).random((40, 4))
    f = kernelgen.fit(kernelgen.load(survey.HERE / "format_4_module_sound.txt"), points, plane_wave(points))
    middle = np.full((1, 4), 0.5)
    np.testing.assert_allclose(f(middle), plane_wave(middle), rtol=0, atol=2e-4)
