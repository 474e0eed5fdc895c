"""What a fit can tell beside its field, and how much of that a saved file keeps."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from kernelgen.common.multiindex import Orders
from kernelgen.common.tensors import Array
from kernelgen.errors import KernelgenError
from kernelgen.runtime.fields.grid import Grid, SampleGrid, without_drop_outs
from kernelgen.runtime.fields.solution import Solution, State
from kernelgen.runtime.storage.archive import Record
from kernelgen.runtime.storage.records import Reader, Writer, finite_numbers

#: How many draws are saved. Their spread gives a standard error to about 10%.
DRAWS = 64


class NotStoredError(KernelgenError):
    """A loaded field is asked for more than its file holds."""


class Inference(Protocol):
    """What a fit can tell beside its field."""

    nodes: SampleGrid

    @property
    def origin(self) -> object:
        """The same object for all that come from one fit."""

    def complement(self) -> State: ...

    def std(self, points: Array, nu: Orders) -> Array:
        """(n, m): the standard errors of the derivative `nu`."""

    def draws(self, count: int, seed: int, part: int = 0) -> list[State]:
        """Of the constrained part (0) or the complement (1). With one count and seed, they belong together."""

    def reach(self, points: Array) -> Array:
        """(n,): whether they lie among the samples."""

    def within(self, points: Array) -> Array:
        """(n,): whether they lie in the sampled region, which ends half a spacing beyond the outermost samples."""


@dataclass(eq=False)
class StoredInference:
    nodes: SampleGrid
    _mean: Solution
    #: On the field's grid: where the samples reach, and the sampled region if the file has it.
    _sampled: Array | None
    _region: Array | None
    _complement: State | None
    #: Of the constrained part, and of the complement.
    _draws: Sequence[Sequence[State]]

    @property
    def origin(self) -> object:
        return self

    def complement(self) -> State:
        if self._complement is None:
            raise NotStoredError("the field was saved without its complement", "save it with error_bars=True")
        return self._complement

    def std(self, points: Array, nu: Orders) -> Array:
        mean = self._mean.at(points, (nu,))[0]
        draws = self.draws(max(len(self._draws[0]), 1), 0)
        return np.asarray(np.sqrt(sum((one.solution.at(points, (nu,))[0] - mean) ** 2 for one in draws) / len(draws)))

    def draws(self, count: int, seed: int, part: int = 0) -> list[State]:
        if not (stored := self._draws[part]):
            whose = "its complement's " * (part and bool(self._draws[0]))
            raise NotStoredError(f"the field was saved without {whose}error bars", "save it with error_bars=True")
        if count > len(stored):
            raise NotStoredError(f"the file holds {len(stored)} draws", "ask for no more")
        # With the seed 0 they come in the order in which the fit itself would draw them.
        order = np.random.default_rng(seed).permutation(len(stored)).tolist() if seed else range(len(stored))
        return [stored[n] for n in order[:count]]

    def within(self, points: Array) -> Array:
        if self._sampled is None:
            return np.ones(len(points), bool)
        region = without_drop_outs(self._sampled) if self._region is None else self._region
        return self._mean.evaluator.grid.nearest(region, points)

    def reach(self, points: Array) -> Array:
        grid: Grid = self._mean.evaluator.grid
        return np.ones(len(points), bool) if self._sampled is None else grid.nearest(self._sampled, points)


def inference_record(inference: Inference, writer: Writer, with_complement: bool) -> Record:
    """The complement is stored if it is asked for, and always along with the error bars."""
    record: Record = {"complement": None, "draws": []}
    if with_complement or writer.error_bars:
        with suppress(NotStoredError):
            record["complement"] = inference.complement().record(writer)
    if writer.error_bars:
        record["draws"] = [draw.record(writer) for draw in inference.draws(DRAWS, 0)]
        with suppress(NotStoredError):
            record["complement_draws"] = [draw.record(writer) for draw in inference.draws(DRAWS, 0, part=1)]
    return record


def read_inference(record: Record, reader: Reader, mean: Solution, sampled: Array | None) -> StoredInference:
    complement = record["complement"] and State.from_record(record["complement"], reader)
    region = finite_numbers(record["within"], *mean.evaluator.grid.shape) > 0 if "within" in record else None
    draws = [
        [State.from_record(draw, reader) for draw in of_part]
        for of_part in (record["draws"], record.get("complement_draws", []))
    ]
    return StoredInference(SampleGrid(**record["nodes"]), mean, sampled, region, complement, draws)
