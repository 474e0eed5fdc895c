"""What the readers return and the writers take."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from kernelgen.common.messages import Note
from kernelgen.common.tensors import Array


@dataclass(frozen=True)
class Variable:
    name: str
    unit: str = ""
    #: What the input file called it, where that differs.
    label: str = ""

    def __str__(self) -> str:
        return f"{self.name} [{self.unit}]" if self.unit else self.name


@dataclass(frozen=True)
class Axis:
    variable: Variable
    values: Array
    #: Further attributes to keep, such as a time axis's calendar.
    attributes: Mapping[str, str] = field(default_factory=dict)

    @property
    def step(self) -> float:
        """The spacing, if the axis is regular."""
        return float(np.ptp(self.values)) / (len(self.values) - 1)


@dataclass(frozen=True)
class ReadOptions:
    """Overrides for each guess. docs/files.md describes them under their command-line names."""

    columns: Sequence[str] = ()
    valid: str | None = None
    zeros: str | None = None
    missing_value: float | None = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    skip_lines: int | None = None
    spacing: Sequence[float] = ()
    axis_order: str | None = None
    #: Names to look for first: those of the spec that the data are meant for.
    expected_coordinates: Sequence[str] = ()
    expected_components: Sequence[str] = ()


@dataclass(frozen=True)
class Source:
    """Frames of a vector field on one regular grid with ascending axes."""

    axes: Sequence[Axis]
    components: Sequence[Variable]
    #: Time, level and the like. Empty for a single frame.
    frames: Sequence[Axis]
    #: A frame's index -> (nx, ny, ..., m), with NaN at missing nodes.
    load: Callable[[tuple[int, ...]], Array]
    #: How the file was read, one guess to a line.
    notes: list[Note]

    @property
    def shape(self) -> tuple[int, ...]:
        return shape_of(self.axes)

    def indices(self) -> Iterator[tuple[int, ...]]:
        return np.ndindex(shape_of(self.frames))


@dataclass(frozen=True)
class Header:
    """All about an output but its values, which follow frame by frame as one array for each variable."""

    axes: Sequence[Axis]
    #: The field's components, then the other variables.
    variables: Sequence[Variable]
    component_count: int
    frames: Sequence[Axis]
    notes: Sequence[str]
    #: If set, the axes are the coordinates of a list of points, not a grid.
    scattered: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return shape_of(self.axes[:1] if self.scattered else self.axes)


def shape_of(axes: Sequence[Axis]) -> tuple[int, ...]:
    return tuple(len(axis.values) for axis in axes)
