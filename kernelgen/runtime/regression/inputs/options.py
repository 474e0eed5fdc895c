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

#: The side of a survey on which its sources lie, as a sign along the last axis.
SIDES = {"below": -1, "above": 1}
#: The options that may have an entry for each sample.
FOR_EACH_SAMPLE = "noise", "directions", "tracks", "groups"


@dataclass(frozen=True, eq=False)
class FitOptions:
    """The options as the user gave them. `fit` documents each."""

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
    #: Whether the samples cover a whole sphere, in Mercator's projection. The potential is then periodic in longitude.
    is_global: bool = False

    @property
    def is_unused(self) -> bool:
        return not self._given()

    @property
    def is_survey(self) -> bool:
        return isinstance(self.sources, str) and self.sources in SIDES

    def placed_by(self, mapping: Callable[[Array], Array], dimension: int) -> "FitOptions":
        """The same options, with the positions of the sources and the currents mapped to other coordinates."""

        def mapped(given: Any) -> Array:
            return mapping(as_points(given, dimension)[0])

        sources = self.sources if isinstance(self.sources, str) else mapped(self.sources)
        currents = None if self.currents is None else [mapped(one) for one in self.currents]
        return replace(self, sources=sources, currents=currents)

    def require_unused(self, method: str) -> None:
        """Raises if any option was given, since a `method` other than the fit would ignore it."""
        if given := self._given():
            raise KernelgenError(
                f"{given[0]} has no meaning for the method {method}", Option("method", "fit"), "leave it out"
            )

    def _given(self) -> list[str]:
        """The names of the options that are neither empty nor at their default."""

        def is_default(name: str, value: object) -> bool:
            flag_default = name == "outliers"  # the only flag that is on by default
            defaults: tuple[object, ...] = (None, flag_default, (), [], {}, "around", DEFAULT_CONVENTION)
            return any(type(value) is type(one) and value == one for one in defaults)

        return [name for name, value in vars(self).items() if not is_default(name, value)]

    def with_boundary(self, boundary: str, axes: Sequence[Array] | None) -> "FitOptions":
        """Translates the `boundary` of the other methods: "periodic" becomes a period along each axis of the grid."""
        require_choice("boundary", boundary, choices.BOUNDARIES)
        if boundary == "open" or (boundary == "periodic" and self.period is not None):
            return self
        if boundary == "zero" or axes is None:
            condition = " for scattered samples" if boundary == "periodic" else ""
            raise KernelgenError(
                f"the fit has no boundary {boundary!r}{condition}",
                Option("boundary", "open", "use {}"),
                Option("period" if boundary == "periodic" else "walls"),
            )
        return replace(self, period=[float(np.ptp(axis)) * len(axis) / (len(axis) - 1) for axis in axes])


def listed_currents(given: Any, dimension: int) -> list[Any]:
    """The `currents` as a list. A single closed path, or in a plane a single point, may be given without one."""
    if not np.iterable(given):
        return [given]
    entries = list(given)
    is_single = bool(entries) and np.ndim(entries[0]) == dimension - 2
    return [given] if is_single else entries
