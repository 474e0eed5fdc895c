"""Specs of physics, each with a closed-form solution that owes nothing to the compiler."""

import numpy as np
from numpy import cos, exp, sin

from kernelgen import Spec


def dipole(x, at=(0.2, -0.3, 2.2), moment=(0.3, 0.5, 1.0)):
    r = x - np.array(at)
    d = np.linalg.norm(r, axis=-1, keepdims=True)
    return 3 * r * (r @ np.array(moment))[..., None] / d**5 - np.array(moment) / d**3


def _stacked(function):
    return lambda x: np.stack(np.broadcast_arrays(*function(*np.moveaxis(x, -1, 0))), -1)


def _point_force(x, across):
    """Kelvin's solution, which is the Stokeslet when `across` is 1."""
    r, force = x - np.array([2.4, 0.5, -0.4]), np.array([1.0, -0.6, 0.4])
    d = np.linalg.norm(r, axis=-1, keepdims=True)
    along = (r @ force)[..., None]
    return np.concatenate([across * force / d + r * along / d**3, 2 * along / d**3], -1)


def _spec(name, components, constraints, dimension=2):
    return Spec(name=name, coordinates=list("xyz"[:dimension]), components=components.split(), constraints=constraints)


def _cauchy(x):
    w = 1 / (x[..., 0] + 1j * x[..., 1] - 1.8 - 0.7j) + exp(x[..., 0] + 1j * x[..., 1])
    return np.stack([w.real, w.imag], -1)


def _yukawa(x):
    d = np.linalg.norm(x - np.array([0.3, 2.1, 0.4]), axis=-1, keepdims=True)
    return exp(-2 * d) / d


_DIV = "diff(u,x) + diff(v,y) + diff(w,z)"
_CURL = ["diff(w,y) - diff(v,z)", "diff(u,z) - diff(w,x)", "diff(v,x) - diff(u,y)"]

#: name -> (spec or built-in name, solution on the box [-1, 1]^d)
SYSTEMS = {
    "magnetostatic": ("magnetostatic_3d", dipole),
    "stokes_2d": (
        "stokes_2d",
        _stacked(lambda x, y: (y * exp(x) * cos(y) + exp(x) * sin(y), -y * exp(x) * sin(y), -2 * exp(x) * sin(y))),
    ),
    "stokes_3d": ("stokes_3d", lambda x: _point_force(x, 1)),
    "navier": (
        _spec(
            "navier", "u v w", [f"laplacian({c}) + 2.5*diff({_DIV}, {a})" for c, a in zip("uvw", "xyz", strict=True)], 3
        ),
        lambda x: _point_force(x, 1.8)[..., :3],
    ),
    "cauchy_riemann": (_spec("holomorphic", "u v", ["diff(u,x) - diff(v,y)", "diff(u,y) + diff(v,x)"]), _cauchy),
    "helmholtz": (
        _spec("helmholtz", "p", ["laplacian(p) + 25*p"]),
        _stacked(lambda x, y: (cos(3 * x + 4 * y) + sin(1.4 * x - 4.8 * y + 1),)),
    ),
    "force_free": (
        _spec("force_free", "u v w", [f"{curl} - 2*{c}" for curl, c in zip(_CURL, "uvw", strict=True)], 3),
        _stacked(
            lambda x, y, z: (
                sin(2 * z) + 0.7 * cos(2 * y),
                0.4 * sin(2 * x) + cos(2 * z),
                0.7 * sin(2 * y) + 0.4 * cos(2 * x),
            )
        ),
    ),
    "screened": (_spec("screened", "p", ["laplacian(p) - 4*p"], 3), _yukawa),
    "darcy": (
        _spec("darcy", "u v", ["diff(v,x)/3 - diff(u,y)"]),
        _stacked(lambda x, y: (2 * cos(2 * x) * cos(1.5 * y + 0.3), -4.5 * sin(2 * x) * sin(1.5 * y + 0.3))),
    ),
    "darcy_without_sources": (
        _spec("steady_darcy", "u v", ["diff(v,x)/4 - diff(u,y)", "diff(u,x) + diff(v,y)"]),
        _stacked(lambda x, y: (2 * exp(2 * x) * cos(y), -4 * exp(2 * x) * sin(y))),
    ),
    "stress": (
        _spec("stress", "sxx syy sxy", ["diff(sxx,x) + diff(sxy,y)", "diff(sxy,x) + diff(syy,y)"]),
        _stacked(
            lambda x, y: (-4 * sin(x + 0.2) * cos(2 * y), -sin(x + 0.2) * cos(2 * y), 2 * cos(x + 0.2) * sin(2 * y))
        ),
    ),
    "horizontal": (
        _spec("horizontal", "u v", ["diff(u,x) + diff(v,y)"], 3),
        _stacked(lambda x, y, z: (2 * sin(x + z) * cos(2 * y), -cos(x + z) * sin(2 * y))),
    ),
    "momentum": (
        _spec("momentum", "u v p", ["laplacian(u) - diff(p,x)", "laplacian(v) - diff(p,y)"]),
        _stacked(
            lambda x, y: (
                exp(y) * sin(x) + 2 * cos(2 * x) * cos(y),
                exp(1.5 * x) * cos(1.5 * y) - sin(2 * x) * sin(y),
                -5 * sin(2 * x) * cos(y),
            )
        ),
    ),
    "harmonic_beside_others": (
        _spec("beside", "u v p", ["diff(u,x) + diff(v,y)", "laplacian(p)"]),
        _stacked(lambda x, y: (2 * sin(x) * cos(2 * y), -cos(x) * sin(2 * y), exp(2 * x) * cos(2 * y))),
    ),
}
