"""The correlated terms that the noise of some samples may have. The evidence later decides the variance of each."""

import functools
from dataclasses import replace

import numpy as np
from scipy import sparse

from kernelgen.common.tensors import Array, Shape
from kernelgen.runtime.numerics import bspline
from kernelgen.runtime.regression.inputs.request import Request
from kernelgen.runtime.regression.noise.lines import survey_lines
from kernelgen.runtime.regression.noise.noise import Correlation
from kernelgen.runtime.regression.readings.places import round_up
from kernelgen.runtime.regression.readings.records import Records

# The overlaps of interrogation windows that PIV programs usually offer.
_USUAL_OVERLAPS = 0.5, 0.75


def possible_correlations(request: Request, seeks_overlap: bool, records: Records | None) -> tuple[Correlation, ...]:
    """The terms to try: offsets of groups or sensors, overlapping PIV windows, and drifts and offsets along tracks.

    Set `seeks_overlap` only for a prior that can represent any smooth field. The misfit of another prior would be taken
    for the correlated noise of overlapping windows.
    """
    samples, space = request.samples, request.region.domain.space
    found = [] if samples.groups is None else [offsets(samples.groups)]
    if samples.noise is not None and not samples.noise.any():
        return tuple(found)
    if records and samples.groups is None:  # a long record shows even a small error in a sensor's zero
        found.append(offsets(records.sensors))
    if samples.places.is_regular(space) and (request.overlap or (seeks_overlap and request.overlap is None)):
        overlaps = _USUAL_OVERLAPS if request.overlap is None else [request.overlap]
        found += [overlapping_windows(samples.places.shape, overlap, space) for overlap in overlaps]
    tracks = samples.tracks
    if tracks is None and request.side:
        tracks = survey_lines(samples.places.points)
    if tracks is not None:
        labels, steps = tracks
        lengths = 2.0 ** np.arange(1 + np.log2(steps.max() + 1))
        are_guessed = samples.tracks is None
        found += [replace(drift(labels, steps, length), needs_offsets=are_guessed) for length in lengths]
        if request.side:
            found.append(offsets(labels))
    return tuple(found)


def overlapping_windows(shape: Shape, overlap: float, space: slice = slice(None)) -> Correlation:
    """Each node's noise is the mean of white noise over a window that is 1 / (1 − overlap) nodes wide."""
    width = 1 / (1 - overlap)
    taps = np.minimum(width - np.arange(round_up(width)), 1)
    taps /= np.linalg.norm(taps)
    axes = [
        sparse.diags_array(list(taps), offsets=range(len(taps)), shape=(n, n + len(taps) - 1)) for n in shape[space]
    ]
    axes += [sparse.eye_array(frames) for frames in shape[len(axes) :]]
    return Correlation(sparse.csr_array(functools.reduce(sparse.kron, axes)), overlap)


def drift(tracks: Array, steps: Array, length: float) -> Correlation:
    """A random cubic spline along each track, with a knot every `length` of the steps along it."""
    cells, fractions = np.divmod(steps / length, 1)
    sizes = np.zeros(tracks.max() + 1, int)
    np.maximum.at(sizes, tracks, cells.astype(int) + 4)
    starts = (np.cumsum(sizes) - sizes)[tracks] + cells.astype(int)
    splines = bspline.sampling_matrix(3, 0, starts, fractions, int(sizes.sum()))
    return Correlation(sparse.csr_array(sparse.diags_array(splines.power(2).sum(axis=1) ** -0.5) @ splines))


def offsets(labels: Array) -> Correlation:
    """One unknown number for all the samples that have the same label."""
    pattern = labels, np.arange(len(labels) + 1)
    return Correlation(sparse.csr_array((np.ones(len(labels)), *pattern)), is_offset=True)
