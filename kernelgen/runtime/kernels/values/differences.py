"""The stencil q applied to derivatives D^α Θ, to full precision at any distance and any ratio of spacings.

Finite differences lose digits where their step is small compared with the distance r. So at a point far from the
stencil, its moment series is used. At a nearer point, the differences along the coarsest axes, or on the rim of a wide
stencil, are summed explicitly. The same choice is then made for each smaller stencil that remains.
"""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from kernelgen.common.multiindex import AXES, Orders, operand
from kernelgen.common.tensors import Array
from kernelgen.runtime.kernels.formulas import Formula, evaluate
from kernelgen.runtime.kernels.values.green import SERIES_REACH, Green, RadialTerms
from kernelgen.runtime.kernels.values.moment_series import MomentSeries, Radial
from kernelgen.runtime.kernels.values.smooth import SmoothTerms
from kernelgen.runtime.kernels.values.stencil import CORE_STEPS, Stencil
from kernelgen.runtime.numerics import allocator, threads
from kernelgen.runtime.numerics.arguments import in_range

# On a node, g_n is taken at this radius and its polynomial at 0, which gives the limit.
_SMALLEST_RADIUS = 1e-14
# Axes are summed explicitly together while the loss of precision, (radius / finest step)^(2ℓ), stays below this.
_TOLERATED_LOSS = 3e5
# From this loss on, a whole stencil of nearly equal steps is split into a rim and a core.
_PEELED_LOSS = 1e4
# Axes whose steps are within this factor of the coarsest are always summed together.
_SIMILAR_STEPS = 1.3
# Beyond this Re(κ) r, an oscillating pole has decayed to e⁻⁴⁵, which is below round-off.
_DECAYED = 45
_BLOCK = 1 << 15


class Differences:
    """Evaluates q D^α Θ for each α in `orders`, at one grid spacing."""

    def __init__(
        self,
        green: Green,
        formulas: Mapping[str, Formula],
        ell: int,
        k: int,
        spacing: Array,
        orders: Sequence[Orders],
        shape: float = 0.0,
    ) -> None:
        allocator.keep_temporaries()
        self._count = len(orders)
        self._unit = np.float64((ell + k - 1) * spacing.max())
        self._stencil = stencil = Stencil.polyharmonic(ell, k, spacing / self._unit)
        step = min(stencil.spacing.max(), 2 * stencil.spacing.min())
        width = shape * float(np.prod(stencil.spacing)) ** (1 / len(spacing))
        self._groups = []
        for total in sorted(set(map(sum, orders))):
            rows = [row for row, derivative in enumerate(orders) if sum(derivative) == total]
            row_orders = [orders[row] for row in rows]
            with np.errstate(all="ignore"):
                terms: RadialTerms | SmoothTerms
                if shape:
                    terms = SmoothTerms(green.dimension, green.degree + ell, width)
                else:
                    terms = RadialTerms(green, ell, float(self._unit), step, annihilated_degree=2 * ell + total)
                scale = self._unit ** (2 * green.degree - green.dimension - total)
            task = _Task(row_orders, [formulas[operand(one)] for one in row_orders], terms, ell, green.degree, width)
            self._groups.append((rows, scale, _Node(stencil, task), task))

    def __call__(self, points: Array, label: str | None = None) -> Array:
        """The values at (n, d) points, as an array (orders, n). `label` names the progress bar."""
        result = np.empty((self._count, len(points)))

        def fill(block: slice) -> None:
            with np.errstate(all="ignore"):
                x = np.ascontiguousarray(points[block].T) / self._unit
                for rows, scale, node, _ in self._groups:
                    result[rows, block] = in_range(scale * node.apply(x, None))

        threads.each(fill, threads.blocks(len(points), _BLOCK), label)
        return result

    def unstencilled(self, columns: Array) -> Array:
        """D^α Θ without the stencil at (d, n) points, as an array (orders, n).

        It is defined up to an analytic function, and is scaled to match the weights that `stencil` returns.
        """
        result = np.empty((self._count, columns.shape[1]))
        x = columns / self._unit
        with np.errstate(all="ignore"):
            for rows, scale, _, task in self._groups:
                for row, values in zip(rows, task.derivatives(x, None), strict=True):
                    np.multiply(values, scale, out=result[row])
        return result

    def stencil(self) -> Array:
        """The weights of q on the nodes around the origin."""
        stencil = self._stencil
        weights = np.zeros((2 * stencil.steps + 1,) * len(stencil.spacing))
        for images, rest in stencil.split(stencil.axes):
            weights[*(np.rint(images / stencil.spacing).astype(int) + stencil.steps).T] += rest.coefficients.item()
        return weights


