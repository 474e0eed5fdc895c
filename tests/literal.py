"""The literal kernel formula in high precision. It shares only M(D) and den(t) with the product."""

import functools
import itertools
import math
from collections import defaultdict

import mpmath
import numpy as np
import sympy

from kernelgen.symbolic.derivation import derive

mp = mpmath.mp.clone()
mp.dps = 220


def stencil(ell, k, spacing):
    """offset -> weight, by expanding the polynomial in sympy."""
    deltas = sympy.symbols(f"d:{len(spacing)}")
    inner = sum(
        sympy.Rational((-1) ** i * 2 * math.factorial(i) ** 2, math.factorial(2 * i + 2))
        * delta ** (i + 1)
        / sympy.Rational(h) ** 2
        for delta, h in zip(deltas, spacing, strict=True)
        for i in range(k)
    )
    weights = defaultdict(int)
    for powers, value in (sympy.Poly(inner, *deltas) ** ell).terms():
        if sum(powers) < ell + k:
            for offset in itertools.product(*(range(-a, a + 1) for a in powers)):
                signed = ((-1) ** abs(a + o) * math.comb(2 * a, a + o) for a, o in zip(powers, offset, strict=True))
                weights[offset] += value * math.prod(signed)
    return {offset: mp.mpf(value.p) / value.q for offset, value in weights.items()}


def _number(value):
    return mp.mpf(str(sympy.N(value, mp.dps)))


def _radial(denominator, ell, dimension):
    """g(n, r), with repeated poles pulled apart by 1e-15 so that only simple ones are needed."""
    poly = sympy.Poly(denominator.as_expr(), sympy.Symbol("t"), extension=True)
    zeros = min(power for (power,) in poly.monoms())
    roots = [
        root * (1 + copy * mp.mpf(10) ** -15)
        for factor, count in poly.exquo(sympy.Poly(poly.gen**zeros, poly.gen)).sqf_list()[1]
        for root in mp.polyroots([_number(c) for c in factor.all_coeffs()], maxsteps=900, extraprec=900)
        for copy in range(count)
    ]
    order = zeros + ell
    residues = [1 / (root**order * mp.fprod(root - other for other in roots if other != root)) for root in roots]
    plates = {j: -mp.fsum(w * z ** (j - 1) for w, z in zip(residues, roots, strict=True)) for j in range(1, order + 1)}
    half = mp.mpf(dimension) / 2

    @functools.cache
    def g(n, r):
        total = 0
        for j, weight in (plates if roots else {order: 1}).items():
            product = math.prod(2 * j - 2 * i - dimension for i in range(j) if 2 * i != 2 * j - dimension)
            factor = mp.gamma(half) / (2**j * mp.pi**half * math.factorial(j - 1) * product)
            plain, logarithmic = (0, factor) if dimension == 2 else (factor, 0)
            for step in range(n):
                power = 2 * j - dimension - 2 * step
                plain, logarithmic = power * plain + logarithmic, power * logarithmic
            total += weight * r ** (2 * j - dimension - 2 * n) * (plain + logarithmic * mp.log(r))
        for weight, root in zip(residues, roots, strict=True):
            kappa = mp.sqrt(root)
            bessel = _bessel(abs(half - 1 + n), kappa * r)
            total -= weight * (2 * mp.pi) ** -half * (-1) ** n * (kappa / r) ** (half - 1 + n) * bessel
        return mp.re(total)

    return g


@functools.lru_cache(maxsize=4096)
def _bessel(order, z):
    if order >= 2:
        return _bessel(order - 2, z) + 2 * (order - 1) / z * _bessel(order - 1, z)
    if order % 1:
        return mp.sqrt(mp.pi / (2 * z)) * mp.exp(-z) * (1 + (order - 0.5) / z)
    if mp.re(z) > 150:
        return mp.zero
    with mp.extradps(int(abs(z))):  # mpmath's besselk is slow at whole orders: sum the series
        n, term, k = int(order), (z / 2) ** int(order), 0
        total, logarithm, digamma = n / z, mp.log(z / 2), n / 2 - mp.euler
        while abs(term) > mp.eps:
            total += (-1) ** n * term * (digamma - logarithm)
            k += 1
            term *= z * z / (4 * k * (k + n))
            digamma += (mp.one / k + mp.one / (k + n)) / 2
        return total


def _derivative(orders, x, r, g):
    total = 0
    for pairs in itertools.product(*(range(order // 2 + 1) for order in orders)):
        polynomial = mp.fprod(
            math.factorial(a) // (math.factorial(i) * math.factorial(a - 2 * i) * 2**i) * value ** (a - 2 * i)
            for a, i, value in zip(orders, pairs, x, strict=True)
        )
        total += polynomial * g(sum(orders) - sum(pairs), r)
    return total


def literal_kernel(spec, ell, k, spacing, points, nu):
    derivation = derive(spec, ell, k)
    numerator = derivation.constrained.numerator
    g = _radial(derivation.radial_denominator, ell, len(spacing))
    weights = stencil(ell, k, spacing)

    @functools.cache
    def stencilled(orders, point):
        total = 0
        for offset, weight in weights.items():
            # Nudged off the nodes, where single terms are singular.
            x = [mp.mpf(p) - (o - mp.mpf(10) ** -13) * h for p, o, h in zip(point, offset, spacing, strict=True)]
            total += weight * _derivative(orders, x, mp.norm(x), g)
        return total

    result = np.zeros((len(points), *numerator.shape))
    for index, point in enumerate(points):
        for (i, j), entry in numerator.to_dok().items():
            result[index, i, j] = mp.fsum(
                _number(entry.ring.domain.to_sympy(value))
                * stencilled(tuple(map(int, np.add(orders, nu))), tuple(point))
                for orders, value in entry.items()
            )
    return result
