"""Saved fields, sums of fields, pictures, and the forms in which arguments may be given."""

import copy
import json
import warnings
import zipfile
from dataclasses import replace
from pathlib import Path

import moving
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import ROOT, expects_much_removed, python, sweep, sweep_but
from fields import rossby_haurwitz
from kinds import AXES, KINDS, cells, made, probes, scattered
from measured import rms, table
from scipy.interpolate import BSpline

import kernelgen
from kernelgen import DataError, KernelgenError, KernelgenWarning, ReadingWarning, load_field
from kernelgen.common.tensors import mesh
from kernelgen.runtime.fitted import FittedPart
from kernelgen.runtime.kernels.formulas import radial_formula

pytestmark = expects_much_removed


def reloaded(field, folder, **options):
    field.save(folder / "f.kgf", **options)
    return load_field(folder / "f.kgf")


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind not in ("series", "pressure")])
def test_a_field_comes_back(kind, tmp_path):
    f = copy.copy(made(kind))
    f.fill_value = np.nan
    f.save(tmp_path / "f.kgf")
    g, points = load_field(tmp_path / "f.kgf", fill_value=np.nan), probes(f, 12 if "sum" in kind else 60)[:-4]
    assert isinstance(g, FittedPart if kind == "complement" else type(f))  # its error bars are in the fit's own file
    assert str(g.report) == str(f.report)
    assert g.kernel.components == f.kernel.components
    for member in ("__call__", "jacobian", "rate"):
        expected = getattr(f, member)(points)
        np.testing.assert_allclose(getattr(g, member)(points), expected, rtol=0, atol=1e-13 * np.nanmax(abs(expected)))
    if kind in ("open", "periodic", "fit", "moment"):
        np.testing.assert_array_equal(g.potential_on_grid(2)[1], f.potential_on_grid(2)[1])


def test_a_series_and_its_pressure_come_back(tmp_path):
    series, p, points = made("series"), made("pressure"), 2 + scattered(9, 2)
    again = reloaded(series, tmp_path)
    np.testing.assert_array_equal(again.at(0.7).acceleration(points), series.at(0.7).acceleration(points))
    np.testing.assert_array_equal(again.report.outliers, series.report.outliers)
    with pytest.warns(KernelgenWarning, match="without error bars"):
        assert rms(kernelgen.pressure(again.at(0.35))(points) - p(points)) < 0.02
    errors = reloaded(series, tmp_path, error_bars=True).at(0.7).std(points)
    assert 0.75 < np.median(errors / series.at(0.7).std(points)) < 1.25
    again = reloaded(p, tmp_path)
    assert np.array_equal(again(points), p(points))
    assert np.array_equal(again.std(points), p.std(points))


@sweep_but("fit")
@pytest.mark.parametrize("kind", ["fit", "magnet"])
def test_error_bars_are_kept_on_request(kind, tmp_path):
    f = made(kind)
    points = 0.5 + scattered(40, f.kernel.dimension) / 2
    with pytest.raises(KernelgenError, match="error_bars=True"):
        reloaded(f, tmp_path).std(points)
    g = reloaded(f, tmp_path, error_bars=True)
    assert 0.8 < np.median(g.std(points) / f.std(points)) < 1.2
    assert len(g.draws(5)) == 5
    np.testing.assert_array_equal(g.complement(points), f.complement(points))


@sweep
def test_a_file_is_about_its_coefficients_and_needs_no_sympy(tmp_path):
    f = made("volume")
    f.save(path := tmp_path / "f.kgf")
    assert path.stat().st_size < f._solution.evaluator.coefficients.nbytes + 3000
    script = "import sys, kernelgen; print(kernelgen.load_field(sys.argv[1])([1, 1, 1.5])[0], 'sympy' in sys.modules)"
    value, has_imported_sympy = python("-c", script, path).split()
    assert value == str(f([1, 1, 1.5])[0])
    assert has_imported_sympy == "False"


