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
from kernelgen.runtime.fields.field import UNRELATED_FRAMES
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
from kernelgen.runtime.storage.records import Reader, Writer, finite_numbers, json_number


class FittedSeries(Deliverable):
    """A time-dependent field that obeys the constraints exactly at every moment. `fit` returns it when given `times`.

    `at(t)` gives the field at one time, with its error bars, its rate of change and everything else that a
    `FittedField` has. `trace` follows particles through the changing field.

    Attributes:
        times: The distinct times of the samples, in rising order. The series is defined from the first to the last.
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
        """What the fit found. A long series is fitted in windows of frames, and the figures are means over them.

        `outliers` has an entry for every sample of every frame, and `residual` is that of the middle frame.
        `time_scale` is the lag at which the field's autocorrelation falls to one half.
        """
        return replace(self._report, residual=self.at(self.times[len(self.times) // 2]).report.residual)

    def __repr__(self) -> str:
        return f"<FittedSeries {self.kernel.name} from t = {self.times[0]:.6g} to {self.times[-1]:.6g}>"

    def at(self, time: float) -> FittedField:
        """The field at any time from the first sample to the last, including times between frames.

        Its `rate` is ∂u/∂t, and its report marks the outliers of the nearest frame. A time in a long pause between the
        samples raises a `DataError`.
        """
        field = field_at(self._windows, self._checked_time(time), self.fill_value, self.workers)
        field.labels, field._walls = self.labels, self._walls
        return field

    def trace(self, seeds: ArrayLike, times: ArrayLike, rtol: float = 1e-8) -> Array:
        """Pathlines: the solutions x(t) of dx/dt = u(x, t), as (len(times), ..., d).

        A path is NaN once it has left the field's region.

        Args:
            seeds: The (..., d) points at which the particles are at times[0].
            times: The times at which positions are returned. They must rise or fall strictly, within the series' span.
            rtol: The error allowed in each step, as a fraction of the box's half width.
        """
        times = path_times(self.kernel, times, rtol)
        first = self.at(times[0])
        self._checked_time(times[-1])
        first.rate(seeds)  # raises an error for seeds outside the region, and warns of unrelated frames
        if warning := self.labels.momentum_warning():
            warnings.warn(warning, stacklevel=2)
        points, shape = first._points(seeds)
        span = self.times[[0, -1]]
        pieces = [piece for window in self._windows for piece in window.pieces]
        evaluators = functools.cache(lambda piece: piece.solution.for_many_calls())

        def velocity(places: Array) -> tuple[Array, Array]:
            """Time is the last coordinate, with the velocity 1. Also returns the indices of points without a value."""
            now = places[:, -1].clip(*span)
            values = np.zeros_like(places)
            total = np.zeros(len(places))
            for piece in pieces:
                window_fade = piece.fades[0]
                if not (window_fade.rise[0] <= now.max() and now.min() < window_fade.fall[1]):
                    continue
                weights = piece.weight(now)[0]
                rows = np.flatnonzero(weights)
                if len(rows):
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
        series.at(times[0])._check_loaded()
        return series

    def _checked_time(self, time: object) -> float:
        first, last = self.times[[0, -1]]
        slack = 1e-9 * (last - first) + 4 * np.spacing(max(abs(first), abs(last)))
        time = time.item() if isinstance(time, np.ndarray) and time.size == 1 else time
        if not (isinstance(time, numbers.Real) and first - slack <= float(time) <= last + slack):
            raise DataError(f"the time is {quoted(time)}", f"give one number from {first:.9g} to {last:.9g}")
        return float(np.clip(float(time), first, last))


class _ActivePiece(NamedTuple):
    """A piece that contributes at one time, with its weight and that weight's derivative in time."""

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
        self.active_pieces = [
            _ActivePiece(window, number, float(weight), float(slope))
            for window in windows
            if window.pieces[0].fades[0](time)[0]
            for number, (weight, slope) in enumerate(piece.weight(time) for piece in window.pieces)
            if weight
        ]
        if not self.active_pieces:
            raise DataError(
                f"the time {time:.9g} is in a long pause between the samples", "give a time nearer to the samples"
            )
        self.leading = max(self.active_pieces, key=lambda one: one.weight)
        self.nodes = self.leading.piece.nodes

    def state(self, solution_of: Callable[[_ActivePiece], Solution]) -> State:
        values, rates = [], []
        for active in self.active_pieces:
            value, rate = active.piece.state(solution_of(active), self._time)
            values.append((active.weight, value))
            # The product rule: ∂(w u)/∂t = w′ u + w ∂u/∂t.
            rates.append((active.slope, value))
            if rate is not None:
                rates.append((active.weight, rate))
        return State(summed(values), summed(rates))

    def complement(self) -> State:
        return self.state(lambda active: self._inference(active).complement().solution)

    def std(self, points: Array, nu: Orders) -> Array:
        """Overlapping windows have the same samples and so the same errors. Their standard errors add linearly."""
        total = np.zeros(())
        for active in self.active_pieces:
            orders = (*nu, 0) if active.piece.motion else nu
            total = total + active.weight * self._inference(active).std(active.piece.places(points, self._time), orders)
        return total

    @property
    def origin(self) -> object:
        return self._windows

    def draws(self, count: int, seed: int, part: int = 0) -> list[State]:
        for active in self.active_pieces:
            self._inference(active)
        # The windows' draws are independent, so their weighted mean varies too little by the factor √Σw².
        gain = 1 / float(np.linalg.norm([active.weight for active in self.active_pieces]))
        mean = self.complement() if part else self.state(lambda active: active.piece.solution)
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

    def _inference(self, active: _ActivePiece) -> Inference:
        """Releases the windows that do not contribute at this time, so that memory does not grow with the series."""
        for window in self._windows:
            if all(window is not one.window for one in self.active_pieces):
                window.release()
        return active.window.inference(active.number)


