"""A complex field that a file holds as two real columns or arrays: real and imaginary part, or magnitude and phase."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from kernelgen.common.messages import Note
from kernelgen.common.tensors import Array
from kernelgen.io.contents import Arrays, Stored, Table
from kernelgen.io.meaning.arrays import complex_note
from kernelgen.io.meaning.components import are_named
from kernelgen.io.model import ReadOptions, Variable
from kernelgen.io.names import axis_of, is_bearing
from kernelgen.io.transforms.bearings import angle_unit

_PARTS = {
    "real": "real(?:[_ ]?part)?|re",
    "imaginary": "imag(?:inary)?(?:[_ ]?part)?|im",
    "magnitude": "magnitude|amplitude|modulus|ampl?|magn?|abs|mod|spl",
    "phase": "phase(?:[_ ]?angle)?|argument|arg|pha?|phs",
}
# These abbreviations count only after a field's name, as in Ex_r and Ex_i.
_INITIALS = {"real": "|r", "imaginary": "|i"}
# The field's name if its parts are just called "real" and "imaginary", or the like.
_UNNAMED = "field"


class _Pair(NamedTuple):
    field: Variable
    #: The positions of the real part or magnitude, and of the imaginary part or phase.
    first: int
    second: int
    polar: bool


def as_frames(table: Table, options: ReadOptions) -> tuple[Table, ReadOptions]:
    """The table with columns such as Bx_re and Bx_im merged into Bx, whose two parts become two frames.

    The options that are returned name Bx in place of its parts.
    """
    labels = list(table.labels or ())
    pairs = _pairs(labels, options)
    if not pairs:
        return table, options
    fields = np.empty((len(table.numbers), len(pairs)), complex)
    for column, pair in enumerate(pairs):
        first, second = table.numbers[:, pair.first], table.numbers[:, pair.second]
        fields[:, column] = _combiner(pair, labels, second, table.notes)(first, second)
    paired = {column for pair in pairs for column in (pair.first, pair.second)}
    others = [column for column in range(len(labels)) if column not in paired]
    new_labels = [*(labels[column] for column in others), *(pair.field for pair in pairs)]
    numbers, lines = np.hstack([table.numbers[:, others], fields.real]), list(table.lines)
    has_imaginary_part = bool(np.nan_to_num(fields.imag).any())
    table.notes.append(complex_note(has_imaginary_part))
    if has_imaginary_part:
        is_real = [_is_real_component(labels[column], pairs, options) for column in others]
        imaginary_rows = np.hstack([np.where(is_real, 0, table.numbers[:, others]), fields.imag])
        numbers = np.column_stack([np.vstack([numbers, imaginary_rows]), np.repeat([0, 1], len(fields))])
        lines = 2 * lines
        new_labels.append(Variable("imaginary"))
    framing = [*table.framing, "imaginary"]
    merged = Table(numbers, new_labels, False, table.notes, lines, framing=framing, moving=table.moving)
    return merged, _renamed(options, pairs, labels)


def _is_real_component(label: Variable, pairs: Sequence[_Pair], options: ReadOptions) -> bool:
    """Whether a column is a real component of the complex field. Other columns are copied to both frames."""
    beside = any(are_named([pair.field, label], ReadOptions()) for pair in pairs)
    return label.name in options.expected_components or (beside and axis_of(label) is None)


def as_complex(contents: Arrays) -> Arrays:
    """The contents with each pair of arrays such as Bx_re and Bx_im merged into one complex array."""
    arrays = list(contents.arrays)
    labels = [array.variable for array in arrays]
    pairs = [pair for pair in _pairs(labels, contents.options) if _are_alike(arrays[pair.first], arrays[pair.second])]
    for pair in pairs:
        first, second = arrays[pair.first], arrays[pair.second]
        phases = second.read([slice(None)] * len(second.shape)) if pair.polar else np.zeros(0)
        joined = _LazyComplex(first, second, _combiner(pair, labels, phases, contents.notes))
        arrays[pair.first] = Stored(pair.field, joined, first.dimensions)
    merged = {pair.second for pair in pairs}
    kept = [array for position, array in enumerate(arrays) if position not in merged]
    return replace(contents, arrays=kept, options=_renamed(contents.options, pairs, labels))


def _are_alike(first: Stored, second: Stored) -> bool:
    real = first.data.dtype.kind in "fiu" and second.data.dtype.kind in "fiu"
    return real and (first.shape, first.dimensions) == (second.shape, second.dimensions) and first.data.size > 1


@dataclass(frozen=True)
class _Combiner:
    """Calling it turns the two parts into complex numbers."""

    #: The phase's unit in radians, or None if the parts are the real and the imaginary one.
    radians: float | None
    decibels: bool = False

    def __call__(self, first: Array, second: Array) -> Array:
        if self.radians is None:
            return np.asarray(first + 1j * second)
        magnitude = 10 ** (first / 20) if self.decibels else first
        return np.asarray(magnitude * np.exp(1j * self.radians * second))


class _LazyComplex:
    """A complex array that reads its two parts only when it is indexed."""

    def __init__(self, first: Stored, second: Stored, combiner: _Combiner) -> None:
        self._parts, self._combiner = (first, second), combiner
        self.shape = first.shape
        self.ndim = len(first.shape)
        self.size = first.data.size
        self.dtype = np.dtype(complex)

    def __getitem__(self, index: Any) -> Array:
        return self._combiner(*(part.read(index) for part in self._parts))


def _combiner(pair: _Pair, labels: Sequence[Variable], phases: Array, notes: list[Note]) -> _Combiner:
    if not pair.polar:
        return _Combiner(None)
    magnitude, phase = labels[pair.first], labels[pair.second]
    notes.append(Note(f"{magnitude} and {phase} are taken as the magnitude and phase of a complex field"))
    if decibels := _in_decibels(magnitude):
        notes.append(Note(f"{magnitude} is a level, so the field is in units of that level's reference"))
    return _Combiner(angle_unit(phase, phases, notes), decibels)


def _in_decibels(magnitude: Variable) -> bool:
    return magnitude.unit.lower().startswith("db") or "spl" in magnitude.name.lower().split("_")


def _pairs(labels: Sequence[Variable], options: ReadOptions) -> list[_Pair]:
    """The pairs of columns or arrays whose names make them the two parts of one complex quantity."""
    by_name: dict[str, dict[str, tuple[int, Variable]]] = defaultdict(dict)
    for position, label in enumerate(labels):
        for part, field in _interpretations(label):
            if axis_of(field) is None:
                by_name[field.name][part] = position, field
    asked = _asked_names(options, labels)
    pairs = []
    for name, parts in by_name.items():
        polar = not {"real", "imaginary"} <= set(parts)
        wanted = ("magnitude", "phase") if polar else ("real", "imaginary")
        if not set(wanted) <= set(parts):
            continue
        (first, field), (second, _) = (parts[part] for part in wanted)
        if any(label.name == name for position, label in enumerate(labels) if position not in (first, second)):
            continue
        members = {labels[first].name, labels[second].name}
        one_part_alone = len(members) == 2 and len(members & set(asked)) == 1
        if not one_part_alone and members.isdisjoint(options.expected_components):
            unit = "" if polar and _in_decibels(labels[first]) else field.unit
            pairs.append(_Pair(replace(field, unit=unit), first, second, polar))
    paired = {position for pair in pairs for position in (pair.first, pair.second)}
    if any(labels[position].name in asked for position in paired):
        return pairs
    unpaired = [label for position, label in enumerate(labels) if position not in paired]
    others = [label for label in unpaired if axis_of(label, options.expected_coordinates) is None]
    # Beside a real vector or a bearing, a magnitude is its length, and a phase that of a cycle or of an MRI signal.
    is_real = are_named(others, options) or any(map(is_bearing, others))
    if is_real and not are_named([pair.field for pair in pairs], options):
        return []
    return pairs


def _interpretations(label: Variable) -> list[tuple[str, Variable]]:
    """Each interpretation of a name as (part, field), as for Ex_re, ExRe, ReEx, Re(Ex), Ex (real) and |Ex|."""
    if match := re.fullmatch(r"\|(.+)\|", label.name):
        return [("magnitude", replace(label, name=match[1]))]
    found = []
    for part, words in _PARTS.items():
        word = f"(?i:{words})"
        # Without a separator, a capital must show where the word starts or ends.
        last = f"(?i:{words}{_INITIALS.get(part, '')})"
        after = rf"(.+?)(?:[_ .]+{last}| ?\({word}\)|(?<=[a-z0-9])(?=[A-Z]){last}|(?<=[xyzuvw]){last})"
        before = rf"{word}(?:[_ .]+|(?=[A-Z]))(\w.*)|{word} ?[({{\[](.+)[)}}\]]"
        if re.fullmatch(word, label.name):
            # The bracket of Re(Ex) has been taken for a unit.
            bracketed = label.unit and not _is_unit(label.unit)
            found.append((part, Variable(label.unit) if bracketed else replace(label, name=_UNNAMED)))
        elif re.fullmatch(word, label.unit):
            found.append((part, replace(label, unit="")))
        elif match := re.fullmatch(f"{after}|{before}", label.name):
            found.append((part, replace(label, name=next(filter(None, match.groups())))))
    return found


def _is_unit(text: str) -> bool:
    """Whether the text in a label's brackets is the unit of a phase or a field, and not a field's name."""
    return bool(re.fullmatch(r"(?i:db.*|deg.*|rad.*|°|a\.?u\.?|-|1)|[mµμunk]?(?:Pa|T|V|A|G|m)|.*/.*", text))


def _asked_names(options: ReadOptions, labels: Sequence[Variable]) -> list[str]:
    numbered = {str(number): label.name for number, label in enumerate(labels, 1)}
    return [numbered.get(word, word) for word in options.columns]


def _renamed(options: ReadOptions, pairs: Sequence[_Pair], labels: Sequence[Variable]) -> ReadOptions:
    """The options with each part that the user listed, by name or number, replaced by its field's name."""
    if not pairs:
        return options
    fields = {str(part + 1): pair.field.name for pair in pairs for part in (pair.first, pair.second)}
    fields |= {labels[int(number) - 1].name: name for number, name in fields.items()}
    asked = zip(options.columns, _asked_names(options, labels), strict=True)
    return replace(options, columns=list(dict.fromkeys(fields.get(word, name) for word, name in asked)))
