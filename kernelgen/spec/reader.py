"""Reading a spec from a YAML file."""

import os
import re
from pathlib import Path
from typing import Any

import yaml

from kernelgen import limits
from kernelgen.common import resources
from kernelgen.errors import SpecError, quoted
from kernelgen.spec.model import Place, PlacedError, Spec
from kernelgen.spec.parser import suggestion

_KEYS = (
    "name",
    "description",
    "coordinates",
    "components",
    "parameters",
    "constraints",
    "operators",
    "shear",
    "spline",
)


def read_spec(source: str | os.PathLike[str]) -> Spec:
    """Read a spec from a built-in name or a path."""
    names = resources.builtin_names()
    path = resources.folder("specs") / f"{source}.yaml" if source in names else Path(source)
    try:
        with path.open("rb") as file:
            content = file.read(limits.SPEC_BYTES + 1)
    except (OSError, ValueError) as error:
        raise SpecError(
            f"{source}: not a built-in spec or a readable file ({getattr(error, 'strerror', error)})",
            f"check the path, or {suggestion(str(source), names)}",
        ) from None
    stem = re.sub(r"[^A-Za-z0-9_]", "_", path.stem)
    return parse_spec(content, str(source), stem if stem[:1].isalpha() else f"spec_{stem}")


def parse_spec(content: bytes, origin: str, default_name: str) -> Spec:
    """The spec in a file's bytes. Errors start with `origin`, and give the line where it is known."""
    lines: dict[Place, int] = {}
    try:
        if len(content) > limits.SPEC_BYTES:
            raise SpecError(f"the file is over the limit of {limits.SPEC_BYTES} bytes", "is it really a spec?")
        spec = Spec(**{"name": default_name, **_fields(_load(content, lines))})
    except PlacedError as error:
        places = (error.place[:length] for length in range(len(error.place), 0, -1))
        line = next((lines[place] for place in places if place in lines), 1)
        raise error.about(f"{origin}:{line}") from None
    except SpecError as error:
        raise error.about(origin) from None
    spec.origin = origin
    return spec


def _fields(document: object) -> dict[str, Any]:
    if not isinstance(document, dict):
        raise SpecError("the file is not a YAML mapping", "give the keys coordinates, components and constraints")
    for key in document:
        if key not in _KEYS:
            raise PlacedError((key,), "unknown key", suggestion(key, _KEYS))
    fields = {key: value for key, value in document.items() if value != ""}
    for key in ("coordinates", "components"):
        if key not in fields:
            raise PlacedError((key,), "this key is missing", f"add a line like '{key}: [a, b]'")
    return fields


def _load(content: bytes, lines: dict[Place, int]) -> object:
    """The document with every scalar as text: `y`, `no` and `1e-4` must not become booleans or floats."""
    try:
        _check_events(content)
        root = yaml.compose(content, Loader=yaml.BaseLoader)
    except yaml.reader.ReaderError as error:
        raise SpecError(f"byte {error.position}: {error.reason}", "save the file as UTF-8 text") from None
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        problem = " ".join(str(error.problem).split())
        raise SpecError(f"line {line}: not valid YAML ({problem})", "check indentation and quotes") from None
    except SpecError:
        raise
    except (ValueError, OverflowError) as error:  # PyYAML lets these out for a bad \U escape
        raise SpecError(f"not valid YAML ({error})", "check the escapes in quoted text") from None
    return None if root is None else _plain(root, (), lines)


def _check_events(content: bytes) -> None:
    depth = aliases = 0
    for count, event in enumerate(yaml.parse(content, Loader=yaml.BaseLoader)):
        if isinstance(event, yaml.CollectionStartEvent):
            depth += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            depth -= 1
        elif isinstance(event, yaml.AliasEvent):
            aliases += 1
        _check_extent(depth, count)
        if aliases > limits.YAML_ALIASES:
            raise SpecError(f"more than {limits.YAML_ALIASES} YAML aliases, the limit", "use parameters instead")
        if (tag := getattr(event, "tag", None)) not in (None, "tag:yaml.org,2002:str"):
            raise SpecError(f"the YAML tag {quoted(tag)} has no meaning in a spec", "remove it")


def _check_extent(depth: int, nodes: int) -> None:
    if depth > limits.YAML_DEPTH:
        raise SpecError(f"the YAML is nested deeper than {limits.YAML_DEPTH} levels, the limit", "flatten it")
    if nodes > limits.YAML_NODES:
        raise SpecError(f"more than {limits.YAML_NODES} YAML items with aliases expanded, the limit", "use fewer")


def _plain(node: yaml.Node, place: Place, lines: dict[Place, int]) -> object:
    """A node as dictionaries, lists and strings. The line of each item is recorded in `lines`."""
    lines.setdefault(place, node.start_mark.line + 1)
    _check_extent(len(place), len(lines))
    if isinstance(node, yaml.ScalarNode):
        return node.value
    if isinstance(node, yaml.SequenceNode):
        return [_plain(item, (*place, index), lines) for index, item in enumerate(_rejoined(node))]
    mapping = {}
    for key, value in node.value:
        if not isinstance(key, yaml.ScalarNode) or not key.value.isprintable():
            raise SpecError(f"line {key.start_mark.line + 1}: a key is not plain text", "use a name")
        lines[(*place, key.value)] = key.start_mark.line + 1
        if key.value in mapping:
            raise PlacedError((*place, key.value), "this key is given twice", "keep one")
        mapping[key.value] = _plain(value, (*place, key.value), lines)
    return mapping


def _rejoined(sequence: yaml.SequenceNode) -> list[yaml.Node]:
    """YAML splits `[div(u, v)]` at the comma. Join the pieces until their brackets balance."""
    items: list[yaml.Node] = []
    for item in sequence.value:
        last = items[-1] if items and sequence.flow_style else None
        if (
            isinstance(last, yaml.ScalarNode)
            and isinstance(item, yaml.ScalarNode)
            and last.value.count("(") > last.value.count(")")
            and len(last.value) <= limits.EXPRESSION_CHARACTERS
        ):
            items[-1] = yaml.ScalarNode(last.tag, f"{last.value}, {item.value}", last.start_mark)
        else:
            items.append(item)
    return items
