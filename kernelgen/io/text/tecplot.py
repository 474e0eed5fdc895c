"""Tecplot ASCII files that are more than one plain table.

Each key of a zone's header is applied, known to be harmless, or refused by name.
"""

import itertools
import math
import re
from typing import NamedTuple

import numpy as np

from kernelgen.common.messages import Note
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError
from kernelgen.io.contents import Table
from kernelgen.io.model import Variable
from kernelgen.io.names import axis_of
from kernelgen.io.text.cells import is_blank
from kernelgen.io.text.headers import tecplot_variables, zeros_are_missing
from kernelgen.limits import require_memory

_ZONE = re.compile(r"(?im)^[ \t]*ZONE\b")
_NUMBERS_START = re.compile(r"(?m)^[ \t]*[-+]?\.?\d")
_SETTING = re.compile(r'(AUXDATA\s+[\w.]+|\w+)\s*=\s*("[^"]*"|\([^)]*\)|\[[^]]*\]|[^\s,]+)', re.IGNORECASE)
_OTHER_RECORD = re.compile(r"(?im)^[ \t]*(?:TEXT|GEOMETRY|CUSTOMLABELS|TITLE|FILETYPE|VARIABLES|\w*AUXDATA)\b")
# These only decorate a plot, and may hold numbers of their own.
_DECORATION = re.compile(r"(?im)^[ \t]*(?:TEXT|GEOMETRY|CUSTOMLABELS)\b")
_ZONE_OR_DECORATION = re.compile(r"(?im)^[ \t]*(?:ZONE|TEXT|GEOMETRY|CUSTOMLABELS)\b")
_CORNERS = {"LINESEG": 2, "TRIANGLE": 3, "QUADRILATERAL": 4, "TETRAHEDRON": 4, "BRICK": 8}
# A packing is chosen if the values' total variation under it is below this fraction of that under the other.
_SMOOTHER = 0.5
_SIZES = {"I", "J", "K", "N", "E", "NODES", "ELEMENTS"}
_APPLIED = {
    *("F", "DATAPACKING", "ET", "ZONETYPE", "SOLUTIONTIME", "VARLOCATION"),
    *("D", "VARSHARELIST", "PASSIVEVARLIST", "CONNECTIVITYSHAREZONE"),
}
# Titles, colours and types, and the counts of the lists of faces that follow the values.
_HARMLESS = {
    *(
        "T",
        "C",
        "DT",
        "STRANDID",
        "PARENTZONE",
        "FACENEIGHBORMODE",
        "FACENEIGHBORCONNECTIONS",
        "FEFACENEIGHBORSCOMPLETE",
    ),
    *("FACES", "TOTALNUMFACENODES", "NUMCONNECTEDBOUNDARYFACES", "TOTALNUMBOUNDARYCONNECTIONS"),
}


class _Zone(NamedTuple):
    time: float
    #: None for a passive variable, which has no values.
    columns: list[Array | None]
    #: The variables that lie in the cells, and each cell's nodes if those are known.
    centred: list[int]
    cells: Array | None


def has_zones(text: str) -> bool:
    """Whether the text is a Tecplot file that cannot be read as one plain table."""
    start = text[:20_000]
    if not re.search(r"(?i)\bVARIABLES\s*=", start) or not (first := _ZONE.search(start)):
        return False
    plain = re.sub(r'"[^"]*"', "", start)
    keys = re.search(r"(?i)=\s*(?:FE[A-Z]+|BLOCK|SOLUTION)\b|\b(?:PASSIVEVARLIST|VARLOCATION)\b", plain)
    repeats = "*" in text and re.search(r"(?m)^[-+\d.eE, \t]*\d\*[-+.\d]", text)
    if keys or repeats or _DECORATION.search(start) or _has_further_records(text, first.end()):
        return True
    if _breaks_lines_freely(text, first.end(), len(tecplot_variables(start))):
        return True
    # If the packing is not stated it may be BLOCK, and then the rows are not as wide as the list of variables.
    row = _NUMBERS_START.search(plain)
    width = len(plain[row.start() :].partition("\n")[0].replace(",", " ").split()) if row else 0
    return (
        not re.search(r"(?i)=\s*POINT", plain)
        and width != len(tecplot_variables(start))
        and "I=" in plain.upper().replace(" ", "")
    )


def _has_further_records(text: str, start: int) -> bool:
    """Whether another zone, text or geometry record follows `start`.

    Each record's name has a Z or a T, which no number has, so the search can stop at the last of those letters.
    """
    end = max(text.rfind(letter) for letter in "ZzTt") + len("CUSTOMLABELS")
    return bool(_ZONE_OR_DECORATION.search(text, start, end))


