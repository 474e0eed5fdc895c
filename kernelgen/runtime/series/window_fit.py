"""The fit of one window of frames.

It is one piece in space and time if the frames are correlated. Otherwise each frame, or each run of correlated frames,
is a piece of its own.
"""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from kernelgen.common.tensors import Array
from kernelgen.runtime.fields.grid import Grid, SampleGrid
from kernelgen.runtime.kernels.kernel import Kernel
from kernelgen.runtime.regression.checking.diagnostics import MOSTLY_NOISE
from kernelgen.runtime.regression.inputs.region import TooFewSamplesError
from kernelgen.runtime.regression.inputs.request import Request, read_request
from kernelgen.runtime.regression.posterior import Posterior
from kernelgen.runtime.regression.priors.levels.spectrum import time_scale
from kernelgen.runtime.regression.problem import Problem, restarted_if_failed, trained_for
from kernelgen.runtime.regression.readings.patches import spread_indices
from kernelgen.runtime.regression.readings.places import Clock
from kernelgen.runtime.regression.steady import SteadyInference, solved
from kernelgen.runtime.series.pieces import Piece, WindowFit
from kernelgen.runtime.series.recording import Clip
from kernelgen.runtime.series.spacetime import Motion, request_in_time
from kernelgen.runtime.series.windows import FRAME_READINGS, Fade

# Coordinates that drift with the mean flow are tried if, within one time scale, it carries the pattern by this fraction
# of its shortest wavelength.
_NOTICEABLE_DRIFT = 1 / 20
# A change between two frames may be sudden if its mean square exceeds the median by half, and by this many median
# absolute deviations.
_SUDDEN = 10.0
# The changes are measured at this many of the samples' positions.
_PROBES = 200
# With fewer frames, the median change means too little.
_FEWEST_FRAMES = 5


def fit_window(kernel: Kernel, clip: Clip, fade: Fade, split: bool = False) -> WindowFit:
    return _fitted(kernel, clip, (fade,), split)[0]


def _fitted(kernel: Kernel, clip: Clip, fades: tuple[Fade, ...], split: bool) -> tuple[WindowFit, float]:
    """(the fit, the leave-one-out score of its samples). A lower score is better."""
    starts = clip.frame_times()
    if len(starts) == 1:
        return _steady(kernel, clip, fades, split)
    if kernel.sources:
        return _run_by_run(kernel, clip, starts, fades, split)
    best = still = _learnt(kernel, clip, np.zeros(kernel.dimension))
    drift = _mean_flow(kernel, clip, still)
    if drift is not None:
        best = max(still, _learnt(kernel, clip, drift), key=lambda one: one.duration)
    if best.clock.framed and best.duration < np.median(np.diff(starts)):
        return _run_by_run(kernel, clip, starts, fades, split)
    problem = Problem(best.posterior)
    after = _sudden_change(problem, best.clock, starts) if best.clock.framed else None
    if after is not None:
        # A smooth model would smear a jump over the frames beside it. The leave-one-out score decides if it is one.
        apart, score = _run_by_run(kernel, clip, np.array([starts[0], after]), fades, split, every_run=True)
        if score < problem.leave_one_out_score:
            return apart, score
    if best.clock.framed and problem.check.has_structure:
        # The frames may differ in ways that the model has taken for noise.
        alone, score = _run_by_run(kernel, clip, starts, fades, split, every_run=True)
        if score < problem.leave_one_out_score:
            return alone, score
    problem = restarted_if_failed(problem)
    inference = SteadyInference(problem)
    report = replace(problem.report, outliers=np.moveaxis(problem.report.outliers, -1, 0), time_scale=best.duration)
    region = still.request.region
    axes, periods = region.sample_axes(still.request.samples.axes)
    box = region.box
    motion = Motion(kernel, best.clock, Grid(box.origin[:-1], box.end[:-1], box.shape[:-1]), region.bounds[:, :-1])
    piece = Piece(fades, inference.mean().solution, motion, SampleGrid(axes[:-1], periods[:-1]), report, clip.times)
    return WindowFit([piece], [inference], problem.warnings(split)), problem.leave_one_out_score


class _Learnt(NamedTuple):
    request: Request
    posterior: Posterior
    clock: Clock
    #: The lag at which the field's autocorrelation falls to one half.
    duration: float


def _learnt(kernel: Kernel, clip: Clip, drift: Array) -> _Learnt:
    request = request_in_time(kernel, clip, drift)
    clock = request.region.domain.clock
    posterior = Posterior(trained_for(request))
    model = posterior.trained.model
    assert clock is not None
    assert model.prior.levels
    return _Learnt(request, posterior, clock, time_scale(model.prior.levels, model.noise) / clock.speed)


