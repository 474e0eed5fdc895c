"""Minimises Σ weights · (readings of A(D) W + extra fields − values)² + penalty, by conjugate gradients."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from kernelgen.common.tensors import Array, Shape
from kernelgen.runtime.kernels.operator import Operator
from kernelgen.runtime.regression.linear import dense
from kernelgen.runtime.regression.linear.dense import DensePreconditioner
from kernelgen.runtime.regression.linear.modes import Space
from kernelgen.runtime.regression.linear.penalty import Penalty, Smoothing
from kernelgen.runtime.regression.linear.preconditioner import LinePreconditioner
from kernelgen.runtime.regression.linear.readings import Readings
from kernelgen.runtime.regression.linear.samplers import sampler_for
from kernelgen.runtime.regression.linear.trends import balanced_inverse


class ExtraFields(Protocol):
    """Fields beside A(D) W, such as the mean flow of a period."""

    #: The inverse variance of each one's amplitude.
    penalty: Array

    def __call__(self, points: Array) -> Array:
        """(fields, m, n)."""


# The steps whose gains together are taken for the error that remains.
_LOOKBACK = 3
# Earlier directions are kept, up to this many numbers.
_KEPT_NUMBERS = 1 << 24
# A solve that is far from done after so many steps, and the dense matrix's price, goes on with that.
_QUICK_STEPS = 12


@dataclass(frozen=True, eq=False)
class Estimate:
    #: (lanes, P, *modes) and (lanes, extra fields).
    amplitudes: Array
    extras: Array
    #: For each set of readings, the values minus the fit.
    residuals: list[Array]
    steps: int
    #: What the last steps still gained, in units of one reading's variance, in the slowest lane.
    remaining: float


class System:
    def __init__(
        self,
        space: Space,
        operator: Operator,
        smoothing: Smoothing,
        readings: Sequence[Readings],
        volume: float,
        extra_fields: ExtraFields | None = None,
        clean: bool = False,
    ) -> None:
        """The first readings are the samples, which fill `volume`. Clean ones are solved over many more digits."""
        self._clean = clean
        self.space, self.readings = space, readings
        self._shape = (operator.shape[1], *space.shape)
        self._samplers = [sampler_for(space, operator, one.places) for one in readings]
        penalty = Penalty(space, operator, smoothing, readings[0].component_weights.sum(axis=1) / volume)
        self._count = penalty.diagonal.size
        self.penalty = np.append(penalty.diagonal, extra_fields.penalty if extra_fields else [])
        self._preconditioner: Callable[[Array], Array] = LinePreconditioner(space, operator, penalty, readings[0])
        self._dense = functools.partial(DensePreconditioner, space, operator, penalty, readings)
        self._dense_price = dense.price(space, operator, readings)
        self._extras = [one.of(extra_fields(one.places.points)) for one in readings] if extra_fields else []
        gram = sum(
            np.tensordot(own * one.weights.mean(axis=0), own, ((1, 2), (1, 2)))
            for own, one in zip(self._extras, readings, strict=False)
        )
        self._extra_gram = np.diag(self.penalty[self._count :]) + gram
        self._extra_inverse = balanced_inverse(self._extra_gram) if self._extras else np.zeros((0, 0))
        self._coupling: Array = np.zeros((len(self._extra_gram), self._count))

    def solve(
        self,
        values: Sequence[Array],
        tolerance: float,
        most_steps: int,
        forcing: Array | None = None,
        variance: float = math.inf,
    ) -> Estimate:
        """Stops when the last steps gain less than `tolerance` of a reading's variance for each degree of freedom.

        That variance is the misfit's, or `variance` if it is less. `forcing` is added to the right-hand side,
        as a draw from the prior is.
        """
        lanes, count = len(values[0]), self._count
        residuals = [np.array(np.broadcast_to(own, (lanes, *own.shape[1:]))) for own in values]
        unknowns = np.zeros((lanes, len(self.penalty)))
        gradient = self._transposed(residuals)
        gradient += 0 if forcing is None else forcing
        history = _History(gradient.shape, most_steps if self._clean else 1)
        readings = np.count_nonzero(self.readings[0].weights, axis=(1, 2))
        freedom = np.minimum(count / 8, readings / 2) + 1
        gains, remaining, restart = list[Array](), np.zeros(lanes), 0
        first = self._misfit(residuals)
        for step in range(most_steps):
            if (
                self._dense_price is not None
                and step >= _QUICK_STEPS + self._dense_price
                and remaining.max() > 5 * tolerance
            ):
                self._go_dense()
                restart = step
                history, gains = _History(gradient.shape, most_steps if self._clean else 1), []
            direction = history.conjugate(self._preconditioned(gradient))
            images = self._applied(direction)
            stiffness = self._transposed(images)
            stiffness += self.penalty * direction
            product = _dot(gradient, direction)
            length = product * history.add(direction, stiffness)
            unknowns += length[:, None] * direction
            gradient = gradient - length[:, None] * stiffness
            for residual, image in zip(residuals, images, strict=True):
                image *= length[:, None, None]
                residual -= image
            gains.append(length * product)
            unit = np.minimum((self._misfit(residuals) + 1e-22 * first) / np.maximum(readings, 1), variance)
            remaining = _ratio(
                np.sum(gains[-min(_LOOKBACK, 1 + (step - restart) // 4) :], axis=0) * max(1, (step - restart) / 10),
                unit * freedom,
            )
            if remaining.max() <= tolerance:
                break
        amplitudes = unknowns[:, :count].reshape(lanes, *self._shape)
        return Estimate(amplitudes, unknowns[:, count:], residuals, step + 1, float(remaining.max()))

    def _misfit(self, residuals: Sequence[Array]) -> Array:
        return _dot(residuals[0] * self.readings[0].weights, residuals[0])

    def _applied(self, unknowns: Array) -> list[Array]:
        amplitudes = unknowns[:, : self._count].reshape(-1, *self._shape)
        images = [
            one.of(sampler.sample(amplitudes)) for one, sampler in zip(self.readings, self._samplers, strict=True)
        ]
        for image, extras in zip(images, self._extras, strict=False):
            image += np.tensordot(unknowns[:, self._count :], extras, 1)
        return images

    def _transposed(self, images: Sequence[Array]) -> Array:
        """Of `_applied`, after weighting."""
        weighted = [image * one.weights for image, one in zip(images, self.readings, strict=True)]
        triples = zip(weighted, self.readings, self._samplers, strict=True)
        amplitudes: Any = sum(sampler.spread(one.as_components(own)) for own, one, sampler in triples)
        extras = sum(
            np.tensordot(own, fields, ((1, 2), (1, 2))) for own, fields in zip(weighted, self._extras, strict=False)
        )
        return (
            np.hstack([amplitudes.reshape(len(amplitudes), -1), extras])
            if self._extras
            else amplitudes.reshape(len(amplitudes), -1)
        )

    def _go_dense(self) -> None:
        """The extra fields are then eliminated exactly too, by their Schur complement."""
        self._preconditioner, self._dense_price = self._dense(), None
        if self._extras:
            cross = self._transposed(self._extras)[:, : self._count]
            self._coupling = self._preconditioner(cross.reshape(-1, *self._shape)).reshape(cross.shape)
            schur = self._extra_gram - cross @ self._coupling.T + 1e-11 * np.diag(np.diag(self._extra_gram))
            sizes = np.outer(*[np.sqrt(np.diag(self._extra_gram)) + 1e-150] * 2)
            values, vectors = np.linalg.eigh(schur / sizes)
            self._extra_inverse = vectors / np.maximum(abs(values), 1e-11) @ vectors.T / sizes

    def _preconditioned(self, gradient: Array) -> Array:
        own = gradient[:, : self._count]
        amplitudes = self._preconditioner(own.reshape(-1, *self._shape)).reshape(own.shape)
        if not self._extras:
            return amplitudes
        extras = (gradient[:, self._count :] - own @ self._coupling.T) @ self._extra_inverse
        return np.hstack([amplitudes - extras @ self._coupling, extras])


class _History:
    """Round-off makes conjugate gradients find the same directions again, which is what stalls them beside gaps."""

    def __init__(self, shape: Shape, most_steps: int) -> None:
        room = max(min(most_steps, _KEPT_NUMBERS // (2 * math.prod(shape))), 1)
        self._directions, self._duals = (np.empty((shape[0], room, shape[1])) for _ in range(2))
        self._count = 0

    def conjugate(self, direction: Array) -> Array:
        """To the last direction and, in a long solve, to the first ones too."""
        kept = min(self._count, self._directions.shape[1])
        earlier = slice(0 if self._count > _QUICK_STEPS else max(kept - 1, 0), kept)
        overlaps = self._duals[:, earlier] @ direction[..., None]
        return np.asarray(direction - (overlaps.swapaxes(1, 2) @ self._directions[:, earlier])[:, 0])

    def add(self, direction: Array, stiffness: Array) -> Array:
        """Returns 1 / (direction · stiffness)."""
        slot, inverse = (
            min(self._count, self._directions.shape[1] - 1),
            _ratio(np.ones(len(direction)), _dot(direction, stiffness)),
        )
        self._directions[:, slot], self._duals[:, slot] = direction, stiffness * inverse[:, None]
        self._count += 1
        return inverse


def _dot(left: Array, right: Array) -> Array:
    """In each lane."""
    return np.asarray(np.vecdot(left.reshape(len(left), -1), right.reshape(len(right), -1)))


def _ratio(above: Array, below: Array) -> Array:
    """0 in a lane that has nothing left to solve."""
    return np.asarray(np.divide(above, below, out=np.zeros(len(above)), where=below > 1e-290))
