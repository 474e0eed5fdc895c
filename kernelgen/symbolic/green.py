"""The Green function Θ of den(Δ) Δ^ℓ, by partial fractions of 1 / (den(t) t^ℓ)."""

import math
from dataclasses import dataclass

import mpmath
import sympy
from sympy.polys.rings import PolyElement

# Poles whose κ differ by less than this fraction have large weights that cancel, so they are merged.
_CLOSE = 0.03
# The working precision, which must survive that cancellation.
_DIGITS = 150
# A merged series is cut where its terms have fallen by this many digits.
_FLOAT_DIGITS = 16
# A pole is real if its imaginary part is below this fraction of its modulus.
_REAL = 1e-40


@dataclass(frozen=True)
class Pole:
    """Σ_j weights[j-1] / (t − κ²)^j, with κ² = `square`. A complex pole implies its conjugate too."""

    square: complex
    weights: tuple[complex, ...]


@dataclass(frozen=True)
class Green:
    #: j -> the exact weight of 1/t^j, whose Green function is the thin plate spline φ_j.
    thin_plate: dict[int, sympy.Expr]
    #: The Sobolev terms, by rising |κ|.
    poles: tuple[Pole, ...]


def derive_green(denominator: PolyElement, ell: int) -> Green:
    (t,) = denominator.ring.gens
    order = denominator.tail_degree() + ell
    regular = denominator.exquo(t ** denominator.tail_degree())
    series = regular.half_gcdex(t**order)[0] if order else t.ring.zero  # series · regular = 1 + O(t^order)
    thin_plate = {order - power: t.ring.domain.to_sympy(value) for (power,), value in sorted(series.items())}
    # mpmath's global precision would be shared with other threads.
    context = mpmath.mp.clone()
    context.dps = _DIGITS
    roots = [(root, count) for factor, count in regular.sqf_list()[1] for root in _roots(factor, context)]
    exact = [(root, _weights(root, count, [(context.zero, order), *roots])) for root, count in roots]
    poles = [_merged(cluster) for cluster in _clusters(exact)]
    upper = [pole for pole in poles if pole.square.imag >= 0]
    return Green(thin_plate, tuple(sorted(upper, key=lambda pole: (abs(pole.square), pole.square.imag))))


_ExactPole = tuple[mpmath.mpc, list[mpmath.mpc]]


def _roots(factor: PolyElement, context: mpmath.MPContext) -> list[mpmath.mpc]:
    values = [context.mpf(str(factor.ring.domain.to_sympy(c).evalf(_DIGITS))) for c in factor.to_dense()]
    # The iteration's tolerance is absolute, so bring the roots near 1 first.
    scale = abs(values[-1] / values[0]) ** (context.one / (len(values) - 1))
    scaled = [value / scale**power for power, value in enumerate(values)]
    return [root * scale for root in context.polyroots(scaled, maxsteps=2000, extraprec=10 * _DIGITS)]


def _weights(root: mpmath.mpc, count: int, roots: list[tuple[mpmath.mpc, int]]) -> list[mpmath.mpc]:
    """The weights of 1/(t − root)^j for j = 1 … count: the other factors' Taylor coefficients there, in reverse."""
    series = [1] + [0] * (count - 1)
    for other, multiplicity in roots:
        for _ in range(0 if other == root else multiplicity):
            for power in range(count):  # divide by (t − root) + (root − other)
                series[power] = (series[power] - (series[power - 1] if power else 0)) / (root - other)
    return series[::-1]


def _clusters(poles: list[_ExactPole]) -> list[list[_ExactPole]]:
    clusters: list[list[_ExactPole]] = []
    for pole in poles:
        kappa = pole[0] ** 0.5
        near = [c for c in clusters if any(abs(root**0.5 - kappa) < _CLOSE * abs(kappa) for root, _ in c)]
        clusters = [c for c in clusters if c not in near] + [[pole, *(member for c in near for member in c)]]
    return clusters


def _merged(cluster: list[_ExactPole]) -> Pole:
    """One Laurent series about the cluster's centre, cut where its terms fall below round-off."""
    centre = sum(root for root, _ in cluster) / len(cluster)
    length = sum(len(weights) for _, weights in cluster)
    is_real = abs(centre.imag) < _REAL * abs(centre)
    if len(cluster) > 1:
        # The series converges as far as the branch cut along the negative axis allows.
        reach = abs(centre) if centre.real > 0 or is_real else abs(centre.imag)
        spread = min(max(abs(root - centre) for root, _ in cluster) / reach, 0.5)
        length += math.ceil(-_FLOAT_DIGITS / mpmath.log10(spread))
    weights = [
        sum(
            weight * math.comb(j, i) * (root - centre) ** (j - i)
            for root, root_weights in cluster
            for i, weight in enumerate(root_weights[: j + 1])
        )
        for j in range(length)
    ]
    if is_real:
        return Pole(float(centre.real), tuple(float(weight.real) for weight in weights))
    return Pole(complex(centre), tuple(map(complex, weights)))
