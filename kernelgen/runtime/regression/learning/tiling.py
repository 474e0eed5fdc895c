"""Which patches stand for the samples. Few samples are all taken, and of many a spread and the worst predicted."""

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

# Each coarser kind of patch covers 2² of the one before, or twice as many unless the tiling is thorough.
_HALVINGS_A_SIZE = 2
# A thorough tiling takes so many times more patches.
_THOROUGH = 4
# Few samples make one patch, unless that would be so many times the usual size.
_ONE_PATCH = 2.2
# Of an oscillating field, so many large patches of single samples are taken at each scale.
_OSCILLATING_PATCHES = 2
# A search starts on so many tiles, where there are four times as many.
_SKETCH_TILES = 2
# A tile is rough if the χ² of its field exceeds its share by so many standard deviations.
_ROUGH = 3.0
# Unless one does so by twice as many, the tiles' χ² must also scatter by this much more than chance, for each degree
# of freedom. Turbulence, which gains nothing from local factors, stays under a third of it.
_UNEVEN = 0.05
# The local factors are learnt from at least and at most so many samples, the roughest first.
_LOCAL_SAMPLES = 2500, 8000


class Selection(NamedTuple):
    """Patches of one shape."""

    #: (patches, n, group), as `gathered` takes them.
    members: Array
    importance: Array
    group_size: int = 0


def are_few(readings: Readings) -> bool:
    return bool(np.count_nonzero(readings.weights) <= TUNING.dense_readings)


