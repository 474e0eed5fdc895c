"""A field in time: what `fit` returns when it is given times."""

from __future__ import annotations

import functools
import numbers
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from kernelgen.common.messages import Option
from kernelgen.common.multiindex import Orders
from kernelgen.common.progress import progress
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError, KernelgenError, KernelgenWarning, quoted
from kernelgen.runtime.fields.deliverable import Deliverable
from kernelgen.runtime.fields.export import Exported
from kernelgen.runtime.fields.field import UNRELATED
from kernelgen.runtime.fields.report import RegressionReport, read_report, report_record
from kernelgen.runtime.fields.requirements import path_times
from kernelgen.runtime.fields.solution import Solution, State, summed
from kernelgen.runtime.fitted import FittedField
from kernelgen.runtime.inference import Inference
from kernelgen.runtime.kernels.kernel import Kernel
from kernelgen.runtime.numerics import threads
from kernelgen.runtime.numerics.paths import traced
from kernelgen.runtime.series.pieces import FittedWindow, Piece, WindowFit
from kernelgen.runtime.series.recording import Recording
from kernelgen.runtime.series.window_fit import fit_window
from kernelgen.runtime.series.windows import Window, windows_over
from kernelgen.runtime.storage.archive import Record
from kernelgen.runtime.storage.records import (
    Reader,
    Writer,
    finite_numbers,
    json_number,
)


