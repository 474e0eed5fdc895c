"""GMRES for a singular, inconsistent system.

scipy's GMRES can neither stop when the residual stalls, nor damp the directions with very small singular values.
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
    usual_steps: int,
    most_steps: int,
    tolerance: float,
    damping: float,
) -> Array:
    """Returns a z that makes |right − apply(z)| small.

    `apply` is the linear operator, and `prepare` is a right preconditioner, which turns a residual into a trial z.
    The iteration stops when the residual's norm falls to `tolerance` or stalls. It goes beyond `usual_steps`, up to
    `most_steps`, only while the residual is large and still falls quickly. `damping` is Tikhonov's parameter.
    """
    residual_norms = [float(np.linalg.norm(right))]
    basis = np.empty((most_steps + 1, right.size), right.dtype)
    trials = []
    basis[0] = right.ravel() / residual_norms[0]
    hessenberg = np.zeros((most_steps + 1, most_steps))
    target = residual_norms[0] * np.eye(most_steps + 1)[0]
    for step in progress(range(most_steps), "fitting", usual_steps):
        trials.append(prepare(basis[step].reshape(right.shape)))
        image = apply(trials[-1]).ravel()
        hessenberg[: step + 1, step] = _orthogonalise(image, basis[: step + 1])
        hessenberg[step + 1, step] = length = np.linalg.norm(image)
        # The operator's eigenvalues are of order 1, so the damping is absolute.
        left, singular, mixing = np.linalg.svd(hessenberg[:, : step + 1], full_matrices=False)
        weights = mixing.T @ (singular / (singular**2 + damping**2) * (target @ left))
        residual_norms.append(float(np.linalg.norm(target - hessenberg[:, : step + 1] @ weights)))
        earlier = residual_norms[max(step + 1 - TUNING.stall_steps, 0)]
        stalled = (
            step >= TUNING.stall_steps
            and earlier**2 - residual_norms[-1] ** 2 < (TUNING.stall_ratio * residual_norms[-1]) ** 2
        )
        is_small = residual_norms[-1] < TUNING.large_residual * tolerance
        is_slow = residual_norms[-1] > TUNING.progress_ratio * earlier
        has_done_enough = step + 1 >= usual_steps and (is_small or is_slow)
        if residual_norms[-1] <= tolerance or stalled or has_done_enough or length < TUNING.breakdown:
            break
        if step + 1 < most_steps:
            np.divide(image, length, out=basis[step + 1])
        del image
    total = np.zeros_like(right)
    for weight, trial in zip(weights.tolist(), trials, strict=True):
        total += weight * trial
    return total


def _orthogonalise(vector: Array, basis: Array) -> Array:
    """Makes `vector` orthogonal to the rows of `basis`, in place. Returns its former component along each row."""
    parts = threads.equal_parts(len(vector), basis.size)
    overlaps: Array = np.sum(threads.each(lambda part: basis[:, part] @ vector[part], parts), axis=0)
    threads.each(lambda part: np.subtract(vector[part], overlaps @ basis[:, part], out=vector[part]), parts)
    return overlaps
