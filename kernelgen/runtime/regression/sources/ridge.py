"""Damped least squares for the sources' strengths, with the damping from cross-validation."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import linalg

from kernelgen.common.multiindex import Orders
from kernelgen.common.progress import progress
from kernelgen.common.tensors import Array
from kernelgen.runtime.fields.solution import Solution
from kernelgen.runtime.fields.source_sum import Shell, SourceSum
from kernelgen.runtime.fields.spline import Spline
from kernelgen.runtime.kernels.kernel import Kernel
from kernelgen.runtime.numerics import threads
from kernelgen.runtime.regression.inputs.readings import Readings
from kernelgen.runtime.regression.inputs.region import Region
from kernelgen.runtime.regression.model.trends import Trends

_ROWS_AT_ONCE = 6000
# The trends are all but free of damping.
_TREND_SCALE = 100.0


class Basis:
    """The sources' fields and the trends, scaled so that each kind of column is of the components' size."""

    def __init__(self, kernel: Kernel, shell: Shell, trends: Trends, points: Array, sizes: Array) -> None:
        self.kernel, self.shell, self.trends = kernel, shell, trends
        some = points[:: len(points) // 100 + 1]
        squares = np.mean(
            (shell.fields(kernel, some, (0,) * kernel.dimension) / sizes[:, None, None]) ** 2, axis=(0, 1)
        )
        counts = [
            len(own)
            for family, own in zip(kernel.sources, shell.positions, strict=True)
            for _ in range(family.operator.shape[1])
        ]
        groups = np.repeat(np.arange(len(counts)), counts)
        trend_sizes = np.sqrt(np.mean((trends(some) / sizes[:, None]) ** 2, axis=(1, 2)))
        self.scales: Array = np.concatenate(
            [(np.bincount(groups, squares) + 1e-300)[groups] ** -0.5, _TREND_SCALE / trend_sizes]
        )
        self.source_count = len(groups)

    def __call__(self, points: Array) -> Array:
        """(m, points, unknowns)."""
        sources = self.shell.through(self.kernel, points, (0,) * self.kernel.dimension, lambda fields: fields)
        fields = np.concatenate([sources, np.moveaxis(self.trends(points), 0, -1)], axis=2)
        fields *= self.scales
        return fields

    def times(self, points: Array, matrix: Array, nu: Orders | None = None) -> Array:
        """(m, points, ...): the fields whose scaled strengths are `matrix`, or their derivative."""
        scaled, nu = (matrix.T * self.scales).T, nu or (0,) * self.kernel.dimension
        sources = self.shell.through(self.kernel, points, nu, lambda fields: fields @ scaled[: self.source_count])
        return np.asarray(sources + np.moveaxis(self.trends(points, nu), 0, -1) @ scaled[self.source_count :])

    def solution(self, region: Region, scaled: Array, mean: Array, spline: Spline | None = None) -> Solution:
        """The field of these scaled strengths, with a uniform field and any spline added."""
        sources, trends = np.split(scaled * self.scales, [self.source_count])
        evaluator = SourceSum(self.kernel, region.box, region.bounds, self.shell, sources, spline)
        return Solution(evaluator, self.trends.trend(trends, mean))


class Ridge:
    def __init__(
        self, basis: Basis, readings: Sequence[Readings], least_noise: float, noise_known: bool, damping: float | None
    ) -> None:
        """`damping` is over the largest singular value of the sources. `least_noise` is in the weights' units."""
        self.basis = basis
        triangle, count = _triangle(basis, readings), sum(np.count_nonzero(one.weights) for one in readings)
        left, self._singular, self._right = linalg.svd(triangle[:, :-1], full_matrices=False, check_finite=False)
        projected = left.T @ triangle[:, -1]
        rest = np.sum((triangle[:, -1] - left @ projected) ** 2)
        largest = np.linalg.norm(triangle[:, : basis.source_count]) or 1.0
        dampings = largest * (10.0 ** np.arange(1, -14.1, -0.125) if damping is None else np.array([damping]))
        kept = self._singular**2 / (self._singular**2 + dampings[:, None] ** 2)
        misfits, free = np.sum(((1 - kept) * projected) ** 2, axis=1) + rest, count - kept.sum(axis=1)
        # Each degree of freedom is counted 1.4 times, which keeps cross-validation from its rare wild choices.
        cautious = np.maximum(count - 1.4 * kept.sum(axis=1), 0.02 * free + 1e-9)
        scores = misfits - 2.8 * free if noise_known else count * np.log(count * misfits / cautious**2 + least_noise**2)
        best = int(np.argmax(scores <= scores.min() + 0.5))
        self.score, self.freedom = float(scores[best]), float(max(free[best] / count, 1e-9))
        self._damping = dampings[best]
        self.relative_damping = float(self._damping / largest)
        #: The noise, in the weights' units.
        self.noise = math.sqrt(misfits[best] / max(free[best], 1e-9))
        self.strengths: Array = self._right.T @ (self._singular / (self._singular**2 + self._damping**2) * projected)

    @property
    def spread(self) -> Array:
        """A square root of the strengths' posterior covariance, for unit noise."""
        return np.asarray(self._right.T / np.hypot(self._singular, self._damping))


def _triangle(basis: Basis, readings: Sequence[Readings]) -> Array:
    """R of the weighted design and values, by blocks of rows. Normal equations would square the conditioning."""
    triangle = np.zeros((0, len(basis.scales) + 1))
    for one in readings:
        used = np.flatnonzero(one.weights.any(axis=0))
        for block in progress(
            blocks := threads.blocks(len(used), _ROWS_AT_ONCE // len(one.values)), "sources", len(blocks)
        ):
            chosen = used[block]
            fields = basis(one.places.points[chosen])
            if one.directions is not None:
                fields = np.einsum("mnk,mn->nk", fields, one.directions[:, chosen])[None]
            roots = np.sqrt(one.weights[:, chosen]).reshape(-1, 1)
            rows = np.empty((len(triangle) + len(roots), triangle.shape[1]), order="F")
            rows[: len(triangle)], rows[len(triangle) :, -1:] = (
                triangle,
                one.values[:, chosen].reshape(-1, 1) * roots,
            )
            np.multiply(fields.reshape(len(roots), -1), roots, out=rows[len(triangle) :, :-1])
            factored = linalg.lapack.dgeqrt(min(64, *rows.shape), rows, overwrite_a=True)[0]
            triangle = np.triu(factored[: rows.shape[1]])
    return triangle
