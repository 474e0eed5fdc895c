"""Named arrays to a gridded field, for all binary formats."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from kernelgen.common.choices import LABELS
from kernelgen.common.messages import Note, Option
from kernelgen.common.multiindex import AXES
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError
from kernelgen.io import names
from kernelgen.io.contents import Arrays, Stored, projections
from kernelgen.io.meaning.axes import positions_in
from kernelgen.io.meaning.flags import has_data
from kernelgen.io.meaning.gridding import grid_axis, stretched_axis
from kernelgen.io.meaning.layout import find_layout
from kernelgen.io.meaning.validity import Validity, whole_grid_neighbours
from kernelgen.io.model import Auxiliary, Axis, FieldData, Variable
from kernelgen.limits import require_memory


def as_source(contents: Arrays) -> FieldData:
    arrays, options, notes, frame_names = contents.arrays, contents.options, contents.notes, contents.frame_names
    layout = find_layout([array for array in arrays if array.variable.name not in frame_names], options, notes)
    first = layout.components[0]
    known = {array.variable.name: array for array in arrays}
    positions = [position for position, _ in layout.space]
    others = [position for position, n in enumerate(first.shape) if position not in positions and n > 1]
    frames = frames_of(first, others, known, frame_names)
    regular = [_sorted_axis(axis, bool(options.spacing)) for _, axis in layout.space]
    shape = tuple(len(values) for values, _ in regular)
    require_memory(32 * math.prod(shape) * len(layout.components), f"a frame of shape {shape}", "crop it")
    order = np.ix_(*(np.argsort(index) for _, index in regular))

    def read(array: Stored, frame: tuple[int, ...]) -> Array:
        """An array's values at the grid's nodes in one frame. A mask may lack some of the dimensions."""
        array_positions = positions_in(array, first)
        indices = dict(zip(others, frame, strict=True))
        index = [slice(None) if p in positions else indices.get(p, 0) for p in array_positions]
        kept = [p for p in array_positions if p in positions]
        values = array.read(index).transpose([kept.index(p) for p in positions if p in kept])
        values = values.reshape([first.shape[p] if p in kept else 1 for p in positions])
        return np.broadcast_to(values, shape)[order].ravel()

    flags = [flag for flag in layout.flags if positions_in(flag, first)]
    validity = Validity(options)

    def vectors(frame: tuple[int, ...]) -> Array:
        return np.stack([read(array, frame) for array in layout.components], axis=-1)

    def blanked(values: Array, frame: tuple[int, ...], frame_notes: list[Note]) -> Array:
        columns = {flag.variable: read(flag, frame) for flag in flags}
        return validity.blank(values, columns, lambda: whole_grid_neighbours(shape), frame_notes).reshape(*shape, -1)

    def load(frame: tuple[int, ...]) -> Array:
        frame, imaginary = frame[: len(others)], any(frame[len(others) :])
        values = vectors(frame)
        values = np.where(np.isnan(values), np.nan, values.imag) if imaginary else values.real
        frame_notes: list[Note] = []
        # If the first frame is empty, a later one decides the flags' rules now, so that any warning comes at the start.
        if flags and not any(frame) and not has_data(values):
            later = np.ndindex(*(first.shape[position] for position in others))
            deciding = next((one for one in later if has_data(vectors(one))), frame)
            blanked(vectors(deciding).real, deciding, frame_notes)
        values = blanked(values, frame, frame_notes)
        notes.extend(note for note in frame_notes if not any(frame) and note not in notes)
        return values

    axes = [Axis(axis.variable, values) for (_, axis), (values, _) in zip(layout.space, regular, strict=True)]
    auxiliaries = auxiliaries_of(layout.components, others, [axis.variable for axis in (*frames, *axes)], known)
    if any(array.data.dtype.kind == "c" for array in layout.components):
        if frames or any(np.any(read(array, ()).imag) for array in layout.components):
            frames.append(Axis(Variable("imaginary"), np.arange(2)))
        notes.append(complex_note(bool(frames)))
    components = [array.variable for array in layout.components]
    guessed = any(note.override == Option("axis_order") for note in notes)
    order_in_file = "".join(AXES[axis] for axis in np.argsort(positions)) if guessed else None
    source = FieldData(
        axes, components, frames, load, notes, auxiliaries, unnamed=bool(first.pick), guessed_order=order_in_file
    )
    labelling = [known.get(getattr(options, kind) or "") for kind in LABELS]
    if not any(labelling) or not all(one is None or positions_in(one, first) for one in labelling):
        return source

    def labels(frame: tuple[int, ...]) -> Array:
        columns = [read(one, frame[: len(others)]) if one else np.zeros(math.prod(shape)) for one in labelling]
        return np.stack(columns, axis=-1).reshape(*shape, -1)

    return replace(source, labels=labels)


def complex_note(as_two_frames: bool) -> Note:
    parts = "its parts are the frames imaginary = 0 and 1" if as_two_frames else "its imaginary part is 0"
    return Note(f"the field is complex: {parts}")


def _sorted_axis(axis: Axis, respaced: bool) -> tuple[Array, Array]:
    """(the ascending axis, each stored coordinate's index on it). `respaced` says that the user replaces it."""
    for find in (grid_axis, stretched_axis):
        values, index = find(axis.values, axis.variable)
        if len(values) == len(index) == len(np.unique(index)):
            return values, index
    if respaced:
        return np.arange(float(len(axis.values))), np.arange(len(axis.values))
    raise DataError(
        f"axis {axis.variable.name} repeats a value",
        "remove the repeated nodes",
        Option("spacing", phrase="give {} in place of the coordinates"),
    )


def frames_of(
    first: Stored, positions: list[int], known: Mapping[str, Stored], candidates: Sequence[str] = ()
) -> list[Axis]:
    """The frames' axes, for the dimensions of `first` at `positions`.

    `candidates` are the arrays that may be their coordinates, where dimensions have no names.
    """
    frames: list[Axis] = []
    for position in positions:
        length = first.shape[position]
        taken = [axis.variable.name for axis in frames]
        fitting = (name for name in candidates if known[name].shape == (length,) and name not in taken)
        name = first.dimensions[position] if first.dimensions else next(fitting, f"frame{len(frames) or ''}")
        if name in known and known[name].shape == (length,):
            frames.append(Axis(known[name].variable, np.asarray(known[name].data)))
        else:
            frames.append(Axis(Variable(name), np.arange(length)))
    return frames


def auxiliaries_of(
    components: Sequence[Stored], positions: list[int], axes: Sequence[Variable], known: Mapping[str, Stored]
) -> list[Auxiliary]:
    """The map projection, and the times, levels and the like that are no dimension of the frames."""
    first = components[0]
    taken = {axis.name for axis in axes}
    declared = {*first.variable.attribute("coordinates").split(), *(first.dimensions or ())}
    found = projections([one.variable for one in components], list(known.values()))
    for name, array in known.items():
        framing = name in declared or names.is_frame(array.variable)
        if framing and name not in taken and not array.pick and not array.variable.is_projection:
            if array.data.size == 1 and names.axis_of(array.variable) is None:
                found.append(Auxiliary(array.variable, np.asarray(array.data).reshape(())))
            elif (over := _frame_dimensions(array, first, positions)) is not None:
                found.append(Auxiliary(array.variable, np.asarray(array.data), over))
    return found


def _frame_dimensions(array: Stored, first: Stored, positions: list[int]) -> tuple[int, ...] | None:
    """The positions of an array's dimensions among those of the frames. None if it has any other dimension."""
    array_positions = positions_in(array, first) if array.dimensions else positions[: len(array.shape)]
    fits = (
        array_positions
        and set(array_positions) <= set(positions)
        and array.shape == tuple(first.shape[p] for p in array_positions)
    )
    return tuple(map(positions.index, array_positions)) if fits else None
