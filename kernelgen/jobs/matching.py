"""Whether a kernel can serve a set of axes and components, and how it will."""

from collections.abc import Sequence

from kernelgen.common.choices import SHEAR_FACTORS
from kernelgen.common.messages import Note, Option
from kernelgen.errors import DataError, KernelgenError, quoted
from kernelgen.io.model import Axis, Variable
from kernelgen.io.names import require_one_unit
from kernelgen.jobs.settings import Settings
from kernelgen.runtime.kernels.kernel import Kernel


def require_match(kernel: Kernel, axes: Sequence[Axis], components: Sequence[Variable], settings: Settings) -> None:
    count = len(kernel.components)
    if len(axes) != kernel.dimension:
        raise DataError(
            f"{kernel.name} is {kernel.dimension}D, but the data are {len(axes)}D, over "
            f"{', '.join(axis.variable.name for axis in axes)}",
            "use another spec",
            Option("columns", phrase="choose axes with {}"),
        )
    if len(components) != count and (kernel.dimension, count, len(components)) != (2, 2, 3):
        raise DataError(
            f"{kernel.name} has the {count} components {', '.join(kernel.components)}, but the data have "
            f"{len(components)}: {', '.join(map(str, components))}",
            Option("columns", phrase="choose with {}"),
            "use another spec",
        )
    orders = set(map(sum, kernel.parts.constrained.constraints.orders))
    if count == kernel.dimension and len(orders) == 1:  # one vector, whose components are added together
        require_one_unit(components[:count], "components")
    if settings.shear not in (SHEAR_FACTORS if kernel.shear else ("mandel",)):
        raise KernelgenError(
            f"shear is {quoted(settings.shear)}",
            f"use one of {', '.join(SHEAR_FACTORS)}, with a spec that lists its shear components",
        )


def matching_notes(kernel: Kernel, components: Sequence[Variable], settings: Settings) -> list[Note]:
    count = len(kernel.components)
    pairs = ", ".join(f"{name} = {given.name}" for name, given in zip(kernel.components, components, strict=False))
    notes = [Note(f"{kernel.name} with {pairs}; boundary {settings.boundary}, method {settings.method}")]
    if len(components) > count:
        between = "" if settings.refine == 1 and settings.points is None else " (linear between nodes)"
        notes.append(Note(f"{components[count].name} lies across the plane, and is carried through unchanged{between}"))
    if kernel.shear:
        meaning = {"mandel": "√2 times", "tensor": "equal to", "engineering": "twice"}[settings.shear]
        text = f"{', '.join(kernel.shear)} read and written as {settings.shear} shear, {meaning} the tensor's entry"
        notes.append(Note(text, Option("shear")))
    return notes
