"""Terms that are finite sums of known fields, with independent Gaussian amplitudes.

A new kind derives from `Term`, and gives its fields, its variances, and what its amplitudes add to a result.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy import linalg

from kernelgen.common.multiindex import Orders
from kernelgen.common.tensors import Array
from kernelgen.runtime.fields.exponentials.waves import Waves
from kernelgen.runtime.fields.sources.layers import Layer
from kernelgen.runtime.regression.beliefs import Beliefs
from kernelgen.runtime.regression.readings.patches import Patches


class Contribution(NamedTuple):
    """What a term adds to a result."""

    #: Layers with their flattened strengths.
    sources: Sequence[tuple[Layer, Array]] = ()
    #: (m, 1 + d), as in `Trend`.
    affine: Array | float = 0.0
    #: Exponential solutions, whose polarisations have been multiplied by their amplitudes.
    waves: Sequence[Waves] = ()


class Design(Protocol):
    """A term's fields at some points, as a linear operator. Amplitudes are (batch, size), and fields (batch, m, n)."""

    def sample(self, amplitudes: Array) -> Array: ...

    def spread(self, fields: Array) -> Array:
        """The transpose of `sample`."""

    def preconditioner(self, weights: Array, deviations: Array) -> Callable[[Array], Array]:
        """An approximation of (I + Dᵀ W D)⁻¹. D is the design times `deviations`, and W holds the `weights` (m, n)."""


class Term(ABC):
    """The amplitudes have the variances `variances @ profiles`. A variance of 1 gives a field of the data's size."""

    #: (variances, size): what each of the term's variances gives to each amplitude.
    profiles: Array
    #: The hyperprior on the logarithms of the variances.
    beliefs: Beliefs
    #: Whether `design` is far quicker than a matrix.
    has_fast_design = False
    #: The error of `design` and `covariances` against the exact fields, relative to the data's size.
    accuracy = 0.0
    #: Whether the term has more fields than the samples could determine one by one, as a sum of waves does.
    is_overcomplete = False

    @property
    def size(self) -> int:
        return int(self.profiles.shape[1])

    def amplitude_variances(self, variances: Array) -> Array:
        return np.asarray(variances @ self.profiles)

    @abstractmethod
    def __call__(self, points: Array, nu: Orders | None = None) -> Array:
        """(size, m, n): the fields, or their derivative."""

    @abstractmethod
    def contribution(self, amplitudes: Array) -> Contribution: ...

    def times(self, points: Array, amplitudes: Array, nu: Orders | None = None) -> Array:
        """The fields (m, n, ...) of the amplitudes (size, ...), or their derivative."""
        return np.tensordot(self(points, nu), amplitudes, (0, 0))

    def at_samples(self, points: Array, amplitudes: Array) -> Array:
        """(m, n): `times` for one field at the samples, to within the term's `accuracy`."""
        return (
            self.design(points).sample(amplitudes[None])[0] if self.has_fast_design else self.times(points, amplitudes)
        )

    def design(self, points: Array) -> Design:
        return _MatrixDesign(self(points))

    def covariances(self, patches: Patches, variances: Array) -> Array:
        """The covariance (batch, sets, readings, readings) in each patch, for each row of `variances`."""
        batch, count, nodes, dimension = patches.quadrature.shape
        fields = self(patches.quadrature.reshape(-1, dimension))
        fields = fields.reshape(*fields.shape[:2], batch, count, nodes).mean(axis=-1)
        return weighted_products(patches.read(fields.transpose(2, 0, 1, 3)), variances @ self.profiles)

    def with_local_variances(self, points: Array, squares: Array, freedoms: Array) -> tuple["Term", Array] | None:
        """(the term with more variance where the leave-one-out residuals are large, that factor at the points).

        Each of the `squares` (n,) is a χ² with these degrees of freedom. A term without local variances returns None.
        """
        return None

    def above(self, variances: Array, floor: float) -> "Term":
        """The term without the fields whose variance is below the floor, if that saves work.

        The floor is the least variance that shows above the noise, in units of the data's variance.
        """
        return self

    def wavelength(self, variances: Array, floor: float) -> float:
        """The shortest wavelength whose variance is above the floor."""
        return np.inf

    def halving(self, variances: Array, floor: float) -> Array:
        """The variances with which the fit halves the `smoothing` wavelength for which the term was built."""
        return variances


def weighted_products(fields: Array, variances: Array) -> Array:
    """The covariances Σ variance · field fieldᵀ, as (batch, sets, readings, readings).

    `fields` is (batch, size, rows, n), and `variances` is (sets, size).
    """
    batch, size, rows, count = fields.shape
    flat = fields.reshape(batch, size, rows * count)
    products = np.empty((batch, len(variances), rows * count, rows * count))
    for number, of_amplitudes in enumerate(variances):
        used = np.flatnonzero(of_amplitudes)
        scaled = (flat if len(used) == size else flat[:, used]) * np.sqrt(of_amplitudes[used])[:, None]
        np.matmul(scaled.swapaxes(1, 2), scaled, out=products[:, number])
    return products


