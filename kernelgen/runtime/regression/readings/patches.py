"""Small sets of readings whose covariance can be factorised: compact tiles of samples, and means of groups of samples.

The group means cover a wider region, and so show the long waves.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kernelgen.common.tensors import Array
from kernelgen.runtime.regression.readings.readings import Readings
from kernelgen.runtime.regression.tuning import TUNING

#: A batch of patches has about this many pairs of places, so that it fits the processor's cache.
PAIRS_IN_A_BATCH = 1 << 16


@dataclass(frozen=True, eq=False)
class Patches:
    """A batch of patches with n places each. A place is a sample, the mean of a group of samples, or a wall's point."""

    #: (batch, n, d).
    points: Array
    #: (batch, rows, n), as in `Readings`.
    values: Array
    weights: Array
    #: (batch, rows, m, n): the combination of components that each row reads, or None if row i reads component i.
    directions: Array | None
    #: (batch, n, group): the indices of each place's samples, padded with −1, and their weights in its mean.
    members: Array
    shares: Array
    #: (batch, n, nodes, d): quadrature nodes. For any quadratic field, the mean over them equals the group's mean.
    quadrature: Array
    #: (batch, n): the groups' squared radii, in the metric's units.
    spreads: Array
    #: (batch,): the weight of each patch's log evidence, and the index of its groups' size among the sizes in use.
    importance: Array
    group_size: Array
    #: (batch, n): which places are samples and not points of a wall, or None if all are.
    is_sample: Array | None = None

    @classmethod
    def joined(cls, batches: Sequence["Patches"]) -> "Patches":
        """Several batches as one. Groups of different sizes do not stack, so each keeps one member and one node."""
        arrays: dict[str, Any] = {}
        for name, first in vars(batches[0]).items():
            kept = np.s_[:, :, :1] if name in ("members", "shares", "quadrature") else np.s_[:]
            arrays[name] = first if first is None else np.concatenate([getattr(one, name)[kept] for one in batches])
        return cls(**arrays)

    def read(self, components: Array) -> Array:
        """The readings (batch, ..., rows, n) that a field with these components (batch, ..., m, n) gives."""
        if self.directions is None:
            return components
        return np.asarray(np.einsum("b...mn,brmn->b...rn", components, self.directions))

    def as_components(self, rows: Array) -> Array:
        """The transpose of `read`."""
        if self.directions is None:
            return rows
        return np.asarray(np.einsum("b...rn,brmn->b...mn", rows, self.directions))


def halved(coordinates: Array, times: int) -> Array:
    """Splits each set of points (sets, n, d) into compact groups, by halving it `times` times along its widest axis.

    Returns the points' indices (sets, 2^times, size), padded with −1. Consecutive groups tend to lie near each other.
    """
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


def spread_indices(count: int, most: int) -> Array:
    """At most `most` indices below `count`: a random one from each of equal runs, so that no period is aliased."""
    if count <= most:
        return np.arange(count)
    return np.asarray((np.arange(most) + np.random.default_rng(0).random(most)) * count / most, int)


def gathered(
    readings: Readings, members: Array, metric: Array, importance: Array | float = 1.0, group_size: int = 0
) -> Patches:
    """Patches whose places are the weighted means of the samples `members` (batch, n, group), which −1 pads."""
    batch = len(members)
    weights = readings.weights[:, members] * (members >= 0)
    totals = weights.sum(axis=-1)
    values = np.sum(weights * readings.values[:, members], axis=-1) / np.where(totals > 0, totals, 1)
    pooled = weights.max(axis=0)
    sums = pooled.sum(axis=-1, keepdims=True)
    shares = np.where(sums > 0, pooled / np.where(sums > 0, sums, 1), 1 / members.shape[-1])
    # The padding is put at a sample of its own patch, so that the patch stays compact.
    places = readings.places.points[np.where(members < 0, members.max(axis=(1, 2), keepdims=True), members)]
    points = np.einsum("bng,bngd->bnd", shares, places)
    offsets = (places - points[:, :, None]) / metric
    directions = None
    if readings.directions is not None:
        directions = np.einsum("bng,mbng->bmn", shares, readings.directions[:, members])[:, None]
    return Patches(
        points=points,
        values=values.swapaxes(0, 1),
        weights=totals.swapaxes(0, 1),
        directions=directions,
        members=members,
        shares=shares,
        quadrature=points[:, :, None] + _quadrature(offsets, shares) * metric,
        spreads=np.einsum("bng,bngd->bn", shares, offsets**2),
        importance=np.broadcast_to(importance, batch),
        group_size=np.broadcast_to(group_size, batch),
    )


