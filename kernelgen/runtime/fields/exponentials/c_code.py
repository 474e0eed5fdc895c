"""What the template needs to sum exponential solutions."""

from typing import Any

import numpy as np

from kernelgen.runtime.c_code import text as c_text
from kernelgen.runtime.c_code.text import Output, Table
from kernelgen.runtime.fields.exponentials.waves import Waves


def wave_table(name: str, waves: Waves) -> Table:
    """A row for each wave: ζ, then its polarisations by power and component, as real and imaginary parts in turn.

    If the waves have polynomial factors, each row ends with the index of the polynomial's axis.
    """
    numbers = np.hstack([waves.vectors, waves.polarisations.reshape(len(waves), -1)])
    rows = np.stack([numbers.real, numbers.imag], axis=-1).reshape(len(waves), -1)
    if waves.polarisations.shape[1] > 1:
        rows = np.c_[rows, waves.axes]
    return c_text.table(f"{name}_table", rows)


def wave_function(waves: Waves, weight: float, output: Output) -> dict[str, Any]:
    _, powers, components = waves.polarisations.shape
    size = components * len(output.derivatives)
    return {
        "kind": "waves",
        "count": len(waves),
        "width": 2 * (waves.vectors.shape[1] + powers * components) + (1 if powers > 1 else 0),
        "box": waves.box.tolist(),
        "powers": powers,
        "components": components,
        "is_jacobian": any(output.derivatives[0]),
        "entries": [c_text.linear([(weight, [f"sums[{entry}]"])]) for entry in range(size)],
    }
