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

# A sample is noise if its rms difference from its neighbours is this share of a period. That of random phases is 0.29.
_RANDOM_PHASE = 0.23
# Readings that span more than so many periods cannot have been wrapped.
_WIDEST_SPAN = 1.2
# Neighbours jump if they differ by this share of the values' range. It takes so many jumps to draw a warning.
_JUMP, _FEWEST_JUMPS = 0.75, 8


def unwrapped(samples: Samples, wrap: Any, neighbourhood: Neighbourhood) -> Samples:
    """Each reading gains the whole periods that make it continue its neighbours."""
    halves = real_array(wrap, "the encoding velocities")
    if halves.shape not in ((), (1,), samples.values.shape[:1]) or not np.all((halves > 0) & (halves < np.inf)):
        raise DataError(f"wrap is {quoted(wrap)}", "give a positive encoding velocity, or one for each component")
    if samples.directions is not None:
        raise DataError("readings along directions are not unwrapped", "unwrap each beam first")
    values, members = samples.values.copy(), neighbourhood.members
    pairs = np.hstack([pair[:2] for pair in neighbourhood.pairs])
    places = neighbourhood.region.places.points[members] / neighbourhood.finest
    for row, period in enumerate(np.broadcast_to(2 * halves, len(values))):
        present, phases = samples.present[row, members], values[row, members] / period
        if present.any() and (span := np.ptp(np.quantile(phases[present], [0.01, 0.99]))) > _WIDEST_SPAN:
            raise DataError(
                f"the values span {span * period:.3g}, which is more than twice the encoding velocity {period / 2:g}",
                Option("wrap", phrase="give {} in the values' unit"),
            )
        phases = phases - np.rint(phases)
        values[row, members] = period * (phases + _turns(phases, pairs[:, present[pairs].all(axis=0)], places))
    return replace(samples, values=values)


def _turns(phases: Array, pairs: Array, places: Array) -> Array:
    """Along the tree of the smoothest paths between neighbours, so that noise and outliers are reached last."""
    count, (first, second) = len(phases), pairs
    steps = phases[second] - phases[first]
    steps -= np.rint(steps)
    degrees = np.bincount(pairs.ravel(), minlength=count).clip(1)
    roughness = np.sqrt(np.bincount(pairs.ravel(), np.tile(steps**2, 2), count) / degrees)
    is_link = roughness[pairs].min(axis=0) < _RANDOM_PHASE
    costs = 1 + abs(steps) + roughness[pairs].sum(axis=0)
    # One more node, which is dear to reach, joins the regions into one tree.
    starts, ends = np.r_[first[is_link], np.arange(count)], np.r_[second[is_link], np.full(count, count)]
    graph = sparse.csr_array(
        (np.r_[costs[is_link], 10 + roughness], (starts.astype(np.int32), ends.astype(np.int32))), (count + 1,) * 2
    )
    tree = sparse.csgraph.minimum_spanning_tree(graph)
    parents = sparse.csgraph.breadth_first_order(tree, count, directed=False)[1][:count]
    parents = np.where(parents == count, np.arange(count), parents)
    turns = np.rint(phases[parents] - phases).astype(int)
    while not np.array_equal(parents, parents[parents]):
        turns, parents = turns + turns[parents], parents[parents]
    # A region's rim is at a wall, where the flow is too slow to be wrapped. There the neighbours lie to one side.
    sides = np.zeros_like(places)
    np.add.at(sides, first, places[second] - places[first])
    np.add.at(sides, second, places[first] - places[second])
    on_rim = np.linalg.norm(sides, axis=1) / degrees + 1e-3
    votes = sparse.csr_array((on_rim, (parents, turns - turns.min())))
    return np.asarray(turns - turns.min() - votes.argmax(axis=1)[parents])


def wrap_warnings(kernel: Kernel, samples: Samples, neighbourhood: Neighbourhood) -> tuple[KernelgenWarning, ...]:
    """Wrapped values jump across their whole range between neighbours, and seldom across half of it."""
    for row in range(len(samples.values)) if samples.directions is None and kernel.has_potential else ():
        values, present = (array[row, neighbourhood.members] for array in (samples.values, samples.present))
        largest = abs(values).max()
        if min(values.max(), -values.min()) <= largest / 2:
            continue
        first, second = np.hstack([pair[:2] for pair in neighbourhood.pairs])
        steps = abs(values[first] - values[second])[present[first] & present[second]] / (2 * largest)
        jumps, halves = np.sum(steps > _JUMP), np.sum(abs(steps - 1 / 2) < (1 - _JUMP) / 2)
        if jumps >= max(_FEWEST_JUMPS, 2 * halves):
            cause = (
                f"{kernel.components[row]} jumps between about ±{largest:.2g} at {jumps} pairs of neighbours, as a "
                "velocity does that is wrapped beyond its encoding velocity"
            )
            return (MisfitWarning(cause, Option("wrap", phrase="if so, give that velocity as {}")),)
    return ()