class TermSum(Term):
    """The sum of several terms, which is itself a term. Those with a fast design come last."""

    def __init__(self, terms: Sequence[Term]) -> None:
        self.terms = sorted(terms, key=lambda term: term.has_fast_design)
        self.beliefs = Beliefs.joined([term.beliefs for term in self.terms])
        self.accuracy = max(term.accuracy for term in self.terms)
        self.has_fast_design = self.terms[-1].has_fast_design
        self.is_overcomplete = any(term.is_overcomplete for term in self.terms)

    @functools.cached_property
    def profiles(self) -> Array:  # type: ignore[override]
        return np.asarray(linalg.block_diag(*(term.profiles for term in self.terms)))

    @property
    def size(self) -> int:
        return sum(term.size for term in self.terms)

    def amplitude_variances(self, variances: Array) -> Array:
        return np.concatenate([term.amplitude_variances(own) for term, own in self.variances_by_term(variances)])

    def start_of(self, term: Term) -> int:
        """The index of a term's first amplitude among all amplitudes."""
        return sum(earlier.size for earlier in self.terms[: self.terms.index(term)])

    def by_term(self, amplitudes: Array) -> list[tuple[Term, Array]]:
        ends = np.cumsum([term.size for term in self.terms])
        return list(zip(self.terms, np.split(amplitudes, ends[:-1]), strict=True))

    def __call__(self, points: Array, nu: Orders | None = None) -> Array:
        return np.concatenate([term(points, nu) for term in self.terms])

    def contribution(self, amplitudes: Array) -> Contribution:
        found = [term.contribution(own) for term, own in self.by_term(amplitudes)]
        layers = [layer for one in found for layer in one.sources]
        return Contribution(layers, sum(one.affine for one in found), [waves for one in found for waves in one.waves])

    def times(self, points: Array, amplitudes: Array, nu: Orders | None = None) -> Array:
        return np.asarray(sum(term.times(points, own, nu) for term, own in self.by_term(amplitudes)))

    def at_samples(self, points: Array, amplitudes: Array) -> Array:
        return np.asarray(sum(term.at_samples(points, own) for term, own in self.by_term(amplitudes)))

    def covariances(self, patches: Patches, variances: Array) -> Array:
        if len(self.terms) == 1:
            return self.terms[0].covariances(patches, variances)
        readings = patches.values[0].size
        total = np.zeros((len(patches.values), len(variances), readings, readings))
        for term, own in self.variances_by_term(variances):
            sets = np.flatnonzero(own.any(axis=1))
            for number, covariance in zip(sets, term.covariances(patches, own[sets]).swapaxes(0, 1), strict=True):
                total[:, number] += covariance
        return total

    def with_local_variances(self, points: Array, squares: Array, freedoms: Array) -> tuple["TermSum", Array] | None:
        for number, term in enumerate(self.terms):
            if found := term.with_local_variances(points, squares, freedoms):
                return TermSum([*self.terms[:number], found[0], *self.terms[number + 1 :]]), found[1]
        return None

    def above(self, variances: Array, floor: float) -> "TermSum":
        return TermSum([term.above(own, floor) for term, own in self.variances_by_term(variances)])

    def wavelength(self, variances: Array, floor: float) -> float:
        return min(term.wavelength(own, floor) for term, own in self.variances_by_term(variances))

    def halving(self, variances: Array, floor: float) -> Array:
        return np.concatenate([term.halving(own, floor) for term, own in self.variances_by_term(variances)])

    def variances_by_term(self, variances: Array) -> list[tuple[Term, Array]]:
        ends = np.cumsum([len(term.beliefs.start) for term in self.terms])
        return list(zip(self.terms, np.split(variances, ends[:-1], axis=-1), strict=True))


class _MatrixDesign:
    def __init__(self, fields: Array) -> None:
        self._fields = fields

    def sample(self, amplitudes: Array) -> Array:
        return np.tensordot(amplitudes, self._fields, 1)

    def spread(self, fields: Array) -> Array:
        return np.tensordot(fields, self._fields, ((1, 2), (1, 2)))

    def preconditioner(self, weights: Array, deviations: Array) -> Callable[[Array], Array]:
        normal = self.spread(self._fields * weights) * np.outer(deviations, deviations)
        inverse = np.linalg.inv(normal + np.eye(len(normal)))
        return lambda gradient: np.asarray(gradient @ inverse)
