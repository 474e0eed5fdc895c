"""The model as a function of one vector of logarithms.

The vector has four blocks: for the levels, the terms, the noise, and the means of groups of samples.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from kernelgen.common.tensors import Array
from kernelgen.runtime.regression.beliefs import Beliefs
from kernelgen.runtime.regression.noise.noise import Noise
from kernelgen.runtime.regression.noise.parameters import NoiseParameters, NoiseTerms
from kernelgen.runtime.regression.priors.levels.parameters import LevelParameters
from kernelgen.runtime.regression.priors.prior import Prior
from kernelgen.runtime.regression.priors.terms import TermSum
from kernelgen.runtime.regression.tuning import TUNING

# The starting logarithm of the extra variance of a group's mean.
_GROUPING_START = -4.0
# The starting logarithm of each variance of the prior, when the search is restarted.
_FLAT_START = -5.0
# The rows' ratios of noise to fluctuations seldom differ by more than this factor.
_UNEQUAL_NOISE = 4.0


@dataclass(frozen=True, eq=False)
class Model:
    prior: Prior
    noise: Noise
    #: (sizes of groups, rows): the variance of a group's mean about the blurred field at its centre.
    group_variances: Array


@dataclass(frozen=True, eq=False)
class Layout:
    """The parts of a model, without the values of its variances."""

    levels: LevelParameters | None
    terms: TermSum
    noise: NoiseParameters
    #: (d,): the samples' spacing, and lengths along the axes that count as equal before any stretch is learnt.
    spacing: Array
    metric: Array
    #: (rows,): the rms fluctuations of each row.
    sizes: Array
    #: The number of samples, and the number of different sizes of groups.
    samples: int
    group_sizes: int

    def relative(self, noise: Noise) -> float:
        """The largest ratio of a row's noise to its fluctuations, both as standard deviations."""
        return float(np.sqrt(np.max(noise.variances / self.sizes**2)))


class Hyperprior(NamedTuple):
    """The prior on the logarithms θ.

    It adds θᵀ precision θ − rewards · θ + penalty_slopes · log(1 + exp(θ − floor + 1)) to the score.
    """

    precision: Array
    penalty_slopes: Array
    rewards: Array
    floor: float

    def penalty(self, logs: Array) -> tuple[float, Array, Array]:
        """Returns −2 log of the density, up to a constant, with its gradient and its Hessian."""
        above, half_gradient = logs - self.floor + 1, self.precision @ logs
        slopes = special.expit(above)
        value = logs @ (half_gradient - self.rewards) + self.penalty_slopes @ np.logaddexp(above, 0)
        curvature = 2 * self.precision + np.diag(self.penalty_slopes * slopes * (1 - slopes))
        return float(value), 2 * half_gradient - self.rewards + self.penalty_slopes * slopes, curvature