def _breaks_lines_freely(text: str, start: int, count: int) -> bool:
    """Whether the zone at `start` has all the values that it declares, but not a line for each node."""
    found = _NUMBERS_START.search(text, start)
    if found is None:
        return False
    settings = {key.upper(): value for key, value in _SETTING.findall(text[start : found.start()])}
    sizes = [int(settings[key]) for key in "IJK" if settings.get(key, "").isdecimal()]
    values = text[found.start() :].rstrip()
    first_line = values[: values.find("\n")].replace(",", " ").split()
    if not sizes or (len(first_line) == count and values.count("\n") + 1 == math.prod(sizes)):
        return False
    widths = [len(line.replace(",", " ").split()) for line in values.split("\n") if not is_blank(line)]
    return sum(widths) == count * math.prod(sizes) and set(widths) != {count}


def read(text: str, notes: list[Note]) -> Table:
    masked_by_zeros = zeros_are_missing(_ZONE.split(text, 1)[0].split("\n"))
    text = re.sub(r"(?m)^[ \t]*#.*$", "", text)
    head, *bodies = _ZONE.split(text)
    labels, zones = tecplot_variables(head), list[_Zone]()
    if re.search(r"(?i)\bFILETYPE\s*=\s*SOLUTION", head):
        raise DataError("FILETYPE is SOLUTION, so the positions are in another file", "write a FULL file from Tecplot")
    for number, body in enumerate(bodies, 1):
        if (again := tecplot_variables(body)) and again != labels:
            raise DataError(f"VARIABLES names other columns after zone {number}", "put each data set in its own file")
        try:
            zones.append(_zone(_DECORATION.split(body, 1)[0], len(labels), zones))
        except DataError as error:
            raise error.about(f"zone {number}") from None
        except (ValueError, LookupError, ZeroDivisionError) as error:
            raise DataError(
                f"zone {number} does not hold what its header says ({error})", "is the file complete?"
            ) from None
    places = [i for i, label in enumerate(labels) if axis_of(label) is not None] or [0, 1]
    blocks = [_rows(zone, places) for zone in zones]
    mixed = any(zone.centred for zone in zones)
    if mixed:
        notes.append(Note("cell data taken at the cells' centres, and nodal data at the nodes"))
    if passive := [label.name for i, label in enumerate(labels) if any(zone.columns[i] is None for zone in zones)]:
        notes.append(Note(f"{', '.join(passive)} is passive in a zone, and taken as missing there"))
    times = [zone.time for zone in zones]
    repeated = len(blocks) > 1 and all(np.array_equal(one[:, places], blocks[0][:, places]) for one in blocks)
    if len(set(times)) > 1 or repeated:
        by_time = len(set(times)) == len(times) or not repeated
        labels.append(Variable("time" if by_time else "zone"))
        marks = times if by_time else range(1, len(blocks) + 1)
        blocks = [
            np.column_stack([block, np.full(len(block), mark)]) for block, mark in zip(blocks, marks, strict=True)
        ]
    elif len(blocks) > 1:
        notes.append(Note(f"{len(blocks)} zones taken as parts of one field"))
    return Table(np.vstack(blocks), labels, masked_by_zeros, notes, mixed_places=mixed)


def _rows(zone: _Zone, places: list[int]) -> Array:
    """A row for each node, and one for each cell if any variable lies there. Variables that lie elsewhere are NaN."""
    nodal = {i: column for i, column in enumerate(zone.columns) if column is not None and i not in zone.centred}
    groups = [nodal]
    if zone.centred:
        groups.append({i: at_centres for i in zone.centred if (at_centres := zone.columns[i]) is not None})
        if zone.cells is not None:
            corners = np.sort(zone.cells, axis=1)
            # Triangles, prisms and pyramids are written as quadrilaterals and bricks that repeat nodes.
            distinct = np.diff(corners, axis=1, prepend=-1) != 0
            groups[1] |= {i: np.average(nodal[i][corners], axis=1, weights=distinct) for i in places if i in nodal}
    blocks = []
    for group in (one for one in groups if set(places) & set(one)):
        blocks.append(np.full((len(next(iter(group.values()))), len(zone.columns)), np.nan))
        blocks[-1][:, list(group)] = np.transpose(list(group.values()))
    return np.vstack(blocks)


