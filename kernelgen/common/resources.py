"""Where the shipped templates, specs and generated modules are."""

from pathlib import Path


def folder(name: str) -> Path:
    """A data folder: inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / name if (package / name).is_dir() else package.parent / name


def builtin_names() -> list[str]:
    return sorted(path.stem for path in folder("specs").glob("*.yaml"))
