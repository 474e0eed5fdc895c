"""What a user asks of `apply` and `decompose`."""

from dataclasses import dataclass

from kernelgen.common.tensors import Array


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
