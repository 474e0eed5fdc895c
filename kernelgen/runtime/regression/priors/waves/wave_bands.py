"""Decides up to which wave number a law's exponential solutions are used, and builds the term from their bands."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft

from kernelgen.common.messages import Option
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError
from kernelgen.limits import require_memory
from kernelgen.runtime.fields.exponentials.waves import Waves
from kernelgen.runtime.kernels.dispersion import Dispersion
from kernelgen.runtime.regression.inputs.region import Region
from kernelgen.runtime.regression.inputs.request import Request
from kernelgen.runtime.regression.placement import wave_vectors
from kernelgen.runtime.regression.placement.wave_vectors import BAND_RATIO, PADDING, Nodes, Reach, WaveBox
from kernelgen.runtime.regression.priors.waves.exponentials import Exponentials
from kernelgen.runtime.regression.readings.records import Records

# The first guess has up to this many waves per reading, within these bounds on their total.
_FIRST_WAVES_PER_READING, _FIRST_WAVES = 4, (600, 2500)
# The lattices are padded and overlap, so it takes about this many waves per reading to fit arbitrary readings.
_WAVES_PER_READING = 16
# A band whose lattices have this many nodes per reading is far too fine for the samples, even if few nodes are kept.
_MOST_CANDIDATES = 200
# The waves extend to this many times the highest frequency that records show, but not beyond Nyquist's.
_FREQUENCY_MARGIN = 1.5
# The memory that a wave takes while it is found and fitted, and what each of its components adds.
_BYTES_PER_WAVE, _BYTES_PER_COMPONENT = 1000, 100
# The largest exponent of an amplitude. Its square, the variance, then still fits in a float.
_LARGEST_EXPONENT = 300.0


class _Band(NamedTuple):
    """A set of waves from one band of one dispersion branch, with their polarisations."""

    number: int
    branch: int
    vectors: Array
    polarisations: Array
    axes: Array
    weights: Array


class WaveBands:
    """Computes the bands as they are needed. `first` is the initial guess of how many the samples need."""

    def __init__(self, request: Request, sizes: Array, readings: int, records: Records | None, fineness: float) -> None:
        """`sizes` are the components' scales, and `readings` counts the readings. `WaveBox` explains `fineness`."""
        self._request, self._sizes, self._records, self._readings = request, sizes, records, readings
        region, self._branches = request.region, request.kernel.dispersion
        domain, axis = region.domain, region.time_axis
        periods = np.where(domain.periodic, 1, _paddings(region)) * domain.lengths
        if records and not domain.periodic[axis]:
            periods[axis] = records.step * fft.next_fast_len(math.ceil(periods[axis] / records.step - 1e-6), real=True)
        spacings = region.metrics()[-1]
        speed = np.delete(spacings, axis).min(initial=np.inf) / spacings[axis]
        self._box = WaveBox(domain.lengths, periods, domain.periodic, axis, speed, records is not None, fineness)
        if all(domain.periodic):
            raise DataError(f"few solutions of {request.kernel.name} repeat along every axis", "leave a period out")
        if request.kernel.time_axis is not None and self._growth() * domain.lengths[axis] > _LARGEST_EXPONENT:
            raise self._overflow()
        self._found: list[list[_Band]] = []
        self._coming = self._ordinary() if len(periods) == 1 else self._partial()
        wanted = math.inf if records else np.clip(_FIRST_WAVES_PER_READING * readings, *_FIRST_WAVES)
        self.first = 1
        while self._has(self.first + 1) and (
            self._count(self.first + 1) <= wanted or self._count(self.first) < _FIRST_WAVES[0] / 2
        ):
            self.first += 1
        if not (self._has(1) and self._count(self.first)):
            raise self._overflow()

    def more(self, bands: int) -> int:
        """The next number of bands to try, or the same if there are no more or the samples could not resolve them."""
        is_saturated = self._count(bands) > _WAVES_PER_READING * self._readings / 2
        return bands if is_saturated or not self._has(bands + 1) else bands + 1

    def term(self, bands: int) -> Exponentials:
        self._has(bands)
        pieces, domain = list(itertools.chain(*self._found[:bands])), self._request.region.domain
        powers = max(branch.multiplicity for branch in self._branches)
        counts = [len(piece.vectors) for piece in pieces]
        waves = Waves(
            np.vstack([piece.vectors for piece in pieces]),
            np.vstack([_with_powers(piece.polarisations, powers) for piece in pieces]),
            np.concatenate([piece.axes for piece in pieces]),
            np.array([domain.low, domain.high]),
            self._box.time_axis,
            float(self._box.periods[self._box.time_axis]),
        )
        beyond = np.where(domain.periodic, 0, self._request.region.bounds[1] - domain.high).clip(0)
        across = abs(waves.vectors.real) @ domain.lengths
        if across.min() > _LARGEST_EXPONENT or np.max(waves.vectors.real @ beyond) > _LARGEST_EXPONENT:
            raise self._overflow()
        branches, numbers = (np.repeat([getattr(one, name) for one in pieces], counts) for name in ("branch", "number"))
        return Exponentials(waves, np.concatenate([one.weights for one in pieces]), branches, numbers, self._records)

    def _growth(self) -> float:
        """The largest rate at which a wave as long as the box grows."""
        dimension = len(self._box.lengths)
        longest = np.full((1, dimension), 1j / self._box.width if dimension > 1 else 0)
        zeros = np.vstack([branch.zeros(longest, self._box.time_axis)[0] for branch in self._branches])
        return float(zeros[:, self._box.time_axis].real.max(initial=0))

    def _overflow(self) -> DataError:
        return DataError(
            f"the solutions of {self._request.kernel.name} grow, decay or oscillate so fast that their terms overflow "
            "on the samples' box, or no samples could follow them",
            "check the units of the coordinates and of the spec's parameters",
            "fit a smaller part of the box",
        )

    def _has(self, bands: int) -> bool:
        """Whether this many bands exist. It computes those that are still missing."""
        self._found.extend(itertools.islice(self._coming, max(bands - len(self._found), 0)))
        return len(self._found) >= bands

    def _count(self, bands: int) -> int:
        return sum(len(piece.vectors) for piece in itertools.chain(*self._found[:bands]))

    def _ordinary(self) -> Iterator[list[_Band]]:
        """The single band of an ordinary differential equation."""
        yield [self._polarised(0, n, wave_vectors.all_zeros(branch)) for n, branch in enumerate(self._branches)]

    def _partial(self) -> Iterator[list[_Band]]:
        """The bands of a partial differential equation, from the longest waves on."""
        box, edges = self._box, wave_vectors.wavenumbers(self._branches, self._box)
        ladders = [list(wave_vectors.reaches(one, box, edges, self._limit(one, edges))) for one in self._branches]
        if self._records:
            self._require_memory_for([ladder[-1] for ladder in ladders])
        for number in range(max(map(len, ladders))):
            reaches = [ladder[min(number, len(ladder) - 1)] for ladder in ladders]
            most_candidates = _MOST_CANDIDATES * max(self._readings, _FIRST_WAVES[0])
            if not self._records and self._candidates(reaches) > most_candidates:
                return
            self._require_memory_for(reaches)
            yield [
                self._polarised(number, index, nodes)
                for index, (branch, ladder) in enumerate(zip(self._branches, ladders, strict=True))
                if number < len(ladder)
                for nodes in wave_vectors.band(branch, box, ladder[number], ladder[:number])
            ]

    def _limit(self, branch: Dispersion, edges: Array) -> Reach:
        """The largest wave number and frequency to use. A given `smoothing` caps the wave number.

        Records need the waves that have their frequencies, and those that their sensors resolve in space. Other samples
        cannot determine more frequencies than they have readings.
        """
        records, axis, smoothing = self._records, self._box.time_axis, self._request.smoothing
        chosen = 2 * np.pi / smoothing if smoothing else math.inf
        if not records:
            return Reach(chosen, np.pi * max(self._readings, _FIRST_WAVES[0]) / self._box.lengths[axis])
        frequency = min(_FREQUENCY_MARGIN * records.highest, np.pi / records.step)
        resolved = np.pi / np.delete(self._request.region.metrics()[-1], axis).min()
        needed = next((edge for edge in edges if branch.rate(edge, axis) >= frequency), 0.0)
        within_band = needed * np.geomspace(1 / BAND_RATIO, 1, 16)
        needed = next((edge for edge in within_band if branch.rate(edge, axis) >= frequency), needed)
        return Reach(min(max(needed, resolved), chosen), frequency)

    def _candidates(self, reaches: list[Reach]) -> float:
        pairs = zip(self._branches, reaches, strict=True)
        return sum(wave_vectors.candidates(branch, self._box, reach) for branch, reach in pairs)

    def _require_memory_for(self, reaches: list[Reach]) -> None:
        count, each = self._candidates(reaches), _BYTES_PER_WAVE + _BYTES_PER_COMPONENT * len(self._sizes)
        require_memory(
            count * each,
            f"the {count:.2g} waves that {self._request.kernel.name} has up to these frequencies in this box",
            "fit a shorter record",
            "filter out its high frequencies",
            Option("smoothing", phrase="give the shortest wavelength that matters as {}"),
        )

    def _polarised(self, number: int, index: int, nodes: Nodes) -> _Band:
        axis, vectors, weights = nodes
        lengths = 1 / np.maximum(abs(vectors[:, axis].real), 1 / self._box.lengths[axis])
        polarisations, owners = self._branches[index].solutions(vectors, axis, self._sizes, lengths)
        return _Band(number, index, vectors[owners], polarisations, np.full(len(owners), axis), weights[owners])


def _with_powers(polarisations: Array, count: int) -> Array:
    """The polarisations, padded with zeros to `count` powers of the coordinate."""
    return np.pad(polarisations, ((0, 0), (0, count - polarisations.shape[1]), (0, 0)))


def _paddings(region: Region) -> Array:
    """Each axis's period over its length. It grows with the distance that waves travel, so that none wraps round."""
    lengths, axis = region.domain.lengths, region.time_axis
    if len(lengths) == 1:
        return np.full(1, PADDING)
    crossings = lengths[axis] / region.scales[axis]
    travel = np.where(np.arange(len(lengths)) == axis, 1 / crossings, crossings)
    # With more axes, ever fewer of the directions run from corner to corner.
    return np.asarray(PADDING + np.minimum(travel, 1) / (len(lengths) - 1) ** 2)
