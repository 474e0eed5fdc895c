"""The noise as a function of the logarithms that the search varies, and the hyperprior on those logarithms."""

import copy
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from kernelgen.common.tensors import Array
from kernelgen.runtime.regression.beliefs import LEAST_LOG, Beliefs
from kernelgen.runtime.regression.noise.noise import Correlation, Noise
from kernelgen.runtime.regression.tuning import QR_ROUND_OFF, ROUND_OFF, TUNING

# The log variance at which the search starts: a noise of e⁻², or about a seventh, of the fluctuations.
_START = -4.0
# This share of the correlated variance is added as white noise, which keeps the covariance well conditioned.
_LEAST_WHITE = 1e-3
# The step h of the complex-step derivative f′(x) = Im f(x + ih) / h, which has no cancellation.
_COMPLEX_STEP = 1e-20


class NoiseParameters(Protocol):
    beliefs: Beliefs
    #: The least variance that the evidence can tell from none, in units of the data's.
    round_off: float

    def noise(self, logs: Array) -> Noise: ...

    def jacobian(self, logs: Array) -> Array:
        """The derivatives by `logs` of the logarithms in which the evidence's gradient is given."""


class NoiseTerms:
    """The logarithms of each row's white variance, of a placeholder for the white share, and of each correlation."""

    round_off = ROUND_OFF

    def __init__(
        self, sizes: Array, given: Array, correlations: Sequence[Correlation], least: Array | float = 0.0
    ) -> None:
        """`sizes` are the rows' fluctuations. `given` are their stated noise levels, or NaN where none is stated.

        `least` is a white variance that is added to each row's, in units of the data's variance.
        """
        self.least = least
        #: The sum of the rows' variances, a small share of which is added to each. None means their current sum.
        self._held_total: float | None = None
        self._sizes, self._given, self.correlations = sizes, given, tuple(correlations)
        self._is_given = ~np.isnan(given)
        self._is_own = np.array([True, *(not one.is_offset for one in correlations)])
        self.rows, self.shares = np.split(np.arange(len(sizes) + 1 + len(correlations)), [len(sizes)])
        rows = np.where(self._is_given, np.log(np.maximum(given / sizes, np.exp(LEAST_LOG / 2)) ** 2), _START)
        shares = np.where(self._is_own, rows.mean() - 2, _START)
        self.beliefs = beliefs = Beliefs.of_variances(np.concatenate([rows, shares]))
        beliefs.hold([*self.rows[self._is_given], self.shares[0]])
        beliefs.penalty_slopes[self.shares[1:]] = 1
        # A reward on the noise keeps it from vanishing while a fine level of the prior imitates it.
        beliefs.rewards[self.rows] = 1 / 2
        if len(free := self.rows[~self._is_given]):
            beliefs.precision[np.ix_(free, free)] = (
                2 * (np.eye(len(free)) - 1 / len(free)) * TUNING.component_spread**-2
            )

    def noise(self, logs: Array) -> Noise:
        rows, shares = self._variance_and_share_logs(logs)
        return Noise(np.exp(rows) * self._sizes**2, self.correlations, np.exp(shares))

    def jacobian(self, logs: Array) -> Array:
        complex_steps = self._variance_and_share_logs(logs + 1j * _COMPLEX_STEP * np.eye(len(logs)))
        return np.asarray(np.hstack(complex_steps).imag.T / _COMPLEX_STEP)

    def without(self, numbers: Sequence[int]) -> "NoiseTerms":
        kept = [one for number, one in enumerate(self.correlations) if number not in numbers]
        other = NoiseTerms(self._sizes, self._given, kept, self.least)
        other._held_total = self._held_total
        return other

    def at_least(self, least: Array) -> "NoiseTerms":
        other = copy.copy(self)
        other.least = least
        return other

    def with_held_total(self, logs: Array) -> "NoiseTerms":
        """A copy that fixes the sum of the rows' variances at these `logs`. That sum sets the least noise of a row.

        This is for a prior under which some rows are zero. Their noise would otherwise drag the others' down with it.
        """
        other = copy.copy(self)
        other._held_total = float(np.sum(np.exp(logs[self.rows]) + self.least))
        return other

    def _variance_and_share_logs(self, logs: Array) -> tuple[Array, Array]:
        """The logarithms of (each row's whole variance, the shares).

        Unless the noise is given, the whole variance is the sum of the white and the correlated ones, without offsets.
        """
        white = np.exp(logs[..., self.rows]) + self.least
        # No row may be far quieter than the others, or the zero cross flow in a pipe would flatten the flow along it.
        rows = np.log(white + (self._held_total or white.sum(axis=-1, keepdims=True)) * TUNING.widest_noise_ratio**-2)
        ratios = np.exp(logs[..., self.shares] - rows.mean(axis=-1, keepdims=True))
        ratios[..., 0] = 1 + _LEAST_WHITE * (ratios * self._is_own)[..., 1:].sum(axis=-1)
        total = np.log((ratios * self._is_own).sum(axis=-1, keepdims=True))
        whole = rows + total * ~self._is_given
        offsets = logs[..., self.shares] - whole.mean(axis=-1, keepdims=True)
        return whole, np.where(self._is_own, np.log(ratios) - total, offsets)


class NoiseScale:
    """A single factor on all the variances of a noise, whose shares and ratios between rows are fixed."""

    round_off = QR_ROUND_OFF

    def __init__(self, shape: Noise, sizes: Array, is_given: bool) -> None:
        """A given noise is never lowered. It may rise by what the prior cannot follow, which the check then reports."""
        self._shape = shape
        self.beliefs = Beliefs.of_variances([0.0])
        relative = shape.variances / sizes**2
        self.beliefs.lowest[0] = 0 if is_given else min(np.log(QR_ROUND_OFF / relative.max()), 0)
        self.beliefs.highest[0] = max(-np.log(relative.min()), 0) + 1

    def noise(self, logs: Array) -> Noise:
        return Noise(self._shape.variances * np.exp(logs[0]), self._shape.correlations, self._shape.shares)

    def jacobian(self, logs: Array) -> Array:
        return np.ones((1, 1))
