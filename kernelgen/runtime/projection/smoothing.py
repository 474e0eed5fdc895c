"""Estimates the white noise of gridded samples, and smooths it away before they are interpolated."""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg, ndimage

from kernelgen.common.tensors import Array, along, as_lines
from kernelgen.runtime.projection.axis_maps import MODEL_CELLS, BlockMatrix, TensorMap

# The statistics come from this many runs of consecutive nodes along each axis. They give a variance to about 3%.
_RUNS = 2048
# The usual and the least length of the runs that give the noise. In shorter ones, waves would look like noise.
_NOISE_RUN, _SHORTEST_NOISE_RUN = 16, 7
# The smoothing is chosen on runs of this length.
_SMOOTHING_RUN = 48
# Noise below this share of the samples' rms is left in.
_NEGLIGIBLE_NOISE = 1e-7
# A Whittaker smoother minimises |change|² + weight · |differences of some order|². These orders and weights are tried.
# The weight 1 halves a wave that is six cells long.
_ORDERS, _WEIGHTS = (2, 3, 4, 6), 2.0 ** -np.array([0, 1, 2, 3, 4, 6, 8, 10, 13, 16])
# The projection itself removes about half of the noise's variance, and none of the smoothing's bias.
_NOISE_AFTER_PROJECTION = 0.5
# The samples are smoothed only if that cuts the estimated squared error to this share or less.
_WORTHWHILE = 0.9
# Over about 25 nodes, the mean square of white noise exceeds 1.8 times its variance once in a hundred times.
_NEIGHBOURHOOD, _MORE_THAN_NOISE = 25, 1.8


class Smoother(NamedTuple):
    order: int
    weight: float


def noise_variance(values: Array) -> float:
    """The variance of white noise, from the least eigenvalue of the covariance of consecutive nodes (Pisarenko).

    The axis with the lowest estimate counts. Clean waves give zero however short they are, unless they fill the whole
    band. The result is also 0 if the grid is too small to tell, or the noise too small to matter.
    """
    variances = []
    for axis, count in enumerate(values.shape):
        lines = values.size // count
        length = min(count, _NOISE_RUN, lines * (count + 1) // (lines + 1))  # no fewer runs than their length
        if length >= _SHORTEST_NOISE_RUN:
            runs = _runs(values, axis, length)
            singular = linalg.svdvals(np.vstack([runs, runs[:, ::-1]]), check_finite=False)
            if singular[-1] <= _NEGLIGIBLE_NOISE * linalg.norm(singular) / math.sqrt(length):
                return 0.0
            # For white noise, the least singular value is σ (√rows − √columns): the Marchenko–Pastur edge.
            variances.append((singular[-1] / (math.sqrt(2 * len(runs)) - math.sqrt(length))) ** 2)
    return min(variances, default=0.0)


def spline_error(values: Array, degree: int) -> float:
    """Estimates the rms error of the best spline of this degree.

    For a wave of θ radians per cell, the relative error is about √2 (θ / 2π)^(degree + 1).
    """
    squares = [
        np.mean(np.diff(_runs(values, axis, degree + 2), degree + 1) ** 2)
        for axis, count in enumerate(values.shape)
        if count >= degree + 2
    ]
    return math.sqrt(2 * sum(squares)) / (2 * math.pi) ** (degree + 1)


def without_noise(values: Array, variance: float) -> Array:
    """Smooths the samples along each axis, except where that would remove more than noise, as at a small vortex."""
    smoothers = _least_risky(values, variance) if variance else []
    if not any(smoothers):
        return values
    matrices = [_matrix(count, one) if one else None for count, one in zip(values.shape, smoothers, strict=True)]
    smooth = TensorMap(matrices)(values)
    removed = values - smooth
    # Where the local mean square of what was removed exceeds the limit, the share 1 − (limit / local)³ is put back.
    local = ndimage.uniform_filter(removed**2, round(_NEIGHBOURHOOD ** (1 / values.ndim)), mode="mirror")
    limit = _MORE_THAN_NOISE * variance
    removed *= 1 - (limit / np.maximum(local, limit)) ** 3
    smooth += removed
    return smooth


def _least_risky(values: Array, variance: float) -> list[Smoother | None]:
    """Chooses a smoother or None for each axis, by Stein's unbiased estimate of the risk (the squared error).

    The squared biases of the axes add up, and the shares of the noise's variance that they keep multiply. The list is
    empty if smoothing is not worthwhile.
    """
    bias, kept, candidates = np.zeros(()), np.ones(()), []
    for axis in range(values.ndim):
        runs = _runs(values, axis, _SMOOTHING_RUN)
        length = runs.shape[1]
        orders = [order for order in _ORDERS if length >= 2 * order + 2]
        covariance = runs.T @ runs / len(runs)
        biases, shares = [np.zeros(1)], [np.ones(1)]
        for order in orders:
            vectors, lost = _losses(length, order)
            signal = np.sum(vectors @ covariance * vectors, axis=1) - variance
            biases.append(np.maximum(lost**2 @ signal, 0) / length)
            shares.append((order + np.sum((1 - lost) ** 2, axis=1)) / length)
        bias = bias + along(np.concatenate(biases), axis, values.ndim)
        kept = kept * along(np.concatenate(shares), axis, values.ndim)
        candidates.append([None, *(Smoother(order, weight) for order in orders for weight in _WEIGHTS)])
    risks = bias + _NOISE_AFTER_PROJECTION * variance * kept
    if risks.min() > _WORTHWHILE * risks.flat[0]:
        return []
    best = np.unravel_index(np.argmin(risks), risks.shape)
    return [choices[index] for choices, index in zip(candidates, best, strict=True)]


def _runs(values: Array, axis: int, length: int) -> Array:
    """Runs of consecutive nodes along an axis, drawn from all over the grid, with shape (runs, length)."""
    windows = sliding_window_view(as_lines(values, axis), min(length, values.shape[axis]), axis=1)
    count = math.prod(windows.shape[:3])
    chosen = np.arange(count) if count <= _RUNS else np.random.default_rng(0).integers(count, size=_RUNS)
    return np.asarray(windows[np.unravel_index(chosen, windows.shape[:3])])


@functools.cache
def _losses(length: int, order: int) -> tuple[Array, Array]:
    """Returns the eigenvectors of the smoothers of one order, as rows, and the share of each that each weight removes.

    The polynomials of degree below `order` are left out, since no smoother changes them.
    """
    _, roughness, vectors = np.linalg.svd(np.diff(np.eye(length), order, axis=0), full_matrices=False)
    return vectors, 1 - 1 / (1 + np.outer(_WEIGHTS, roughness**2))


@functools.lru_cache(maxsize=64)
def _matrix(count: int, smoother: Smoother) -> BlockMatrix:
    identity = np.eye(min(count, MODEL_CELLS))
    differences = np.diff(identity, smoother.order, axis=0)
    model = np.linalg.inv(identity + smoother.weight * differences.T @ differences)
    return BlockMatrix.stretched(model, count - len(model))
