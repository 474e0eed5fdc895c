"""Expressions to forms. The text is parsed and walked with an allow-list, never evaluated."""

import ast
import difflib
import re
from collections.abc import Iterable, Sequence

import sympy

from kernelgen import limits
from kernelgen.errors import SpecError, quoted
from kernelgen.spec import constants
from kernelgen.spec.forms import Algebra, Form

_TOKEN = re.compile(
    r"\s*(?:(?P<word>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|[^\W\d]\w*)|(?P<sign>\*\*|[-+*/^(),]))"
)
_CALCULUS = ("diff", "Derivative", "div", "curl", "grad", "laplacian")
_CONSTANT_FUNCTIONS = ("sqrt", *constants.FUNCTIONS)
_CONSTANTS = {"pi": sympy.pi}

# curl and grad give several forms; a scalar is a vector of one.
Vector = list[Form]


def suggestion(word: str, known: Iterable[str]) -> str:
    """The remedy for an unknown word."""
    known = list(known)
    close = difflib.get_close_matches(word[: limits.NAME_CHARACTERS], known, n=1)
    return f"did you mean {close[0]!r}?" if close else f"use one of {', '.join(known)}"


class Parser:
    """Reads expressions in one spec's coordinates, components and parameters."""

    def __init__(self, coordinates: Sequence[str], components: Sequence[str]) -> None:
        self.algebra = Algebra(len(coordinates))
        self._coordinates = list(coordinates)
        self._components = list(components)
        self._words: list[str] = []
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
        """Left side minus right side."""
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
        self._words, pieces, position = [], [], 0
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
                return [self._lookup(self._word(node))]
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

    def _lookup(self, word: str) -> Form:
        if word[0] in "0123456789.":
            return self.algebra.constant(constants.literal(word))
        if word in self._coordinates:
            raise SpecError(
                f"the coordinate {word!r} makes a variable coefficient",
                "only constant coefficients have a kernel, so use a parameter "
                f"(the derivative is diff(..., {word}) or D{word})",
            )
        if word not in self._names:
            raise SpecError(
                f"unknown name {quoted(word)}", f"define it under parameters, or {suggestion(word, self._names)}"
            )
        return self._names[word]

    def _binary(self, operator: ast.operator, left: Vector, right: Vector) -> Vector:
        algebra = self.algebra
        if isinstance(operator, ast.Add | ast.Sub):
            if isinstance(operator, ast.Sub):
                right = [algebra.negate(form) for form in right]
            if [{}] in (left, right):  # 0 serves as a vector of any length
                return right if left == [{}] else left
            if len(left) != len(right):
                raise SpecError(f"vectors of length {len(left)} and {len(right)} are added", "make them equal")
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
            self.algebra.spend(200)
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
                    f"diff is taken along {quoted(word or 'an expression')}, which is no coordinate",
                    f"use one of {', '.join(self._coordinates)}",
                )
        if not counts:
            raise SpecError("diff has no coordinate", f"write diff(..., {self._coordinates[0]})")
        for axis, count in counts:
            vector = [self._differentiate(form, axis, count) for form in vector]
        return vector

    def _vector_calculus(self, name: str, vector: Vector) -> Vector:
        add, along, axes = self.algebra.add, self._differentiate, range(self.algebra.dimension)
        if name == "grad":
            return [along(form, axis) for form in vector for axis in axes]
        if name == "laplacian":
            return [add(*(along(form, axis, 2) for axis in axes)) for form in vector]
        if len(vector) != len(axes) and (name, len(axes), len(vector)) != ("curl", 2, 3):
            raise SpecError(f"{name} has {len(vector)} arguments", f"give one for each of {len(axes)} coordinates")
        if name == "div":
            return [add(*(along(vector[axis], axis) for axis in axes))]
        if len(axes) == 1:
            raise SpecError("curl needs two or three coordinates", "use diff")
        pairs = [(1, 2), (2, 0), (0, 1)] if len(vector) == 3 else [(0, 1)]
        return [add(along(vector[j], i), self.algebra.negate(along(vector[i], j))) for i, j in pairs]

    def _differentiate(self, form: Form, axis: int, count: int = 1) -> Form:
        if any(index is None for index, _ in form):
            raise SpecError("a term without a component is differentiated", "remove it, or write Dx in operators")
        if axis >= self.algebra.dimension:  # a plane's fields do not vary across it
            return {}
        operator = self.algebra.power(self.algebra.derivative(axis), sympy.Integer(count))
        return self.algebra.multiply(operator, form)

    @staticmethod
    def _single(vector: Vector) -> Form:
        if len(vector) != 1:
            raise SpecError(f"a vector of length {len(vector)} stands where a scalar is needed", "give one entry")
        return vector[0]