def _quadrature(offsets: Array, shares: Array) -> Array:
    """Two nodes on each principal axis of a group, placed so that the nodes have the group's second moments."""
    if offsets.shape[2] == 1:
        return offsets
    variances, axes = np.linalg.eigh((offsets * shares[..., None]).swapaxes(2, 3) @ offsets)
    nodes = (axes * np.sqrt(offsets.shape[-1] * np.maximum(variances, 0))[..., None, :]).swapaxes(2, 3)
    return np.concatenate([nodes, -nodes], axis=2)


def conditioned_on_walls(patch: Patches, walls: Sequence[Readings], variances: Array, most: int) -> list[Patches]:
    """Three patches whose weighted log evidences add up to that of one patch of samples, conditional on the walls.

        log p(samples, walls) − log p(walls) + λ · [log p(walls) − log p(zeros at the walls)]

    So the zeros at the walls do not favour small variances, however many they are. The bracket asks only for enough
    variance to bend the field round the walls, and λ is `Tuning.wall_evidence_weight`.

    `variances` are those of each row's noise. About `most` of the walls' points represent all of them.
    """
    rows, total = len(variances), sum(wall.values.shape[1] for wall in walls)
    components = len(walls[0].values if walls[0].directions is None else walls[0].directions)
    pieces = []
    for wall in walls:
        count = wall.values.shape[1]
        chosen = spread_indices(count, -(-most * count // total))
        directions = np.eye(components)[..., None] if wall.directions is None else wall.directions[None, :, chosen]
        directions = np.broadcast_to(directions, (len(wall.values), components, len(chosen)))
        weights = wall.weights[:, chosen] * count / len(chosen)
        for first in range(0, len(weights), rows):  # a place has no more rows than the samples have
            filled = [
                _padded(array[first : first + rows], rows) for array in (wall.values[:, chosen], weights, directions)
            ]
            pieces.append((wall.places.points[chosen].T, *filled))
    points, values, weights, directions = (np.concatenate(arrays, axis=-1) for arrays in zip(*pieces, strict=True))
    count = points.shape[1]
    walls_alone = replace(
        patch,
        points=points.T[None],
        values=values[None],
        weights=(weights * variances[:, None])[None],
        directions=directions[None],
        members=np.full((1, count, 1), -1),
        shares=np.zeros((1, count, 1)),
        quadrature=points.T[None, :, None],
        spreads=np.zeros((1, count)),
        importance=(TUNING.wall_evidence_weight - 1) * patch.importance,
        is_sample=np.zeros((1, count), bool),
    )
    identity = np.broadcast_to(np.eye(rows)[..., None], (1, rows, rows, patch.points.shape[1]))
    samples = replace(
        patch,
        directions=identity if patch.directions is None else patch.directions,
        is_sample=np.ones(patch.spreads.shape, bool),
    )
    along = dict.fromkeys(("points", "members", "shares", "quadrature"), 1)
    along |= dict.fromkeys(("values", "weights", "directions", "spreads", "is_sample"), -1)
    both = {
        name: np.concatenate([getattr(samples, name), getattr(walls_alone, name)], axis) for name, axis in along.items()
    }
    zeros = replace(
        walls_alone,
        values=np.zeros_like(walls_alone.values),
        importance=-TUNING.wall_evidence_weight * patch.importance,
    )
    return [replace(patch, **both), walls_alone, zeros]


def _padded(array: Array, rows: int) -> Array:
    return np.concatenate([array, np.zeros((rows - len(array), *array.shape[1:]))])
