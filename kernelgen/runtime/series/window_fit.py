"""The fit of one window: one piece in space and time or, where its frames are unrelated, one for each run of them."""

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

# The coordinates drift with the mean flow if that carries the pattern by this share of its shortest wave.
_NOTICEABLE_DRIFT = 1 / 20
# A change between two frames may be sudden if its square exceeds the typical one by half, and by so many
# times the usual difference from that.
_SUDDEN = 10.0
# The changes are measured at so many of the samples' places.
_PROBES = 200
# With fewer frames no change is typical.
_FEWEST_FRAMES = 5


def fit_window(kernel: Kernel, clip: Clip, fade: Fade, split: bool = False) -> WindowFit:
    return _fitted(kernel, clip, (fade,), split)[0]


def _fitted(kernel: Kernel, clip: Clip, fades: tuple[Fade, ...], split: bool) -> tuple[WindowFit, float]:
    """Also gives the held-out score of all its samples."""
    starts = clip.frame_times()
    if len(starts) == 1:
        return _steady(kernel, clip, fades, split)
    if kernel.sources:
        return _run_by_run(kernel, clip, starts, fades, split)
    best = still = _learnt(kernel, clip, np.zeros(kernel.dimension))
    if (drift := _mean_flow(kernel, clip, still)) is not None:
        best = max(still, _learnt(kernel, clip, drift), key=lambda one: one.duration)
    if best.clock.framed and best.duration < np.median(np.diff(starts)):
        return _run_by_run(kernel, clip, starts, fades, split)
    problem = Problem(best.posterior)
    if best.clock.framed and (after := _sudden_change(problem, best.clock, starts)) is not None:
        # A smooth model would smear it over the frames beside it. The held-out samples say whether it is one.
        apart = _run_by_run(kernel, clip, np.array([starts[0], after]), fades, split, every_run=True)
        if apart[1] < problem.held_out_score:
            return apart
    if best.clock.framed and problem.check.has_structure:
        # The frames may differ in ways that the model has taken for noise.
        alone = _run_by_run(kernel, clip, starts, fades, split, every_run=True)
        if alone[1] < problem.held_out_score:
            return alone
    inference = SteadyInference(problem := restarted_if_failed(problem))
    report = replace(problem.report, outliers=np.moveaxis(problem.report.outliers, -1, 0), time_scale=best.duration)
    region = still.request.region
    axes, periods = region.sample_axes(still.request.samples.axes)
    box = region.box
    motion = Motion(kernel, best.clock, Grid(box.origin[:-1], box.end[:-1], box.shape[:-1]), region.bounds[:, :-1])
    piece = Piece(fades, inference.mean().solution, motion, SampleGrid(axes[:-1], periods[:-1]), report, clip.times)
    return WindowFit([piece], [inference], problem.warnings(split)), problem.held_out_score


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
    assert clock is not None
    assert model.prior.levels
    return _Learnt(request, posterior, clock, time_scale(model.prior.levels, model.noise) / clock.speed)


def _mean_flow(kernel: Kernel, clip: Clip, still: _Learnt) -> Array | None:
    """If it carries the pattern far enough to matter, and not so far that the samples fill only a sliver of the box."""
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
    """The start of the frame before which the samples change most, if that stands out from all the other changes.

    A change is the fitted field's at a sample's place, plus that of the residual to the next frame's nearest sample.
    """
    if len(starts) < _FEWEST_FRAMES:
        return None
    region, moments = problem.request.region, clock.coordinate(starts)
    sampled = np.flatnonzero(region.sampled)
    places = region.places.points[sampled]
    frames = np.searchsorted(moments, places[:, -1] + 1e-9 * clock.step, side="right") - 1
    members = np.split(
        sampled[np.argsort(frames, kind="stable")], np.cumsum(np.bincount(frames, minlength=len(starts)))[:-1]
    )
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
    """Each run is then no worse than alone, and between them the field only fades from one to the next."""
    runs = np.searchsorted(starts, clip.times, side="right") - 1
    weighted = runs[np.prod([fade(clip.times)[0] for fade in fades], axis=0) > 0]
    # Frames that another window serves are left out, unless the score is to be of all samples.
    first, last = (weighted.min(), weighted.max()) if len(weighted) and not every_run else (0, len(starts))
    numbers = range(max(first - 1, 0), min(last + 2, len(starts)))
    clips = [clip.part(runs == number) for number in numbers]
    between = [(float(one.times.max()), float(after.times.min())) for one, after in itertools.pairwise(clips)]
    seams = [(-np.inf, -np.inf), *between, (np.inf, np.inf)]
    found, are_frames = [], len(starts) == len(clip.frame_times())
    for number, run in enumerate(clips):
        # Close times that each hold a field of their own are a burst. Else they are one frame.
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
    if sum(warning.message.cause == MOSTLY_NOISE for warning in warnings) < len(
        found
    ):  # a flow may be at rest for a while
        warnings = tuple(warning for warning in warnings if warning.message.cause != MOSTLY_NOISE)
    return WindowFit(pieces, inferences, warnings), sum(score for _, score in found)


def _steady(kernel: Kernel, clip: Clip, fades: tuple[Fade, ...], split: bool) -> tuple[WindowFit, float]:
    """Of one frame."""
    frame = clip.part(0) if clip.is_gridded else clip
    try:
        problem = solved(read_request(kernel, frame.places, frame.values, frame.options))
    except TooFewSamplesError as error:
        raise error.about(f"at time {clip.times[0]:.6g}") from None
    inference, report = SteadyInference(problem), problem.report
    report = replace(report, outliers=report.outliers[None] if clip.is_gridded else report.outliers, time_scale=0.0)
    piece = Piece(fades, inference.mean().solution, None, inference.nodes, report, clip.times)
    return WindowFit([piece], [inference], problem.warnings(split)), problem.held_out_score
