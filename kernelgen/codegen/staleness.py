"""Whether the modules on disk are what the compiler would write now."""

import difflib
from collections.abc import Collection
from pathlib import Path

from kernelgen.codegen.module import MARK

_DIFF_LINES = 20


def difference(path: Path, expected: str) -> str | None:
    """A short report if the module is missing, stale or edited."""
    try:
        # Text mode reads CRLF as LF, so a checkout on Windows is not stale.
        found = path.read_text(encoding="utf-8", errors="replace")
    except OSError as error:
        return f"{path}: missing ({error.strerror})"
    if found == expected:
        return None
    diff = list(
        difflib.unified_diff(found.split("\n"), expected.split("\n"), str(path), "compiled now", n=1, lineterm="")
    )
    rest = [f"... and {len(diff) - _DIFF_LINES} more lines"] if len(diff) > _DIFF_LINES else []
    return "\n".join([f"{path}: stale or edited", *diff[:_DIFF_LINES], *rest])


def is_generated(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return MARK.encode() in file.read(200)
    except OSError:
        return False


def orphans(folder: Path, wanted: Collection[Path]) -> list[Path]:
    """Generated modules in `folder` that no given spec accounts for."""
    return [path for path in sorted(folder.glob("*.py")) if path not in wanted and is_generated(path)]