@dataclass(frozen=True)
class _Task:
    """The derivatives of Θ that have one total order, with what is needed to evaluate them."""

    orders: Sequence[Orders]
    formulas: Sequence[Formula]
    terms: RadialTerms | SmoothTerms
    ell: int
    green_degree: int
    #: How far from the origin Θ's complex singularities lie.
    width: float

    def radial(self, only: Sequence[int] | None, without: Sequence[int] = ()) -> Radial:
        """The function that gives the terms g_n of all of Θ, or of `only` some poles, less the poles in `without`."""
        if only is None:
            return functools.partial(self.terms, without=without)
        return functools.partial(self.terms.bessel, poles=[pole for pole in only if pole not in without])

    def derivatives(self, x: Array, only: Sequence[int] | None) -> list[Array]:
        """D^α Θ(x) for each α, through the generated formulas."""
        total = sum(self.orders[0])
        low = (total + 1) // 2
        terms = self.radial(only)(np.maximum(_length(x), _SMALLEST_RADIUS), low, total)
        operands = dict(zip(AXES, x, strict=False)) | {f"g{n}": g for n, g in enumerate(terms, low)}
        return [evaluate(formula, operands) for formula in self.formulas]

    def weighted_sum(self, x: Array, offsets: Array, weights: Array, only: Sequence[int] | None) -> Array:
        """Σ_o weights[o] D^α Θ(x − offsets[o])."""
        result = np.empty((len(self.orders), x.shape[1]))
        for block in threads.blocks(x.shape[1], _BLOCK // 2 // len(weights)):
            shifted = (x[:, block, None] - offsets.T[:, None, :]).reshape(len(x), -1)
            for row, values in zip(result, self.derivatives(shifted, only), strict=True):
                row[block] = values.reshape(-1, len(weights)) @ weights
        return result


class _Node:
    """One stencil, applied by its moment series at far points and by explicit sums at near ones."""

    def __init__(self, stencil: Stencil, task: _Task) -> None:
        self._stencil, self._task = stencil, task
        self._series = MomentSeries(stencil, task.orders, task.ell, task.green_degree, task.width)
        kappas = task.terms.kappas
        # The series cannot follow a pole that oscillates within the stencil, but its explicit sum loses no digits.
        oscillating = (kappas.imag != 0) & (abs(kappas) * stencil.radius > SERIES_REACH)
        self._oscillating = np.flatnonzero(oscillating).tolist()
        self._decay = float(np.min((kappas.real / abs(kappas))[~oscillating], initial=1.0))

    def apply(self, x: Array, only: Sequence[int] | None) -> Array:
        r = _length(x)
        far = r >= self._series.start
        result = np.empty((len(self._task.orders), len(r)))
        if far.any():
            radial = self._task.radial(only, without=self._oscillating)
            result[:, far] = self._series(x[:, far], r[far], radial, self._decay)
            for pole in self._oscillating if only is None else set(only) & set(self._oscillating):
                undecayed = far & (self._task.terms.kappas[pole].real * (r - self._stencil.radius) < _DECAYED)
                result[:, undecayed] += self._explicit_sum(x[:, undecayed], [pole])
        if not far.all():
            result[:, ~far] = self._explicit_sum(x[:, ~far], only)
        return result

    def _explicit_sum(self, x: Array, only: Sequence[int] | None) -> Array:
        offsets, weights, children = self._split
        result = self._task.weighted_sum(x, offsets, weights, only) if len(weights) else np.zeros(1)
        for images, child in children:
            shifted = (x[:, None, :] - images.T[:, :, None]).reshape(len(x), -1)
            result = result + child.apply(shifted, only).reshape(len(self._task.orders), len(images), -1).sum(axis=1)
        return result

    @functools.cached_property
    def _split(self) -> tuple[Array, Array, list[tuple[Array, "_Node"]]]:
        """The offsets and weights of single points, and the smaller stencils, each with the offsets where it sits."""
        stencil, exponent = self._stencil, 0.5 / self._task.ell
        tolerated_steps = _TOLERATED_LOSS**exponent
        finest = min(stencil.radius / tolerated_steps, stencil.spacing[stencil.axes].max() / _SIMILAR_STEPS)
        coarse = [axis for axis in stencil.axes if stencil.spacing[axis] >= finest]
        core_steps = max(stencil.steps - 3, min(self._task.ell, CORE_STEPS))
        loss = _PEELED_LOSS if len(stencil.axes) == len(stencil.spacing) else _TOLERATED_LOSS
        if coarse == stencil.axes and stencil.steps > max(core_steps, loss**exponent):
            # The rim's weights are small, and the core's series is valid nearer in than the whole stencil's.
            plain, core = stencil.peel(core_steps)
            children = [(np.zeros((1, len(stencil.spacing))), _Node(core, self._task))]
        else:
            pieces = list(stencil.split(coarse))
            plain = [
                (offset, rest.coefficients.item()) for images, rest in pieces if not rest.axes for offset in images
            ]
            children = [(images, _Node(rest, self._task)) for images, rest in pieces if rest.axes]
        return np.array([offset for offset, _ in plain]), np.array([weight for _, weight in plain]), children


def _length(x: Array) -> Array:
    length: Array = np.sqrt(np.einsum("dn,dn->n", x, x))
    return length
