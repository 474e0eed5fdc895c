"""Finds the lines along which a survey was taken, from the samples' positions alone."""

import numpy as np
from scipy import sparse, spatial
from scipy.sparse.csgraph import connected_components

from kernelgen.common.tensors import Array
from kernelgen.runtime.regression.inputs.samples import steps_along

# A sample's predecessor and successor are among this many nearest neighbours, even where two lines cross.
_CANDIDATES = 6
# The cosine of the sharpest turn from one step to the next.
_STRAIGHT = 0.9
# Samples must be this many times closer along a line than across, or rows could not be told from columns.
_DENSER = 1.4
# The fewest samples that count as a line. Random points seldom form so long a row.
_SHORTEST = 8


def survey_lines(points: Array) -> Array | None:
    """(2, n): each sample's line and its number along it, or None if most samples are on no line."""
    places = points[:, :-1] - points[:, :-1].min(axis=0)
    if places.shape[1] != 2 or len(places) < 4 * _SHORTEST:
        return None
    places = (places / places.max()).round(9)  # ties must fall the same way in any units
    distances, others = spatial.KDTree(places).query(places, np.arange(2, _CANDIDATES + 2))
    steps = (places[others] - places[:, None]) / np.maximum(distances, 1e-9)[..., None]
    cosines = steps @ steps.swapaxes(1, 2)
    spans = np.where(cosines < -_STRAIGHT, distances[:, :, None] + distances[:, None], np.inf).reshape(len(places), -1)
    # Each sample's nearest pair of neighbours that lie on opposite sides of it.
    before, after = np.divmod(spans.argmin(axis=1), _CANDIDATES)
    samples, span = np.arange(len(places)), spans.min(axis=1)
    across = np.where(abs(cosines[samples, before]) < _STRAIGHT, distances, np.inf).min(axis=1)
    if np.mean(across > _DENSER * span / 2) < 1 / 2:
        return None
    # The last sample of a line may seem to lie between the ends of the adjacent lines. Its long span gives it away.
    span[span > _DENSER * np.median(span[others], axis=1)] = np.inf
    inner = np.flatnonzero(np.isfinite(span))
    ends = np.tile(inner, 2), np.concatenate([others[inner, before[inner]], others[inner, after[inner]]])
    chosen = sparse.csr_array((np.ones(len(ends[0])), ends), (len(places),) * 2)
    # Two samples are linked if each chose the other, or if one chose a line's last sample that no other chose.
    is_last = np.isinf(span) & (chosen.sum(axis=0) == 1)
    links = chosen.multiply(chosen.T) + chosen @ sparse.diags_array(is_last.astype(float))
    links.eliminate_zeros()
    labels = connected_components(links, directed=False)[1]
    counts = np.bincount(labels)
    if np.mean(counts[labels] >= _SHORTEST) < 1 / 2:
        return None
    # A line's samples are numbered along the direction from its centre to its farthest sample.
    centres = np.transpose([np.bincount(labels, x) for x in places.T]) / counts[:, None]
    offsets = places - centres[labels]
    farthest = np.lexsort([np.vecdot(offsets, offsets).round(12), labels])[np.cumsum(counts) - 1]
    return np.array([labels, steps_along(labels, np.vecdot(offsets, offsets[farthest][labels]))])