@pytest.mark.parametrize("name", ["stokes_3d", "source_sink_2d", "tension_1d"])
def test_the_radial_formulas_are_the_compilers(name):
    kernel = kernelgen.load(name)
    for derivative, formula in kernel.formulas.items():
        assert radial_formula(tuple(map(derivative.count, "xyz"[: kernel.dimension]))) == " + ".join(
            np.atleast_1d(formula)
        )


def document_of(field, folder):
    field.save(folder / "f.kgf")
    with zipfile.ZipFile(folder / "f.kgf") as archive:

        def with_arrays(record):
            if "array" not in record:
                return record
            flat = (
                np.frombuffer(archive.read(record["array"]), "<f8") if record["array"][:1] == "a" else record["array"]
            )
            return np.reshape(flat, record["shape"])

        return json.loads(archive.read("field.json"), object_hook=with_arrays)


def test_waves_are_read_by_the_manual_alone(tmp_path):
    f, x = made("exponentials with powers"), np.array([1.3, 2.7, 1.4])
    document = document_of(f, tmp_path)
    assert document["version"] == 3
    waves, trend = evaluator_of(document)["waves"], document["field"]["solution"]["trend"]
    half = (trend["grid"]["end"] - trend["grid"]["origin"]) / 2
    u = trend["matrix"] @ np.r_[1, (x - trend["grid"]["origin"] - half) / half.max()]
    vectors, polarisations = (waves[name][0] + 1j * waves[name][1] for name in ("vectors", "polarisations"))
    for vector, powers, axis in zip(vectors, polarisations, waves["axes"], strict=True):
        offset = x - np.where(vector.real > 0, waves["box"][1], waves["box"][0])
        u += np.real(offset[axis] ** np.arange(len(powers)) @ powers * np.exp(vector @ offset))
    np.testing.assert_allclose(u, f(x), rtol=1e-13)


@pytest.mark.parametrize(("kind", "version"), [("open", 1), ("open volume", 2)])
def test_a_reader_from_the_manual_alone(kind, version, tmp_path):
    document = document_of(made(kind), tmp_path)
    assert document["version"] == version
    solution = document["field"]["solution"]
    spline, box = solution["evaluator"], solution["trend"]["grid"]
    knots, half, x = spline["knots"], (box["end"] - box["origin"]) / 2, np.array([1.3, 0.7, 1.4])[: len(box["end"])]
    u = solution["trend"]["matrix"] @ np.r_[1, (x - box["origin"] - half) / half.max()]
    t = (x - knots["origin"]) / knots["spacing"] + knots["margin"]
    for row, column, orders, weight in spline["operator"]["terms"]:
        term = spline["coefficients"][..., column]
        for axis, order in enumerate(orders):
            n = spline["degrees"][column, axis] if "degrees" in spline else knots["degree"]
            b_spline = BSpline.basis_element(np.arange(n + 2) - (n + 1) / 2, extrapolate=False)
            values = np.nan_to_num(b_spline(t[axis] - np.arange(len(term)) + (n - 1) / 2, order))
            term = np.tensordot(values, term, 1) / knots["spacing"][axis] ** order
        u[row] += weight * term
    np.testing.assert_allclose(u, made(kind)(x), rtol=1e-12)


def rewritten(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    change(document := json.loads(members["field.json"]))
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (members | {"field.json": json.dumps(document)}).items():
            archive.writestr(name, content)


def version_of(path):
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read("field.json"))["version"]


def test_a_file_has_the_oldest_format_that_holds_it(tmp_path):
    f = copy.copy(made("fit"))
    assert reloaded(f, tmp_path).report.parameters == {}
    assert version_of(tmp_path / "f.kgf") == 2
    f.report = replace(f.report, parameters={"array": (1.5, np.inf)})
    assert reloaded(f, tmp_path).report.parameters == {"array": (1.5, np.inf)}
    assert version_of(tmp_path / "f.kgf") == 3


def test_a_kernel_keeps_its_dispersion_relation(tmp_path):
    f = made("exponentials in 4D")
    pairs = list(zip(reloaded(f, tmp_path).kernel.dispersion, f.kernel.dispersion, strict=True))
    assert pairs
    for stored, own in pairs:
        assert stored.relation.equals(own.relation)
        assert stored.polarisations.equals(own.polarisations)


