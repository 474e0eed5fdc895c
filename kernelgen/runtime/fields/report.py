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
    """How well a fit explains its samples.

    Attributes:
        removed_energy: Σ|samples − fit|² / Σ|samples|² over the valid nodes.
        misfit: The rms of |samples − fit| over the valid nodes, in the data's units.
        missing_nodes: How many of the `nodes` have no sample.
        residual: The constraints applied to the fit, over the size of their terms. None if it is not smooth enough.
        removed_fluctuation: For each component, Σ(samples − fit)² / Σ(samples − their mean)². One that hardly varies
            is judged by the others.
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
        of_fluctuations = f" (of the fluctuations: {', '.join(['{:.3g}%'] * len(shares))})" * bool(len(shares))
        residual = [] if self.residual is None else [self.residual]
        return [
            _Row("missing nodes", "{:.0f} of {:.0f}", [self.missing_nodes, self.nodes]),
            _Row("energy removed", "{:.3g}%" + of_fluctuations, [100 * self.removed_energy, *shares]),
            _Row("misfit", "{:.3g} rms", [self.misfit]),
            _Row("constraint residual", "{:.1e} of its terms" if residual else "needs a higher ell", residual),
        ]


class _Row(NamedTuple):
    label: str
    #: With a field for each number.
    text: str
    numbers: Sequence[float]


class Summary:
    """Of one report, or of those of a series' frames. It then gives the range of each number."""

    def __init__(self) -> None:
        self._ranges: dict[tuple[str, str], tuple[Array, Array]] = {}
        self._frames = self._skipped = 0

    def add(self, report: FitReport | None) -> None:
        """None stands for a frame that could not be fitted."""
        self._frames += 1
        self._skipped += report is None
        for label, text, numbers in report._rows() if report else ():
            low, high = self._ranges.get((label, text), (numbers, numbers))
            self._ranges[label, text] = np.minimum(low, numbers), np.maximum(high, numbers)

    def lines(self) -> list[str]:
        rows = [("frames", f"{self._frames}" + f", {self._skipped} skipped" * bool(self._skipped))] * (self._frames > 1)
        rows += [(label, text.format(*map(_Range, *ends))) for (label, text), ends in self._ranges.items()]
        width = max(len(label) for label, _ in rows)
        return [f"{label:>{width}} {text}" for label, text in rows]


class _Range(NamedTuple):
    low: float
    high: float

    def __format__(self, style: str) -> str:
        return " to ".join(dict.fromkeys(format(end, style) for end in self))


def removal(lost: Array, total: Array) -> tuple[float, float]:
    """(the removed energy, the misfit), from each component's rms of what was removed and of the samples."""
    return (math.hypot(*lost) / (math.hypot(*total) or math.inf)) ** 2, math.hypot(*lost)


@dataclass(frozen=True, eq=False, kw_only=True)
class RegressionReport(FitReport):
    """What `fit` found. The figures of a `FitReport` leave the outliers out.

    Attributes:
        noise: Each component's standard deviation, as given or estimated, with its correlated part.
        smoothing: The wavelength whose amplitude is halved.
        outliers: For each sample, whether it was left out.
        outlier_share: Σ|outliers|² / Σ|samples|².
        complement_share: Σ|complement|² / Σ|samples|² over the other samples. It is 0 if they obey the constraints.
        overlap: The share by which the noise's windows overlap, as given or found, or 0.
        stretch: How far the field's features reach along each axis, over the geometric mean of the axes.
        solver: "readings", "coefficients", "iterative", "frequencies", "sources" or "harmonics".
        time_scale: Of a series, the time after which the field is only half like itself. It is 0 for unrelated frames.
        has_walls: Whether the fit was given any `Wall`.
        held_out: The rms of the residuals of each sample's prediction from the others, over their predicted spread.
            It is near 1 if the model holds. A file from before version 0.3 has None, here and in `log_evidence`.
        log_evidence: The logarithm of the samples' probability density under the constraints, with whatever
            breaks them as noise. Of two laws for the same samples, the one with more is the likelier.
        parameters: For each name in `estimate`, its value and its standard error.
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
        if isinstance(value, Mapping):  # as rows, so that no name can be taken for a key of the format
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
