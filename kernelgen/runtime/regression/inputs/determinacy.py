"""Whether the readings are enough to fix the field."""

import itertools

import numpy as np

from kernelgen.errors import DataError
from kernelgen.runtime.kernels.kernel import Kernel, null_space
from kernelgen.runtime.regression.inputs.samples import Samples
from kernelgen.runtime.regression.linear.penalty import balanced_rank


def require_determined(kernel: Kernel, samples: Samples, walls: bool) -> None:
    """What was measured must fix the rest through the constraints, for waves along the axes too."""
    operator = kernel.parts.constrained.from_potential
    if samples.directions is None:
        seen = np.eye(len(kernel.components))[samples.present.any(axis=1)]
    else:
        seen = samples.directions @ samples.directions.T
    dimension = kernel.dimension
    waves = [
        np.sqrt([1, 2, 3])[:dimension] * np.array(on) for on in itertools.product((1, 0), repeat=dimension) if any(on)
    ]
    constraints = kernel.parts.constrained.constraints
    fields = [operator.symbol(omega) for omega in (waves[:1] if walls else waves)]
    fields += [
        null_space(constraints.symbol(zeta / 1j), 1e-9).round(9)
        for family in kernel.sources
        for zeta in family.exponents()
    ]
    for symbol in fields:
        # Readings along one slanted direction miss the waves that swing across it.
        slanted = samples.directions is not None and balanced_rank(seen) < np.count_nonzero(np.diag(seen))
        if slanted or balanced_rank(seen @ symbol) < balanced_rank(symbol):
            absent = [name for name, own in zip(kernel.components, abs(seen).sum(axis=0), strict=True) if not own]
            what = f"{', '.join(absent)} has no samples" if absent else "all readings are along too few directions"
            raise DataError(
                f"{what}, and {kernel.name} does not determine the field from the rest", "measure more of it"
            )
