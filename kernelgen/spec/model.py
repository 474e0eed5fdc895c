"""The validated description of a constraint system."""

import keyword
import numbers
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import sympy

from kernelgen import limits
from kernelgen.common.choices import TIME_NAMES
from kernelgen.common.messages import Interface, Message, Remedy
from kernelgen.common.multiindex import Orders
from kernelgen.common.smoothness import least_ell
from kernelgen.errors import KernelgenWarning, SpecError, quoted
from kernelgen.spec import constants
from kernelgen.spec.forms import Form
from kernelgen.spec.parser import Parser, suggestion
from kernelgen.spec.typeset import Typesetter

# One constraint: for each component, derivative orders -> coefficient.
Row = tuple[dict[Orders, sympy.Expr], ...]
# A row, and the constant on its right-hand side.
Equation = tuple[Row, float]
# The keys and list indices that lead to an item of the spec.
Place = tuple[str | int, ...]

DEFAULT_ELL = 3
DEFAULT_K = 3


class PlacedError(SpecError):
    """A mistake at a known key of the spec, so that a file reader can add the line."""

    def __init__(self, place: Place, cause: str, *remedies: Remedy) -> None:
        path = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in place)
        super().__init__(f"{path[1:]}: {cause}", *remedies)
        self.place, self.cause = place, cause

    def __reduce__(self) -> tuple[Any, ...]:
        return PlacedError, (self.place, self.cause, *self.message.remedies)

    def _restated(self, message: Message, interface: Interface) -> Any:
        return SpecError()._restated(message, interface)


