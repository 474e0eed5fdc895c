"""Learns which directions and frequencies carry the waves' energy, by MacKay's fixed-point update.

It uses the whole posterior, since patches are too small to resolve a direction. The variance of a group of waves is
multiplied by (Σ a² + ν) / (Σ γ + ν). Here a is an amplitude over its prior standard deviation, γ its effective degrees
of freedom, and ν = `Tuning.direction_degrees_of_freedom`. So a group that the samples hardly see keeps its variance.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from kernelgen.common.tensors import Array
from kernelgen.runtime.fields.exponentials.waves import distinct_rows
from kernelgen.runtime.regression.priors.prior import Prior
from kernelgen.runtime.regression.priors.waves.exponentials import Exponentials, as_complex
from kernelgen.runtime.regression.solvers.interface import Solver
from kernelgen.runtime.regression.tuning import TUNING

# The number of updates. Later ones mostly fit the noise.
_STEPS = 3
# A group of directions or of frequencies has about this many effective degrees of freedom.
_FREEDOMS_A_GROUP = 12.0


def with_learnt_directions(prior: Prior, term: Exponentials, solve: Callable[[Prior], Solver]) -> Exponentials | None:
    """Returns `term` with a factor on each wave's variance, or None if chance explains the spread of the factors."""
    start, total, groupings = prior.terms.start_of(term), np.ones(len(term.waves)), None
    own, variances = slice(start, start + term.size), prior.amplitude_variances
    for _ in range(_STEPS):
        factors = np.ones(len(variances))
        factors[own] = np.tile(total, 2)
        solver = solve(replace(prior, factors=factors))
        squares = abs(as_complex(solver.mean.amplitudes[own])) ** 2 / (variances[own][: len(total)] * total)
        freedoms = solver.freedoms()[own].reshape(2, -1).sum(axis=0)
        # Each band's total variance was learnt from the evidence, so only its distribution is changed here.
        squares *= (np.bincount(term.bands, freedoms) / np.bincount(term.bands, squares).clip(1e-300))[term.bands]
        if not groupings:
            groupings = _groupings(term, freedoms)
            if not any(_is_uneven(shifted[0], squares, freedoms) for shifted in groupings):
                return None
        for shifted in groupings:
            ratios = np.exp(np.mean([np.log(_ratios(groups, squares, freedoms)) for groups in shifted], axis=0))
            total, squares = total * ratios, squares / ratios
    return term.reweighted(total)


def _is_uneven(groups: Array, squares: Array, freedoms: Array) -> bool:
    """A likelihood ratio test for unequal variances of the groups. By chance, each group gains about 1."""
    ratios, counts = _ratios(groups, squares, freedoms), np.bincount(groups, freedoms)
    gain = np.sum(squares * (1 - 1 / ratios) - freedoms * np.log(ratios))
    return bool(gain > np.sum(counts / (counts + TUNING.direction_degrees_of_freedom)) + 2 * TUNING.least_gain)


def _ratios(groups: Array, squares: Array, freedoms: Array) -> Array:
    prior_freedoms = TUNING.direction_degrees_of_freedom
    return np.asarray(
        ((np.bincount(groups, squares) + prior_freedoms) / (np.bincount(groups, freedoms) + prior_freedoms))[groups]
    )


def _groupings(term: Exponentials, freedoms: Array) -> list[list[Array]]:
    """Groups the waves by direction and by frequency. A second copy, shifted by half a group, smooths the factors."""
    waves, count = term.waves, max(freedoms.sum() / _FREEDOMS_A_GROUP, 1)
    frequencies = waves.vectors[:, waves.time_axis].imag
    # A wave and its complex conjugate give the same real field, so the frequency is taken as positive.
    vectors = np.where((frequencies < 0)[:, None], waves.vectors.conj(), waves.vectors)
    in_space = np.delete(vectors, waves.time_axis, axis=1)
    directions = in_space.imag / np.linalg.norm(in_space, axis=1, keepdims=True).clip(1e-300)
    sides = np.sign(in_space.real) * (term.kinds == 2)[:, None]
    bins = min(count ** (1 / max(in_space.shape[1] - 1, 1)) / 6, np.sqrt(count))
    order = np.argsort(abs(frequencies), kind="stable")
    below = np.cumsum(freedoms[order])[np.searchsorted(abs(frequencies[order]), abs(frequencies), "right") - 1]
    return [
        [
            distinct_rows(np.c_[term.branches, term.kinds, sides, np.floor(directions * bins + shift)])[1]
            for shift in (0.25, 0.75)
        ],
        [distinct_rows(np.c_[term.branches, np.floor(below / _FREEDOMS_A_GROUP + shift)])[1] for shift in (0, 0.5)],
    ]
