"""The fitted pieces whose weighted sum is a series, and the windows that hold them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kernelgen.common.tensors import Array
from kernelgen.errors import KernelgenWarning
from kernelgen.runtime.fields.grid import Grid, SampleGrid
from kernelgen.runtime.fields.report import RegressionReport, read_report, report_record
from kernelgen.runtime.fields.solution import Solution, State, read_solution
from kernelgen.runtime.inference import Inference, inference_record, read_inference
from kernelgen.runtime.kernels.kernel import Kernel
from kernelgen.runtime.regression.readings.places import Clock
from kernelgen.runtime.series.spacetime import Motion
from kernelgen.runtime.series.windows import Fade
from kernelgen.runtime.storage.archive import Record
from kernelgen.runtime.storage.records import Reader, Writer


@dataclass(frozen=True, eq=False)
class Piece:
    """The fit of some consecutive frames. A series is the sum of its pieces, each times the product of its fades."""

    fades: tuple[Fade, ...]
    #: A field over space and time in the coordinates of `motion.clock`, or a steady field if there is no motion.
    solution: Solution
    motion: Motion | None
    nodes: SampleGrid
    #: The first axis of its outliers matches `times`.
    report: RegressionReport
    times: Array

    def weight(self, times: Array | float) -> tuple[Array, Array]:
        """(the product of the fades at these times, its derivative in time)."""
        weight, slope = np.ones(np.shape(times)), np.zeros(np.shape(times))
        for share, fade_slope in (fade(times) for fade in self.fades):
            weight, slope = weight * share, slope * share + weight * fade_slope
        return weight, slope

    def state(self, solution: Solution, time: float) -> State:
        """The field and its rate at this time, from the piece's own solution, its complement or one of its draws."""
        return self.motion.at(solution, time) if self.motion else State(solution)

    def places(self, points: Array, times: Array | float) -> Array:
        """Points in space at these times, in the coordinates of the piece's solution."""
        return self.motion.clock.places(points, times) if self.motion else points

    def record(self, writer: Writer) -> Record:
        motion = None
        if self.motion:
            motion = {
                "clock": self.motion.clock._asdict(),
                "grid": self.motion.box.record(),
                "bounds": self.motion.bounds,
            }
        return {
            "fades": np.array(self.fades),
            "solution": self.solution.record(writer),
            "motion": motion,
            "nodes": self.nodes._asdict(),
            "report": report_record(self.report, writer),
            "times": self.times,
        }

    @classmethod
    def from_record(cls, record: Record, reader: Reader, kernel: Kernel) -> "Piece":
        motion = None
        if stored := record["motion"]:
            motion = Motion(kernel, Clock(**stored["clock"]), Grid.from_record(stored["grid"]), stored["bounds"])
        fades = tuple(Fade(tuple(rise), tuple(fall)) for rise, fall in record["fades"].tolist())
        solution, nodes = read_solution(record["solution"], reader), SampleGrid(**record["nodes"])
        return cls(fades, solution, motion, nodes, read_report(record["report"]), record["times"])


class WindowFit(NamedTuple):
    pieces: list[Piece]
    #: One for each piece. They take much memory.
    inferences: Sequence[Inference]
    warnings: tuple[KernelgenWarning, ...]


class FittedWindow:
    """A window's pieces and their inferences. The inferences can be released, and are then fitted again on demand."""

    def __init__(self, fitted: WindowFit, refit: Callable[[], WindowFit] | None) -> None:
        self.pieces, self._refit = fitted.pieces, refit
        self._inferences: Sequence[Inference] | None = fitted.inferences
        self._draws: dict[tuple[int, int, int, int], list[Solution]] = {}

    def inference(self, number: int) -> Inference:
        if self._inferences is None:
            assert self._refit is not None
            self._inferences = self._refit().inferences
        return self._inferences[number]

    def draws(self, number: int, count: int, seed: int, part: int) -> list[Solution]:
        """The draws of one piece in space and time. They are cached, so that a draw evolves continuously in time."""
        key = number, count, seed, part
        if key not in self._draws:
            # Only the draws of this piece and its neighbours stay, and only those with this count and seed.
            self._draws = {
                old: draws for old, draws in self._draws.items() if old[1:3] == key[1:3] and abs(old[0] - number) < 2
            }
            start = abs(hash(float(self.pieces[number].times.min())))
            piece_seed = int(np.random.SeedSequence([seed, start]).generate_state(1)[0])
            self._draws[key] = [one.solution for one in self.inference(number).draws(count, piece_seed, part)]
        return self._draws[key]

    def mark_samples(self) -> None:
        """Stores in each piece which nodes are near samples, so that it can be saved without its inference."""
        for number, piece in enumerate(self.pieces):
            if piece.solution.sampled is None:
                grid = piece.solution.evaluator.grid
                piece.solution.sampled = self.inference(number).reach(grid.nodes()).reshape(grid.shape)

    def release(self) -> None:
        """Frees the inferences' memory, if they can be fitted again."""
        if self._refit:
            self.mark_samples()
            self._inferences, self._draws = None, {}

    def records(self, writer: Writer) -> list[Record]:
        """The saved record of each piece."""
        self.mark_samples()
        records: list[Record] = [piece.record(writer) | {"complement": None, "draws": []} for piece in self.pieces]
        if writer.error_bars:
            for number, record in enumerate(records):
                record |= inference_record(self.inference(number), writer, with_complement=True)
        self.release()
        return records

    @classmethod
    def from_records(cls, records: Sequence[Record], reader: Reader, kernel: Kernel) -> "FittedWindow":
        pieces = [Piece.from_record(record, reader, kernel) for record in records]
        inferences = [
            read_inference(record, reader, piece.solution, piece.solution.sampled)
            for record, piece in zip(records, pieces, strict=True)
        ]
        return cls(WindowFit(pieces, inferences, ()), None)
