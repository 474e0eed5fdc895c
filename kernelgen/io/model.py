"""What the readers return and the writers take."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

import numpy as np

from kernelgen.common.choices import TIME_NAMES
from kernelgen.common.messages import Note
from kernelgen.common.regular import is_even
from kernelgen.common.tensors import Array


class Role(StrEnum):
    """What an axis or a variable is. Saved fields hold these words."""

    #: The role has not been decided yet.
    UNDECIDED = "undecided"
    CARTESIAN = "cartesian"
    LONGITUDE = "longitude"
    LATITUDE = "latitude"
    #: A radius or an angle that was not turned into Cartesian coordinates.
    CURVILINEAR = "curvilinear"
    TIME = "time"
    #: It counts frames, and says nothing of the time between them.
    FRAME_NUMBER = "frame number"
    #: Anything else that tells frames apart: a level, an ensemble's member, a label.
    LEVEL = "level"
    GRID_MAPPING = "grid mapping"
    COMPONENT = "component"
    SPEED = "speed"
    BEARING = "bearing"
    #: A flag in an output, such as `filled`: 1 at the nodes that it marks, and 0 elsewhere.
    MARK = "mark"


@dataclass(frozen=True)
class Meaning:
    """What reading has decided about an axis or a variable. Later stages go by this, and never by its name."""

    role: Role = Role.UNDECIDED
    #: For a longitude or latitude: whether it refers to a rotated pole.
    rotated: bool = False
    #: Whether it lies on a map projection, even if the file does not say on which.
    projected: bool = False
    #: -1 for an axis that runs down, or a component that points west, south or down. 1 for the opposite, and 0 if the
    #: file does not say.
    sign: int = 0
    #: For a component: whether it is known to point east or north, and not along a map's axes.
    earth_relative: bool = False
    #: For dates: the CF name of their calendar.
    calendar: str = ""

    @property
    def is_geographic(self) -> bool:
        return self.role in (Role.LONGITUDE, Role.LATITUDE)


@dataclass(frozen=True)
class Variable:
    name: str
    unit: str = ""
    #: What the input file called it, where that differs.
    label: str = ""
    #: What the file says of it, under the names of the CF conventions.
    attributes: Mapping[str, Any] = field(default_factory=dict, compare=False)
    meaning: Meaning = field(default=Meaning(), compare=False)

    @property
    def is_projection(self) -> bool:
        """Whether it is a CF grid mapping, which has attributes and no values."""
        return not self.attributes.keys().isdisjoint(("grid_mapping_name", "crs_wkt", "spatial_ref"))

    @property
    def is_mark(self) -> bool:
        return self.meaning.role is Role.MARK

    def attribute(self, name: str) -> str:
        return str(self.attributes.get(name, "")).strip()

    def __str__(self) -> str:
        return f"{self.name} [{self.unit}]" if self.unit else self.name


@dataclass(frozen=True)
class Axis:
    variable: Variable
    values: Array

    @property
    def step(self) -> float:
        """The spacing, if the axis is regular."""
        return float(np.ptp(self.values)) / (len(self.values) - 1) if len(self.values) > 1 else 1.0

    @property
    def is_even(self) -> bool:
        return is_even(self.values)


@dataclass(frozen=True)
class Auxiliary:
    """A coordinate of the frames that is no dimension, such as each file's time. A map projection is one too."""

    variable: Variable
    values: Array
    #: The positions of its dimensions among the frames'.
    over: tuple[int, ...] = ()

    def at(self, frame: Sequence[int]) -> Any:
        return self.values[tuple(frame[position] for position in self.over)]


@dataclass(frozen=True)
class ReadOptions:
    """Overrides for each guess. docs/files.md describes them under their command-line names."""

    columns: Sequence[str] = ()
    #: How many of `columns` are axes, if the caller has told them apart.
    axis_count: int | None = None
    valid: str | None = None
    zeros: str | None = None
    missing_value: float | None = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    skip_lines: int | None = None
    spacing: Sequence[float] = ()
    axis_order: str | None = None
    #: "cartesian", "cylindrical" or "axisymmetric", in place of what the names suggest.
    coordinates: str | None = None
    #: What a direction beside a speed means: "from", "to" or "math".
    direction: str | None = None
    crop: str | None = None
    #: "si" to convert lengths, times and values.
    units: str | None = None
    #: The columns that label the samples' tracks and their groups.
    tracks: str | None = None
    groups: str | None = None
    #: Whether each distinct time is a frame, however few samples it has.
    in_time: bool = False
    #: The time between numbered frames.
    time_step: float | None = None
    #: Whether the samples lie on a surface over their sources, so that a height is a coordinate even if it is constant.
    survey: bool = False
    #: Names to look for first: those of the spec that the data are meant for.
    expected_coordinates: Sequence[str] = ()
    expected_components: Sequence[str] = ()
    #: Whether kernelgen wrote the file. Its `outlier` flag then describes the original input, and is not applied.
    own_output: bool = False

    @property
    def time_axis(self) -> int | None:
        """The index of time among the expected coordinates, if the data are meant for a law in time."""
        return next((axis for axis, name in enumerate(self.expected_coordinates) if name in TIME_NAMES), None)