class Spec:
    """Linear differential constraints with constant coefficients, from sympy objects or strings.

    Give either `constraints`, which are equations, or `operators`, which are the paper's P_l(D) and mean
    P_l(-D)·u = 0. The arguments are the keys of a YAML spec: see docs/specs.md.
    """

    def __init__(
        self,
        coordinates: Sequence[Any],
        components: Sequence[Any],
        operators: Sequence[Sequence[Any]] | None = None,
        *,
        constraints: Sequence[Any] | None = None,
        parameters: Mapping[Any, Any] | None = None,
        spline: Mapping[str, Any] | None = None,
        shear: Sequence[Any] | None = None,
        name: str = "custom",
        description: str = "",
    ) -> None:
        with _at("name"):
            self.name = _module_name(name)
        with _at("description"):
            if not isinstance(description, str):
                raise SpecError("this is not text", "put it in quotes")
            self.description = description.strip()
        with _at("coordinates"):
            self.coordinates = _names(coordinates, limits.SPACE_AXES + 1, taken=())
            if len(self.coordinates) > limits.SPACE_AXES and sum(name in TIME_NAMES for name in self.coordinates) != 1:
                raise SpecError(
                    f"{limits.SPACE_AXES} coordinates are the limit, apart from time",
                    f"name one of them {' or '.join(TIME_NAMES)}",
                )
            taken = [*self.coordinates, *(f"D{name}" for name in self.coordinates)]
            if len(set(taken)) < len(taken):
                raise SpecError("a coordinate is named like another's derivative", "rename it")
        with _at("components"):
            self.components = _names(components, limits.COMPONENTS, taken)
        with _at("shear"):
            #: The components that hold √2 times a tensor's off-diagonal entry.
            self.shear = () if shear is None else _names(shear, limits.COMPONENTS, taken)
            if unknown := [name for name in self.shear if name not in self.components]:
                raise SpecError(f"{unknown[0]!r} is not a component", suggestion(unknown[0], self.components))
        with _at("spline"):
            self.ell, self.k = self._spline({} if spline is None else spline)
            #: The width c of the smooth thin plate spline, in grid spacings, or 0 for the plain spline.
            self.shape = _shape((spline or {}).get("shape", 0))
        parser = Parser(self.coordinates, self.components)
        self.parameters = _parameters(parser, parameters, [*taken, *self.components])
        if (operators is None) == (constraints is None):
            raise PlacedError(
                ("constraints",), "both keys or neither are given", "give either constraints or operators"
            )
        key = "constraints" if operators is None else "operators"
        with _at(key):
            items = _items(constraints if operators is None else operators, limits.CONSTRAINTS)
            read = self._equation_rows if operators is None else self._operator_rows
            equations: list[Equation] = []
            for number, item in enumerate(items):
                with _at(number):
                    equations += read(parser, item)
            _check_size([row for row, _ in equations])
        #: The rows of L, and the constants c, in L(D) u = c.
        self.rows = tuple(row for row, _ in equations)
        self.forcing = tuple(constant for _, constant in equations)
        #: The arguments as plain text, from which `Spec(**definition)` is this spec again.
        self.definition: dict[str, Any] = {
            "coordinates": self.coordinates,
            "components": self.components,
            key: [
                _text(item) if operators is None else list(map(_text, _items(item, len(self.components))))
                for item in items
            ],
            "parameters": dict(zip(self.parameters, map(_text, (parameters or {}).values()), strict=True)),
            "spline": {"ell": self.ell, "k": self.k, "shape": self.shape},
            "shear": self.shear or None,
            "name": self.name,
            "description": self.description,
        }
        #: What error messages call this spec.
        self.origin = self.name
        for cause, *remedies in parser.ambiguities:
            warnings.warn(KernelgenWarning(f"{self.name}: {cause}", *remedies), stacklevel=2)

    def with_parameters(self, parameters: Mapping[Any, Any]) -> "Spec":
        """A copy with other values for some parameters. Parameters that are defined in terms of them change too."""
        with self.named_in_errors():
            if not isinstance(parameters, Mapping):
                raise SpecError(f"the parameters are {quoted(parameters)}", "give them like {'a': 2}")
            declared = self.definition["parameters"]
            given = {getattr(key, "name", key): value for key, value in parameters.items()}
            for name in given.keys() - declared.keys():
                remedy = suggestion(str(name), declared) if declared else "define it under parameters"
                raise SpecError(f"there is no parameter {quoted(name)}", remedy)
            changed = restored(self.definition | {"parameters": declared | given})
        changed.origin = self.origin
        return changed

    def __repr__(self) -> str:
        return f"Spec(name={self.name!r}, coordinates={self.coordinates}, components={self.components})"

    def _repr_latex_(self) -> str:
        """The equations, typeset in a notebook."""
        derivatives = [sympy.Symbol(f"D{name}") for name in self.coordinates]
        operator = sympy.Matrix(
            [[sympy.Poly.from_dict(entry, derivatives).as_expr() for entry in row] for row in self.rows]
        )
        rows = Typesetter(self.coordinates).equations(operator, self.components, self.forcing)
        return "$$\\begin{aligned}" + " \\\\ ".join(rows) + "\\end{aligned}$$"

    @contextmanager
    def named_in_errors(self) -> Iterator[None]:
        """A context in which each `SpecError` starts with the spec's name or file."""
        try:
            yield
        except SpecError as error:
            raise error.about(self.origin) from None

    def spline_orders(self, ell: int | None = None, k: int | None = None) -> tuple[int, int]:
        """This spec's (ell, k), with overrides. If only ell is given, k is lowered to it where necessary."""
        chosen = self.ell if ell is None else _integer("ell", ell)
        return self._spline({"ell": chosen, "k": min(self.k, chosen) if k is None else k})

    def _spline(self, spline: Mapping[str, Any]) -> tuple[int, int]:
        if not isinstance(spline, Mapping):
            raise SpecError("this is not a mapping", "write it like {ell: 3, k: 3}")
        for key in spline:
            if key not in ("ell", "k", "shape"):
                raise SpecError(f"unknown key {quoted(key)}", suggestion(str(key), ["ell", "k", "shape"]))
        ell = _integer("ell", spline.get("ell", DEFAULT_ELL))
        k = _integer("k", spline.get("k", min(DEFAULT_K, ell)))
        least = least_ell(0, len(self.coordinates))
        if ell < least:
            raise SpecError(f"ell = {ell} gives no continuous kernel (2 ell > d is needed)", f"use ell >= {least}")
        if ell > limits.ELL:
            raise SpecError(f"ell = {ell} is over the limit of {limits.ELL}", "lower it")
        if not 1 <= k <= ell:
            raise SpecError(f"k = {k} is not between 1 and ell = {ell}", "lower k or raise ell")
        return ell, k

    def _equation_rows(self, parser: Parser, equation: object) -> list[Equation]:
        equations = []
        for form in parser.equation(_text(equation)):
            bare = {key: value for key, value in form.items() if key[0] is None}
            if any(any(orders) for _, orders in bare):
                raise SpecError("a derivative acts on no component", "multiply it by one, as in Dx*u")
            row = tuple(_exact(form, index, sign=1) for index in range(len(self.components)))
            constant = -float(sum(bare.values())) + 0.0  # adding 0.0 turns -0.0 into 0.0
            equations.append((row, constant))
        return equations

    def _operator_rows(self, parser: Parser, operator: object) -> list[Equation]:
        entries = _items(operator, limits.YAML_NODES)
        if len(entries) != len(self.components):
            raise SpecError(
                f"the list has length {len(entries)}",
                f"give one entry for each of the {len(self.components)} components ({', '.join(self.components)})",
            )
        row = []
        for number, entry in enumerate(entries):
            with _at(number):
                form = parser.scalar(_text(entry))
                if any(index is not None for index, _ in form):
                    raise SpecError("an operator names a component", "write equations under constraints instead")
                row.append(_exact(form, None, sign=-1))
        return [(tuple(row), 0.0)]


def restored(definition: Mapping[str, Any]) -> Spec:
    """A spec from its `definition`, without the warnings that it gave when it was first read."""
    with warnings.catch_warnings(action="ignore", category=KernelgenWarning):
        return Spec(**definition)


