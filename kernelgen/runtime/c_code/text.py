"""Numbers, sums and comments as C source text."""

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
        """Reorders rows (derivatives · components, ...) from derivative by derivative to the order of the entries."""
        return rows.reshape(len(self.derivatives), -1, *rows.shape[1:]).swapaxes(0, 1).reshape(rows.shape)


def number(value: float) -> str:
    """A C literal that preserves every digit."""
    return repr(float(value))


def table(name: str, values: Array) -> Table:
    texts = list(map(repr, np.asarray(values, float).ravel().tolist()))
    lines = (", ".join(texts[start : start + _ON_A_LINE]) for start in range(0, len(texts), _ON_A_LINE))
    return Table(name, len(texts), ",\n    ".join(lines))


def linear(terms: Iterable[tuple[float, Sequence[str]]]) -> str:
    """The C expression Σ weight · Π factors. It is empty if all weights are 0."""
    products = []
    for weight, factors in terms:
        if weight:
            size = [] if factors and abs(weight) == 1 else [number(abs(weight))]
            products.append(("+ " if weight > 0 else "- ") + " * ".join([*size, *factors]))
    return " ".join(products).removeprefix("+ ")


def powers(name: str, exponents: Iterable[int]) -> list[str]:
    """The factors of the monomial Π name[axis]^exponent, such as ["s[0]", "s[0]", "s[1]"]."""
    return [f"{name}[{axis}]" for axis, exponent in enumerate(exponents) for _ in range(exponent)]


def comment(text: str) -> str:
    """The text as printable ASCII that cannot end a C comment, start one, or join two lines."""
    escaped = json.dumps(text)[1:-1].replace('\\"', '"').replace("\x7f", " ")
    separated = re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", escaped)  # "??" starts a trigraph
    return f"{separated}." if separated.endswith("\\") else separated
