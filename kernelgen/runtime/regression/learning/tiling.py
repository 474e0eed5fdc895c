"""Chooses the patches on which the evidence is computed.

The samples are cut into compact tiles. With few samples, every tile is used. With many, an even spread of tiles is
used, and the worst predicted ones. Patches that cover larger blocks of tiles show the long waves.
"""

import copy
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import spatial

from kernelgen.common.tensors import Array
from kernelgen.runtime.numerics import threads
from kernelgen.runtime.regression.readings.patches import PAIRS_IN_A_BATCH, Patches, gathered, halved, spread_indices
from kernelgen.runtime.regression.readings.readings import Readings
from kernelgen.runtime.regression.tuning import TUNING

# Each coarser block joins 2² blocks of the size before in a thorough tiling, and 2³ otherwise.
_HALVINGS_A_SIZE = 2
# A thorough tiling uses this many times more patches.
_THOROUGH = 4
# Few samples form a single patch, unless it would be over this many times the usual size.
_ONE_PATCH = 2.2
# For an oscillating field, this many large patches of single samples are used at each scale.
_OSCILLATING_PATCHES = 2
# A search starts on this many tiles, if there are at least four times as many.
_SKETCH_TILES = 2
# A tile is rough if the χ² of its fitted field exceeds its expected share by this many standard deviations.
_ROUGH = 3.0
# The roughness is uneven if one tile's excess is twice `_ROUGH`. A smaller excess counts only if the tiles' χ² scatter
# more than by chance, by this much for each degree of freedom. Turbulence, which gains nothing from local factors,
# stays under a third of this.
_UNEVEN = 0.05
# The fewest and the most samples from which local factors are learnt. The roughest tiles are taken first.
_LOCAL_SAMPLES = 2500, 8000


class Selection(NamedTuple):
    """Patches of one shape."""

    #: (patches, n, group): the indices of the samples, as `gathered` takes them.
    members: Array
    #: (patches,): the weight of each patch's score. A negative weight cancels readings that two patches share.
    importance: Array
    group_size: int = 0


def are_few(readings: Readings) -> bool:
    """Whether the readings are few enough for all of them to be in patches."""
    return bool(np.count_nonzero(readings.weights) <= TUNING.dense_readings)


