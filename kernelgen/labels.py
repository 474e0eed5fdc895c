"""The units and notes that a field carries with it."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kernelgen.errors import ReadingWarning

#: With a date after it, the unit of a time that counts from that date.
SECONDS_SINCE = "seconds since "


@dataclass(frozen=True)
class Labels:
    """What a field's numbers mean, as far as the data said. A saved file and an exported header carry it."""

    coordinate_units: tuple[str, ...] = ()
    component_units: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    #: How the data's coordinates and components became the field's, if they differ.
    chart: Mapping[str, Any] | None = None
    #: From a command: what the data's axes and components were, where they had samples, and their clock.
    data: Mapping[str, Any] | None = field(default=None, compare=False, repr=False)

    @property
    def epoch(self) -> Any:
        """Of a law in time that was fitted to dates, the date from which the field counts its seconds. Else None."""
        for unit in self.coordinate_units:
            if unit.startswith(SECONDS_SINCE) and " calendar " not in unit:  # numpy has no model's calendar
                with suppress(ValueError):
                    return np.datetime64(unit.removeprefix(SECONDS_SINCE), "us")
        return None

    def momentum_warning(self) -> ReadingWarning | None:
        """If the velocity has another length than the coordinates, as in most PIV files, u·∇u is off by that ratio."""
        if not (self.data and self.data.get("lengths_differ") and self.component_units):
            return None
        cause = (
            f"the coordinates are in {self.coordinate_units[0]} and the velocity in {self.component_units[0]}, so the "
            "paths and the terms of the momentum equation are off by that ratio"
        )
        return ReadingWarning(cause, "convert the data to SI units, and save the field again")