class Parameters:
    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        grouping = Beliefs.of_variances(np.full(layout.group_sizes, _GROUPING_START))
        grouping.hold(np.arange(layout.group_sizes)[:1])  # single samples are no groups
        levels = layout.levels.beliefs if layout.levels else Beliefs.of_variances([])
        blocks = levels, layout.terms.beliefs, layout.noise.beliefs, grouping
        self.beliefs = Beliefs.joined(blocks)
        ends = np.cumsum([len(block.start) for block in blocks])
        #: The indices of each block in the vector. The levels come first, so their own indices are valid in it too.
        self.of_levels, self.of_terms, self.of_noise, self.of_grouping = np.split(np.arange(ends[-1]), ends[:-1])

    def model(self, logs: Array) -> Model:
        layout = self.layout
        levels = layout.levels.prior(logs[self.of_levels], self.floor(logs)) if layout.levels else None
        prior = Prior(levels, layout.terms, np.exp(logs[self.of_terms]), levels.lengths if levels else layout.metric)
        grouping = np.outer(np.exp(logs[self.of_grouping]), layout.sizes**2)
        return Model(prior, layout.noise.noise(logs[self.of_noise]), grouping)

    def jacobian(self, logs: Array, model: Model) -> Array:
        """The derivatives of the logarithms of the model's own numbers, which have the same order, by `logs`."""
        layout = self.layout
        blocks = [layout.levels.jacobian(model.prior.levels)] if layout.levels and model.prior.levels else []
        blocks += [np.eye(len(self.of_terms)), layout.noise.jacobian(logs[self.of_noise]), np.eye(layout.group_sizes)]
        return np.asarray(linalg.block_diag(*(block for block in blocks if len(block))))

    def hyperprior(self, logs: Array) -> Hyperprior:
        """The hyperprior near these logarithms. It depends on their stretch, which decides what the samples resolve."""
        penalty_slopes = self.beliefs.penalty_slopes.copy()
        if levels := self.layout.levels:
            penalty_slopes[levels.levels] += levels.resolution_penalties(logs)
        return Hyperprior(
            self.beliefs.precision,
            TUNING.log_variance_penalty * penalty_slopes,
            TUNING.log_variance_penalty * self.beliefs.rewards,
            self.floor(logs),
        )

    def floor(self, logs: Array) -> float:
        """The log variance of the mean of all samples' noise. A weaker term cannot be detected."""
        layout = self.layout
        noise = layout.noise.noise(logs[self.of_noise]).variances / layout.sizes**2
        return float(np.log((noise.min() + layout.noise.round_off) / layout.samples))

    def revived(self, logs: Array) -> Array:
        """Raises every free variance of a term above the floor, so that the evidence has a gradient in it."""
        terms = np.concatenate([self.of_levels, self.of_terms, self.correlations])
        terms = terms[(self.beliefs.is_variance & self.beliefs.free)[terms]]
        logs = logs.copy()
        logs[terms] = np.maximum(logs[terms], self.floor(logs) + 2)
        return logs

    @property
    def rows(self) -> Array:
        """The indices of the rows' white noise variances."""
        return self.of_noise[: len(self.layout.sizes)]

    @property
    def correlations(self) -> Array:
        """The indices of the variances of correlated noise."""
        return self.of_noise[len(self.layout.sizes) + 1 :]

    def flat_start(self) -> Array:
        """A start that is far from the usual one: all variances of the prior are equal, and the noise is small."""
        logs = self.beliefs.start.copy()
        logs[np.concatenate([self.of_levels, self.of_terms])] = _FLAT_START
        logs[self.of_noise] = 2 * _FLAT_START
        logs = np.where(self.beliefs.free & self.beliefs.is_variance, logs, self.beliefs.start)
        return logs.clip(self.beliefs.lowest)

    def with_flat_levels(self, logs: Array) -> Array:
        """Gives each level of the constrained part an equal share of the data's variance."""
        assert self.layout.levels
        logs, levels = logs.copy(), self.layout.levels.levels[0]
        logs[levels] = -np.log(len(levels))
        return logs

    def holding(self, entries: Array, logs: Array) -> "Parameters":
        """A copy in which these entries are fixed at their values in `logs`."""
        other = Parameters(self.layout)
        other.beliefs.start[entries] = logs[entries]
        other.beliefs.hold(entries)
        return other

    def of_constrained_variances(self, logs: Array) -> "Parameters":
        """A copy in which only the constrained part's variances are free. The rest are fixed at `logs`."""
        levels = self.layout.levels
        variances = np.concatenate([levels.levels[0] if levels else self.of_levels, self.of_terms])
        return self.holding(np.delete(np.arange(len(logs)), variances), logs)

    def with_terms(self, terms: TermSum) -> "Parameters":
        other = copy.copy(self)
        other.layout = replace(self.layout, terms=terms)
        return other

    def with_least_noise(self, variance: Array) -> "Parameters":
        """A copy with a lower bound on each row's noise variance, given over the data's variance."""
        assert isinstance(self.layout.noise, NoiseTerms)
        return Parameters(replace(self.layout, noise=self.layout.noise.at_least(variance)))

    def other_starts(self, logs: Array) -> list[Array]:
        """Further starts to try, if a search that ended at `logs` may have found only a local optimum."""
        noisier = self._noisier_start(logs)
        starts = [] if noisier is None else [noisier]
        noise = logs[self.rows][self.beliefs.free[self.rows]]
        # If one row is far noisier than another, its "noise" may be a field for which the start was too smooth.
        if len(noise) and np.ptp(noise) > 2 * np.log(_UNEQUAL_NOISE):
            starts.append(self.flat_start())
        return starts

    def _noisier_start(self, logs: Array) -> Array | None:
        """A start with more noise, if levels finer than the samples outweigh a row's noise, or else None.

        Such levels may have taken the place of the noise, and the search would not undo that.
        """
        model, rows, start = self.model(logs), self.rows, self.beliefs.start.copy()
        if not (self.layout.levels and model.prior.levels):
            return None
        unresolved = self.layout.levels.unresolved_variances(model.prior.levels)[: len(rows)]
        combined = np.log((model.noise.variances + unresolved) / self.layout.sizes**2)
        free = self.beliefs.free[rows]
        if not np.any(free & (unresolved > model.noise.variances) & (combined > start[rows])):
            return None
        start[rows] = np.where(free, np.minimum(combined, 0), start[rows])
        return start

    def without(self, complement: bool, correlations: Sequence[int]) -> tuple["Parameters", Array]:
        """Drops the complement, if so asked, and these correlations. Also returns the indices of the entries kept."""
        layout, dropped = self.layout, [self.correlations[list(correlations)]]
        if complement and layout.levels:
            dropped += [*layout.levels.levels[1:], *layout.levels.columns[1:]]
            layout = replace(layout, levels=layout.levels.of_first_part())
        if isinstance(layout.noise, NoiseTerms):
            layout = replace(layout, noise=layout.noise.without(correlations))
        return Parameters(layout), np.delete(np.arange(len(self.beliefs.start)), np.concatenate(dropped))
