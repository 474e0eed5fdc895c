"""GMRES for a singular, inconsistent system.

scipy's has no way to stop where the residual stalls, or to cut off the directions that a singular
operator barely sees.
"""

from collections.abc import Callable

import numpy as np

from kernelgen.runtime import threads
from kernelgen.runtime.arrays import Array

# Stop when this many steps together explain less than this share of the residual.
_PATIENCE = 3
_STALL = 1e-3
_CUTOFF = 1e-6


def least_residual(
    prepare: Callable[[Array], Array],
    apply: Callable[[Array], Array],
    right: Array,
    steps: int,
    enough: float,
) -> Array:
    """z that makes |right − apply(z)| small. `apply` is linear; `prepare` turns a residual into a trial z."""
    sizes = [float(np.linalg.norm(right))]
    basis, trials = [right / sizes[0]], []
    hessenberg, target = np.zeros((steps + 1, steps)), sizes[0] * np.eye(steps + 1)[0]
    for step in threads.progress(range(steps), "fitting", steps):
        trials.append(prepare(basis[-1]))
        image = apply(trials[-1])
        for row, vector in enumerate(basis):
            hessenberg[row, step] = np.vdot(vector, image)
            image -= hessenberg[row, step] * vector
        hessenberg[step + 1, step] = length = np.linalg.norm(image)
        # The operator's eigenvalues are of order 1, so the cutoff is absolute.
        left, singular, mixing = np.linalg.svd(hessenberg[:, : step + 1], full_matrices=False)
        weights = mixing.T @ (singular / (singular**2 + _CUTOFF**2) * (target @ left))
        sizes.append(float(np.linalg.norm(target - hessenberg[:, : step + 1] @ weights)))
        stalled = (
            step >= _PATIENCE and sizes[-1 - _PATIENCE] ** 2 - sizes[-1] ** 2 < (_STALL * sizes[-1]) ** 2
        )
        if sizes[-1] <= enough or stalled or length < _CUTOFF:
            break
        basis.append(image / length)
    return np.asarray(sum(weight * trial for weight, trial in zip(weights, trials, strict=True)))
