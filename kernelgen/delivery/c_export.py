"""A field as C99. All is decided here, and laid out by templates/field.c.j2 and field.h.j2."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from scipy import special

import kernelgen
from kernelgen.common import multiindex, resources
from kernelgen.common.atomic import replacing
from kernelgen.common.messages import Option
from kernelgen.common.tensors import Array
from kernelgen.deliverable import Deliverable
from kernelgen.delivery import c_text
from kernelgen.delivery.c_sources import LayerCode
from kernelgen.delivery.c_splines import spline_function, spline_tables
from kernelgen.delivery.c_text import Output, Table
from kernelgen.errors import KernelgenError, quoted
from kernelgen.pictures import with_unit
from kernelgen.runtime.fields.field import ConstrainedField
from kernelgen.runtime.fields.grid import Grid
from kernelgen.runtime.fields.particular import Polynomial
from kernelgen.runtime.fields.solution import ForcedSolution, Solution, SolutionSum
from kernelgen.runtime.fields.source_sum import SourceSum
from kernelgen.runtime.fields.spline import Spline
from kernelgen.runtime.fields.trend import centred_frame
from kernelgen.runtime.flow.pressure import Pressure
from kernelgen.runtime.kernels.operator import Operator, identity_operator

_UNBOUNDED, _TILES = 1e299, 4096
# Tables of up to this size stay in cache, and sorting would cost more than it saves.
_CACHED_DOUBLES = 1 << 19


def export(exported: Deliverable, path: Path) -> None:
    if path.suffix != ".c" or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_.-]{0,50}", path.stem):
        raise KernelgenError(
            f"{quoted(path.name)} cannot name C functions", "give a name such as magnet.c, which starts with a letter"
        )
    field = exported._field if isinstance(exported, Pressure) else exported
    if not isinstance(field, ConstrainedField):
        raise KernelgenError("a series cannot be exported as a whole", "export series.at(t)", Option("time"))
    scalar, kernel = isinstance(exported, Pressure), field.kernel
    code = _Code(field._grid, identity_operator(kernel.dimension) if scalar else None)
    for weight, solution in _terms(field._solution):
        code.add(weight, solution)
    components = ["p"] if scalar else kernel.components
    context = {
        "name": re.sub(r"\W", "_", path.stem),
        "header": path.with_suffix(".h").name,
        "version": kernelgen.__version__,
        "dimension": kernel.dimension,
        "count": len(components),
        "about": [c_text.comment(line) for line in _about(exported, field, components, code)],
        "code": code,
    }
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(resources.folder("templates")),
        undefined=jinja2.StrictUndefined,
        keep_trailing_newline=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["number"] = c_text.number
    with replacing(path.with_suffix(".h")) as header, replacing(path) as source:
        for scratch, template in ((header, "field.h.j2"), (source, "field.c.j2")):
            scratch.write_text(environment.get_template(template).render(context), encoding="ascii")


def _terms(solution: Solution, weight: float = 1.0) -> Iterator[tuple[float, Solution]]:
    if isinstance(solution, SolutionSum):
        for term_weight, one in solution.terms:
            yield from _terms(one, weight * term_weight)
    else:
        yield weight, solution


class _Code:
    """The tables, the region, and for each output the functions that add to it."""

    def __init__(self, grid: Grid, operator: Operator | None) -> None:
        """An `operator` takes the place of the splines' own."""
        self._operator, dimension = operator, len(grid.shape)
        self.tiles_across = round(_TILES ** (1 / dimension))
        self.tiling = list(zip(grid.origin, self.tiles_across / (grid.end - grid.origin), strict=True))
        derivatives = tuple(multiindex.unit(dimension, axis) for axis in range(dimension))
        self.outputs = Output("value", ((0,) * dimension,)), Output("jacobian", derivatives)
        self.functions: dict[str, list[dict[str, Any]]] = {output.name: [] for output in self.outputs}
        self.tables: list[Table] = []
        self.bounds: Array = np.outer([-np.inf, np.inf], np.ones(dimension))
        self.periods: Array = np.zeros(dimension)
        self.clearances: list[dict[str, Any]] = []
        self._count = 0

    def add(self, weight: float, solution: Solution) -> None:
        evaluator = solution.evaluator
        if not isinstance(evaluator, Spline | SourceSum):
            raise KernelgenError("the paper's lattice sum cannot be exported", Option("method", "spline", "use {}"))
        evaluator.require_derivative(1)
        self.bounds = np.array(
            [np.maximum(self.bounds[0], evaluator.bounds[0]), np.minimum(self.bounds[1], evaluator.bounds[1])]
        )
        if isinstance(evaluator, SourceSum):
            self._add_sources(weight, evaluator)
        if spline := evaluator.spline if isinstance(evaluator, SourceSum) else evaluator:
            self._add_spline(weight, spline)
        half, size = centred_frame(solution.trend.grid)
        dimension = len(self.periods)
        powers = np.eye(1 + dimension, dimension, -1, int)
        self._add_polynomial(
            weight, Polynomial(solution.trend.grid.origin + half, size, powers, solution.trend.matrix.T)
        )
        if isinstance(solution, ForcedSolution):
            self._add_polynomial(weight, solution.particular)

    @property
    def has_splines(self) -> bool:
        return any(one["kind"] == "spline" for terms in self.functions.values() for one in terms)

    @property
    def sorts(self) -> bool:
        return self.has_splines and sum(table.size for table in self.tables) > _CACHED_DOUBLES

    @property
    def prefetched(self) -> list[dict[str, Any]]:
        """The splines whose coefficients are asked for ahead. In space a point has too many of them."""
        splines = [one for one in self.functions["value"] if one["kind"] == "spline" and len(one["axes"]) < 3]
        return [] if self.sorts else splines

    def _name(self, kind: str) -> str:
        self._count += 1
        return f"{kind}{self._count}"

    def _append(self, name: str, output: Output, function: dict[str, Any]) -> None:
        if any(function["entries"]):
            self.functions[output.name].append(function | {"name": name})

    def _add_spline(self, weight: float, spline: Spline) -> None:
        self.periods = spline.knots.spacing * spline.knots.cells * spline.knots.periodic
        if weight and spline.coefficients.any():
            name = self._name("spline")
            operator = self._operator or spline.part.from_potential
            self.tables += spline_tables(name, spline, operator)
            for output in self.outputs:
                self._append(name, output, spline_function(spline, operator, weight, output))

    def _add_sources(self, weight: float, sources: SourceSum) -> None:
        for layer, strengths in sources.terms if weight else ():
            code = LayerCode(name := self._name("layer"), layer, strengths, sources.bounds)
            self.tables += code.tables
            for output in self.outputs:
                self._append(name, output, code.function(weight, output))
        clearance, name = sources.clearance, self._name("region")
        arrays = {"faces": np.c_[clearance.normals, clearance.heights]}
        arrays |= {"inner": clearance.inner_sources, "rim": clearance.rim_samples}
        self.tables += [c_text.table(f"{name}_{kind}", numbers) for kind, numbers in arrays.items() if len(numbers)]
        self.clearances.append({"name": name, **{kind: len(numbers) for kind, numbers in arrays.items()}})

    def _add_polynomial(self, weight: float, polynomial: Polynomial) -> None:
        name = self._name("polynomial")
        for output in self.outputs:
            entries = []
            for component in polynomial.weights.T:
                for nu in output.derivatives:
                    factors = np.prod(special.perm(polynomial.powers, nu), axis=1) / polynomial.size ** sum(nu)
                    monomials = [c_text.powers("s", exponents) for exponents in polynomial.powers - nu]
                    entries.append(c_text.linear(zip(weight * factors * component, monomials, strict=True)))
            scaling = {"centre": polynomial.centre, "size": polynomial.size}
            self._append(name, output, {"kind": "polynomial", "entries": entries, **scaling})


