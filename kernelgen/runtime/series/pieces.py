"""The fit of one window: one piece in space and time or, if its frames are unrelated, one for each of them."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kernelgen.common.tensors import Array
from kernelgen.errors import KernelgenWarning
from kernelgen.runtime.fields.grid import Grid, SampleGrid
from kernelgen.runtime.fields.report import RegressionReport
from kernelgen.runtime.fields.solution import Solution, State
from kernelgen.runtime.fitted import Inference
from kernelgen.runtime.kernels.kernel import Kernel
from kernelgen.runtime.regression.inputs.region import TooFewSamplesError
from kernelgen.runtime.regression.inputs.request import Request, read_request
from kernelgen.runtime.regression.posterior import Posterior
from kernelgen.runtime.regression.priors.levels.spectrum import time_scale
from kernelgen.runtime.regression.problem import checked_fit, trained_for
from kernelgen.runtime.regression.readings.places import Clock
from kernelgen.runtime.regression.steady import SteadyInference, solved
from kernelgen.runtime.series.recording import Clip
from kernelgen.runtime.series.spacetime import Motion, request_in_time
from kernelgen.runtime.series.windows import Fade


@dataclass(frozen=True, eq=False)
class Piece:
    """A series is the sum of its pieces, each times the product of its fades."""

    fades: tuple[Fade, ...]
    #: Over the coordinates of the motion's clock. Without one it is steady.
    solution: Solution
    motion: Motion | None
    nodes: SampleGrid
    #: Its outliers are those of the samples at `times`, as the clip has them.
    report: RegressionReport
    times: Array

    def weight(self, times: Array | float) -> tuple[Array, Array]:
        """(the weight, its derivative)."""
        weight, slope = np.ones(np.shape(times)), np.zeros(np.shape(times))
        for share, fade_slope in (fade(times) for fade in self.fades):
            weight, slope = weight * share, slope * share + weight * fade_slope
        return weight, slope

    def state(self, solution: Solution, time: float) -> State:
        """Of its own solution, or of one like it."""
        return self.motion.at(solution, time) if self.motion else State(solution)

    def places(self, points: Array, times: Array | float) -> Array:
        return self.motion.clock.places(points, times) if self.motion else points


class WindowFit(NamedTuple):
    pieces: list[Piece]
    #: For each piece. They are large.
    inferences: Sequence[Inference]
    warnings: tuple[KernelgenWarning, ...]


def fit_window(kernel: Kernel, clip: Clip, fade: Fade, split: bool = False) -> WindowFit:
    if kernel.sources or np.ptp(clip.times) == 0:
        return _frame_by_frame(kernel, clip, fade, split)
    best = still = _learnt(kernel, clip, np.zeros(kernel.dimension))
    if (drift := _mean_flow(kernel, clip, still)) is not None:
        best = max(still, _learnt(kernel, clip, drift), key=lambda one: one.duration)
    if best.clock.framed and best.duration < np.median(np.diff(np.unique(clip.times))):
        return _frame_by_frame(kernel, clip, fade, split)
    inference = SteadyInference(problem := checked_fit(best.posterior.trained))
    report = replace(problem.report, outliers=np.moveaxis(problem.report.outliers, -1, 0), time_scale=best.duration)
    region = still.request.region
    axes, periods = region.sample_axes(still.request.samples.axes)
    box = region.box
    motion = Motion(kernel, best.clock, Grid(box.origin[:-1], box.end[:-1], box.shape[:-1]), region.bounds[:, :-1])
    piece = Piece((fade,), inference.mean().solution, motion, SampleGrid(axes[:-1], periods[:-1]), report, clip.times)
    return WindowFit([piece], [inference], problem.warnings(split))


class _Learnt(NamedTuple):
    request: Request
    posterior: Posterior
    clock: Clock
    #: For how long the field stays like itself.
    duration: float


def _learnt(kernel: Kernel, clip: Clip, drift: Array) -> _Learnt:
    request = request_in_time(kernel, clip, drift)
    clock = request.region.domain.clock
    posterior = Posterior(trained_for(request))
    model = posterior.trained.model
    assert clock is not None and model.prior.levels
    return _Learnt(request, posterior, clock, time_scale(model.prior.levels, model.noise) / clock.speed)


def _mean_flow(kernel: Kernel, clip: Clip, still: _Learnt) -> Array | None:
    """If it carries the pattern far enough to matter, and not so far that the samples fill only a sliver of the box."""
    samples, domain = still.request.samples, still.request.region.domain
    if clip.is_gridded or kernel.forcing or samples.directions is not None or len(samples.values) != kernel.dimension:
        return None
    used = samples.present & ~still.posterior.trained.learnt.outliers
    mean = np.sum(samples.values * used, axis=1) / np.maximum(used.sum(axis=1), 1)
    matters = np.linalg.norm(mean) * still.duration > still.posterior.wavelength / 20
    return mean if matters and np.all(abs(mean) * np.ptp(clip.times) < 2 * domain.lengths[:-1]) else None


def _frame_by_frame(kernel: Kernel, clip: Clip, fade: Fade, split: bool) -> WindowFit:
    """Each frame is then no worse than alone, and between them the field only fades from one to the next."""
    frames, inferences, found = [], [], list[KernelgenWarning]()
    times = np.unique(clip.times)
    weighted = np.flatnonzero(fade(times)[0])
    for time in times[max(weighted[0] - 1, 0) : weighted[-1] + 2]:
        frame = clip.part(int(np.argmax(clip.times == time)) if clip.is_gridded else clip.times == time)
        try:
            problem = solved(read_request(kernel, frame.places, frame.values, frame.options))
        except TooFewSamplesError as error:
            raise error.about(f"at time {time:.6g}") from None
        frames.append(frame)
        inferences.append(SteadyInference(problem))
        found += problem.warnings(split)
    moments = [float(np.ravel(frame.times)[0]) for frame in frames]
    seams = [(-np.inf, -np.inf), *itertools.pairwise(moments), (np.inf, np.inf)]
    pieces = []
    for number, (frame, inference) in enumerate(zip(frames, inferences, strict=True)):
        report = inference.problem.report
        report = replace(report, outliers=report.outliers[None] if clip.is_gridded else report.outliers, time_scale=0.0)
        fades = fade, Fade(*seams[number : number + 2])
        pieces.append(
            Piece(fades, inference.mean().solution, None, inference.nodes, report, np.atleast_1d(frame.times))
        )
    return WindowFit(pieces, inferences, tuple(found))


class FittedWindow:
    """Its pieces, and their inferences, which are found again if they were let go."""

    def __init__(self, fitted: WindowFit, refit: Callable[[], WindowFit] | None) -> None:
        self.pieces, self._refit = fitted.pieces, refit
        self._inferences: Sequence[Inference] | None = fitted.inferences
        self._draws: dict[tuple[int, int, int], list[Solution]] = {}

    def inference(self, number: int) -> Inference:
        if self._inferences is None:
            assert self._refit is not None
            self._inferences = self._refit().inferences
        return self._inferences[number]

    def draws(self, number: int, count: int, seed: int) -> list[Solution]:
        """The same at every time, so that a draw is one motion."""
        if (key := (number, count, seed)) not in self._draws:
            self._draws = {
                old: draws for old, draws in self._draws.items() if old[1:] == key[1:] and abs(old[0] - number) < 2
            }
            start = abs(hash(float(self.pieces[number].times.min())))
            piece_seed = int(np.random.SeedSequence([seed, start]).generate_state(1)[0])
            self._draws[key] = [one.solution for one in self.inference(number).draws(count, piece_seed)]
        return self._draws[key]

    def mark_samples(self) -> None:
        """Keeps with each piece where its samples are, which a saved file needs of the inference."""
        for number, piece in enumerate(self.pieces):
            if piece.solution.sampled is None:
                grid = piece.solution.evaluator.grid
                piece.solution.sampled = self.inference(number).reach(grid.nodes()).reshape(grid.shape)

    def let_go(self) -> None:
        if self._refit:
            self.mark_samples()
            self._inferences, self._draws = None, {}
