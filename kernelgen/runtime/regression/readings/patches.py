"""Small sets of readings whose covariance can be factorised: compact tiles, and means of groups for the long waves."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kernelgen.common.tensors import Array
from kernelgen.runtime.regression.readings.readings import Readings
from kernelgen.runtime.regression.tuning import TUNING

#: Patches are worked on in batches that fit the processor's cache.
PAIRS_IN_A_BATCH = 1 << 16


@dataclass(frozen=True, eq=False)
class Patches:
    """A batch of patches with n places each. A place stands for a sample, for the mean of a group, or for a wall."""

    #: (batch, n, d).
    points: Array
    #: (batch, rows, n), as in `Readings`.
    values: Array
    weights: Array
    #: (batch, rows, m, n): what each row reads of the components, unless it reads its own.
    directions: Array | None
    #: (batch, n, group): the samples of each place, with −1 for none, and their shares in its mean.
    members: Array
    shares: Array
    #: (batch, n, nodes, d): points whose mean is the group's mean for every quadratic field.
    quadrature: Array
    #: (batch, n): the groups' squared radii, in the metric's units.
    spreads: Array
    #: (batch,): how much each patch's evidence counts, and the number of its groups' size.
    importance: Array
    group_size: Array
    #: (batch, n): which places are not on a wall, if any is.
    is_sample: Array | None = None

    @classmethod
    def joined(cls, batches: Sequence["Patches"]) -> "Patches":
        """Groups of different sizes do not stack, so each is left with its first member and node."""
        arrays: dict[str, Any] = {}
        for name, first in vars(batches[0]).items():
            kept = np.s_[:, :, :1] if name in ("members", "shares", "quadrature") else np.s_[:]
            arrays[name] = first if first is None else np.concatenate([getattr(one, name)[kept] for one in batches])
        return cls(**arrays)

    def read(self, components: Array) -> Array:
        """(batch, ..., m, n) -> (batch, ..., rows, n)."""
        if self.directions is None:
            return components
        return np.asarray(np.einsum("b...mn,brmn->b...rn", components, self.directions))

    def as_components(self, rows: Array) -> Array:
        """The transpose of `read`."""
        if self.directions is None:
            return rows
        return np.asarray(np.einsum("b...rn,brmn->b...mn", rows, self.directions))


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


def spread_indices(count: int, most: int) -> Array:
    """One from each of `most` equal runs, at places that do not repeat from run to run."""
    if count <= most:
        return np.arange(count)
    return np.asarray((np.arange(most) + np.random.default_rng(0).random(most)) * count / most, int)


def gathered(
    readings: Readings, members: Array, metric: Array, importance: Array | float = 1.0, group_size: int = 0
) -> Patches:
    """The weighted means of the samples `members` (batch, n, group), where −1 stands for none."""
    batch = len(members)
    weights = readings.weights[:, members] * (members >= 0)
    totals = weights.sum(axis=-1)
    values = np.sum(weights * readings.values[:, members], axis=-1) / np.where(totals > 0, totals, 1)
    pooled = weights.max(axis=0)
    sums = pooled.sum(axis=-1, keepdims=True)
    shares = np.where(sums > 0, pooled / np.where(sums > 0, sums, 1), 1 / members.shape[-1])
    # The filling lies at a sample of its own patch, so that the patch stays compact.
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
    """Two nodes along each principal axis of a group, which have its second moments."""
    if offsets.shape[2] == 1:
        return offsets
    variances, axes = np.linalg.eigh((offsets * shares[..., None]).swapaxes(2, 3) @ offsets)
    nodes = (axes * np.sqrt(offsets.shape[-1] * np.maximum(variances, 0))[..., None, :]).swapaxes(2, 3)
    return np.concatenate([nodes, -nodes], axis=2)


def given_walls(patch: Patches, walls: Sequence[Readings], variances: Array, most: int) -> list[Patches]:
    """One patch of samples, with the walls as conditions: p(samples, walls) / p(zeros at the walls).

    So the walls' zeros earn a small variance nothing, however many they are. They only ask for as much as it takes to
    bend the field round them, and that demand counts `Tuning.wall_demand` times.

    `variances` are the rows'. Up to `most` of the walls' points stand for all of them.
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
                _filled(array[first : first + rows], rows) for array in (wall.values[:, chosen], weights, directions)
            ]
            pieces.append((wall.places.points[chosen].T, *filled))
    points, values, weights, directions = (np.concatenate(arrays, axis=-1) for arrays in zip(*pieces, strict=True))
    count = points.shape[1]
    alone = replace(
        patch,
        points=points.T[None],
        values=values[None],
        weights=(weights * variances[:, None])[None],
        directions=directions[None],
        members=np.full((1, count, 1), -1),
        shares=np.zeros((1, count, 1)),
        quadrature=points.T[None, :, None],
        spreads=np.zeros((1, count)),
        importance=(TUNING.wall_demand - 1) * patch.importance,
        is_sample=np.zeros((1, count), bool),
    )
    own = np.broadcast_to(np.eye(rows)[..., None], (1, rows, rows, patch.points.shape[1]))
    samples = replace(
        patch,
        directions=own if patch.directions is None else patch.directions,
        is_sample=np.ones(patch.spreads.shape, bool),
    )
    along = dict.fromkeys(("points", "members", "shares", "quadrature"), 1)
    along |= dict.fromkeys(("values", "weights", "directions", "spreads", "is_sample"), -1)
    both = {name: np.concatenate([getattr(samples, name), getattr(alone, name)], axis) for name, axis in along.items()}
    zeros = replace(alone, values=np.zeros_like(alone.values), importance=-TUNING.wall_demand * patch.importance)
    return [replace(patch, **both), alone, zeros]


def _filled(array: Array, rows: int) -> Array:
    return np.concatenate([array, np.zeros((rows - len(array), *array.shape[1:]))])
