"""The values that options can take. The commands import this without numpy."""

from collections.abc import Collection

from kernelgen.errors import KernelgenError, quoted

BOUNDARIES = ("open", "zero", "periodic")
LATTICE_METHODS = ("spline", "sum")
METHODS = (*LATTICE_METHODS, "fit")
GAPS = ("fill", "blank")
WALLS = ("missing",)
COORDINATES = ("cartesian", "cylindrical", "axisymmetric")
DIRECTIONS = ("from", "to", "math")
#: These need the field to be a velocity.
OF_A_FLOW = ("acceleration", "pressure", "q", "wall_shear")
POTENTIALS = ("streamfunction", "velocity_potential")
DERIVED = ("vorticity", "divergence", "jacobian", *OF_A_FLOW, *POTENTIALS)
#: A spec's coordinate of such a name is no axis of space.
TIME_NAMES = ("t", "time")
#: The factor in time that complex values lack. The first is the default.
CONVENTIONS = ("exp(-iwt)", "exp(+iwt)")
UNITS = ("si",)
ZEROS = ("missing", "valid")
#: What a table may number its samples by.
LABELS = ("tracks", "groups")
SAMPLES = ("piv", "tracks", "vessel", "magnet", "survey", "winds", "displacements", "soil")
#: What a shear component is multiplied by to become the kernel's, which is √2 times the tensor's entry.
SHEAR_FACTORS = {"mandel": 1.0, "tensor": 2**0.5, "engineering": 0.5**0.5}


class _Unchosen(str):
    """A default that can be told from the same value given on purpose."""


#: It gives way to the fit where only that serves the data or the spec.
DEFAULT_METHOD: str = _Unchosen("spline")


def is_unchosen(value: str) -> bool:
    return isinstance(value, _Unchosen)


def require_choice(name: str, value: object, known: Collection[str]) -> None:
    if not isinstance(value, str) or value not in known:
        raise KernelgenError(f"{name} is {quoted(value)}", f"use one of {', '.join(known)}")
