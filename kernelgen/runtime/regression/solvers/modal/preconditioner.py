"""An approximate inverse of the normal matrix: exact for the strongest modes, and along lines of the others."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.sparse.csgraph import connected_components

from kernelgen.common.tensors import Array, Shape
from kernelgen.runtime.kernels.operator import Operator
from kernelgen.runtime.numerics.cholesky import shifted_cholesky
from kernelgen.runtime.regression.inputs.determinacy import balanced_rank
from kernelgen.runtime.regression.model.prior import Prior
from kernelgen.runtime.regression.solvers.modal import normal_matrix
from kernelgen.runtime.regression.solvers.modal.normal_matrix import GriddedWeights
from kernelgen.runtime.regression.solvers.modes import Space

# In the blocks along one axis.
_MOST_NUMBERS = 1 << 24


class PartModes(NamedTuple):
    space: Space
    operator: Operator
    #: (P, *modes): each amplitude's prior standard deviation, and the readings' weight on it over the prior's.
    deviations: Array
    strengths: Array

    def shape_above(self, strength: float) -> Shape:
        """Of the leading modes, which hold all that are as strong."""
        strong = (self.strengths >= strength).any(axis=0)
        return tuple(int(indices.max(initial=0)) + 1 for indices in np.nonzero(strong))

    def leading(self, shape: Shape) -> "PartModes":
        block = (slice(None), *map(slice, shape))
        return PartModes(self.space.leading(shape), self.operator, self.deviations[block], self.strengths[block])


def gauge_fixed(operator: Operator, weights: Array) -> Array:
    """(P, ...) -> the same, as if a gauge such as the curl's were fixed, since its own modes need no steps."""
    used = abs(operator.coefficients).sum(axis=0)
    result = weights.copy()
    count, labels = connected_components(used.T @ used)
    symbol = operator.generic_symbol()
    for members in (labels == label for label in range(count)):
        if (rank := balanced_rank(symbol[:, members])) < members.sum():
            result[members] = weights[members].sum(axis=0) / rank
    return result


class Preconditioner:
    """The unknowns are the fixed fields' amplitudes and then each part's, all over their prior standard deviations."""

    def __init__(
        self,
        prior: Prior,
        parts: Sequence[PartModes],
        weights: Sequence[GriddedWeights],
        damping: float,
        most: int,
        lines: bool,
    ) -> None:
        """The first weights are the samples', and the others read the first part alone. `most` modes are exact."""
        fields = np.sqrt(prior.field_variances[prior.fields.groups])
        shapes = _strongest(parts, most)
        leading = [part.leading(shape) for part, shape in zip(parts, shapes, strict=True)]
        masks = [np.zeros(part.deviations.shape, bool) for part in parts]
        for mask, shape in zip(masks, shapes, strict=True):
            mask[(slice(None), *map(slice, shape))] = True
        self._exact = np.concatenate([np.ones(len(fields), bool), *map(np.ravel, masks)])
        self.is_exact = bool(self._exact.all())
        self._diagonal = damping + np.concatenate([np.zeros(len(fields)), *(part.strengths.ravel() for part in parts)])

        deviations = np.concatenate([fields, *(part.deviations.ravel() for part in leading)])
        matrix = _normal_matrix(prior, leading, weights)
        self._scales = (np.diag(matrix) * deviations**2 + damping) ** -0.5
        matrix *= deviations * self._scales
        matrix *= (deviations * self._scales)[:, None]
        self._factor = shifted_cholesky(matrix, 1.0, 1e-13, growth=100)
        self._ends = np.cumsum([len(fields), *(part.deviations.size for part in parts)])
        self._lines = [
            _Lines(part, weights[: 1 if number else None], damping)
            for number, part in enumerate(parts)
            if lines and not self.is_exact
        ]

    def __call__(self, gradient: Array) -> Array:
        """(batch, unknowns)."""
        result = gradient / self._diagonal
        scaled = gradient[:, self._exact] * self._scales
        result[:, self._exact] = linalg.lapack.dpotrs(self._factor, scaled.T, lower=True)[0].T * self._scales
        for lines, start, stop in zip(self._lines, self._ends, self._ends[1:], strict=False):
            result[:, start:stop] += lines(gradient[:, start:stop])
        return np.asarray(result)


class _Lines:
    """Exact along one axis at a time. The modes at the ends of an axis and of its band are far from orthogonal."""

    def __init__(self, part: PartModes, weights: Sequence[GriddedWeights], damping: float) -> None:
        self._shape, self._inverses = part.deviations.shape, {}
        for axis, count in enumerate(part.space.shape):
            if part.deviations.size * count <= _MOST_NUMBERS:
                blocks = np.sum([normal_matrix.along_lines(gridded, *part[:2], axis) for gridded in weights], axis=0)
                deviations = np.moveaxis(part.deviations, axis + 1, -1)
                blocks = gauge_fixed(part.operator, blocks * deviations[..., None] * deviations[..., None, :])
                scales = (np.einsum("...ii->...i", blocks) + damping) ** -0.5
                products = scales[..., None] * scales[..., None, :]
                blocks *= products
                np.einsum("...ii->...i", blocks)[...] = 1 + 1e-12
                self._inverses[axis] = np.linalg.inv(blocks) * products

    def __call__(self, gradient: Array) -> Array:
        by_mode = gradient.T.reshape(*self._shape, -1)
        total = np.zeros((*self._shape, len(gradient)))
        for axis, inverses in self._inverses.items():
            total += np.moveaxis(inverses @ np.moveaxis(by_mode, axis + 1, -2), -2, axis + 1)
        return total.reshape(-1, len(gradient)).T


def _strongest(parts: Sequence[PartModes], most: int) -> list[Shape]:
    low, high = -50.0, 100.0
    for _ in range(12):
        middle = (low + high) / 2
        count = sum(len(part.strengths) * math.prod(part.shape_above(math.exp(middle))) for part in parts)
        low, high = (middle, high) if count > most else (low, middle)
    return [part.shape_above(math.exp(high) * (low > -50)) for part in parts]


def _normal_matrix(prior: Prior, parts: Sequence[PartModes], weights: Sequence[GriddedWeights]) -> Array:
    """Its upper triangle."""
    ends = np.cumsum([len(prior.fields.groups), *(part.deviations.size for part in parts)])
    blocks = list(map(slice, ends[:-1], ends[1:]))
    fields = slice(ends[0])
    matrix = np.zeros((ends[-1], ends[-1]))
    for number, gridded in enumerate(weights):
        read = [(part.space, part.operator) for part in (parts[:1] if number else parts)]
        among, beside = normal_matrix.with_fields(gridded, prior.fields, read)
        matrix[fields, fields] += among
        for row, left in enumerate(read):
            matrix[fields, blocks[row]] += beside[row]
            for column, right in enumerate(read[row:], row):
                matrix[blocks[row], blocks[column]] += normal_matrix.between_modes(gridded, left, right)
    return matrix
