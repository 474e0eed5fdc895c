"""The solver for long records from fixed sensors: conjugate gradients on the readings' covariance, applied by FFT.

If the sensors were read at even steps over a full period, the frequencies would decouple. That case is the
preconditioner, so gaps and uneven times cost more steps, but no accuracy.
"""

import functools
from collections.abc import Iterator

import numpy as np
from scipy import fft, linalg, sparse

from kernelgen.common.multiindex import Orders
from kernelgen.common.tensors import Array
from kernelgen.limits import require_memory
from kernelgen.runtime.fields.error_bars import DRAWS
from kernelgen.runtime.fields.exponentials.waves import distinct_rows
from kernelgen.runtime.numerics import threads
from kernelgen.runtime.numerics.harmonics import Harmonics
from kernelgen.runtime.regression.priors.waves.exponentials import Exponentials
from kernelgen.runtime.regression.readings.readings import Readings
from kernelgen.runtime.regression.solvers.interface import Coefficients, Regression, Solver
from kernelgen.runtime.regression.solvers.iterative.conjugate_gradients import conjugate_gradients
from kernelgen.runtime.regression.tuning import TUNING

# The most steps in a round, and the most rounds. Each round starts from a freshly computed residual.
_STEPS, _ROUNDS = 400, 3
# The solve ends when the rms residual of the linear system is this fraction of the noise.
_TOLERANCE = 2 * TUNING.numerical_error
_NUMBERS_AT_ONCE = 1 << 21


