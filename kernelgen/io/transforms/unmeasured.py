"""Components that a spec has beside its vector and a file lacks, such as the pressure of a Stokes flow."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from kernelgen.common.messages import Note, Option
from kernelgen.common.tensors import Array
from kernelgen.io.meaning.components import is_vector
from kernelgen.io.model import FieldData, ReadOptions, Variable


def with_unmeasured(source: FieldData, options: ReadOptions) -> FieldData:
    """The source with NaN for the spec's further components, if the file holds only the vector."""
    dimension, names = len(options.expected_coordinates), options.expected_components
    vector, others = source.components[:dimension], source.components[dimension:]
    if len(vector) < dimension or len(names) <= dimension or (others and not _lies_across(source, options)):
        return source
    if others:
        source.notes.append(Note(f"{others[0].name} lies across the plane, and is not used", Option("columns")))
    absent = names[dimension:]
    source.notes.append(_note_on(absent))

    def load(frame: tuple[int, ...]) -> Array:
        values = source.load(frame)
        values = values[..., : values.shape[-1] - len(others)]
        return np.concatenate([values, np.full((*values.shape[:-1], len(absent)), np.nan)], axis=-1)

    return replace(source, components=[*vector, *map(Variable, absent)], load=load)


def with_unmeasured_by_name(source: FieldData, names: Sequence[str]) -> FieldData:
    """The source with NaN for the spec's components that it lacks, if its own have the spec's names."""
    lowered = [name.lower() for name in names]
    given = [one.name if one.name in names else one.name.lower() for one in source.components]
    if len(given) >= len(names) or source.readings or not set(given) <= {*names, *lowered}:
        return source
    places = [names.index(name) if name in names else lowered.index(name) for name in given]
    measured = dict(zip(places, source.components, strict=True))
    source.notes.append(_note_on([name for place, name in enumerate(names) if place not in measured]))

    def spread(load: Callable[[tuple[int, ...]], Array], absent: float) -> Callable[[tuple[int, ...]], Array]:
        def with_all(frame: tuple[int, ...]) -> Array:
            coordinates, values = np.split(load(frame), [-len(places)], axis=-1)
            every = np.full((*values.shape[:-1], len(names)), absent)
            every[..., places] = values
            return np.concatenate([coordinates, every], axis=-1)

        return with_all

    components = [measured.get(place, Variable(name)) for place, name in enumerate(names)]
    noise = source.noise and spread(source.noise, 0.0)
    return replace(source, components=components, load=spread(source.load, np.nan), noise=noise)


def _note_on(absent: Sequence[str]) -> Note:
    return Note(f"{', '.join(absent)} has no samples, and is found up to what the constraints leave free")


def _lies_across(source: FieldData, options: ReadOptions) -> bool:
    """Whether the file's third component is out of the plane, as in stereo PIV, while the spec's is not."""
    guessed = not options.columns and not source.unnamed
    spec = [Variable(name) for name in options.expected_components]
    return guessed and len(source.axes) == 2 and is_vector(source.components) and not is_vector(spec)