@pytest.mark.parametrize(
    "change",
    [
        lambda waves: waves["axes"]["array"].__setitem__(0, 3),
        lambda waves: waves.update(time_axis=-1),
        lambda waves: waves["polarisations"].update(shape=[2, 30, 1, 3]),
    ],
)
def test_wrong_waves_are_refused(change, tmp_path):
    made("exponentials with powers").save(path := tmp_path / "f.kgf")
    rewritten(path, lambda document: change(evaluator_of(document)["waves"]))
    with pytest.raises(DataError, match="damaged"):
        load_field(path)


def test_export_says_that_it_takes_no_module(run):
    output = run("export", ROOT / "generated/div_free_2d.py", "-o", "f.c", status=2)
    assert "--save FIELD.kgf" in output


def evaluator_of(document):
    return document["field"]["solution"]["evaluator"]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda document: document.update(version=4), "upgrade"),
        (lambda document: document.pop("kernels"), "damaged"),
        (lambda document: evaluator_of(document).update(degrees=[[5, 9]]), "damaged"),
        (lambda document: evaluator_of(document).update(degrees=[[5]]), "damaged"),
        (lambda document: evaluator_of(document)["knots"].update(cells=[900, 900]), "damaged"),
        (lambda document: evaluator_of(document)["coefficients"].update(shape=[10**6, 10**6]), "damaged"),
        (lambda document: evaluator_of(document)["bounds"].update(array=[-50, -50, 50, 50]), "damaged"),
        (lambda document: evaluator_of(document)["operator"]["terms"][0].__setitem__(3, "__import__('os')"), "damaged"),
    ],
)
def test_a_wrong_record_is_refused(change, words, tmp_path):
    made("open").save(path := tmp_path / "f.kgf")
    rewritten(path, change)
    with pytest.raises(DataError, match=words):
        load_field(path)


def test_damage_never_changes_a_number(tmp_path, rng):
    made("open").save(path := tmp_path / "f.kgf")
    intact, refused = path.read_bytes(), 0
    for place in rng.integers(len(intact), size=150):
        truncated = intact[:place]
        with_a_flipped_bit = truncated + bytes([intact[place] ^ 16]) + intact[place + 1 :]
        path.write_bytes(with_a_flipped_bit if place % 4 else truncated)
        try:
            assert np.array_equal(load_field(path)([1, 1]), made("open")([1, 1]))
        except KernelgenError:
            refused += 1
    assert refused > 120


def test_an_oversized_file_is_refused(tmp_path, monkeypatch):
    made("open").save(path := tmp_path / "f.kgf")
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("arrays/99", bytes(20_000_000))
    monkeypatch.setenv("KERNELGEN_MAX_MEMORY_GB", "0.01")
    with pytest.raises(KernelgenError, match="GB of memory"):
        load_field(path)


def test_sums():
    f, points = made("fit"), scattered(20, 2)
    np.testing.assert_allclose((f + f.complement)(points), f(points) + f.complement(points), rtol=1e-15)
    np.testing.assert_allclose((2 * f - f).on_grid()[1], f.on_grid()[1], atol=1e-14)
    with pytest.raises(KernelgenError, match="different kinds of potential"):
        (f + f.complement).potential(points)
    with pytest.raises(KernelgenError, match="differ in their coordinates or components"):
        f + made("strain")


@pytest.mark.parametrize(
    ("kind", "panels"),
    [
        ("fit", 3),
        ("open", 3),
        ("magnet", 9),
        ("survey", 3),
        ("sum", 1),
        ("pressure", 1),
        ("line", 3),
        ("heat", 2),
        ("exponentials in 4D", 18),
    ],
)
def test_pictures(kind, panels):
    assert len(made(kind).plot().axes) == panels