def group_sizes(readings: Readings) -> int:
    """How many sizes of groups a tiling may have. Single samples are the first."""
    tiles = readings.weights.any(axis=0).sum() / TUNING.tile_samples
    return 1 if are_few(readings) else 1 + -(-round(np.log2(tiles)) // _HALVINGS_A_SIZE)


class Tiling:
    def __init__(
        self, readings: Readings, metric: Array, timed: bool, thorough: bool = False, oscillating: bool = False
    ) -> None:
        """Of many samples, a `thorough` tiling takes more and larger patches. A series needs the larger too.

        The mean of a group says nothing of an `oscillating` field, so single samples stand for its long waves.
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
            size = TUNING.tile_samples * (1 + (thorough or timed))
            halvings = max(round(np.log2(len(members) / size)), 0)
        count = TUNING.patches * (_THOROUGH if thorough and not oscillating else 1) * min(2 / components, 1) ** 2
        self._count = max(round(count), TUNING.patches)
        self._members, self._halvings, self._size = members, halvings, size
        #: (tiles, size): the samples, and −1 for none.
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
        """Those that hold any wanted sample, or all. The `slanted` ones have their rims elsewhere."""
        if slanted and self._slanted is None:
            self._slanted = self._cut(np.linalg.qr(np.vander(np.arange(1.0, len(self.metric) + 1), increasing=True))[0])
        tiles = self._slanted if slanted and self._slanted is not None else self.tiles
        return tiles if wanted is None else tiles[holds_any(tiles, wanted)]

    def selections(self, squares: Array) -> list[Selection]:
        """`squares` say how badly each sample was predicted last. Of few samples, the first patch is the widest."""
        chosen, importance = self._chosen(self._misfits(squares))
        return [*self._long_waves, Selection(self.tiles[chosen, :, None], importance)]

    def widest_first(self, selections: Sequence[Selection]) -> list[Selection]:
        """With the same evidence, but beginning with a patch of single samples from all over the region."""
        if self.is_complete:
            return list(selections)
        samples = self.tiles[self.tiles >= 0]
        widest = samples[spread_indices(len(samples), TUNING.patch_readings // self._components)][None, :, None]
        return [Selection(widest, np.ones(1)), Selection(widest, -np.ones(1)), *selections]

    def sketch(self) -> list[Selection]:
        """A few of the tiles of few samples, on which a search can come near its end cheaply. It may be empty."""
        if not self.is_complete or len(self.tiles) < 4 * _SKETCH_TILES:
            return []
        widest, shares = self._long_waves
        some = spread_indices(len(self.tiles), _SKETCH_TILES)
        ones = np.ones(len(some))
        return [widest, Selection(shares.members[some], -ones), Selection(self.tiles[some, :, None], ones)]

    def covers_worst(self, before: Array, after: Array) -> bool:
        """Whether the tiles that were chosen by the squares `before` hold those that are worst by the new ones."""
        earlier, later = (self._chosen(self._misfits(squares))[0] for squares in (before, after))
        misfits = self._misfits(after)
        overlooked = misfits[np.setdiff1d(later, earlier)] - np.median(misfits)
        return bool(overlooked.max(initial=0) <= 3 * np.median(misfits) or overlooked.sum() <= misfits.sum() / 100)

    def is_uneven(self, roughness: Array) -> bool:
        """Whether some tiles are rougher than the rest, by enough to matter. `roughness` is (2, n)."""
        deviations = self._deviations(roughness)
        excess = (deviations @ deviations - len(deviations)) / roughness[1].sum()
        by_chance = np.sqrt(2 * np.log(len(deviations)))  # the largest of so many standard normal numbers
        return bool(deviations.max() > (by_chance if excess > _UNEVEN else 2 * _ROUGH))

    def has_rough_tiles_beside(self, roughness: Array, rough: Array) -> bool:
        return bool(np.any(self._deviations(roughness)[~holds_any(self.tiles, rough)] > 2 * _ROUGH))

    def _deviations(self, roughness: Array) -> Array:
        """Of each tile's χ² from its share of all, as a standard normal number."""
        squares, freedoms = map(self._misfits, roughness)
        ratios = np.maximum(squares / np.maximum(freedoms, 1e-9) / (squares.sum() / freedoms.sum()), 1e-9)
        return np.asarray(np.sign(ratios - 1) * np.sqrt(freedoms * np.maximum(ratios - 1 - np.log(ratios), 0)))

    def rough_samples(self, roughness: Array, earlier: Array | None) -> Array:
        """(n,): those of the roughest tiles and of their neighbours, with the `earlier` ones."""
        size = self.tiles.shape[1]
        excess = self._deviations(roughness)
        excess -= np.median(excess)
        centres = self._points[self.tiles.max(axis=1)] / self.metric
        count = min(2 * len(self.metric) + 1, len(centres))
        excess = np.maximum(excess, excess[spatial.KDTree(centres).query(centres, np.arange(count) + 1)[1]].max(1) / 4)
        if earlier is not None:
            excess[holds_any(self.tiles, earlier)] += _ROUGH * size
        wanted = np.clip(np.count_nonzero(excess > _ROUGH) * size, *_LOCAL_SAMPLES)
        rough = np.zeros(len(self._points) + 1, bool)
        rough[
            self.tiles[np.argsort(-excess.round(6), kind="stable")[: None if self.is_complete else wanted // size + 1]]
        ] = True
        return rough[:-1]

    def rough_and_calm(self, rough: Array) -> tuple[list[Selection], list[Selection]]:
        """Patches that count for all the samples, at their true weights. The calm ones must lack the rough samples."""
        is_rough = holds_any(self.tiles, rough)
        found = [Selection(self.tiles[is_rough, :, None], np.ones(is_rough.sum()))]
        if self.is_complete:
            return [*self._long_waves, *found], []
        # A feature stands far out of the noise, so one sample of each group shows its long waves.
        for blocks in self._blocks_of_each_size():
            groups = self._groups(blocks[holds_any(blocks, rough)])
            found.append(Selection(groups.max(axis=2, keepdims=True), np.ones(len(groups))))
        calm = []
        for size, blocks in enumerate([self.tiles, *self._blocks_of_each_size()]):
            if len(blocks := blocks[holds_any(blocks, ~rough)]):
                some = blocks[spread_indices(len(blocks), TUNING.patches // (1 + bool(size)))]
                members = self._groups(some) if size else some[..., None]
                calm.append(Selection(members, np.full(len(some), len(blocks) / len(some)), size))
        return found, calm

    def _cut(self, axes: Array) -> Array:
        coordinates = self._points[None, self._members] / self.metric @ axes
        return np.asarray(np.append(self._members, -1)[halved(coordinates, self._halvings)[0]])

    def _misfits(self, squares: Array) -> Array:
        return np.asarray(np.append(squares, 0)[self.tiles].sum(axis=1))

    def _chosen(self, misfits: Array) -> tuple[Array, Array]:
        """(tiles, their importance). A small vortex must be seen, and must not count as if it were everywhere."""
        count = len(misfits)
        if self.is_complete or count <= 1.5 * self._count:
            return np.arange(count), np.ones(count)
        worst = np.argsort(-misfits, kind="stable")[: self._count // 2]
        # Waves are no local feature, so where they are loudest they have nothing more to show.
        worst = worst[(misfits[worst] > 2 * np.median(misfits)) & (not self._is_oscillating)]
        others = np.delete(np.arange(count), worst)
        spread = others[spread_indices(len(others), self._count)]
        importance = np.repeat([1, len(spread) / len(others)], [len(spread), len(worst)])
        return np.concatenate([spread, worst]), importance

    def _spread_samples(self) -> list[Selection]:
        """One patch of samples from all tiles, and each tile's share of it taken off.

        So a tile counts only for what it adds to those samples, and no reading counts twice.
        """
        if len(self.tiles) == 1:
            return []
        points = self._points[self.tiles] / self.metric
        # Each sample is the farthest in its tile from all before it, since lone ones say most of the long waves.
        distances = np.where(self.tiles < 0, -1, np.inf)
        tiles = np.arange(len(points))
        chosen = []
        for _ in range(max(min(2 * self.tiles.shape[1] // len(tiles), self.tiles.shape[1] // 3), 1)):
            chosen.append(farthest := distances.round(9).argmax(axis=1))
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
        """(blocks, samples): ever larger sets of neighbouring tiles."""
        found, count = [], len(self.tiles)
        while count > 1:
            count = max(count >> (_HALVINGS_A_SIZE + (not self.thorough)), 1)
            found.append(self.tiles.reshape(count, -1))
        return found

    def _groups(self, blocks: Array) -> Array:
        """Each block cut into as many groups as a tile has samples."""
        # The filling is placed at a sample, so that all groups are of one size.
        samples = blocks.ravel()[np.maximum.accumulate(np.arange(blocks.size) * (blocks.ravel() >= 0))]
        points = self._points[np.maximum(samples, 0).reshape(blocks.shape)]
        slots = halved(points / self.metric, int(np.log2(self._size)))
        return np.where(slots < 0, -1, blocks[np.arange(len(blocks))[:, None, None], slots])


def holds_any(tiles: Array, samples: Array) -> Array:
    return np.asarray(np.append(samples, False)[tiles].any(axis=1))


def batches(members: Array) -> list[slice]:
    return threads.blocks(len(members), PAIRS_IN_A_BATCH // members.shape[1] ** 2)


def patches_of(selections: Sequence[Selection], readings: Readings, metric: Array) -> list[Patches]:
    """In batches."""
    return [
        gathered(readings, members[batch], metric, importance[batch], group_size)
        for members, importance, group_size in selections
        for batch in batches(members)
    ]
