"""How well a fit explains its samples."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from kernelgen.common.tensors import Array
from kernelgen.runtime.storage.archive import Record
from kernelgen.runtime.storage.records import Writer, json_number

# The entries of a report that format 1 lacks, and the version that introduced each. An empty one is not stored.
_LATER_ENTRIES = {"held_out": 2, "log_evidence": 2, "parameters": 3}


@dataclass(frozen=True)
class FitReport:
    """How well a field explains its samples, and how well it obeys the constraints. Print it for a summary.

    Attributes:
        removed_energy: The fraction of the samples' energy that the field does not reproduce, because it is noise or
            breaks the constraints: Σ|samples − field|² / Σ|samples|², over the nodes that have a sample.
        misfit: The rms of |samples − field| over those nodes, in the data's units.
        missing_nodes: How many of the `nodes` have no sample.
        nodes: The number of grid nodes or scattered points that were given.
        residual: The constraints' residual at a few random points, divided by the size of the terms that cancel in it.
            It should be round-off. It is None if the field lacks the derivatives that the constraints need.
        removed_fluctuation: For each component, Σ(samples − field)² / Σ(samples − their mean)². A large mean flow does
            not dilute it, unlike `removed_energy`. A nearly constant component is measured against the others.
    """

    removed_energy: float
    misfit: float
    missing_nodes: int
    nodes: int
    residual: float | None
    removed_fluctuation: tuple[float, ...] = ()

    def __str__(self) -> str:
        summary = Summary()
        summary.add(self)
        return "\n".join(summary.lines())

    def _rows(self) -> list["_Row"]:
        shares = 100 * np.array(self.removed_fluctuation)
        of_fluctuations = f" (of the fluctuations: {', '.join(['{:.3g}%'] * len(shares))})" if len(shares) else ""
        residual = [] if self.residual is None else [self.residual]
        return [
            _Row("missing nodes", "{:.0f} of {:.0f}", [self.missing_nodes, self.nodes]),
            _Row("energy removed", "{:.3g}%" + of_fluctuations, [100 * self.removed_energy, *shares]),
            _Row("misfit", "{:.3g} rms", [self.misfit]),
            _Row("constraint residual", "{:.1e} of its terms" if residual else "needs a higher ell", residual),
        ]


class _Row(NamedTuple):
    label: str
    #: A format string with one placeholder for each number.
    text: str
    numbers: Sequence[float]


class Summary:
    """The printed form of one report, or of the reports of many frames, for which it gives each number's range."""

    def __init__(self) -> None:
        self._ranges: dict[tuple[str, str], tuple[Array, Array]] = {}
        self._frames = self._skipped = 0

    def add(self, report: FitReport | None) -> None:
        """Adds one frame's report, or None for a frame that could not be fitted."""
        self._frames += 1
        if report is None:
            self._skipped += 1
            return
        for label, text, numbers in report._rows():
            low, high = self._ranges.get((label, text), (numbers, numbers))
            self._ranges[label, text] = np.minimum(low, numbers), np.maximum(high, numbers)

    def lines(self) -> list[str]:
        rows = []
        if self._frames > 1:
            skipped = f", {self._skipped} skipped" if self._skipped else ""
            rows.append(("frames", f"{self._frames}{skipped}"))
        rows += [(label, text.format(*map(_Range, *ends))) for (label, text), ends in self._ranges.items()]
        width = max(len(label) for label, _ in rows)
        return [f"{label:>{width}} {text}" for label, text in rows]


class _Range(NamedTuple):
    """Prints as "low to high", or as one number if both ends print alike."""

    low: float
    high: float

    def __format__(self, style: str) -> str:
        return " to ".join(dict.fromkeys(format(end, style) for end in self))


def removal(lost: Array, total: Array) -> tuple[float, float]:
    """(removed_energy, misfit), from each component's rms of samples − field (`lost`) and of the samples (`total`)."""
    return (math.hypot(*lost) / (math.hypot(*total) or math.inf)) ** 2, math.hypot(*lost)


