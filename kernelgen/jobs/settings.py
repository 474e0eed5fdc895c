"""The user's options for `apply`, `decompose` and `evaluate`. `inputs/facts.py` describes the data themselves."""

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
    #: Whether the complement is wanted too, as in `decompose`.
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
    #: The quantities to derive, from choices.DERIVED.
    derive: Sequence[str] = ()
    density: float | None = None
    viscosity: float = 0.0
    #: Whether a series is fitted as one, the times at which it is then wanted, and the time between numbered frames.
    in_time: bool = False
    times: Axis | None = None
    time_step: float | None = None
    #: Whether the user has said that axes called r or phi are Cartesian.
    straight_axes: bool = False
    #: The height of the output map: the value of its last coordinate.
    height: float | None = None
    #: If each sample is a single reading, the direction along which all were taken.
    along: Sequence[float] = ()

    @property
    def estimated(self) -> list[str]:
        """The names of the parameters that the fit is to learn."""
        return [self.fit.estimate] if isinstance(self.fit.estimate, str) else list(self.fit.estimate)

    @property
    def slip(self) -> bool:
        """Whether the fluid may slide along a wall. Asking for the wall shear implies that it does not."""
        return "wall_shear" not in self.derive

    def with_fit(self, options: FitOptions, walls: Sequence[Wall] | str | None) -> "Settings":
        """These settings with the fit's options and walls. The walls "missing" make masked regions solid."""
        if isinstance(walls, str):
            require_choice("walls", walls, choices.WALLS)
            return replace(self, fit=options, solid_gaps=True)
        surfaces = [
            replace(one, slip=False) if isinstance(one, Surface) and not self.slip else one for one in as_list(walls)
        ]
        return replace(self, fit=replace(options, walls=surfaces))