def test_a_spec_or_its_path_is_accepted_as_a_kernel(tmp_path):
    (path := tmp_path / "flow.yaml").write_text("coordinates: [x, y]\ncomponents: [u, v]\nconstraints: ['div(u, v)']")
    for given in (path, kernelgen.Spec(["x", "y"], ["u", "v"], constraints=["div(u, v)"])):
        f = kernelgen.QuasiInterpolant(given, AXES, cells(mesh(AXES)))
        np.testing.assert_allclose(f([1, 1]), cells(np.ones(2)), atol=1e-4)


def test_columns_are_matched_by_name():
    points = scattered(60, 2)
    frame = pd.DataFrame({"v": points[:, 0], "Y [m]": points[:, 1], "u": 1 + 0 * points[:, 0], "x": points[:, 0]})
    np.testing.assert_allclose(kernelgen.fit("div_free_2d", frame, frame)(frame), frame[["u", "v"]], atol=1e-9)
    with pytest.warns(ReadingWarning, match="by position"):
        made("open")(frame[["Y [m]", "u"]])


def test_calls_that_could_mean_two_things():
    f = made("open")
    with pytest.warns(KernelgenWarning, match="may mean"):
        assert np.array_equal(f(([1, 2], [0.5, 1.5])), f([[1, 2], [0.5, 1.5]]))
    with pytest.warns(KernelgenWarning, match="may mean"):
        assert np.array_equal(f((np.array([1, 2]), np.array([0.5, 1.5]))), f([[1, 0.5], [2, 1.5]]))
    with warnings.catch_warnings(action="error"):
        f((np.ones(3), np.ones(3)))
    with pytest.raises(DataError, match=r"f\(\[2, 1\]\)"):
        f(2, 1)
    with pytest.raises(DataError, match=r"f\(\[1, 1, 1.5\]\)"):
        made("volume")(1, 1, 1.5)


def test_the_commands_save_describe_and_evaluate(run):
    run("sample")
    run("decompose", "div_free_2d", "piv.txt", "-o", "parts.npz", "--save", "piv.kgf")
    assert "u [m/s]" in run("info", "piv.kgf")
    assert json.loads(run("info", "piv.kgf", "--json"))["box"][0] == [0, 94]
    for name, variable in (("piv.kgf", "u"), ("piv_complement.kgf", "u_complement")):
        run("evaluate", name, "-o", "again.npz")
        np.testing.assert_allclose(np.load("again.npz")["u"], np.load("parts.npz")[variable], atol=1e-13)
    np.save("at.npy", [[1.0, 1], [500, 1]])
    assert "outside" in run("evaluate", "piv.kgf", "--at", "at.npy", "-o", "at.csv", status=2)
    assert "no single field to save" in run(
        "apply", "div_free_2d", "piv.txt", "piv2.txt", "-o", "a.nc", "--save", "a.kgf", status=2
    )
    assert "overwritten" in run("apply", "div_free_2d", "piv.txt", "-o", "a.nc", "--save", "piv.txt", status=2)
    run("export", "piv.kgf", "-o", "piv.c")
    assert "x = (x [mm], y [mm])" in Path("piv.h").read_text()


def test_a_wind_is_evaluated_in_degrees(run):
    wind = rossby_haurwitz(np.linspace(-30, 40, 15), np.linspace(25, 70, 12))[0]
    wind.to_netcdf("wind.nc")
    run("apply", "div_free_2d", "wind.nc", "-o", "clean.nc", "--save", "wind.kgf", "--derive", "vorticity")
    run("evaluate", "wind.kgf", "--grid", "15,12", "-o", "again.nc", "--derive", "vorticity")
    first, again = xr.load_dataset("clean.nc"), xr.load_dataset("again.nc")
    for name in ("u", "vorticity", "latitude"):
        np.testing.assert_allclose(again[name].values, first[name].values, atol=1e-9 * abs(first[name].values).max())
    with pytest.warns(ReadingWarning, match="longitude"):
        load_field("wind.kgf")


