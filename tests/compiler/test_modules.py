"""Generated modules: writing, checking and loading them."""

import ast
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from conftest import REFERENCE, ROOT, python, sweep, swept
from fields import FLOWS, box, mesh

import kernelgen
from kernelgen import KernelgenError, Spec
from kernelgen.compiler import module_text

FORMAT_1 = ROOT / "tests/release/format_1_module.txt"


@sweep
@pytest.mark.parametrize("names", [["saint_venant_2d"], swept(["saint_venant_3d", "source_sink_2d"])])
def test_concurrent_compiles_under_any_hash_seed_give_the_checked_in_bytes(tmp_path, names):
    def compile_with(seed):
        python("-m", "kernelgen", "compile", *names, "-o", tmp_path, PYTHONHASHSEED=seed)

    with ThreadPoolExecutor() as pool:
        list(pool.map(compile_with, "123"))
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {
        f"{name}.py": (ROOT / f"generated/{name}.py").read_bytes() for name in names
    }


def test_using_a_module_needs_no_compiler_and_small_jobs_no_numba():
    script = """
import sys, numpy as np, kernelgen, div_free_2d
axis = np.arange(9)
for kernel in (div_free_2d, kernelgen.load("div_free_2d")):
    kernelgen.QuasiInterpolant(kernel, (axis, axis), np.ones((9, 9, 2)))(np.ones((1000, 2)))
print(sorted({"sympy", "jinja2", "numba", "yaml"} & set(sys.modules)))
"""
    assert python("-c", script, PYTHONPATH=str(ROOT / "generated"), PYTHONDONTWRITEBYTECODE="1") == "[]\n"


def test_help_imports_no_numpy():
    assert python("-c", "import sys, kernelgen.cli.main; print('numpy' in sys.modules)") == "False\n"


@sweep
def test_a_fit_does_not_import_scipys_statistics():
    assert python("-c", "import sys, kernelgen; kernelgen.fit; print('scipy.stats' in sys.modules)") == "False\n"


def test_a_module_of_format_1_still_loads():
    kernel, case = kernelgen.load(FORMAT_1), REFERENCE["source_sink_2d"]["cases"][1]
    np.testing.assert_allclose(kernel.kernel(case["points"], case["spacing"]), case["kernel"], rtol=0, atol=5e-12)
    axes = box(17, 17)
    old, new = (kernelgen.decompose(one, axes, FLOWS["cells"](mesh(axes))) for one in (kernel, "source_sink_2d"))
    for ours, theirs in zip(old, new, strict=True):
        np.testing.assert_array_equal(ours([1, 1]), theirs([1, 1]))


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda text: text.replace("FORMAT_VERSION = 1", "FORMAT_VERSION = 99"), "format version 99"),
        (lambda text: text[: len(text) // 2], "damaged"),
        (lambda text: text[: text.index("COMPILED")], "cut short"),
        (lambda text: "coordinates: [x]", "not a module"),
    ],
)
def test_unusable_modules(tmp_path, damage, words):
    (tmp_path / "m.py").write_text(damage(FORMAT_1.read_text()))
    with pytest.raises(KernelgenError, match=words):
        kernelgen.load(tmp_path / "m.py")


@pytest.mark.parametrize(
    "text",
    ['"""\nraise SystemExit\n"""', "a\\", "\r\0\u2028 {{ 1/0 }} \ud800 é", "# coding: rot13 " * 20 + "."],
)
def test_a_specs_text_stays_text(text):
    spec = Spec(["lambda", "θ"], ["import", "g1"], [["Dlambda", "Dθ"]], description=text)
    kernel = kernelgen.compile(spec)
    assert kernel.description == text.strip()
    assert kernel.components == ("import", "g1")
    plain = module_text(Spec(["x", "y"], ["u", "v"], [["Dx", "Dy"]], description="plain"))
    assert len(list(ast.walk(ast.parse(module_text(spec).encode())))) == len(list(ast.walk(ast.parse(plain))))


