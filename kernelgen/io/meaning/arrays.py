"""Named arrays to a gridded field: the reasoning that .npz, NetCDF, HDF5, VTK and xarray input share."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from kernelgen.common.tensors import Array
from kernelgen.errors import DataError, quoted
from kernelgen.io import names
from kernelgen.io.meaning import validity
from kernelgen.io.meaning.axes import Stored, coordinate_axis, locate_axes, positions_in
from kernelgen.io.meaning.gridding import regular_axis
from kernelgen.io.model import Axis, ReadOptions, Source, Variable
from kernelgen.limits import require_memory


@dataclass(frozen=True)
class Layout:
    components: list[Stored]
    #: For x, y, z in turn: the position among the components' dimensions, and the coordinates as stored.
    space: list[tuple[int, Axis]]
    flags: list[Stored]


def find_layout(arrays: Sequence[Stored], options: ReadOptions, notes: list[str]) -> Layout:
    known = {array.variable.name: array for array in arrays}
    dimensions = {name for array in arrays for name in array.dimensions or ()}
    for word in options.columns:
        if word not in known and word not in dimensions:
            raise DataError(f"there is no {quoted(word)}; choose among {', '.join(sorted({*known, *dimensions}))}")
    rank = max((known[word].data.ndim for word in options.columns if word in known), default=math.inf)
    picked = [
        word
        for word in options.columns
        if word in dimensions or known[word].data.ndim < rank or coordinate_axis(known[word], options) is not None
    ]
    if options.columns and not picked and rank == 1:
        picked = [options.columns[0]]
    chosen = [known[word] for word in options.columns if word not in picked]
    if picked:
        letters = {word: axis for axis, word in enumerate(picked)}
    else:
        letters = {
            name: axis
            for name in sorted(dimensions)
            if (axis := names.axis_of(Variable(name), options.expected_coordinates)) is not None
        }
        letters |= {
            name: axis for name, array in known.items() if (axis := coordinate_axis(array, options)) is not None
        }
    flags = [array for array in arrays if validity.is_flag(array.variable.name, options)]
    taken = {*letters, *dimensions, *(flag.variable.name for flag in flags)}
    candidates = chosen or [array for array in arrays if array.variable.name not in taken and array.data.ndim]
    candidates = _unstack(candidates, known, letters, options)
    if not chosen:
        candidates = _alike(candidates, options)
    if not candidates:
        raise DataError(f"no components were found among {', '.join(known) or 'the arrays'}; give --columns")
    space = locate_axes(candidates[0], known, letters, options, notes)
    if not chosen:
        indices = names.choose_components([array.variable for array in candidates], list(space), options)
        if unused := [array.variable.name for i, array in enumerate(candidates) if i not in indices]:
            notes.append(f"not used: {', '.join(unused)} (override: --columns)")
        candidates = [candidates[i] for i in indices]
    if len({array.grid for array in candidates}) != 1:
        raise DataError("the components do not share one grid; interpolate staggered ones to common nodes")
    return Layout(candidates, list(space.values()), flags)


def as_source(
    arrays: Sequence[Stored], options: ReadOptions, notes: list[str], frame_names: Sequence[str] = ()
) -> Source:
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
            raise DataError(f"axis {axis.variable.name} is unevenly spaced or repeats a value; resample the data")
    require_memory(32 * math.prod(shape) * len(layout.components), f"a frame of shape {shape}", "crop it")
    order = np.ix_(*(np.argsort(index) for _, index in regular))

    def read(array: Stored, frame: tuple[int, ...]) -> Array:
        own = positions_in(array, first)
        index = [slice(None) if p in positions else dict(zip(others, frame, strict=True)).get(p, 0) for p in own]
        return array.read(index).transpose([[p for p in own if p in positions].index(p) for p in positions])[order]

    flags = [flag for flag in layout.flags if set(positions) <= set(positions_in(flag, first))]

    def load(frame: tuple[int, ...]) -> Array:
        values = np.stack([read(array, frame) for array in layout.components], axis=-1)
        said: list[str] = []
        values = validity.blank_missing(
            values, {flag.variable.name: read(flag, frame) for flag in flags}, options, False, said
        )
        notes.extend(note for note in said if not any(frame) and note not in notes)
        return values

    axes = [Axis(axis.variable, values) for (_, axis), (values, _) in zip(layout.space, regular, strict=True)]
    return Source(axes, [array.variable for array in layout.components], frames, load, notes)


def _unstack(
    arrays: list[Stored], known: Mapping[str, Stored], letters: Mapping[str, int], options: ReadOptions
) -> list[Stored]:
    """Split arrays such as velocity[x, y, 3] into velocity_x, velocity_y, velocity_z."""
    sizes = {2, 3, 6, len(options.expected_components)}
    lengths = [n for name in letters if name in known for n in known[name].shape]
    result = []
    for array in arrays:
        shape, dimensions = array.data.shape, array.dimensions
        if dimensions:
            places = [
                p for p, name in enumerate(dimensions) if name not in letters and not names.is_frame(Variable(name))
            ]
        else:
            places = [p for p in (0, len(shape) - 1) if shape.count(shape[p]) > lengths.count(shape[p])]
        places = [p for p in places if shape[p] in sizes and len(shape) > 1]
        if not places or sum(other.data.shape == shape for other in arrays) > 1:
            result.append(array)
            continue
        place = places[-1]
        kept = dimensions and dimensions[:place] + dimensions[place + 1 :]
        for index in range(shape[place]):
            suffix = "xyz"[index] if shape[place] <= 3 else f"c{chr(ord('a') + index)}"
            variable = replace(array.variable, name=f"{array.variable.name}_{suffix}")
            result.append(Stored(variable, array.data, kept, pick=(place, index)))
    return result


def _alike(arrays: list[Stored], options: ReadOptions) -> list[Stored]:
    """Those on the grid of the expected components, or else on the largest grid that several share."""
    counts = Counter(array.grid for array in arrays)
    if not counts:
        return []
    expected = {array.grid for array in arrays if array.variable.name in options.expected_components}
    if len(expected) > 1:
        return arrays
    best = max(expected or counts, key=lambda grid: (counts[grid] > 1, math.prod(n for _, n in grid)))
    return [array for array in arrays if array.grid == best]
