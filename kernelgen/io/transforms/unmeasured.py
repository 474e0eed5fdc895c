"""Components that a spec has beside its vector and a file lacks, such as the pressure of a Stokes flow."""

from dataclasses import replace

import numpy as np

from kernelgen.common.messages import Note, Option
from kernelgen.common.tensors import Array
from kernelgen.io.meaning.components import is_vector
from kernelgen.io.model import FieldData, ReadOptions, Variable


def with_unmeasured(source: FieldData, options: ReadOptions) -> FieldData:
    """With NaN for them, if the file holds only the vector."""
    dimension, names = len(options.expected_coordinates), options.expected_components
    vector, others = source.components[:dimension], source.components[dimension:]
    if len(vector) < dimension or len(names) <= dimension or (others and not _lies_across(source, options)):
        return source
    if others:
        source.notes.append(Note(f"{others[0].name} lies across the plane, and is not used", Option("columns")))
    absent = names[dimension:]
    source.notes.append(Note(f"{', '.join(absent)} has no samples, and is found up to what the constraints leave free"))

    def load(frame: tuple[int, ...]) -> Array:
        values = source.load(frame)
        values = values[..., : values.shape[-1] - len(others)]
        return np.concatenate([values, np.full((*values.shape[:-1], len(absent)), np.nan)], axis=-1)

    return replace(source, components=[*vector, *map(Variable, absent)], load=load)


def _lies_across(source: FieldData, options: ReadOptions) -> bool:
    """Whether the file's third component is its vector's own, as in stereo PIV, where the spec's third is not."""
    guessed = not options.columns and not source.unnamed
    spec = [Variable(name) for name in options.expected_components]
    return guessed and len(source.axes) == 2 and is_vector(source.components) and not is_vector(spec)