def _about(exported: Deliverable, field: ConstrainedField, components: Any, code: _Code) -> Iterator[str]:
    kernel, labels = field.kernel, exported.labels
    for title, names, units in (
        ("x", kernel.coordinates, labels.coordinate_units),
        ("u", components, labels.component_units),
    ):
        listed = ", ".join(map(with_unit, names, units or [""] * len(names)))
        yield f"{title} = ({listed})" + ", in the units of the samples" * (not any(units))
    yield from labels.notes
    if kernel.shear:
        yield f"{', '.join(kernel.shear)}: sqrt(2) times the tensor's entry"
    parts = {one.evaluator.part.constraints for _, one in _terms(field._solution)}
    constraints = next(iter(parts))
    if isinstance(exported, Pressure):
        yield "A pressure, with mean zero over the sampled region."
    elif all(constraints.equals(one) for one in parts) and constraints.shape[0]:
        yield f"Constraints, from {kernel.name}, which hold to round-off:"
        forced = sum(weight for weight, one in _terms(field._solution) if isinstance(one, ForcedSolution))
        for row in range(constraints.shape[0]):
            yield f"    {_equation(constraints, row, field)} = {forced * kernel.forcing[row] if forced else 0:g}"
    else:
        yield f"Constraints: none. This is a sum or a remainder of fields of {kernel.name}."
    yield "Region:"
    for name, low, high, period in zip(kernel.coordinates, *code.bounds, code.periods, strict=True):
        yield (
            f"    any {name}, with the period {period:.9g}"
            if high > _UNBOUNDED
            else f"    {low:.9g} <= {name} <= {high:.9g}"
        )
    if code.clearances:
        yield "    less the places near the sources, which lie beyond the samples and in their holes"


def _equation(constraints: Operator, row: int, field: ConstrainedField) -> str:
    def derivative(index: int, column: int) -> str:
        pairs = zip(field.kernel.coordinates, constraints.orders[index], strict=True)
        return "".join(f"d/d{name} " * order for name, order in pairs) + field.kernel.components[column]

    weights = constraints.coefficients[:, row]
    return c_text.linear((weights[n, column], [derivative(n, column)]) for column, n in np.argwhere(weights.T).tolist())
