"""What the template needs to sum a layer of sources.

Every derivative of a radial Green function Θ(r) is a sum of monomials times the radial terms g_n = (r⁻¹ d/dr)ⁿ Θ.
"""

import math
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from kernelgen.common.multiindex import operand
from kernelgen.common.tensors import Array
from kernelgen.errors import KernelgenError
from kernelgen.runtime.c_code import text as c_text
from kernelgen.runtime.c_code.text import Output, Table
from kernelgen.runtime.fields.sources.layers import Layer
from kernelgen.runtime.kernels.formulas import radial_terms
from kernelgen.runtime.kernels.values.green import Green, RadialTerms, thin_plate_factor

# C99 has no Bessel functions, so such terms are tabulated as Chebyshev series of this length, on panels of log r.
_NODES = 16
# The table starts at this r, in units of the layer's distance from the samples.
_NEAREST = 1e-4
# The number of panels is doubled until the last coefficients of every series are below `_TAIL` times its largest.
_FEWEST_PANELS, _MOST_PANELS = 64, 4096
_TAIL = 1e-12


class LayerCode:
    def __init__(self, name: str, layer: Layer, strengths: Array, bounds: Array) -> None:
        self._layer, family = layer, layer.family
        self.tables: list[Table] = [
            c_text.table(f"{name}_sources", np.c_[layer.positions, strengths.reshape(layer.shape).T])
        ]
        self._panels: dict[str, float] | None = None
        if family.green.poles:
            extent = np.linalg.norm(np.ptp(np.vstack([bounds, layer.positions]), axis=0))
            farthest = 1.01 * extent * np.linalg.norm(family.transform, 2) / layer.distance
            series = _chebyshev_series(family.green, layer.distance, float(farthest), family.operator.degree + 1)
            self.tables.append(c_text.table(f"{name}_radial", series))
            width = math.log(farthest / _NEAREST) / series.shape[1]
            self._panels = {"start": math.log(_NEAREST), "width": width, "count": series.shape[1], "nodes": _NODES}

    def function(self, weight: float, output: Output) -> dict[str, Any]:
        layer, family = self._layer, self._layer.family
        matrices = [family.matrices(nu, layer.distance) for nu in output.derivatives]
        orders = sorted(set().union(*matrices))
        zero = np.zeros(family.operator.shape)
        rows = np.concatenate(
            [np.stack([by_orders.get(one, zero) for one in orders], axis=1) for by_orders in matrices]
        )
        mixing = output.entries(weight * rows)
        used = [(int(n), int(column)) for n, column in np.argwhere(mixing.any(axis=0))]
        expansions = {orders[n]: radial_terms(orders[n]) for n, _ in used}
        return {
            "kind": "sources",
            "count": len(layer.positions),
            "width": layer.positions.shape[1] + layer.shape[0],
            "offsets": [
                c_text.linear((weight, [f"(x[{axis}] - source[{axis}])"]) for axis, weight in enumerate(row))
                for row in family.transform / layer.distance
            ],
            "panels": self._panels,
            "radial": {
                n: None if self._panels else _thin_plates(family.green, layer.distance, n)
                for n in sorted({term.order for terms in expansions.values() for term in terms})
            },
            "derivatives": {
                operand(orders_of_term): c_text.linear(
                    (one.weight, [*c_text.powers("y", one.powers), f"g{one.order}"]) for one in terms
                )
                for orders_of_term, terms in expansions.items()
            },
            "sums": [(operand(orders[n]), layer.positions.shape[1] + column) for n, column in used],
            "entries": [
                c_text.linear((row[column], [f"sums[{k}]"]) for k, column in enumerate(used)) for row in mixing
            ],
        }


def _thin_plates(green: Green, unit: float, order: int) -> str:
    """The C expression of g_n, with n = `order`, for Θ = Σ weight · r^p, where each term has a factor log r in a plane.

    It applies r⁻¹ d/dr [r^p (a + b log r)] = r^(p−2) (p a + b + p b log r) n times.
    """
    terms: list[tuple[float, list[str]]] = []
    for j, weight in green.thin_plate.items():
        size = weight * unit ** (2 * (j - green.degree)) * thin_plate_factor(j, green.dimension)
        power = 2 * j - green.dimension
        plain, logarithmic = (0.0, size) if green.dimension == 2 else (size, 0.0)
        for _ in range(order):
            plain = power * plain + logarithmic
            logarithmic = power * logarithmic
            power = power - 2
        factors = ["r" if power > 0 else "inverse"] * abs(power)
        terms += [(plain, factors), (logarithmic, [*factors, "log(r)"])]
    return c_text.linear(terms) or "0.0"


def _chebyshev_series(green: Green, unit: float, farthest: float, highest: int) -> Array:
    """The Chebyshev coefficients of g_0 … g_highest, indexed [n, panel, degree]."""
    terms = RadialTerms(green, 0, unit, math.inf, 0)
    nodes = chebyshev.chebpts1(_NODES)
    panels = _FEWEST_PANELS
    while panels <= _MOST_PANELS:
        radii = _NEAREST * (farthest / _NEAREST) ** ((np.arange(panels)[:, None] + (1 + nodes) / 2) / panels)
        with np.errstate(under="ignore"):
            values = terms(radii.ravel(), 0, highest).reshape(-1, _NODES)
        series = chebyshev.chebfit(nodes, values.T, _NODES - 1).T.reshape(highest + 1, panels, _NODES)
        sizes = abs(series).max(axis=2)
        # A term that has decayed needs no relative precision.
        if np.all(abs(series[..., -2:]).max(axis=2) <= _TAIL * (sizes + 1e-30 * sizes.max())):
            return np.asarray(series)
        panels *= 2
    raise KernelgenError("the box spans too many wavelengths to tabulate the Green function in C", "use `save`")
