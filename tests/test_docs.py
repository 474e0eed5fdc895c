"""The code in the manual runs, and its links lead somewhere."""

import doctest
import inspect
import re
import shutil
from pathlib import Path

import pytest
from conftest import ROOT, sweep_but
from gallery import BLOCK, run_page

import kernelgen
from kernelgen import limits
from kernelgen.cli.main import main

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@sweep_but("api.md", "specs.md")
@pytest.mark.parametrize(
    "page", [one for one in PAGES if re.search(BLOCK, one.read_text("utf-8"))], ids=lambda one: one.name
)
def test_code_blocks(page, run):
    if "```c\n" in page.read_text("utf-8") and not shutil.which("cc"):
        pytest.skip("cc is not installed")
    said = []
    run_page(page, lambda *words: said.append(run(*words)))
    assert page.name in ("commands.md", "specs.md") or "warning" not in "".join(said)


@pytest.mark.parametrize("name", kernelgen.__all__)
def test_docstrings_are_there_and_their_examples_run(name, run):
    public = getattr(kernelgen, name)
    members = inspect.getmembers(public) if inspect.isclass(public) else []
    functions = [one for key, one in members if key[0] != "_" and (inspect.isfunction(one) or hasattr(one, "fget"))]
    assert public.__doc__
    assert [one for one in functions if not inspect.getdoc(one)] == []
    examples = doctest.DocTestParser().get_doctest(public.__doc__, {}, name, None, None)
    assert not doctest.DocTestRunner().run(examples).failed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        content = (page.parent / target).read_bytes().lower()
        assert not anchor or f"# {anchor.replace('-', ' ')}\n".encode() in content.replace(b"-", b" ")


def test_the_public_api_is_documented():
    api = "".join((ROOT / f"docs/{page}.md").read_text(encoding="utf-8") for page in ("api", "reference"))
    assert all(name in api and getattr(kernelgen, name) for name in kernelgen.__all__)


LIMIT_ROWS = {
    "SPEC_BYTES": r"Spec file \| {} bytes",
    "YAML_DEPTH": r"YAML \| {} levels",
    "YAML_ALIASES": r" {} aliases",
    "YAML_NODES": r" {} items with aliases",
    "EXPRESSION_CHARACTERS": r"One expression \| {} characters",
    "EXPANSION_STEPS": r"powers \| {} steps",
    "NAME_CHARACTERS": r"A name \| {} characters",
    "SPACE_AXES": r"Coordinates \| {}, and time",
    "COMPONENTS": r"Components \| {} ",
    "CONSTRAINTS": r"Scalar constraints \| {} ",
    "OPERATOR_ORDER": r"Order of an operator \| {} ",
    "NUMBER_DIGITS": r"denominator \| {} digits",
    "FIELD_DEGREE": r"coefficients \| {},",
    "DERIVATION_STEPS": r"a kernel \| {} steps",
    "TABLE_COLUMNS": r"of a table \| {} ",
    "ELL": r"`ell` \| {},",
}


@pytest.mark.parametrize("name", [name for name, value in vars(limits).items() if isinstance(value, int)])
def test_each_limit_stands_in_its_own_row(name):
    table = (ROOT / "docs/limits.md").read_text(encoding="utf-8")
    assert re.search(LIMIT_ROWS[name].format(f"{getattr(limits, name):,}"), table)


def test_every_option_has_help_and_the_examples_run(run):
    assert all(
        getattr(one, "help", True)
        for command in main.commands.values()
        for one in command.params
        if one.opts[0][0] == "-"
    )
    run("sample")
    shown = run("apply", "--help")
    assert all(f"\n{heading}:\n" in shown for heading in ("Output", "Method", "The fit", "Reading"))
    examples = re.findall(r"(?m)^ +kernelgen (.*)", shown)
    assert len(examples) == 3
    assert all("wrote" in run(*line.split()) for line in examples)


def test_a_sample_overwrites_nothing(run):
    Path("piv2.txt").write_text("mine")
    assert "would be overwritten" in run("sample", status=2)
    assert not Path("piv.txt").exists()
