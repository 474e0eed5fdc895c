"""Removes copies of a sample, exact or rounded. They add no information, and would make the data look noise-free."""

import numpy as np
from scipy import sparse, spatial
from scipy.sparse.csgraph import connected_components

from kernelgen.common.tensors import Array
from kernelgen.runtime.numerics.arguments import require_finite

# Samples with equal values are copies if their positions differ by less than this share of the extent. A table may list
# a station again each time that its position is measured anew.
_SAME_PLACE = 1e-5
# They are also copies within this share of the spacing that evenly spread samples would have.
_WITHIN_A_SPACING = 0.01
# Numbers are equal within this relative difference, which single precision or a change of units can cause.
_SAME_NUMBER = 2e-7
# Rounding is assumed to change a number by at most this share of its column's range. With more, distinct samples would
# be taken for copies.
_COARSEST_ROUNDING = 2e-3


def without_copies(points: Array, columns: Array, absent: Array) -> tuple[Array, Array]:
    """(the indices of the samples to keep, sorted by position; each given sample's index among those, or −1).

    `columns` (n, k) holds all numbers that a copy must share. `absent` marks the samples that have no value.
    """
    kept = np.flatnonzero(~absent)
    require_finite(points[kept])
    places, values = points[kept], np.nan_to_num(columns[kept], nan=np.inf)
    order = np.lexsort([*places.T[::-1], *values.T[::-1]])
    share = max(_SAME_PLACE, _WITHIN_A_SPACING / max(len(kept), 1) ** (1 / points.shape[1]))
    near = abs(np.diff(places[order], axis=0)) <= share * (np.ptp(places, axis=0) if len(kept) else 0)
    is_copy = near.all(axis=1) & (values[order[1:]] == values[order[:-1]]).all(axis=1)
    is_fresh = np.concatenate([[True], ~is_copy])[: len(order)]
    distinct = order[is_fresh]
    originals = _originals(places[distinct], values[distinct])
    chosen, numbers = np.unique(originals, return_inverse=True)
    by_place = np.lexsort(places[distinct[chosen]].T[::-1])
    index = np.full(len(points), -1)
    index[kept[order]] = np.argsort(by_place)[numbers[np.cumsum(is_fresh) - 1]]
    return kept[distinct[chosen]][by_place], index


def _originals(places: Array, values: Array) -> Array:
    """For each sample, the index of its original: the one with the most digits among its rounded copies."""
    if len(places) < 2:
        return np.arange(len(places))
    table = np.hstack([places, np.where(np.isfinite(values), values, 0)])
    ranges = np.ptp(table, axis=0)
    reach = _COARSEST_ROUNDING * np.where(ranges > 0, ranges, 1)
    tree = spatial.KDTree(table / reach, balanced_tree=False, compact_nodes=False)
    others = tree.query(tree.data, [2, 3], p=np.inf, distance_upper_bound=1)[1]
    first, rank = np.nonzero(others < len(table))
    if not len(first):
        return np.arange(len(places))
    pairs = np.array([first, others[first, rank]])
    units = _last_digits(table[pairs])
    # A number that ends in zeros was not rounded any more coarsely than the others in its column.
    tolerances = np.minimum(units.max(axis=0), reach) / 2 * (units[0] != units[1]) + _SAME_NUMBER * abs(table[first])
    of_places = slice(places.shape[1])
    tolerances[:, of_places] = np.minimum(tolerances, reach)[:, of_places] + _SAME_PLACE * ranges[of_places]
    same = (abs(table[pairs[0]] - table[pairs[1]]) <= tolerances * (1 + 1e-9)).all(axis=1)
    same &= (np.isfinite(values[pairs[0]]) == np.isfinite(values[pairs[1]])).all(axis=1)
    graph = sparse.coo_array((np.ones(same.sum()), tuple(pairs[:, same])), (len(table),) * 2)
    labels = connected_components(graph, directed=False)[1]
    coarseness = np.zeros(len(table))
    coarseness[pairs] = np.sum(np.minimum(units, reach) / reach, axis=-1)
    order = np.lexsort([coarseness, labels])
    return np.asarray(order[np.searchsorted(labels[order], labels)])


def _last_digits(numbers: Array) -> Array:
    """The place value of each number's last decimal digit, or 0 if it has more than ten significant digits."""
    leading = 10.0 ** np.floor(np.log10(np.where(numbers == 0, 1e300, abs(numbers))))
    units = np.zeros(numbers.shape)
    for digits in range(9, -1, -1):
        scaled = numbers / leading * 10.0**digits
        units = np.where(abs(scaled - np.rint(scaled)) <= 1e-14 * abs(scaled), leading / 10.0**digits, units)
    return units
