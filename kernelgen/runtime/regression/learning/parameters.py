"""The model as a function of one vector of logarithms, and what is believed of that vector beforehand."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from kernelgen.common.tensors import Array
from kernelgen.runtime.kernels.operator import Operator
from kernelgen.runtime.regression.inputs.places import Domain, round_up
from kernelgen.runtime.regression.learning.evidence import Model
from kernelgen.runtime.regression.model.noise import Correlation, Noise
from kernelgen.runtime.regression.model.prior import FixedFields, Prior, term_variances
from kernelgen.runtime.regression.tuning import ROUND_OFF, TUNING

# No variance is sought outside these logarithms, in units of the data's: the ends of double precision.
_LEAST, _MOST = -40.0, 9.0


@dataclass(frozen=True, eq=False)
class Layout:
    """What a model consists of."""

    operators: tuple[Operator, ...]
    domain: Domain
    fields: FixedFields
    correlations: tuple[Correlation, ...]
    #: The samples' spacing along each axis, and lengths that are alike before any stretch.
    spacing: Array
    metric: Array
    #: Of each component's fluctuations, and of each row's.
    sizes: Array
    row_sizes: Array
    #: Each row's standard deviation, where it is given, and NaN elsewhere.
    given_noise: Array
    #: The number of samples, and of sizes of groups.
    samples: int
    group_sizes: int
    #: Whether the patches hold all the samples.
    few: bool


class Indices(NamedTuple):
    """Where each kind of number stands in the vector."""

    #: (parts, levels): what each level adds to the field's variance.
    levels: Array
    lengths: Array
    columns: Array
    fields: Array
    rows: Array
    #: A place for the white share, which the rows hold, and then the variance of each correlation.
    shares: Array
    groups: Array


class Hyperprior(NamedTuple):
    precision: Array
    #: What a unit of each logarithm costs above the floor, and what it gains.
    tolls: Array
    favours: Array
    floor: float

    def penalty(self, logs: Array) -> tuple[float, Array, Array]:
        """(−2 log of its density, the gradient, the curvature)."""
        above, pulled = logs - self.floor + 1, self.precision @ logs
        slopes = special.expit(above)
        value = logs @ (pulled - self.favours) + self.tolls @ np.logaddexp(above, 0)
        curvature = 2 * self.precision + np.diag(self.tolls * slopes * (1 - slopes))
        return float(value), 2 * pulled - self.favours + self.tolls * slopes, curvature


class Parameters:
    def __init__(self, layout: Layout) -> None:
        self.layout, parts = layout, len(layout.operators)
        self._space = space = layout.domain.space
        self._lengths = layout.metric * np.max((layout.domain.lengths / layout.metric)[space])
        #: The samples' spacing, as a scale.
        self.spacing = float(np.exp(np.log(layout.spacing / self._lengths)[space].mean()))
        octaves = np.array([-1, -np.log2(TUNING.finest_level * self.spacing)])
        self.scales = 2.0 ** -(
            octaves[0] + np.arange(round_up(np.ptp(octaves) * TUNING.levels_an_octave)) / TUNING.levels_an_octave
        )
        counts = [
            parts * len(self.scales),
            len(self._lengths),
            sum(one.shape[1] for one in layout.operators),
            layout.fields.groups.max(initial=0) + 1,
            len(layout.row_sizes),
            1 + len(layout.correlations),
            layout.group_sizes,
        ]
        levels, *others = np.split(np.arange(sum(counts)), np.cumsum(counts)[:-1])
        self.index = index = Indices(levels.reshape(parts, -1), *others)
        self._columns_of = np.split(index.columns, np.cumsum([one.shape[1] for one in layout.operators])[:-1])
        middle = self._lengths[None] * np.sqrt(self.spacing)
        self._columns = [1 / self._scaled(one, np.ones(1), middle).sum(axis=(0, 1)) for one in layout.operators]

        self.start = np.zeros(sum(counts))
        self.start[index.levels] = np.add.outer([-1, -4][:parts], 1.5 * np.log(self.scales))
        self.start[index.fields[1:]], self.start[index.groups] = -2, -4
        self._given = ~np.isnan(layout.given_noise)
        given = np.log(np.maximum(layout.given_noise / layout.row_sizes, np.exp(_LEAST / 2)) ** 2)
        self.start[index.rows] = np.where(self._given, given, -4)
        self.start[index.shares[1:]] = self.start[index.rows].mean() - 2
        self.lowest, self.highest = np.full(len(self.start), _LEAST), np.full(len(self.start), _MOST)
        self.highest[index.lengths] = _MOST  # nothing is known beforehand of the time's
        self.highest[index.lengths[space]] = np.log(TUNING.most_stretch) / 2
        self.lowest[index.lengths] = -self.highest[index.lengths]
        self.free = np.ones(len(self.start), bool)
        single = [indices[0] for indices in self._columns_of if len(indices) == 1]
        self.free[[index.fields[0], index.shares[0], index.groups[0], *index.rows[self._given], *single]] = False
        #: The largest step that Newton's method takes.
        self.reach = np.full(len(self.start), 4.0)
        self.reach[index.lengths] = 1
        self.reach[index.lengths[space]] = 0.5
        self.is_variance = np.ones(len(self.start), bool)
        self.is_variance[np.concatenate([index.lengths, index.columns])] = False
        self.reach[index.columns] = 2
        self._precision = self._normal_precision()

    def model(self, logs: Array) -> Model:
        layout, index = self.layout, self.index
        numbers = np.exp(logs)
        lengths, columns = self._stretched(logs), self._column_variances(logs)
        level_lengths = np.outer(self.scales, lengths)
        norms = [self._scaled(*one, level_lengths=level_lengths) for one in zip(layout.operators, columns, strict=True)]
        # A level below its floor makes no difference, and is left out. The strongest always stays.
        heard = logs[index.levels] >= min(self.floor(logs), logs[index.levels[0]].max())
        variances = heard * numbers[index.levels] / [norm.sum(axis=(1, 2)) for norm in norms]
        prior = Prior(
            layout.operators,
            layout.domain,
            lengths,
            self.scales,
            variances,
            columns,
            layout.fields,
            numbers[index.fields],
        )
        rows, shares = self._noise_logs(logs)
        noise = Noise(np.exp(rows) * layout.row_sizes**2, layout.correlations, np.exp(shares))
        return Model(prior, noise, np.outer(numbers[index.groups], layout.row_sizes**2))

    def jacobian(self, logs: Array, model: Model) -> Array:
        """Of the logarithms of the model's own numbers, which stand in the same order."""
        jacobian = np.eye(len(self.start))
        index, prior = self.index, model.prior
        for part, operator in enumerate(prior.operators):
            terms = self._scaled(operator, prior.columns[part], level_lengths=prior.level_lengths)
            terms /= terms.sum(axis=(1, 2), keepdims=True)
            jacobian[np.ix_(index.levels[part], index.lengths)] = 2 * terms.sum(axis=2) @ np.array(operator.orders)
            jacobian[np.ix_(index.levels[part], self._columns_of[part])] = -terms.sum(axis=1)
        stretches = index.lengths[self._space]
        jacobian[:, stretches] -= jacobian[:, stretches].mean(axis=1, keepdims=True)
        noise = np.concatenate([index.rows, index.shares])
        complex_steps = self._noise_logs(logs + 1e-20j * np.eye(len(logs))[noise])
        jacobian[np.ix_(noise, noise)] = np.hstack(complex_steps).imag.T / 1e-20
        return jacobian

    def hyperprior(self, logs: Array) -> Hyperprior:
        """For models near this one, whose stretch says which levels the samples resolve."""
        index = self.index
        tolls = np.zeros(len(logs))
        favours = np.zeros(len(logs))
        spacings = self.scales * np.min((self._stretched(logs) / self.layout.spacing)[self._space])
        tolls[index.levels] = np.maximum(np.log2(TUNING.resolved_spacings / spacings), 0)
        # What chance shows in a few patches would be taken to be everywhere.
        tolls[index.levels] += (not self.layout.few) / 2
        # At equal evidence, the field obeys its constraints.
        tolls[index.levels[1:]] += 1 / 4
        tolls /= TUNING.levels_an_octave
        # A slope that the levels can explain is not carried across the whole box.
        tolls[index.shares[1:]] = tolls[index.fields[1:2]] = 1
        # Noise must not die out while a fine level stands in for it.
        favours[index.rows] = 1 / 2
        return Hyperprior(self._precision, TUNING.toll * tolls, TUNING.toll * favours, self.floor(logs))

    def floor(self, logs: Array) -> float:
        """Below which a term is lost in the noise even of the mean of all samples."""
        layout = self.layout
        noise = np.exp(self._noise_logs(logs)[0]) * (layout.row_sizes / layout.sizes[: len(layout.row_sizes)]) ** 2
        return float(np.log((noise.min() + ROUND_OFF) / layout.samples))

    def revived(self, logs: Array) -> Array:
        """With every term above the floor, where the evidence has a say on it."""
        logs = logs.copy()
        terms = np.concatenate([*self.index.levels, self.index.shares[1:]])
        logs[terms] = np.maximum(logs[terms], self.floor(logs) + 2)
        return logs

    def noisier_start(self, logs: Array) -> Array | None:
        """If levels finer than the samples outweigh a row's noise, they may be standing in for it, and for good."""
        model = self.model(logs)
        rows = self.index.rows
        start = self.start.copy()
        unresolved = np.min((model.prior.level_lengths / self.layout.spacing)[:, self._space], axis=1) < 1
        parts = range(len(model.prior.operators))
        hidden = np.sum([unresolved @ model.prior.component_variances(part) for part in parts], axis=0)[: len(rows)]
        combined = np.log((model.noise.variances + hidden) / self.layout.row_sizes**2)
        if not np.any(self.free[rows] & (hidden > model.noise.variances) & (combined > start[rows])):
            return None
        start[rows] = np.where(self.free[rows], np.minimum(combined, 0), start[rows])
        return start

    def without(self, parts: int, correlations: Sequence[int]) -> tuple["Parameters", Array]:
        """(those of only the first `parts` and without these correlations, where they stand among these)."""
        layout, index = self.layout, self.index
        kept = tuple(one for number, one in enumerate(layout.correlations) if number not in correlations)
        dropped = [*index.levels[parts:], *self._columns_of[parts:], index.shares[1:][list(correlations)]]
        smaller = Parameters(replace(layout, operators=layout.operators[:parts], correlations=kept))
        return smaller, np.delete(np.arange(len(self.start)), np.concatenate(dropped))

    def _noise_logs(self, logs: Array) -> tuple[Array, Array]:
        """Of (each row's whole variance, the shares). Unless that is given, it is linear in each of the terms."""
        units = (self.layout.row_sizes / self.layout.sizes[: len(self.index.rows)]) ** 2
        row_variances = np.exp(logs[..., self.index.rows]) * units
        # The zero cross flow of a pipe would else outweigh, and flatten, the flow along it.
        rows = np.log(
            (row_variances + row_variances.sum(axis=-1, keepdims=True) * TUNING.widest_noise_ratio**-2) / units
        )
        ratios = np.exp(logs[..., self.index.shares] - rows.mean(axis=-1, keepdims=True))
        # A white share of 0.1% keeps the noise's covariance well conditioned.
        ratios[..., 0] = 1 + 1e-3 * ratios[..., 1:].sum(axis=-1)
        total = np.log(ratios.sum(axis=-1, keepdims=True))
        return rows + total * ~self._given, np.log(ratios) - total

    def _column_variances(self, logs: Array) -> tuple[Array, ...]:
        return tuple(
            start * np.exp(logs[indices]) for start, indices in zip(self._columns, self._columns_of, strict=True)
        )

    def _scaled(self, operator: Operator, columns: Array, level_lengths: Array) -> Array:
        """(levels, orders, P): each term's variance, in the mean over the components and in their own sizes."""
        return np.asarray(
            np.mean(term_variances(operator, level_lengths, columns) / self.layout.sizes[:, None] ** 2, 2)
        )

    def _stretched(self, logs: Array) -> Array:
        """The lengths. Those of space keep their product, since the levels already hold every size."""
        log_lengths = logs[self.index.lengths]
        log_lengths[self._space] -= log_lengths[self._space].mean()
        return np.asarray(self._lengths * np.exp(log_lengths))

    def _normal_precision(self) -> Array:
        index = self.index
        precision = np.zeros((len(self.start),) * 2)
        bends = np.diff(np.eye(len(self.scales)), 2, axis=0) / TUNING.bend_spread * TUNING.levels_an_octave**1.5
        for levels in index.levels:
            precision[np.ix_(levels, levels)] = bends.T @ bends
        stretches = index.lengths[self._space]
        precision[index.lengths, index.lengths] = TUNING.bend_spread**-2
        precision[stretches, stretches] = (TUNING.sibling_spread / 2) ** -2  # they enter variances squared
        precision[index.columns, index.columns] = 2 * TUNING.sibling_spread**-2
        rows = index.rows[self.free[index.rows]]
        if len(rows):
            precision[np.ix_(rows, rows)] = 2 * (np.eye(len(rows)) - 1 / len(rows)) * TUNING.sibling_spread**-2
        return precision
