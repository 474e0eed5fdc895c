"""Small sets of readings whose covariance can be factorised: compact tiles, and means of groups for the long waves."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from kernelgen.common.tensors import Array
from kernelgen.runtime.regression.inputs.readings import Readings
from kernelgen.runtime.regression.model.noise import Correlation
from kernelgen.runtime.regression.model.prior import FixedFields


@dataclass(frozen=True, eq=False)
class Patches:
    """A batch of patches with n places each."""

    #: (batch, n, d).
    points: Array
    #: (batch, rows, n), as in `Readings`.
    values: Array
    weights: Array
    #: (batch, m, n).
    directions: Array | None
    #: (batch, fields, rows · n): the fixed fields, as they are read.
    fields: Array
    #: (correlations, batch, n, n), over the variance that white noise would have.
    correlations: Array
    #: (batch,): how much each patch's evidence counts.
    importance: Array
    #: For means of groups: their size's number, (batch,), and their squared radii in the metric's units, (batch, n).
    group_size: Array
    spreads: Array


def halved(coordinates: Array, times: int) -> Array:
    """(sets, n, d) -> (sets, 2^times, size): indices in compact groups, filled up with −1. Neighbours are near."""
    sets, count, _ = coordinates.shape
    size = -(-count // 2**times)
    order = np.arange(size * 2**times) * count // (size * 2**times)
    indices = np.where(np.diff(order, prepend=-1) == 0, -1, order)
    columns = np.moveaxis(coordinates[:, order] - coordinates.min(axis=(0, 1)), -1, 0).reshape(-1, sets * len(order))
    # Ties must fall the same way in any units.
    columns = np.rint(columns / (columns.max() or 1) * 1e7).astype(np.int32, order="C")
    slots = np.arange(columns.shape[1]).reshape(sets, -1)
    for _ in range(times):
        patch_columns = columns.take(slots, axis=1)
        rough_widths = (np.ptp(patch_columns, axis=2) + 50) // 100
        widest = patch_columns[rough_widths.argmax(axis=0), np.arange(len(slots))]
        slots = np.take_along_axis(slots, widest.argsort(axis=1, kind="stable"), axis=1).reshape(2 * len(slots), -1)
    return np.asarray(indices[slots % len(order)].reshape(sets, -1, size))


def gathered(
    readings: Readings,
    members: Array,
    fields: FixedFields,
    correlations: Sequence[Correlation],
    metric: Array,
    importance: Array | float = 1.0,
    group_size: Array | int = 0,
) -> Patches:
    """The weighted means of the samples `members` (batch, n, group), where −1 stands for none."""
    batch, count, _ = members.shape
    weights = readings.weights[:, members] * (members >= 0)
    totals = weights.sum(axis=-1)
    values = np.sum(weights * readings.values[:, members], axis=-1) / np.where(totals > 0, totals, 1)
    pooled = weights.max(axis=0)
    sums = pooled.sum(axis=-1, keepdims=True)
    shares = np.where(sums > 0, pooled / np.where(sums > 0, sums, 1), 1 / members.shape[-1])
    places = readings.places.points[members]
    points = np.einsum("bng,bngd->bnd", shares, places)
    spreads = np.einsum("bng,bngd->bn", shares, ((places - points[:, :, None]) / metric) ** 2)
    fixed = fields(points.reshape(batch * count, -1))
    directions = None
    if readings.directions is not None:
        directions = np.einsum("bng,mbng->bmn", shares, readings.directions[:, members])
        fixed = np.einsum("fmbn,bmn->fbn", fixed.reshape(*fixed.shape[:2], batch, count), directions)
    fixed = fixed.reshape(len(fixed), len(values), batch, count).transpose(2, 0, 1, 3)
    return Patches(
        points,
        values.swapaxes(0, 1),
        totals.swapaxes(0, 1),
        directions,
        fixed.reshape(batch, fixed.shape[1], len(values) * count),
        np.reshape([_correlated(one, members, shares) for one in correlations], (-1, batch, count, count)),
        np.broadcast_to(importance, batch),
        np.broadcast_to(group_size, batch),
        spreads,
    )


def _correlated(correlation: Correlation, members: Array, shares: Array) -> Array:
    batch, count, size = members.shape
    rows = np.arange(batch * count + 1) * size
    means = sparse.csr_array(
        (np.sqrt(shares).ravel(), np.maximum(members, 0).ravel(), rows), (batch * count, correlation.factor.shape[0])
    )
    factor = means @ correlation.factor
    # Each patch gets columns of its own, so that one product serves them all.
    patch = np.repeat(np.arange(batch), np.diff(factor.indptr[::count]))
    used, columns = np.unique(patch * factor.shape[1] + factor.indices, return_inverse=True)
    apart = sparse.csr_array((factor.data, columns, factor.indptr), (batch * count, len(used)))
    product = (apart @ apart.T).tocoo()
    result = np.zeros((batch * count, count))
    result[product.row, product.col % count] = product.data
    return result.reshape(batch, count, count)
