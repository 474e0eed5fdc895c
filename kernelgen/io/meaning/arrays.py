"""Named arrays to a gridded field: the reasoning that .npz, NetCDF, HDF5, VTK and xarray input share."""

import math

import numpy as np

from kernelgen.common.messages import Note
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError
from kernelgen.io.contents import Arrays, Stored
from kernelgen.io.meaning import validity
from kernelgen.io.meaning.axes import positions_in
from kernelgen.io.meaning.gridding import regular_axis
from kernelgen.io.meaning.layout import find_layout
from kernelgen.io.model import Axis, Source, Variable
from kernelgen.limits import require_memory


def as_source(contents: Arrays) -> Source:
    arrays, options, notes, frame_names = contents.arrays, contents.options, contents.notes, contents.frame_names
    layout = find_layout([array for array in arrays if array.variable.name not in frame_names], options, notes)
    first, known = layout.components[0], {array.variable.name: array for array in arrays}
    positions = [position for position, _ in layout.space]
    others = [position for position, n in enumerate(first.shape) if position not in positions and n > 1]
    unnamed = iter([name for name in frame_names if known[name].data.size > 1])
    frames: list[Axis] = []
    for position in others:
        name = first.dimensions[position] if first.dimensions else next(unnamed, f"frame{len(frames) or ''}")
        if name in known and known[name].shape == (first.shape[position],):
            frames.append(Axis(known[name].variable, np.asarray(known[name].data), known[name].attributes))
        else:
            frames.append(Axis(Variable(name), np.arange(first.shape[position])))
    regular = [regular_axis(axis.values, axis.variable) for _, axis in layout.space]
    shape = tuple(len(values) for values, _ in regular)
    for (_, axis), (values, index) in zip(layout.space, regular, strict=True):
        if not np.array_equal(np.sort(index), np.arange(len(values))):
            raise DataError(f"axis {axis.variable.name} is unevenly spaced or repeats a value", "resample the data")
    require_memory(32 * math.prod(shape) * len(layout.components), f"a frame of shape {shape}", "crop it")
    order = np.ix_(*(np.argsort(index) for _, index in regular))

    def read(array: Stored, frame: tuple[int, ...]) -> Array:
        own = positions_in(array, first)
        index = [slice(None) if p in positions else dict(zip(others, frame, strict=True)).get(p, 0) for p in own]
        return array.read(index).transpose([[p for p in own if p in positions].index(p) for p in positions])[order]

    flags = [flag for flag in layout.flags if set(positions) <= set(positions_in(flag, first))]

    def load(frame: tuple[int, ...]) -> Array:
        values = np.stack([read(array, frame) for array in layout.components], axis=-1)
        said: list[Note] = []
        values = validity.blank_missing(
            values, {flag.variable.name: read(flag, frame) for flag in flags}, options, False, said
        )
        notes.extend(note for note in said if not any(frame) and note not in notes)
        return values

    axes = [Axis(axis.variable, values) for (_, axis), (values, _) in zip(layout.space, regular, strict=True)]
    return Source(axes, [array.variable for array in layout.components], frames, load, notes)
