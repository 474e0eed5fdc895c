"""What is believed of the field before the readings: u = Σ over the parts of A(D) W + the terms' fields."""

from dataclasses import dataclass

from kernelgen.common.tensors import Array
from kernelgen.runtime.regression.priors.levels.levels import LevelPrior
from kernelgen.runtime.regression.priors.terms import TermSum


@dataclass(frozen=True, eq=False)
class Prior:
    #: Of the potentials W, if the system has any.
    levels: LevelPrior | None
    #: They belong to the first part.
    terms: TermSum
    term_variances: Array
    #: Along each axis, lengths over which the field varies alike.
    metric: Array
    #: On each amplitude's variance, while their shape is being learnt.
    factors: Array | float = 1.0

    @property
    def amplitude_variances(self) -> Array:
        return self.terms.amplitude_variances(self.term_variances) * self.factors

    @property
    def parts(self) -> int:
        """2 if it has a complement."""
        return len(self.levels.operators) if self.levels else 1
