"""Warnings for a fit by a law's exponential solutions: a misfit, or solutions that no reading detects."""

import numpy as np
from scipy import linalg

from kernelgen.common.messages import Option
from kernelgen.common.tensors import Array
from kernelgen.errors import KernelgenWarning, MisfitWarning
from kernelgen.runtime.fields.exponentials.waves import Waves, distinct_rows
from kernelgen.runtime.regression.checking.diagnostics import Warnings
from kernelgen.runtime.regression.inputs.request import Request
from kernelgen.runtime.regression.readings.patches import spread_indices

# A polarisation is unseen if the readings measure less than this fraction of it.
_UNSEEN = 1e-6
# At most this many wave vectors of each branch are tested.
_TRIED_VECTORS = 64


def broken_law(request: Request, misfit: float, place: Array) -> KernelgenWarning:
    where = ", ".join(f"{name} = {x:.4g}" for name, x in zip(request.kernel.coordinates, place, strict=True))
    cause = (
        f"no solution of {request.kernel.name} comes within {misfit:.0%} of the data's fluctuations, least of all near "
        f"{where}: the law or its parameters may be wrong, a source may lie among the samples, or the field may have "
        "more detail than they resolve"
    )
    remedies = [Option("estimate", phrase="learn a parameter with {}")]
    if request.samples.groups is None:
        remedies.append(Option("groups", phrase="allow each sensor an offset with {}"))
    return MisfitWarning(cause, "check the units", *remedies)


def unseen_components(request: Request, waves: Waves, branches: Array, sizes: Array) -> Warnings:
    """Warns if a whole branch has solutions that no reading detects, such as a steady flow if only p is measured."""
    samples, unseen = request.samples, np.zeros(len(sizes), bool)
    if samples.directions is None:
        read = np.eye(len(sizes))[samples.measured]
    else:
        _, singular, read = np.linalg.svd(samples.directions.T, full_matrices=False)
        read = read[singular > _UNSEEN * singular[0]]
    first, vector_of_wave = distinct_rows(np.c_[branches, waves.vectors.real, waves.vectors.imag])
    for branch in np.unique(branches):
        vectors, shares = np.flatnonzero(branches[first] == branch), []
        for vector in vectors[spread_indices(len(vectors), _TRIED_VECTORS)]:
            scaled = waves.polarisations[vector_of_wave == vector] / sizes
            seen = (scaled @ read.T).reshape(len(scaled), -1)
            powers, combinations = np.linalg.eigh(seen.conj() @ seen.T)
            hidden = np.tensordot(combinations[:, powers < _UNSEEN**2 + 1e-14 * powers.max()], scaled, (0, 0))
            shares.append(np.sum(abs(hidden) ** 2, axis=(0, 1)) > _UNSEEN)
        unseen |= np.mean(shares, axis=0) > 1 / 2
    unseen |= _unseen_if_uniform(request, read, sizes)
    if not unseen.any():
        return ()
    names = ", ".join(np.array(request.kernel.components)[unseen])
    cause = (
        f"{request.kernel.name} has solutions in {names} that no reading sees. The result leaves them out, and its "
        "error bars can only guess their size"
    )
    return (KernelgenWarning(cause, "measure those components at a few places"),)


def _unseen_if_uniform(request: Request, read: Array, sizes: Array) -> Array:
    """(m,): the components of any unseen solution that is uniform in space and varies in time, like a dying current.

    It is a single zero of the dispersion relation, so the bands give it too little variance in the error bars.
    """
    kernel, unseen = request.kernel, np.zeros(len(sizes), bool)
    if kernel.time_axis is None or kernel.dimension == 1:
        return unseen
    for branch in kernel.dispersion:
        zeros = branch.zeros(np.zeros((1, kernel.dimension)), request.region.time_axis)[0]
        for symbol in kernel.parts.constrained.constraints.at(zeros[zeros.any(axis=1)]):
            terms = np.linalg.norm(symbol * sizes, axis=1, keepdims=True)
            rows = np.vstack([symbol * sizes / np.maximum(terms, _UNSEEN * terms.max(initial=1e-290)), read])
            hidden = linalg.null_space(rows, _UNSEEN)
            unseen |= np.sum(abs(hidden) ** 2, axis=1) > _UNSEEN
    return unseen
