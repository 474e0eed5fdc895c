"""Standard errors of any quantity that follows from a field, from its spread over posterior draws."""

from __future__ import annotations

import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from importlib import import_module
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kernelgen.common.tensors import Array
from kernelgen.errors import KernelgenError, quoted
from kernelgen.runtime.numerics.arguments import positive_integer

#: The spread of this many draws gives a standard error with a relative accuracy of 1 / √(2 · 32) = 1/8.
DRAWS = 32


class NoErrorBarsError(KernelgenError):
    """The field, or a term of it, does not come from `fit`."""


class Seeds:
    """A seed for each fit in a sum. The parts of one fit share a seed and are drawn jointly; fits are independent."""

    def __init__(self, first: int) -> None:
        self._first, self._fits = first, list[object]()

    def of(self, fit: object) -> int:
        number = next((n for n, known in enumerate(self._fits) if known is fit), len(self._fits))
        if number == len(self._fits):
            self._fits.append(fit)
        if number == 0:
            return self._first
        return int(np.random.SeedSequence([self._first, number]).generate_state(1)[0])


class ErrorBars(ABC):
    """The error bars of a fit, of its complement, or of a sum of such fields."""

    @abstractmethod
    def _draws(self, count: int, seeds: Seeds) -> list[Any]: ...

    def draws(self, count: int, seed: int = 0) -> list[Any]:
        """`count` random fields from the posterior, each of which could have produced the samples.

        The spread of any quantity over them is its standard error. The draws of a fit obey its constraints. With the
        same count and seed, the k-th draws of a fit and of its complement form one joint draw.
        """
        count = positive_integer(count, "count")
        if not isinstance(seed, numbers.Integral) or seed < 0:
            raise KernelgenError(f"the seed is {quoted(seed)}", "give a whole number, 0 or more")
        return self._draws(count, Seeds(int(seed)))

    def std(self, points: ArrayLike, nu: Sequence[int] | None = None) -> Array:
        """The standard error of each component, or of its derivative `nu`, at (..., d) points, as (..., m).

        It is estimated from 32 posterior draws, and so is accurate to about 12%.
        """
        return spread(self, lambda field: field(points, nu), points)

    def derived_std(self, name: str, points: ArrayLike, **options: Any) -> Array:
        """The standard error of `derived`, which takes the same arguments.

        It is estimated from 32 posterior draws, and so is accurate to about 12%. That of the pressure is
        `Pressure.std`. A potential's constant is arbitrary, so its error is measured from its mean over the samples.
        """
        return np.asarray(quantities().standard_error(self, name, points, **options))


def spread(field: Any, quantity: Callable[[Any], Array], points: ArrayLike) -> Array:
    """The rms difference of the quantity between the draws and the field, or the fill value outside its region."""
    return where_answered(field, points, rms_change(quantity, field, field.draws))


def rms_change(quantity: Callable[[Any], Array], field: Any, draws: Callable[[int], Iterable[Any]]) -> Array:
    """√mean |quantity(draw) − quantity(field)|², where `draws(n)` returns n draws of the field."""
    mean = quantity(field)
    with np.errstate(invalid="ignore"):  # the fill value may be infinite
        return np.asarray(np.sqrt(sum(abs(quantity(draw) - mean) ** 2 for draw in draws(DRAWS)) / DRAWS))


def where_answered(field: Any, points: ArrayLike, values: Array) -> Array:
    """The values, with the field's fill value at the points outside its region."""
    answers = field._has_value(points)
    if answers.all():
        return np.asarray(values)
    trailing = (..., *[None] * (np.ndim(values) - answers.ndim))
    return np.asarray(np.where(answers[trailing], values, field(points)[..., 0][trailing]))


def quantities() -> Any:
    """The module of derived quantities. It imports the fields, so it can be imported only at the call."""
    return import_module("kernelgen.runtime.flow.derived")
