"""The model as a function of one vector of logarithms: the levels', the terms', the noise's and the groups'."""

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

# The logarithm with which the search starts for what a group's mean has of its own.
_GROUPING_START = -4.0
# And that with which a second search starts for each variance of the prior.
_FLAT_START = -5.0
# The rows' noises, each over its fluctuations, seldom differ by more than this factor.
_UNEQUAL_NOISE = 4.0


@dataclass(frozen=True, eq=False)
class Model:
    prior: Prior
    noise: Noise
    #: (sizes of groups, rows): by how much a group's mean differs from a blurred value at its centre.
    group_variances: Array


@dataclass(frozen=True, eq=False)
class Layout:
    """What a model consists of."""

    levels: LevelParameters | None
    terms: TermSum
    noise: NoiseParameters
    #: The samples' spacing along each axis, and lengths that are alike before any stretch.
    spacing: Array
    metric: Array
    #: Of each row's fluctuations.
    sizes: Array
    #: The number of samples, and of sizes of groups.
    samples: int
    group_sizes: int

    def relative(self, noise: Noise) -> float:
        """The largest of the rows' standard deviations, each over the row's fluctuations."""
        return float(np.sqrt(np.max(noise.variances / self.sizes**2)))


class Hyperprior(NamedTuple):
    precision: Array
    #: What a unit of each logarithm costs above the floor, and what it gains.
    penalty_slopes: Array
    rewards: Array
    floor: float

    def penalty(self, logs: Array) -> tuple[float, Array, Array]:
        """(−2 log of its density, the gradient, the curvature)."""
        above, pulled = logs - self.floor + 1, self.precision @ logs
        slopes = special.expit(above)
        value = logs @ (pulled - self.rewards) + self.penalty_slopes @ np.logaddexp(above, 0)
        curvature = 2 * self.precision + np.diag(self.penalty_slopes * slopes * (1 - slopes))
        return float(value), 2 * pulled - self.rewards + self.penalty_slopes * slopes, curvature