@sweep
def test_a_series_keeps_the_datas_times(run, rng):
    points, values, times = moving.particles(moving.drifting_cells, 2, 60, np.linspace(0, 1, 6), rng)
    data = table("t.csv", "time [ms],x [m],y [m],u [m/s],v [m/s]", 5000 + 1000 * times, *points.T, *values.T)
    np.save("at.npy", [[3.0, 3.0]])
    wanted = "--at", "at.npy", "--times", "5350"
    run(
        "apply", "div_free_2d", data, "--in-time", "--derive", "acceleration", "--save", "t.kgf", "-o", "a.npz", *wanted
    )
    run("evaluate", "t.kgf", "-o", "b.npz", *wanted)
    np.testing.assert_allclose(np.load("b.npz")["u"], np.load("a.npz")["u"], rtol=1e-12)
    assert "--time" in run("export", "t.kgf", "-o", "t.c", status=2)


@sweep_but("div_free_2d-x,y,u,v-options0", "saint_venant_2d-x,y,exx,eyy,exy-options2")
@pytest.mark.parametrize(
    ("spec", "header", "options"),
    [
        ("div_free_2d", "x,y,u,v", ["--derive", "vorticity"]),
        ("div_free_2d", "longitude,latitude,u,v", ["--derive", "vorticity", "--error-bars"]),
        ("saint_venant_2d", "x,y,exx,eyy,exy", ["--derive", "jacobian"]),
    ],
)
def test_a_fill_value_is_neither_rescaled_nor_differenced(run, spec, header, options):
    x, y = np.meshgrid(np.arange(30.0, 37), np.arange(40.0, 46))
    data = table("in.csv", header, x, y, *[1 + 0 * x] * (header.count(",") - 1))
    np.save("at.npy", [[33.0, 43], [20, 60]])
    wanted = "--at", "at.npy", "--fill-value", "-999", *options
    run(
        "apply",
        spec,
        data,
        "-o",
        "a.npz",
        "--save",
        "f.kgf",
        "--shear",
        "tensor" if "exy" in header else "mandel",
        *wanted,
    )
    run("evaluate", "f.kgf", "-o", "b.npz", *wanted)
    applied, evaluated = np.load("a.npz"), np.load("b.npz")
    names = set(evaluated) - {"x", "y", "filled"}
    assert np.array_equal(applied["filled"], evaluated["filled"])
    assert len(names) > header.count(",") - 1
    for name in names:
        assert applied[name][1] == -999, name
        assert evaluated[name][1] == -999, name
        assert abs(evaluated[name][0]) < 1.1, name


def emptied(array):
    return {"array": [], "type": array["type"], "shape": [0]}


@pytest.mark.parametrize(
    "change",
    [
        lambda labels: labels["chart"].update(geographic=None),
        lambda labels: labels["chart"].update(factors=emptied(labels["chart"]["factors"])),
        lambda labels: labels["chart"].update(time=0),
        lambda labels: labels["chart"].update(turned=True),
        lambda labels: labels.update(chart="flat"),
        lambda labels: labels.update(component_units=["m/s"]),
        lambda labels: labels["data"].update(missing=emptied(labels["data"]["missing"])),
        lambda labels: labels["data"].update(in_time=True),
        lambda labels: labels["data"]["axes"].pop(),
        lambda labels: labels["data"]["axes"][0].update(role="hour angle"),
    ],
)
def test_wrong_labels_are_refused(run, change):
    x, y = np.mgrid[30:37, 40:46]
    data = table("in.csv", "lon,lat,u,v", x, y, 1 + 0 * x, 0 * x)
    run("apply", "div_free_2d", data, "--method", "spline", "-o", "a.npz", "--save", "f.kgf")
    rewritten("f.kgf", lambda document: change(document["labels"]))
    assert "damaged" in run("evaluate", "f.kgf", "-o", "b.npz", status=2)


def test_export_keeps_files_that_it_did_not_write(run):
    made("open").save("f.kgf")
    Path("magnet.h").write_text("/* written by hand */\n")
    assert "kept as magnet.h.1.bak" in run("export", "f.kgf", "-o", "magnet.c")
    assert "warning" not in run("export", "f.kgf", "-o", "magnet.c")
    assert [path.read_text() for path in Path().glob("*.bak")] == ["/* written by hand */\n"]
    assert "magnet_value" in Path("magnet.h").read_text()
