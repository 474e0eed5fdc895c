"""Solutions as numbers, and back. What is read is checked, as the compiled evaluator trusts its shapes."""

from dataclasses import replace
from typing import Any

import numpy as np

from kernelgen.common.tensors import Array
from kernelgen.delivery import kernel_records
from kernelgen.delivery.archive import Record
from kernelgen.runtime.fields.evaluator import Evaluator
from kernelgen.runtime.fields.exponentials.wave_sum import WaveSum
from kernelgen.runtime.fields.exponentials.waves import Waves
from kernelgen.runtime.fields.grid import Grid
from kernelgen.runtime.fields.particular import Polynomial
from kernelgen.runtime.fields.solution import ForcedSolution, Solution, SolutionSum, State, forced
from kernelgen.runtime.fields.source_sum import Clearance, Layer, SourceSum
from kernelgen.runtime.fields.sphere.harmonic_sum import HarmonicSum
from kernelgen.runtime.fields.splines.plan import Knots
from kernelgen.runtime.fields.splines.spline import Spline
from kernelgen.runtime.fields.trend import Trend
from kernelgen.runtime.kernels.kernel import Kernel
from kernelgen.runtime.kernels.operator import Operator
from kernelgen.runtime.kernels.phasors import PhasorKernel
from kernelgen.runtime.lattice.lattice_sum import LatticeSum
from kernelgen.runtime.lattice.periodic_sum import PeriodicSum

_MOST_DEGREE = 31


class SolutionWriter:
    def __init__(self) -> None:
        #: Each is stored once, and named by its place here.
        self.kernels: list[Record] = []
        self._numbers: dict[Kernel, int] = {}
        #: The earliest format that holds all that was written, so that earlier releases open what they can.
        self.version = 1

    def needs(self, version: int) -> None:
        self.version = max(self.version, version)

    def kernel(self, kernel: Kernel) -> int:
        if kernel not in self._numbers:
            if isinstance(kernel, PhasorKernel):
                self.needs(3)
            if (record := kernel_records.kernel_record(kernel)) not in self.kernels:
                self.kernels.append(record)
            self._numbers[kernel] = self.kernels.index(record)
        return self._numbers[kernel]

    def state(self, state: State) -> Record:
        return {"solution": self.solution(state.solution), "rate": state.rate and self.solution(state.rate)}

    def solution(self, solution: Solution) -> Record:
        if isinstance(solution, SolutionSum):
            return {"terms": [[weight, self.solution(one)] for weight, one in solution.terms]}
        return {
            "evaluator": self._evaluator(solution.evaluator),
            "beyond": solution.beyond and self._evaluator(solution.beyond),
            "trend": {"grid": grid_record(solution.trend.grid), "matrix": solution.trend.matrix},
            "polynomial": vars(solution.particular) if isinstance(solution, ForcedSolution) else None,
            "sampled": solution.sampled,
        }

    def _evaluator(self, evaluator: Evaluator) -> Record:
        kernel, part = evaluator.kernel, evaluator.part
        side = int(part.numerator is not kernel.parts.constrained.numerator)
        record = {"kernel": self.kernel(kernel), "part": side, "grid": grid_record(evaluator.grid)}
        record["bounds"] = evaluator.bounds
        match evaluator:
            case Spline():
                operator = kernel_records.operator_record(part.from_potential)
                coefficients = np.moveaxis(evaluator.coefficients, 0, -1)
                details = {"knots": vars(evaluator.knots), "operator": operator, "coefficients": coefficients}
                if (evaluator.degrees != evaluator.knots.degree).any():
                    details["degrees"] = evaluator.degrees
                    self.needs(2)
                return {"kind": "spline", **record, **details}
            case SourceSum():
                layers = [_layer_record(layer, strengths) for layer, strengths in evaluator.terms]
                details = {name: getattr(evaluator.clearance, name) for name in Clearance.__dataclass_fields__}
                spline = evaluator.spline and self._evaluator(evaluator.spline)
                return {"kind": "sources", **record, "layers": layers, "clearance": details, "spline": spline}
            case WaveSum():
                self.needs(3)
                rest = evaluator.rest and self._evaluator(evaluator.rest)
                return {"kind": "waves", **record, "waves": _waves_record(evaluator.waves), "rest": rest}
            case HarmonicSum():
                self.needs(3)
                details = {"radius": evaluator.radius, "coefficients": _parts(evaluator.coefficients)}
                return {"kind": "harmonics", **record, **details}
            case LatticeSum():
                return {"kind": "lattice sum", **record, "coefficients": evaluator.coefficients}
            case PeriodicSum():
                spectrum = _parts(evaluator.spectrum)
                details = {"periodic": evaluator.periodic, "shape": evaluator.shape, "spectrum": spectrum}
                return {"kind": "periodic sum", **record, **details}
        raise AssertionError(f"{evaluator} has no record")


