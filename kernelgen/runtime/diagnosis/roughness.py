"""Estimates of noise, outliers and repeated ends from gridded samples alone, without any fit."""

import itertools
import math

import numpy as np

from kernelgen.common.tensors import Array, along

# Differences of this order leave little of a resolved field.
_ORDER = 4
# The noise is estimated on up to this many lines along each axis.
_LINES = 256
# `noise_share` takes differences of order 3 · _ORDER, which need this many nodes along each axis.
_FEWEST_NODES = 24
# The median absolute value of a standard normal variable.
MEDIAN_DEVIATION = 0.6745
# An outlier differs from its neighbours' median by over this many times (their median deviation + the noise).
_OUTLIER_RATIO = 5.0
# Beyond this many suspects, an evenly spread subset is tested.
_MOST_SUSPECTS = 20_000
# The two ends of a period are equal if they differ by less than this share of the difference between their neighbours.
_EQUAL_ENDS = 0.02
# The last node is also a repeat if leaving it out cuts the high differences across the seam to this share.
_SMOOTHER_SEAM = 0.3


def noise_levels(values: Array, valid: Array, highest: int = _ORDER) -> Array:
    """Each component's standard deviation of white noise, from the median of its differences of order `highest`.

    The axis with the lowest estimate counts. The result is 0 if no axis has enough consecutive valid nodes.
    """
    estimates = []
    for axis, count in enumerate(valid.shape):
        order = min(highest, count - 1)
        present = np.moveaxis(valid, axis, -1)
        lines = np.argwhere(present.any(axis=-1))
        chosen = tuple(lines[:: len(lines) // _LINES + 1].T)
        differences = np.diff(np.where(present[chosen], np.moveaxis(values, axis + 1, -1)[:, *chosen], np.nan), order)
        differences = abs(differences[:, ~np.isnan(differences[0])])
        if differences.size:
            estimates.append(np.median(differences, axis=1) / MEDIAN_DEVIATION / math.comb(2 * order, order) ** 0.5)
    return np.min(estimates, axis=0) if estimates else np.zeros(len(values))


def noise_share(values: Array, valid: Array) -> float:
    """The noise's rms over the fluctuations, for the component in which that is least. It is 0 on a small grid.

    Differences of high order keep short waves from being counted as noise.
    """
    some = tuple(slice(None, None, 1 + n // 64) for n in valid.shape)
    if min(valid.shape) < _FEWEST_NODES or not valid[some].any():
        return 0.0
    scale = abs(values[:, *some]).max() or 1.0
    sizes = np.std(values[:, *some][:, valid[some]] / scale, axis=1)
    noise = noise_levels(values, valid, 3 * _ORDER) / scale
    return float(min((noise / np.maximum(sizes, 1e-300))[sizes > 0], default=0))


def outliers_among(suspects: Array, values: Array, valid: Array, noise: Array, least: Array) -> Array:
    """The indices, of shape (n, d), of the suspects that fail the normalised median test in any component.

    `least` is, for each component, the smallest deviation from the neighbours' median that counts.
    """
    nodes = np.argwhere(suspects)
    nodes = nodes[:: len(nodes) // _MOST_SUSPECTS + 1]
    reach = 2 if valid.ndim == 1 else 1
    steps = np.array([step for step in itertools.product(range(-reach, reach + 1), repeat=valid.ndim) if any(step)])

    def samples_at(nodes: Array, offsets: Array) -> Array:
        """The samples at these offsets from each node, with shape (m, nodes, offsets), and NaN where there is none."""
        around = nodes.T[:, :, None] + offsets.T[:, None]
        inside = np.clip(around, 0, along(np.array(valid.shape) - 1, 0, 3))
        return np.where(valid[*inside] & (around == inside).all(axis=0), values[:, *inside], np.nan)

    neighbours = samples_at(nodes, steps)
    has_neighbours = np.sum(~np.isnan(neighbours[0]), axis=1) >= min(3, valid.ndim + 1)
    nodes, neighbours = nodes[has_neighbours], neighbours[:, has_neighbours]
    own = values[:, *nodes.T]
    median = _median_of_numbers(neighbours)
    spread = _median_of_numbers(abs(neighbours - median[..., None])) + noise[:, None]
    deviations = own - median
    is_outlier = abs(deviations) > np.maximum(_OUTLIER_RATIO * spread, least[:, None])

    failed = is_outlier.any(axis=0)
    nodes = nodes[failed]
    neighbours, own, deviations, is_outlier = (one[:, failed] for one in (neighbours, own, deviations, is_outlier))
    second_neighbours = samples_at(nodes, 2 * steps)
    # On an edge, a slope or a wall also fails that test. Unlike an outlier, it can be extrapolated from two
    # neighbours in a row.
    extrapolation_errors = abs(2 * neighbours - second_neighbours - own[..., None])
    is_outlier &= ~(extrapolation_errors < abs(deviations)[..., None] / 3).any(axis=-1)
    # The peak of a barely resolved bump stands out too, but its neighbours rise toward it from all sides.
    rise = np.nan_to_num(neighbours - second_neighbours) * np.sign(deviations)[..., None]
    is_outlier &= _median_of_numbers(rise) < abs(deviations) / 5
    return np.asarray(nodes[is_outlier.any(axis=0)])


def _median_of_numbers(values: Array) -> Array:
    """The median along the last axis, ignoring NaN. numpy's nanmedian is many times slower on short rows."""
    ordered, counts = np.sort(values), np.sum(~np.isnan(values), axis=-1, keepdims=True)
    lower, upper = (np.take_along_axis(ordered, middle, -1)[..., 0] for middle in ((counts - 1) // 2, counts // 2))
    return np.asarray((lower + upper) / 2)


def repeats_its_end(values: Array, valid: Array, axis: int) -> bool:
    """Whether a period along `axis` is given with both of its ends."""
    if valid.shape[axis] < 6:
        return False
    across, present = np.moveaxis(values, axis + 1, 0), np.moveaxis(valid, axis, 0)
    is_complete = present[-4:].all(axis=0) & present[:4].all(axis=0)
    # Four layers on each side of the seam, which lies between the layers 3 and 4.
    layers = (np.concatenate([across[-4:], across[:4]]) * is_complete).reshape(8, -1)
    layer = np.eye(8)

    def size(combinations: Array) -> float:
        return float(np.linalg.norm(combinations @ layers))

    floor = 1e-9 * np.linalg.norm(layers)
    if size(layer[4] - layer[3]) + floor < _EQUAL_ENDS * size(layer[5] - layer[2]):
        return True
    # That test fails if the field is even about its ends. So see whether the seam is smoother without the last node.
    without_end, with_end = (np.diff(rows, _ORDER, axis=0) for rows in (np.delete(layer, 3, 0), layer))
    return bool(size(without_end) + floor < _SMOOTHER_SEAM * size(with_end))
