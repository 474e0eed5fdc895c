"""The prior of the field: u = Σ over the parts of A(D) W, plus the fields of the terms."""

from dataclasses import dataclass

from kernelgen.common.tensors import Array
from kernelgen.runtime.regression.priors.levels.levels import LevelPrior
from kernelgen.runtime.regression.priors.terms import TermSum


@dataclass(frozen=True, eq=False)
class Prior:
    #: The prior of the potentials W, if the system has any.
    levels: LevelPrior | None
    #: The terms belong to the first part, which is the constrained one.
    terms: TermSum
    term_variances: Array
    #: Along each axis, a length over which the field varies by about the same amount.
    metric: Array
    #: A factor on each amplitude's variance, which is used while the directions of waves are being learnt.
    factors: Array | float = 1.0

    @property
    def amplitude_variances(self) -> Array:
        return self.terms.amplitude_variances(self.term_variances) * self.factors

    @property
    def parts(self) -> int:
        """2 if the prior includes the complement, and otherwise 1."""
        return len(self.levels.operators) if self.levels else 1
