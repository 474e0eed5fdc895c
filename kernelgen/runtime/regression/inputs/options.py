"""The keywords of `fit` that `decompose`, the xarray functions and the commands pass on."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kernelgen.common import choices
from kernelgen.common.choices import require_choice
from kernelgen.common.messages import Option
from kernelgen.common.tensors import Array
from kernelgen.errors import KernelgenError
from kernelgen.runtime.kernels.phasors import DEFAULT_CONVENTION
from kernelgen.runtime.numerics.arguments import as_points
from kernelgen.runtime.regression.inputs.walls.wall import Wall

#: Along the last axis, the side of a survey on which its sources lie.
SIDES = {"below": -1, "above": 1}
#: The options that may have an entry for each sample.
FOR_EACH_SAMPLE = "noise", "directions", "tracks", "groups"


@dataclass(frozen=True, eq=False)
class FitOptions:
    noise: ArrayLike | None = None
    smoothing: float | None = None
    outliers: bool = True
    directions: ArrayLike | None = None
    walls: Sequence[Wall] | str = ()
    box: ArrayLike | None = None
    period: Sequence[float | None] | None = None
    overlap: float | None = None
    tracks: ArrayLike | bool | None = None
    sources: str | ArrayLike = "around"
    currents: Any = None
    groups: ArrayLike | None = None
    estimate: str | Sequence[str] = ()
    convention: str = DEFAULT_CONVENTION
    mirror: Mapping[str, Sequence[str]] | None = None
    wrap: ArrayLike | None = None
    #: Whether the samples cover a sphere, on Mercator's map. The potential then has no jump in longitude.
    is_global: bool = False

    @property
    def is_unused(self) -> bool:
        return not self._given()

    @property
    def is_survey(self) -> bool:
        return isinstance(self.sources, str) and self.sources in SIDES

    def placed_by(self, mapping: Callable[[Array], Array], dimension: int) -> "FitOptions":
        """With the sources and the currents in other coordinates."""

        def mapped(given: Any) -> Array:
            return mapping(as_points(given, dimension)[0])

        sources = self.sources if isinstance(self.sources, str) else mapped(self.sources)
        return replace(self, sources=sources, currents=self.currents and list(map(mapped, self.currents)))

    def require_unused(self, method: str) -> None:
        """For the other methods."""
        if given := self._given():
            raise KernelgenError(
                f"{given[0]} has no meaning for the method {method}", Option("method", "fit"), "leave it out"
            )

    def _given(self) -> list[str]:
        def is_unset(name: str, value: object) -> bool:
            unset: tuple[object, ...] = (None, name == "outliers", (), [], {}, "around", DEFAULT_CONVENTION)
            return any(type(value) is type(one) and value == one for one in unset)

        return [name for name, value in vars(self).items() if not is_unset(name, value)]

    def with_boundary(self, boundary: str, axes: Sequence[Array] | None) -> "FitOptions":
        """`boundary` as the other methods take it."""
        require_choice("boundary", boundary, choices.BOUNDARIES)
        if boundary == "open" or (boundary == "periodic" and self.period is not None):
            return self
        if boundary == "zero" or axes is None:
            raise KernelgenError(
                f"the fit has no boundary {boundary!r}" + " for scattered samples" * (boundary == "periodic"),
                Option("boundary", "open", "use {}"),
                Option("period" if boundary == "periodic" else "walls"),
            )
        return replace(self, period=[float(np.ptp(axis)) * len(axis) / (len(axis) - 1) for axis in axes])
