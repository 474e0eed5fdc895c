"""A description of the data, which is independent of the user's options, and the arrays of one frame."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from kernelgen.common.tensors import Array
from kernelgen.errors import DataError
from kernelgen.io.model import Axis, FieldData, Variable, shape_of


@dataclass(frozen=True, eq=False)
class Facts:
    """All that a job knows of the data before it sees a frame. Unlike a `FieldData`, it can be sent to a worker."""

    axes: Sequence[Axis]
    components: Sequence[Variable]
    #: The CF grid mapping.
    projection: Variable | None = None
    #: The mean number of samples in a frame if they are scattered, and None on a grid.
    scattered_count: int | None = None
    frame_count: int = 1
    #: Whether each frame has readings along directions.
    directed: bool = False
    #: For a map that was revolved about z, the tensor rank of each quantity among the components. Otherwise empty.
    ranks: Sequence[int] = ()

    @classmethod
    def of(cls, source: FieldData) -> "Facts":
        frame_count = math.prod(shape_of(source.frames))
        count = max(source.shape[0] // frame_count, 1) if source.scattered else None
        directed = source.readings is not None
        return cls(source.axes, source.components, source.projection, count, frame_count, directed, source.ranks)

    @property
    def scattered(self) -> bool:
        return self.scattered_count is not None

    @property
    def samples_in_a_frame(self) -> int:
        return self.scattered_count or math.prod(shape_of(self.axes))


class Frame(NamedTuple):
    """The arrays of one frame, as `FieldData` gives them."""

    values: Array
    #: Each sample's track and group, along a last axis.
    labels: Array | None = None
    readings: Array | None = None
    noise: Array | None = None


def frame_of(source: FieldData, index: tuple[int, ...]) -> Frame:
    values = source.load(index)

    def for_each_sample(columns: Array) -> Array:
        if columns[..., 0].size != values[..., 0].size:
            raise DataError("a map that is turned about its axis has no tracks or groups", "leave them out")
        return columns.reshape(*values.shape[:-1], columns.shape[-1])

    labels = for_each_sample(source.labels(index)) if source.labels else None
    noise = for_each_sample(source.noise(index)) if source.noise else None
    return Frame(values, labels, source.readings(index) if source.readings else None, noise)
