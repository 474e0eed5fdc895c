"""Imports run one way. docs/architecture.md draws the same picture."""

import ast

import pytest
from conftest import ROOT

LEAVES = {"atomic", "errors", "extras", "limits", "multiindex", "regular", "resources"}
MAY_IMPORT = {
    **dict.fromkeys(LEAVES, frozenset()),
    "spec": {"sympy"},
    "symbolic": {"spec", "sympy"},
    "codegen": {"spec", "symbolic", "sympy", "jinja2"},
    "runtime": set(),
    "io": set(),
    "compiler": {"spec", "symbolic", "codegen", "runtime"},
    "verification": {"runtime"},
    "frames": {"runtime", "io"},
    "datasets": {"runtime", "io", "frames"},
    "cli": {"spec", "symbolic", "codegen", "runtime", "io", "compiler", "verification", "frames"},
}
SOURCES = [path for path in sorted((ROOT / "kernelgen").rglob("*.py")) if not path.name.startswith("__")]


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                parts = f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".")
                if parts[0] == "kernelgen":
                    yield from parts[1:2]
                elif parts[0] in ("sympy", "jinja2"):
                    yield parts[0]


@pytest.mark.parametrize("path", SOURCES, ids=lambda path: str(path.relative_to(ROOT)))
def test_imports_run_one_way(path):
    layer = path.relative_to(ROOT).parts[1].removesuffix(".py")
    assert set(imported(path)) <= {layer, *LEAVES, *MAY_IMPORT[layer]}
