"""Expressions to forms. The text is parsed and walked with an allow-list, never evaluated."""

import ast
import difflib
import itertools
import re
from collections.abc import Iterable, Sequence

import sympy

from kernelgen import limits
from kernelgen.common.choices import TIME_NAMES
from kernelgen.errors import SpecError, quoted
from kernelgen.spec import constants
from kernelgen.spec.forms import Algebra, Form

_TOKEN = re.compile(
    r"\s*(?:(?P<word>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|[^\W\d]\w*)|(?P<sign>\*\*|[-+*/^(),]))"
)
_CALCULUS = ("diff", "Derivative", "div", "curl", "grad", "laplacian")
_CONSTANT_FUNCTIONS = ("sqrt", *constants.FUNCTIONS)
_CONSTANTS = {"pi": sympy.pi}
_CURVED = r"r|rho|ρ|radius|phi|φ|ϕ|theta|θ|azimuth|lon(gitude)?|lat(itude)?"

# An expression's value: several forms, as from curl or grad, or a single one for a scalar.
Vector = list[Form]
# The steps that a function of a constant is charged, since sympy takes far longer for it than for a product.
_FUNCTION_STEPS = 200


def suggestion(word: str, known: Iterable[str]) -> str:
    """The remedy for an unknown word."""
    known = list(known)
    close = difflib.get_close_matches(word[: limits.NAME_CHARACTERS], known, n=1)
    return f"did you mean {close[0]!r}?" if close else f"use one of {', '.join(known)}"


class _LengthError(SpecError):
    """A vector has the wrong length for the place where it is used."""


