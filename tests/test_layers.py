"""Imports run one way. docs/architecture.md draws the same picture."""

import ast
import graphlib
import re
from collections import Counter

import pytest
from conftest import ROOT

EVERYWHERE = {"common", "common.resources", "errors", "limits", "pictures", "labels"}
KERNELS = {"runtime.numerics", "runtime.kernels"}
FIELDS = {*KERNELS, "runtime.storage", "runtime.c_code", "runtime.fields"}
GIVEN = "runtime.given_kernel"
FIT = "runtime.regression"
FIT_INPUTS = {*FIELDS, *(f"{FIT}.{name}" for name in ("tuning", "beliefs", "readings", "inputs"))}
FIT_MODEL = {*FIT_INPUTS, *(f"{FIT}.{name}" for name in ("noise", "placement", "priors"))}
REGRESSION = {GIVEN, FIT, *FIT_MODEL, f"{FIT}.solvers", f"{FIT}.learning"}
RUNTIME = {*FIELDS, "runtime.lattice.boundary", "runtime.lattice", "runtime.diagnosis", *REGRESSION, "runtime"}
COMPILER = {"spec", "symbolic", "codegen"}
RECORDS = {"io.model", "io.contents", "io.names", "io.units", "io.times", "io.conventions", "io.record", "io.cf_output"}
MAY_IMPORT = {
    **dict.fromkeys(EVERYWHERE, frozenset()),
    "common.resources": {"jinja2"},
    "spec": {"sympy"},
    "symbolic": {"spec", "sympy"},
    "codegen": {"spec", "symbolic", "sympy"},
    "runtime.numerics": set(),
    "runtime.kernels": {"runtime.numerics", "spec", "symbolic"},
    "runtime.storage": KERNELS,
    "runtime.c_code": KERNELS,
    "runtime.fields": FIELDS,
    "runtime.given_kernel": {*KERNELS, "compiler"},
    "runtime.lattice.boundary": FIELDS,
    "runtime.diagnosis": FIELDS,
    "runtime.projection": FIELDS,
    "runtime.lattice": {*FIELDS, "runtime.diagnosis", "runtime.lattice.boundary", "runtime.projection", GIVEN},
    f"{FIT}.tuning": set(),
    f"{FIT}.beliefs": set(),
    f"{FIT}.readings": {*FIELDS, f"{FIT}.tuning"},
    f"{FIT}.inputs": {*FIT_INPUTS, "runtime.diagnosis", "io.surfaces"},
    f"{FIT}.noise": FIT_INPUTS,
    f"{FIT}.placement": FIT_INPUTS,
    f"{FIT}.priors": FIT_MODEL,
    f"{FIT}.solvers": FIT_MODEL - {f"{FIT}.placement"},
    f"{FIT}.learning": {*FIT_MODEL, f"{FIT}.solvers"} - {f"{FIT}.placement"},
    FIT: {*REGRESSION, "runtime.diagnosis", "runtime.projection"},
    "runtime": RUNTIME,
    **dict.fromkeys(RECORDS, RECORDS),
    "io.formats": RECORDS,
    "io.surfaces": {"io.formats"},
    "io.text": RECORDS,
    "io.meaning": RECORDS,
    "io.transforms": {*RECORDS, "io.meaning"},
    "io": {*RECORDS, "io.formats", "io.text", "io.meaning", "io.transforms"},
    "compiler": {*COMPILER, *FIELDS},
    "verification": RUNTIME,
    "delivery": RUNTIME,
    "jobs": {*RUNTIME, "runtime.projection", *RECORDS, "io", "io.formats", "io.meaning", "io.transforms"},
    "cli": {*COMPILER, *RUNTIME, *RECORDS, "io", "compiler", "verification", "jobs", "delivery"},
}
PACKAGE = ROOT / "kernelgen"
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): ast.parse(path.read_text())
    for path in sorted(PACKAGE.rglob("*.py"))
    if not path.name.startswith("__")
}


def longest_prefix(name, among):
    return max((one for one in among if f"{name}.".startswith(f"{one}.")), key=len, default=None)


def imported(module):
    """Also what is imported inside functions, or only for type checking."""
    for node in ast.walk(MODULES[module]):
        if isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                name = f"{getattr(node, 'module', '')}.{alias.name}".strip(".")
                is_ours = name.startswith("kernelgen.")
                if found := longest_prefix(
                    name.removeprefix("kernelgen."), MODULES if is_ours else ["sympy", "jinja2"]
                ):
                    yield found


@pytest.mark.parametrize("module", MODULES)
def test_imports_run_one_way(module):
    layer = longest_prefix(module, MAY_IMPORT)
    used = {longest_prefix(name, MAY_IMPORT) or name for name in imported(module)}
    assert used <= {layer, *EVERYWHERE, *MAY_IMPORT[layer]}


def test_no_modules_import_each_other():
    order = graphlib.TopologicalSorter({module: set(imported(module)) for module in MODULES}).static_order()
    assert set(MODULES) <= set(order)


def test_only_two_calls_go_to_a_higher_layer():
    """`import_module` hides an import from the tests above."""
    hidden = {name for name, tree in MODULES.items() if re.search(r"import_module\(f?'kernelgen", ast.unparse(tree))}
    assert hidden == {"runtime.fields.deliverable", "runtime.fields.error_bars"}


def test_folders_are_small_and_documented():
    sizes = Counter(path.parent.relative_to(ROOT).as_posix() for path in PACKAGE.rglob("*.py"))
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    assert max(sizes.values()) <= 12
    assert [folder for folder in sizes if f"| `{folder}`" not in page] == []


@pytest.mark.parametrize("module", [name for name in MODULES if not name.startswith("cli")])
def test_only_the_commands_spell_out_a_flag(module):
    texts = [node.value for node in ast.walk(MODULES[module]) if isinstance(node, ast.Constant)]
    assert not [text for text in texts if isinstance(text, str) and re.search(r"--[a-z]{2}", text)]
