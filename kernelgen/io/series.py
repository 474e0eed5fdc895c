"""Several files on one grid as one series. One file is open at a time."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from kernelgen.common.messages import Note
from kernelgen.errors import DataError
from kernelgen.io.model import Auxiliary, Axis, Source, Variable, shape_of
from kernelgen.io.times import in_unit_of


def joined(paths: Sequence[Path], read: Callable[[Path], Source]) -> Source:
    first = read(paths[0])
    if len(paths) == 1:
        return first
    current = {0: first}

    def source(number: int) -> Source:
        if number not in current:
            current.clear()
            current[number] = _matching(read(paths[number]), first, paths[number])
        return current[number]

    name = "file" if any(axis.variable.name == "frame" for axis in first.frames) else "frame"
    first.notes.append(Note(f"{name} counts the files in the order given, from {paths[0].name} to {paths[-1].name}"))
    frames = [Axis(Variable(name), np.arange(len(paths)))]
    auxiliaries = [one for one in first.auxiliaries if one.variable.is_projection]
    every = [_coordinates(source(number)) for number in range(len(paths) if _coordinates(first) else 1)]
    for position, (key, own) in enumerate(every[0].items()):
        if any(key not in other for other in every):
            continue
        values = np.array([in_unit_of(own.variable, other[key].variable, other[key].values) for other in every])
        over, same = tuple(1 + place for place in own.over), bool((values == values[0]).all())
        variable = own.variable
        if position < len(first.frames):
            frames.append(Axis(variable, own.values) if same else Axis(Variable(key), np.arange(len(own.values))))
            variable = replace(variable, name=f"{key}_value")
        if not same:
            auxiliaries.append(Auxiliary(variable, values, (0, *over)))
        elif position >= len(first.frames):
            auxiliaries.append(replace(own, over=over))
    return replace(first, frames=frames, auxiliaries=auxiliaries, load=lambda frame: source(frame[0]).load(frame[1:]))


def _coordinates(source: Source) -> dict[str, Auxiliary]:
    """Those of a file's own frames, dimensions first."""
    own = [Auxiliary(axis.variable, axis.values, (position,)) for position, axis in enumerate(source.frames)]
    return {one.variable.name: one for one in (*own, *source.auxiliaries) if not one.variable.is_projection}


def _matching(source: Source, first: Source, path: Path) -> Source:
    layouts = [
        (shape_of(one.axes), [(axis.variable.name, len(axis.values)) for axis in one.frames], one.components)
        for one in (source, first)
    ]
    if layouts[0] != layouts[1] or not all(
        np.allclose(a.values, b.values, rtol=0, atol=0.01 * (b.values[1] - b.values[0]))
        for a, b in zip(source.axes, first.axes, strict=True)
    ):
        raise DataError(
            f"{path}: its grid or components differ from the first file's",
            "put {name} in the output's name to get one output for each file",
        )
    return source
