"""The tables and functions of an exported field, in the form that templates/field.c.j2 lays out."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from kernelgen.common import multiindex
from kernelgen.common.tensors import Array
from kernelgen.runtime.c_code.text import Output, Table
from kernelgen.runtime.kernels.operator import Operator

#: What the template needs for one term of one output. Its "entries" are a C expression for each result, or "".
Function = dict[str, Any]

# Points are sorted into about this many tiles, so that consecutive points read nearby coefficients.
_TILES = 4096
# Tables of up to this size stay in cache, and sorting would cost more than it saves.
_CACHED_DOUBLES = 1 << 19


class Program:
    """An exported field: its tables of numbers, its region, and for each output the C functions that add up to it."""

    def __init__(self, origin: Array, end: Array, components: int, operator: Operator | None) -> None:
        """An `operator`, if given, is applied to a spline's potential in place of the spline's own."""
        self.operator, dimension = operator, len(origin)
        self.tiles_across = round(_TILES ** (1 / dimension))
        self.tiling = list(zip(origin, self.tiles_across / (end - origin), strict=True))
        self._derivatives = ((0,) * dimension,), tuple(multiindex.unit(dimension, axis) for axis in range(dimension))
        self.outputs: list[Output] = []
        self.functions: dict[str, list[Function]] = {}
        #: The outputs that terms are being added to.
        self._active = self._new_outputs(("value", "jacobian"), components)
        #: How many components the potential has, once `start_potential` has been called.
        self.potentials = 0
        #: The `id` of an array -> the name of the tables that already hold it.
        self.shared_tables: dict[int, str] = {}
        self.tables: list[Table] = []
        self.bounds: Array = np.outer([-np.inf, np.inf], np.ones(dimension))
        self.periods: Array = np.zeros(dimension)
        self.clearances: list[dict[str, Any]] = []
        self._names = 0

    def new_name(self, kind: str) -> str:
        self._names += 1
        return f"{kind}{self._names}"

    def add_term(self, name: str, function_for: Callable[[Output], Function]) -> None:
        """Adds a term to the values and to the Jacobian. `function_for` gives its function for each of the two."""
        for output in self._active:
            function = function_for(output)
            if any(function["entries"]):
                self.functions[output.name].append(function | {"name": name})

    def restrict_to(self, bounds: Array) -> None:
        self.bounds = np.array([np.maximum(self.bounds[0], bounds[0]), np.minimum(self.bounds[1], bounds[1])])

    def start_potential(self, components: int) -> None:
        """Sends all later terms to the potential, which shares the field's region and its splines' coefficients."""
        self.potentials = components
        self._active = self._new_outputs(("potential", "potential_jacobian"), components)

    @contextmanager
    def times_i(self) -> Iterator[None]:
        """Multiplies the terms that are added in this context by i.

        The components are real and imaginary parts in turn, and i (a + ib) = −b + ia.
        """
        before = {name: len(functions) for name, functions in self.functions.items()}
        yield
        for output in self._active:
            for function in self.functions[output.name][before[output.name] :]:
                entries = np.array(function["entries"], object).reshape(-1, 2, len(output.derivatives))
                real, imaginary = entries.swapaxes(0, 1)
                negated = np.where(imaginary == "", "", "-(" + imaginary + ")")
                function["entries"] = np.stack([negated, real], axis=1).ravel().tolist()

    @property
    def has_splines(self) -> bool:
        return any(one["kind"] == "spline" for terms in self.functions.values() for one in terms)

    @property
    def sorts(self) -> bool:
        return self.has_splines and sum(table.size for table in self.tables) > _CACHED_DOUBLES

    @property
    def prefetched(self) -> list[dict[str, Any]]:
        """The splines whose coefficients are prefetched into the cache. In 3D a point needs too many of them."""
        splines = [one for one in self.functions["value"] if one["kind"] == "spline" and len(one["axes"]) < 3]
        return [] if self.sorts else splines

    def _new_outputs(self, names: Sequence[str], components: int) -> list[Output]:
        outputs = [Output(name, components, own) for name, own in zip(names, self._derivatives, strict=True)]
        self.outputs += outputs
        self.functions |= {name: [] for name in names}
        return outputs
