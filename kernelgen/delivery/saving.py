"""Fields, pressures and series to their files."""

import math
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np

from kernelgen.deliverable import Deliverable
from kernelgen.delivery import archive
from kernelgen.delivery.archive import Record
from kernelgen.delivery.solution_records import SolutionWriter, grid_record
from kernelgen.errors import KernelgenError
from kernelgen.runtime.complex_field import ComplexField, FittedComplexField
from kernelgen.runtime.fields.field import ConstrainedField, FieldSum
from kernelgen.runtime.fields.report import FitReport
from kernelgen.runtime.fields.solution import State
from kernelgen.runtime.fitted import FittedField, FittedPart, Inference, NotStoredError
from kernelgen.runtime.flow.pressure import Pressure
from kernelgen.runtime.lattice.interpolant import QuasiInterpolant
from kernelgen.runtime.numerics import threads
from kernelgen.runtime.series.pieces import FittedWindow, Piece
from kernelgen.runtime.series.series import FittedSeries

#: Their spread gives a standard error within a tenth.
DRAWS = 64
# Of a report, the entries that format 1 lacks, and the version that brought each. An empty one is left out.
_LATER_ENTRIES = {"held_out": 2, "log_evidence": 2, "parameters": 3}


def save(field: Deliverable, path: Path, error_bars: bool) -> None:
    if error_bars and not isinstance(field, FittedField | FittedComplexField | FittedSeries | Pressure):
        raise KernelgenError(
            f"{field!r} has no error bars of its own to save",
            "save it without them",
            "save the fit that it came from, which keeps its complement's too",
        )
    writer = _FieldWriter(error_bars)
    with threads.limit(getattr(field, "workers", None)):
        record = writer.field(field)
    labels = dict(vars(field.labels))
    if field.labels.data is None:
        del labels["data"]
    else:  # a reader of format 1 would pass over the solid bodies and the map
        writer.needs(2)
    archive.write(path, {"labels": labels, "field": record, "kernels": writer.kernels}, writer.version)


class _FieldWriter(SolutionWriter):
    def __init__(self, error_bars: bool) -> None:
        super().__init__()
        self._error_bars = error_bars

    def field(self, field: Deliverable) -> Record:
        if isinstance(field, Pressure):
            errors = {"axes": field._axes, "errors": field._errors, "misfit": field.misfit}
            return {"kind": "pressure", "gradient": self.field(field._field), **errors}
        if isinstance(field, FittedSeries):
            common = {
                "fill_value": _number(field.fill_value),
                "report": self._report(field.report),
                "times": field.times,
            }
            windows = list(map(self._window, field._windows))
            return {"kind": "series", "kernel": self.kernel(field.kernel), **common, "windows": windows}
        if isinstance(field, ComplexField):
            return self._complex(field)
        if isinstance(field, FieldSum):
            return {"kind": "sum", "terms": [[weight, self.field(one)] for weight, one in field.terms]}
        assert isinstance(field, ConstrainedField)
        record = {
            "kind": "plain",
            "fill_value": _number(field.fill_value),
            "report": self._report(field.report),
            "rate_is_unknown": field._rate_warning is not None,
            **self.state(State(field._solution, field._rate)),
        }
        if isinstance(field, QuasiInterpolant):
            record |= {"kind": "lattice", "boundary": field.boundary, "method": field.method}
        if isinstance(field, FittedPart):
            record |= {"kind": "part", "nodes": field._nodes._asdict()}
        if isinstance(field, FittedField):
            grid, inference = field._grid, field._inference
            sampled, within = (find(grid.nodes()).reshape(grid.shape) for find in (field._reach, field._within))
            # Sources and waves need a further fit for their complement.
            at_hand = field.kernel.has_potential and not field.kernel.dispersion
            record |= {"kind": "fit", "sampled": sampled, "within": within, **self._inference(inference, at_hand)}
        return record

    def _complex(self, field: ComplexField) -> Record:
        shared = {"fill_value": _number(field.fill_value)}
        terms = [[[factor.real, factor.imag], self.field(one) | shared] for factor, one in field.terms]
        kind = "complex fit" if isinstance(field, FittedComplexField) else "complex"
        return {"kind": kind, "terms": terms, "report": self._report(field.report)}

    def _inference(self, inference: Inference, with_complement: bool) -> Record:
        try:
            complement = self.state(inference.complement()) if with_complement or self._error_bars else None
        except NotStoredError:
            complement = None
        draws = inference.draws(DRAWS, 0) if self._error_bars else []
        record = {"complement": complement, "draws": list(map(self.state, draws))}
        if self._error_bars:
            with suppress(NotStoredError):
                record["complement_draws"] = list(map(self.state, inference.draws(DRAWS, 0, part=1)))
        return record

    def _window(self, window: FittedWindow) -> list[Record]:
        window.mark_samples()
        nothing: Record = {"complement": None, "draws": []}
        pieces = [
            self._piece(piece) | (self._inference(window.inference(number), True) if self._error_bars else nothing)
            for number, piece in enumerate(window.pieces)
        ]
        window.let_go()
        return pieces

    def _piece(self, piece: Piece) -> Record:
        motion = piece.motion
        return {
            "fades": np.array(piece.fades),
            "solution": self.solution(piece.solution),
            "motion": motion
            and {"clock": motion.clock._asdict(), "grid": grid_record(motion.box), "bounds": motion.bounds},
            "nodes": piece.nodes._asdict(),
            "report": self._report(piece.report),
            "times": piece.times,
        }

    def _report(self, report: FitReport) -> Record:
        def stored(value: object) -> object:
            if isinstance(value, Mapping):  # as rows, so that no name can be taken for a key of the format
                return [[name, *map(_number, numbers)] for name, numbers in value.items()]
            if isinstance(value, tuple):
                return list(map(_number, value))
            return _number(value) if isinstance(value, float) else value

        entries = dict(vars(report))
        for name, version in _LATER_ENTRIES.items():
            if entries.get(name) in (None, {}):
                entries.pop(name, None)
            else:
                self.needs(version)
        return {name: stored(value) for name, value in entries.items()}


def _number(value: float | None) -> object:
    """JSON has no NaN or infinity, so those go as arrays without axes."""
    return value if value is None or math.isfinite(value) else np.array(value)
