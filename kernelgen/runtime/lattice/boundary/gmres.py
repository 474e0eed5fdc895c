"""GMRES for a singular, inconsistent system.

scipy's has no way to stop where the residual stalls, or to damp the directions that a singular
operator barely sees.
"""

from collections.abc import Callable

import numpy as np

from kernelgen.common.progress import progress
from kernelgen.common.tensors import Array
from kernelgen.runtime.numerics import threads

# Stop when this many steps together explain less than this share of the residual.
_PATIENCE = 3
_STALL = 1e-3
_BREAKDOWN = 1e-6
# Go past the usual number of steps only while the residual is large and those steps still cut it by this much.
_BRISK = 0.85
_LARGE = 2000
_OVERTIME = 3


def least_residual(
    prepare: Callable[[Array], Array],
    apply: Callable[[Array], Array],
    right: Array,
    steps: int,
    enough: float,
    damping: float,
) -> Array:
    """z that makes |right − apply(z)| small. `apply` is linear; `prepare` turns a residual into a trial z."""
    sizes = [float(np.linalg.norm(right))]
    usual, steps = steps, _OVERTIME * steps
    basis, trials = np.empty((steps + 1, right.size)), []
    basis[0] = right.ravel() / sizes[0]
    hessenberg, target = np.zeros((steps + 1, steps)), sizes[0] * np.eye(steps + 1)[0]
    for step in progress(range(steps), "fitting", usual):
        trials.append(prepare(basis[step].reshape(right.shape)))
        image = apply(trials[-1]).ravel()
        hessenberg[: step + 1, step] = _orthogonalise(image, basis[: step + 1])
        hessenberg[step + 1, step] = length = np.linalg.norm(image)
        # The operator's eigenvalues are of order 1, so the damping is absolute.
        left, singular, mixing = np.linalg.svd(hessenberg[:, : step + 1], full_matrices=False)
        weights = mixing.T @ (singular / (singular**2 + damping**2) * (target @ left))
        sizes.append(float(np.linalg.norm(target - hessenberg[:, : step + 1] @ weights)))
        stalled = step >= _PATIENCE and sizes[-1 - _PATIENCE] ** 2 - sizes[-1] ** 2 < (_STALL * sizes[-1]) ** 2
        spent = step + 1 >= usual and (sizes[-1] < _LARGE * enough or sizes[-1] > _BRISK * sizes[-1 - _PATIENCE])
        if sizes[-1] <= enough or stalled or spent or length < _BREAKDOWN:
            break
        np.divide(image, length, out=basis[step + 1])
    return np.asarray(sum(weight * trial for weight, trial in zip(weights, trials, strict=True)))


def _orthogonalise(vector: Array, basis: Array) -> Array:
    """Remove the rows of `basis` from `vector` in place, and return how much of each it held."""
    parts = threads.shares(len(vector), basis.size)
    overlaps: Array = np.sum(threads.each(lambda part: basis[:, part] @ vector[part], parts), axis=0)
    threads.each(lambda part: np.subtract(vector[part], overlaps @ basis[:, part], out=vector[part]), parts)
    return overlaps
