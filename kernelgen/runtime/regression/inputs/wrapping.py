"""Velocities that are known only modulo twice an encoding velocity, as those of flow MRI are."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from kernelgen.common.messages import Option
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError, KernelgenWarning, MisfitWarning, quoted
from kernelgen.runtime.kernels.kernel import Kernel
from kernelgen.runtime.numerics.arguments import real_array
from kernelgen.runtime.regression.inputs.neighbourhood import Neighbourhood
from kernelgen.runtime.regression.inputs.samples import Samples

# A sample is pure noise if its rms difference from its neighbours exceeds this share of a period. Random phases give 1
# / √12 = 0.29.
_RANDOM_PHASE = 0.23
# Readings that span more than this many periods cannot have been wrapped.
_WIDEST_SPAN = 1.2
# Two neighbours jump if they differ by more than this share of the values' range.
_JUMP = 0.75
# Fewer jumps than this draw no warning.
_FEWEST_JUMPS = 8
# The cost of starting a new region, which is more than that of any link between neighbours.
_NEW_REGION_COST = 10


def unwrapped(samples: Samples, wrap: Any, neighbourhood: Neighbourhood) -> Samples:
    """The samples with a whole number of periods added to each reading, so that it continues its neighbours.

    `wrap` is the encoding velocity, which is half a period.
    """
    encodings = real_array(wrap, "the encoding velocities")
    if encodings.shape not in ((), (1,), samples.values.shape[:1]) or not np.all(
        (encodings > 0) & (encodings < np.inf)
    ):
        raise DataError(f"wrap is {quoted(wrap)}", "give a positive encoding velocity, or one for each component")
    if samples.directions is not None:
        raise DataError("readings along directions are not unwrapped", "unwrap each beam first")
    values, members = samples.values.copy(), neighbourhood.members
    pairs = np.hstack([pair[:2] for pair in neighbourhood.pairs])
    places = neighbourhood.region.places.points[members] / neighbourhood.finest
    for row, period in enumerate(np.broadcast_to(2 * encodings, len(values))):
        present, phases = samples.present[row, members], values[row, members] / period
        span = np.ptp(np.quantile(phases[present], [0.01, 0.99])) if present.any() else 0.0
        if span > _WIDEST_SPAN:
            raise DataError(
                f"the values span {span * period:.3g}, which is more than twice the encoding velocity {period / 2:g}",
                Option("wrap", phrase="give {} in the values' unit"),
            )
        phases = phases - np.rint(phases)
        measured_pairs = pairs[:, present[pairs].all(axis=0)]
        values[row, members] = period * (phases + _turns(phases, measured_pairs, places))
    return replace(samples, values=values)


def _turns(phases: Array, pairs: Array, places: Array) -> Array:
    """The whole number to add to each phase. The phases are in periods, and `pairs` (2, k) are neighbours.

    They are unwrapped along a minimum spanning tree of the smoothest links, so that noise and outliers come last.
    """
    count, (first, second) = len(phases), pairs
    steps = phases[second] - phases[first]
    steps -= np.rint(steps)
    degrees = np.bincount(pairs.ravel(), minlength=count).clip(1)
    roughness = np.sqrt(np.bincount(pairs.ravel(), np.tile(steps**2, 2), count) / degrees)
    is_link = roughness[pairs].min(axis=0) < _RANDOM_PHASE
    costs = 1 + abs(steps) + roughness[pairs].sum(axis=0)
    # An extra node, which is costly to reach, joins the separate regions into one tree.
    starts, ends = np.r_[first[is_link], np.arange(count)], np.r_[second[is_link], np.full(count, count)]
    link_costs = np.r_[costs[is_link], _NEW_REGION_COST + roughness]
    graph = sparse.csr_array((link_costs, (starts.astype(np.int32), ends.astype(np.int32))), (count + 1,) * 2)
    tree = sparse.csgraph.minimum_spanning_tree(graph)
    parents = sparse.csgraph.breadth_first_order(tree, count, directed=False)[1][:count]
    parents = np.where(parents == count, np.arange(count), parents)
    turns = np.rint(phases[parents] - phases).astype(int)
    while not np.array_equal(parents, parents[parents]):
        turns, parents = turns + turns[parents], parents[parents]
    # Each region still has a free whole number. It is chosen to leave most of the rim unchanged, since the flow at a
    # wall is too slow to be wrapped. A sample on the rim has its neighbours to one side.
    sides = np.zeros_like(places)
    np.add.at(sides, first, places[second] - places[first])
    np.add.at(sides, second, places[first] - places[second])
    on_rim = np.linalg.norm(sides, axis=1) / degrees + 1e-3
    votes = sparse.csr_array((on_rim, (parents, turns - turns.min())))
    return np.asarray(turns - turns.min() - votes.argmax(axis=1)[parents])


def wrap_warnings(kernel: Kernel, samples: Samples, neighbourhood: Neighbourhood) -> tuple[KernelgenWarning, ...]:
    """Warns of wrapped values, which often jump across their whole range between neighbours, and seldom across half."""
    if samples.directions is not None or not kernel.has_potential:
        return ()
    values, present = samples.values[:, neighbourhood.members], samples.present[:, neighbourhood.members]
    magnitudes = abs(values).max(axis=1)
    has_both_signs = np.minimum(values.max(axis=1), -values.min(axis=1)) > magnitudes / 2
    if not has_both_signs.any():
        return ()
    first, second = np.hstack([pair[:2] for pair in neighbourhood.pairs])
    for row in np.flatnonzero(has_both_signs).tolist():
        largest = magnitudes[row]
        is_measured = present[row, first] & present[row, second]
        steps = abs(values[row, first] - values[row, second])[is_measured] / (2 * largest)
        jumps = np.sum(steps > _JUMP)
        half_jumps = np.sum(abs(steps - 1 / 2) < (1 - _JUMP) / 2)
        if jumps >= max(_FEWEST_JUMPS, 2 * half_jumps):
            cause = (
                f"{kernel.components[row]} jumps between about ±{largest:.2g} at {jumps} pairs of neighbours, as a "
                "velocity does that is wrapped beyond its encoding velocity"
            )
            return (MisfitWarning(cause, Option("wrap", phrase="if so, give that velocity as {}")),)
    return ()