@dataclass(frozen=True)
class FieldData:
    """Frames of a vector field, on one grid with ascending axes or at scattered points."""

    axes: Sequence[Axis]
    components: Sequence[Variable]
    #: Time, level and the like. Empty for a single frame.
    frames: Sequence[Axis]
    #: A frame's index -> its m components, (nx, ny, ..., m), with NaN at missing nodes. For n scattered samples in d
    #: dimensions it is (n, d + m), with the coordinates first.
    load: Callable[[tuple[int, ...]], Array]
    #: How the file was read, one guess to a line.
    notes: list[Note]
    auxiliaries: Sequence[Auxiliary] = ()
    #: If set, the axes list the samples' coordinates, for all frames together (but see `thinning`).
    scattered: bool = False
    #: If set, the components' names were made up, and say nothing of what they are.
    unnamed: bool = False
    #: If tracks or groups were asked for: a frame's index -> each sample's track and group, (nx, ny, ..., 2) or (n, 2).
    labels: Callable[[tuple[int, ...]], Array] | None = None
    #: If one projection of the field was measured at each point, as by a radar or on a staggered grid: a frame's index
    #: -> (n, 2 d + 1), with the point, the reading and its direction. The fit then uses these.
    readings: Callable[[tuple[int, ...]], Array] | None = None
    #: The number of scattered samples over the number that the axes list. A long series lists only some.
    thinning: float = 1.0
    #: How the arrays were taken to be indexed, such as "xy", if neither the file nor the user said.
    guessed_order: str | None = None
    #: For a map that was revolved about z: the tensor rank of each quantity among the components.
    ranks: Sequence[int] = ()
    #: If columns hold the samples' standard errors: a frame's index -> (..., 1 or m), in the components' units.
    noise: Callable[[tuple[int, ...]], Array] | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return (round(len(self.axes[0].values) * self.thinning),) if self.scattered else shape_of(self.axes)

    @property
    def projection(self) -> Variable | None:
        return next((one.variable for one in self.auxiliaries if one.variable.is_projection), None)

    @property
    def layout(self) -> str:
        if self.scattered:
            return "scattered"
        return "regular" if all(axis.is_even for axis in self.axes) else "stretched"

    def indices(self) -> Iterator[tuple[int, ...]]:
        return np.ndindex(shape_of(self.frames))

    def first_frame(self) -> Array:
        return self.load(next(self.indices()))


@dataclass(frozen=True)
class Header:
    """The description of an output. Its values follow frame by frame, as one array for each variable."""

    axes: Sequence[Axis]
    #: The field's components, then the other variables.
    variables: Sequence[Variable]
    component_count: int
    frames: Sequence[Axis]
    notes: Sequence[str]
    #: If set, the axes are the coordinates of a list of points, not a grid.
    scattered: bool = False
    auxiliaries: Sequence[Auxiliary] = ()
    #: The spec's parameters that were estimated: name -> (value, standard error).
    parameters: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    #: If the points lie on a surface: the indices of its triangles' corners, or in a plane of its segments' ends.
    cells: Array | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return shape_of(self.axes[:1] if self.scattered else self.axes)

    def coordinates(self) -> list[tuple[Variable, Array]]:
        """The coordinates of space and of the frames, without map projections."""
        extra = [(one.variable, one.values) for one in self.auxiliaries if not one.variable.is_projection]
        return [(axis.variable, axis.values) for axis in (*self.axes, *self.frames)] + extra


def shape_of(axes: Sequence[Axis]) -> tuple[int, ...]:
    return tuple(len(axis.values) for axis in axes)


def as_auxiliaries(frames: Sequence[Axis]) -> list[Auxiliary]:
    return [Auxiliary(axis.variable, axis.values, (position,)) for position, axis in enumerate(frames)]