class ByFrequencies(Solver):
    """The samples' readings come first, then the walls'. A channel is one place with one direction of reading."""

    name = "frequencies"

    def __init__(self, regression: Regression, term: Exponentials) -> None:
        self._regression, self._term, self._terms, self.knots = regression, term, regression.prior.terms, []
        assert term.sensors
        self._sensors = term.sensors
        self._sets = [regression.samples, *regression.walls]
        self._noise, self._used = regression.noise_covariance(), regression.samples.weights > 0
        self._deviations = np.sqrt(regression.prior.amplitude_variances)
        #: The indices of the real parts of the waves' amplitudes.
        self._of_waves = self._terms.start_of(term) + np.arange(len(term.waves))
        self._groups = list(term.waves.by_harmonic())
        values = np.concatenate([one.values[one.weights > 0] for one in self._sets])
        weights, self.remaining = self._solve(values[None], 1 if regression.is_rough else _TOLERANCE)
        self.mean = Coefficients([], self._amplitudes(weights)[:, 0])
        if not regression.is_rough:  # the operators are large, and many fits never need them again
            self._sensors.forget()
            del self._operators

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name not in ("_operators", "_drawn")}

    def variances(self, points: Array, nu: Orders) -> Array:
        blocks = threads.blocks(len(points), _NUMBERS_AT_ONCE // DRAWS)
        return np.vstack([np.mean(self._terms.times(points[some], self._drawn, nu) ** 2, axis=-1).T for some in blocks])

    def deviations(self, count: int, seed: int) -> Iterator[Coefficients]:
        return (Coefficients([], amplitudes) for amplitudes in self._errors(count, np.random.default_rng(seed)))

    def freedoms(self) -> Array:
        """An approximation for the harmonics, as if they were read at even steps. It is 0 for other amplitudes."""
        result, operators, count = np.zeros(len(self._deviations)), self._operators, len(self._term.waves)
        for number, members in self._groups:
            fields = self._read(members) * operators.scales
            explained = abs(fields @ operators.bases[number].conj()) ** 2 / (1 + operators.powers[number])
            result[self._of_waves[members]] = explained.sum(axis=1) * operators.filled_share
        result[self._of_waves + count] = result[self._of_waves]
        return result

    @functools.cached_property
    def _drawn(self) -> Array:
        return np.column_stack(list(self._errors(DRAWS, np.random.default_rng(0))))

    def _errors(self, count: int, rng: np.random.Generator) -> Iterator[Array]:
        """Draws amplitudes from the prior, and subtracts the fit to their own noisy readings.

        The result is a draw of the posterior's error. It includes any error of an unfinished solve.
        """
        wall_deviations = np.sqrt(self._operators.white[self._used.sum() :])
        for block in threads.blocks(count, _NUMBERS_AT_ONCE // (4 * len(self._operators.white))):
            drawn = rng.normal(size=(block.stop - block.start, len(self._deviations))).T * self._deviations[:, None]
            values = np.hstack([self._readings_of(one, drawn) for one in self._sets])
            for row in values:
                row += np.append(self._noise.draw(rng)[self._used], rng.normal(scale=wall_deviations))
            yield from (drawn - self._amplitudes(self._solve(values, 3 * _TOLERANCE)[0])).T

    def _readings_of(self, readings: Readings, amplitudes: Array) -> Array:
        fields = np.moveaxis(self._terms.times(readings.places.points, amplitudes), -1, 0)
        return np.asarray(readings.of(fields)[:, readings.weights > 0])

    def _solve(self, values: Array, tolerance: float) -> tuple[Array, float]:
        """Returns C⁻¹ `values` for the readings' covariance C, and the χ² of the residual.

        It aims for an rms residual of `tolerance` times the noise.
        """
        operators, weights = self._operators, np.zeros_like(values)
        residuals, goal = values, tolerance**2 * values.shape[1]

        def chi_square(residuals: Array) -> float:
            return float(np.max(residuals**2 @ (1 / operators.white)))

        for _ in range(_ROUNDS):
            step = conjugate_gradients(
                self._covariance_times, residuals, operators.precondition, goal, _STEPS, chi_square
            )
            weights += step.unknowns
            residuals = values - self._covariance_times(weights)
            if (remaining := chi_square(residuals)) < goal:
                break
        return weights, remaining

    def _covariance_times(self, weights: Array) -> Array:
        product = self._operators.signal_times(weights) + weights * self._operators.white
        if self._noise.is_correlated:
            of_samples, count = np.zeros((len(weights), *self._used.shape)), int(self._used.sum())
            of_samples[:, self._used] = weights[:, :count]
            product[:, :count] += self._noise.correlated_times(of_samples)[:, self._used]
        return np.asarray(product)

    def _amplitudes(self, weights: Array) -> Array:
        """(amplitudes, batch): the amplitudes' covariance with the readings, times the weights."""
        operators, count = self._operators, len(self._term.waves)
        result = np.zeros((len(self._deviations), len(weights)))
        result[self._non_harmonic] = (weights @ operators.design).T
        spectra = operators.harmonics.analysis(weights.T)
        for number, members in self._groups:
            amplitudes = self._read(members).conj() @ spectra[:, number]
            result[self._of_waves[members]], result[self._of_waves[members] + count] = amplitudes.real, amplitudes.imag
        return np.asarray(result * self._deviations[:, None])

    def _read(self, members: Array) -> Array:
        """(waves, channels): what each channel reads of these harmonics, at amplitudes of one standard deviation."""
        _, _, places, place_of_channel, directions = self._channels
        fields = self._sensors(places, members)[..., place_of_channel]
        return np.asarray(np.sum(fields * directions, axis=1) * self._deviations[self._of_waves[members], None])

    @functools.cached_property
    def _non_harmonic(self) -> Array:
        """The indices of the amplitudes that do not belong to harmonics of the period."""
        of_harmonics = self._of_waves[self._term.waves.harmonics >= 0]
        return np.delete(np.arange(len(self._deviations)), [*of_harmonics, *(of_harmonics + len(self._term.waves))])

    @functools.cached_property
    def _channels(self) -> tuple[Array, Array, Array, Array, Array]:
        """Returns each reading's point and channel, a point at each place, and each channel's place and direction."""
        components, points, directions = self._regression.components, [], []
        for one in self._sets:
            rows, columns = np.nonzero(one.weights)
            points.append(one.places.points[columns])
            directions.append(np.eye(components)[rows] if one.directions is None else one.directions.T[columns])
        at, along = np.vstack(points), np.vstack(directions)
        places, place = self._sensors.distinct_places(at)
        first, channels = distinct_rows(np.c_[place, along])
        return at, channels, places, place[first], along[first].T

    @functools.cached_property
    def _operators(self) -> "_Operators":
        waves, records, (points, channels, *_) = self._term.waves, self._term.records, self._channels
        assert records
        rank = min(channels.max() + 1, 2 * max((len(members) for _, members in self._groups), default=1))
        nodes = round(waves.period / records.step)
        needed = 16 * (channels.max() + 1) * rank * nodes + 32 * len(points) * len(self._non_harmonic)
        require_memory(needed, f"the waves of {len(points)} readings", "fit a shorter record", "use fewer sensors")
        others = [term for term in self._terms.terms if term is not self._term]
        columns = []
        for one in self._sets:
            fields = waves.fields(one.places.points, waves.harmonics < 0)
            by_term = {id(term): term(one.places.points) for term in others}
            by_term[id(self._term)] = np.concatenate([fields.real, -fields.imag])
            columns.append(
                one.of(np.concatenate([by_term[id(term)] for term in self._terms.terms]))[:, one.weights > 0]
            )
        design = np.hstack(columns).T * self._deviations[self._non_harmonic]
        white = np.concatenate([self._noise.white[self._used], *(1 / w.weights[w.weights > 0] for w in self._sets[1:])])
        roots = ((number, self._read(members)) for number, members in self._groups)
        count = max(nodes // 2, int(waves.harmonics.max())) + 1
        return _Operators(waves.phases(points), channels, white, design, roots, (count, nodes, rank))


class _Operators:
    """The signal's covariance, and an approximate inverse of the readings' covariance.

    Both act on (batch, readings).
    """

    def __init__(
        self,
        phases: Array,
        channels: Array,
        white: Array,
        design: Array,
        roots: Iterator[tuple[int, Array]],
        shape: tuple[int, int, int],
    ) -> None:
        """`roots` yields each harmonic's number, with what the channels read of its waves.

        `design` is the design matrix of all other amplitudes. `shape` holds the number of harmonics, the number of even
        steps in the period, and the most modes at one frequency.
        """
        count, self._nodes, rank = shape
        self.white, self.design, size = white, design, int(channels.max()) + 1
        self.filled_share = min(len(phases) / size / self._nodes, 1)
        self._precisions = np.bincount(channels, 1 / white) / np.bincount(channels)
        #: With these factors on the channels, the noise in one Fourier coefficient has the variance 1.
        self.scales = np.sqrt(self._precisions * self._nodes / 2)
        #: At each frequency, the modes of the scaled cross-spectral matrix, and their variances.
        self.bases, self.powers = np.zeros((count, size, rank), complex), np.zeros((count, rank))
        highest = 0
        for highest, fields in roots:
            fields = (np.vstack([fields.real, fields.imag]) if highest == 0 else fields).T * self.scales[:, None]
            if fields.shape[1] > size:
                powers, basis = np.linalg.eigh(fields @ fields.conj().T)
            else:
                basis, singular, _ = np.linalg.svd(fields, full_matrices=False)
                powers = singular**2
            self.bases[highest, :, : len(powers)], self.powers[highest, : len(powers)] = basis, powers.clip(0)
        self._count = highest + 1
        self._signal = _Filter(self.bases[: self._count] / self.scales[:, None], self.powers[: self._count])
        below_nyquist = slice(min(self._count, self._nodes // 2 + 1))
        self._explained_share = _Filter(self.bases[below_nyquist], (self.powers / (1 + self.powers))[below_nyquist])
        self.harmonics = Harmonics(phases, channels, size, self._count)
        self._resampling, self._differences = _resampling(phases * self._nodes, channels, self._nodes)
        images = np.vstack(
            [self._by_period(design.T[some]) for some in threads.blocks(design.shape[1], 16)] or [design.T]
        )
        root = np.linalg.cholesky(np.eye(len(images)) + images @ design)
        self._explained = linalg.solve_triangular(root, images, lower=True) if len(images) else images

    def signal_times(self, weights: Array) -> Array:
        spectra = self._signal(self.harmonics.analysis(weights.T))
        return np.asarray(self.harmonics.synthesis(spectra).T + weights @ self.design @ self.design.T)

    def precondition(self, residuals: Array) -> Array:
        """The terms that are not harmonics are included by Woodbury's identity."""
        return np.asarray(self._by_period(residuals) - residuals @ self._explained.T @ self._explained)

    def _by_period(self, residuals: Array) -> Array:
        """The inverse covariance of the harmonics and the white noise, as if the readings were evenly spaced."""
        roots = np.sqrt(self._precisions)[:, None, None]
        spectra = fft.rfft((self._resampling @ residuals.T).reshape(len(roots), self._nodes, -1) * roots, axis=1)
        spectra[:, : self._count] -= self._explained_share(spectra[:, : self._count])
        on_nodes = (fft.irfft(spectra, self._nodes, axis=1) * roots).reshape(-1, len(residuals))
        finer = self._differences.T @ (self._differences @ residuals.T / self.white[:, None])
        return np.asarray((self._resampling.T @ on_nodes + finer).T)


class _Filter:
    """Applies U diag(gains) U* at each frequency. It is stored as one matrix, unless its two factors are smaller."""

    def __init__(self, bases: Array, gains: Array) -> None:
        self._factors = [np.ascontiguousarray(bases.conj().swapaxes(1, 2)), bases * gains[:, None]]
        if 2 * bases.shape[2] > bases.shape[1]:
            self._factors = [self._factors[1] @ self._factors[0]]

    def __call__(self, spectra: Array) -> Array:
        """Filters spectra of the shape (channels, frequencies, batch)."""
        spectra = np.ascontiguousarray(spectra.swapaxes(0, 1))
        for factor in self._factors:
            spectra = factor @ spectra
        return spectra.swapaxes(0, 1)


def _resampling(positions: Array, channels: Array, nodes: int) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Returns the linear interpolation from the readings to even nodes in each channel, and a matrix of differences.

    The differences are between consecutive readings less than one step apart, whose detail the interpolation loses.
    """
    order = np.lexsort([positions, channels])
    rows, columns, weights, crowded = [], [], [], []
    for channel, own in enumerate(np.split(order, np.flatnonzero(np.diff(channels[order])) + 1)):
        places = np.append(positions[own], positions[own[0]] + nodes)
        wanted = places[0] + (np.arange(nodes) + np.rint(places[0]) - places[0]).clip(0)
        before, share = np.divmod(np.interp(wanted, places, np.arange(len(places))), 1)
        before = before.astype(int) % len(own)
        rows += [channel * nodes + np.rint(wanted).astype(int) % nodes] * 2
        columns += [own[before], own[(before + 1) % len(own)]]
        weights += [1 - share, share]
        is_crowded = np.diff(places[:-1]) < 1 - 1e-3
        crowded.append(np.array([own[1:], own[:-1], 1 - np.diff(places[:-1])])[:, is_crowded])
    shape = (int(channels.max()) + 1) * nodes, len(positions)
    resampling = sparse.csr_array((np.concatenate(weights), (np.concatenate(rows), np.concatenate(columns))), shape)
    later, earlier, closeness = np.hstack(crowded)
    pattern = np.tile(later, 2).astype(int), np.append(later, earlier).astype(int)
    return resampling, sparse.csr_array((np.append(closeness, -closeness) / 2, pattern), (len(positions),) * 2)
