"""A fit's complement, error bars and sampled region, and the part of them that a saved file keeps."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from kernelgen.common.multiindex import Orders
from kernelgen.common.tensors import Array
from kernelgen.errors import KernelgenError
from kernelgen.runtime.fields.grid import Grid, SampleGrid, with_small_gaps_filled
from kernelgen.runtime.fields.solution import Solution, State
from kernelgen.runtime.storage.archive import Record
from kernelgen.runtime.storage.records import Reader, Writer, finite_numbers

#: How many draws are saved. Their spread gives a standard error to about 10%.
DRAWS = 64


class NotStoredError(KernelgenError):
    """A loaded field is asked for something that was not saved in its file."""


class Inference(Protocol):
    """What a fit provides besides its posterior mean."""

    nodes: SampleGrid

    @property
    def origin(self) -> object:
        """An object that identifies the fit. Fields that come from the same fit share it."""

    def complement(self) -> State: ...

    def std(self, points: Array, nu: Orders) -> Array:
        """The standard errors (n, m) of the derivative `nu` at n points."""

    def draws(self, count: int, seed: int, part: int = 0) -> list[State]:
        """Posterior draws of the constrained part (0) or the complement (1). The same count and seed pair them up."""

    def reach(self, points: Array) -> Array:
        """Whether each of n points is near a sample."""

    def within(self, points: Array) -> Array:
        """Whether each of n points lies in the sampled region, which ends half a spacing beyond the last samples."""


@dataclass(eq=False)
class StoredInference:
    """The `Inference` of a loaded field. Its standard errors are the spread of the saved draws."""

    nodes: SampleGrid
    _mean: Solution
    #: `reach` and `within` at the nodes of the field's grid, as far as the file has them.
    _sampled: Array | None
    _region: Array | None
    _complement: State | None
    #: The draws of the constrained part, and those of the complement.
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
        squares = sum((one.solution.at(points, (nu,))[0] - mean) ** 2 for one in draws)
        return np.asarray(np.sqrt(squares / len(draws)))

    def draws(self, count: int, seed: int, part: int = 0) -> list[State]:
        if not (stored := self._draws[part]):
            missing = "its complement's error bars" if part and self._draws[0] else "error bars"
            raise NotStoredError(f"the field was saved without {missing}", "save it with error_bars=True")
        if count > len(stored):
            raise NotStoredError(f"the file holds only {len(stored)} draws", "ask for at most that many")
        # With the seed 0 they come in the order in which the fit itself would draw them.
        order = np.random.default_rng(seed).permutation(len(stored)).tolist() if seed else range(len(stored))
        return [stored[n] for n in order[:count]]

    def within(self, points: Array) -> Array:
        if self._sampled is None:
            return np.ones(len(points), bool)
        region = with_small_gaps_filled(self._sampled) if self._region is None else self._region
        return self._mean.evaluator.grid.nearest(region, points)

    def reach(self, points: Array) -> Array:
        grid: Grid = self._mean.evaluator.grid
        return np.ones(len(points), bool) if self._sampled is None else grid.nearest(self._sampled, points)


def inference_record(inference: Inference, writer: Writer, with_complement: bool) -> Record:
    """The complement and the draws for a saved file. A file with error bars always gets the complement too."""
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
