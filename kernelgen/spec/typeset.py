"""Names and equations in LaTeX, as an author would write them. The output needs the amsmath package."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence

import sympy
from sympy.printing.latex import greek_letters_set, tex_greek_dictionary

from kernelgen.common.multiindex import AXES

# The significant digits of a number that is shown as a decimal.
_DIGITS = 12


class Typesetter:
    """Typesets names and equations over the coordinates of one spec."""

    def __init__(self, coordinates: Sequence[str]) -> None:
        self._coordinates = tuple(coordinates)
        self._indices = "".join([AXES, *(name for name in coordinates if len(name) == 1)])

    def name(self, name: str) -> str:
        """A name in LaTeX: Bx becomes B with a subscript, rho a Greek letter, and any other word upright text."""
        stem, _, subscript = name.partition("_")
        if not stem:
            return _word(name)
        if not subscript and not _is_letter(stem):
            splits = ((stem[:length], stem[length:]) for length in range(1, len(stem)))
            indexed = (pair for pair in splits if _is_letter(pair[0]) and self._is_index(pair[1]))
            stem, subscript = next(indexed, (stem, ""))
        if not subscript:
            return _word(stem)
        lowered = " ".join(map(_word, subscript)) if self._is_index(subscript) else _word(subscript)
        return f"{_word(stem)}_{{{lowered}}}"

    def along_axes(self, letter: str) -> list[str]:
        """The letter with each coordinate as its subscript, such as ∂_x and ∂_y."""
        return [f"{letter}_{{{self.name(coordinate)}}}" for coordinate in self._coordinates]

    def applied(self, operator: sympy.Matrix, operands: Iterable[str]) -> list[str]:
        """Each row of a matrix of polynomials in Dx, Dy, …, acting on operands that are typeset already."""
        derivatives = (sympy.Symbol(f"D{coordinate}") for coordinate in self._coordinates)
        names = dict(zip(derivatives, self.along_axes(r"\partial"), strict=True))
        return combinations(operator, list(operands), names)

    def equations(self, operator: sympy.Matrix, components: Sequence[str], forcing: Sequence[float]) -> list[str]:
        """The rows of L(D) u = c, for an aligned environment."""
        sides = zip(self.applied(operator, map(self.name, components)), forcing, strict=True)
        return [f"{left} &= {formula(sympy.Rational(repr(constant)))}" for left, constant in sides]

    def _is_index(self, text: str) -> bool:
        return text.isdigit() or all(letter in self._indices for letter in text)


def formula(expression: sympy.Expr, names: Mapping[sympy.Symbol, str] | None = None) -> str:
    decimals = {
        number: sympy.Float(number, _DIGITS) for number in expression.atoms(sympy.Rational) if _is_decimal(number)
    }
    return str(sympy.latex(expression.xreplace(decimals), symbol_names=dict(names or {}), min=-4, max=6))


def _is_decimal(number: sympy.Rational) -> bool:
    """Whether to show a number as a decimal: if it looks like one, as 11/10000 does, or is too long as a fraction."""
    if max(abs(number.p), number.q) >= 10**_DIGITS:
        return True
    return bool(number.q % 5 == 0 and 10**_DIGITS % number.q == 0)


def combinations(matrix: sympy.Matrix, operands: Sequence[str], names: Mapping[sympy.Symbol, str]) -> list[str]:
    """Each row of `matrix` times `operands`, as a sum in LaTeX with every factor before its operand."""
    rows = []
    for row in matrix.tolist():
        terms = [_term(factor, operand, names) for factor, operand in zip(row, operands, strict=True) if factor != 0]
        rows.append(" ".join(terms).removeprefix("+ ") or "0")
    return rows


def _term(factor: sympy.Expr, operand: str, names: Mapping[sympy.Symbol, str]) -> str:
    is_negative = all(term.could_extract_minus_sign() for term in sympy.Add.make_args(factor))
    sign, size = ("-", -factor) if is_negative else ("+", factor)
    if size.is_Add:
        return rf"{sign} \left({formula(size, names)}\right) {operand}"
    number, rest = size.as_independent(*names, as_Add=False)
    return " ".join([sign, *(formula(part, names) for part in (number, rest) if part != 1), operand])


def greek_name(word: str) -> str:
    """A Greek letter's name, such as theta for θ. Any other word is kept."""
    greek = len(word) == 1 and re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(word, ""))
    if not greek:
        return word
    name = greek[2].lower().replace("lamda", "lambda")
    return name if greek[1] == "SMALL" else name.capitalize()


def _is_letter(word: str) -> bool:
    return len(word) == 1 or word.lower() in greek_letters_set


def _word(word: str) -> str:
    word = greek_name(word)
    if word.lower() in greek_letters_set and word in (word.lower(), word.capitalize()):
        return str(tex_greek_dictionary.get(word, f"\\{word}"))
    if len(word) == 1 and word != "_":
        return word
    letters = (rf"{{{_word(letter)}}}" if greek_name(letter) != letter else letter for letter in word)
    return r"\mathrm{" + "".join(letters).replace("_", r"\_") + "}"
