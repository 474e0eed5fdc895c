"""Where the shipped templates, specs and generated modules are."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any


def folder(name: str) -> Path:
    """A data folder: inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / name if (package / name).is_dir() else package.parent / name


def builtin_names() -> list[str]:
    return sorted(path.stem for path in folder("specs").glob("*.yaml"))


def template(name: str, filters: Mapping[str, Callable[..., str]]) -> Any:
    """One of the shipped jinja2 templates."""
    import jinja2  # only programs that compile or export pay for this import

    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(folder("templates")),
        undefined=jinja2.StrictUndefined,
        keep_trailing_newline=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= filters
    return environment.get_template(name)