@contextmanager
def _at(*place: str | int) -> Iterator[None]:
    """A context in which the place of each `SpecError` starts with these keys."""
    try:
        yield
    except PlacedError as error:
        raise PlacedError((*place, *error.place), error.cause, *error.message.remedies) from None
    except SpecError as error:
        raise PlacedError(place, error.message.cause, *error.message.remedies) from None


def _exact(form: Form, component: int | None, sign: int) -> dict[Orders, sympy.Expr]:
    """One component's polynomial in sign·D, with algebraic coefficients."""
    return {
        orders: sign ** sum(orders) * constants.algebraic(value)
        for (index, orders), value in form.items()
        if index == component
    }


def _check_size(rows: list[Row]) -> None:
    if len(rows) > limits.CONSTRAINTS:
        raise SpecError(f"{len(rows)} equations are over the limit of {limits.CONSTRAINTS}", "drop dependent ones")
    degree = constants.field_degree([value for row in rows for entry in row for value in entry.values()])
    if degree > limits.FIELD_DEGREE:
        raise SpecError(
            f"the roots among the coefficients span a number field of degree up to {degree}, over the limit "
            f"of {limits.FIELD_DEGREE}",
            "give some as decimal numbers",
        )


def _parameters(parser: Parser, given: Mapping[Any, Any] | None, taken: list[str]) -> dict[str, sympy.Expr]:
    values: dict[str, sympy.Expr] = {}
    with _at("parameters"):
        if given is not None and not isinstance(given, Mapping):
            raise SpecError("this is not a mapping", "write it like {a: 1, b: sqrt(2)}")
        for key, value in (given or {}).items():
            (name,) = _names([key], 1, [*taken, *values])
            with _at(name):
                values[name] = parser.define(name, _text(value))
    return values


def _text(value: object) -> str:
    """An expression as text, so that sympy objects pass the same checks as a file."""
    if isinstance(value, str):
        return value
    if isinstance(value, sympy.Equality):
        return f"{_text(value.lhs)} = {_text(value.rhs)}"
    try:
        if isinstance(value, sympy.Basic):
            # str(Float) drops digits, and E may be a user's name.
            plain = {number: sympy.Symbol(f"({float(number)!r})") for number in value.atoms(sympy.Float)}
            return str(value.xreplace(plain | {sympy.E: sympy.Symbol("exp(1)")}))
        if isinstance(value, numbers.Real) and not isinstance(value, bool):
            return str(value)
    except ValueError:  # Python refuses to print an integer of thousands of digits
        raise SpecError(f"a number has more than {limits.NUMBER_DIGITS} digits", "rescale the units") from None
    raise SpecError(f"{quoted(value)} is not an expression", "give one, in quotes if it has commas or colons")


def _items(value: object, most: int) -> list[Any]:
    if isinstance(value, sympy.MatrixBase):
        value = list(value) if value.cols == 1 else value.tolist()
    if isinstance(value, str) or not isinstance(value, Sequence):
        raise SpecError(f"{quoted(value)} is not a list", "put it in [brackets], or one item a line after '- '")
    if not 1 <= len(value) <= most:
        raise SpecError(f"the list has {len(value)} items", f"give at least 1 and at most {most}, the limit")
    return list(value)


def _names(values: object, most: int, taken: Sequence[str]) -> tuple[str, ...]:
    names: list[str] = []
    for value in _items(values, most):
        name = getattr(value, "name", value)
        if not (isinstance(name, str) and name.isidentifier() and re.fullmatch(r"[^\W\d]\w*", name)):
            raise SpecError(f"{quoted(name)} is not a name", "use letters, digits and _, starting with a letter")
        if len(name) > limits.NAME_CHARACTERS:
            raise SpecError(f"{quoted(name)} is over the limit of {limits.NAME_CHARACTERS} letters", "shorten it")
        if name in names or name in taken:
            raise SpecError(f"{name!r} already names a coordinate, derivative or component", "rename it")
        names.append(name)
    return tuple(names)


def _module_name(name: object) -> str:
    pattern = rf"[A-Za-z][A-Za-z0-9_]{{0,{limits.NAME_CHARACTERS - 1}}}"
    if not isinstance(name, str) or not re.fullmatch(pattern, name) or keyword.iskeyword(name):
        raise SpecError(
            f"{quoted(name)} cannot name a Python module",
            f"use up to {limits.NAME_CHARACTERS} ASCII letters, digits and _, starting with a letter",
        )
    return name


def _integer(name: str, value: object) -> int:
    if isinstance(value, str) and re.fullmatch(r"[-+]?[0-9]{1,18}", value):
        return int(value)
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        return int(value)
    raise SpecError(f"{name} = {quoted(value)} is not a small whole number", f"write it like {name}: 3")


def _shape(value: object) -> float:
    parser = Parser(["x"], [])
    shape = float(parser.algebra.value(parser.scalar(_text(value)), "a shape"))
    if shape and not 0.1 <= shape <= 4:
        raise SpecError(f"shape = {shape:g} is outside 0.1 to 4, the limit", "try 1, or 0 for the plain spline")
    return shape