def group_sizes(readings: Readings) -> int:
    """The most sizes of groups that a tiling can have. Single samples count as the first size."""
    tiles = readings.weights.any(axis=0).sum() / TUNING.tile_samples
    return 1 if are_few(readings) else 1 + -(-round(np.log2(tiles)) // _HALVINGS_A_SIZE)


class Tiling:
    def __init__(
        self, readings: Readings, metric: Array, timed: bool, thorough: bool = False, oscillating: bool = False
    ) -> None:
        """With many samples, a `thorough` tiling uses more and larger tiles. A `timed` series gets the larger ones too.

        An `oscillating` field averages out of a group's mean, so its long waves are learnt from single samples.
        """
        self._is_oscillating = oscillating
        self._points, self.metric, self.is_complete = readings.places.points, metric, are_few(readings)
        self.thorough = thorough or self.is_complete
        members = np.flatnonzero(readings.weights.any(axis=0))
        self._components = components = len(readings.values if readings.directions is None else readings.directions)
        if self.is_complete:
            size = TUNING.patch_readings / components * min(TUNING.dense_readings / 4 / len(members), 1) ** 0.5
            halvings = round(np.log2(len(members) / size)) if len(members) > _ONE_PATCH * size else 0
        else:
            size = TUNING.tile_samples * (2 if thorough or timed else 1)
            halvings = max(round(np.log2(len(members) / size)), 0)
        count = TUNING.patches * (_THOROUGH if thorough and not oscillating else 1) * min(2 / components, 1) ** 2
        self._count = max(round(count), TUNING.patches)
        self._members, self._halvings, self._size = members, halvings, size
        #: (tiles, size): the indices of each tile's samples, padded with −1.
        self.tiles = self._cut(np.eye(len(metric)))
        self._slanted: Array | None = None

    @functools.cached_property
    def _long_waves(self) -> list[Selection]:
        if self.is_complete:
            return self._spread_samples()
        return self._samples_of_each_size() if self._is_oscillating else self._groups_of_each_size()

    def with_small_tiles(self) -> "Tiling":
        other = copy.copy(self)
        other._halvings = max(round(np.log2(len(self._members) / TUNING.tile_samples)), 0)
        other.tiles = other._cut(np.eye(len(self.metric)))
        return other

    def tiles_with(self, wanted: Array | None, slanted: bool) -> Array:
        """The tiles that hold a `wanted` sample, or all for None. `slanted` tiles are cut along rotated axes."""
        if slanted and self._slanted is None:
            rotation = np.linalg.qr(np.vander(np.arange(1.0, len(self.metric) + 1), increasing=True))[0]
            self._slanted = self._cut(rotation)
        tiles = self._slanted if slanted and self._slanted is not None else self.tiles
        return tiles if wanted is None else tiles[holds_any(tiles, wanted)]

    def selections(self, squares: Array) -> list[Selection]:
        """The patches for the evidence. `squares` (n,) are the samples' latest leave-one-out χ².

        With few samples, the first patch spans the whole region.
        """
        chosen, importance = self._chosen(self._tile_sums(squares))
        return [*self._long_waves, Selection(self.tiles[chosen, :, None], importance)]

    def widest_first(self, selections: Sequence[Selection]) -> list[Selection]:
        """Selections with the same evidence, whose first patch has single samples from all over the region."""
        if self.is_complete:
            return list(selections)
        samples = self.tiles[self.tiles >= 0]
        widest = samples[spread_indices(len(samples), TUNING.patch_readings // self._components)][None, :, None]
        return [Selection(widest, np.ones(1)), Selection(widest, -np.ones(1)), *selections]

    def sketch(self) -> list[Selection]:
        """A few tiles on which a search can get close to its optimum cheaply.

        It is empty unless the samples are few.
        """
        if not self.is_complete or len(self.tiles) < 4 * _SKETCH_TILES:
            return []
        widest, shares = self._long_waves
        some = spread_indices(len(self.tiles), _SKETCH_TILES)
        ones = np.ones(len(some))
        return [widest, Selection(shares.members[some], -ones), Selection(self.tiles[some, :, None], ones)]

    def covers_worst(self, before: Array, after: Array) -> bool:
        """Whether the tiles chosen by the χ² `before` include all that matter among the worst by the χ² `after`."""
        earlier, later = (self._chosen(self._tile_sums(squares))[0] for squares in (before, after))
        misfits = self._tile_sums(after)
        overlooked = misfits[np.setdiff1d(later, earlier)] - np.median(misfits)
        return bool(overlooked.max(initial=0) <= 3 * np.median(misfits) or overlooked.sum() <= misfits.sum() / 100)

    def is_uneven(self, roughness: Array) -> bool:
        """Whether some tiles are significantly rougher than the rest. `roughness` is as in `TestResult`."""
        deviations = self._deviations(roughness)
        excess = (deviations @ deviations - len(deviations)) / roughness[1].sum()
        by_chance = np.sqrt(2 * np.log(len(deviations)))  # the largest of that many standard normal numbers
        return bool(deviations.max() > (by_chance if excess > _UNEVEN else 2 * _ROUGH))

    def has_rough_tiles_beside(self, roughness: Array, rough: Array) -> bool:
        """Whether a very rough tile holds none of the `rough` samples."""
        return bool(np.any(self._deviations(roughness)[~holds_any(self.tiles, rough)] > 2 * _ROUGH))

    def _deviations(self, roughness: Array) -> Array:
        """How far each tile's χ² is from its expected share of the total, as a standard normal number."""
        squares, freedoms = map(self._tile_sums, roughness)
        ratios = np.maximum(squares / np.maximum(freedoms, 1e-9) / (squares.sum() / freedoms.sum()), 1e-9)
        return np.asarray(np.sign(ratios - 1) * np.sqrt(freedoms * np.maximum(ratios - 1 - np.log(ratios), 0)))

    def rough_samples(self, roughness: Array, earlier: Array | None) -> Array:
        """(n,): marks the samples of the roughest tiles and of their neighbours, and the `earlier` ones."""
        size = self.tiles.shape[1]
        excess = self._deviations(roughness)
        excess -= np.median(excess)
        centres = self._points[self.tiles.max(axis=1)] / self.metric
        count = min(2 * len(self.metric) + 1, len(centres))
        nearest = spatial.KDTree(centres).query(centres, np.arange(count) + 1)[1]
        excess = np.maximum(excess, excess[nearest].max(1) / 4)
        if earlier is not None:
            excess[holds_any(self.tiles, earlier)] += _ROUGH * size
        wanted = np.clip(np.count_nonzero(excess > _ROUGH) * size, *_LOCAL_SAMPLES)
        rough = np.zeros(len(self._points) + 1, bool)
        chosen = np.argsort(-excess.round(6), kind="stable")
        if not self.is_complete:
            chosen = chosen[: wanted // size + 1]
        rough[self.tiles[chosen]] = True
        return rough[:-1]

    def rough_and_calm(self, rough: Array) -> tuple[list[Selection], list[Selection]]:
        """Returns patches for the `rough` samples and for the others, weighted so that they represent all samples.

        The caller must leave the rough samples out of the calm patches.
        """
        is_rough = holds_any(self.tiles, rough)
        found = [Selection(self.tiles[is_rough, :, None], np.ones(is_rough.sum()))]
        if self.is_complete:
            return [*self._long_waves, *found], []
        # A feature is far above the noise, so one sample from each group is enough to show its long waves.
        for blocks in self._blocks_of_each_size():
            groups = self._groups(blocks[holds_any(blocks, rough)])
            found.append(Selection(groups.max(axis=2, keepdims=True), np.ones(len(groups))))
        calm = []
        for size, blocks in enumerate([self.tiles, *self._blocks_of_each_size()]):
            blocks = blocks[holds_any(blocks, ~rough)]
            if len(blocks):
                some = blocks[spread_indices(len(blocks), TUNING.patches // 2 if size else TUNING.patches)]
                members = self._groups(some) if size else some[..., None]
                calm.append(Selection(members, np.full(len(some), len(blocks) / len(some)), size))
        return found, calm

    def _cut(self, axes: Array) -> Array:
        coordinates = self._points[None, self._members] / self.metric @ axes
        return np.asarray(np.append(self._members, -1)[halved(coordinates, self._halvings)[0]])

    def _tile_sums(self, squares: Array) -> Array:
        return np.asarray(np.append(squares, 0)[self.tiles].sum(axis=1))

    def _chosen(self, misfits: Array) -> tuple[Array, Array]:
        """Returns an even spread of tiles and the worst predicted ones, with their importance.

        The worst get a lower importance: a small vortex must be seen, but must not count as if it were everywhere.
        """
        count = len(misfits)
        if self.is_complete or count <= 1.5 * self._count:
            return np.arange(count), np.ones(count)
        worst = np.argsort(-misfits, kind="stable")[: self._count // 2]
        # Waves are not a local feature, so the tiles where they are strongest show nothing new.
        worst = worst[(misfits[worst] > 2 * np.median(misfits)) & (not self._is_oscillating)]
        others = np.delete(np.arange(count), worst)
        spread = others[spread_indices(len(others), self._count)]
        importance = np.repeat([1, len(spread) / len(others)], [len(spread), len(worst)])
        return np.concatenate([spread, worst]), importance

    def _spread_samples(self) -> list[Selection]:
        """One patch with samples from all tiles, and each tile's share of that patch with the importance −1.

        A tile then contributes p(tile | its share), so no reading counts twice.
        """
        if len(self.tiles) == 1:
            return []
        points = self._points[self.tiles] / self.metric
        # Each sample is the farthest in its tile from those chosen before, since isolated ones say most about long
        # waves.
        distances = np.where(self.tiles < 0, -1, np.inf)
        tiles = np.arange(len(points))
        chosen = []
        for _ in range(max(min(2 * self.tiles.shape[1] // len(tiles), self.tiles.shape[1] // 3), 1)):
            farthest = distances.round(9).argmax(axis=1)
            chosen.append(farthest)
            offsets = (points - points[tiles, farthest][:, None]) / np.ptp(points, axis=(0, 1)).max()
            distances = np.minimum(distances, np.linalg.norm(offsets, axis=-1))
            distances[tiles, farthest] = -1
        members = self.tiles[tiles[:, None], np.transpose(chosen)][..., None]
        return [Selection(members.reshape(1, -1, 1), np.ones(1)), Selection(members, -np.ones(len(tiles)))]

    def _groups_of_each_size(self) -> list[Selection]:
        some = [blocks[spread_indices(len(blocks), self._count // 2)] for blocks in self._blocks_of_each_size()]
        return [Selection(self._groups(blocks), np.ones(len(blocks)), size) for size, blocks in enumerate(some, 1)]

    def _samples_of_each_size(self) -> list[Selection]:
        found, count = [], TUNING.patch_readings // self._components
        for blocks in self._blocks_of_each_size():
            some = blocks[spread_indices(len(blocks), _OSCILLATING_PATCHES)]
            order = np.argsort(np.random.default_rng(0).random(some.shape) + (some < 0), axis=1)[:, :count]
            found.append(Selection(np.take_along_axis(some, order, 1)[..., None], np.ones(len(some))))
        return found

    def _blocks_of_each_size(self) -> list[Array]:
        """Ever larger blocks of neighbouring tiles. Each array is (blocks, samples)."""
        found, count = [], len(self.tiles)
        halvings = _HALVINGS_A_SIZE if self.thorough else _HALVINGS_A_SIZE + 1
        while count > 1:
            count = max(count >> halvings, 1)
            found.append(self.tiles.reshape(count, -1))
        return found

    def _groups(self, blocks: Array) -> Array:
        """Cuts each block into about as many groups as a tile has samples."""
        # Padding is given the place of a real sample, so that all groups come out the same size.
        samples = blocks.ravel()[np.maximum.accumulate(np.arange(blocks.size) * (blocks.ravel() >= 0))]
        points = self._points[np.maximum(samples, 0).reshape(blocks.shape)]
        slots = halved(points / self.metric, int(np.log2(self._size)))
        return np.where(slots < 0, -1, blocks[np.arange(len(blocks))[:, None, None], slots])


def holds_any(tiles: Array, samples: Array) -> Array:
    return np.asarray(np.append(samples, False)[tiles].any(axis=1))


def batches(members: Array) -> list[slice]:
    return threads.blocks(len(members), PAIRS_IN_A_BATCH // members.shape[1] ** 2)


def patches_of(selections: Sequence[Selection], readings: Readings, metric: Array) -> list[Patches]:
    """Gathers the selected patches, in batches."""
    return [
        gathered(readings, members[batch], metric, importance[batch], group_size)
        for members, importance, group_size in selections
        for batch in batches(members)
    ]
