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
#: These derived quantities need the field to be a velocity.
FLOW_QUANTITIES = ("acceleration", "pressure", "q", "wall_shear")
POTENTIALS = ("streamfunction", "velocity_potential")
DERIVED = ("vorticity", "divergence", "jacobian", *FLOW_QUANTITIES, *POTENTIALS)
#: A coordinate with one of these names is time, not an axis of space.
TIME_NAMES = ("t", "time")
#: The time dependence that complex amplitudes leave out. The first is the default.
CONVENTIONS = ("exp(-iwt)", "exp(+iwt)")
UNITS = ("si",)
ZEROS = ("missing", "valid")
#: What a column of labels in a table may identify.
LABELS = ("tracks", "groups")
SAMPLES = ("piv", "tracks", "vessel", "magnet", "survey", "winds", "displacements", "soil")
#: What a shear component is multiplied by to become the kernel's, which is √2 times the tensor's entry.
SHEAR_FACTORS = {"mandel": 1.0, "tensor": 2**0.5, "engineering": 0.5**0.5}


class _Default(str):
    """A default value, which can be told apart from the same string given by the user."""


#: Unless the user chose it, the fit replaces it wherever only the fit can handle the data or the spec.
DEFAULT_METHOD: str = _Default("spline")


def is_default(value: str) -> bool:
    """Whether the value is the default, as opposed to one that the user gave."""
    return isinstance(value, _Default)


def require_choice(name: str, value: object, known: Collection[str]) -> None:
    if not isinstance(value, str) or value not in known:
        raise KernelgenError(f"{name} is {quoted(value)}", f"use one of {', '.join(known)}")