def _drawn(active: _ActivePiece, count: int, seed: int, part: int, index: int) -> Solution:
    return active.window.draws(active.number, count, seed, part)[index]


def field_at(
    windows: Sequence[FittedWindow], time: float, fill_value: float | None, workers: int | None
) -> FittedField:
    moment = _Moment(windows, time)
    piece = moment.leading.piece
    nearest = piece.times == piece.times[abs(piece.times - time).argmin()]
    outliers = piece.report.outliers[nearest]
    report = replace(piece.report, outliers=outliers[0] if outliers.ndim > 1 else outliers)
    field = FittedField(moment, moment.state(lambda active: active.piece.solution), report, fill_value, workers)
    field._rate_warning = None if all(active.piece.motion for active in moment.active_pieces) else UNRELATED_FRAMES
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
            refit = functools.partial(_fit, recording, window)
            fitted = refit()
            if windows:
                windows[-1].release()
            windows.append(FittedWindow(fitted, refit))
            # Windows repeat a warning with different figures, so one is kept for each set of remedies.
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
    """One report for a whole series, with the means of its pieces' figures."""

    def mean(name: str) -> Any:
        if any(getattr(report, name) is None for report in reports):  # in a file from before version 0.3
            return None
        value = np.mean([getattr(report, name) for report in reports], axis=0)
        if name == "noise":
            return value
        return tuple(value.tolist()) if value.ndim else float(value)

    not_averaged = ("outliers", "nodes", "missing_nodes", "residual", "solver", "has_walls", "parameters")
    means = {name: mean(name) for name in vars(reports[0]) if name not in not_averaged}
    if means["log_evidence"] is not None:  # scaled so that each sample counts once, although windows overlap
        means["log_evidence"] *= outliers.size / np.mean([report.nodes for report in reports])
    missing = round(outliers.size * np.mean([report.missing_nodes / report.nodes for report in reports]))
    return replace(reports[0], outliers=outliers, nodes=outliers.size, missing_nodes=missing, **means)