class Parameters:
    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        grouping = Beliefs.of_variances(np.full(layout.group_sizes, _GROUPING_START))
        grouping.hold(np.arange(layout.group_sizes)[:1])  # single samples are no groups
        levels = layout.levels.beliefs if layout.levels else Beliefs.of_variances([])
        blocks = levels, layout.terms.beliefs, layout.noise.beliefs, grouping
        self.beliefs = Beliefs.joined(blocks)
        ends = np.cumsum([len(block.start) for block in blocks])
        #: Where each block stands in the vector. The levels come first, so their own indices hold for it too.
        self.of_levels, self.of_terms, self.of_noise, self.of_grouping = np.split(np.arange(ends[-1]), ends[:-1])

    def model(self, logs: Array) -> Model:
        layout = self.layout
        levels = layout.levels.prior(logs[self.of_levels], self.floor(logs)) if layout.levels else None
        prior = Prior(levels, layout.terms, np.exp(logs[self.of_terms]), levels.lengths if levels else layout.metric)
        grouping = np.outer(np.exp(logs[self.of_grouping]), layout.sizes**2)
        return Model(prior, layout.noise.noise(logs[self.of_noise]), grouping)

    def jacobian(self, logs: Array, model: Model) -> Array:
        """Of the logarithms of the model's own numbers, which stand in the same order."""
        layout = self.layout
        blocks = [layout.levels.jacobian(model.prior.levels)] if layout.levels and model.prior.levels else []
        blocks += [np.eye(len(self.of_terms)), layout.noise.jacobian(logs[self.of_noise]), np.eye(layout.group_sizes)]
        return np.asarray(linalg.block_diag(*(block for block in blocks if len(block))))

    def hyperprior(self, logs: Array) -> Hyperprior:
        """For models near this one, whose stretch says which levels the samples resolve."""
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
        """Below which a term is lost in the noise even of the mean of all samples."""
        layout = self.layout
        noise = layout.noise.noise(logs[self.of_noise]).variances / layout.sizes**2
        return float(np.log((noise.min() + layout.noise.round_off) / layout.samples))

    def revived(self, logs: Array) -> Array:
        """With every term above the floor, where the evidence has a say on it."""
        terms = np.concatenate([self.of_levels, self.of_terms, self.correlations])
        terms = terms[(self.beliefs.is_variance & self.beliefs.free)[terms]]
        logs = logs.copy()
        logs[terms] = np.maximum(logs[terms], self.floor(logs) + 2)
        return logs

    @property
    def rows(self) -> Array:
        """Where the rows' white variances stand."""
        return self.of_noise[: len(self.layout.sizes)]

    @property
    def correlations(self) -> Array:
        return self.of_noise[len(self.layout.sizes) + 1 :]

    def flat_start(self) -> Array:
        """Far from the usual start: every variance of the prior alike, and little noise."""
        logs = self.beliefs.start.copy()
        logs[np.concatenate([self.of_levels, self.of_terms])] = _FLAT_START
        logs[self.of_noise] = 2 * _FLAT_START
        return np.where(self.beliefs.free & self.beliefs.is_variance, logs, self.beliefs.start).clip(
            self.beliefs.lowest
        )

    def with_flat_levels(self, logs: Array) -> Array:
        """With each level of the constrained part at an equal share of the data's variance."""
        assert self.layout.levels
        logs, levels = logs.copy(), self.layout.levels.levels[0]
        logs[levels] = -np.log(len(levels))
        return logs

    def holding(self, entries: Array, logs: Array) -> "Parameters":
        """With some entries held at these logarithms."""
        other = Parameters(self.layout)
        other.beliefs.start[entries] = logs[entries]
        other.beliefs.hold(entries)
        return other

    def of_constrained_variances(self, logs: Array) -> "Parameters":
        """All other numbers are held at these."""
        levels = self.layout.levels
        variances = np.concatenate([levels.levels[0] if levels else self.of_levels, self.of_terms])
        return self.holding(np.delete(np.arange(len(logs)), variances), logs)

    def with_terms(self, terms: TermSum) -> "Parameters":
        other = copy.copy(self)
        other.layout = replace(self.layout, terms=terms)
        return other

    def with_least_noise(self, variance: Array) -> "Parameters":
        """For each row, in units of the data's variance."""
        assert isinstance(self.layout.noise, NoiseTerms)
        return Parameters(replace(self.layout, noise=self.layout.noise.at_least(variance)))

    def other_starts(self, logs: Array) -> list[Array]:
        """Where a search that has ended here may have found only a local optimum."""
        starts = [start] if (start := self._noisier_start(logs)) is not None else []
        noise = logs[self.rows][self.beliefs.free[self.rows]]
        # A row that is far noisier than another may be a field that the start was too smooth for.
        if len(noise) and np.ptp(noise) > 2 * np.log(_UNEQUAL_NOISE):
            starts.append(self.flat_start())
        return starts

    def _noisier_start(self, logs: Array) -> Array | None:
        """If levels finer than the samples outweigh a row's noise, they may be standing in for it, and for good."""
        model, rows, start = self.model(logs), self.rows, self.beliefs.start.copy()
        if not (self.layout.levels and model.prior.levels):
            return None
        hidden = self.layout.levels.unresolved_variances(model.prior.levels)[: len(rows)]
        combined = np.log((model.noise.variances + hidden) / self.layout.sizes**2)
        free = self.beliefs.free[rows]
        if not np.any(free & (hidden > model.noise.variances) & (combined > start[rows])):
            return None
        start[rows] = np.where(free, np.minimum(combined, 0), start[rows])
        return start

    def without(self, complement: bool, correlations: Sequence[int]) -> tuple["Parameters", Array]:
        """(those of a model that lacks these, where they stand among the present ones)."""
        layout, dropped = self.layout, [self.correlations[list(correlations)]]
        if complement and layout.levels:
            dropped += [*layout.levels.levels[1:], *layout.levels.columns[1:]]
            layout = replace(layout, levels=layout.levels.of_first_part())
        if isinstance(layout.noise, NoiseTerms):
            layout = replace(layout, noise=layout.noise.without(correlations))
        return Parameters(layout), np.delete(np.arange(len(self.beliefs.start)), np.concatenate(dropped))