class FittedSeries(Deliverable):
    """A field in time that obeys a kernel's constraints exactly at every moment. `fit` returns it when given `times`.

    `times` are the samples' distinct ones.
    """

    _walls: Sequence[Any] = ()
    _can_save_error_bars = True

    def __init__(
        self,
        kernel: Kernel,
        windows: Sequence[FittedWindow],
        times: Array,
        report: RegressionReport,
        fill_value: float | None,
        workers: int | None,
    ) -> None:
        self.kernel, self.times, self.fill_value, self.workers = kernel, times, fill_value, workers
        self._windows, self._report = windows, report

    @functools.cached_property
    def report(self) -> RegressionReport:
        """As a field's, with the means over the windows in which a long series is fitted.

        Its `outliers` have the shape of the samples, its `time_scale` says how long the field stays like itself, and
        its `residual` is that of the middle frame.
        """
        return replace(self._report, residual=self.at(self.times[len(self.times) // 2]).report.residual)

    def __repr__(self) -> str:
        return f"<FittedSeries {self.kernel.name} from t = {self.times[0]:.6g} to {self.times[-1]:.6g}>"

    def at(self, time: float) -> FittedField:
        """The field at any time in the span. It has a `rate`, and its report has the nearest frame's outliers."""
        field = field_at(self._windows, self._within(time), self.fill_value, self.workers)
        field.labels, field._walls = self.labels, self._walls
        return field

    def trace(self, seeds: ArrayLike, times: ArrayLike, rtol: float = 1e-8) -> Array:
        """Pathlines: dx/dt = u(x, t) from `seeds` (..., d) at times[0], as (len(times), ..., d).

        `times` rise or fall. A step's error is held to `rtol` of the box. A path is NaN once it has left the box.
        """
        times = path_times(self.kernel, times, rtol)
        first, _ = self.at(times[0]), self._within(times[-1])
        first.rate(seeds)  # refuses seeds outside, and warns of unrelated frames
        if warning := self.labels.momentum_warning():
            warnings.warn(warning, stacklevel=2)
        points, shape = first._points(seeds)
        span = self.times[[0, -1]]
        pieces = [piece for window in self._windows for piece in window.pieces]
        evaluators = functools.cache(lambda piece: piece.solution.for_many_calls())

        def velocity(places: Array) -> tuple[Array, Array]:
            now = places[:, -1].clip(*span)
            values = np.zeros_like(places)
            total = np.zeros(len(places))
            for piece in (
                one for one in pieces if one.fades[0].rise[0] <= now.max() and now.min() < one.fades[0].fall[1]
            ):
                weights = piece.weight(now)[0]
                if len(rows := np.flatnonzero(weights)):
                    velocities, outside = evaluators(piece)(piece.places(places[rows, :-1], now[rows]))
                    weights[rows[outside]] = 0
                    values[rows, :-1] += weights[rows, None] * velocities
                    total += weights
            values[:, -1] = 1
            return values, np.flatnonzero((total < 1 - 1e-9) | ~first._solution.evaluator.covers(places[:, :-1]))

        tolerance = np.append(rtol * (first._grid.end - first._grid.origin) / 2, np.inf)
        with threads.limit(self.workers):
            paths = traced(velocity, np.c_[points, np.full(len(points), times[0])], times, tolerance)
        return paths[..., :-1].reshape(len(times), *shape, self.kernel.dimension)

    def _exported(self) -> Exported:
        raise KernelgenError("a series cannot be exported as a whole", "export series.at(t)", Option("time"))

    def _record(self, writer: Writer) -> Record:
        windows = [window.records(writer) for window in self._windows]
        return {
            "kind": "series",
            "kernel": writer.kernel(self.kernel),
            "fill_value": json_number(self.fill_value),
            "report": report_record(self.report, writer),
            "times": self.times,
            "windows": windows,
        }

    @classmethod
    def _from_record(cls, record: Record, reader: Reader) -> FittedSeries:
        kernel = reader.kernels[record["kernel"]]
        windows = [FittedWindow.from_records(pieces, reader, kernel) for pieces in record["windows"]]
        times, report = finite_numbers(record["times"], None), read_report(record["report"])
        series = cls(kernel, windows, times, report, reader.fill_value(record), reader.workers)
        series.at(times[0])._try_out()
        return series

    def _within(self, time: object) -> float:
        first, last = self.times[[0, -1]]
        slack = 1e-9 * (last - first) + 4 * np.spacing(max(abs(first), abs(last)))
        time = time.item() if isinstance(time, np.ndarray) and time.size == 1 else time
        if not (isinstance(time, numbers.Real) and first - slack <= float(time) <= last + slack):
            raise DataError(f"the time is {quoted(time)}", f"give one number from {first:.9g} to {last:.9g}")
        return float(np.clip(float(time), first, last))


class _Share(NamedTuple):
    window: FittedWindow
    number: int
    weight: float
    slope: float

    @property
    def piece(self) -> Piece:
        return self.window.pieces[self.number]


class _Moment:
    """The `Inference` of a series at one time."""

    def __init__(self, windows: Sequence[FittedWindow], time: float) -> None:
        self._windows, self._time = windows, time
        self.shares = [
            _Share(window, number, float(weight), float(slope))
            for window in windows
            if window.pieces[0].fades[0](time)[0]
            for number, (weight, slope) in enumerate(piece.weight(time) for piece in window.pieces)
            if weight
        ]
        if not self.shares:
            raise DataError(
                f"the time {time:.9g} is in a long pause between the samples", "give one that is among them"
            )
        self.leading = max(self.shares, key=lambda one: one.weight)
        self.nodes = self.leading.piece.nodes

    def state(self, solution_of: Callable[[_Share], Solution]) -> State:
        values, rates = [], []
        for share in self.shares:
            value, rate = share.piece.state(solution_of(share), self._time)
            values.append((share.weight, value))
            rates += [(share.slope, value), *([] if rate is None else [(share.weight, rate)])]
        return State(summed(values), summed(rates))

    def complement(self) -> State:
        return self.state(lambda share: self._inference(share).complement().solution)

    def std(self, points: Array, nu: Orders) -> Array:
        """Windows that overlap share their samples, and so their errors."""
        total = np.zeros(())
        for share in self.shares:
            orders = (*nu, 0) if share.piece.motion else nu
            total = total + share.weight * self._inference(share).std(share.piece.places(points, self._time), orders)
        return total

    @property
    def origin(self) -> object:
        return self._windows

    def draws(self, count: int, seed: int, part: int = 0) -> list[State]:
        for share in self.shares:
            self._inference(share)
        # The windows' draws are independent, and their mean would spread too little.
        gain = 1 / float(np.linalg.norm([share.weight for share in self.shares]))
        mean = self.complement() if part else self.state(lambda share: share.piece.solution)
        states = []
        for index in range(count):
            drawn = self.state(functools.partial(_drawn, count=count, seed=seed, part=part, index=index))
            pairs = cast(Iterable[tuple[Solution, Solution]], zip(drawn, mean, strict=True))
            states.append(State(*(summed([(gain, drawn), (1 - gain, middle)]) for drawn, middle in pairs)))
        return states

    def reach(self, points: Array) -> Array:
        return self._inference(self.leading).reach(self._in_nearest_frame(points))

    def within(self, points: Array) -> Array:
        return self._inference(self.leading).within(self._in_nearest_frame(points))

    def _in_nearest_frame(self, points: Array) -> Array:
        piece = self.leading.piece
        return piece.places(points, piece.times[abs(piece.times - self._time).argmin()])

    def _inference(self, share: _Share) -> Inference:
        """Only the windows of one moment keep theirs, so that the memory does not grow with the series."""
        for window in self._windows:
            if all(window is not one.window for one in self.shares):
                window.let_go()
        return share.window.inference(share.number)


def _drawn(share: _Share, count: int, seed: int, part: int, index: int) -> Solution:
    return share.window.draws(share.number, count, seed, part)[index]


def field_at(
    windows: Sequence[FittedWindow], time: float, fill_value: float | None, workers: int | None
) -> FittedField:
    moment = _Moment(windows, time)
    piece = moment.leading.piece
    nearest = piece.times == piece.times[abs(piece.times - time).argmin()]
    outliers = piece.report.outliers[nearest]
    report = replace(piece.report, outliers=outliers[0] if outliers.ndim > 1 else outliers)
    field = FittedField(moment, moment.state(lambda share: share.piece.solution), report, fill_value, workers)
    field._rate_warning = None if all(share.piece.motion for share in moment.shares) else UNRELATED
    return field


def fit_series(
    recording: Recording, fill_value: float | None, workers: int | None
) -> tuple[FittedSeries, tuple[KernelgenWarning, ...]]:
    plan = windows_over(recording.frame_times, recording.frame_sizes)
    windows = list[FittedWindow]()
    found = dict[object, KernelgenWarning]()
    outliers = np.zeros(recording.shape, bool)
    with threads.limit(workers):
        for window in progress(plan, "windows", len(plan)):
            fitted = (refit := functools.partial(_fit, recording, window))()
            for earlier in windows[-1:]:
                earlier.let_go()
            windows.append(FittedWindow(fitted, refit))
            found |= {one.message.remedies: one for one in fitted.warnings if one.message.remedies not in found}
            rows = recording.rows(window.frames)
            for piece in fitted.pieces:
                piece_rows = rows[np.isin(recording.times[rows], piece.times)]
                leading = piece.weight(piece.times)[0] >= 1 / 2
                outliers[piece_rows[leading]] = piece.report.outliers[leading]
    report = pooled([piece.report for window in windows for piece in window.pieces], outliers)
    series = FittedSeries(recording.kernel, windows, recording.frame_times, report, fill_value, workers)
    return series, tuple(found.values())


def _fit(recording: Recording, window: Window) -> WindowFit:
    return fit_window(recording.kernel, recording.clip(window.frames), window.fade)


def pooled(reports: Sequence[RegressionReport], outliers: Array) -> RegressionReport:
    def mean(name: str) -> Any:
        if any(getattr(report, name) is None for report in reports):  # of a file from before version 0.3
            return None
        value = np.mean([getattr(report, name) for report in reports], axis=0)
        return value if name == "noise" else tuple(value.tolist()) if value.ndim else float(value)

    kept = ("outliers", "nodes", "missing_nodes", "residual", "solver", "has_walls", "parameters")
    means = {name: mean(name) for name in vars(reports[0]) if name not in kept}
    if means["log_evidence"] is not None:  # windows overlap, and each sample is to count once
        means["log_evidence"] *= outliers.size / np.mean([report.nodes for report in reports])
    missing = round(outliers.size * np.mean([report.missing_nodes / report.nodes for report in reports]))
    return replace(reports[0], outliers=outliers, nodes=outliers.size, missing_nodes=missing, **means)