def _layer_record(layer: Layer, strengths: Array) -> Record:
    family = kernel_records.sources_record(layer.family)
    return {"family": family, "unit": layer.distance, "positions": layer.positions, "strengths": strengths}


def _waves_record(waves: Waves) -> Record:
    complex_arrays = {"vectors": _parts(waves.vectors), "polarisations": _parts(waves.polarisations)}
    return complex_arrays | {name: getattr(waves, name) for name in ("axes", "box", "time_axis", "period")}


def _parts(values: Array) -> Array:
    return np.stack([values.real, values.imag])


def grid_record(grid: Grid) -> Record:
    return vars(grid) | {"units": [None if unit is None else str(unit) for unit in grid.units]}


def read_grid(record: Record) -> Grid:
    shape = tuple(map(int, record["shape"]))
    origin, end = (numbers(record[name], len(shape)) for name in ("origin", "end"))
    if min(shape) < 2 or not (origin < end).all():
        raise ValueError("a grid is empty")
    descending = tuple(map(int, record["descending"]))
    units = tuple(one and str(one) for one in record["units"])
    return Grid(origin, end, shape, descending, float(record["rounding"]), units)


def numbers(array: Any, *shape: int | None) -> Array:
    """Finite, and of this shape. None stands for any length."""
    if array.ndim != len(shape) or any(n not in (None, actual) for n, actual in zip(shape, array.shape, strict=True)):
        raise ValueError(f"an array has the shape {array.shape} in place of {shape}")
    if not np.isfinite(array).all():
        raise ValueError("an array holds NaN or infinity")
    return np.asarray(array, float)


def _complex_numbers(parts: Any, *shape: int | None) -> Array:
    real, imaginary = numbers(parts, 2, *shape)
    return np.asarray(real + 1j * imaginary)


