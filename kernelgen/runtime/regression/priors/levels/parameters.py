"""The levels as a function of the logarithms that the search varies, and the hyperprior on those logarithms."""

from collections.abc import Sequence

import numpy as np

from kernelgen.common.tensors import Array
from kernelgen.runtime.kernels.operator import Operator
from kernelgen.runtime.regression.beliefs import MOST_LOG, Beliefs
from kernelgen.runtime.regression.priors.levels.levels import CONSTANT_LENGTH, LevelPrior, term_variances
from kernelgen.runtime.regression.readings.places import Domain, round_up
from kernelgen.runtime.regression.tuning import TUNING

# The search starts from a power law of this slope, with the complement weaker than the constrained part.
_START_SLOPE, _START_OF_PARTS = 1.5, (-1.0, -4.0)
# Penalty slopes, in units of `Tuning.log_variance_penalty`. The first favours a field that obeys its constraints where
# the evidence is equal. The second applies if the patches hold only some of the samples, so that a chance feature in a
# few patches is not assumed everywhere.
_COMPLEMENT_PENALTY, _SAMPLING_PENALTY = 1 / 4, 1 / 2
# A stretch is at its limit from this share of the limit's logarithm on.
_AT_THE_LIMIT = 0.97


class LevelParameters:
    """The logarithms of each level's variance in each part, of each axis's stretch and of each column's variance."""

    def __init__(
        self,
        operators: Sequence[Operator],
        domain: Domain,
        spacing: Array,
        metric: Array,
        sizes: Array,
        sampled: bool,
        constant: Sequence[int] = (),
    ) -> None:
        """`spacing` is that of the samples, and `sizes` are the components' scales.

        `sampled` says that the patches hold only some of the samples. `constant` lists the axes along which the field
        does not vary.
        """
        self.operators, self._domain, self.spacing, self._sizes = tuple(operators), domain, spacing, sizes
        self._arguments = domain, spacing, metric, sizes, sampled
        self.constant = list(constant)
        #: The axes of space along which the field varies.
        self._space = space = np.delete(np.arange(len(metric))[domain.space], self.constant)
        self._lengths = metric * np.max((domain.lengths / metric)[space])
        self._lengths[self.constant] = CONSTANT_LENGTH * domain.lengths[self.constant]
        spacing_scale = float(np.exp(np.log(spacing / self._lengths)[space].mean()))
        count = round_up((1 - np.log2(TUNING.finest_level * spacing_scale)) * TUNING.levels_an_octave)
        self.scales = 2.0 ** (1 - np.arange(count) / TUNING.levels_an_octave)
        counts = [len(operators) * count, len(self._lengths), *(one.shape[1] for one in operators)]
        levels, self.lengths, *self.columns = np.split(np.arange(sum(counts)), np.cumsum(counts)[:-1])
        #: (parts, levels): the index of each level's variance among the logarithms.
        self.levels = levels.reshape(len(operators), -1)
        middle = self._lengths[None] * np.sqrt(spacing_scale)
        self._unit_columns = [1 / self._scaled(one, np.ones(1), middle).sum(axis=(0, 1)) for one in operators]
        self.beliefs = self._beliefs(sum(counts), sampled)

    def prior(self, logs: Array, floor: float) -> LevelPrior:
        lengths = self._stretched(logs)
        columns = tuple(unit * np.exp(logs[own]) for unit, own in zip(self._unit_columns, self.columns, strict=True))
        level_lengths = np.outer(self.scales, lengths)
        norms = [self._scaled(*one, level_lengths=level_lengths) for one in zip(self.operators, columns, strict=True)]
        # A level below the floor makes no difference, and is left out. The strongest always stays.
        is_kept = logs[self.levels] >= min(floor, logs[self.levels[0]].max())
        variances = is_kept * np.exp(logs[self.levels]) / [norm.sum(axis=(1, 2)) for norm in norms]
        return LevelPrior(self.operators, self._domain, lengths, self.scales, variances, columns)

    def jacobian(self, prior: LevelPrior) -> Array:
        """The derivatives by the search's logarithms of those of the prior's variances, lengths and columns."""
        jacobian = np.eye(len(self.beliefs.start))
        for part, operator in enumerate(prior.operators):
            terms = self._scaled(operator, prior.columns[part], level_lengths=prior.level_lengths)
            terms /= terms.sum(axis=(1, 2), keepdims=True)
            jacobian[np.ix_(self.levels[part], self.lengths)] = 2 * terms.sum(axis=2) @ np.array(operator.orders)
            jacobian[np.ix_(self.levels[part], self.columns[part])] = -terms.sum(axis=1)
        stretches = self.lengths[self._space]
        jacobian[:, stretches] -= jacobian[:, stretches].mean(axis=1, keepdims=True)
        return jacobian

    def resolution_penalties(self, logs: Array) -> Array:
        """(levels,): penalty slopes for the levels that the samples hardly resolve, since those can mimic noise."""
        spacings = self.scales * np.min((self._stretched(logs) / self.spacing)[self._space])
        return np.asarray(np.maximum(np.log2(TUNING.resolved_spacings / spacings), 0) / TUNING.levels_an_octave)

    def unresolved_variances(self, prior: LevelPrior) -> Array:
        """(m,): the variance that each component gets from the levels that are finer than the samples' spacing."""
        unresolved = np.min((prior.level_lengths / self.spacing)[:, self._space], axis=1) < 1
        return np.asarray(sum(unresolved @ prior.component_variances(part) for part in range(len(self.operators))))

    def of_first_part(self) -> "LevelParameters":
        return LevelParameters(self.operators[:1], *self._arguments, self.constant)

    def without_longest_axes(self, logs: Array) -> "LevelParameters | None":
        """The parameters of a field that is constant along its most stretched axes.

        Returns None unless the stretch has reached its limit.
        """
        stretches = logs[self.lengths[self._space]]
        if self.constant or np.ptp(stretches) < _AT_THE_LIMIT * np.log(TUNING.most_stretch):
            return None
        longest = self._space[stretches > np.mean([stretches.min(), stretches.max()])]
        return LevelParameters(self.operators, *self._arguments, longest.tolist())

    def _beliefs(self, count: int, sampled: bool) -> Beliefs:
        beliefs = Beliefs.of_variances(np.zeros(count))
        lengths, columns, stretches = self.lengths, np.concatenate(self.columns), self.lengths[self._space]
        parts = _START_OF_PARTS[: len(self.operators)]
        beliefs.start[self.levels] = np.add.outer(parts, _START_SLOPE * np.log(self.scales))
        beliefs.penalty_slopes[self.levels] = _SAMPLING_PENALTY * sampled / TUNING.levels_an_octave
        beliefs.penalty_slopes[self.levels[1:]] += _COMPLEMENT_PENALTY / TUNING.levels_an_octave
        bends = (
            np.diff(np.eye(len(self.scales)), 2, axis=0)
            / TUNING.spectrum_curvature_spread
            * TUNING.levels_an_octave**1.5
        )
        for levels in self.levels:
            beliefs.precision[np.ix_(levels, levels)] = bends.T @ bends

        beliefs.is_variance[lengths] = beliefs.is_variance[columns] = False
        beliefs.highest[lengths] = MOST_LOG  # the time scale of a series may be anything
        beliefs.highest[stretches] = np.log(TUNING.most_stretch) / 2
        beliefs.lowest[lengths] = -beliefs.highest[lengths]
        beliefs.precision[lengths, lengths] = TUNING.spectrum_curvature_spread**-2
        beliefs.precision[stretches, stretches] = (TUNING.component_spread / 2) ** -2  # they enter variances squared
        beliefs.precision[columns, columns] = 2 * TUNING.component_spread**-2
        # The score is far from quadratic in these, so their steps are short.
        beliefs.largest_step[lengths] = 1
        beliefs.largest_step[stretches] = 1 / 2
        beliefs.largest_step[columns] = 2
        beliefs.hold(lengths[self.constant])
        beliefs.hold([own[0] for own in self.columns if len(own) == 1])
        return beliefs

    def _scaled(self, operator: Operator, columns: Array, level_lengths: Array) -> Array:
        """(levels, orders, P): each term's variance in units of a component's scale, averaged over the components."""
        return np.asarray(np.mean(term_variances(operator, level_lengths, columns) / self._sizes[:, None] ** 2, 2))

    def _stretched(self, logs: Array) -> Array:
        """The stretched lengths. Their product over the axes of space is fixed, since the levels cover every scale."""
        log_lengths = logs[self.lengths]
        log_lengths[self._space] -= log_lengths[self._space].mean()
        return np.asarray(self._lengths * np.exp(log_lengths))
