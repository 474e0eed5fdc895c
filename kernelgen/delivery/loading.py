"""`load_field`."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from kernelgen.common.multiindex import Orders
from kernelgen.common.tensors import Array
from kernelgen.deliverable import Labels
from kernelgen.delivery import archive
from kernelgen.delivery.archive import Record
from kernelgen.delivery.solution_records import SolutionReader, numbers, read_grid
from kernelgen.errors import ReadingWarning
from kernelgen.runtime.complex_field import ComplexField, FittedComplexField
from kernelgen.runtime.fields.field import ConstrainedField, FieldSum, check_fill_value
from kernelgen.runtime.fields.grid import Grid, SampleGrid, without_drop_outs
from kernelgen.runtime.fields.report import FitReport, RegressionReport
from kernelgen.runtime.fields.solution import Solution, State
from kernelgen.runtime.fitted import FittedField, FittedPart, NotStoredError
from kernelgen.runtime.flow.pressure import Pressure
from kernelgen.runtime.kernels.kernel import Kernel
from kernelgen.runtime.kernels.phasors import PhasorKernel
from kernelgen.runtime.lattice.interpolant import InterpolatedPart
from kernelgen.runtime.regression.readings.places import Clock
from kernelgen.runtime.series.pieces import FittedWindow, Piece, WindowFit
from kernelgen.runtime.series.series import UNRELATED, FittedSeries
from kernelgen.runtime.series.spacetime import Motion
from kernelgen.runtime.series.windows import Fade


def load_field(path: str | os.PathLike[str], *, fill_value: float | None = None, workers: int | None = None) -> Any:
    """Open what `save` wrote: a field, a `Pressure` or a `FittedSeries`. The file is data, and nothing in it is run.

    Args:
        path: Neither the spec nor its generated module is needed.
        fill_value: What points outside the field's region give. By default, what the saved field had.
        workers: The most threads to use. By default, every core.

    Examples:
        >>> import numpy as np, kernelgen
        >>> axes = (np.linspace(0, 1, 9),) * 2
        >>> x, y = np.meshgrid(*axes, indexing="ij")
        >>> kernelgen.QuasiInterpolant("div_free_2d", axes, np.dstack([x, -y])).save("flow.kgf")
        >>> kernelgen.load_field("flow.kgf")([0.3, 0.4]).round(9)
        array([ 0.3, -0.4])
    """
    field = load_quietly(Path(path), fill_value, workers)
    if field.labels.notes:
        cause = f"{path} holds the field as it was fitted, not as the data were given: {'; '.join(field.labels.notes)}"
        warnings.warn(ReadingWarning(cause, "allow for that", "use `kernelgen evaluate`"), stacklevel=2)
    return field


def load_quietly(path: Path, fill_value: float | None, workers: int | None) -> Any:
    check_fill_value(fill_value)
    record = archive.read(path)
    with archive.refusing_damage(path):
        field = _FieldReader(record["kernels"], fill_value, workers).field(record["field"])
        given = record["labels"]
        texts = (tuple(map(str, given[name])) for name in ("coordinate_units", "component_units", "notes"))
        chart = None if given["chart"] is None else dict(given["chart"])
        field.labels = Labels(next(texts), next(texts), next(texts), chart, given.get("data"))
        for _, term in field.terms if isinstance(field, ComplexField) else ():  # they read the points
            term.labels = field.labels
        return field


@dataclass(eq=False)
class _StoredInference:
    nodes: SampleGrid
    _mean: Solution
    #: On the field's grid: where the samples reach, and the sampled region if the file has it.
    _sampled: Array | None
    _region: Array | None
    _complement: State | None
    #: Of the constrained part, and of the complement.
    _draws: Sequence[Sequence[State]]

    @property
    def origin(self) -> object:
        return self

    def complement(self) -> State:
        if self._complement is None:
            raise NotStoredError("the field was saved without its complement", "save it with error_bars=True")
        return self._complement

    def std(self, points: Array, nu: Orders) -> Array:
        mean = self._mean.at(points, (nu,))[0]
        draws = self.draws(max(len(self._draws[0]), 1), 0)
        return np.asarray(np.sqrt(sum((one.solution.at(points, (nu,))[0] - mean) ** 2 for one in draws) / len(draws)))

    def draws(self, count: int, seed: int, part: int = 0) -> list[State]:
        if not (stored := self._draws[part]):
            whose = "its complement's " * (part and bool(self._draws[0]))
            raise NotStoredError(f"the field was saved without {whose}error bars", "save it with error_bars=True")
        if count > len(stored):
            raise NotStoredError(f"the file holds {len(stored)} draws", "ask for no more")
        # With the seed 0 they come in the order in which the fit itself would draw them.
        order = np.random.default_rng(seed).permutation(len(stored)).tolist() if seed else range(len(stored))
        return [stored[n] for n in order[:count]]

    def within(self, points: Array) -> Array:
        if self._sampled is None:
            return np.ones(len(points), bool)
        region = without_drop_outs(self._sampled) if self._region is None else self._region
        return self._mean.evaluator.grid.nearest(region, points)

    def reach(self, points: Array) -> Array:
        grid: Grid = self._mean.evaluator.grid
        return np.ones(len(points), bool) if self._sampled is None else grid.nearest(self._sampled, points)


class _FieldReader(SolutionReader):
    def __init__(self, kernels: list[Record], fill_value: float | None, workers: int | None) -> None:
        super().__init__(kernels)
        self._fill_value, self._workers = fill_value, workers

    def field(self, record: Record) -> Any:
        match record["kind"]:
            case "pressure":
                errors = numbers(record["errors"], *map(len, record["axes"]))
                return Pressure(self.field(record["gradient"]), record["axes"], errors, float(record["misfit"]))
            case "sum":
                return FieldSum([(float(weight), self.field(one)) for weight, one in record["terms"]])
            case "complex":
                terms = [(complex(*map(float, factor)), self._parts(one)) for factor, one in record["terms"]]
                return ComplexField(terms, _report(record["report"]))
            case "complex fit":
                ((_, parts),) = record["terms"]
                return FittedComplexField(self._parts(parts), _report(record["report"]))
            case "series":
                kernel = self.kernels[record["kernel"]]
                windows = [self._window(kernel, pieces) for pieces in record["windows"]]
                series = FittedSeries(kernel, windows, numbers(record["times"], None), *self._common(record))
                _probe(series.at(series.times[0]))
                return series
        field = self._steady(record)
        field._rate_warning = UNRELATED if record["rate_is_unknown"] else None
        _probe(field)
        return field

    def _parts(self, record: Record) -> Any:
        """The real field of a complex one's parts."""
        field = self.field(record)
        if not isinstance(field.kernel, PhasorKernel):
            raise ValueError("a complex field has a real one's kernel")
        return field

    def _steady(self, record: Record) -> ConstrainedField:
        state, (report, fill_value, workers) = self.state(record), self._common(record)
        match record["kind"]:
            case "plain":
                return ConstrainedField(state.solution, report, fill_value, workers)
            case "lattice":
                return InterpolatedPart(
                    state.solution, report, record["boundary"], record["method"], fill_value, workers
                )
            case "part":
                return FittedPart(state, SampleGrid(**record["nodes"]), report, fill_value, workers)
            case "fit":
                sampled = numbers(record["sampled"], *state.solution.evaluator.grid.shape) > 0
                inference = self._inference(record, state.solution, sampled)
                return FittedField(inference, state, report, fill_value, workers)
        raise ValueError(f"no field is of the kind {record['kind']}")

    def _common(self, record: Record) -> tuple[Any, float | None, int | None]:
        """(the report, the fill value, the workers)."""
        fill_value = record["fill_value"] if self._fill_value is None else self._fill_value
        return _report(record["report"]), None if fill_value is None else float(fill_value), self._workers

    def _inference(self, record: Record, mean: Solution, sampled: Array | None) -> _StoredInference:
        complement = record["complement"] and self.state(record["complement"])
        region = numbers(record["within"], *mean.evaluator.grid.shape) > 0 if "within" in record else None
        draws = [list(map(self.state, own)) for own in (record["draws"], record.get("complement_draws", []))]
        return _StoredInference(SampleGrid(**record["nodes"]), mean, sampled, region, complement, draws)

    def _window(self, kernel: Kernel, records: list[Record]) -> FittedWindow:
        pieces, inferences = [], []
        for record in records:
            motion_record = record["motion"]
            solution = self.solution(record["solution"])
            motion = motion_record and Motion(
                kernel, Clock(**motion_record["clock"]), read_grid(motion_record["grid"]), motion_record["bounds"]
            )
            fades = tuple(Fade(tuple(rise), tuple(fall)) for rise, fall in record["fades"].tolist())
            nodes = SampleGrid(**record["nodes"])
            report = _report(record["report"])
            pieces.append(Piece(fades, solution, motion, nodes, report, record["times"]))
            inferences.append(self._inference(record, solution, solution.sampled))
        return FittedWindow(WindowFit(pieces, inferences, ()), None)


def _report(record: Record) -> Any:
    def restored(value: Any) -> Any:
        if isinstance(value, list):
            return tuple(map(float, value))
        return float(value) if isinstance(value, np.ndarray) and not value.ndim else value

    kind = RegressionReport if "noise" in record else FitReport
    entries = {name: restored(value) for name, value in record.items() if name != "parameters"}
    if "parameters" in record:
        entries["parameters"] = {str(name): (float(value), float(error)) for name, value, error in record["parameters"]}
    return kind(**entries)


def _probe(field: ConstrainedField) -> None:
    """Whatever does not fit together should fail now, and not in the user's first call."""
    field._solution.at(field._grid.origin[None], ((0,) * field.kernel.dimension,))
    str(field._report)