class SolutionReader:
    def __init__(self, kernels: list[Record]) -> None:
        self.kernels = list(map(kernel_records.read_kernel, kernels))

    def state(self, record: Record) -> State:
        return State(self.solution(record["solution"]), record["rate"] and self.solution(record["rate"]))

    def solution(self, record: Record) -> Solution:
        if "terms" in record:
            return SolutionSum([(float(weight), self.solution(one)) for weight, one in record["terms"]])
        evaluator = self._evaluator(record["evaluator"])
        count, dimension = len(evaluator.kernel.components), evaluator.kernel.dimension
        trend = Trend(read_grid(record["trend"]["grid"]), numbers(record["trend"]["matrix"], count, 1 + dimension))
        free = Solution(evaluator, trend, record["beyond"] and self._evaluator(record["beyond"]))
        solution = forced(free, record["polynomial"] and Polynomial(**record["polynomial"]))
        if record["sampled"] is not None:
            solution.sampled = numbers(record["sampled"], *evaluator.grid.shape) > 0
        return solution

    def _evaluator(self, record: Record) -> Any:
        kernel = self.kernels[record["kernel"]]
        grid = read_grid(record["grid"])
        part = kernel.parts[record["part"]]
        bounds = numbers(record["bounds"], 2, kernel.dimension)
        count = len(kernel.components)
        match record["kind"]:
            case "spline":
                knots = _read_knots(record["knots"], grid, bounds, kernel.time_axis)
                operator = kernel_records.read_operator(record["operator"], kernel.dimension)
                if operator.shape[0] != count:
                    raise ValueError("a spline has too few or too many components")
                part = part if operator.equals(part.from_potential) else replace(part, from_potential=operator)
                return Spline(kernel, part, grid, bounds, knots, _read_components(record, knots, operator))
            case "sources":
                terms = [_read_layer(one, kernel.dimension) for one in record["layers"]]
                spline = record["spline"] and self._evaluator(record["spline"])
                return SourceSum(kernel, grid, bounds, Clearance(**record["clearance"]), terms, spline)
            case "waves":
                rest = record["rest"] and self._evaluator(record["rest"])
                return WaveSum(kernel, grid, bounds, _read_waves(record["waves"], kernel), rest)
            case "harmonics":
                radius, series = float(record["radius"]), _complex_numbers(record["coefficients"], None, None)
                if not (
                    0 < radius < np.inf and 0 < len(series) <= series.shape[1] and part.from_potential.shape == (2, 1)
                ):
                    raise ValueError("the harmonics are of no sphere")
                return HarmonicSum(kernel, part, grid, radius, series)
            case "lattice sum":
                return LatticeSum(kernel, part, grid, numbers(record["coefficients"], count, *grid.shape))
            case "periodic sum":
                shape = tuple(map(int, record["shape"]))
                spectrum = _complex_numbers(record["spectrum"], count, *shape[:-1], shape[-1] // 2 + 1)
                ends = None if record["periodic"] else bounds
                return PeriodicSum(kernel, part, grid, ends, spectrum, shape)
        raise ValueError(f"no evaluator is of the kind {record['kind']}")


def _read_knots(record: Record, grid: Grid, bounds: Array, time_axis: int | None) -> Knots:
    origin, spacing, margin = (numbers(record[name], len(grid.shape)) for name in ("origin", "spacing", "margin"))
    cells, periodic = tuple(map(int, record["cells"])), tuple(map(bool, record["periodic"]))
    knots = Knots(int(record["degree"]), origin, spacing, cells, periodic, margin)
    if not (0 < knots.degree <= _MOST_DEGREE and min(cells) > 0 and spacing.min() > 0 and len(cells) == len(origin)):
        raise ValueError("a spline has no knots")
    bounded = ~np.array(periodic)
    if time_axis is not None:  # beyond its record, a law in time continues the last piece
        bounds = np.where(np.arange(len(cells)) == time_axis, np.minimum(bounds, grid.end), bounds)
    first, last = (bounds[:, bounded] - origin[bounded]) / spacing[bounded] + margin[bounded]
    if (first <= -1).any() or (last >= np.array(cells)[bounded] + 1).any():
        raise ValueError("a spline does not fill its bounds")
    return knots


def _read_components(record: Record, knots: Knots, operator: Operator) -> list[Array]:
    count, dimension = operator.shape[1], len(knots.cells)
    coefficients = numbers(record["coefficients"], *knots.sizes, count)
    degrees = numbers(record.get("degrees", np.full((count, dimension), knots.degree)), count, dimension).astype(int)
    if not ((degrees > 0) & (degrees <= knots.degree)).all():
        raise ValueError("a spline's degrees do not fit its knots")
    return [coefficients[..., index][tuple(map(slice, sizes))] for index, sizes in enumerate(degrees + knots.cells)]


def _read_waves(record: Record, kernel: Kernel) -> Waves:
    dimension = kernel.dimension
    vectors = _complex_numbers(record["vectors"], None, dimension)
    polarisations = _complex_numbers(record["polarisations"], len(vectors), None, len(kernel.components))
    axes = numbers(record["axes"], len(vectors)).astype(int)
    time_axis, period = int(record["time_axis"]), float(record["period"])
    if not (np.isin([*axes, time_axis], range(dimension)).all() and polarisations.shape[1] and period > 0):
        raise ValueError("the waves do not fit their coordinates")
    return Waves(vectors, polarisations, axes, numbers(record["box"], 2, dimension), time_axis, period)


def _read_layer(record: Record, dimension: int) -> tuple[Layer, Array]:
    family = kernel_records.read_sources(record["family"], dimension)
    layer = Layer(family, numbers(record["positions"], None, dimension), float(record["unit"]))
    return layer, numbers(record["strengths"], layer.shape[0] * layer.shape[1])