class Parser:
    """Reads expressions in one spec's coordinates, components and parameters."""

    def __init__(self, coordinates: Sequence[str], components: Sequence[str]) -> None:
        self.algebra = Algebra(len(coordinates))
        self._coordinates = list(coordinates)
        self._components = list(components)
        self._words: list[str] = []
        self._every_axis = list(range(len(coordinates)))
        self._space = [axis for axis in self._every_axis if coordinates[axis] not in TIME_NAMES] or self._every_axis
        self._gradient_axes = self._space
        #: Warnings as (cause, remedy), wherever an equation may not mean what its author intends. It is an ordered set.
        self.ambiguities: dict[tuple[str, str], None] = {}
        self._names = {name: self.algebra.constant(value) for name, value in _CONSTANTS.items()}
        self._names |= {f"D{name}": self.algebra.derivative(axis) for axis, name in enumerate(coordinates)}
        self._names |= {name: self.algebra.component(index) for index, name in enumerate(components)}

    def define(self, name: str, text: str) -> sympy.Expr:
        """Add a parameter. Later expressions may use it."""
        value = self.algebra.value(self.scalar(text), "a parameter")
        self._names[name] = self.algebra.constant(value)
        return value

    def scalar(self, text: str) -> Form:
        return self._single(self._expression(text))

    def equation(self, text: str) -> Vector:
        """The left side minus the right. `grad` leaves time out if the lengths of the other vectors require that."""
        if self._space == self._every_axis:
            return self._difference(text)
        meanings: list[Vector] = []
        for axes in (self._space, self._every_axis):
            self._gradient_axes = axes
            try:
                meanings.append(self._difference(text))
            except _LengthError:
                if axes is self._every_axis and not meanings:
                    raise
        if len(meanings[0]) == len(meanings[-1]):
            return meanings[0]
        self._warn_time_included("grad")
        return meanings[-1]

    def _warn(self, cause: str, remedy: str = "if that is not meant, write the derivatives with diff") -> None:
        self.ambiguities[cause, remedy] = None

    def _warn_time_included(self, name: str) -> None:
        self._warn(f"{name} is taken along all of {', '.join(self._coordinates)}, time included")

    def _difference(self, text: str) -> Vector:
        sides = re.split("==?", text)
        if len(sides) > 2:
            raise SpecError("more than one '='", "write one equation on each line")
        left = self._expression(sides[0])
        return left if len(sides) == 1 else self._binary(ast.Sub(), left, self._expression(sides[1]))

    def _expression(self, text: str) -> Vector:
        if len(text) > limits.EXPRESSION_CHARACTERS:
            raise SpecError(
                f"{len(text)} characters are over the limit of {limits.EXPRESSION_CHARACTERS} for one expression",
                "name its parts as parameters",
            )
        try:
            tree = ast.parse(self._with_placeholders(text.strip()), mode="eval")
            return self._walk(tree.body)
        except SyntaxError:
            raise SpecError(
                f"cannot parse {quoted(text.strip())}", "check the brackets and write * for every product"
            ) from None
        except (RecursionError, MemoryError):
            raise SpecError("the expression is nested too deeply", "simplify it") from None

    def _with_placeholders(self, text: str) -> str:
        """Replace each name and number by w0, w1, …: `lambda` is then no keyword and 0.1 stays exact."""
        self._words = []
        pieces, position = [], 0
        while position < len(text):
            token = _TOKEN.match(text, position)
            if token is None:
                raise SpecError(
                    f"unexpected character {text[position:].lstrip()[0]!r}",
                    "use names, numbers, brackets and + - * / ^",
                )
            if token["word"]:
                pieces.append(f"w{len(self._words)}")
                self._words.append(token["word"])
            else:
                pieces.append(token["sign"].replace("^", "**"))
            position = token.end()
        self.algebra.spend(len(pieces) // 4)
        return " ".join(pieces)

    def _word(self, node: ast.expr) -> str:
        return self._words[int(node.id[1:])] if isinstance(node, ast.Name) else ""

    def _walk(self, node: ast.expr) -> Vector:
        match node:
            case ast.Name():
                return self._vector_named(self._word(node)) or [self._lookup(self._word(node))]
            case ast.UnaryOp(op=ast.UAdd()):
                return self._walk(node.operand)
            case ast.UnaryOp(op=ast.USub()):
                return [self.algebra.negate(form) for form in self._walk(node.operand)]
            case ast.BinOp():
                return self._binary(node.op, self._walk(node.left), self._walk(node.right))
            case ast.Tuple(elts=[_, *_]):
                return [form for element in node.elts for form in self._walk(element)]
            case ast.Call(func=ast.Name(), args=[_, *_], keywords=[]):
                return self._call(self._word(node.func), node.args)
        raise SyntaxError

    def _vector_named(self, word: str) -> Vector:
        """The vector that a name such as B denotes, from components such as Bx, B_x or B1. Empty if there is none."""
        if word in self._names or word in self._coordinates:
            return []
        # The coordinates' own order comes first, since div and curl pair entries with it.
        space = [self._coordinates[axis] for axis in self._space]
        schemes = self._coordinates, space, [name.lower() for name in space], "xyz", "123"
        for directions, joint in itertools.product(schemes, ("", "_")):
            names = (word + joint + direction for direction in directions)
            members = list(itertools.takewhile(lambda name: name in self._components, names))
            # A vector field on a plane may have a third component, normal to the plane.
            across = f"{word}{joint}z"
            if len(members) == 2 and across in self._components and across not in members:
                members.append(across)
            if len(members) > 1:
                return [self._names[name] for name in members]
        return []

    def _lookup(self, word: str) -> Form:
        if word[0] in "0123456789.":
            return self.algebra.constant(constants.literal(word))
        if word in self._coordinates:
            raise SpecError(
                f"the coordinate {word!r} makes a variable coefficient",
                "only constant coefficients have a kernel, so use a parameter "
                f"(the derivative is diff(..., {word}) or D{word})",
                "make a source that varies a component, and give its values with the data",
            )
        if word not in self._names:
            raise SpecError(
                f"unknown name {quoted(word)}",
                "define it under parameters if it is constant",
                "under components if it is measured",
                suggestion(word, self._names),
            )
        return self._names[word]

    def _binary(self, operator: ast.operator, left: Vector, right: Vector) -> Vector:
        algebra = self.algebra
        if isinstance(operator, ast.Add | ast.Sub):
            if isinstance(operator, ast.Sub):
                right = [algebra.negate(form) for form in right]
            if [{}] in (left, right):  # 0 is also the zero vector of any length
                return right if left == [{}] else left
            if len(left) != len(right):
                raise _LengthError(f"vectors of length {len(left)} and {len(right)} are added", "make them equal")
            return [algebra.add(a, b) for a, b in zip(left, right, strict=True)]
        if isinstance(operator, ast.Pow):
            return [algebra.power(self._single(left), algebra.value(self._single(right), "an exponent"))]
        if isinstance(operator, ast.Div):
            divisor = algebra.value(self._single(right), "a divisor")
            right = [algebra.power(algebra.constant(divisor), sympy.S.NegativeOne)]
        factor, vector = (left, right) if len(left) == 1 else (right, left)
        return [algebra.multiply(self._single(factor), form) for form in vector]

    def _call(self, name: str, arguments: list[ast.expr]) -> Vector:
        if name in self._components and [self._word(node) for node in arguments] == self._coordinates:
            return [self._names[name]]  # u(x, y), as sympy prints it
        if name not in _CALCULUS + _CONSTANT_FUNCTIONS:
            known = (*_CALCULUS, *_CONSTANT_FUNCTIONS)
            raise SpecError(f"unknown function {quoted(name)}", suggestion(name, known))
        if name in ("diff", "Derivative"):
            return self._diff(self._walk(arguments[0]), arguments[1:])
        vector = [form for node in arguments for form in self._walk(node)]
        if name in _CONSTANT_FUNCTIONS:
            self.algebra.spend(_FUNCTION_STEPS)
            argument = self.algebra.value(self._single(vector), f"the argument of {name}")
            return [self.algebra.constant(constants.function(name, argument))]
        return self._vector_calculus(name, vector)

    def _diff(self, vector: Vector, arguments: list[ast.expr]) -> Vector:
        """diff(u, x), diff(u, x, y), diff(u, x, 2) and diff(u, (x, 2))."""
        nodes = [part for node in arguments for part in (node.elts if isinstance(node, ast.Tuple) else [node])]
        counts: list[list[int]] = []
        for word in map(self._word, nodes):
            if word in self._coordinates:
                counts.append([self._coordinates.index(word), 1])
            elif counts and re.fullmatch("[0-9]{1,9}", word):
                counts[-1][1] = int(word)
            else:
                raise SpecError(
                    f"diff is taken along {quoted(word or 'an expression')}, which is not a coordinate",
                    f"use one of {', '.join(self._coordinates)}",
                )
        if not counts:
            raise SpecError("diff has no coordinate", f"write diff(..., {self._coordinates[0]})")
        for axis, count in counts:
            vector = [self._differentiate(form, axis, count) for form in vector]
        return vector

    def _vector_calculus(self, name: str, vector: Vector) -> Vector:
        add, along = self.algebra.add, self._differentiate
        if curved := [one for one in self._coordinates if re.fullmatch(_CURVED, one.lower())]:
            self._warn(
                f"div, curl, grad and laplacian are Cartesian, so {' and '.join(curved)} is taken as a straight axis",
                "write the spec over x, y and z: the commands convert cylindrical, polar and (r, z) maps, "
                "and longitude and latitude",
            )
        if name == "grad":
            return [along(form, axis) for form in vector for axis in self._gradient_axes]
        if name == "laplacian":
            return [add(*(along(form, axis, 2) for axis in self._space)) for form in vector]
        axes = self._space if len(vector) == len(self._space) else self._every_axis
        if len(vector) != len(axes) and (len(axes), len(vector)) != (2, 3):
            raise _LengthError(
                f"{name} has {len(vector)} arguments", f"give one for each of {len(self._space)} coordinates"
            )
        plane = [self._coordinates[axis] for axis in axes]
        if len(vector) > len(plane) and "z" in map(str.lower, plane):
            self._warn(
                f"{name} takes its first two entries along {' and '.join(plane)}, and the third across that plane"
            )
        if name == "div":
            return [add(*(along(form, axis) for form, axis in zip(vector, axes, strict=False)))]
        if len(axes) == 1:
            raise SpecError("curl needs two or three coordinates", "use diff")
        if axes != self._space:
            self._warn_time_included("curl")
        axes = [*axes, len(self._coordinates)]  # the axis normal to a plane
        pairs = [(1, 2), (2, 0), (0, 1)] if len(vector) == 3 else [(0, 1)]
        return [add(along(vector[j], axes[i]), self.algebra.negate(along(vector[i], axes[j]))) for i, j in pairs]

    def _differentiate(self, form: Form, axis: int, count: int = 1) -> Form:
        if any(index is None for index, _ in form):
            raise SpecError("a term without a component is differentiated", "remove it, or write Dx in operators")
        if axis >= self.algebra.dimension:  # a field on a plane does not vary along the normal
            return {}
        operator = self.algebra.power(self.algebra.derivative(axis), sympy.Integer(count))
        return self.algebra.multiply(operator, form)

    @staticmethod
    def _single(vector: Vector) -> Form:
        if len(vector) != 1:
            raise _LengthError(f"a vector of length {len(vector)} is used where a scalar is needed", "give one entry")
        return vector[0]
