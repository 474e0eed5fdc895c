"""GMRES for a singular, inconsistent system.

scipy's has no way to stop where the residual stalls, or to damp the directions that a singular
operator barely sees.
"""

from collections.abc import Callable

import numpy as np

from kernelgen.common.progress import progress
from kernelgen.common.tensors import Array
from kernelgen.runtime.lattice.boundary.tuning import TUNING
from kernelgen.runtime.numerics import threads


def gmres(
    prepare: Callable[[Array], Array],
    apply: Callable[[Array], Array],
    right: Array,
    usual: int,
    steps: int,
    enough: float,
    damping: float,
) -> Array:
    """z that makes |right − apply(z)| small. `apply` is linear; `prepare` turns a residual into a trial z."""
    sizes = [float(np.linalg.norm(right))]
    basis = np.empty((steps + 1, right.size), right.dtype)
    trials = []
    basis[0] = right.ravel() / sizes[0]
    hessenberg = np.zeros((steps + 1, steps))
    target = sizes[0] * np.eye(steps + 1)[0]
    for step in progress(range(steps), "fitting", usual):
        trials.append(prepare(basis[step].reshape(right.shape)))
        image = apply(trials[-1]).ravel()
        hessenberg[: step + 1, step] = _orthogonalise(image, basis[: step + 1])
        hessenberg[step + 1, step] = length = np.linalg.norm(image)
        # The operator's eigenvalues are of order 1, so the damping is absolute.
        left, singular, mixing = np.linalg.svd(hessenberg[:, : step + 1], full_matrices=False)
        weights = mixing.T @ (singular / (singular**2 + damping**2) * (target @ left))
        sizes.append(float(np.linalg.norm(target - hessenberg[:, : step + 1] @ weights)))
        earlier = sizes[max(step + 1 - TUNING.stall_steps, 0)]
        stalled = step >= TUNING.stall_steps and earlier**2 - sizes[-1] ** 2 < (TUNING.stall_ratio * sizes[-1]) ** 2
        spent = step + 1 >= usual and (
            sizes[-1] < TUNING.large_residual * enough or sizes[-1] > TUNING.progress_ratio * earlier
        )
        if sizes[-1] <= enough or stalled or spent or length < TUNING.breakdown:
            break
        if step + 1 < steps:
            np.divide(image, length, out=basis[step + 1])
        del image
    total = np.zeros_like(right)
    for weight, trial in zip(weights.tolist(), trials, strict=True):
        total += weight * trial
    return total


def _orthogonalise(vector: Array, basis: Array) -> Array:
    """Remove the rows of `basis` from `vector` in place, and return how much of each it held."""
    parts = threads.shares(len(vector), basis.size)
    overlaps: Array = np.sum(threads.each(lambda part: basis[:, part] @ vector[part], parts), axis=0)
    threads.each(lambda part: np.subtract(vector[part], overlaps @ basis[:, part], out=vector[part]), parts)
    return overlaps
