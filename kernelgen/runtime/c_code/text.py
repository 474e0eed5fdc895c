"""Numbers, sums and free text as C."""

import json
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from kernelgen.common.multiindex import Orders
from kernelgen.common.tensors import Array

_ON_A_LINE = 4


class Table(NamedTuple):
    name: str
    size: int
    text: str


class Output(NamedTuple):
    """An exported function. Its entry [i · len(derivatives) + j] is derivative j of component i."""

    name: str
    components: int
    derivatives: tuple[Orders, ...]

    def entries(self, rows: Array) -> Array:
        """(derivatives · components, ...) in the order of the entries."""
        return rows.reshape(len(self.derivatives), -1, *rows.shape[1:]).swapaxes(0, 1).reshape(rows.shape)


def number(value: float) -> str:
    """With every digit."""
    return repr(float(value))


def table(name: str, values: Array) -> Table:
    texts = list(map(repr, np.asarray(values, float).ravel().tolist()))
    lines = (", ".join(texts[start : start + _ON_A_LINE]) for start in range(0, len(texts), _ON_A_LINE))
    return Table(name, len(texts), ",\n    ".join(lines))


def linear(terms: Iterable[tuple[float, Sequence[str]]]) -> str:
    """Σ weight · Π factors. Empty if all weights are 0."""
    products = []
    for weight, factors in terms:
        if weight:
            size = [] if factors and abs(weight) == 1 else [number(abs(weight))]
            products.append(("+ " if weight > 0 else "- ") + " * ".join([*size, *factors]))
    return " ".join(products).removeprefix("+ ")


def powers(name: str, exponents: Iterable[int]) -> list[str]:
    """The factors of a monomial in the entries of an array."""
    return [f"{name}[{axis}]" for axis, exponent in enumerate(exponents) for _ in range(exponent)]


def comment(text: str) -> str:
    """Printable ASCII that can neither end a comment, nor start one, nor join two lines."""
    escaped = json.dumps(text)[1:-1].replace('\\"', '"').replace("\x7f", " ")
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", escaped) + "." * escaped.endswith("\\")