def test_check_reports_missing_stale_and_orphaned(run):
    assert "missing" in run("compile", "div_free_2d", "--check", status=1)
    assert not Path("generated").exists()
    run("compile", "div_free_2d", "curl_free_2d")
    run("compile", "div_free_2d", "--check")
    assert "curl_free_2d.py: orphaned" in run("compile", "div_free_2d", "--check", "--orphans", status=1)
    module = Path("generated/div_free_2d.py")
    module.write_text(module.read_text().replace("k=3", "k=2"))
    assert "-    k=2,\n+    k=3," in run("compile", "div_free_2d", "--check", status=1)


def test_compile_keeps_a_file_it_did_not_write(run):
    Path("div_free_2d.py").write_text("mine")
    run("compile", "div_free_2d", "-o", ".")
    assert Path("div_free_2d.py.1.bak").read_text() == "mine"


@pytest.mark.parametrize(("failure", "status"), [(OSError(28, "No space left on device"), 2), (KeyboardInterrupt(), 1)])
def test_a_failed_write_leaves_the_old_module(run, monkeypatch, failure, status):
    run("compile", "div_free_2d")
    before = Path("generated/div_free_2d.py").read_bytes()

    def fail(_):
        raise failure

    monkeypatch.setattr(os, "fsync", fail)
    run("compile", "div_free_2d", "--k", 1, status=status)
    assert [path.read_bytes() for path in Path("generated").iterdir()] == [before]


def test_a_bad_spec_writes_nothing(run):
    Path("bad.yaml").write_text("coordinates: [x, y]\ncomponents: [u, v]\noperators: [[1, Dx], [0, 1]]")
    output = run("compile", "div_free_2d", "bad.yaml", status=2)
    assert output.startswith("error: bad.yaml: ")
    assert output.count("\n") == 1
    assert not Path("generated").exists()


def test_list_explain_and_verify(run):
    listed = {line.split()[0]: line for line in run("list").splitlines()}
    assert set(listed) >= set(REFERENCE)
    assert listed["stokes_2d"].endswith("Methods: fit.")
    assert "Sources outside the samples" in run("explain", "magnetostatic_3d")
    assert "open box, by fit" in run("verify", "stokes_2d")
    text = run("explain", "source_sink_2d", "--ell", 2)
    for line in (
        "of rank 1",
        "den = |ω|^2 + 1",
        "Θ = S_1_1 - φ_1 - φ_2",
        "u = Dy*W",
        "1 continuous",
        "O(h^4)",
    ):
        assert line in text
    assert "sqrt(2) times the tensor shear" in run("explain", "saint_venant_2d")
    latex = run("explain", "source_sink_2d", "--latex")
    assert latex.isascii()
    assert r"\begin{align*}" in latex
    assert "FAILED" not in run("verify", "saint_venant_2d")


@pytest.mark.parametrize(("old", "new"), [("4: 1.0", "4: 1.01"), ('(1, 0): "-Dx"', '(1, 0): "Dx"')])
def test_verify_fails_on_a_wrong_module(run, old, new):
    Path("wrong.py").write_text((ROOT / "generated/div_free_2d.py").read_text().replace(old, new))
    assert "FAILED" in run("verify", "wrong.py", status=1)


@sweep
def test_the_compiled_evaluator_survives_a_damaged_or_unusable_cache(tmp_path):
    script = """
import numpy as np, kernelgen
axis = np.linspace(0, 1, 9)
field = kernelgen.QuasiInterpolant("tension_1d", [axis], np.c_[np.cos(2 * axis), np.sin(2 * axis)])
points = np.linspace(0, 1, 40_000)
print(abs(field(points)[::100] - field(points[::100])).max() < 1e-12)
"""
    assert python("-c", script, NUMBA_CACHE_DIR=str(tmp_path)) == "True\n"
    (code,) = tmp_path.rglob("*.nbc")
    damaged = code.read_bytes()[:2000] + bytes(2000) + code.read_bytes()[4000:]
    code.write_bytes(damaged)
    assert python("-c", script, NUMBA_CACHE_DIR=str(tmp_path)) == "True\n"
    assert code.read_bytes() != damaged
    # A file where the folder should be is unwritable even for root.
    only_there = {"NUMBA_CACHE_DIR": str(code), "NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator"}
    assert python("-c", script, **only_there) == "True\n"
