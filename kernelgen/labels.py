"""The units and notes that a field carries with it."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kernelgen.errors import ReadingWarning

#: Followed by a date, this is the unit of a time that counts from that date.
SECONDS_SINCE = "seconds since "


@dataclass(frozen=True)
class Labels:
    """The units and meaning of a field's numbers, where the data gave them. Saved files and exported C keep them."""

    coordinate_units: tuple[str, ...] = ()
    component_units: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    #: The map from the data's coordinates and components to the field's, if they differ.
    chart: Mapping[str, Any] | None = None
    #: If a command made the field: the data's axes and components, where they had samples, and their time scale.
    data: Mapping[str, Any] | None = field(default=None, compare=False, repr=False)

    @property
    def epoch(self) -> Any:
        """The date from which the field counts its seconds, if it was fitted to dates. Otherwise None."""
        for unit in self.coordinate_units:
            if unit.startswith(SECONDS_SINCE) and " calendar " not in unit:  # numpy has no model's calendar
                with suppress(ValueError):
                    return np.datetime64(unit.removeprefix(SECONDS_SINCE), "us")
        return None

    def momentum_warning(self) -> ReadingWarning | None:
        """A warning if the velocity and the coordinates have different units of length, as in most PIV files.

        u·∇u is then wrong by the ratio of the two units.
        """
        if not (self.data and self.data.get("lengths_differ") and self.component_units):
            return None
        cause = (
            f"the coordinates are in {self.coordinate_units[0]} and the velocity in {self.component_units[0]}, so the "
            "paths and the terms of the momentum equation are off by that ratio"
        )
        return ReadingWarning(cause, "convert the data to SI units, and save the field again")
