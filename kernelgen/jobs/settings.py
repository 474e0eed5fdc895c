"""What a user asks of `apply` and `decompose`."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from kernelgen.common import choices
from kernelgen.common.choices import require_choice
from kernelgen.common.tensors import Array, Shape
from kernelgen.runtime.regression.inputs.options import FitOptions
from kernelgen.runtime.regression.inputs.samples import Wall


@dataclass(frozen=True)
class Settings:
    split: bool = False
    boundary: str = "open"
    method: str = "spline"
    refine: int = 1
    #: Evaluate here, in the data's coordinates, instead of on a grid.
    points: Array | None = None
    shear: str = "mandel"
    fill_value: float | None = None
    workers: int | None = None
    gaps: str = "fill"
    #: Node counts of an even output grid over the samples' extent.
    grid: Shape | None = None
    fit: FitOptions = field(default_factory=FitOptions)
    #: Whether masked regions are solid.
    solid_gaps: bool = False
    error_bars: bool = False
    #: Whether the fields themselves are wanted, to be saved.
    saved: bool = False
    #: Which of choices.LABELS each frame has, and whether it has readings along directions.
    labelled: Sequence[str] = ()
    directed: bool = False
    #: Among choices.DERIVED.
    derive: Sequence[str] = ()
    density: float | None = None
    viscosity: float = 0.0
    #: Whether a series is fitted as one, the times at which it is then wanted, and the time between numbered frames.
    in_time: bool = False
    times: Array | None = None
    time_step: float | None = None
    #: Whether the user has said that axes called r or phi are Cartesian.
    straight_axes: bool = False
    #: As a `FieldData` has them.
    ranks: Sequence[int] = ()
    #: The last coordinate of a survey's map.
    height: float | None = None
    #: The one direction along which all was read.
    along: Sequence[float] = ()

    def with_fit(self, options: FitOptions, walls: Sequence[Wall] | str | None) -> "Settings":
        if isinstance(walls, str):
            require_choice("walls", walls, choices.WALLS)
            return replace(self, fit=options, solid_gaps=True)
        return replace(self, fit=replace(options, walls=walls or ()))
