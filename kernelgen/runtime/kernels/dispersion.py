"""One branch of a law's exponential solutions: B(ζ) e^(ζ·x), with ζ on the zeros of a polynomial p."""

from dataclasses import dataclass

from kernelgen.runtime.kernels.operator import Operator


@dataclass(frozen=True, eq=False)
class Dispersion:
    """L B ≡ 0 modulo p^multiplicity. So the first `multiplicity` derivatives of B(ζ) e^(ζ·x) by ζ obey the law.

    The zeroth counts as the first of them.
    """

    #: p, as a (1, 1) operator without repeated factors.
    relation: Operator
    #: B, as an (m, columns) operator. Its columns may depend on each other.
    polarisations: Operator
    multiplicity: int = 1
