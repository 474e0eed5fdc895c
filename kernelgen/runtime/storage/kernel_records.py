"""Converts a kernel to plain numbers and back. No formula is stored, because loading one would mean running it."""

from typing import Any

import numpy as np

from kernelgen import limits
from kernelgen.common.multiindex import AXES, operand
from kernelgen.runtime.kernels.dispersion import Dispersion
from kernelgen.runtime.kernels.formulas import radial_formula
from kernelgen.runtime.kernels.kernel import Kernel, Part
from kernelgen.runtime.kernels.operator import Operator
from kernelgen.runtime.kernels.phasors import PhasorKernel
from kernelgen.runtime.kernels.sources import Sources
from kernelgen.runtime.kernels.values.green import Green
from kernelgen.runtime.storage.archive import Record

# Limits on what a file may hold, far above any order of a derivative or size of an operator that the compiler writes.
_MOST_ORDER, _MOST_ROWS = 64, 8 * limits.CONSTRAINTS


def kernel_record(kernel: Kernel) -> Record:
    if isinstance(kernel, PhasorKernel):
        return {"original": kernel_record(kernel.original), "convention": kernel.convention}
    branches = {"dispersion": list(map(_dispersion_record, kernel.dispersion))} if kernel.dispersion else {}
    return {
        **{name: getattr(kernel, name) for name in ("name", "description", "coordinates", "components", "shear")},
        **{name: getattr(kernel, name) for name in ("ell", "k", "shape", "forcing")},
        "green": kernel.green and _green_record(kernel.green),
        "denominator": kernel._denominator and operator_record(kernel._denominator),
        "derivatives": [[name.count(axis) for axis in AXES[: kernel.dimension]] for name in kernel.formulas],
        "parts": [{name: operator_record(one) for name, one in vars(part).items()} for part in kernel.parts],
        "sources": list(map(sources_record, kernel.sources)),
        **branches,
    }


def read_kernel(record: Record) -> Kernel:
    if "original" in record:
        return PhasorKernel(read_kernel(record["original"]), record["convention"])
    names = {key: list(map(str, record[key])) for key in ("coordinates", "components", "shear")}
    dimension = _integer(len(names["coordinates"]), len(AXES))
    constrained, complement = (
        Part(**{name: read_operator(one, dimension) for name, one in part.items()}) for part in record["parts"]
    )
    derivatives = [_orders(listed, dimension) for listed in record["derivatives"]]
    return Kernel(
        name=str(record["name"]),
        description=str(record["description"]),
        coordinates=names["coordinates"],
        components=names["components"],
        shear=names["shear"],
        ell=_integer(record["ell"], limits.ELL),
        k=_integer(record["k"], _MOST_ORDER),
        shape=float(record["shape"]),
        forcing=list(map(float, record["forcing"])),
        green=record["green"] and _read_green(record["green"], dimension),
        denominator=record["denominator"] and read_operator(record["denominator"], dimension),
        derivatives={operand(orders): radial_formula(orders) for orders in derivatives},
        parts=(constrained, complement),
        sources=[read_sources(one, dimension) for one in record["sources"]],
        dispersion=[_read_dispersion(one, dimension) for one in record.get("dispersion", ())],
    )


def operator_record(operator: Operator) -> Record:
    terms = [
        [row, column, operator.orders[index], operator.coefficients[index, row, column]]
        for index, row, column in np.argwhere(operator.coefficients).tolist()
    ]
    return {"shape": operator.shape, "terms": terms}


def read_operator(record: Record, dimension: int) -> Operator:
    rows, columns = (_integer(n, _MOST_ROWS) for n in record["shape"])
    terms = [
        (_integer(row, rows - 1), _integer(column, columns - 1), _orders(orders, dimension), float(weight))
        for row, column, orders, weight in record["terms"]
    ]
    return Operator.from_terms(dimension, (rows, columns), terms)


def sources_record(family: Sources) -> Record:
    return {
        "metric": family.metric,
        "green": _green_record(family.green),
        "operator": operator_record(family.operator),
        "boundary_conditions": family.boundary_conditions,
    }


def read_sources(record: Record, dimension: int) -> Sources:
    green, operator = _read_green(record["green"], dimension), read_operator(record["operator"], dimension)
    return Sources(record["metric"], green, operator, int(record["boundary_conditions"]))


def _dispersion_record(branch: Dispersion) -> Record:
    return {
        "relation": operator_record(branch.relation),
        "polarisations": operator_record(branch.polarisations),
        "multiplicity": branch.multiplicity,
    }


def _read_dispersion(record: Record, dimension: int) -> Dispersion:
    relation, polarisations = (read_operator(record[name], dimension) for name in ("relation", "polarisations"))
    return Dispersion(relation, polarisations, _integer(record["multiplicity"], _MOST_ORDER))


def _green_record(green: Green) -> Record:
    def pair(number: complex) -> list[float]:
        return [number.real, number.imag]

    return {
        "denominator": green.denominator,
        "thin_plates": list(green.thin_plate.items()),
        "poles": [[pair(square), list(map(pair, weights))] for square, weights in green.poles.items()],
    }


def _read_green(record: Record, dimension: int) -> Green:
    def number(pair: list[float]) -> complex:
        return complex(*pair) if pair[1] else float(pair[0])

    thin_plates = {_integer(j, _MOST_ORDER): float(weight) for j, weight in record["thin_plates"]}
    poles = {number(square): list(map(number, weights)) for square, weights in record["poles"]}
    return Green(dimension, list(map(float, record["denominator"])), thin_plates, poles)


def _orders(given: Any, dimension: int) -> tuple[int, ...]:
    if len(given) != dimension or sum(given) > _MOST_ORDER:
        raise ValueError(f"a derivative has the orders {given}")
    return tuple(_integer(n, _MOST_ORDER) for n in given)


def _integer(number: Any, most: int) -> int:
    if type(number) is not int or not 0 <= number <= most:
        raise ValueError(f"{number} is not a whole number from 0 to {most}")
    return number
