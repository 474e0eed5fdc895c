"""The code in the manual runs, and its links lead somewhere."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from conftest import ROOT
from fields import FLOWS, box, mesh

import kernelgen
from kernelgen import limits

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCKS = {
    page.name: re.findall(r"(?ms)^```(python|yaml|sh)\n(.*?)^```", page.read_text(encoding="utf-8")) for page in PAGES
}


@pytest.mark.parametrize("page", [name for name, blocks in BLOCKS.items() if blocks])
def test_code_blocks(page, run):
    nodes, namespace = mesh(box(12, 10)), {}
    for name in ("piv.txt", "piv2.txt"):
        np.savetxt(name, np.dstack([nodes, FLOWS["cells"](nodes)]).reshape(-1, 4), header="x y u v")
    for language, code in BLOCKS[page]:
        if language == "python":
            exec(code, namespace)
        elif language == "yaml":
            Path(code.split()[1]).write_text(code)
        else:
            for program, *arguments in (shlex.split(line, comments=True) for line in code.splitlines()):
                assert program == "kernelgen" and run(*arguments)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        content = (page.parent / target).read_bytes().lower()
        assert not anchor or f"# {anchor.replace('-', ' ')}\n".encode() in content.replace(b"-", b" ")


def test_the_public_api_is_documented():
    api = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    assert all(name in api and getattr(kernelgen, name) for name in kernelgen.__all__)


LIMIT_ROWS = {
    "SPEC_BYTES": r"Spec file \| {} bytes",
    "YAML_DEPTH": r"YAML \| {} levels",
    "YAML_ALIASES": r" {} aliases",
    "YAML_NODES": r" {} items with aliases",
    "EXPRESSION_CHARACTERS": r"One expression \| {} characters",
    "EXPANSION_STEPS": r"powers \| {} steps",
    "NAME_CHARACTERS": r"A name \| {} characters",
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