@dataclass(frozen=True, eq=False, kw_only=True)
class RegressionReport(FitReport):
    """What `fit` found. It also has the attributes of a `FitReport`, which are computed without the outliers.

    Attributes:
        noise: The standard deviation of each component's noise, as given or estimated. It includes correlated noise.
        smoothing: The wavelength whose amplitude the fit halves, in the coordinates' units. If it differs between the
            axes, this is their geometric mean.
        outliers: For each sample, whether it was left out as an outlier.
        outlier_share: The outliers' fraction of the energy, Σ|outliers|² / Σ|samples|².
        complement_share: The fraction of the inliers' energy that breaks the constraints, Σ|complement|² / Σ|samples|².
            It is 0 if the samples obey the constraints within their noise.
        overlap: The fraction by which PIV windows overlap, as given or found. It is 0 for white noise.
        stretch: The anisotropy: the field's correlation length along each axis, divided by their geometric mean.
        solver: How the equations were solved: "readings", "coefficients", "iterative", "frequencies", "sources" or
            "harmonics".
        time_scale: For a series, the lag at which the field's autocorrelation falls to one half. It is 0 if the frames
            were fitted one by one, and None without `times`.
        has_walls: Whether the fit was given a wall.
        held_out: The rms of the leave-one-out residuals, each divided by its predicted standard deviation. Such a
            residual is a sample minus its prediction from the other samples. It is near 1 if the model holds. A file
            from before version 0.3 has None, here and in `log_evidence`.
        log_evidence: The logarithm of the samples' probability density under the constraints, with whatever breaks them
            counted as noise. Of two laws for the same samples, the one with the larger value is the likelier.
        parameters: For each name in `estimate`, the pair (value, standard error).
    """

    noise: Array
    smoothing: float
    outliers: Array
    outlier_share: float
    complement_share: float
    overlap: float
    stretch: tuple[float, ...]
    solver: str
    time_scale: float | None = None
    has_walls: bool = False
    held_out: float | None = None
    log_evidence: float | None = None
    parameters: Mapping[str, tuple[float, float]] = field(default_factory=dict)

    def _rows(self) -> list[_Row]:
        missing, *others = super()._rows()
        rows = [
            missing,
            _Row("outliers", "{:.0f}, with {:.3g}% of the energy", [self.outliers.sum(), 100 * self.outlier_share]),
            _Row("noise", ", ".join(["{:.3g}"] * len(self.noise)), list(self.noise)),
            _Row("smoothing", "{:.3g}", [self.smoothing]),
            *others,
        ]
        optional = {
            "in the complement": ("{:.3g}% of the energy", 100 * self.complement_share),
            "overlap": ("{:.3g}", self.overlap),
            "time scale": ("{:.3g}", self.time_scale),
            "held out": ("{:.2f} of the predicted spread", self.held_out),
        }
        rows += [_Row(label, text, [number]) for label, (text, number) in optional.items() if number]
        return rows + [_Row(name, "{:.4g} ± {:.2g}", pair) for name, pair in self.parameters.items()]


def report_record(report: FitReport, writer: Writer) -> Record:
    def stored(value: object) -> object:
        if isinstance(value, Mapping):  # as rows, since a parameter may have the name of a key of the format
            return [[name, *map(json_number, numbers)] for name, numbers in value.items()]
        if isinstance(value, tuple):
            return list(map(json_number, value))
        return json_number(value) if isinstance(value, float) else value

    entries = dict(vars(report))
    for name, version in _LATER_ENTRIES.items():
        if entries.get(name) in (None, {}):
            entries.pop(name, None)
        else:
            writer.needs(version)
    return {name: stored(value) for name, value in entries.items()}


def read_report(record: Record) -> Any:
    def restored(value: Any) -> Any:
        if isinstance(value, list):
            return tuple(map(float, value))
        return float(value) if isinstance(value, np.ndarray) and not value.ndim else value

    kind = RegressionReport if "noise" in record else FitReport
    entries = {name: restored(value) for name, value in record.items() if name != "parameters"}
    if "parameters" in record:
        entries["parameters"] = {str(name): (float(value), float(error)) for name, value, error in record["parameters"]}
    return kind(**entries)
