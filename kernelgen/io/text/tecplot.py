"""Tecplot ASCII that is more than one table: BLOCK packing, finite elements, or several zones."""

import itertools
import math
import re

import numpy as np

from kernelgen.common.messages import Note
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError
from kernelgen.io.contents import Table
from kernelgen.io.model import Variable
from kernelgen.io.names import axis_of
from kernelgen.io.text.headers import tecplot_variables
from kernelgen.limits import require_memory

_ZONE = re.compile(r"(?im)^[ \t]*ZONE\b")
_NUMBERS_START = re.compile(r"(?m)^[ \t]*[-+]?\.?\d")
_SETTING = re.compile(r'(\w+)\s*=\s*("[^"]*"|\([^)]*\)|[^\s,]+)')
_CORNERS = {"LINESEG": 2, "TRIANGLE": 3, "QUADRILATERAL": 4, "TETRAHEDRON": 4, "BRICK": 8}


def has_zones(text: str) -> bool:
    start = text[:20_000]
    if not re.search(r"(?i)\bVARIABLES\s*=", start) or not (first := _ZONE.search(start)):
        return False
    packed = re.search(r"(?i)=\s*(?:FE[A-Z]+|BLOCK)\b", re.sub(r'"[^"]*"', "", start))
    return bool(packed or _ZONE.search(text, first.end()))


def read(text: str, notes: list[Note]) -> Table:
    head, *bodies = _ZONE.split(re.sub(r"(?m)^[ \t]*#.*$", "", text))
    labels, zones, times, blocks = tecplot_variables(head), list[list[Array]](), [], []
    for number, body in enumerate(bodies, 1):
        try:
            settings, columns, cells = _zone(body, len(labels), zones)
            zones.append(columns)
            times.append(float(settings.get("SOLUTIONTIME", 0)))
            if cells is not None:
                columns = [own if i in _centred(settings) else own[cells].mean(axis=1) for i, own in enumerate(columns)]
            blocks.append(np.stack(columns, axis=1))
        except (ValueError, LookupError, ZeroDivisionError) as error:
            raise DataError(
                f"zone {number} does not hold what its header says ({error})", "is the file complete?"
            ) from None
    if cells is not None:
        notes.append(Note("cell data taken at the cells' centres"))
    places = [i for i, label in enumerate(labels) if axis_of(label) is not None]
    repeated = len(blocks) > 1 and all(np.array_equal(one[:, places], blocks[0][:, places]) for one in blocks)
    if len(set(times)) > 1 or repeated:
        labels.append(Variable("time" if len(set(times)) == len(times) or not repeated else "zone"))
        marks = times if labels[-1].name == "time" else range(1, len(blocks) + 1)
        blocks = [
            np.column_stack([block, np.full(len(block), mark)]) for block, mark in zip(blocks, marks, strict=True)
        ]
    elif len(blocks) > 1:
        notes.append(Note(f"{len(blocks)} zones taken as parts of one field"))
    return Table(np.vstack(blocks), labels, False, notes)


def _zone(body: str, count: int, earlier: list[list[Array]]) -> tuple[dict[str, str], list[Array], Array | None]:
    """(its settings, each variable's values, each cell's nodes if some variables lie in the cells)."""
    found = _NUMBERS_START.search(body)
    start = found.start() if found else len(body)
    settings = {key.upper(): value.upper() for key, value in _SETTING.findall(body[:start])}
    numbers = _numbers(body[start:])
    shared = {
        variable: earlier[int(zone or 0) - 1][variable]
        for members, zone in re.findall(r"\[([^]]*)\](?:\s*=\s*(\d+))?", settings.get("VARSHARELIST", ""))
        for variable in _members(members)
    }
    shape = [int(settings.get(letter, 1)) for letter in "KJI"]
    elements = int(settings.get("ELEMENTS", settings.get("E", 0)))
    nodes = int(settings.get("NODES", settings.get("N", 0))) if elements else math.prod(shape)
    own, centred = [variable for variable in range(count) if variable not in shared], _centred(settings)
    nodes = len(numbers) // len(own) if nodes == 1 else nodes
    lengths = [
        (elements or math.prod(max(n - 1, 1) for n in shape)) if variable in centred else nodes for variable in own
    ]
    if len(numbers) < sum(lengths) or (not elements and len(numbers) > sum(lengths)):
        raise ValueError(f"{len(numbers)} numbers, not {sum(lengths)}")
    by_rows = len(_numbers(body[start:].partition("\n")[0])) == len(own) and not centred
    packing = settings.get("DATAPACKING", settings.get("F", "POINT" if by_rows else "BLOCK"))
    values, rest = np.split(numbers, [sum(lengths)])
    columns = np.split(values, np.cumsum(lengths)[:-1]) if "BLOCK" in packing else list(values.reshape(nodes, -1).T)
    every, cells = shared | dict(zip(own, columns, strict=True)), None
    if centred and elements:
        kind = settings.get("ET", settings.get("ZONETYPE", "")).removeprefix("FE")
        cells = rest.reshape(elements, _CORNERS[kind]).astype(int) - 1
    elif centred:
        ends = [(slice(None, -1), slice(1, None)) if n > 1 else (slice(None),) for n in shape]
        cells = np.stack(
            [np.arange(nodes).reshape(shape)[corner].ravel() for corner in itertools.product(*ends)], axis=1
        )
    return settings, [every[variable] for variable in range(count)], cells


def _centred(settings: dict[str, str]) -> list[int]:
    location = settings.get("VARLOCATION", "")
    if "[" not in location:
        return [index for index, word in enumerate(re.findall(r"\w+", location)) if word == "CELLCENTERED"]
    return [index for members in re.findall(r"\[([^]]*)\]\s*=\s*CELL", location) for index in _members(members)]


def _members(text: str) -> list[int]:
    """1,3-5 counted from 0."""
    return [
        n
        for low, high in re.findall(r"(\d{1,4})(?:\s*-\s*(\d{1,4}))?", text)
        for n in range(int(low) - 1, int(high or low))
    ]


def _numbers(text: str) -> Array:
    """3*0.5 stands for three of them. Text and geometry records may follow."""
    text = re.split(r"(?im)^[ \t]*(?:TEXT|GEOMETRY|\w*AUXDATA)\b", text)[0]
    words = text.translate(str.maketrans(",dD", " ee")).split()
    if "*" not in text:
        return np.array(words, float)
    counts, _, values = zip(*(word.rpartition("*") for word in words), strict=True)
    repeats = [int(count or 1) for count in counts]
    require_memory(16 * sum(repeats), "reading the zone", "split the file")
    return np.repeat(np.array(values, float), repeats)
