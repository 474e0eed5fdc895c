"""Which patches stand for the samples. Few samples are all taken, and of many a spread and the worst."""

from dataclasses import replace

import numpy as np

from kernelgen.common.tensors import Array
from kernelgen.runtime.numerics import threads
from kernelgen.runtime.regression.inputs.readings import Readings
from kernelgen.runtime.regression.learning.evidence import Model
from kernelgen.runtime.regression.learning.patches import Patches, gathered, halved
from kernelgen.runtime.regression.tuning import TUNING

# Each coarser kind of patch covers 2² of the one before, or twice as many unless the tiling is thorough.
_HALVINGS_A_SIZE = 2
# Patches are worked on in batches that fit the processor's cache.
_PAIRS_IN_A_BATCH = 1 << 16


def are_few(readings: Readings) -> bool:
    return bool(np.count_nonzero(readings.weights) <= TUNING.dense_readings)


def group_sizes(readings: Readings) -> int:
    """How many sizes of groups a tiling may have. Single samples are the first."""
    tiles = readings.weights.any(axis=0).sum() / TUNING.tile_samples
    return 1 if are_few(readings) else 1 + -(-round(np.log2(tiles)) // _HALVINGS_A_SIZE)


class Tiling:
    def __init__(self, readings: Readings, metric: Array, timed: bool, thorough: bool = False) -> None:
        """Of many samples, a `thorough` tiling takes more and larger patches. A series needs the larger too."""
        self._readings, self.metric = readings, metric
        self.thorough = thorough or are_few(readings)
        members = np.flatnonzero(readings.weights.any(axis=0))
        components = len(readings.values if readings.directions is None else readings.directions)
        if are_few(readings):
            size = TUNING.patch_readings / components * min(TUNING.dense_readings / 4 / len(members), 1) ** 0.5
            halvings = round(np.log2(len(members) / size)) if len(members) > 2.2 * size else 0
        else:
            size = TUNING.tile_samples * (1 + (thorough or timed))
            halvings = round(np.log2(len(members) / size))
        self._count = max(round(TUNING.patches * (4 if thorough else 1) * min(2 / components, 1) ** 2), TUNING.patches)
        self._members, self._halvings = members, halvings
        #: (tiles, size): the samples, and −1 for none.
        self.tiles = self._cut(np.eye(len(metric)))
        self._slanted: Array | None = None
        self._groups = self._spread_samples() if are_few(readings) else self._groups_of_each_size(size)

    def batches(self, wanted: Array | None, slanted: bool) -> list[Array]:
        """Of the tiles that hold any wanted sample, or of all. The `slanted` ones have their rims elsewhere."""
        if slanted and self._slanted is None:
            self._slanted = self._cut(np.linalg.qr(np.vander(np.arange(1.0, len(self.metric) + 1), increasing=True))[0])
        tiles = self._slanted if slanted and self._slanted is not None else self.tiles
        tiles = tiles if wanted is None else tiles[np.append(wanted, False)[tiles].any(axis=1)]
        return [tiles[batch] for batch in _batches(tiles)]

    def with_outliers(self, tiles: Array, model: Model) -> Patches:
        return _gathered(self._readings, tiles[..., None], model)

    def patches(self, model: Model, outliers: Array, squares: Array) -> list[Patches]:
        """`squares` say how badly the last model predicted each sample."""
        kept = replace(self._readings, weights=self._readings.weights * ~outliers)
        chosen, importance = self._chosen(self._misfits(squares, outliers))
        kinds = [(self.tiles[chosen, :, None], importance, 0), *self._groups]
        batches = [(members[one], counts[one], size) for members, counts, size in kinds for one in _batches(members)]
        return threads.each(lambda batch: _gathered(kept, batch[0], model, *batch[1:]), batches)

    def stood_for(self, before: Array, after: Array, outliers: Array) -> bool:
        """Whether the tiles that were chosen by the squares `before` hold those that are worst by the new ones."""
        earlier, later = (self._chosen(self._misfits(tested, outliers))[0] for tested in (before, after))
        misfits = self._misfits(after, outliers)
        overlooked = misfits[np.setdiff1d(later, earlier)] - np.median(misfits)
        return bool(overlooked.max(initial=0) <= 3 * np.median(misfits) or overlooked.sum() <= misfits.sum() / 100)

    def _cut(self, axes: Array) -> Array:
        coordinates = self._readings.places.points[None, self._members] / self.metric @ axes
        return np.asarray(np.append(self._members, -1)[halved(coordinates, self._halvings)[0]])

    def _misfits(self, squares: Array, outliers: Array) -> Array:
        return np.asarray(np.append(squares * ~outliers, 0)[self.tiles].sum(axis=1))

    def _chosen(self, misfits: Array) -> tuple[Array, Array]:
        """(tiles, their importance). A small vortex must be seen, and must not count as if it were everywhere."""
        count = len(misfits)
        if are_few(self._readings) or count <= 1.5 * self._count:
            return np.arange(count), np.ones(count)
        worst = np.argsort(-misfits, kind="stable")[: self._count // 2]
        worst = worst[misfits[worst] > 2 * np.median(misfits)]
        others = np.delete(np.arange(count), worst)
        spread = others[_spread(len(others), self._count)]
        importance = np.repeat([1, len(spread) / len(others)], [len(spread), len(worst)])
        return np.concatenate([spread, worst]), importance

    def _spread_samples(self) -> list[tuple[Array, Array, int]]:
        """(members, importance, size): one patch of samples from all tiles, and each tile's share of it taken off.

        So a tile counts only for what it adds to those samples, and no reading counts twice.
        """
        if len(self.tiles) == 1:
            return []
        points = self._readings.places.points[self.tiles] / self.metric
        # Each sample is the farthest in its tile from all before it, since lone ones say most of the long waves.
        distances = np.where(self.tiles < 0, -1, np.inf)
        tiles = np.arange(len(points))
        chosen = []
        for _ in range(min(2 * self.tiles.shape[1] // len(tiles), self.tiles.shape[1] // 3)):
            chosen.append(farthest := distances.round(9).argmax(axis=1))
            offsets = (points - points[tiles, farthest][:, None]) / np.ptp(points)
            distances = np.minimum(distances, np.linalg.norm(offsets, axis=-1))
            distances[tiles, farthest] = -1
        members = self.tiles[tiles[:, None], np.transpose(chosen)][..., None]
        return [(members.reshape(1, -1, 1), np.ones(1), 0), (members, -np.ones(len(tiles)), 0)]

    def _groups_of_each_size(self, count: float) -> list[tuple[Array, Array, int]]:
        """(members, importance, size): ever larger blocks of tiles, each cut into `count` groups."""
        found: list[tuple[Array, Array, int]] = []
        tiles = len(self.tiles)
        while tiles > 1:
            tiles = max(tiles >> (_HALVINGS_A_SIZE + (not self.thorough)), 1)
            blocks = self.tiles.reshape(tiles, -1)[_spread(tiles, self._count // 2)]
            # The filling is placed at a sample, so that all groups are of one size.
            samples = blocks.ravel()[np.maximum.accumulate(np.arange(blocks.size) * (blocks.ravel() >= 0))]
            points = self._readings.places.points[np.maximum(samples, 0).reshape(blocks.shape)]
            slots = halved(points / self.metric, int(np.log2(count)))
            members = np.where(slots < 0, -1, blocks[np.arange(len(blocks))[:, None, None], slots])
            found.append((members, np.ones(len(members)), len(found) + 1))
        return found


def _batches(members: Array) -> list[slice]:
    return threads.blocks(len(members), _PAIRS_IN_A_BATCH // members.shape[1] ** 2)


def _gathered(
    readings: Readings, members: Array, model: Model, importance: Array | float = 1.0, size: int = 0
) -> Patches:
    prior = model.prior
    return gathered(readings, members, prior.fields, model.noise.correlations, prior.lengths, importance, size)


def _spread(count: int, most: int) -> Array:
    """One from each of `most` equal runs, at places that do not repeat from run to run."""
    if count <= most:
        return np.arange(count)
    return np.asarray((np.arange(most) + np.random.default_rng(0).random(most)) * count / most, int)
