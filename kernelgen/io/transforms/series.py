"""Several files as one series, which is read one file at a time, or as the components of one field."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from kernelgen.common.messages import Note, Option
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError
from kernelgen.io.contents import NoSamplesError
from kernelgen.io.meaning.components import choose_components
from kernelgen.io.model import Auxiliary, Axis, FieldData, ReadOptions, Variable, as_auxiliaries
from kernelgen.io.times import in_unit_of, is_time_coordinate
from kernelgen.io.units import same_unit

# A series of scattered samples keeps about this many positions in memory, for its extent.
_KEPT_PLACES = 200_000


def joined(paths: Sequence[Path], read: Callable[[Path], FieldData], first: FieldData, leader: int = 0) -> FieldData:
    """The files as frames of one series. `first` is the field of `paths[leader]`, the first file with samples."""
    if len(paths) == 1:
        return first
    leading = first
    current: dict[int, FieldData] = {}

    def source(number: int) -> FieldData:
        if number == leader:  # the series shares its notes, some of which appear only when its values are loaded
            return leading
        if number not in current:
            current.clear()
            try:
                current[number] = _matching(read(paths[number]), leading, paths[number])
            except NoSamplesError:
                current[number] = _emptied(leading)
                note = Note(f"{paths[number].name} holds no samples, and is an empty frame", doubtful=True)
                leading.notes.extend({note} - set(leading.notes))
        return current[number]

    name = "file" if any(axis.variable.name == "frame" for axis in first.frames) else "frame"
    first.notes.append(Note(f"{name} counts the files in the order given, from {paths[0].name} to {paths[-1].name}"))
    frames = [Axis(Variable(name), np.arange(len(paths)))]
    auxiliaries = [one for one in first.auxiliaries if one.variable.is_projection]
    file_count = len(paths) if _coordinates(first) else 1
    every = [_coordinates(source(number)) for number in range(file_count)]
    for position, (key, auxiliary) in enumerate(every[0].items()):
        if any(key not in other for other in every):
            continue
        values = np.array([in_unit_of(auxiliary.variable, other[key].variable, other[key].values) for other in every])
        over = tuple(1 + place for place in auxiliary.over)
        same = bool((values == values[0]).all())
        variable = auxiliary.variable
        if position < len(first.frames):
            frames.append(
                Axis(variable, auxiliary.values) if same else Axis(Variable(key), np.arange(len(auxiliary.values)))
            )
            variable = replace(variable, name=f"{key}_value")
        if not same:
            auxiliaries.append(Auxiliary(variable, values, (0, *over)))
        elif position >= len(first.frames):
            auxiliaries.append(replace(auxiliary, over=over))
    if first.scattered:
        stride = math.ceil(len(paths) * len(first.axes[0].values) / _KEPT_PLACES)
        counts, places = zip(*(_thinned(source(number), stride) for number in range(len(paths))), strict=True)
        axes = [replace(axis, values=np.concatenate(lines)) for axis, *lines in zip(first.axes, *places, strict=True)]
        first = replace(first, axes=axes, thinning=sum(counts) / len(axes[0].values))

    def of_each_file(member: str) -> Any:
        if getattr(first, member) is None:
            return None
        return lambda frame: getattr(source(frame[0]), member)(frame[1:])

    loaders = {member: of_each_file(member) for member in ("load", "labels", "readings")}
    return replace(first, frames=frames, auxiliaries=auxiliaries, **loaders)


def _emptied(source: FieldData) -> FieldData:
    """A source of the same layout, without samples and with NaN for its times."""

    def empty_loader(load: Callable[[tuple[int, ...]], Array] | None, value: float) -> Any:
        if load is None:
            return None
        return lambda frame: load(frame)[:0] if source.scattered else np.full(load(frame).shape, value)

    def untimed(coordinate: Any) -> Any:
        is_time = is_time_coordinate(coordinate.variable)
        return replace(coordinate, values=np.full(coordinate.values.shape, np.nan)) if is_time else coordinate

    return replace(
        source,
        axes=[replace(axis, values=axis.values[:0]) if source.scattered else axis for axis in source.axes],
        frames=list(map(untimed, source.frames)),
        auxiliaries=list(map(untimed, source.auxiliaries)),
        load=empty_loader(source.load, np.nan),
        labels=empty_loader(source.labels, 0),
        readings=empty_loader(source.readings, np.nan),
    )


def _thinned(source: FieldData, stride: int) -> tuple[int, list[Array]]:
    """(the number of samples, the coordinates of some of them and of the outermost)."""
    ends = [end(axis.values) for axis in source.axes for end in (np.argmin, np.argmax) if len(axis.values)]
    kept = np.union1d(np.arange(0, len(source.axes[0].values), stride), np.array(ends, int))
    return source.shape[0], [axis.values[kept] for axis in source.axes]


def _coordinates(source: FieldData) -> dict[str, Auxiliary]:
    """The coordinates of a file's own frames, with the dimensions first."""
    frame_levels = as_auxiliaries(source.frames)
    return {one.variable.name: one for one in (*frame_levels, *source.auxiliaries) if not one.variable.is_projection}


def side_by_side(sources: Sequence[FieldData], paths: Sequence[Path], options: ReadOptions) -> FieldData:
    """The field with one component from each source, in the order that their names give."""
    first = sources[0]
    for source, path in zip(sources, paths, strict=True):
        times = (
            np.array_equal(a.values, in_unit_of(a.variable, b.variable, b.values))
            for a, b in zip(source.frames, first.frames, strict=True)
        )
        if not _same_grid(source, first) or source.scattered or not all(times):
            raise DataError(
                f"{path}: its grid or times differ from the first file's",
                "give components on one grid",
                Option("columns", phrase="name staggered ones with {}"),
            )
    order = choose_components([source.components[0] for source in sources], range(len(first.axes)), options)
    ordered = [sources[index] for index in order]
    first.notes.extend(note for source in sources[1:] for note in source.notes if note not in first.notes)
    first.notes.append(Note(f"one component from each of {', '.join(paths[index].name for index in order)}"))
    return replace(
        first,
        components=[source.components[0] for source in ordered],
        load=lambda frame: np.concatenate([source.load(frame) for source in ordered], axis=-1),
    )


def _same_grid(source: FieldData, first: FieldData) -> bool:
    layouts = [
        (len(one.axes), one.scattered or one.shape, [(axis.variable.name, len(axis.values)) for axis in one.frames])
        for one in (source, first)
    ]
    return layouts[0] == layouts[1] and (
        first.scattered
        or all(
            np.allclose(a.values, b.values, rtol=0, atol=0.01 * np.diff(b.values).min())
            for a, b in zip(source.axes, first.axes, strict=True)
        )
    )


def _matching(source: FieldData, first: FieldData, path: Path) -> FieldData:
    units = all(same_unit(a.variable.unit, b.variable.unit) for a, b in zip(source.axes, first.axes, strict=False))
    if not (_same_grid(source, first) and units) or source.components != first.components:
        raise DataError(
            f"{path}: its grid or components differ from the first file's",
            "put {name} in the output's name to get one output for each file",
        )
    return source
