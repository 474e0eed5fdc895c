"""What gridded samples say of their own noise and outliers, without any fit."""

import itertools
import math

import numpy as np

from kernelgen.common.tensors import Array, along

# Differences of this order leave little of a resolved field.
_ORDER = 4
_LINES = 256
_FEWEST_NODES = 24
# The median absolute value of a standard normal variable.
MEDIAN_DEVIATION = 0.6745
# An outlier lies this many times farther from its neighbours' median than they and the noise do.
_OUTLIER_RATIO = 5.0
_MOST_SUSPECTS = 20_000


def noise_levels(values: Array, valid: Array, highest: int = _ORDER) -> Array:
    """Each component's standard deviation of white noise: the least that any axis shows. 0 if none has the nodes."""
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
    """The least share of noise in any component's fluctuations. High differences keep short waves out of it."""
    some = tuple(slice(None, None, 1 + n // 64) for n in valid.shape)
    if min(valid.shape) < _FEWEST_NODES or not valid[some].any():
        return 0.0
    scale = abs(values[:, *some]).max() or 1.0
    sizes = np.std(values[:, *some][:, valid[some]] / scale, axis=1)
    noise = noise_levels(values, valid, 3 * _ORDER) / scale
    return float(min((noise / np.maximum(sizes, 1e-300))[sizes > 0], default=0))


def outliers_among(suspects: Array, values: Array, valid: Array, noise: Array, least: Array) -> Array:
    """The nodes (n, d) that fail the normalised median test by at least `least`, in any component."""
    nodes = np.argwhere(suspects)
    nodes = nodes[:: len(nodes) // _MOST_SUSPECTS + 1]
    reach = 2 if valid.ndim == 1 else 1
    steps = np.array([step for step in itertools.product(range(-reach, reach + 1), repeat=valid.ndim) if any(step)])

    def samples_at(nodes: Array, offsets: Array) -> Array:
        """(m, nodes, offsets), with NaN where there is no sample."""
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
    # On an edge, a slope or a wall also fails that test. Unlike an outlier, it lies on some line of neighbours.
    extrapolation_errors = abs(2 * neighbours - second_neighbours - own[..., None])
    is_outlier &= ~(extrapolation_errors < abs(deviations)[..., None] / 3).any(axis=-1)
    # The peak of a barely resolved bump stands out too, but its neighbours rise toward it from all sides.
    rise = np.nan_to_num(neighbours - second_neighbours) * np.sign(deviations)[..., None]
    is_outlier &= _median_of_numbers(rise) < abs(deviations) / 5
    return np.asarray(nodes[is_outlier.any(axis=0)])


def _median_of_numbers(values: Array) -> Array:
    """numpy's nanmedian along the last axis, which is many times slower on short rows."""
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
    if size(layer[4] - layer[3]) + floor < 0.02 * size(layer[5] - layer[2]):
        return True
    # The ends also agree if the field is even about them. Then only one reading is smooth across the seam.
    without_end, with_end = (np.diff(rows, _ORDER, axis=0) for rows in (np.delete(layer, 3, 0), layer))
    return bool(size(without_end) + floor < 0.3 * size(with_end))
