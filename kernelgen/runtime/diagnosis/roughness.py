"""What gridded samples say of their own noise and outliers, without any fit."""

import itertools
import math

import numpy as np

from kernelgen.common.tensors import Array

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

    def at(offsets: Array) -> Array:
        """(m, nodes, offsets), with NaN where there is no sample."""
        around = nodes[:, None] + offsets
        inside = np.clip(around, 0, np.array(valid.shape) - 1)
        index = tuple(np.moveaxis(inside, -1, 0))
        return np.where(valid[index] & (around == inside).all(axis=-1), values[:, *index], np.nan)

    nodes = nodes[np.sum(~np.isnan(at(steps)[0]), axis=1) >= min(3, valid.ndim + 1)]
    if not len(nodes):
        return np.asarray(nodes)
    neighbours, centres = at(steps), values[:, *nodes.T]
    centre = np.nanmedian(neighbours, axis=-1)
    spread = np.nanmedian(abs(neighbours - centre[..., None]), axis=-1) + noise[:, None]
    wild = abs(centres - centre) > np.maximum(_OUTLIER_RATIO * spread, least[:, None])
    # On an edge, a slope or a wall also fails that test. Unlike an outlier, it lies on some line of neighbours.
    misses = abs(2 * neighbours - at(2 * steps) - centres[..., None])
    wild &= ~(misses < abs(centres - centre)[..., None] / 3).any(axis=-1)
    # The peak of a barely resolved bump stands out too, but its neighbours rise toward it from all sides.
    rise = np.nan_to_num(neighbours - at(2 * steps)) * np.sign(centres - centre)[..., None]
    wild &= np.median(rise, axis=-1) < abs(centres - centre) / 5
    return np.asarray(nodes[wild.any(axis=0)])


def repeats_its_end(values: Array, valid: Array, axis: int) -> bool:
    """Whether a period along `axis` is given with both of its ends."""
    if valid.shape[axis] < 6:
        return False
    layers = np.moveaxis(np.take(values, range(-4, 4), axis + 1), axis + 1, 0)
    layers = layers[..., np.take(valid, range(-4, 4), axis).all(axis=axis)]

    def size(differences: Array) -> float:
        return float(np.linalg.norm(differences))

    floor = 1e-9 * size(layers)
    if size(layers[4] - layers[3]) + floor < 0.02 * size(layers[5] - layers[2]):
        return True
    # The ends also agree if the field is even about them. Then only one reading is smooth across the seam.
    return size(np.diff(np.delete(layers, 3, 0), _ORDER, axis=0)) + floor < 0.3 * size(np.diff(layers, _ORDER, axis=0))