def _zone(body: str, count: int, earlier: list[_Zone]) -> _Zone:
    found = _NUMBERS_START.search(body)
    start = found.start() if found else len(body)
    settings = {key.upper(): value.upper() for key, value in _SETTING.findall(body[:start])}
    if unknown := [key for key in settings if key not in _SIZES | _APPLIED | _HARMLESS and "AUXDATA" not in key]:
        raise DataError(f"the key {unknown[0]} is not read, and may change what the numbers mean", "export without it")
    numbers = _numbers(body[start:])
    shared, centred = _shared(settings, earlier)
    shared |= dict.fromkeys(_members(settings.get("PASSIVEVARLIST", "")))
    centred = sorted({*centred, *_centred(settings)})
    shape = [int(settings.get(letter, 1)) for letter in "KJI"]
    kind = settings.get("ET", settings.get("ZONETYPE", "")).removeprefix("FE")
    elements = int(settings.get("ELEMENTS", settings.get("E", 0)))
    nodes = int(settings.get("NODES", settings.get("N", 0))) if elements else math.prod(shape)
    stored = [variable for variable in range(count) if variable not in shared]
    nodes = len(numbers) // len(stored) if nodes == 1 else nodes
    cell_count = elements or math.prod(max(n - 1, 1) for n in shape)
    lengths = [cell_count if variable in centred else nodes for variable in stored]
    further = elements or int(settings.get("FACENEIGHBORCONNECTIONS", 0))
    if len(numbers) < sum(lengths) or (not further and len(numbers) > sum(lengths)):
        raise ValueError(f"{len(numbers)} numbers, not {sum(lengths)}")
    by_rows = len(_numbers(body[start:].partition("\n")[0])) == len(stored)
    values, rest = np.split(numbers, [sum(lengths)])
    packing = settings.get("DATAPACKING", settings.get("F"))
    packing = packing or ("BLOCK" if centred else _packing(values, nodes, by_rows))
    columns = np.split(values, np.cumsum(lengths)[:-1]) if "BLOCK" in packing else list(values.reshape(nodes, -1).T)
    every = shared | dict(zip(stored, columns, strict=False))
    cells = None
    if elements and "CONNECTIVITYSHAREZONE" in settings:
        cells = earlier[int(settings["CONNECTIVITYSHAREZONE"]) - 1].cells
    elif elements and "FECONNECT" in settings.get("D", ""):
        cells = earlier[-1].cells
    elif elements and kind in _CORNERS:
        listed = rest[: elements * _CORNERS[kind]]
        if centred or len(listed) == elements * _CORNERS[kind]:
            cells = listed.reshape(elements, _CORNERS[kind]).astype(int) - 1
    elif centred and not elements:
        ends = [(slice(None, -1), slice(1, None)) if n > 1 else (slice(None),) for n in shape]
        cells = np.stack(
            [np.arange(nodes).reshape(shape)[corner].ravel() for corner in itertools.product(*ends)], axis=1
        )
    if centred and cells is None:
        raise DataError(f"cell data of the ZONETYPE FE{kind} are not read", "write them at the nodes from Tecplot")
    if centred and cells is not None and not 0 <= cells.min() <= cells.max() < nodes:
        raise ValueError("a cell has a node that is not there")
    return _Zone(float(settings.get("SOLUTIONTIME", 0)), [every[variable] for variable in range(count)], centred, cells)


def _packing(values: Array, nodes: int, by_rows: bool) -> str:
    """The packing of a zone that does not state it.

    Older files mean POINT and newer ones BLOCK. The wrong one scrambles the nodes, so the smoother result is taken.
    """
    by_packing = {"POINT": values.reshape(nodes, -1).T, "BLOCK": values.reshape(-1, nodes)}
    point, block = (np.nansum(abs(np.diff(columns))) for columns in by_packing.values())
    if min(point, block) < _SMOOTHER * max(point, block):
        return "POINT" if point < block else "BLOCK"
    return "POINT" if by_rows else "BLOCK"


def _shared(settings: dict[str, str], earlier: list[_Zone]) -> tuple[dict[int, Array | None], list[int]]:
    """(the variables that are taken from other zones, those of them that lie in the cells). D is the older form."""
    lists = re.findall(r"\[([^]]*)\](?:\s*=\s*(\d+))?", settings.get("VARSHARELIST", ""))
    origins = {
        variable: earlier[int(zone or 0) - 1]
        for members, zone in (*lists, (settings.get("D", ""), ""))
        for variable in _members(members)
    }
    columns = {variable: zone.columns[variable] for variable, zone in origins.items()}
    return columns, [variable for variable, zone in origins.items() if variable in zone.centred]


def _centred(settings: dict[str, str]) -> list[int]:
    location = settings.get("VARLOCATION", "")
    if "[" not in location:
        return [index for index, word in enumerate(re.findall(r"\w+", location)) if word == "CELLCENTERED"]
    return [index for members in re.findall(r"\[([^]]*)\]\s*=\s*CELL", location) for index in _members(members)]


def _members(text: str) -> list[int]:
    """The indices, counted from 0, in a list such as 1,3-5."""
    return [
        n
        for low, high in re.findall(r"(\d{1,4})(?:\s*-\s*(\d{1,4}))?", text)
        for n in range(int(low) - 1, int(high or low))
    ]


def _numbers(text: str) -> Array:
    """A zone's numbers, up to any further record. 3*0.5 means three values of 0.5."""
    text = _OTHER_RECORD.split(text)[0]
    words = text.translate(str.maketrans(",dD", " ee")).split()
    if "*" not in text:
        return np.array(words, float)
    counts, _, values = zip(*(word.rpartition("*") for word in words), strict=True)
    repeats = [int(count or 1) for count in counts]
    require_memory(16 * sum(repeats), "reading the zone", "split the file")
    return np.repeat(np.array(values, float), repeats)
