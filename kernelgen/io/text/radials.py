"""CODAR's LLUV tables: an HF radar's radial currents (.ruv), and the totals of several (.tuv)."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime

import numpy as np

from kernelgen.common.messages import Note
from kernelgen.errors import DataError
from kernelgen.io.contents import Table
from kernelgen.io.model import ReadOptions, Variable
from kernelgen.io.times import EPOCH_SECONDS

# The bits of VFLG that mark a vector as unusable, and QARTOD's summary flag.
_VECTOR_FLAG = {
    "flag_masks": [1, 32, 64, 128, 256, 512],
    "flag_meanings": "masked_cell speed_error invalid_solution bad_sector bad_resolution hidden",
}
_PRIMARY_FLAG = {"flag_values": [1, 2, 3, 4, 9], "flag_meanings": "pass not_evaluated suspect fail missing"}


def is_lluv(text: str) -> bool:
    return bool(re.search(r"(?m)^%(?:FileType|TableType): *LLUV", text[:20_000]))


def read(text: str, options: ReadOptions, notes: list[Note]) -> Table:
    """The file's first table. Later ones describe the radar."""
    head, _, body = text.partition("%TableStart:")
    keys = {key: value.strip() for key, value in re.findall(r"(?m)^%(\w+):(.*)$", head)}
    kinds = keys.get("TableColumnTypes", "").split()
    radial = not re.search("(?i)tot", keys.get("TableType", ""))
    rows = [line.split() for line in body.partition("%TableEnd")[0].splitlines()[1:] if line.strip()[:1] not in "%"]
    needed = ["LOND", "LATD", "VELO"] if radial else ["LOND", "LATD", "VELU", "VELV"]
    try:
        columns = dict(zip(kinds, np.array(rows, float).reshape(len(rows), len(kinds)).T, strict=True))
        numbers = [columns[kind] for kind in needed]
        # VELO is positive toward the radar, along HEAD.
        heading = None
        if radial:
            heading = np.radians(columns["HEAD"] if "HEAD" in columns else columns["BEAR"] + 180)
    except (ValueError, KeyError) as error:
        raise DataError(f"the LLUV table does not hold what its header says ({error})", "is it complete?") from None
    if not rows:
        raise DataError("the LLUV table has no rows", "leave the file out")
    if radial and options.columns:
        raise DataError("these are a radar's radials, each of them one reading along a beam", "leave the columns out")
    stated_units = re.findall(r'"(.*)"', keys.get("UVUnits", ""))
    unit = stated_units[0] if stated_units else "cm/s"
    labels = [Variable("longitude", "degrees_east"), Variable("latitude", "degrees_north")]
    labels += [Variable(name, unit) for name in (["radial"] if radial else "uv")]
    for kind, name, meanings in (("VFLG", "vector_flag", _VECTOR_FLAG), ("PRIM", "primary_flag", _PRIMARY_FLAG)):
        if kind in columns:
            labels.append(Variable(name, attributes=meanings))
            numbers.append(columns[kind])
    if stamp := re.fullmatch(r"(\d{4})" + r"\s+(\d\d?)" * 5, keys.get("TimeStamp", "")):
        year, month, day, hour, minute, second = map(int, stamp.groups())
        with suppress(ValueError):
            numbers.append(np.full(len(rows), datetime(year, month, day, hour, minute, second, tzinfo=UTC).timestamp()))
            labels.append(Variable("time", EPOCH_SECONDS))
    if heading is None:
        return Table(np.transpose(numbers), labels, False, notes)
    notes.append(Note("an HF radar's radials: each is the current's part along its beam"))
    return Table(np.transpose(numbers), labels, False, notes, directions=np.c_[np.sin(heading), np.cos(heading)])


def pooled(tables: Sequence[Table]) -> Table:
    """The radials of several radars as one table. Their times tell the frames apart."""
    labels = [label for label in tables[0].labels or () if all(label in (one.labels or ()) for one in tables)]
    if not any(label.name == "radial" for label in labels):
        raise DataError("the radars' files differ in their units", "convert them to one")
    numbers = np.vstack([one.numbers[:, [(one.labels or []).index(label) for label in labels]] for one in tables])
    directions = np.vstack([np.asarray(one.directions) for one in tables])
    notes = [*tables[0].notes, Note(f"the radials of {len(tables)} files are fitted together where their times agree")]
    return Table(numbers, labels, False, notes, directions=directions)