def _mean_flow(kernel: Kernel, clip: Clip, still: _Learnt) -> Array | None:
    """The mean velocity of scattered samples, or None if coordinates that drift with it are not worth trying.

    It must carry the pattern far enough to matter, but not so far that the samples fill only a sliver of the box.
    """
    samples, domain = still.request.samples, still.request.region.domain
    if (
        clip.is_gridded
        or clip.options.mirror
        or kernel.forcing
        or samples.directions is not None
        or len(samples.values) != kernel.dimension
    ):
        return None
    used = samples.present & ~still.posterior.trained.learnt.outliers
    mean = np.sum(samples.values * used, axis=1) / np.maximum(used.sum(axis=1), 1)
    matters = np.linalg.norm(mean) * still.duration > _NOTICEABLE_DRIFT * still.posterior.wavelength
    return mean if matters and np.all(abs(mean) * np.ptp(clip.times) < 2 * domain.lengths[:-1]) else None


def _sudden_change(problem: Problem, clock: Clock, starts: Array) -> float | None:
    """The time of the first frame after a sudden change, or None if no change between frames stands out.

    The change at a sample's position is that of the fitted field, plus the difference between that sample's residual
    and the residual of the nearest sample in the next frame.
    """
    if len(starts) < _FEWEST_FRAMES:
        return None
    region, moments = problem.request.region, clock.coordinate(starts)
    sampled = np.flatnonzero(region.sampled)
    places = region.places.points[sampled]
    frames = np.searchsorted(moments, places[:, -1] + 1e-9 * clock.step, side="right") - 1
    ends = np.cumsum(np.bincount(frames, minlength=len(starts)))
    members = np.split(sampled[np.argsort(frames, kind="stable")], ends[:-1])
    changes = np.zeros(len(starts) - 1)
    for frame, (before, after) in enumerate(itertools.pairwise(members)):
        if len(before) and len(after):
            some = before[spread_indices(len(before), _PROBES)]
            near = after[KDTree(region.places.points[after, :-1]).query(region.places.points[some, :-1])[1]]
            changes[frame] = np.mean(problem.changes(some, near, moments[frame + 1]) ** 2)
    typical = np.median(changes)
    is_sudden = changes.max() - typical > max(_SUDDEN * np.median(abs(changes - typical)), typical / 2)
    return float(starts[changes.argmax() + 1]) if is_sudden else None


def _run_by_run(
    kernel: Kernel, clip: Clip, starts: Array, fades: tuple[Fade, ...], split: bool, every_run: bool = False
) -> tuple[WindowFit, float]:
    """Fits separately each run of frames that begins at one of `starts`. Between runs, one fades into the next."""
    runs = np.searchsorted(starts, clip.times, side="right") - 1
    weighted = runs[np.prod([fade(clip.times)[0] for fade in fades], axis=0) > 0]
    # Frames that only another window weights are left out, unless the score has to cover all samples.
    first, last = (weighted.min(), weighted.max()) if len(weighted) and not every_run else (0, len(starts))
    numbers = range(max(first - 1, 0), min(last + 2, len(starts)))
    clips = [clip.part(runs == number) for number in numbers]
    between = [(float(one.times.max()), float(after.times.min())) for one, after in itertools.pairwise(clips)]
    seams = [(-np.inf, -np.inf), *between, (np.inf, np.inf)]
    are_frames = len(starts) == len(clip.frame_times())
    found = []
    for number, run in enumerate(clips):
        # Close times are a burst of frames if each has enough readings for a fit. Otherwise they are one frame.
        times = len(np.unique(run.times))
        is_frame = are_frames and not run.is_gridded and run.values.size < FRAME_READINGS * times
        fit = _steady if is_frame else _fitted
        own = Fade(*seams[number : number + 2])
        if are_frames and not is_frame and times > 1:  # nothing is known in the pauses between bursts
            own = Fade((run.times.min(),) * 2, (np.nextafter(run.times.max(), np.inf),) * 2)
        found.append(fit(kernel, run, (*fades, own), split))
    pieces = [piece for one, _ in found for piece in one.pieces]
    inferences = [inference for one, _ in found for inference in one.inferences]
    warnings = tuple(warning for one, _ in found for warning in one.warnings)
    runs_of_noise = sum(warning.message.cause == MOSTLY_NOISE for warning in warnings)
    if runs_of_noise < len(found):  # a flow may be at rest for a while
        warnings = tuple(warning for warning in warnings if warning.message.cause != MOSTLY_NOISE)
    return WindowFit(pieces, inferences, warnings), sum(score for _, score in found)


def _steady(kernel: Kernel, clip: Clip, fades: tuple[Fade, ...], split: bool) -> tuple[WindowFit, float]:
    """Fits one frame as a steady field."""
    frame = clip.part(0) if clip.is_gridded else clip
    try:
        problem = solved(read_request(kernel, frame.places, frame.values, frame.options))
    except TooFewSamplesError as error:
        raise error.about(f"at time {clip.times[0]:.6g}") from None
    inference, report = SteadyInference(problem), problem.report
    report = replace(report, outliers=report.outliers[None] if clip.is_gridded else report.outliers, time_scale=0.0)
    piece = Piece(fades, inference.mean().solution, None, inference.nodes, report, clip.times)
    return WindowFit([piece], [inference], problem.warnings(split)), problem.leave_one_out_score
