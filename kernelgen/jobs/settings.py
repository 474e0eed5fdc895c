"""What a user asks of `apply`, `decompose` and `evaluate`. What the data are is in `inputs/facts.py`."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from kernelgen.common import choices
from kernelgen.common.choices import require_choice
from kernelgen.common.tensors import Array, Shape
from kernelgen.io.model import Axis
from kernelgen.runtime.regression.inputs.options import FitOptions
from kernelgen.runtime.regression.inputs.walls.wall import Surface, Wall, as_list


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
    #: Which of choices.LABELS the samples are to be labelled with.
    labelled: Sequence[str] = ()
    #: The columns or variables that hold the samples' standard errors.
    noise_columns: Sequence[str] = ()
    #: Among choices.DERIVED.
    derive: Sequence[str] = ()
    density: float | None = None
    viscosity: float = 0.0
    #: Whether a series is fitted as one, the times at which it is then wanted, and the time between numbered frames.
    in_time: bool = False
    times: Axis | None = None
    time_step: float | None = None
    #: Whether the user has said that axes called r or phi are Cartesian.
    straight_axes: bool = False
    #: The last coordinate of a survey's map.
    height: float | None = None
    #: The one direction along which all was read.
    along: Sequence[float] = ()

    @property
    def estimated(self) -> list[str]:
        """The names of the parameters that the fit is to learn."""
        return [self.fit.estimate] if isinstance(self.fit.estimate, str) else list(self.fit.estimate)

    @property
    def slip(self) -> bool:
        """Whether the fluid may slide along a surface. One that has a wall shear does not."""
        return "wall_shear" not in self.derive

    def with_fit(self, options: FitOptions, walls: Sequence[Wall] | str | None) -> "Settings":
        if isinstance(walls, str):
            require_choice("walls", walls, choices.WALLS)
            return replace(self, fit=options, solid_gaps=True)
        stuck = [
            replace(one, slip=False) if isinstance(one, Surface) and not self.slip else one for one in as_list(walls)
        ]
        return replace(self, fit=replace(options, walls=stuck))
