"""The evidence where the field is a sum of groups of known fields, and the variances that have the most.

A step sets each variance to what the data show of it over what they could show (MacKay). It needs the same two numbers
whether the strengths' matrix is factorised, or the readings'.
"""

import math
from collections.abc import Callable, Sequence
from typing import Protocol, TypeVar

import numpy as np
from scipy import linalg

from kernelgen.common.tensors import Array
from kernelgen.runtime.regression.tuning import ROUND_OFF

_MOST_STEPS = 40
# A step changes no variance by more than this factor.
_REACH = 1e3


class Evidence(Protocol):
    #: −2 log of the probability of the readings.
    score: float
    variances: Array
    shown: Array
    possible: Array


Found = TypeVar("Found", bound=Evidence)


def maximised(at: Callable[[Array], Found], start: Array, lowest: Array, highest: Array, settled: float) -> Found:
    """Until a step gains less than `settled`. Longer steps are tried for as long as they gain."""
    best, boldness = at(np.clip(start, lowest, highest)), 1.0
    for _ in range(_MOST_STEPS):
        ratios = np.clip((best.shown + 1e-300) / np.maximum(best.possible, 1e-9), 1 / _REACH, _REACH)
        trial = at(np.clip(best.variances * np.where(best.possible > 1e-9, ratios, 1) ** boldness, lowest, highest))
        gain = best.score - trial.score
        best = trial if gain > 0 else best
        if not gain > settled and (gain > 0 or boldness <= 1 / 2):
            break
        boldness = min(1.5 * boldness, 3) if gain > 0 else min(boldness / 2, 1)
    return best


class ByStrengths:
    """For many readings of few fields. The last variance is the noise's. Only triangles are formed, never squared."""

    def __init__(self, triangle: Array, count: int, groups: Array, variances: Array) -> None:
        """`triangle` is R of the whitened design, with the `count` readings as its last column."""
        self.variances, size = variances, len(groups)
        dampings = np.sqrt(variances[-1] / variances[groups])
        below = np.zeros((size, size + 1), order="F")
        np.fill_diagonal(below, dampings)
        joint_triangle = linalg.lapack.dtpqrt(size, min(32, size), triangle, below, overwrite_b=True)[0]
        #: A square root of the unknowns' posterior covariance, over the noise's standard deviation.
        self.root: Array = np.triu(linalg.lapack.dtrtri(joint_triangle[:size, :size])[0])
        self.unknowns: Array = linalg.solve_triangular(
            joint_triangle[:size, :size], joint_triangle[:size, size], check_finite=False
        )
        determined = np.bincount(groups, 1 - dampings**2 * np.vecdot(self.root, self.root), len(variances) - 1)
        misfit = np.sum((triangle @ np.append(self.unknowns, -1)) ** 2)
        self.shown: Array = np.append(np.bincount(groups, self.unknowns**2, len(variances) - 1), misfit) / variances
        self.possible: Array = np.append(determined, max(count - determined.sum(), 1e-3))
        pivots = abs(np.diag(joint_triangle)[:size]) / dampings
        determinant = 2 * np.sum(np.log(pivots)) + count * math.log(variances[-1])
        self.score = float(self.shown.sum() + determinant)


class ByGrams:
    """For few readings of many fields, in independent patches. The covariance is Σ variance · Gram."""

    def __init__(self, patches: Sequence[tuple[Array, Array]], variances: Array) -> None:
        """Each patch has its Grams (terms, n, n) and its readings."""
        self.variances, self.score = variances, 0.0
        self.shown, self.possible = np.zeros((2, len(variances)))
        self.inverses: list[Array] = []
        for grams, values in patches:
            matrix = np.tensordot(variances, grams, 1)
            np.einsum("ii->i", matrix)[...] *= 1 + 10 * ROUND_OFF
            factor, failed = linalg.lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
            if failed:
                self.score = math.inf
                return
            lower = linalg.lapack.dpotri(factor, lower=True)[0]
            self.inverses.append(inverse := lower + np.tril(lower, -1).T)
            weights = linalg.cho_solve((factor, True), values, check_finite=False)
            self.score += float(weights @ values + 2 * np.log(np.diag(factor)).sum())
            self.shown += variances * (grams @ weights @ weights)
            self.possible += variances * (grams.reshape(len(grams), -1) @ inverse.ravel())
