"""Standard errors of anything that a field gives, from the spread of its draws."""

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

#: Their spread gives a standard error within an eighth.
DRAWS = 32


class NoErrorBarsError(KernelgenError):
    """The field, or a term of it, is no fit."""


class Seeds:
    """The parts of one fit share a seed, so that they are drawn together. Other fits get other seeds."""

    def __init__(self, first: int) -> None:
        self._first, self._fits = first, list[object]()

    def of(self, fit: object) -> int:
        number = next((n for n, known in enumerate(self._fits) if known is fit), len(self._fits))
        self._fits[number : number + 1] = [fit]
        return int(np.random.SeedSequence([self._first, number]).generate_state(1)[0]) if number else self._first


class ErrorBars(ABC):
    """Of a fit, its complement, or a sum of such fields."""

    @abstractmethod
    def _draws(self, count: int, seeds: Seeds) -> list[Any]: ...

    def draws(self, count: int, seed: int = 0) -> list[Any]:
        """Random fields from the posterior, which give the error bars of anything that is computed from a field.

        Those of a fit obey its constraints. With the same count and seed, those of its complement belong to them.
        """
        count = positive_integer(count, "count")
        if not isinstance(seed, numbers.Integral) or seed < 0:
            raise KernelgenError(f"the seed is {quoted(seed)}", "give a whole number from 0 on")
        return self._draws(count, Seeds(int(seed)))

    def std(self, points: ArrayLike, nu: Sequence[int] | None = None) -> Array:
        """The standard error of each component, or of its derivative `nu`, at (..., d) points, as (..., m)."""
        return spread(self, lambda field: field(points, nu), points)

    def derived_std(self, name: str, points: ArrayLike, **options: Any) -> Array:
        """The standard error of `derived`, with the same arguments. From 32 draws, it is good to an eighth."""
        return np.asarray(quantities().standard_error(self, name, points, **options))


def spread(field: Any, quantity: Callable[[Any], Array], points: ArrayLike) -> Array:
    """The rms of the quantity's change from the field to its draws. Beyond the field's region it is the fill value."""
    return where_answered(field, points, rms_change(quantity, field, field.draws))


def rms_change(quantity: Callable[[Any], Array], field: Any, draws: Callable[[int], Iterable[Any]]) -> Array:
    """√mean |quantity(draw) − quantity(field)|². `draws` gives as many of them as it is asked for."""
    mean = quantity(field)
    with np.errstate(invalid="ignore"):  # the fill value may be infinite
        return np.asarray(np.sqrt(sum(abs(quantity(draw) - mean) ** 2 for draw in draws(DRAWS)) / DRAWS))


def where_answered(field: Any, points: ArrayLike, values: Array) -> Array:
    """With the fill value at the points that lie beyond the field's region."""
    answers = field._answers(points)
    if answers.all():
        return np.asarray(values)
    trailing = (..., *[None] * (np.ndim(values) - answers.ndim))
    return np.asarray(np.where(answers[trailing], values, field(points)[..., 0][trailing]))


def quantities() -> Any:
    """That module knows pressures and walls, so it lies above the fields and is bound at the call."""
    return import_module("kernelgen.runtime.flow.derived")
